"""Show one point of a check in the viewer, with no label and no name, and then put all back."""

from __future__ import annotations

from typing import Any

import numpy as np
from napari.layers import Image, Layer, Points

from ..._study.points.surroundings import REACH, Surroundings
from ..layers.file_layers import COLORMAPS, MOST_SHOWN
from ..layers.making import DERIVED
from ..workspace import Workspace

FIELD = 200
"""Pixels across the view at the start: enough to tell the tissue, and to see the one pixel."""

MARKER, PICTURE = "check point", "check"

# Pixels across: one to catch the eye, and one that leaves just the point free. Each is light within
# dark, to show on any image.
_RINGS = ((25.4, "black"), (24, "yellow"), (5.4, "black"), (4, "yellow"))


class PointView:
    """The same layers serve all points, so contrast and zoom stay as the observer sets them."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._layers: list[Layer] = []
        self._hidden: list[Layer] = []
        self._names: dict[Layer, str] = {}
        self._view: tuple[Any, ...] = ()

    def show(self, found: Surroundings) -> None:
        planes = [found.values] if found.is_rgb else list(np.moveaxis(found.values, -1, 0))
        with self._workspace.arranging():
            if len(self._layers) != len(planes) + 1:
                self.close()
                self._open(found, planes)
            for layer, plane in zip(self._layers, planes, strict=False):
                layer.data = plane
        self._workspace.viewer.scene.camera.center = (REACH, REACH)

    def close(self) -> None:
        if not self._layers:
            return
        viewer = self._workspace.viewer
        with self._workspace.arranging():
            for layer in (one for one in self._layers if one in viewer.layers):
                viewer.layers.remove(layer)
            for layer, name in self._names.items():
                layer.name, layer.visible = name, layer in self._hidden
            active, viewer.dims.ndisplay, viewer.dims.point, *camera = self._view
            viewer.scene.camera.center, viewer.scene.camera.zoom = camera
            if active is not None and active in viewer.layers:
                viewer.layers.selection.active = active
        self._layers, self._hidden, self._names, self._view = [], [], {}, ()

    def _open(self, found: Surroundings, planes: list[Any]) -> None:
        viewer = self._workspace.viewer
        camera, dims, layers = viewer.scene.camera, viewer.dims, viewer.layers
        self._view = layers.selection.active, dims.ndisplay, dims.point, camera.center, camera.zoom
        self._hidden = [layer for layer in layers if layer.visible]
        self._names = {layer: layer.name for layer in layers}
        for number, layer in enumerate(layers, 1):
            layer.name, layer.visible = f"hidden {number}", False
        units = layers.units and layers.units[-2:]
        for index, plane in enumerate(planes):
            limits = found.limits if found.is_rgb else found.limits[index : index + 1]
            several = len(planes) > 1
            self._layers.append(
                Image(
                    plane,
                    rgb=found.is_rgb,
                    name=f"{PICTURE} {found.names[index]}" if several else PICTURE,
                    contrast_limits=(limits.min(), max(limits.max(), limits.min() + 1e-9)),
                    colormap=COLORMAPS[index % len(COLORMAPS)] if several else "gray",
                    blending="additive" if several else "translucent",
                    visible=index < MOST_SHOWN,
                    metadata={DERIVED: True},
                    units=units,
                )
            )
        marker = Points(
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
        self._layers.append(marker)
        dims.ndisplay, dims.order = 2, tuple(range(dims.ndim))
        for layer in self._layers:
            viewer.add_layer(layer)
        marker.editable, marker.selected_data = False, set()
        layers.selection.active = self._layers[0]  # whose contrast can then be set
        camera.zoom = min(viewer.canvas.size) / FIELD
