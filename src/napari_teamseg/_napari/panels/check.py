"""Step through the sample points of a check, blind, and take each answer as one keystroke."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QGridLayout, QPushButton, QShortcut, QWidget  # type: ignore[attr-defined]

from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._model.legend import Legend
from ..._study.interactive import InteractiveStudy
from ..._study.points import answers
from ..._study.points.answers import Point
from ..._study.points.surroundings import Surroundings, surroundings
from ..controller import Controller
from ..jobs import Runner
from ..widgets.layout import button, column, fill, row
from ..widgets.status import Status, wrapped_label
from ..widgets.table import swatch
from .point_view import PointView

READ_AHEAD = 6
"""How many further sample points are read while the observer looks at the current one."""


class CheckPanel(QWidget):
    """The question and its answer buttons. During a check they replace the rest of the dock."""

    active_changed = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller = controller
        self._runner = Runner(self)
        self._view = PointView(controller.workspace)
        self._study: InteractiveStudy | None = None
        self._points: list[Point] = []
        self._regions: Legend = ()
        self._index = 0
        self._n_reached = 0  # one more than the highest index so far
        self._is_shown = False
        self._reader: ThreadPoolExecutor | None = None
        self._surroundings: dict[int, Future[Surroundings]] = {}

        self._status = Status(self._runner)
        self._question = wrapped_label()
        self._choices = QWidget()
        self._question.setObjectName("question")
        self._grid = QGridLayout(self._choices)
        self._grid.setContentsMargins(0, 0, 0, 0)
        back = button("Back", "To the sample point before (Backspace).", self._back)
        tip = "Only if it cannot be judged (0): skipping hard sample points biases the result."
        skip = button("Skip", tip, partial(self.answer, 0))
        stop = button("Stop", "Keep the answers so far (Esc). Press Check to resume.", self.stop)
        fill(self, self._question, column(self._choices, row(back, skip, stop)), self._status)
        keys: dict[str, Callable[[], None]] = {str(n): partial(self.answer, n) for n in range(10)}
        keys["Backspace"] = self._back
        keys["Esc"] = self.stop
        for key, slot in keys.items():
            QShortcut(QKeySequence(key), self, slot)  # they work while this is shown
        self._status.cancel_button.clicked.connect(self.stop)
        controller.released.connect(self._release)
        self.hide()

    def check_image(self) -> None:
        """Check the chosen image alone, with sample points of its own."""
        workspace = self._controller.workspace
        with self._controller.segmenter.reporting_errors():
            workspace.save_layers()
            image = workspace.require_chosen()
            if image.study is None or image.record is None or workspace.other_result is not None:
                raise InputError("Only a result of this dock can be checked. Press Run first.")
            self.check(image.study, partial(image.study.check_image, image.name))

    def check(self, study: InteractiveStudy, draw: Callable[[Progress], list[Point]]) -> None:
        """Draw sample points in the background, and begin at the first that has no answer."""
        self._controller.segmenter.start(draw, partial(self._begin, study), long=True)

    def answer(self, label: int) -> None:
        """Record the answer for the current sample point and go on. Label 0 skips the point.

        A key that is pressed before the point is on screen does nothing.
        """
        study = self._study
        if study is None or not self._points or not self._is_shown or label > len(self._regions):
            return
        point = self._points[self._index]
        if answers.regions_of(study.contents, study.contents.image(point.image)) != self._regions:
            self.stop()  # a script has changed them
            return
        if label == 0:
            label = answers.SKIPPED
        self._points[self._index] = point._replace(answer=label)
        study.answer_point(self._points[self._index], self._regions)
        self._go(self._next_index())

    def stop(self) -> None:
        if self._study is None:
            return
        n_answered = sum(point.answer > 0 for point in self._points)
        n_points = len(self._points)
        self._runner.cancel()
        self._release()
        self.hide()
        self._controller.is_blind = False
        self.active_changed.emit()
        self._controller.on_layers()
        self._controller.status.say(f"Checked: {n_answered} of {n_points} sample points.")

    def _release(self) -> None:
        self._runner.abandon()
        if self._reader is not None:
            self._reader.shutdown(wait=False, cancel_futures=True)
        self._study = None
        self._reader = None
        self._surroundings = {}
        self._points = []
        self._view.close()

    def _begin(self, study: InteractiveStudy, points: list[Point]) -> None:
        self._controller.workspace.update()
        self._study = study
        self._points = points
        self._reader = ThreadPoolExecutor(1)
        self._regions = answers.regions_of(study.contents, study.contents.image(points[0].image))
        self._make_answer_buttons()
        self._controller.is_blind = True
        self._n_reached = 0
        self._status.say("")
        self.show()
        self.active_changed.emit()
        unanswered = self._unanswered_from(0)
        self._go(unanswered[0] if unanswered else 0)

    def _make_answer_buttons(self) -> None:
        for old in self._choices.findChildren(QPushButton):
            old.setParent(None)  # type: ignore[call-overload]
        for label, region in enumerate(self._regions, 1):
            name = region.name.replace("&", "&&")  # Qt takes a single & for a shortcut
            choice = button(f"{label}  {name}", "", partial(self.answer, label))
            choice.setIcon(swatch(region.color))
            self._grid.addWidget(choice, *divmod(label - 1, 2))

    def _unanswered_from(self, start: int) -> list[int]:
        return [i for i in range(start, len(self._points)) if not self._points[i].answer]

    def _next_index(self) -> int:
        """Find the sample point to show next. Answered ones are passed over, except after Back."""
        following = self._index + 1
        if following < self._n_reached:
            return following
        unanswered = self._unanswered_from(following)
        return unanswered[0] if unanswered else len(self._points)

    def _back(self) -> None:
        if self._study is not None:
            self._go(max(self._index - 1, 0))

    def _go(self, index: int) -> None:
        """Show a sample point once it has been read. An index past the last ends the check."""
        if index == len(self._points):
            self.stop()
            return
        self._index = index
        self._is_shown = False
        self._n_reached = max(self._n_reached, index + 1)
        self._read_around(index)
        future = self._surroundings[index]
        if future.done() and not future.exception():
            self._runner.cancel()
            self._show(future.result())
        else:
            self._question.setText(f"Reading sample point {index + 1}…")
            self._runner.submit(lambda _: future.result(), self._show)

    def _read_around(self, index: int) -> None:
        """Start to read this sample point, the next few and the one before. Forget all others."""
        assert self._study is not None and self._reader is not None
        ahead = self._unanswered_from(index + 1)[:READ_AHEAD]
        previous = max(index - 1, 0)
        futures: dict[int, Future[Surroundings]] = {}
        for i in dict.fromkeys((index, *ahead, previous)):
            future = self._surroundings.get(i)
            if future is None:
                future = self._reader.submit(surroundings, self._study.contents, self._points[i])
            futures[i] = future
        self._surroundings = futures

    def _show(self, around: Surroundings) -> None:
        self._view.show(around)
        self._is_shown = True
        question = (
            f"Sample point {self._index + 1} of {len(self._points)}: "
            "what is at the centre of the rings? Press its number, or click it."
        )
        answer = self._points[self._index].answer
        if answer > 0:
            question += f" You said {self._regions[answer - 1].name}."
        self._question.setText(question)
