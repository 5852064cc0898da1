"""Weighted k-means with several starts, for the few thousand points that the estimators have."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import kernel

Floats = NDArray[np.float64]

GOLDEN = (5**0.5 - 1) / 2
"""Its multiples stay evenly spread between 0 and 1, however many there are."""

MOST_STEPS, SETTLED = 40, 1e-4
"""Lloyd's steps end when one lowers the error by less than this share."""


def k_means(
    points: NDArray[Any], weights: Floats, k: int, starts: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """The best centres of several k-means++ runs, and the share of the variance they leave."""
    weights = weights / weights.sum()
    mean = weights @ points
    points = np.ascontiguousarray(points - mean, np.float64)
    norms = (points**2).sum(axis=1)
    centres = np.zeros((starts, k, points.shape[1]))
    nearest = np.ones((starts, len(points)))
    for index in range(k):
        odds = np.cumsum(weights * (nearest + 1e-30), axis=1)
        drawn = (odds < rng.random((starts, 1)) * odds[:, -1:]).sum(axis=1)
        centres[:, index] = points[drawn]
        squares = np.maximum(norms + norms[drawn, None] - 2 * points[drawn] @ points.T, 0)
        nearest = np.minimum(nearest, squares) if index else squares
    sums = np.zeros((k, points.shape[1] + 1))
    left = np.array([_lloyd(points, weights, sums, run) for run in centres])
    best = int(left.argmin())
    return centres[best] + mean, float(left[best] / max(weights @ norms, 1e-300))


def closest(points: NDArray[Any], centres: Floats) -> NDArray[np.intp]:
    """The index of the centre nearest to each point."""
    return np.asarray(((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1))


def spread_over(count: int, most: int) -> NDArray[np.intp]:
    """At most ``most`` of ``count`` rows, in golden steps so that no period of an image shows."""
    if count <= most:
        return np.arange(count)
    return np.sort((np.arange(most) * GOLDEN % 1 * count).astype(np.intp))


def cheapest_pair(costs: Floats) -> tuple[int, int]:
    """The two different items, lower first, with the least cost in a symmetric table."""
    rows, columns = np.triu_indices(len(costs), 1)
    best = int(costs[rows, columns].argmin())
    return int(rows[best]), int(columns[best])


@kernel
def _lloyd(points: Floats, weights: Floats, sums: Floats, centres: Floats) -> float:
    """Move the centres until they settle, and return the weighted squared error.

    ``sums`` are zeros, for each centre's weighted points and at last their weight.
    """
    k, width = centres.shape
    error = np.inf
    for _ in range(MOST_STEPS):
        before, error = error, 0.0
        for i in range(len(points)):
            best, least = 0, np.inf
            for j in range(k):
                square = 0.0
                for f in range(width):
                    gap = points[i, f] - centres[j, f]
                    square += gap * gap
                if square < least:
                    best, least = j, square
            error += weights[i] * least
            sums[best, width] += weights[i]
            for f in range(width):
                sums[best, f] += weights[i] * points[i, f]
        for j in range(k):
            for f in range(width + 1):
                if f < width and sums[j, width] > 0:
                    centres[j, f] = sums[j, f] / sums[j, width]
                sums[j, f] = 0
        if error >= (1 - SETTLED) * before:
            break
    return error
