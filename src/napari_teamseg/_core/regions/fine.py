"""Regions that colour alone tells apart, such as nuclei, pores and grains.

Histograms know nothing of how alike two colours are, and would spend regions on shades of the
commonest one. So the pairs are first spread over similar colours. A mixture with spare components
is fitted to them, and the components that matter least are merged.
"""

from __future__ import annotations

import numpy as np

from .. import team
from ..progress import Progress
from . import strokes
from .clusters import cheapest_pair, k_means, ward_weights
from .study import Floats, Regions, Study, normalised

KERNEL = 0.3
"""Colours this many standard deviations apart count as shades of each other."""

PHASE_KERNEL = 0.7
"""The same, for merging when the colours form separate clumps, each of which should survive."""

SPARE = 2
"""Extra components, so that a small region is not lost to two shades of a large one."""

EM_STEPS = 30
"""Further steps drift from colours towards position in the image."""

PERSISTENCE = 0.2
"""An eigenvalue of the spread pairs above this is a region: a fifth of its contrast is shared by
pixels one radius apart."""

STROKE_TRUST = 0.85
"""The share of a painted region's histogram that its strokes decide; the image gives the rest."""

_STARTS = 16  # of k-means on at most 1024 colours, where they cost next to nothing


def evidence(study: Study, radius: int) -> Floats:
    """Support for a second, third, ... region; 1 is the threshold."""
    spectrum = study.kept(("fine", radius), lambda: team.spectrum(_pairs(study, radius))[0])
    return np.maximum(spectrum[1:], 0) / PERSISTENCE


def clumps(study: Study, k: int, radius: int) -> tuple[bool, float]:
    """Whether the colours form K separate clumps, and how well the best K hold together in space.

    Cutting an even ramp of values into K leaves 1 / K^2 of its variance, and a single bump more,
    so anything less shows gaps. The second figure is Cohen's kappa of pixels ``radius`` apart.
    """

    def make() -> tuple[bool, float]:
        colors = study.encoder.colors.centres.astype(np.float64)
        centres, left = k_means(colors, study.alpha, k, _STARTS, study.rng())
        members = np.eye(k)[_squares(colors, centres).argmin(axis=0)]
        together = members.T @ study.pairs(radius) @ members
        chance = float((together.sum(axis=0) ** 2).sum())
        return left * k**2 < 1, (float(np.trace(together)) - chance) / max(1 - chance, 1e-12)

    return study.kept(("clumps", k, radius), make)


def find(study: Study, k: int, radius: int, phases: bool, progress: Progress) -> Regions:
    """``phases``: the colours form separate clumps."""
    pairs = _pairs(study, radius)
    painted = strokes.color_histograms(study, k)
    histograms = painted
    if not painted.any(axis=1).all():
        start = by_color(study, min(k + SPARE, np.count_nonzero(study.alpha)))
        histograms, proportions = team.polish(
            pairs, start.histograms @ study.kernel(KERNEL), start.proportions, EM_STEPS, progress
        )
        blur = study.kernel(PHASE_KERNEL) if phases else np.eye(study.n_colors)
        counts = _merged(histograms * proportions[:, None], k, blur)
        if not painted.any():
            return Regions(normalised(counts), counts.sum(axis=1))
        histograms = normalised(counts)[strokes.aligned(counts, painted)]
    return _steered(study, pairs, histograms, painted)


def by_color(study: Study, k: int) -> Regions:
    """K-means on the colours, with soft borders as wide as the clusters."""
    squares = _squares(study.colors, k_means(study.colors, study.alpha, k, _STARTS, study.rng())[0])
    least = squares.min(axis=0)
    belonging = np.exp((least - squares) / (2 * (study.alpha @ least) + 1e-12))
    counts = belonging / belonging.sum(axis=0) * study.alpha
    return Regions(normalised(counts), counts.sum(axis=1))


def _pairs(study: Study, radius: int) -> Floats:
    kernel = study.kernel(KERNEL)
    return study.kept(("spread", radius), lambda: kernel.T @ study.pairs(radius) @ kernel)


def _merged(counts: Floats, k: int, blur: Floats) -> Floats:
    """Join rows until K are left, by Ward's rule on the Hellinger distance of ``row @ blur``."""
    while len(counts) > k:
        roots = np.sqrt(normalised(counts) @ blur)
        kept, gone = cheapest_pair((1 - roots @ roots.T) * ward_weights(counts.sum(axis=1)))
        counts[kept] += counts[gone]
        counts = np.delete(counts, gone, axis=0)
    return counts


def _steered(study: Study, pairs: Floats, histograms: Floats, painted: Floats) -> Regions:
    """EM in which painted regions stay near their strokes, and the others take what is left."""
    trust = STROKE_TRUST * painted.any(axis=1, keepdims=True)
    histograms = np.where(trust > 0, painted, histograms) + 1e-4 * study.alpha
    proportions = np.full(len(histograms), 1 / len(histograms))
    for _ in range(EM_STEPS):
        weighted = histograms * proportions[:, None]
        counts = weighted * (histograms @ (pairs / (histograms.T @ weighted + 1e-300)))
        proportions = counts.sum(axis=1)
        histograms = trust * painted + (1 - trust) * normalised(counts)
    return Regions(normalised(histograms), normalised(proportions))


def _squares(colors: Floats, centres: Floats) -> Floats:
    return np.asarray(((colors - centres[:, None]) ** 2).sum(axis=-1))
