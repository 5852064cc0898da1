"""Boxes of a (Z, Y, X) grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import Any

Box = tuple[slice, slice, slice]
Shape = tuple[int, int, int]
Steps = tuple[float, float, float]
"""Distance between neighbours along Z, Y and X, in units of the finer of Y and X."""


ALIGN = (8, 32, 32)
"""A box that starts at multiples of this has the same coarse cells as the whole image."""


def whole(shape: Sequence[int]) -> Box:
    """The box that covers all of a grid."""
    depth, height, width = shape
    return slice(0, depth), slice(0, height), slice(0, width)


def bounds(array: Any, origin: Shape = (0, 0, 0)) -> Box:
    """The smallest box around what is not zero in an array that starts at ``origin``."""
    sides = []
    for offset, other_axes in zip(origin, ((1, 2), (0, 2), (0, 1)), strict=True):
        occupied = array.any(axis=other_axes).nonzero()[0]
        sides.append(slice(offset + int(occupied[0]), offset + int(occupied[-1]) + 1))
    z, y, x = sides
    return z, y, x


def extent(box: Box) -> Shape:
    """The shape of a box."""
    depth, height, width = (side.stop - side.start for side in box)
    return depth, height, width


def grown(box: Box, margins: Sequence[int], align: Shape = (1, 1, 1)) -> Box:
    """A box with a margin along each axis, and its start rounded down to a multiple of ``align``.

    It never starts below 0. It may end beyond the array, since slicing stops it there.
    """
    z, y, x = (
        slice(max(side.start - margin, 0) // step * step, side.stop + margin)
        for side, margin, step in zip(box, margins, align, strict=True)
    )
    return z, y, x


def within(inner: Box, outer: Box) -> Box:
    """Where ``inner`` lies in an array that holds just ``outer``."""
    z, y, x = (
        slice(side.start - outer_side.start, side.stop - outer_side.start)
        for side, outer_side in zip(inner, outer, strict=True)
    )
    return z, y, x


def split(box: Box, pixels: int, chunks: Shape | None = None) -> Iterator[Box]:
    """Cut a box into pieces of about ``pixels``, only along the borders of ``chunks``."""
    sizes = extent(box)
    if math.prod(sizes) <= pixels:
        yield box
        return
    chunks = chunks or (1, 1, 1)
    # A piece begins as one chunk, and takes in as many more as fit: along X, then Y, then Z.
    piece = [min(chunk, size) for chunk, size in zip(chunks, sizes, strict=True)]
    sides = {}
    for axis in (2, 1, 0):
        n_chunks = max(1, pixels // math.prod(piece))
        step = n_chunks * chunks[axis]
        piece[axis] = min(step, sizes[axis])
        sides[axis] = _split_side(box[axis], step)
    yield from product(sides[0], sides[1], sides[2])


def _split_side(side: slice, step: int) -> list[slice]:
    """Cut a side at the multiples of ``step``, unless it is no longer than one step."""
    borders = [side.start]
    if step < side.stop - side.start:
        next_multiple = (side.start // step + 1) * step
        borders.extend(range(next_multiple, side.stop, step))
    borders.append(side.stop)
    return [slice(start, stop) for start, stop in pairwise(borders)]
