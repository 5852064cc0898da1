"""Weighted k-means with several starts, for the few thousand points that the estimators have."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .study import Floats

STEPS = 12
"""Lloyd steps; the estimators refine the clusters further by their own measure."""


def k_means(
    points: NDArray[Any], weights: Floats, k: int, starts: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """The best centres of several k-means++ runs, and the share of the variance they leave."""
    weights = weights / weights.sum()
    mean = weights @ points
    points = points - mean
    norms = (points**2).sum(axis=1)
    centres = np.zeros((starts, k, points.shape[1]))
    nearest = np.ones((starts, len(points)))
    for index in range(k):
        odds = np.cumsum(weights * (nearest + 1e-30), axis=1)
        drawn = (odds < rng.random((starts, 1)) * odds[:, -1:]).sum(axis=1)
        centres[:, index] = points[drawn]
        squares = np.maximum(norms + norms[drawn, None] - 2 * points[drawn] @ points.T, 0)
        nearest = np.minimum(nearest, squares) if index else squares
    for _ in range(STEPS):
        members = (closest(points, centres)[:, None] == np.arange(k)[:, None]) * weights
        mass = members.sum(axis=2, keepdims=True)
        centres = np.where(mass > 0, members @ points / np.maximum(mass, 1e-300), centres)
    left = (norms + _excess(points, centres).min(axis=-1)) @ weights
    best = int(left.argmin())
    return centres[best] + mean, float(max(left[best], 0) / max(weights @ norms, 1e-300))


def closest(points: NDArray[Any], centres: Floats) -> NDArray[np.intp]:
    """The index of the centre nearest to each point."""
    return np.asarray(_excess(points, centres).argmin(axis=-1))


def _excess(points: NDArray[Any], centres: Floats) -> Floats:
    """Squared distances, (..., N, K), less the squared length of each point."""
    return np.asarray((centres**2).sum(axis=-1)[..., None, :] - 2 * points @ centres.swapaxes(-1, -2))


def cheapest_pair(costs: Floats) -> tuple[int, int]:
    """The two different items, lower first, with the least cost in a symmetric table."""
    rows, columns = np.triu_indices(len(costs), 1)
    best = int(costs[rows, columns].argmin())
    return int(rows[best]), int(columns[best])


def ward_weights(sizes: Floats) -> Floats:
    """(K, K): what a squared distance between two groups adds to the variance when they join."""
    return np.asarray(np.outer(sizes, sizes) / np.maximum(np.add.outer(sizes, sizes), 1e-300))
