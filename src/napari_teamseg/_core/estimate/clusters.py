"""Weighted k-means with several starts, for the few thousand points that the estimators have."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    left = _lloyd(points, weights, centres)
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


def _lloyd(points: Floats, weights: Floats, centres: Floats) -> Floats:
    """Move each of (runs, K, F) centres until they settle; return the weighted squared errors."""
    errors, moving = np.full(len(centres), np.inf), np.arange(len(centres))
    columns = np.vstack([points.T, np.ones(len(points))])
    weighted, spread = (columns * weights).T, weights @ (points**2).sum(axis=1)
    for _ in range(MOST_STEPS):
        own = centres[moving]
        rule = np.concatenate([-2 * own, (own**2).sum(axis=2, keepdims=True)], axis=2)
        squares = rule @ columns  # less each point's own
        least = squares.min(axis=1)
        nearest = squares == least[:, None]
        if np.count_nonzero(nearest) > least.size:  # a tie goes to the first
            nearest &= nearest.cumsum(axis=1) == 1
        sums = nearest.astype(np.float64) @ weighted
        centres[moving] = np.divide(
            sums[..., :-1], sums[..., -1:], out=own, where=sums[..., -1:] > 0
        )
        before, errors[moving] = errors[moving], np.maximum(least @ weights + spread, 0)
        if not len(moving := moving[errors[moving] < (1 - SETTLED) * before]):
            break
    return errors
