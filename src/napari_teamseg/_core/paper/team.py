"""TEAM (Section 4, Algorithm 2): each region's histogram and proportion, from the moments alone.

Nearby pixels nearly always share a region, and are otherwise independent. So

    alpha = sum_s w_s theta_s                          (Eq. 8)
    beta  = sum_s w_s theta_s x theta_s                (Eq. 9)
    gamma = sum_s w_s theta_s x theta_s x theta_s      (Eq. 10)

Beta gives the histograms up to a rotation, and the right rotation diagonalises gamma's slices.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._base.boxes import Steps
from ..._base.errors import InputError
from ..._base.words import plural
from . import moments
from .diagonalise import joint_rotation

Floats = NDArray[np.float64]

# Eigenvalues under this share of the largest are rounding error; whitening must not divide by 0.
_SMALLEST_EIGENVALUE = 1e-12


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
    """Count the moments and factorise them into theta (K, L) and w (K,), in any order.

    ``n_slices`` is the paper's l. On large images pairs and triples are sampled.
    """
    alpha = moments.frequencies(codes, valid, n_colors)
    n_present = int(np.count_nonzero(alpha))
    if n_present < n_regions:
        raise InputError(
            f"The image has only {plural(n_present, 'distinct colour')}, too few for "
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
    """The histograms theta (K, L) and the proportions w (K,), from moments already counted."""
    if n_slices is None:
        # The paper's third of the colours; with very few colours that cannot tell K regions apart.
        n_slices = max(math.ceil(len(alpha) / 3), n_regions)

    # Eq. 11: beta = Theta W Theta^T has rank K, so it is M M^T with M = U Lambda^(1/2).
    u, singular_values = truncated_svd(beta, n_regions)
    roots = square_roots(singular_values)
    m = u * roots
    whitener = u / roots  # the pseudo-inverse of M, transposed

    # Eq. 14: one rotation O diagonalises every whitened slice of gamma.
    frequent_colors = np.argsort(-alpha, kind="stable")[:n_slices]  # Section 5.2
    slices = moments.whitened_slices(triples, whitener, frequent_colors)
    rotation = joint_rotation(slices)

    # Eq. 13: Theta W^(1/2) = M O. The projection removes the factor W^(1/2).
    theta = project_to_simplex((m @ rotation).T)

    # Eq. 8: alpha = Theta w.
    w = project_to_simplex(np.linalg.pinv(theta.T) @ alpha)
    return theta, w


def truncated_svd(beta: Floats, rank: int) -> tuple[Floats, Floats]:
    """U (L, rank) and the diagonal of Lambda. Beta is symmetric, so its eigenvectors give them."""
    eigenvalues, eigenvectors = np.linalg.eigh(beta)
    singular_values = np.abs(eigenvalues)
    largest = np.argsort(-singular_values, kind="stable")[:rank]
    return eigenvectors[:, largest], singular_values[largest]


def square_roots(eigenvalues: Floats) -> Floats:
    """The square roots of eigenvalues, kept above zero so that they can be divided by."""
    floor = _SMALLEST_EIGENVALUE * eigenvalues.max()
    return np.asarray(np.sqrt(np.maximum(eigenvalues, floor)))


def project_to_simplex(rows: Floats) -> Floats:
    """Make each row a distribution as the author's code does: absolute values over their sum."""
    sizes = np.abs(rows)
    return np.ascontiguousarray(sizes / sizes.sum(axis=-1, keepdims=True))
