"""How hard the correction of an image's exposure is searched for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class SearchSettings(NamedTuple):
    """The sizes and tolerances of a search."""

    pixel_stride: int
    """One sampled pixel in this many is compared with the model's mixture."""
    n_mixture_steps: int
    """Of expectation-maximisation, for the image's own components and for the model's shares."""
    tolerance: float
    """The search by pixels ends when a step gains less log-likelihood than this."""
    is_relative: bool
    """Whether that is a share of the whole log-likelihood, which depends on the values' unit."""
    n_block_steps: int
    """Of the search by blocks."""
    precision: type[np.floating]
    """In which the nearest block is chosen. The distance to it is always in double precision."""


FULL = SearchSettings(1, 25, 1e-5, True, 8, np.float64)
"""The labels of models of revision 1 depend on every one of these."""

ROUGH = SearchSettings(4, 10, 2e-3, False, 5, np.float32)
"""Later models first look where to search."""

FINE = FULL._replace(precision=np.float32)
"""They then search there."""
