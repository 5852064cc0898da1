"""The colours in which regions are shown."""

from __future__ import annotations

import colorsys
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Okabe and Ito's set, which stays distinct under the common kinds of colour blindness.
_FIRST = ("0072b2", "e69f00", "009e73", "cc79a7", "f0e442", "56b4e9", "d55e00")
_LEVELS = (30, 85, 140, 195, 250)  # of R, G and B among which further colours are chosen
_LEAST_CHROMA = 100  # a greyer colour would be lost over the image


def distinct_colors(count: int) -> NDArray[np.uint8]:
    """Choose (count, 3) RGB colours. Row k - 1 is label k's, however many labels there are."""
    colors = np.array([list(bytes.fromhex(code)) for code in _FIRST])
    choices = np.array([c for c in product(_LEVELS, repeat=3) if max(c) - min(c) >= _LEAST_CHROMA])
    while len(colors) < count:
        # Add the choice that is furthest from all the colours so far.
        distance_to_nearest = ((choices[:, None] - colors) ** 2).sum(axis=-1).min(axis=1)
        colors = np.vstack([colors, choices[distance_to_nearest.argmax()]])
    return colors[:count].astype(np.uint8)


def display_colors(means: NDArray[Any], value_range: NDArray[Any], dtype: str) -> NDArray[np.uint8]:
    """Convert (K, C) mean values to (K, 3) RGB colours for a screen.

    8-bit grey and RGB are shown as they are. Other values are stretched over the (C, 2) range,
    and channels that are not grey or RGB are added up in hues of their own.
    """
    n_channels = means.shape[1]
    if dtype == "uint8" and n_channels in (1, 3):
        brightness = means / 255
    else:
        low, high = value_range.T
        brightness = np.clip((means - low) / np.where(high > low, high - low, 1), 0, 1)
    if n_channels not in (1, 3):
        hues = (1 / 3 + np.arange(n_channels) / n_channels) % 1  # two are green and magenta
        brightness = brightness @ np.array([colorsys.hsv_to_rgb(hue, 1, 1) for hue in hues])
        brightness /= max(brightness.max(), 1)
    rgb: NDArray[np.uint8] = np.rint(255 * np.clip(brightness, 0, 1)).astype(np.uint8)
    return np.repeat(rgb, 3, axis=1) if n_channels == 1 else rgb
