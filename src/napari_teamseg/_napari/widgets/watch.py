"""Notice when a layer that a run depends on is drawn in or moved."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from napari.layers import Labels, Layer

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

_EVENTS = ("data", "paint", "scale", "translate", "rotate", "shear", "affine", "units")


class Watch:
    """Calls back after each finished change to one layer, undo included."""

    def __init__(self, viewer: ViewerModel, callback: Callable[[], object]) -> None:
        self._viewer, self._callback = viewer, callback
        self._layer: Layer | None = None
        self._view: object = None

    def follow(self, layer: Layer | None) -> None:
        for emitter, slot in self._connections():
            emitter.disconnect(slot)
        self._layer, self._view = layer, self._current_view()
        for emitter, slot in self._connections():
            emitter.connect(slot)

    def _connections(self) -> list[tuple[Any, Callable[[Any], None]]]:
        if self._layer is None:
            return []
        events = self._layer.events
        found: list[tuple[Any, Callable[[Any], None]]] = [
            (getattr(events, name), self._on_change) for name in _EVENTS if hasattr(events, name)
        ]
        if isinstance(self._layer, Labels) and not self._layer.multiscale:
            found.append((events.set_data, self._on_redraw))
        return found

    def _on_change(self, event: Any) -> None:
        if not str(getattr(event, "action", "")).endswith("ing"):  # a shape still being drawn
            self._callback()

    def _on_redraw(self, _: Any) -> None:
        """Undo shows only as a redraw, which is told from the others by the view being the same."""
        before, self._view = self._view, self._current_view()
        if before == self._view:
            self._callback()

    def _current_view(self) -> object:
        dims = self._viewer.dims
        return dims.point, dims.order, dims.ndisplay
