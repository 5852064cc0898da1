"""Bring what was drawn in a Labels or Shapes layer onto the pixels that are being segmented."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes
from numpy.typing import NDArray

from ...._base.errors import InputError, InputTypeError
from ...._base.lazy import LazyArray
from ...._image.rois import TINY, ellipse, fill
from .file_origin import levels_of
from .geometry import Floats, Geometry, level_factors, unit_ratio

BAND_PIXELS = 2**20
"""Pixels looked up at once; their coordinates take some 50 bytes each."""

SNAPSHOT_BYTES = 2**28
"""Paint up to this size is copied, in well under 200 ms, so that painting on cannot upset a run."""


@dataclass(frozen=True, eq=False)
class Target:
    """The pixels to be segmented, with an entry for each axis of their layer."""

    grid: Geometry
    shape: tuple[int, ...]
    hidden: tuple[int, ...]
    """Axes of length one that the labels lack: the channels, and those fixed by a slider."""

    channel_axis: int | None
    whole: tuple[Geometry, tuple[int, ...]]
    """Geometry and shape of the whole layer at full resolution."""

    @classmethod
    def of(cls, layer: Labels, axes: str, hidden: tuple[int, ...]) -> Target:
        """The pixels of one of our own Labels layers, which has these letters for its axes."""
        grid = Geometry.of(layer)
        shape = tuple(levels_of(layer)[0].shape)
        channel_axis = axes.index("C") if "C" in axes else None
        return cls(grid, shape, hidden, channel_axis, (grid, shape))


def mask_from(layer: Layer, target: Target, *, every_plane: bool = False) -> LazyArray:
    """True inside the closed shapes of a Shapes layer, or where a Labels layer is painted."""
    if isinstance(layer, Shapes):
        return _ShapePixels(layer, target, every_plane)
    if isinstance(layer, Labels):
        return PaintedPixels(layer, target, bool)
    raise InputTypeError(f"A mask must be a Shapes or Labels layer, and {layer.name!r} is neither.")


def hints_from(layer: Layer, target: Target) -> PaintedPixels:
    if not isinstance(layer, Labels):
        raise InputTypeError(
            f"Hints must be painted in a Labels layer, and {layer.name!r} is not one."
        )
    return PaintedPixels(layer, target, None)


def _matching_axes(ndim: int, target: Target) -> list[int]:
    """The image's axis for each axis of another layer; negative where the image has none."""
    axes = list(range(min(0, target.grid.ndim - ndim), target.grid.ndim))
    if len(axes) > ndim and target.channel_axis is not None:
        axes.remove(target.channel_axis)
    return axes[-ndim:]


def _index_mapping(other: Geometry, grid: Geometry, axes: Sequence[int]) -> Floats:
    """The matrix from homogeneous indices on ``grid`` to indices on ``other``."""
    matrix = grid.matrix
    world = np.zeros((other.ndim + 1, grid.ndim + 1))
    world[-1, -1] = 1
    for row, axis in enumerate(axes):
        if axis >= 0:
            world[row] = matrix[axis] * unit_ratio(grid.units[axis], other.units[row])
    mapping = np.linalg.solve(other.matrix, world)[:-1]
    linear = mapping[:, :-1]
    linear[np.abs(linear) < 1e-12 * np.abs(linear).max(axis=1, keepdims=True)] = 0
    return np.asarray(mapping)


def _coordinate(row: Floats, box: Sequence[range]) -> Floats:
    """One mapped coordinate of a box, of length one along the axes that it does not vary with."""
    total = np.full((1,) * len(box), row[-1])
    for weight, indices in zip(row[:-1], np.ix_(*box), strict=True):
        if weight:
            total = total + weight * indices
    return total


