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
"""Of an area's squares, in pixels."""


@dataclass(frozen=True, eq=False)
class Area:
    """A set of squares, which is the same in all planes."""

    squares: NDArray[np.bool_]

    @classmethod
    def whole(cls, shape: Shape) -> Area:
        return cls(np.ones([-(-n // SIDE) for n in shape[1:]], bool))

    @classmethod
    def around(cls, box: Box, shape: Shape) -> Area:
        """The squares that hold any pixel of a box."""
        area = ~cls.whole(shape)
        area.squares[*(slice(side.start // SIDE, -(-side.stop // SIDE)) for side in box[1:])] = True
        return area

    @classmethod
    def of(cls, mask: NDArray[np.bool_]) -> Area:
        """The squares that hold any pixel of a (Z, Y, X) mask."""
        plane: Any = mask.any(axis=0) if len(mask) > 1 else mask[0]
        height, width = plane.shape
        full = height // SIDE
        rows = np.zeros((-(-height // SIDE), -(-width // SIDE) * SIDE), bool)
        rows[:full, :width] = plane[: full * SIDE].reshape(full, SIDE, width).any(axis=1)
        rows[full:, :width] = plane[full * SIDE :].any(axis=0)
        words = rows.view(np.uint64)  # two for each square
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
        return Area(ndimage.maximum_filter(self.squares, 2 * -(-pixels // SIDE) + 1))

    def islands(self) -> list[Area]:
        """Its connected parts."""
        numbers, count = ndimage.label(self.squares, np.ones((3, 3)))
        return [Area(numbers == number) for number in range(1, count + 1)]

    def mask(self, box: Box) -> NDArray[np.bool_]:
        """(1, Y, X): which pixels of a box lie in it."""
        rows, columns = (np.arange(side.start, side.stop) // SIDE for side in box[1:])
        return self.squares.take(columns, axis=1).take(rows, axis=0)[None]

    def cropped(self, box: Box, cell: int = 1) -> Box | None:
        """A box of cells ``cell`` pixels wide, shrunk around what it holds of the area, or None.

        A side that starts at an even cell still does.
        """
        spans = [slice(side.start * cell // SIDE, -(-side.stop * cell // SIDE)) for side in box[1:]]
        inside, sides = self.squares[spans[0], spans[1]], []
        if (count := np.count_nonzero(inside)) in (0, inside.size):
            return box if count else None
        for side, span, other in zip(box[1:], spans, (1, 0), strict=True):
            held = span.start + np.flatnonzero(inside.any(axis=other))
            start, stop = int(held[0]) * SIDE // cell // 2 * 2, -(-int(held[-1] + 1) * SIDE // cell)
            sides.append(slice(max(start, side.start), min(stop + stop % 2, side.stop)))
        return box[0], sides[0], sides[1]

    def among(self, boxes: Iterable[Box], cell: int = 1) -> list[Box]:
        """Those of the boxes that hold any of the area, cropped."""
        return [part for box in boxes if (part := self.cropped(box, cell)) is not None]
