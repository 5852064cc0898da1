"""Give a Labels layer the regions' colours, and read back those that it shows."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from napari.utils import CyclicLabelColormap
from numpy.typing import NDArray

from ..._base.limits import MAX_REGIONS
from ..._model.colors import distinct_colors
from ..._model.legend import N_LABELS
from .. import compat

Colors = NDArray[np.uint8]

OPACITY = 0.55
"""The tissue must show through for anyone to judge the regions."""


def colormap(first: Colors | None = None) -> CyclicLabelColormap:
    """Label k has row k - 1 of ``first``, and later labels have other, distinct colours."""
    own = [] if first is None else first.tolist()
    rgb = np.array(own + [color for color in _distinct() if color not in own]) / 255
    return compat.label_colormap(rgb)


def shown_colors(shown: Any) -> Colors:
    """(255, 3) from a layer's colormap, also while one label is shown alone."""
    rgba = compat.label_colors(shown, np.arange(1, N_LABELS + 1, dtype=np.uint8))
    return np.asarray(np.rint(255 * rgba[:, :3]), dtype=np.uint8)


@cache
def _distinct() -> list[list[int]]:
    return list(distinct_colors(MAX_REGIONS).tolist())
