"""The layer in which strokes are painted."""

from __future__ import annotations

import numpy as np
from napari.layers import Labels

from ..images.geometry import Geometry
from ..images.selection import Selection
from .colormaps import colormap
from .new_layers import layer_name

HINTS = "teamseg_hints"
"""Marks a layer of strokes in its metadata, so that it can be kept on top."""

HINT_PIXELS = 2**26
"""Strokes on a larger image get coarser pixels, since napari paints only arrays in memory."""

BRUSHES_ACROSS = 80
"""At first, this many brushes fit along the image's longer side, so a stroke is no hairline."""


def strokes_grid(selection: Selection) -> tuple[Geometry, tuple[int, ...]]:
    """Where the pixels of an image's strokes lie, and how many there are along each axis."""
    grid, kept = selection.label_geometry()
    shape = np.array(selection.label_shape())
    is_in_plane = np.array([selection.axes[axis] in "YX" for axis in kept])
    step = np.sqrt(max(1.0, shape.prod(dtype=float) / HINT_PIXELS))
    coarse = np.where(is_in_plane, np.ceil(shape / np.ceil(step)), shape).astype(int)
    return grid.coarsened(shape / coarse), tuple(coarse.tolist())


def is_on_grid(layer: Labels, selection: Selection) -> bool:
    """Whether a layer has just the pixels that an image's strokes have."""
    grid, shape = strokes_grid(selection)
    data = layer.data
    is_alike = not layer.multiscale and isinstance(data, np.ndarray) and data.shape == shape
    return is_alike and grid.equals(Geometry.of(layer))


def strokes_layer(selection: Selection) -> Labels:
    """An empty layer to paint in."""
    grid, shape = strokes_grid(selection)
    layer = Labels(
        np.zeros(shape, np.uint8),
        name=layer_name(selection, "strokes"),
        colormap=colormap(),
        opacity=1.0,
        metadata={HINTS: True},
        **grid.placement(),
    )
    layer.brush_size = max(2, max(shape) // BRUSHES_ACROSS)
    return layer
