"""The one form in which pixels reach the algorithm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Patch:
    """A box of one frame of an image. A flat image has one plane."""

    values: NDArray[Any]
    """(Z, Y, X, C), C-contiguous, in native byte order: uint8, uint16, float32 or float64.
    It may be the user's own array, so it is never written to."""

    valid: NDArray[np.bool_] | None = None
    """(Z, Y, X); False for pixels that take no part, whose values may be anything. None: all do."""

    hints: NDArray[np.uint8] | None = None
    """(Z, Y, X); 0 where unpainted, k where the user said "this is region k"."""

    steps: tuple[float, float, float] = (1.0, 1.0, 1.0)
    """Distance between neighbours along Z, Y and X, in units of the finer of Y and X."""

    origin: tuple[int, int, int] = (0, 0, 0)
    """Where the first pixel lies in its frame."""

    @property
    def shape(self) -> tuple[int, int, int]:
        depth, height, width, _ = self.values.shape
        return depth, height, width
