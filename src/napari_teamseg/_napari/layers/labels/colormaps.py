"""Give a Labels layer the regions' colours, and read back those that it shows."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from napari.utils import CyclicLabelColormap
from numpy.typing import NDArray

from ...._base.limits import MAX_REGIONS
from ...._model.colors import distinct_colors
from ...._model.legend import N_LABELS
from ... import compat

Colors = NDArray[np.uint8]

OPACITY = 0.55
"""The tissue must show through for anyone to judge the regions."""


def colormap(colors: Colors | None = None) -> CyclicLabelColormap:
    """Make a colormap where label k has row k - 1 of ``colors``, and later labels other colours."""
    first = [] if colors is None else colors.tolist()
    rest = [color for color in _distinct() if color not in first]
    rgb = np.array(first + rest) / 255
    return compat.label_colormap(rgb)


def shown_colors(layer_colormap: Any) -> Colors:
    """The (255, 3) colours of a layer's colormap, also while one label is shown alone."""
    rgba = compat.label_colors(layer_colormap, np.arange(1, N_LABELS + 1, dtype=np.uint8))
    return np.asarray(np.rint(255 * rgba[:, :3]), dtype=np.uint8)


@cache
def _distinct() -> list[list[int]]:
    return list(distinct_colors(MAX_REGIONS).tolist())
