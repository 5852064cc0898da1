"""The part of a plane that is worth working on, so that blocks outside it can be passed over."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .boxes import Box, Shape

SIDE = 16
"""The side of an area's squares, in pixels."""


def _ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


@dataclass(frozen=True, eq=False)
class Area:
    """A set of squares of `SIDE` pixels, the same in all planes. It is false when it is empty."""

    squares: NDArray[np.bool_]

    @classmethod
    def whole(cls, shape: Shape) -> Area:
        """All squares of a (Z, Y, X) grid."""
        return cls(np.ones([_ceil_div(length, SIDE) for length in shape[1:]], bool))

    @classmethod
    def around(cls, box: Box, shape: Shape) -> Area:
        """The squares that hold any pixel of a box."""
        area = ~cls.whole(shape)
        rows, columns = (slice(side.start // SIDE, _ceil_div(side.stop, SIDE)) for side in box[1:])
        area.squares[rows, columns] = True
        return area

    @classmethod
    def of(cls, mask: NDArray[np.bool_]) -> Area:
        """The squares that hold any pixel of a (Z, Y, X) mask."""
        plane: Any = mask.any(axis=0) if len(mask) > 1 else mask[0]
        height, width = plane.shape
        # First join the rows of each square, the last of which may be cut short.
        n_full = height // SIDE
        rows = np.zeros((_ceil_div(height, SIDE), _ceil_div(width, SIDE) * SIDE), bool)
        rows[:n_full, :width] = plane[: n_full * SIDE].reshape(n_full, SIDE, width).any(axis=1)
        rows[n_full:, :width] = plane[n_full * SIDE :].any(axis=0)
        # Then join its 16 columns, read as two words of 8 bytes.
        words = rows.view(np.uint64)
        return cls(np.logical_or(words[:, ::2], words[:, 1::2]))

    def __bool__(self) -> bool:
        return bool(self.squares.any())

    def __and__(self, other: Area) -> Area:
        return Area(self.squares & other.squares)

    def __or__(self, other: Area) -> Area:
        return Area(self.squares | other.squares)

    def __invert__(self) -> Area:
        return Area(~self.squares)

    def grown(self, pixels: int) -> Area:
        """This area with a margin of at least ``pixels`` all round."""
        margin = _ceil_div(pixels, SIDE)
        return Area(ndimage.maximum_filter(self.squares, 2 * margin + 1))

    def islands(self) -> list[Area]:
        """The connected parts of this area. Squares that touch at a corner are connected."""
        numbers, count = ndimage.label(self.squares, np.ones((3, 3)))
        return [Area(numbers == number) for number in range(1, count + 1)]

    def mask(self, box: Box) -> NDArray[np.bool_]:
        """Which pixels of a box lie in this area, as a (1, Y, X) array."""
        rows, columns = (np.arange(side.start, side.stop) // SIDE for side in box[1:])
        return self.squares.take(columns, axis=1).take(rows, axis=0)[None]

    def cropped(self, box: Box, cell: int = 1) -> Box | None:
        """Shrink a box around the part of this area that it holds; None if it holds none.

        The box is counted in cells that are ``cell`` pixels wide. A side that starts at an even
        cell still does.
        """
        spans = [
            slice(side.start * cell // SIDE, _ceil_div(side.stop * cell, SIDE)) for side in box[1:]
        ]
        inside = self.squares[spans[0], spans[1]]
        count = np.count_nonzero(inside)
        if count == 0:
            return None
        if count == inside.size:
            return box
        sides = []
        for side, span, other_axis in zip(box[1:], spans, (1, 0), strict=True):
            occupied = span.start + np.flatnonzero(inside.any(axis=other_axis))
            start = int(occupied[0]) * SIDE // cell
            stop = _ceil_div(int(occupied[-1] + 1) * SIDE, cell)
            start -= start % 2
            stop += stop % 2
            sides.append(slice(max(start, side.start), min(stop, side.stop)))
        return box[0], sides[0], sides[1]

    def among(self, boxes: Iterable[Box], cell: int = 1) -> list[Box]:
        """Those of the boxes that hold any of the area, cropped."""
        return [part for box in boxes if (part := self.cropped(box, cell)) is not None]
