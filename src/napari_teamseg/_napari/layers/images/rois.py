"""Convert between Shapes layers and ROIs, for measuring and for keeping in a study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer, Shapes

from ...._base.errors import InputError
from ...._image.rois import TINY, Outlines, RoiImage, Rois, distinct
from ...._image.source import Source
from ...._study.images.annotating import Shape
from ... import compat
from .geometry import Geometry
from .rasterize import PlacedShape, Target, hints_from, shapes_on

NAME = "name"
"""The column of a Shapes layer's features that names its shapes."""


def rois_from(layer: Layer, target: Target, source: Source, every_plane: bool) -> Rois | None:
    """The ROIs in a layer, or None if it has no closed shape. ``source`` is the target's image."""
    if not isinstance(layer, Shapes):
        return RoiImage(hints_from(layer, target), source)
    shapes = shapes_of(layer, target, source.label_axes, every_plane)
    return Outlines([shape.outline for shape in shapes]) if shapes else None


def names_of(layer: Layer) -> list[str]:
    """The names of a layer's shapes. A Labels layer has none: its ROIs go by their numbers."""
    if not isinstance(layer, Shapes):
        return []
    names = layer.features[NAME] if NAME in layer.features else [""] * layer.nshapes
    # A missing name is None or NaN, and NaN alone differs from itself.
    return distinct("" if name is None or name != name else str(name) for name in names)


def rename(layer: Shapes, old: str, new: str) -> None:
    names = [new.strip() if name == old else name for name in names_of(layer)]
    compat.set_shape_texts(layer, NAME, names)


def shapes_of(layer: Shapes, target: Target, letters: str, every_plane: bool) -> list[Shape]:
    """A layer's shapes in the target's pixels, without those that lie on other slices.

    ``letters`` name the target's axes that are not hidden.
    """
    seen_axes = [axis for axis in range(len(target.shape)) if axis not in target.hidden]
    letter_of = dict(zip(seen_axes, letters, strict=True))
    names = names_of(layer)
    shapes = []
    for shape in shapes_on(layer, target, every_plane):
        drawn_in = [letter_of.get(axis, "") for axis in shape.axes]
        if sorted(drawn_in) != ["X", "Y"] or (np.count_nonzero(shape.planes[:, :-1], 1) > 1).any():
            raise InputError(
                f"{names[shape.index]} in {layer.name!r} was not drawn in the plane of Y and X. "
                "Draw it there, or paint the ROI in a Labels layer."
            )
        plane = _plane_of(shape, letter_of)
        if plane is None:
            continue
        corners = shape.corners if drawn_in[0] == "Y" else shape.corners[:, ::-1]
        rings = [corners.tolist()]
        shapes.append(Shape(names[shape.index], shape.kind, rings, plane.get("Z"), plane.get("T")))
    return shapes


def _plane_of(shape: PlacedShape, letter_of: dict[int, str]) -> dict[str, int] | None:
    """The index of a shape's plane along each axis, or None if that is outside the target."""
    plane = {}
    for row in shape.planes:
        axis = int(np.flatnonzero(row[:-1])[0])
        index = int(np.floor(0.5 + TINY - row[-1] / row[axis]))
        if axis in letter_of:
            plane[letter_of[axis]] = index
        elif index != 0:  # a hidden axis has only index 0
            return None
    return plane


def shapes_layer(shapes: Sequence[Shape], name: str, grid: Geometry, axes: str) -> Shapes:
    """Make a Shapes layer on the grid of a Labels layer with these axes."""
    if axes.endswith("YX") and all(shape.z is None and shape.frame is None for shape in shapes):
        grid = grid.with_last_axes(2)  # so that they show on every slice
        axes = "YX"
    data: list[Any] = []
    for shape in shapes:
        y, x = np.transpose(compat.polygon_with_holes(shape.rings))
        coordinates = {"Y": y, "X": x, "Z": shape.z or 0, "T": shape.frame or 0, "C": 0}
        columns = [coordinates[axis] for axis in axes]
        data.append(np.column_stack(np.broadcast_arrays(*columns)))
    return Shapes(
        data or None,
        ndim=len(axes),
        shape_type=[shape.kind for shape in shapes] or "rectangle",
        name=name,
        features={NAME: np.array([shape.name for shape in shapes], object)},
        feature_defaults={NAME: ""},
        face_color="transparent",
        edge_color="yellow",
        **grid.placement(),
    )
