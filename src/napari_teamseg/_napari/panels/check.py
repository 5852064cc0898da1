"""Step through the points of a check, blind, and take the observer's answer at a keystroke each."""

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
"""Points whose surroundings are read while the observer looks at this one."""


class CheckPanel(QWidget):
    """It is shown only during a check, in the place of all else."""

    active_changed = Signal()

    def __init__(self, controller: Controller) -> None:
        super().__init__()
        self._controller, self._runner, self._view = (
            controller,
            Runner(self),
            PointView(controller.workspace),
        )
        self._study: InteractiveStudy | None = None
        self._points: list[Point] = []
        self._regions: Legend = ()
        self._index, self._furthest, self._is_shown = 0, 0, False
        self._reader: ThreadPoolExecutor | None = None
        self._read: dict[int, Future[Surroundings]] = {}

        self._status, self._question, self._choices = (
            Status(self._runner),
            wrapped_label(),
            QWidget(),
        )
        self._question.setObjectName("question")
        self._grid = QGridLayout(self._choices)
        self._grid.setContentsMargins(0, 0, 0, 0)
        back = button("Back", "To the point before (Backspace).", self._back)
        tip = "Only if it cannot be judged (0): skipping hard points biases the result."
        skip = button("Skip", tip, partial(self.answer, 0))
        stop = button("Stop", "Keep the answers so far (Esc). Press Check to resume.", self.stop)
        fill(self, self._question, column(self._choices, row(back, skip, stop)), self._status)
        keys: dict[str, Callable[[], None]] = {str(n): partial(self.answer, n) for n in range(10)}
        for key, slot in (keys | {"Backspace": self._back, "Esc": self.stop}).items():
            QShortcut(QKeySequence(key), self, slot)  # they work while this is shown
        self._status.cancel_button.clicked.connect(self.stop)
        controller.released.connect(self._release)
        self.hide()

    def check_image(self) -> None:
        """With points of the chosen image's own."""
        workspace = self._controller.workspace
        with self._controller.segmenter.reported():
            self._controller.workspace.save_layers()
            image = workspace.needed()
            if image.study is None or image.record is None or workspace.other is not None:
                raise InputError("Only a result of this dock can be checked. Press Run first.")
            self.check(image.study, partial(image.study.check_image, image.name))

    def check(self, study: InteractiveStudy, draw: Callable[[Progress], list[Point]]) -> None:
        """Begin at the first of these points that has no answer."""
        self._controller.segmenter.start(draw, partial(self._begin, study), long=True)

    def answer(self, label: int) -> None:
        """0 skips the point. A key that is pressed before the point is on screen does nothing."""
        study, point = self._study, self._points[self._index] if self._points else None
        if study is None or point is None or not self._is_shown or label > len(self._regions):
            return
        if answers.regions_of(study.contents, study.contents.image(point.image)) != self._regions:
            self.stop()  # a script has changed them
            return
        label = label or answers.SKIPPED
        self._points[self._index] = point._replace(answer=label)
        study.answer_point(self._points[self._index], self._regions)
        later = range(self._index + 1, len(self._points))
        is_revising = self._index + 1 < self._furthest
        self._go(
            next((i for i in later if is_revising or not self._points[i].answer), len(self._points))
        )

    def stop(self) -> None:
        if self._study is None:
            return
        done, count = sum(point.answer > 0 for point in self._points), len(self._points)
        self._runner.cancel()
        self._release()
        self.hide()
        self._controller.is_blind = False
        self.active_changed.emit()
        self._controller.on_layers()
        self._controller.status.say(f"Checked: {done} of {count} points.")

    def _release(self) -> None:
        self._runner.abandon()
        if self._reader is not None:
            self._reader.shutdown(wait=False, cancel_futures=True)
        self._study, self._reader, self._read, self._points = None, None, {}, []
        self._view.close()

    def _begin(self, study: InteractiveStudy, drawn: list[Point]) -> None:
        self._controller.workspace.update()
        self._study, self._points, self._reader = study, drawn, ThreadPoolExecutor(1)
        self._regions = answers.regions_of(study.contents, study.contents.image(drawn[0].image))
        for old in self._choices.findChildren(QPushButton):
            old.setParent(None)  # type: ignore[call-overload]
        for label, region in enumerate(self._regions, 1):
            choice = button(
                f"{label}  {region.name.replace('&', '&&')}", "", partial(self.answer, label)
            )
            choice.setIcon(swatch(region.color))
            self._grid.addWidget(choice, *divmod(label - 1, 2))
        self._controller.is_blind, self._furthest = True, 0
        self._status.say("")
        self.show()
        self.active_changed.emit()
        self._go(next((index for index, point in enumerate(drawn) if not point.answer), 0))

    def _back(self) -> None:
        if self._study is not None:
            self._go(max(self._index - 1, 0))

    def _go(self, index: int) -> None:
        study, listed = self._study, self._points
        assert study is not None and self._reader is not None
        if index == len(listed):
            self.stop()
            return
        self._index, self._is_shown, self._furthest = index, False, max(self._furthest, index + 1)
        ahead = [i for i in range(index + 1, len(listed)) if not listed[i].answer][:READ_AHEAD]
        self._read = {
            i: self._read.get(i) or self._reader.submit(surroundings, study.contents, listed[i])
            for i in dict.fromkeys((index, *ahead, max(index - 1, 0)))
        }
        wanted = self._read[index]
        if wanted.done() and not wanted.exception():
            self._runner.cancel()
            self._show(wanted.result())
        else:
            self._question.setText(f"Reading point {index + 1}…")
            self._runner.submit(lambda _: wanted.result(), self._show)

    def _show(self, around: Surroundings) -> None:
        self._view.show(around)
        self._is_shown, answer = True, self._points[self._index].answer
        said = f" You said {self._regions[answer - 1].name}." if answer > 0 else ""
        self._question.setText(
            f"Point {self._index + 1} of {len(self._points)}: what is at the centre of the rings? "
            f"Press its number, or click it.{said}"
        )
