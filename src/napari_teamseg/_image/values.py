"""Bring pixel values of any type to the four that the algorithm takes, losing no difference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

# float64 holds every integer up to 2**53; the margin leaves room for sums over many pixels.
_EXACT_BELOW = 2**40
_HALF = 32  # bits in half of a 64-bit integer


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The smallest of uint8, uint16, float32 and float64 that holds ``dtype``."""
    if dtype.kind in "bu" and dtype.itemsize <= 2:
        return np.dtype(f"u{dtype.itemsize}")
    if dtype.itemsize <= (4 if dtype.kind == "f" else 2):
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def may_need_offset(dtype: np.dtype[Any]) -> bool:
    """Whether this type is a 64-bit integer, whose values float64 may not hold exactly."""
    return dtype.kind in "iu" and dtype.itemsize == 8


def offset_for(pixels: NDArray[np.float64]) -> tuple[int, ...]:
    """What to take off each channel of these (N, C) pixels; empty if they are small as they are."""
    middle = np.median(pixels, axis=0)
    offset = tuple(int(value) if abs(value) >= _EXACT_BELOW else 0 for value in middle)
    return offset if any(offset) else ()


def convert(raw: NDArray[Any], offset: Sequence[int], out: NDArray[Any]) -> None:
    """Write ``raw - offset`` to ``out``, subtracting before anything is rounded."""
    if not offset:
        with np.errstate(over="ignore", invalid="ignore"):  # these become non-finite: left out
            out[...] = raw
    elif may_need_offset(raw.dtype):
        # In halves, since the difference of two 64-bit integers need not be one.
        high, low = np.array([divmod(value, 2**_HALF) for value in offset], np.float64).T
        out[...] = ((raw >> _HALF) - high) * 2.0**_HALF + ((raw & (2**_HALF - 1)) - low)
    else:
        out[...] = raw - np.array(offset, np.float64)


def finite(values: NDArray[Any]) -> NDArray[np.bool_] | None:
    """Which pixels are finite in every channel; None if all are."""
    good = np.isfinite(values)
    return None if good.all() else np.asarray(good.all(axis=-1))
