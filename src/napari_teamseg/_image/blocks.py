"""Measure an image's level and noise in small blocks, to tell glass from specimen."""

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
# The 16 pixels of a block that are measured. They lie in odd and even rows and columns alike,
# because a sensor's noise can form a checkerboard.
_ROWS = np.arange(16) // 2
_COLUMNS = 3 * (_ROWS + np.arange(16) % 2) % _BLOCK


class Blocks(NamedTuple):
    """Measurements of N small square blocks of an image with C channels."""

    level: Floats  # (N, C): the median
    noise: Floats  # (N, C): the standard deviation, from quantiles
    y: Floats  # (N,): the centre, as a share of the frame's size
    x: Floats
    on_rim: Flags  # (N,): whether it lies near the frame's edge
    around: Floats  # (N, C): the mean level of the block and its eight neighbours

    def only(self, chosen: Any) -> Blocks:
        """The blocks that a Boolean mask or an index selects."""
        return Blocks(*(column[chosen] for column in self))

    @property
    def contrast(self) -> Floats:
        """(C,): the range of the levels."""
        return np.array([np.ptp(channel) for channel in self.level.T])

    def relative(self, values: Floats) -> Floats:
        """(N, C) differences as shares of the contrast; 0 in a channel that has none."""
        return np.asarray(values / np.where(self.contrast > 0, self.contrast, np.inf))

    @property
    def roughness(self) -> Floats:
        """(N,): the noise as a share of the contrast."""
        return np.asarray(self.relative(self.noise).mean(axis=1))


def measure_blocks(patch: Patch, z: int, frame: Shape) -> Blocks:
    """Measure the blocks of one plane of a patch, but for those with a pixel left out."""
    n_rows = patch.shape[1] // _BLOCK
    n_columns = patch.shape[2] // _BLOCK
    keep = np.ones(n_rows * n_columns, bool)
    if patch.valid is not None:
        keep = np.asarray(_block_pixels(patch.valid[z, ..., None]).all(axis=(1, 2)))

    ranked = np.sort(_block_pixels(patch.values[z])[keep].astype(np.float64), axis=-1)
    level = (ranked[..., 7] + ranked[..., 8]) / 2
    # Of 16 normal values, the third from each end lies one deviation away, unless it is clipped.
    noise = np.maximum(ranked[..., 13] - level, level - ranked[..., 2])

    cells = np.array(np.divmod(np.flatnonzero(keep), max(n_columns, 1))).T  # (N, 2): row, column
    centres = patch.origin[1:] + _BLOCK * (cells + 0.5)
    size = np.array(frame[1:])
    near_edge = np.minimum(centres, size - centres) <= np.maximum(RIM * size, _BLOCK)
    y, x = (centres / size).T

    grid = np.zeros((n_rows, n_columns, level.shape[1] + 1))  # the last channel counts the blocks
    grid[tuple(cells.T)] = np.column_stack([level, np.ones(len(level))])
    sums = convolve(grid, np.ones((3, 3, 1)), mode="constant")[tuple(cells.T)]
    around = sums[:, :-1] / sums[:, -1:]
    return Blocks(level, noise, y, x, near_edge.any(axis=1), around)


def _block_pixels(plane: NDArray[Any]) -> NDArray[Any]:
    """The measured pixels of each whole block of a (Y, X, C) plane, as (block, C, 16)."""
    height, width, n_channels = plane.shape
    n_rows = height // _BLOCK
    n_columns = width // _BLOCK
    trimmed = plane[: n_rows * _BLOCK, : n_columns * _BLOCK]
    pixels = trimmed.reshape(n_rows, _BLOCK, n_columns, _BLOCK, n_channels)[:, _ROWS, :, _COLUMNS]
    return np.moveaxis(pixels, 0, -1).reshape(n_rows * n_columns, n_channels, len(_ROWS))
