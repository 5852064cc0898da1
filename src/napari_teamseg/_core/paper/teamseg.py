"""TEAMSEG from top to bottom, on one image in memory."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import SILENT
from . import graph_cut, moments, team
from .quantizer import Tree


def segment(
    image: NDArray[Any], n_regions: int, radius: int, smoothness: float, n_colors: int = 256
) -> NDArray[np.uint8]:
    """Label a (Y, X, C) image with 1..K, in no particular order.

    This is the reference that ``method="paper"`` is tested against. That takes the same steps, but
    also scales the channels, samples large images, checks its input and can be cancelled.
    """
    # Section 5.3: reduce the colours. The steps below take grids of (Z, Y, X).
    pixels = np.moveaxis(image, -1, 0).astype(np.float32)
    quantizer = Tree.fit(pixels.reshape(len(pixels), -1), n_colors)
    codes = quantizer.codes(pixels)[np.newaxis]
    n_codes = len(quantizer.centres)

    # Algorithm 1: count the moments, in one patch that has no mask.
    alpha = moments.frequencies([codes], [None], n_codes)  # Eq. 1
    beta = moments.pairs([codes], [None], n_codes, radius)  # Eq. 2
    triples = moments.triples([codes], [None], radius)  # Eq. 3

    # Algorithm 2: factorise them.
    theta, _ = team.factorise(alpha, beta, triples, n_regions)

    # Eq. 4: minimise the energy, by swaps from each pixel's likeliest label.
    costs = graph_cut.code_costs(theta)
    neighbours = graph_cut.links((0, smoothness, smoothness), codes.shape, diagonal=False)
    start = graph_cut.cheapest(codes, costs, valid=None)
    labels = graph_cut.solve(codes, costs, neighbours, start, "swap", SILENT)
    return labels.reshape(image.shape[:2])
