"""Tell a slide's empty glass from the specimen, in bright-field and in dark-field.

Glass is an even plateau at one end of the brightness range: the bright end where the specimen
absorbs, the dark end where it glows. The plateau is found once, from a sample; after that each
pixel is judged by its neighbourhood alone, so a slide can be read in any tiles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Shape
from .patch import Patch
from .progress import SILENT, Progress

_REACH = 4  # gaps narrower than 2 * 4 + 1 pixels, as between fibres, belong to the tissue
HALO = 2 * _REACH
_CLEAR = 73  # of the 81 pixels around, 90 % must look like glass; the rest may be dust or noise
_BAND = 2**20  # pixels judged in one go

_BLOCK = 8  # side of the blocks in which level and noise are measured, on every second pixel
_RIM = 0.05  # the outer part of the image, where glass is expected if there is any
_FALSE_TISSUE = 0.001  # share of glass pixels that noise may carry over the threshold
# The least difference from glass that counts as specimen, as a share of the image's contrast.
# Bright glass is shaded by the optics and the mountant; on dark glass faint signal matters.
_LEAST_CONTRAST = {1: 0.07, -1: 0.02}
_LEAST_SHARE = 0.01  # a smaller plateau is a highlight or a shadow, unless it lies on the rim
_NEUTRAL = 0.85  # weakest over strongest of R, G and B: glass is above this, pale eosin below
_BLACK = 0.25  # a tinted plateau passes as dark glass below this share of the brightest value
_ROUGHER = 1.5  # glass is at most this much rougher than the specimen: equal, within error
_SMOOTHER = 3.0  # a plateau this much smoother than the specimen is glass whatever its tint
_FEATURELESS = 3.0  # block levels that span fewer noise deviations than this hold no specimen
_EVEN = 0.02  # roughness below this share of the contrast no longer speaks for a plateau
_RIM_WEIGHT = 4.0  # lying on the rim counts for more than being large
_EVIDENT = 0.2  # with this much white beside pure black, the black is padding and not dark-field
_SETTLE = 6  # mean-shift steps from the extreme blocks to the middle of their plateau


@dataclass(frozen=True)
class Glass:
    """A pixel looks like glass if every channel lies between ``low`` and ``high``."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    share: float
    """Of the sample."""

    def tissue(
        self, values: NDArray[Any], valid: NDArray[np.bool_] | None, progress: Progress = SILENT
    ) -> NDArray[np.bool_]:
        """The valid pixels that are not glass. Final at least ``HALO`` from a cut edge."""
        depth, height, width, _ = values.shape
        tissue = np.empty((depth, height, width), bool)
        rows = max(_BAND // width, 8 * HALO)
        for z in range(depth):
            for top in range(0, height, rows):
                first = max(top - HALO, 0)
                band = (z, slice(first, top + rows + HALO))
                glass = self._in_plane(values[band], None if valid is None else valid[band])
                tissue[z, top : top + rows] = ~glass[top - first :][:rows]
                progress((z + min(top + rows, height) / height) / depth)
        return tissue if valid is None else np.logical_and(tissue, valid, out=tissue)

    def _in_plane(self, plane: NDArray[Any], valid: NDArray[np.bool_] | None) -> NDArray[np.bool_]:
        pale = np.ones(plane.shape[:2], bool)
        for channel, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            if low > -np.inf:
                pale &= plane[..., channel] >= np.float64(low)
            if high < np.inf:
                pale &= plane[..., channel] <= np.float64(high)
        if all(high == np.inf for high in self.high):
            pale |= _is_padding(plane)
        if valid is not None:
            pale |= ~valid
        open_glass = _count_around(pale) >= _CLEAR
        # Growing back over pale pixels only puts the border exactly on the specimen's edge.
        return open_glass | (pale & (_count_around(open_glass) > 0))


def _is_padding(pixels: NDArray[Any]) -> NDArray[np.bool_]:
    """Pure black in a colour image: what scanners write where they did not scan."""
    if pixels.shape[-1] != 3:
        return np.zeros(pixels.shape[:-1], bool)
    return np.asarray((pixels[..., 0] == 0) & (pixels[..., 1] == 0) & (pixels[..., 2] == 0))


def _count_around(flags: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """How many are set in the square around each pixel; in integers, so the same in any tile."""
    height, width = flags.shape
    padded = np.pad(flags.view(np.uint8), _REACH, mode="symmetric")
    rows = padded[:height].copy()
    for shift in range(1, 2 * _REACH + 1):
        rows += padded[shift : shift + height]
    total = rows[:, :width].copy()
    for shift in range(1, 2 * _REACH + 1):
        total += rows[:, shift : shift + width]
    return total


@dataclass(frozen=True)
class _Blocks:
    level: NDArray[np.float64]  # (N, C) median
    noise: NDArray[np.float64]  # (N, C) standard deviation, from quantiles
    on_rim: NDArray[np.bool_]  # (N,)

    def only(self, chosen: NDArray[np.bool_]) -> _Blocks:
        return _Blocks(self.level[chosen], self.noise[chosen], self.on_rim[chosen])


def find_glass(patches: Sequence[Patch], shape: Shape, progress: Progress = SILENT) -> Glass | None:
    """The glass in these patches of a frame of ``shape``; None if nothing looks like it."""
    parts = []
    for index, patch in enumerate(patches):
        parts += [_measure(patch, z, shape) for z in range(patch.shape[0])]
        progress((index + 1) / len(patches))
    if not any(len(part[0]) for part in parts):
        return None
    blocks = _Blocks(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    noise = np.median(blocks.noise, axis=0)
    if np.all(np.ptp(blocks.level, axis=0) <= _FEATURELESS * noise):
        level, margin = np.median(blocks.level, axis=0), _deviations(2 * len(noise)) * noise
        return Glass(tuple((level - margin).tolist()), tuple((level + margin).tolist()), 1.0)

    padding = _is_padding(blocks.level) & ~blocks.noise.any(axis=1)
    scanned = blocks.only(~padding)
    if padding.any() and np.ptp(scanned.level, axis=0).any():
        bright = _plateau(scanned, 1)
        if bright is not None and bright[1].share > _EVIDENT and scanned.on_rim.any():
            return bright[1]
    found = [plateau for side in (1, -1) if (plateau := _plateau(blocks, side)) is not None]
    return max(found, key=lambda plateau: plateau[0])[1] if found else None


def _measure(
    patch: Patch, z: int, shape: Shape
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.bool_]]:
    """The columns of ``_Blocks`` for the wholly valid blocks of one plane."""
    rows, columns = patch.shape[1] // _BLOCK, patch.shape[2] // _BLOCK
    side = _BLOCK // 2

    def blocked(plane: NDArray[Any]) -> NDArray[Any]:
        thinned = plane[: rows * _BLOCK : 2, : columns * _BLOCK : 2]
        cells = thinned.reshape(rows, side, columns, side, plane.shape[-1])
        return cells.transpose(0, 2, 4, 1, 3).reshape(rows * columns, plane.shape[-1], side**2)

    keep = np.ones(rows * columns, bool)
    if patch.valid is not None:
        keep = np.asarray(blocked(patch.valid[z, ..., None]).all(axis=(1, 2)))
    ranked = np.sort(blocked(patch.values[z])[keep].astype(np.float64), axis=-1)
    y, x = (
        (patch.origin[axis] + _BLOCK * np.arange(count) + side) / shape[axis]
        for axis, count in ((1, rows), (2, columns))
    )
    rim_y, rim_x = (
        np.minimum(place, 1 - place) <= max(_RIM, _BLOCK / size)
        for place, size in ((y, shape[1]), (x, shape[2]))
    )
    # Of 16 normal values, the third from each end lies one deviation from the middle.
    return (
        (ranked[..., 7] + ranked[..., 8]) / 2,
        (ranked[..., 13] - ranked[..., 2]) / 2,
        (rim_y[:, None] | rim_x).ravel()[keep],
    )


def _deviations(n_tests: int) -> float:
    return -NormalDist().inv_cdf(_FALSE_TISSUE / n_tests)


def _plateau(blocks: _Blocks, side: int) -> tuple[float, Glass] | None:
    """The plateau at the bright (1) or dark (-1) end, and a score for its being the glass."""
    contrast = np.ptp(blocks.level, axis=0)
    scale = np.where(contrast > 0, contrast, np.inf)
    brightness = side * ((blocks.level - blocks.level.min(axis=0)) / scale).mean(axis=1)
    members = brightness >= np.quantile(brightness, 1 - _LEAST_SHARE / 2)
    least = _LEAST_CONTRAST[side] * contrast
    for _ in range(_SETTLE):
        level = np.median(blocks.level[members], axis=0)
        noise = np.median(blocks.noise[members], axis=0)
        members = np.all(side * (level - blocks.level) <= np.maximum(noise, least), axis=1)
        if not members.any():
            return None

    share = float(members.mean())
    on_rim = float(members[blocks.on_rim].mean()) if blocks.on_rim.any() else share
    roughness = (blocks.noise / scale).mean(axis=1)
    own = float(np.median(roughness[members]))
    others = float(np.median(roughness[~members])) if not members.all() else own
    if max(share, on_rim) < _LEAST_SHARE or own > max(_ROUGHER * others, _EVEN):
        return None
    if len(level) == 3 and own * _SMOOTHER >= others and level.min() >= 0:
        neutral = level.min() >= _NEUTRAL * level.max()
        if not (neutral or (side < 0 and level.max() <= _BLACK * blocks.level.max())):
            return None

    edge = tuple((level - side * np.maximum(_deviations(len(level)) * noise, least)).tolist())
    beyond = (side * np.inf,) * len(edge)
    glass = Glass(edge, beyond, share) if side > 0 else Glass(beyond, edge, share)
    return (_RIM_WEIGHT * on_rim + share) / (own + _EVEN), glass
