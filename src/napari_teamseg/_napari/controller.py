"""What both docks are built around: it connects their panels, a workspace and its studies.

Panels call the study's commands. The study's events come back here, from whichever thread, and
reach the layers, the saver and the panels in the event loop.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from psygnal import Signal
from qtpy.QtCore import QObject
from qtpy.QtCore import Signal as QtSignal  # type: ignore[attr-defined]

from .._study.interactive import InteractiveStudy, Wanted
from .._study.store.events import Event, FilesChanged
from . import compat
from .jobs import Runner
from .layers import camera, to_layers
from .layers.open_image import DRAWN, is_image
from .layers.result_layer import ResultLayer
from .saver import Saver
from .segmenter import Segmenter
from .summary import summary
from .warm_up import warm_up
from .watch import Watch
from .widgets.layout import delayed
from .widgets.status import Status, banner, show_text
from .wording import in_dock
from .workspace import Workspace

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

DURING_LONG_JOB_MS = 500
"""How often the dock follows a run of many images. More often would slow the run."""


@dataclass(frozen=True)
class StudySwitched(Event):
    """The dock now shows another study. Every subscriber is told."""


class _Doorbell(QObject):
    """Calls back in the event loop, whichever thread rings."""

    rung = QtSignal()


class Controller:
    refreshed = Signal()
    """What is chosen, shown or running may have changed. For the study's contents, `subscribe`."""

    chosen_changed = Signal()
    layers_changed = Signal()
    released = Signal()
    """The dock is closing. Qt may already have deleted its widgets, so touch none."""

    def __init__(
        self, widget: Any, viewer: ViewerModel, wanted: Callable[[], Wanted], *, fits: bool
    ) -> None:
        self.widget = widget
        self.viewer = compat.unwrapped(viewer)
        self.fits = fits
        compat.guard_drawing(self.viewer)
        self.workspace = Workspace.of(self.viewer, shares=fits)
        self.runner = Runner(widget)
        self.status = Status(self.runner)
        self.status.setParent(widget)
        self.segmenter = Segmenter(self.workspace, self.runner, wanted)
        self.unsaved = banner("unsaved")
        self.is_closed = True  # until it is opened: magicgui calls reset_choices early
        self.is_blind = False
        """During a check, nothing that could sway the observer is drawn."""

        self._saver = Saver(widget)
        self._saver_warnings: list[str] = []
        self._watch = Watch(self.viewer, widget, self._on_drawn)
        self._results: list[ResultLayer] = []
        self._described: object = None
        self._events: deque[tuple[InteractiveStudy, Event]] = deque()
        self._shown_study: InteractiveStudy | None = None
        self._unannounced: set[type[Event]] = set()
        self._subscribers: list[tuple[tuple[type[Event], ...], Callable[[], object]]] = []
        self._update_timer = delayed(widget, 0, self._on_update_due)
        self._doorbell = _Doorbell(widget)
        self._doorbell.rung.connect(self._update_soon)
        self._undocking = compat.on_dock_closed(widget, self._on_undocked)

        widget.destroyed.connect(lambda: self.release())
        self.runner.busy_changed.connect(self._on_busy)
        self.segmenter.said.connect(self.status.say_many)
        self.segmenter.failed.connect(self._on_failure)
        self._saver.said.connect(self._on_saved)
        self._saver.finished.connect(self._on_update_due)
        warm_up()

    @property
    def study(self) -> InteractiveStudy:
        return self.workspace.study

    def subscribe(self, slot: Callable[[], object], *kinds: type[Event]) -> None:
        """Call back after any event of these kinds in the study that is shown."""
        self._subscribers.append(((StudySwitched, *kinds), slot))

    def open(self) -> None:
        """Begin, once all panels are there."""
        self.is_closed = False
        for emitter, slot in self._connections():
            emitter.connect(slot)
        active = self.viewer.layers.selection.active
        if self.workspace.chosen is None and active is not None and is_image(active):
            self.workspace.choose(self.workspace.image_of(active))
        self.layers_changed.emit()
        self.chosen_changed.emit()
        self._on_active()
        self.workspace.save_layers()

    def on_layers(self, *_: object) -> None:
        """Layers have come, gone or been renamed."""
        if not self.is_closed and not self.workspace.is_arranging:
            self.layers_changed.emit()
            self.refresh()

    def why_outdated(self) -> str:
        """Why the table that is shown is not what Run would give now; empty if it is."""
        workspace = self.workspace
        if workspace.chosen is None or workspace.result is None or workspace.other is not None:
            return ""
        return self.segmenter.why_outdated(workspace.chosen)

    def refresh(self) -> None:
        workspace = self.workspace
        if self.is_closed or self.is_blind or workspace.is_arranging:
            return
        self._watch_layers()
        for image in workspace.images:
            to_layers.remark_on(image, bool(self.segmenter.why_outdated(image)))
        self._describe_result()
        self._show_unsaved()
        self._announce()
        self.refreshed.emit()

    def release(self) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        self._described = None
        self._shown_study = None
        self.released.emit()
        self.segmenter.release()
        for emitter, slot in self._connections():
            emitter.disconnect(slot)
        self._follow_results([])
        self._watch.follow(())
        self._saver.release([*self._take_events(), *self.workspace.studies])

    def _connections(self) -> list[tuple[Any, Callable[..., None]]]:
        layers = self.viewer.layers
        return [
            (layers.events.inserted, self._on_inserted),
            (layers.events.removed, self._on_removed),
            (layers.selection.events.active, self._on_active),
            (self.workspace.about_to_save, self._watch.look),
            (self.workspace.study_changed, self._on_event),
            (self.workspace.layers_updated, self._on_layers_updated),
            (self.workspace.chosen_changed, self._on_chosen),
        ]

    # From the study to the screen

    def _on_event(self, study: InteractiveStudy, event: Event) -> None:
        self._events.append((study, event))
        if threading.current_thread() is not threading.main_thread():
            with suppress(RuntimeError):  # Qt has just deleted the dock
                self._doorbell.rung.emit()
        elif self.workspace.is_arranging:
            self._update_soon()
        else:
            self.workspace.update()

    def _update_soon(self) -> None:
        if not self.is_closed and self._events and not self._update_timer.isActive():
            self._update_timer.start(DURING_LONG_JOB_MS if self.segmenter.is_long else 0)

    def _on_update_due(self) -> None:
        if self._events and not self.is_closed:
            self.workspace.save_layers()  # a stroke of this very moment must not be drawn over

    def _on_layers_updated(self) -> None:
        self._saver.save(self._take_events(), with_files=not self.segmenter.is_long)
        if not self.is_blind:
            self.on_layers()
        self._show_unsaved()

    def _take_events(self) -> list[InteractiveStudy]:
        """Note the events for the subscribers, and return the studies that must be saved."""
        to_save: dict[InteractiveStudy, None] = {}
        while self._events:
            study, event = self._events.popleft()
            if study is self._shown_study:
                self._unannounced.add(type(event))
            if study.is_worth_saving and not (isinstance(event, FilesChanged) and study.is_saved):
                to_save[study] = None
        return list(to_save)

    def _announce(self) -> None:
        if self.study is not self._shown_study:
            self._shown_study = self.study
            self._unannounced.add(StudySwitched)
        happened = self._unannounced
        self._unannounced = set()
        for kinds, slot in self._subscribers:
            if any(issubclass(kind, kinds) for kind in happened):
                slot()

    def _describe_result(self) -> None:
        image = self.workspace.chosen
        result = self.workspace.result
        described = image, image and image.shown, result, result and result.model.legend
        if described != self._described and not self.segmenter.is_long:
            self._described = described
            self.status.say(*summary(self.workspace))

    def _show_unsaved(self) -> None:
        problems = [] if self.is_blind else self.workspace.problems
        show_text(self.unsaved, "\n".join(map(in_dock, [*self._saver_warnings, *problems])))

    def _on_saved(self, warnings: list[str]) -> None:
        self._saver_warnings = warnings
        self._show_unsaved()

    def _on_busy(self, is_busy: bool) -> None:
        if not is_busy and not self.is_closed:
            self._saver.save((), with_files=True)  # what waited for a long job
            self._update_soon()
        self.refresh()

    def _on_failure(self, error: BaseException) -> None:
        self.refresh()
        self.status.fail(error)

    # From the viewer to the study

    def _watch_layers(self) -> None:
        images = self.workspace.images
        inputs = ((one.image, *one.channels, *map(one.layer, DRAWN)) for one in images)
        self._watch.follow(layer for layers in inputs for layer in layers if layer is not None)
        results = (self.workspace.other, *(image.result for image in images))
        self._follow_results([result for result in results if result is not None])

    def _follow_results(self, results: list[ResultLayer]) -> None:
        for result in self._results:
            result.changed.disconnect(self._on_labels_edited)
        self._results = results
        for result in results:
            result.changed.connect(self._on_labels_edited)

    def _on_labels_edited(self) -> None:
        if not self.workspace.is_arranging:
            self.workspace.save_layers()

    def _on_chosen(self) -> None:
        self.segmenter.forget()
        self.layers_changed.emit()
        self.chosen_changed.emit()
        self.segmenter.load()

    def _on_drawn(self) -> None:
        if not self.is_closed:
            self.workspace.save_layers()

    def _on_inserted(self, event: Any) -> None:
        """Go on to an image that is opened on top of one that has been worked on."""
        self.on_layers()
        workspace = self.workspace
        layer = event.value
        if workspace.is_arranging or not is_image(layer):
            return
        image = workspace.chosen
        is_covered = (
            image is not None
            and image.layers
            and layer not in image.channels
            and camera.out_of_sight(image, self.viewer)
        )
        if image is None or is_covered:
            workspace.choose(workspace.image_of(layer))

    def _on_removed(self, event: Any) -> None:
        self.on_layers()
        self.segmenter.on_removed(event.value)

    def _on_active(self, _: object = None) -> None:
        workspace = self.workspace
        layer = self.viewer.layers.selection.active
        if workspace.is_arranging or self.is_blind or layer is None:
            return
        owner = workspace.owning(layer)
        if owner is not None and owner is not workspace.chosen:
            workspace.choose(owner)
        result = ResultLayer.of(layer)
        if result is not None and result is not workspace.result:
            is_owners = owner is not None and result is owner.result
            workspace.other = None if is_owners else result
            self.refresh()

    def _on_undocked(self) -> None:
        if not self.is_closed:
            self.workspace.save_layers()
            self.release()
            self.runner.cancel()
