"""Describe the texture around each pixel: how strong its edges are, and which way they run.

The measure is the structure tensor of the brightness, at two scales, within each plane. It
varies slowly, so it is worked out once for every 2 x 2 pixels.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .. import filters

Image = NDArray[np.float32]

N_FEATURES = 6
"""At each scale: log edge strength, and the cosine and sine of twice the edge direction."""

_RATIO = np.array([1, 0, 0, -1, 0, 0])
STRETCH = np.eye(N_FEATURES) + np.outer(_RATIO, _RATIO)
"""Fine and coarse edge strength mostly rise together, yet it is their ratio that tells grass from
gravel. Distances between textures count it three times."""

HALO = 16
"""Pixels beyond which nothing affects a pixel's texture; even, like the start of every box."""

# Gaussian widths, in 2 x 2 cells.
_FINE_WINDOW = 0.7
_COARSE_BLUR = 0.9
_COARSE_WINDOW = 1.5
_WIDTHS = 2.5  # where the Gaussians are cut off, which keeps them within HALO
_FLAT_ENERGY = 2e-6  # squared slope of 8-bit rounding noise: anything flatter is just flat


def describe(brightness: Image, valid: NDArray[np.bool_] | None) -> Image:
    """The features of (Z, Y, X) planes, as (N_FEATURES, Z, ceil(Y / 2), ceil(X / 2)).

    Pixels that are not valid have no effect, and the rim of a mask is not an edge.
    """
    rim = [(0, 0), (0, brightness.shape[1] % 2), (0, brightness.shape[2] % 2)]
    weight = None if valid is None else np.pad(valid, rim, "edge").astype(np.float32)
    if any(after for _, after in rim):
        brightness = np.pad(brightness, rim, "edge")
    cover = None if weight is None else _halved(weight)
    coarse = _blurred(_halved(brightness if weight is None else brightness * weight), _COARSE_BLUR)
    if cover is not None:
        coarse /= np.maximum(_blurred(cover, _COARSE_BLUR), 1e-6)
    fine_tensor = [_halved(entry) for entry in _tensor(brightness, weight)]
    coarse_tensor = _tensor(coarse * np.float32(0.5), None if cover is None else np.ceil(cover))
    return np.stack(
        _features(fine_tensor, cover, _FINE_WINDOW)
        + _features(coarse_tensor, cover, _COARSE_WINDOW)
    )


def _tensor(image: Image, weight: Image | None) -> list[Image]:
    """Edge energy, and its excess along the axes and along the diagonals."""
    down = _slope(image.swapaxes(1, 2), None if weight is None else weight.swapaxes(1, 2))
    down = down.swapaxes(1, 2)
    across = _slope(image, weight)
    diagonal = 2 * down * across
    down *= down
    across *= across
    return [across + down, across - down, diagonal]


def _slope(image: Image, weight: Image | None) -> Image:
    """The mean of the differences to either side along the last axis, of those that exist."""
    steps = np.diff(image)
    slope = np.zeros_like(image)
    linked = None if weight is None else weight[..., 1:] * weight[..., :-1]
    if linked is not None:
        steps *= linked
    slope[..., 1:] = steps
    slope[..., :-1] += steps
    if linked is None:
        slope[..., 1:-1] *= 0.5
    else:
        slope[..., 1:-1] *= 1 - 0.5 * linked[..., 1:] * linked[..., :-1]
    return slope


def _features(tensor: list[Image], cover: Image | None, window: float) -> list[Image]:
    """Log edge strength and the two direction features, from a tensor blurred by ``window``."""
    energy, straight, diagonal = (_blurred(entry, window) for entry in tensor)
    share = 1 if cover is None else np.maximum(_blurred(cover, window), 1e-6)
    energy += _FLAT_ENERGY * share
    return [0.5 * np.log(energy / share), straight / energy, diagonal / energy]


def _halved(image: Image) -> Image:
    """The mean of each 2 x 2 pixels."""
    rows = image[:, 0::2] + image[:, 1::2]
    return (rows[..., 0::2] + rows[..., 1::2]) * np.float32(0.25)


def _blurred(image: Image, width: float) -> Image:
    """A Gaussian blur within each plane."""
    reach = round(_WIDTHS * width)
    offsets = np.arange(-reach, reach + 1)
    taps = np.exp(-0.5 * (offsets / width) ** 2)
    return filters.convolved(image, dict(zip(offsets.tolist(), taps / taps.sum(), strict=True)))
