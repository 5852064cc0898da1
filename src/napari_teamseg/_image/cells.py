"""Divide an image into the cells from which a sample is drawn."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain, product

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, Shape

_EVEN_CELLS = 4096  # more than a sample ever tries; any further cells come in random order
_MOST_POINTS = 2**20  # a few hundredths of a second


class Cells:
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
        n_divided_axes = sum(count > 1 for count in self.counts[1:])
        side = max(1, int((pixels / self.cell_pixels) ** (1 / max(n_divided_axes, 1))))
        numbers = np.arange(self.n_cells).reshape(self.counts)
        corners = product(range(self.counts[0]), *(range(0, n, side) for n in self.counts[1:]))
        return [
            numbers[t, z : z + side, y : y + side, x : x + side].ravel() for t, z, y, x in corners
        ]

    def spread(self, cells: NDArray[np.int64], seed: int) -> Iterator[int]:
        """Order ``cells`` so that the first few, however many, are spread evenly among them all.

        Points advance by irrational strides through the cells' bounding box. Unlike a regular
        lattice, they cannot fall in step with a tissue microarray's cores.
        """
        if not len(cells):
            return iter(())
        places = np.array(np.unravel_index(cells, self.counts))
        starts = places.min(axis=1)
        spans = np.ptp(places, axis=1) + 1
        rng = np.random.default_rng(seed)
        # Enough points for _EVEN_CELLS hits, however thinly the cells fill their bounding box.
        n_points = min(int(spans.prod() * min(2, _EVEN_CELLS / len(cells))), _MOST_POINTS)
        strides = iter(_strides(spans))
        hits = np.zeros(n_points, np.int64)  # the number of the cell that each point falls in
        for count, start, span in zip(self.counts, starts, spans, strict=True):
            stride = next(strides) if span > 1 else 0
            turns = rng.random() + np.arange(n_points) * stride
            hits = hits * count + start + (turns % 1 * span).astype(np.int64)

        remaining = np.zeros(self.n_cells, bool)
        remaining[cells] = True
        evenly_spread = list(dict.fromkeys(hits[remaining[hits]].tolist()))  # without repeats
        remaining[evenly_spread] = False
        shuffled_rest = rng.permutation(np.flatnonzero(remaining))
        return chain(evenly_spread, map(int, shuffled_rest))


def _strides(spans: NDArray[np.int64]) -> list[float]:
    """A stride for each of the axes (T, Z, Y, X) that spans more than one cell."""
    n_spatial = int(np.count_nonzero(spans[1:] > 1))
    in_space = _golden_strides(n_spatial)
    if spans[0] == 1:
        return in_space
    # Time has a stride of its own, which shares the cells out among frames most evenly. That is
    # the golden ratio's, unless a single spatial axis has taken it.
    in_time = math.sqrt(2) - 1 if n_spatial == 1 else _golden_strides(1)[0]
    return [in_time, *in_space]


def _golden_strides(n_axes: int) -> list[float]:
    """Steps, as shares of each axis, whose multiples stay evenly spread at any count.

    They are the inverse powers of the root of x ** (n + 1) = x + 1: for one axis, the golden ratio.
    """
    root = 2.0
    for _ in range(64):  # each round gains at least a bit
        root = (1 + root) ** (1 / (n_axes + 1))
    return [root**-power for power in range(1, n_axes + 1)]