class PaintedPixels(LazyArray):
    """The value of the nearest pixel of a Labels layer, and 0 beyond its edge."""

    def __init__(self, layer: Labels, target: Target, dtype: type | None) -> None:
        axes = _matching_axes(layer.ndim, target)
        levels = levels_of(layer)
        # The labels lack these axes of the layer, so the largest value along them counts.
        self._pooled = tuple(
            i for i, axis in enumerate(axes) if axis < 0 or axis == target.channel_axis
        )
        self._check_shape(layer, levels[0].shape, axes, target)
        for data in reversed(levels):  # the coarsest level that is as fine as the image
            grid = Geometry.of(layer).coarsened(level_factors(levels[0].shape, data.shape))
            self._mapping = _index_mapping(grid, target.grid, axes)
            if np.linalg.norm(self._mapping[-2:, :-1], axis=1).min() > 1 - TINY:
                break
        small = type(data) is np.ndarray and data.nbytes <= SNAPSHOT_BYTES
        self.painted = data.copy() if small else data
        super().__init__(target.shape, dtype or data.dtype, target.hidden)

    def _check_shape(
        self, layer: Labels, shape: tuple[int, ...], axes: list[int], target: Target
    ) -> None:
        """Refuse a layer that cannot have been drawn on this image."""
        grid, image_shape = target.whole
        kept = [i for i in range(len(axes)) if i not in self._pooled]
        identity = np.eye(grid.ndim + 1)[[axes[i] for i in kept]]
        has_same_grid = np.allclose(_index_mapping(Geometry.of(layer), grid, axes)[kept], identity)
        too_small = has_same_grid and any(shape[i] < image_shape[axes[i]] for i in kept[-2:])
        has_extra_axes = any(axis < 0 and n > 1 for axis, n in zip(axes, shape, strict=True))
        if too_small or has_extra_axes:
            raise InputError(
                f"The layer {layer.name!r} has the shape {tuple(shape)} and the image "
                f"{image_shape}. Use a layer drawn on this image, or set its scale and translate "
                "to lie on it."
            )

    def _read(self, box: list[range]) -> NDArray[Any]:
        shape = [len(indices) for indices in box]
        if math.prod(shape) > BAND_PIXELS:
            return self._read_in_halves(box, int(np.argmax(shape)))
        inside = np.ones(shape, dtype=bool)
        crop = [slice(None)] * len(self._mapping)
        picks = []
        for axis, (row, length) in enumerate(zip(self._mapping, self.painted.shape, strict=True)):
            if axis in self._pooled:
                continue
            nearest = np.floor(_coordinate(row, box) + 0.5 + TINY).astype(np.intp)
            inside &= (nearest >= 0) & (nearest < length)
            nearest = nearest.clip(0, length - 1)
            crop[axis] = slice(int(nearest.min()), int(nearest.max()) + 1)
            picks.append(nearest - nearest.min())
        if inside.any():
            block = np.asarray(self.painted[tuple(crop)])
            if block.any():
                if self._pooled:
                    block = block.max(axis=self._pooled)
                return np.where(inside, block[tuple(picks)], 0).astype(self.dtype, copy=False)
        return np.zeros(shape, self.dtype)

    def _read_in_halves(self, box: list[range], axis: int) -> NDArray[Any]:
        middle = len(box[axis]) // 2
        halves = box[axis][:middle], box[axis][middle:]
        parts = [self._read([*box[:axis], half, *box[axis + 1 :]]) for half in halves]
        return np.concatenate(parts, axis)


@dataclass(frozen=True, eq=False)
class PlacedShape:
    """A rectangle, an ellipse or a polygon, on the pixels of a target."""

    index: int
    """Its index in its Shapes layer."""

    kind: str
    axes: tuple[int, int]
    """The two axes of the image in which the shape was drawn."""

    corners: Floats
    """(N, 2), in the image's pixels. For an ellipse, those of its box."""

    planes: Floats
    """Rows that map an index to its distance from the shape's plane, in planes of the image."""

    @property
    def outline(self) -> Floats:
        return ellipse(self.corners) if self.kind == "ellipse" else self.corners


def shapes_on(layer: Shapes, target: Target, every_plane: bool) -> list[PlacedShape]:
    """Those of a layer's shapes that enclose something."""
    axes = _matching_axes(layer.ndim, target)
    mapping = _index_mapping(Geometry.of(layer), target.grid, axes)
    sliders = [i for i, axis in enumerate(axes) if axis >= 0 and axis != target.channel_axis]
    shapes = []
    for index, (kind, vertices) in enumerate(zip(layer.shape_type, layer.data, strict=True)):
        corners = np.array(vertices, dtype=float)
        # The axes that the shape extends along: first the layer's, then the image's.
        spanned = [int(i) for i in np.flatnonzero(np.ptp(corners, axis=0) > TINY)]
        if kind in ("line", "path") or len(spanned) < 2:
            continue
        image_axes = [int(i) for i in np.flatnonzero(mapping[spanned, :-1].any(axis=0))]
        if len(spanned) > 2 or len(image_axes) != 2:
            raise InputError(
                f"A shape in {layer.name!r} does not lie in a plane of the image. "
                "Paint the area in a Labels layer instead."
            )
        fixed = [] if every_plane else [i for i in sliders if i not in spanned]
        planes = mapping[fixed]
        planes[:, -1] -= corners[0, fixed]
        planes /= np.abs(planes[:, :-1]).max(axis=1, keepdims=True)
        pixels = np.linalg.solve(
            mapping[np.ix_(spanned, image_axes)], (corners[:, spanned] - mapping[spanned, -1]).T
        )
        shapes.append(PlacedShape(index, kind, (image_axes[0], image_axes[1]), pixels.T, planes))
    return shapes


class _ShapePixels(LazyArray):
    """True for the pixels whose centres are inside a rectangle, ellipse or polygon."""

    def __init__(self, layer: Shapes, target: Target, every_plane: bool) -> None:
        self._shapes = [(shape, shape.outline) for shape in shapes_on(layer, target, every_plane)]
        if not self._shapes:
            raise InputError(
                f"The layer {layer.name!r} holds no rectangle, ellipse or polygon. "
                "Draw one around the part to analyse, or analyse the whole image."
            )
        super().__init__(target.shape, bool, target.hidden)

    def _read(self, box: list[range]) -> NDArray[Any]:
        mask = np.zeros([len(indices) for indices in box], dtype=bool)
        for shape, outline in self._shapes:
            rows, columns = (box[axis] for axis in shape.axes)
            low = outline.min(axis=0) - TINY
            high = outline.max(axis=0)
            if (high < [rows[0], columns[0]]).any() or (low > [rows[-1], columns[-1]]).any():
                continue
            others = tuple(axis for axis in range(len(box)) if axis not in shape.axes)
            inside = np.expand_dims(fill([outline], rows, columns), others)
            for row in shape.planes:
                inside = inside & (np.floor(_coordinate(row, box) + 0.5 - TINY) == 0)
            mask |= inside
        return mask
