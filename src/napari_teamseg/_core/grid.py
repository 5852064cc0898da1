"""Divide an image into the cells from which a sample is drawn."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from .arrays import Box, Shape

_GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this share of a circle stay evenly spread at any count


class Grid:
    """Cells of nearly equal size that cover every frame, numbered in (T, Z, Y, X) order."""

    def __init__(self, n_frames: int, shape: Shape, cell: Shape) -> None:
        counts = [max(1, round(size / side)) for size, side in zip(shape, cell, strict=True)]
        self.counts = (n_frames, *counts)
        self.n_cells = math.prod(self.counts)
        self.cell_pixels = n_frames * math.prod(shape) / self.n_cells
        self._edges = [
            np.arange(count + 1, dtype=np.int64) * size // count
            for size, count in zip(shape, counts, strict=True)
        ]

    def place(self, cell: int) -> tuple[int, Box]:
        """The frame and the box of a cell."""
        return self.hull(np.array([cell]))

    def hull(self, cells: NDArray[np.int64]) -> tuple[int, Box]:
        """The frame and the smallest box around cells of one frame."""
        frames, *places = np.unravel_index(cells, self.counts)
        z, y, x = (
            slice(int(edges[place.min()]), int(edges[place.max() + 1]))
            for edges, place in zip(self._edges, places, strict=True)
        )
        return int(frames[0]), (z, y, x)

    def frames_of(self, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        return cells // math.prod(self.counts[1:])

    def groups(self, pixels: int) -> list[NDArray[np.int64]]:
        """All cells, in compact groups of about ``pixels`` that are quick to read in one go."""
        long = sum(count > 1 for count in self.counts[1:])
        side = max(1, int((pixels / self.cell_pixels) ** (1 / max(long, 1))))
        numbers = np.arange(self.n_cells).reshape(self.counts)
        corners = product(range(self.counts[0]), *(range(0, n, side) for n in self.counts[1:]))
        return [
            numbers[t, z : z + side, y : y + side, x : x + side].ravel() for t, z, y, x in corners
        ]

    def spread(self, cells: NDArray[np.int64], seed: int) -> Iterator[int]:
        """Each of ``cells`` once, in an order of which every beginning covers them evenly."""
        frames, *places = np.unravel_index(cells, self.counts)
        curve = np.zeros(len(cells), np.int64)  # Z-order: near on the curve is near in the image
        shift = 0
        for bit in range(max(self.counts[1:]).bit_length()):
            for place, count in zip(places, self.counts[1:], strict=True):
                if (count - 1) >> bit:
                    curve |= ((place >> bit) & 1) << shift
                    shift += 1
        along = cells[np.lexsort((curve, frames))]
        start = np.random.default_rng(seed).random()
        turns = (start + _GOLDEN * np.arange(len(cells))) % 1
        # The n-th step lands at the rank of its turn, so each cell is visited exactly once.
        ranks = np.empty(len(cells), np.int64)
        ranks[np.argsort(turns)] = np.arange(len(cells))
        return (int(cell) for cell in along[ranks])
