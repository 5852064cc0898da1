"""Divide an image into tiles, and choose how large they are."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from .._base.boxes import Box, Shape, extent, within

# Working memory for one tile and its overlap. Two threads then stay well under 2 GB. It does not
# follow the machine, so that every machine makes the same tiles and hence the same labels.
TILE_BYTES = 400 * 2**20
# At this side a flat tile's overlap adds a tenth to the cut; a larger one loses more in a crash.
LONGEST_SIDE = 2048
# Below these sides (Z, Y, X) a tile would be nearly all overlap.
SMALLEST_TILE = (8, 64, 64)


@dataclass(frozen=True)
class Tile:
    """A box of one frame."""

    frame: int
    box: Box

    @property
    def name(self) -> str:
        return "-".join(map(str, (self.frame, *(side.start for side in self.box))))

    @property
    def shape(self) -> Shape:
        return extent(self.box)

    def grown(self, halo: Shape, shape: Shape, align: Shape = (1, 1, 1)) -> Tile:
        """This tile with at least ``halo`` more on each side, within a frame of ``shape``."""
        z, y, x = (
            slice(max(side.start - more, 0) // step * step, min(side.stop + more, size))
            for side, more, size, step in zip(self.box, halo, shape, align, strict=True)
        )
        return Tile(self.frame, (z, y, x))

    def within(self, outer: Tile) -> Box:
        """Where this tile lies in an array that holds ``outer``."""
        return within(self.box, outer.box)


def tiles(n_frames: int, shape: Shape, size: Shape) -> list[Tile]:
    """All tiles, in an order that keeps neighbours together, since they share input chunks."""
    counts = [-(-length // side) for length, side in zip(shape, size, strict=True)]
    boxes = []
    for index in sorted(itertools.product(*map(range, counts)), key=_z_order):
        z, y, x = (
            slice(i * side, min((i + 1) * side, length))
            for i, side, length in zip(index, size, shape, strict=True)
        )
        boxes.append((z, y, x))
    return [Tile(frame, box) for frame in range(n_frames) for box in boxes]


def _z_order(index: tuple[int, ...]) -> int:
    """Interleave the bits of an index (Morton order)."""
    position = 0
    for axis, value in enumerate(index):
        for bit in range(value.bit_length()):
            position += ((value >> bit) & 1) << (3 * bit + 2 - axis)
    return position


def with_overlap(size: Shape, halo: Shape, shape: Shape) -> Shape:
    """The shape of the largest box that is read for a tile of ``size``."""
    z, y, x = (
        min(side + 2 * margin, length)
        for side, margin, length in zip(size, halo, shape, strict=True)
    )
    return z, y, x


def tile_size(shape: Shape, halo: Shape, bytes_needed: Callable[[Shape], int]) -> Shape:
    """The size of the tiles for an image of ``shape``.

    One side after another is doubled, where it saves most overlap, while a tile fits its budget.
    A side shorter than the halo is doubled regardless, or the overlap would be nearly all the work.
    """

    def doubled(size: Shape, axis: int) -> Shape:
        sides = list(size)
        sides[axis] = min(2 * size[axis], shape[axis])
        z, y, x = sides
        return z, y, x

    def can_double(size: Shape, axis: int) -> bool:
        if size[axis] >= min(shape[axis], LONGEST_SIDE):
            return False
        if size[axis] < halo[axis]:
            return True
        return bytes_needed(with_overlap(doubled(size, axis), halo, shape)) <= TILE_BYTES

    def waste(size: Shape) -> tuple[float, int]:
        """Pixels read for each pixel labelled. Ties go to the tile whose longest side is least."""
        return math.prod(with_overlap(size, halo, shape)) / math.prod(size), max(size)

    z, y, x = map(min, SMALLEST_TILE, shape)
    size = z, y, x
    while True:
        choices = [doubled(size, axis) for axis in range(3) if can_double(size, axis)]
        if not choices:
            return size
        size = min(choices, key=waste)
