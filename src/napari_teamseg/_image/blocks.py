"""The level and the noise of an image in small blocks, which is what glass is told by."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve

from .._base.boxes import Shape
from .glass import Flags, Floats
from .patch import Patch

RIM = 0.05
"""The outer part of the image, where glass is expected if there is any."""

_BLOCK = 8  # side of the blocks in which level and noise are measured
# On 16 pixels of each, in odd and even rows and columns alike: a sensor's noise can be a checker.
_ROWS = np.arange(16) // 2
_COLUMNS = 3 * (_ROWS + np.arange(16) % 2) % _BLOCK


class Blocks(NamedTuple):
    level: Floats  # (N, C): the median
    noise: Floats  # (N, C): the standard deviation, from quantiles
    y: Floats  # (N,): the centre, as a share of the frame's size
    x: Floats
    on_rim: Flags
    around: Floats  # (N, C): the mean level of the block and its eight neighbours

    def only(self, chosen: Any) -> Blocks:
        return Blocks(*(column[chosen] for column in self))

    @property
    def contrast(self) -> Floats:
        """(C,): the range of the levels."""
        return np.asarray(np.ptp(self.level, axis=0))

    def relative(self, values: Floats) -> Floats:
        """(N, C) differences as shares of the contrast; 0 in a channel that has none."""
        return np.asarray(values / np.where(self.contrast > 0, self.contrast, np.inf))

    @property
    def roughness(self) -> Floats:
        """(N,): the noise as a share of the contrast."""
        return np.asarray(self.relative(self.noise).mean(axis=1))


def measure_blocks(patch: Patch, z: int, frame: Shape) -> Blocks:
    """The wholly valid blocks of one plane."""
    rows, columns = patch.shape[1] // _BLOCK, patch.shape[2] // _BLOCK

    def blocked(plane: NDArray[Any]) -> NDArray[Any]:
        cells = plane[: rows * _BLOCK, : columns * _BLOCK]
        cells = cells.reshape(rows, _BLOCK, columns, _BLOCK, plane.shape[-1])[:, _ROWS, :, _COLUMNS]
        return np.moveaxis(cells, 0, -1).reshape(rows * columns, plane.shape[-1], len(_ROWS))

    keep = np.ones(rows * columns, bool)
    if patch.valid is not None:
        keep = np.asarray(blocked(patch.valid[z, ..., None]).all(axis=(1, 2)))
    ranked = np.sort(blocked(patch.values[z])[keep].astype(np.float64), axis=-1)
    cells = np.array(np.divmod(np.flatnonzero(keep), max(columns, 1))).T
    centres, size = patch.origin[1:] + _BLOCK * (cells + 0.5), np.array(frame[1:])
    on_rim = np.minimum(centres, size - centres) <= np.maximum(RIM * size, _BLOCK)
    y, x = (centres / size).T
    # Of 16 normal values, the third from each end lies one deviation away, unless it is clipped.
    level = (ranked[..., 7] + ranked[..., 8]) / 2
    noise = np.maximum(ranked[..., 13] - level, level - ranked[..., 2])
    grid = np.zeros((rows, columns, level.shape[1] + 1))  # the last channel counts the blocks
    grid[tuple(cells.T)] = np.column_stack([level, np.ones(len(level))])
    sums = convolve(grid, np.ones((3, 3, 1)), mode="constant")[tuple(cells.T)]
    return Blocks(level, noise, y, x, on_rim.any(axis=1), sums[:, :-1] / sums[:, -1:])
