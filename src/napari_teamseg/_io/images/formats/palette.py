"""Tell a lookup table, which displays measured values, from a palette, which holds the colours."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..contents import Color

# From one entry of a lookup table to the next, the colour changes little and in much the same way.
# Both are judged by the median, since tables mark saturation and annotations with odd entries.
_LARGEST_STEP = 8
_LARGEST_BEND = 1
# A longer run of one colour at the end is the padding of a palette with few colours.
_MOST_PADDING = 32
_ENTRIES = 256


def without_grey_columns(table: NDArray[Any]) -> NDArray[Any]:
    """N x 3 colours, or N x 1 values if all of them are greys."""
    return table[:, :1] if (table == table[:, :1]).all() else table


def is_lookup_table(table: NDArray[np.uint8]) -> bool:
    """Whether these N x 3 or N x 1 entries form a ramp, so that the numbers have an order."""
    if len(table) < _ENTRIES:
        return False
    if table.shape[1] == 1:  # any other list of greys is a way to store those greys
        return is_identity(table) or is_identity(table[::-1])
    colors = table.astype(np.int64)
    step = np.median(np.abs(np.diff(colors, 1, axis=0)).max(axis=1))
    bend = np.median(np.abs(np.diff(colors, 2, axis=0)).max(axis=1))
    padded = (colors[-_MOST_PADDING - 1 :] == colors[-1]).all()
    return bool(step <= _LARGEST_STEP and bend <= _LARGEST_BEND and not padded)


def is_identity(table: NDArray[Any]) -> bool:
    """Whether every entry of a one-column table equals its index."""
    return np.array_equal(table, np.arange(len(table))[:, None])


def hex_color(code: object) -> Color | None:
    """The colour of text that ends in RRGGBB, or None for any other text."""
    try:
        red, green, blue = bytes.fromhex(str(code)[-6:])
    except ValueError:
        return None
    return red, green, blue
