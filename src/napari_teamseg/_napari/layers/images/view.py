"""Narrow a selection to what the viewer shows."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...._base.errors import InputError
from .geometry import Floats, Geometry, unit_ratio
from .selection import Selection

if TYPE_CHECKING:
    from napari.viewer import ViewerModel

PREVIEW_PIXELS = 2**22
"""More than a screen shows, and labelled in a second or two."""

PREVIEW_PLANES = 16
"""Planes of a volume around the one in view, so that the preview is truly 3D."""


def slice_in_view(selection: Selection, viewer: ViewerModel) -> Selection:
    """The plane (in 3D display, the volume) at the sliders' position, with all its channels."""
    displayed = _displayed_axes(selection, viewer)
    letters = [selection.axes[axis] for axis in displayed]
    if not set(letters) <= set("ZYX") or len(displayed) < 2:
        names = " and ".join(letters)
        raise InputError(
            f"The view shows the axes {names} of {selection.image.name!r}, which is not a slice "
            "through space. Roll the viewer's axes, or correct the Axes field."
        )
    centre = _indices(selection, viewer, np.array([viewer.dims.point]))[0]
    fixed = [
        axis for axis in range(len(centre)) if axis not in displayed and selection.axes[axis] != "C"
    ]
    box = list(selection.box)
    for axis in fixed:
        box[axis] = _around(selection, axis, centre[axis], 1)
    return replace(selection, box=tuple(box), fixed=tuple(fixed))


def area_in_view(selection: Selection, viewer: ViewerModel) -> tuple[Selection, bool]:
    """Select the pixels on the canvas, or their middle if they are too many.

    Also returns whether all of them were selected.
    """
    corners = _indices(selection, viewer, _canvas_corners(viewer))
    box = list(selection.box)
    displayed = _displayed_axes(selection, viewer)
    for axis, (low, high) in enumerate(zip(corners.min(axis=0), corners.max(axis=0), strict=True)):
        if axis in displayed and selection.axes[axis] in "ZYX":
            box[axis] = box[axis][max(0, round(low)) : max(0, round(high) + 1)]
        elif selection.axes[axis] != "C" and axis not in selection.fixed:
            count = 1 if selection.axes[axis] == "T" else PREVIEW_PLANES
            box[axis] = _around(selection, axis, (low + high) / 2, count)
    if not all(box):
        raise InputError(f"No part of {selection.image.name!r} is in view. Move the view onto it.")
    trimmed = _trimmed(box, selection.axes)
    return replace(selection, box=tuple(trimmed)), trimmed == box


def _canvas_corners(viewer: ViewerModel) -> Floats:
    """The corners of the canvas in the world. In 3D display, those of a cube around it."""
    camera = viewer.scene.camera
    displayed = list(viewer.dims.displayed)
    half_size = np.array(viewer.canvas.size) / camera.zoom / 2
    if len(displayed) != 2:
        half_size = np.full(3, half_size.max())
    signs = np.array(list(itertools.product((-1, 1), repeat=len(displayed))))
    corners = np.tile(np.array(viewer.dims.point, dtype=float), (len(signs), 1))
    corners[:, displayed] = np.array(camera.center[-len(displayed) :]) + signs * half_size
    return corners


def _trimmed(box: list[range], axes: str) -> list[range]:
    """Trim both ends of a box's longest side until it has at most `PREVIEW_PIXELS`."""
    spatial = [axis for axis, letter in enumerate(axes) if letter in "ZYX"]
    box = list(box)
    while math.prod(len(box[axis]) for axis in spatial) > PREVIEW_PIXELS:
        longest = max(spatial, key=lambda axis: len(box[axis]))
        margin = len(box[longest]) // 16 + 1
        box[longest] = box[longest][margin:-margin]
    return box


def _displayed_axes(selection: Selection, viewer: ViewerModel) -> list[int]:
    """The image's axes that the viewer displays; only the spatial ones if there are two."""
    extra = viewer.dims.ndim - selection.image.ndim
    displayed = [axis - extra for axis in viewer.dims.displayed if axis >= extra]
    spatial = [axis for axis in displayed if selection.axes[axis] in "ZYX"]
    return spatial if len(spatial) == 2 else displayed


def _indices(selection: Selection, viewer: ViewerModel, points: Floats) -> Floats:
    """Points of the world as positions in the selected level."""
    grid = Geometry.of(selection.image).coarsened(selection.factors)
    units = (viewer.layers.units or grid.units)[-grid.ndim :]
    ratios = [unit_ratio(*pair) for pair in zip(units, grid.units, strict=True)]
    inverse = np.linalg.inv(grid.matrix)
    return np.asarray((points[:, -grid.ndim :] * ratios) @ inverse[:-1, :-1].T + inverse[:-1, -1])


def _around(selection: Selection, axis: int, position: float, count: int) -> range:
    """Up to ``count`` of the selected indices along an axis, centred on ``position``."""
    indices = selection.box[axis]
    index = round(position)
    if index not in indices:
        raise InputError(f"The slice in view is outside {selection.image.name!r}. Move the slider.")
    start = max(0, min(index - count // 2, len(indices) - count))
    return indices[start : start + count]
