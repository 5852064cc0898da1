"""Show a sample point in the viewer, with no label and no name, and restore the viewer after."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from napari.layers import Image, Layer, Points

from ..._study.points.surroundings import REACH, Surroundings
from ..layers.images.file_layers import COLORMAPS, MOST_SHOWN
from ..layers.labels.new_layers import DERIVED
from ..workspace import Workspace

FIELD = 200
"""Pixels across the view at the start: enough to tell the tissue, and to see the one pixel."""

# The names of the layers that show a sample point.
MARKER = "check point"
PICTURE = "check"

# The width in pixels and the colour of each ring. The large pair catches the eye, and the small
# pair leaves just the sample point free. Each pair is light within dark, to show on any image.
_RINGS = ((25.4, "black"), (24, "yellow"), (5.4, "black"), (4, "yellow"))


class _SavedView(NamedTuple):
    """What the viewer showed before the first sample point."""

    active_layer: Any
    ndisplay: Any
    point: Any
    center: Any
    zoom: float


class PointView:
    """The layers that show a sample point.

    The same layers serve all sample points, so contrast and zoom stay as the observer sets them.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._layers: list[Layer] = []
        self._were_visible: list[Layer] = []
        self._real_names: dict[Layer, str] = {}
        self._saved_view: _SavedView | None = None

    def show(self, around: Surroundings) -> None:
        planes = [around.values] if around.is_rgb else list(np.moveaxis(around.values, -1, 0))
        with self._workspace.arranging():
            if len(self._layers) != len(planes) + 1:  # one more for the marker
                self.close()
                self._open(around, planes)
            for layer, plane in zip(self._layers, planes, strict=False):
                layer.data = plane
        self._workspace.viewer.scene.camera.center = (REACH, REACH)

    def close(self) -> None:
        """Remove these layers, and restore the user's layers and view."""
        view = self._saved_view
        if not self._layers or view is None:
            return
        viewer = self._workspace.viewer
        with self._workspace.arranging():
            for layer in self._layers:
                if layer in viewer.layers:
                    viewer.layers.remove(layer)
            for layer, name in self._real_names.items():
                layer.name = name
                layer.visible = layer in self._were_visible
            viewer.dims.ndisplay = view.ndisplay
            viewer.dims.point = view.point
            viewer.scene.camera.center = view.center
            viewer.scene.camera.zoom = view.zoom
            if view.active_layer is not None and view.active_layer in viewer.layers:
                viewer.layers.selection.active = view.active_layer
        self._layers = []
        self._were_visible = []
        self._real_names = {}
        self._saved_view = None

    def _open(self, around: Surroundings, planes: list[Any]) -> None:
        viewer = self._workspace.viewer
        self._save_view_and_hide_layers()
        units = viewer.layers.units
        if units:
            units = units[-2:]
        for index in range(len(planes)):
            self._layers.append(_picture_layer(around, planes, index, units))
        marker = _marker_layer(units)
        self._layers.append(marker)
        axis_order = tuple(range(viewer.dims.ndim))
        viewer.dims.ndisplay = 2
        viewer.dims.order = axis_order
        for layer in self._layers:
            viewer.add_layer(layer)
        marker.editable = False
        marker.selected_data = set()
        viewer.layers.selection.active = self._layers[0]  # whose contrast can then be set
        viewer.scene.camera.zoom = min(viewer.canvas.size) / FIELD

    def _save_view_and_hide_layers(self) -> None:
        """Hide the user's layers and their names, so that the observer is blind."""
        viewer = self._workspace.viewer
        self._saved_view = _SavedView(
            active_layer=viewer.layers.selection.active,
            ndisplay=viewer.dims.ndisplay,
            point=viewer.dims.point,
            center=viewer.scene.camera.center,
            zoom=viewer.scene.camera.zoom,
        )
        self._were_visible = [layer for layer in viewer.layers if layer.visible]
        self._real_names = {layer: layer.name for layer in viewer.layers}
        for number, layer in enumerate(viewer.layers, 1):
            layer.name = f"hidden {number}"
            layer.visible = False


def _picture_layer(around: Surroundings, planes: list[Any], index: int, units: Any) -> Image:
    """Make the layer for one of the planes, which is a channel or the whole RGB picture."""
    limits = around.limits if around.is_rgb else around.limits[index : index + 1]
    is_one_of_several = len(planes) > 1
    return Image(
        planes[index],
        rgb=around.is_rgb,
        name=f"{PICTURE} {around.names[index]}" if is_one_of_several else PICTURE,
        contrast_limits=(limits.min(), max(limits.max(), limits.min() + 1e-9)),
        colormap=COLORMAPS[index % len(COLORMAPS)] if is_one_of_several else "gray",
        blending="additive" if is_one_of_several else "translucent",
        visible=index < MOST_SHOWN,
        metadata={DERIVED: True},
        units=units,
    )


def _marker_layer(units: Any) -> Points:
    return Points(
        np.full((len(_RINGS), 2), REACH),
        name=MARKER,
        size=[size for size, _ in _RINGS],
        face_color="transparent",
        border_color=[color for _, color in _RINGS],
        border_width=0.7,
        border_width_is_relative=False,
        canvas_size_limits=(0, 10_000),
        units=units,
    )
