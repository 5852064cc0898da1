"""Our additions to TEAM: a balanced factorisation, and expectation-maximisation (EM).

The symbols are those of `paper`.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._base.progress import SILENT, Progress
from .paper import moments
from .paper.diagonalise import joint_rotation
from .paper.team import square_roots

Floats = NDArray[np.float64]

# EM can never raise an exact zero, so its start is mixed with this much of the whole image.
_START_MIXING = 1e-3
# Keeps EM's products away from 0 / 0 and from subnormal numbers, which are slow.
_TINY = 1e-60


def factorise_balanced(
    beta: Floats,
    triples: NDArray[np.uint16],
    n_regions: int,
) -> tuple[Floats, Floats]:
    """TEAM with each colour scaled by alpha^(-1/2), so that frequent ones do not swamp beta.

    All three modes of gamma are whitened, which leaves K slices that draw on every colour.
    """
    values, vectors = spectrum(beta)
    vectors = vectors[:, :n_regions]
    roots = square_roots(values[:n_regions])
    alpha = beta.sum(axis=1)
    whitener = _inverse_root(alpha)[:, np.newaxis] * vectors / roots
    rotation = joint_rotation(moments.whitened_tensor(triples, whitener))
    rows = ((np.sqrt(alpha)[:, np.newaxis] * vectors * roots) @ rotation).T  # +- sqrt(w) theta
    sums = rows.sum(axis=1, keepdims=True)
    positive = np.maximum(np.where(sums < 0, -rows, rows), 0)
    # A region beyond beta's rank may be empty; it then takes the whole image's histogram.
    return _normalised(positive + _TINY * alpha), _normalised(sums[:, 0] ** 2 + _TINY)


def spectrum(beta: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues (descending) and eigenvectors (columns) of beta scaled by alpha^(-1/2).

    The first eigenvalue is 1. Each further region adds one above the noise, whose size shows in
    the most negative one.
    """
    scale = _inverse_root(beta.sum(axis=1))
    values, vectors = np.linalg.eigh(beta * np.outer(scale, scale))
    return values[::-1], vectors[:, ::-1]


def polish(
    beta: Floats,
    histograms: Floats,
    proportions: Floats,
    n_steps: int = 100,
    progress: Progress = SILENT,
) -> tuple[Floats, Floats]:
    """Raise the likelihood of the pairs in ``beta`` by expectation-maximisation."""
    beta = np.ascontiguousarray(beta, np.float64)
    histograms = np.ascontiguousarray(
        (1 - _START_MIXING) * histograms + _START_MIXING * beta.sum(axis=1)
    )
    proportions = np.asarray(proportions, np.float64)
    proportions = (1 - _START_MIXING) * proportions + _START_MIXING / len(proportions)
    for step in range(n_steps):
        histograms, proportions = _em_step(beta, histograms, proportions)
        progress((step + 1) / n_steps)
    return histograms, proportions


def mixture(alpha: Floats, histograms: Floats, start: Floats, n_steps: int = 50) -> Floats:
    """The proportions in which the histograms best explain the colours ``alpha``, by EM."""
    shares = start
    for _ in range(n_steps):
        shares = shares * (histograms @ (alpha / (shares @ histograms + _TINY)))
    return _normalised(shares + _TINY * start)


def _inverse_root(alpha: Floats) -> Floats:
    """alpha^(-1/2), and 0 for colours that do not occur."""
    return np.asarray(np.divide(1, np.sqrt(alpha), out=np.zeros_like(alpha), where=alpha > 0))


def _normalised(weights: Floats) -> Floats:
    return np.ascontiguousarray(weights / weights.sum(axis=-1, keepdims=True))


def _em_step(beta: Floats, histograms: Floats, proportions: Floats) -> tuple[Floats, Floats]:
    """One step of EM: the new histograms and proportions."""
    weights = histograms * proportions[:, None]
    counts = np.maximum(histograms * (weights @ (beta / (weights.T @ histograms + _TINY))), _TINY)
    return _normalised(counts), counts.sum(axis=1)
