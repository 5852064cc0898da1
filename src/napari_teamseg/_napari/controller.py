"""The controller of a dock, which connects its panels, a workspace and the workspace's studies.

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
from .layers.labels.result_layer import ResultLayer
from .layers.open_image import ANSWERS, DRAWN_ROLES, OpenImage, is_image
from .saver import Saver
from .segmenter import Segmenter
from .summary import summary
from .warm_up import warm_up
from .watch import LayerWatcher
from .widgets.layout import delayed
from .widgets.status import Status, banner, show_text
from .wording import in_dock
from .workspace import Workspace

if TYPE_CHECKING:
    from napari.layers import Layer
    from napari.viewer import ViewerModel

DURING_LONG_JOB_MS = 500
"""The time between updates of the dock while many images are run. Less would slow the run."""


@dataclass(frozen=True)
class StudySwitched(Event):
    """The dock now shows another study. Every subscriber is told."""


class _EventLoopSignal(QObject):
    """Holds a Qt signal that any thread may emit, and whose slots run in the event loop."""

    triggered = QtSignal()


class Controller:
    """Keeps one dock's panels, the viewer's layers and the studies in step.

    ``wanted`` gives the fit that the dock's settings ask for, or the model to apply.
    ``fits_models`` is true for the dock that fits models, and false for the one that applies them.
    """

    refreshed = Signal()
    """What is chosen, shown or running may have changed. For the study's contents, `subscribe`."""

    chosen_changed = Signal()
    layers_changed = Signal()
    released = Signal()
    """The dock is closing. Qt may already have deleted its widgets, so touch none."""

    def __init__(
        self, widget: Any, viewer: ViewerModel, wanted: Callable[[], Wanted], *, fits_models: bool
    ) -> None:
        self.widget = widget
        self.viewer = compat.unwrapped(viewer)
        self.fits_models = fits_models
        compat.guard_drawing(self.viewer)
        self.workspace = Workspace.of(self.viewer, pools_images=fits_models)
        self.runner = Runner(widget)
        self.status = Status(self.runner)
        self.status.setParent(widget)
        self.segmenter = Segmenter(self.workspace, self.runner, wanted)
        self.unsaved = banner("unsaved")
        self.is_closed = True  # until it is opened: magicgui calls reset_choices early
        self.is_blind = False
        """While sample points are answered, nothing that could sway the observer is drawn."""

        self._saver = Saver(widget)
        self._saver_warnings: list[str] = []
        self._layer_watcher = LayerWatcher(self.viewer, widget, self._on_drawn)
        self._followed_results: list[ResultLayer] = []
        self._summary_key: object = None
        self._events: deque[tuple[InteractiveStudy, Event]] = deque()
        self._shown_study: InteractiveStudy | None = None
        self._unannounced_kinds: set[type[Event]] = set()
        self._subscribers: list[tuple[tuple[type[Event], ...], Callable[[], object]]] = []
        self._update_timer = delayed(widget, 0, self._on_update_due)
        self._wake_event_loop = _EventLoopSignal(widget)
        self._wake_event_loop.triggered.connect(self._update_soon)
        self._dock_watcher = compat.on_dock_closed(widget, self._on_undocked)

        widget.destroyed.connect(lambda: self.release())
        self.runner.busy_changed.connect(self._on_busy)
        self.segmenter.message.connect(self.status.say_many)
        self.segmenter.failed.connect(self._on_failure)
        self._saver.warnings_changed.connect(self._on_saver_warnings)
        self._saver.finished.connect(self._on_update_due)
        warm_up()

    @property
    def study(self) -> InteractiveStudy:
        return self.workspace.study

    def subscribe(self, slot: Callable[[], object], *kinds: type[Event]) -> None:
        """Call back after any event of these kinds in the study that is shown."""
        self._subscribers.append(((StudySwitched, *kinds), slot))

    def open(self) -> None:
        """Start to follow the viewer and the workspace. Call this once all panels exist."""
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
        """Update the panels after layers were added, removed or renamed."""
        if not self.is_closed and not self.workspace.is_arranging:
            self.layers_changed.emit()
            self.refresh()

    def why_outdated(self) -> str:
        """Why the table that is shown is not what Run would give now; empty if it is."""
        workspace = self.workspace
        if (
            workspace.chosen is None
            or workspace.result is None
            or workspace.other_result is not None
        ):
            return ""
        return self.segmenter.why_outdated(workspace.chosen)

    def refresh(self) -> None:
        """Bring the panels and the status line up to date."""
        workspace = self.workspace
        if self.is_closed or self.is_blind or workspace.is_arranging:
            return
        self._watch_layers()
        for image in workspace.images:
            to_layers.update_table_notes(image, bool(self.segmenter.why_outdated(image)))
        self._show_summary()
        self._show_unsaved()
        self._notify_subscribers()
        self.refreshed.emit()

    def release(self) -> None:
        """Disconnect from the viewer and save all studies, because the dock is closing."""
        if self.is_closed:
            return
        self.is_closed = True
        self._summary_key = None
        self._shown_study = None
        self.released.emit()
        self.segmenter.release()
        for emitter, slot in self._connections():
            emitter.disconnect(slot)
        self._follow_results([])
        self._layer_watcher.follow(())
        self._saver.release([*self._take_events(), *self.workspace.studies])

    def _connections(self) -> list[tuple[Any, Callable[..., None]]]:
        layers = self.viewer.layers
        return [
            (layers.events.inserted, self._on_inserted),
            (layers.events.removed, self._on_removed),
            (layers.selection.events.active, self._on_active),
            (self.workspace.about_to_save, self._layer_watcher.update_versions),
            (self.workspace.study_changed, self._on_event),
            (self.workspace.layers_updated, self._on_layers_updated),
            (self.workspace.chosen_changed, self._on_chosen),
        ]

    # From the study to the screen

    def _on_event(self, study: InteractiveStudy, event: Event) -> None:
        self._events.append((study, event))
        if threading.current_thread() is not threading.main_thread():
            with suppress(RuntimeError):  # Qt has just deleted the dock
                self._wake_event_loop.triggered.emit()
        elif self.workspace.is_arranging:
            self._update_soon()
        else:
            self.workspace.update()

    def _update_soon(self) -> None:
        if self.is_closed or not self._events or self._update_timer.isActive():
            return
        delay_ms = DURING_LONG_JOB_MS if self.segmenter.is_long else 0
        self._update_timer.start(delay_ms)

    def _on_update_due(self) -> None:
        if self._events and not self.is_closed:
            # Save before updating, or the update would overwrite a stroke that was just painted.
            self.workspace.save_layers()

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
                self._unannounced_kinds.add(type(event))
            only_files_changed = isinstance(event, FilesChanged) and study.is_saved
            if study.is_worth_saving and not only_files_changed:
                to_save[study] = None
        return list(to_save)

    def _notify_subscribers(self) -> None:
        if self.study is not self._shown_study:
            self._shown_study = self.study
            self._unannounced_kinds.add(StudySwitched)
        event_kinds = self._unannounced_kinds
        self._unannounced_kinds = set()
        for subscribed_kinds, slot in self._subscribers:
            if any(issubclass(kind, subscribed_kinds) for kind in event_kinds):
                slot()

    def _show_summary(self) -> None:
        """Describe the result in the status line, if it has changed since it was last described."""
        image = self.workspace.chosen
        result = self.workspace.result
        shown = None if image is None else image.displayed
        regions = None if result is None else result.model.legend
        key = (image, shown, result, regions)
        if key != self._summary_key and not self.segmenter.is_long:
            self._summary_key = key
            self.status.say(*summary(self.workspace))

    def _show_unsaved(self) -> None:
        problems = [] if self.is_blind else self.workspace.problems
        warnings = [*self._saver_warnings, *problems]
        show_text(self.unsaved, "\n".join(map(in_dock, warnings)))

    def _on_saver_warnings(self, warnings: list[str]) -> None:
        self._saver_warnings = warnings
        self._show_unsaved()

    def _on_busy(self, is_busy: bool) -> None:
        if not is_busy and not self.is_closed:
            self._saver.save((), with_files=True)  # files are not written during a long job
            self._update_soon()
        self.refresh()

    def _on_failure(self, error: BaseException) -> None:
        self.refresh()
        self.status.fail(error)

    # From the viewer to the study

    def _watch_layers(self) -> None:
        images = self.workspace.images
        inputs: list[Layer | None] = []
        for image in images:
            drawn_layers = [image.layer(role) for role in (*DRAWN_ROLES, ANSWERS)]
            inputs += [image.image, *image.channels, *drawn_layers]
        self._layer_watcher.follow(layer for layer in inputs if layer is not None)
        results = [self.workspace.other_result, *(image.result for image in images)]
        self._follow_results([result for result in results if result is not None])

    def _follow_results(self, results: list[ResultLayer]) -> None:
        for result in self._followed_results:
            result.changed.disconnect(self._on_labels_edited)
        self._followed_results = results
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
        """Choose a new image if none is chosen, or if it covers one that has been worked on."""
        self.on_layers()
        workspace = self.workspace
        layer = event.value
        if workspace.is_arranging or not is_image(layer):
            return
        image = workspace.chosen
        if image is None or self._is_covered(image, layer):
            workspace.choose(workspace.image_of(layer))

    def _is_covered(self, image: OpenImage, new_layer: Layer) -> bool:
        """Whether an image that has been worked on is out of sight now that this layer is there."""
        if not image.layers or new_layer in image.channels:
            return False
        return bool(camera.other_image_warning(image, self.viewer))

    def _on_removed(self, event: Any) -> None:
        self.on_layers()
        self.segmenter.on_removed(event.value)

    def _on_active(self, _: object = None) -> None:
        """Choose the image that the selected layer belongs to, and show that layer's table."""
        workspace = self.workspace
        layer = self.viewer.layers.selection.active
        if workspace.is_arranging or self.is_blind or layer is None:
            return
        owner = workspace.owner_of(layer)
        if owner is not None and owner is not workspace.chosen:
            workspace.choose(owner)
        result = ResultLayer.of(layer)
        if result is not None and result is not workspace.result:
            is_result_of_owner = owner is not None and result is owner.result
            workspace.other_result = None if is_result_of_owner else result
            self.refresh()

    def _on_undocked(self) -> None:
        if not self.is_closed:
            self.workspace.save_layers()
            self.release()
            self.runner.cancel()
