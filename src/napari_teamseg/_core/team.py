"""TEAM: each region's histogram (theta) and proportion (w) from the colour moments alone.

J. F. S. Rocha Neto, "Estimating Appearance Models for Image Segmentation via Tensor
Factorization", Algorithm 2. Nearby pixels nearly always share a region, so

    beta = sum_k w_k theta_k x theta_k,    gamma = sum_k w_k theta_k x theta_k x theta_k.

Beta gives the histograms up to a rotation, and the right rotation diagonalises gamma's slices.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Steps
from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._base.words import plural
from . import moments
from .diagonalise import joint_rotation

Floats = NDArray[np.float64]

# What the author's code adds before the logarithm: an unseen colour is dear, not impossible.
_UNSEEN = 1e-8
# Eigenvalues under this share of the largest are rounding error; whitening must not divide by 0.
_SMALLEST_EIGENVALUE = 1e-12
# EM can never raise an exact zero, so its start is mixed with this much of the whole image.
_START_MIXING = 1e-3
# Keeps EM's products away from 0 / 0 and from subnormal numbers, which are slow.
_TINY = 1e-60


def team(
    codes: moments.Codes,
    valid: moments.Masks,
    n_colors: int,
    n_regions: int,
    radius: int,
    steps: Steps = (1.0, 1.0, 1.0),
    *,
    n_slices: int | None = None,
    seed: int = 0,
) -> tuple[Floats, Floats]:
    """Estimate histograms (K, L) and proportions (K,), in no particular order.

    ``n_slices`` is the paper's l. On large images pairs and triples are sampled.
    """
    alpha = moments.frequencies(codes, valid, n_colors)
    if (present := np.count_nonzero(alpha)) < n_regions:
        raise InputError(
            f"The image has only {plural(int(present), 'distinct colour')}, too few for "
            f"{n_regions} regions. Ask for fewer regions."
        )
    if n_regions == 1:
        return alpha[np.newaxis], np.ones(1)
    beta = moments.pairs(codes, valid, n_colors, radius, steps, seed=seed)
    triples = moments.triples(codes, valid, radius, steps, limit=moments.LIMIT // 2, seed=seed)
    return factorise(alpha, beta, triples, n_regions, n_slices)


def factorise(
    alpha: Floats,
    beta: Floats,
    triples: NDArray[np.uint16],
    n_regions: int,
    n_slices: int | None = None,
) -> tuple[Floats, Floats]:
    """The published estimator, from moments already counted."""
    if n_slices is None:
        # The paper's third of the colours; with very few colours that cannot tell K regions apart.
        n_slices = max(math.ceil(len(alpha) / 3), n_regions)
    values, vectors = np.linalg.eigh(beta)
    largest = np.argsort(-np.abs(values), kind="stable")[:n_regions]  # the SVD, as beta = beta.T
    roots = _roots(np.abs(values[largest]))
    frequent = np.argsort(-alpha, kind="stable")[:n_slices]
    slices = moments.whitened_slices(triples, vectors[:, largest] / roots, frequent)
    columns = (vectors[:, largest] * roots) @ joint_rotation(slices)
    # "Project to the simplex" as the author's code does it: absolute values over their sum.
    histograms = _normalised(np.abs(columns.T))
    return histograms, _normalised(np.abs(np.linalg.pinv(histograms.T) @ alpha))


def factorise_balanced(
    beta: Floats,
    triples: NDArray[np.uint16],
    n_regions: int,
) -> tuple[Floats, Floats]:
    """TEAM with each colour scaled by alpha^(-1/2), so that frequent ones do not swamp beta.

    All three modes of gamma are whitened, which leaves K slices that draw on every colour.
    """
    values, vectors = spectrum(beta)
    vectors, roots = vectors[:, :n_regions], _roots(values[:n_regions])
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
    proportions = (1 - _START_MIXING) * np.asarray(proportions, np.float64) + _START_MIXING / len(
        proportions
    )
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


def costs(histograms: Floats) -> NDArray[np.float32]:
    """What it costs to give each colour to each region, the negative log-likelihood; (L, K)."""
    return np.ascontiguousarray(-np.log(histograms + _UNSEEN).T, np.float32)


def _roots(eigenvalues: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(eigenvalues, _SMALLEST_EIGENVALUE * eigenvalues.max())))


def _inverse_root(alpha: Floats) -> Floats:
    return np.asarray(np.divide(1, np.sqrt(alpha), out=np.zeros_like(alpha), where=alpha > 0))


def _normalised(weights: Floats) -> Floats:
    return np.ascontiguousarray(weights / weights.sum(axis=-1, keepdims=True))


def _em_step(beta: Floats, histograms: Floats, proportions: Floats) -> tuple[Floats, Floats]:
    weights = histograms * proportions[:, None]
    counts = np.maximum(histograms * (weights @ (beta / (weights.T @ histograms + _TINY))), _TINY)
    return _normalised(counts), counts.sum(axis=1)
