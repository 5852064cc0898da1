"""From labels to the table of proportions and sizes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from .arrays import split, whole
from .units import PIXELS

if TYPE_CHECKING:
    from .source import Source

_PIECE = 2**20  # bincount holds the GIL and widens its input to 8 bytes a pixel


def count_labels(labels: NDArray[Any], n_regions: int) -> NDArray[np.int64]:
    """How many pixels of a (Z, Y, X) array have each label from 1 to ``n_regions``."""
    counts = np.zeros(n_regions, np.int64)
    for piece in split(whole(labels.shape), _PIECE):
        counts += np.bincount(labels[piece].ravel(), minlength=n_regions + 1)[1 : n_regions + 1]
    return counts


def table(
    counts: ArrayLike, proportions: ArrayLike, names: Sequence[str], source: Source
) -> pd.DataFrame:
    """One row for each region, and frame if there are several, from (T, K) pixel counts."""
    pixels = np.asarray(counts, np.int64).reshape(-1, len(names))
    n_frames, n_regions = pixels.shape
    quantity, size, unit = pixel_measure(source)
    analysed = np.maximum(pixels.sum(axis=1, keepdims=True), 1)  # an empty frame has shares of 0
    frame = {"frame": np.repeat(np.arange(n_frames), n_regions)} if n_frames > 1 else {}
    return pd.DataFrame(
        {
            **frame,
            "label": np.tile(np.arange(1, n_regions + 1), n_frames),
            "name": list(names) * n_frames,
            "estimated_proportion": np.tile(np.asarray(proportions, np.float64), n_frames),
            "measured_proportion": (pixels / analysed).ravel(),
            "pixels": pixels.ravel(),
            quantity: pixels.ravel() * size,
            "unit": unit,
        }
    )


def pixel_measure(source: Source) -> tuple[str, float, str]:
    """The word "area" or "volume", that of one pixel, and its unit."""
    quantity, n_axes, power = ("volume", 3, "³") if source.shape[0] > 1 else ("area", 2, "²")
    sides = (source.spacing or (1.0, 1.0, 1.0))[-n_axes:]
    if source.unit == PIXELS or (source.unit is None and set(sides) == {1.0}):
        return quantity, math.prod(sides), PIXELS
    return quantity, math.prod(sides), f"{source.unit or 'units'}{power}"
