"""Narrow a selection to what the viewer shows."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._base.errors import InputError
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
    shown = _shown_axes(selection, viewer)
    if not {selection.axes[axis] for axis in shown} <= set("ZYX") or len(shown) < 2:
        seen = " and ".join(selection.axes[axis] for axis in shown)
        raise InputError(
            f"The view shows the axes {seen} of {selection.image.name!r}, which is not a slice "
            "through space. Roll the viewer's axes, or correct the Axes field."
        )
    centre = _indices(selection, viewer, np.array([viewer.dims.point]))[0]
    fixed = [a for a in range(len(centre)) if a not in shown and selection.axes[a] != "C"]
    box = list(selection.box)
    for axis in fixed:
        box[axis] = _around(selection, axis, centre[axis], 1)
    return replace(selection, box=tuple(box), fixed=tuple(fixed))


def area_in_view(selection: Selection, viewer: ViewerModel) -> tuple[Selection, bool]:
    """The pixels on the canvas, or the middle of them if they are too many; and whether all."""
    camera, displayed = viewer.scene.camera, list(viewer.dims.displayed)
    half = np.array(viewer.canvas.size) / camera.zoom / 2
    half = half if len(displayed) == 2 else np.full(3, half.max())
    signs = np.array(list(itertools.product((-1, 1), repeat=len(displayed))))
    corners = np.tile(np.array(viewer.dims.point, dtype=float), (len(signs), 1))
    corners[:, displayed] = np.array(camera.center[-len(displayed) :]) + signs * half
    corners = _indices(selection, viewer, corners)
    box, shown = list(selection.box), _shown_axes(selection, viewer)
    for axis, (low, high) in enumerate(zip(corners.min(axis=0), corners.max(axis=0), strict=True)):
        if axis in shown and selection.axes[axis] in "ZYX":
            box[axis] = box[axis][max(0, round(low)) : max(0, round(high) + 1)]
        elif selection.axes[axis] != "C" and axis not in selection.fixed:
            count = 1 if selection.axes[axis] == "T" else PREVIEW_PLANES
            box[axis] = _around(selection, axis, (low + high) / 2, count)
    if not all(box):
        raise InputError(f"No part of {selection.image.name!r} is in view. Move the view onto it.")
    spatial = [axis for axis, letter in enumerate(selection.axes) if letter in "ZYX"]
    in_view = list(box)
    while math.prod(len(box[axis]) for axis in spatial) > PREVIEW_PIXELS:
        longest = max(spatial, key=lambda axis: len(box[axis]))
        margin = len(box[longest]) // 16 + 1
        box[longest] = box[longest][margin:-margin]
    return replace(selection, box=tuple(box)), box == in_view


def _shown_axes(selection: Selection, viewer: ViewerModel) -> list[int]:
    extra = viewer.dims.ndim - selection.image.ndim
    shown = [axis - extra for axis in viewer.dims.displayed if axis >= extra]
    spatial = [axis for axis in shown if selection.axes[axis] in "ZYX"]
    return spatial if len(spatial) == 2 else shown


def _indices(selection: Selection, viewer: ViewerModel, points: Floats) -> Floats:
    """Points of the world as positions in the selected level."""
    grid = Geometry.of(selection.image).coarsened(selection.factors)
    units = (viewer.layers.units or grid.units)[-grid.ndim :]
    ratios = [unit_ratio(world, own) for world, own in zip(units, grid.units, strict=True)]
    inverse = np.linalg.inv(grid.matrix)
    return np.asarray((points[:, -grid.ndim :] * ratios) @ inverse[:-1, :-1].T + inverse[:-1, -1])


def _around(selection: Selection, axis: int, position: float, count: int) -> range:
    every, index = selection.box[axis], round(position)
    if index not in every:
        raise InputError(f"The slice in view is outside {selection.image.name!r}. Move the slider.")
    start = max(0, min(index - count // 2, len(every) - count))
    return every[start : start + count]
