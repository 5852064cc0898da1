"""What both docks are built around: a workspace, its jobs, and the panels that every dock has."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from psygnal import Signal

from .._core.options import Options
from .._model.data import ModelData
from . import binding, compat, sight
from .jobs import Runner
from .open_image import DRAWN, is_image
from .result_layer import ResultLayer
from .saver import Saver
from .segmenter import Segmenter
from .summary import summary
from .warm_up import warm_up
from .watch import Watch
from .widgets.status import Status, banner, show_text
from .wording import in_dock
from .workspace import Workspace

if TYPE_CHECKING:
    from napari.viewer import ViewerModel


class Frame:
    """Panels act on its `workspace` and `segmenter`, and redraw when it is `refreshed`."""

    refreshed = Signal()
    chosen_changed = Signal()
    layers_changed = Signal()
    released = Signal()
    """The dock is closing. Qt may already have deleted its widgets, so touch none."""

    def __init__(
        self,
        widget: Any,
        viewer: ViewerModel,
        wanted: Callable[[], Options | ModelData],
        *,
        fits: bool,
    ) -> None:
        self.widget, self.viewer, self.fits = widget, compat.unwrapped(viewer), fits
        compat.guard_drawing(self.viewer)
        self.workspace = Workspace.of(self.viewer, shares=fits)
        self.runner = Runner(widget)
        self.segmenter = Segmenter(self.workspace, self.runner, wanted)
        self.status, self.unsaved = Status(self.runner, shows_failures=False), banner("unsaved")
        self.status.setParent(widget)
        self.is_closed = True  # until it is opened: magicgui calls reset_choices early
        self.is_blind = False
        """During a check, nothing that could sway the observer is drawn."""

        self._saver = Saver(self.workspace, widget)
        self._watch = Watch(self.viewer, widget, self._on_drawn)
        self._results: list[ResultLayer] = []
        self._told: object = None
        self._undocking = compat.on_dock_closed(widget, self._on_undocked)
        widget.destroyed.connect(lambda: self.release())
        self.runner.busy_changed.connect(lambda _: self.refresh())
        self.segmenter.said.connect(self.status.say_many)
        self.segmenter.failed.connect(self._on_failure)
        self._saver.said.connect(self._on_saved)
        warm_up()

    def open(self) -> None:
        """Once all panels are there."""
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
        own = ((i.image, *i.channels, *map(i.layer, DRAWN)) for i in workspace.images)
        self._watch.follow(layer for layers in own for layer in layers if layer is not None)
        self._follow([r for r in (workspace.other, *(i.result for i in workspace.images)) if r])
        for one in workspace.images:
            binding.remark_on(one, bool(self.segmenter.why_outdated(one)))
        image, result = workspace.chosen, workspace.result
        told = image, image and image.shown, result, result and result.model.legend
        if told != self._told and not self.segmenter.is_long:
            self._told = told
            self.status.say(*summary(workspace))
        self.refreshed.emit()

    def release(self) -> None:
        if self.is_closed:
            return
        self.is_closed, self._told = True, None
        self.released.emit()
        self.segmenter.release()
        for emitter, slot in self._connections():
            emitter.disconnect(slot)
        self._follow([])
        self._watch.follow(())
        self._saver.release()

    def _connections(self) -> list[tuple[Any, Callable[..., None]]]:
        layers = self.viewer.layers
        return [
            (layers.events.inserted, self._on_inserted),
            (layers.events.removed, self._on_removed),
            (layers.selection.events.active, self._on_active),
            (self.workspace.about_to_save, self._watch.look),
            (self.workspace.changed, self._on_change),
            (self.workspace.chosen_changed, self._on_chosen),
        ]

    def _follow(self, results: list[ResultLayer]) -> None:
        for result in self._results:
            result.changed.disconnect(self._on_labels)
        self._results = results
        for result in results:
            result.changed.connect(self._on_labels)

    def _on_labels(self) -> None:
        if not self.workspace.is_arranging:
            self.workspace.save_layers()

    def _on_change(self) -> None:
        if not self.is_blind:
            self.on_layers()

    def _on_chosen(self) -> None:
        self.segmenter.forget()
        self.layers_changed.emit()
        self.chosen_changed.emit()
        self.segmenter.load()

    def _on_drawn(self) -> None:
        if not self.is_closed:
            self._watch.look()
            self.on_layers()
            self.workspace.save_layers()

    def _on_failure(self, error: BaseException) -> None:
        self.refresh()
        self.status.fail(error)

    def _on_saved(self, notes: list[str]) -> None:
        show_text(self.unsaved, "\n".join(map(in_dock, notes)))

    def _on_inserted(self, event: Any) -> None:
        """Go on to an image that is opened on top of one that has been worked on."""
        self.on_layers()
        workspace, layer = self.workspace, event.value
        image = workspace.chosen
        if workspace.is_arranging or not is_image(layer):
            return
        is_covered = (
            image
            and image.layers
            and layer not in image.channels
            and sight.out_of_sight(image, self.viewer)
        )
        if image is None or is_covered:
            workspace.choose(workspace.image_of(layer))

    def _on_removed(self, event: Any) -> None:
        self.on_layers()
        self.segmenter.on_removed(event.value)

    def _on_active(self, _: object = None) -> None:
        workspace, layer = self.workspace, self.viewer.layers.selection.active
        if workspace.is_arranging or self.is_blind or layer is None:
            return
        owner, result = workspace.owning(layer), ResultLayer.of(layer)
        if owner is not None and owner is not workspace.chosen:
            workspace.choose(owner)
        if result is not None and result is not workspace.result:
            workspace.other = None if owner is not None and result is owner.result else result
            self.refresh()

    def _on_undocked(self) -> None:
        if not self.is_closed:
            self.workspace.save_layers()
            self.release()
            self.runner.cancel()
