"""Notice when layers that results depend on are drawn in or moved."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from napari.layers import Labels, Layer, Points, Shapes

from . import compat
from .layers import changes
from .widgets.layout import delayed

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

_EVENTS = ("data", "paint", "scale", "translate", "rotate", "shear", "affine", "units")


class LayerWatcher:
    """Calls back once napari has finished changing a layer."""

    def __init__(self, viewer: ViewerModel, parent: Any, callback: Callable[[], object]) -> None:
        self._viewer = viewer
        self._view_at_last_redraw: dict[Layer, object] = {}
        self._touched: dict[Layer, None] = {}
        self._timer = delayed(parent, 0, callback)

    def follow(self, layers: Iterable[Layer]) -> None:
        """Watch these layers, and stop watching all others."""
        to_follow = set(layers)
        for layer in self._view_at_last_redraw.keys() - to_follow:
            del self._view_at_last_redraw[layer]
            self._touched.pop(layer, None)
            for emitter, slot in self._connections(layer):
                emitter.disconnect(slot)
        for layer in to_follow - self._view_at_last_redraw.keys():
            self._view_at_last_redraw[layer] = self._current_view()
            changes.refresh(layer)
            for emitter, slot in self._connections(layer):
                emitter.connect(slot)

    def update_versions(self) -> None:
        """Bring `changes.version` up to date for the layers that have been touched."""
        touched = list(self._touched)
        self._touched = {}
        for layer in touched:
            changes.refresh(layer)

    def _connections(self, layer: Layer) -> list[tuple[Any, Callable[[Any], None]]]:
        names = (*_EVENTS, "features") if isinstance(layer, Shapes | Points) else _EVENTS
        connections: list[tuple[Any, Callable[[Any], None]]] = [
            (getattr(layer.events, name), self._on_change)
            for name in names
            if hasattr(layer.events, name)
        ]
        if isinstance(layer, Labels) and not layer.multiscale:
            connections.append((compat.undo_event(layer), self._on_redraw))
        return connections

    def _on_change(self, event: Any) -> None:
        if not compat.is_unfinished(event):
            self._touched[event.source] = None
            self._timer.start()

    def _on_redraw(self, event: Any) -> None:
        """Treat a redraw as a change if the view has not moved, since it may be an undo."""
        view_before = self._view_at_last_redraw.get(event.source)
        view_now = self._current_view()
        self._view_at_last_redraw[event.source] = view_now
        if view_before == view_now:
            self._on_change(event)

    def _current_view(self) -> object:
        dims = self._viewer.dims
        return dims.point, dims.order, dims.ndisplay
