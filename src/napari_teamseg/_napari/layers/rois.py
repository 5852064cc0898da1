"""Between layers of shapes and the ROIs that they mean: to measure by, and to keep in a study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Layer, Shapes

from ..._base.errors import InputError
from ..._image.rois import TINY, Outlines, RoiImage, Rois, distinct
from ..._image.source import Source
from ..._study.images.annotating import Shape
from .. import compat
from .geometry import Geometry
from .rasterize import Target, hints_from, shapes_on

NAME = "name"
"""The column of a Shapes layer's features that names its shapes."""


def rois_from(layer: Layer, target: Target, source: Source, every_plane: bool) -> Rois | None:
    """None while a Shapes layer has no closed shape. ``source`` has the target's pixels."""
    if not isinstance(layer, Shapes):
        return RoiImage(hints_from(layer, target), source)
    found = shapes_of(layer, target, source.label_axes, every_plane)
    return Outlines([shape.outline for shape in found]) if found else None


def names_of(layer: Layer) -> list[str]:
    """None for a Labels layer, whose ROIs go by their numbers."""
    if not isinstance(layer, Shapes):
        return []
    given = layer.features[NAME] if NAME in layer.features else [""] * layer.nshapes
    return distinct("" if name is None or name != name else str(name) for name in given)


def rename(layer: Shapes, old: str, new: str) -> None:
    names = [new.strip() if name == old else name for name in names_of(layer)]
    compat.set_shape_texts(layer, NAME, names)


def shapes_of(layer: Shapes, target: Target, letters: str, every_plane: bool) -> list[Shape]:
    """``letters`` name the target's axes that are not hidden. Other slices' shapes are omitted."""
    shown = [axis for axis in range(len(target.shape)) if axis not in target.hidden]
    letter, names, found = dict(zip(shown, letters, strict=True)), names_of(layer), []
    for shape in shapes_on(layer, target, every_plane):
        drawn_in = [letter.get(axis, "") for axis in shape.axes]
        if sorted(drawn_in) != ["X", "Y"] or (np.count_nonzero(shape.planes[:, :-1], 1) > 1).any():
            raise InputError(
                f"{names[shape.index]} in {layer.name!r} was not drawn in the plane of Y and X. "
                "Draw it there, or paint the ROI in a Labels layer."
            )
        at: dict[str, int] = {}
        for row in shape.planes:
            axis = int(np.flatnonzero(row[:-1])[0])
            index = int(np.floor(0.5 + TINY - row[-1] / row[axis]))
            if axis in letter or index:
                at[letter.get(axis, "elsewhere")] = index
        corners = shape.corners if drawn_in[0] == "Y" else shape.corners[:, ::-1]
        if "elsewhere" not in at:
            found.append(
                Shape(names[shape.index], shape.kind, [corners.tolist()], *map(at.get, "ZT"))
            )
    return found


def shapes_layer(found: Sequence[Shape], name: str, grid: Geometry, axes: str) -> Shapes:
    """On the grid of a Labels layer with these axes."""
    if axes.endswith("YX") and all(one.z is None and one.frame is None for one in found):
        while grid.ndim > 2:  # so that they show on every slice
            grid, axes = grid.without_first_axis(), axes[1:]
    data: list[Any] = []
    for one in found:
        y, x = np.transpose(compat.polygon_with_holes(one.rings))
        along = {"Y": y, "X": x, "Z": one.z or 0, "T": one.frame or 0, "C": 0}
        data.append(np.column_stack(np.broadcast_arrays(*map(along.__getitem__, axes))))
    return Shapes(
        data or None,
        ndim=len(axes),
        shape_type=[one.kind for one in found] or "rectangle",
        name=name,
        features={NAME: np.array([one.name for one in found], object)},
        feature_defaults={NAME: ""},
        face_color="transparent",
        edge_color="yellow",
        **grid.placement(),
    )
