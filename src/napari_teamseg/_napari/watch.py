"""Notice when layers that results depend on are drawn in or moved."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from napari.layers import Labels, Layer, Shapes

from . import compat
from .layers import changes
from .widgets.layout import delayed

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

_EVENTS = ("data", "paint", "scale", "translate", "rotate", "shear", "affine", "units")


class Watch:
    """Calls back once napari has finished changing a layer."""

    def __init__(self, viewer: ViewerModel, parent: Any, callback: Callable[[], object]) -> None:
        self._viewer = viewer
        self._views: dict[Layer, object] = {}
        self._touched: dict[Layer, None] = {}
        self._timer = delayed(parent, 0, callback)

    def follow(self, layers: Iterable[Layer]) -> None:
        wanted = set(layers)
        for layer in self._views.keys() - wanted:
            del self._views[layer]
            self._touched.pop(layer, None)
            for emitter, slot in self._connections(layer):
                emitter.disconnect(slot)
        for layer in wanted - self._views.keys():
            self._views[layer] = self._view()
            changes.look(layer)
            for emitter, slot in self._connections(layer):
                emitter.connect(slot)

    def look(self) -> None:
        """Bring `changes.version` up to date for the layers that have been touched."""
        touched, self._touched = list(self._touched), {}
        for layer in touched:
            changes.look(layer)

    def _connections(self, layer: Layer) -> list[tuple[Any, Callable[[Any], None]]]:
        names = (*_EVENTS, "features") if isinstance(layer, Shapes) else _EVENTS
        found: list[tuple[Any, Callable[[Any], None]]] = [
            (getattr(layer.events, name), self._on_change)
            for name in names
            if hasattr(layer.events, name)
        ]
        if isinstance(layer, Labels) and not layer.multiscale:
            found.append((compat.undo_event(layer), self._on_redraw))
        return found

    def _on_change(self, event: Any) -> None:
        if not compat.is_unfinished(event):
            self._touched[event.source] = None
            self._timer.start()

    def _on_redraw(self, event: Any) -> None:
        """A redraw while the view stays the same may be an undo."""
        before, self._views[event.source] = self._views.get(event.source), self._view()
        if before == self._view():
            self._on_change(event)

    def _view(self) -> object:
        dims = self._viewer.dims
        return dims.point, dims.order, dims.ndisplay
