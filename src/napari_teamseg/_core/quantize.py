"""Reduce an image to a few colours."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .encoder import Encoder
from .patch import Patch


def quantize(
    patch: Patch, n_colors: int, seed: int = 0
) -> tuple[NDArray[np.uint16], NDArray[np.float64]]:
    """The code of each pixel, (Z, Y, X), and the colour of each code, (L, C)."""
    encoder = Encoder.fit([patch], n_colors, seed)
    return encoder.encode(patch), encoder.palette
