"""Regions of independent pixels: the paper's own setting, where its energy is the likelihood.

Several starts are refined by alternating histograms and cuts, and the lowest energy wins. TEAM
finds regions that no colour distance or small window separates, and clustered windows find those
that overlap too much for TEAM.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import xlogy

from .. import team
from ..progress import Progress
from . import broad, fine, strokes
from .clusters import cheapest_pair
from .grid import Grid, Labels, lay_out, with_prior
from .study import PAIRS, Floats, Regions, Study, normalised

DRIFT = 0.1
"""Pairs at distances 1 and 2 may differ this much through borders alone. Where a lens has blurred
the image they differ by about 0.2."""

NOISE_MARGIN = 1.5
"""How far above the largest eigenvalue of pure noise a region's must lie."""

WINDOW_RADIUS = 18
"""Windows of this radius hold enough pixels to tell strongly overlapping regions apart."""

MOST_FOUND = 12
"""Clusters that the search for K begins with."""

_GROUPS = 32  # colours are pooled into this many for the test of independence, to lower its noise
_BLIND = 0.25  # with more noise than this, that test would pass anything
_MOST_PIXELS = 2**17  # that the starts are compared on
_FINAL_PIXELS = 2**20  # that the winner is refined on


def holds(study: Study) -> bool:
    """Whether neighbours share no more than their region: pairs look alike at distances 1 and 2."""

    def make() -> bool:
        pool = np.eye(_GROUPS)[((np.cumsum(study.alpha) - study.alpha / 2) * _GROUPS).astype(int).clip(0, _GROUPS - 1)]
        alpha = study.alpha @ pool
        noise = math.sqrt(2) * _noise(study, np.count_nonzero(alpha))
        if noise > _BLIND:
            return False
        change = pool.T @ (study.pairs(1) - study.pairs(2)) @ pool
        # A group of a few stray pixels must not decide.
        scale = 1 / np.sqrt(alpha + 0.1 / _GROUPS)
        return bool(np.linalg.norm(change * np.outer(scale, scale), 2) < DRIFT + noise)

    return study.kept("independent", make)


def evidence(study: Study, smoothness: float, progress: Progress) -> Floats:
    """Support for a second, third, ... region, from pairs or from windows; 1 is the threshold."""
    beta = study.pairs(1)
    # Two rare colours that happen to meet would give an eigenvalue as large as a region's.
    scale = 1 / np.sqrt(study.alpha + 30 / study.n_pixels)
    spectrum = np.linalg.eigvalsh(beta * np.outer(scale, scale))[-2::-1]
    floor = NOISE_MARGIN * _noise(study, np.count_nonzero(study.alpha)) + DRIFT / 2
    support = np.maximum(spectrum, 0) / floor
    gains = _merge_down(study, MOST_FOUND, smoothness, progress)[1][: len(support)]
    support[: len(gains)] = np.maximum(support[: len(gains)], gains)
    return np.minimum.accumulate(support)


def find(study: Study, k: int, radius: int, smoothness: float, progress: Progress) -> Regions:
    beta = study.pairs(radius)
    estimated = team.factorise_balanced(beta, study.triples(radius), k)
    windows = _merge_down(study, max(MOST_FOUND, k + broad.SPARE), smoothness, progress.span(0, 0.3))[0]
    starts = [
        team.polish(beta, *estimated, 50)[0],
        fine.by_color(study, k).histograms,
        windows[min(k, len(windows)) - 1],
    ]
    painted = strokes.color_counts(study, k)
    grid = lay_out(study, 1, None, _MOST_PIXELS)
    ends = [
        _refined(grid, start, k, smoothness, progress.span(0.3, 0.8).part(index, len(starts)))
        for index, start in enumerate(starts)
    ]
    counts = min(ends, key=lambda end: end[1])[0]
    if painted.any():
        counts = _steered(study, grid, counts, painted, smoothness, progress.span(0.8, 0.9))
    elif study.n_pixels > _MOST_PIXELS:
        # Rare regions that the small sample missed get their turn on the large one.
        counts = counts if counts.any(axis=1).all() else starts[0]
    grid = lay_out(study, 1, None, _FINAL_PIXELS) if study.n_pixels > _MOST_PIXELS else grid
    labels = grid.cut(with_prior(counts), smoothness, pinned=bool(painted.any()))
    counts = grid.tally(labels, k)
    if not painted.any():
        counts = _without_spurious(counts, grid.borders(labels, k, smoothness))
    progress(1)
    histograms = with_prior(counts)
    return Regions(histograms, _shares(study.alpha, histograms, normalised(counts.sum(axis=1))))


def _refined(
    grid: Grid, start: Floats, k: int, smoothness: float, progress: Progress
) -> tuple[Floats, float]:
    """The (K, L) counts that alternation leads to, and their energy."""
    labels = grid.alternate(start, smoothness, 2, progress)
    counts = grid.tally(labels, k)
    return counts, float(_surprise(counts).sum() + grid.borders(labels, k, smoothness).sum() / 2)


def _steered(
    study: Study, grid: Grid, counts: Floats, painted: Floats, smoothness: float, progress: Progress
) -> Floats:
    """The regions found unaided, or those grown from the strokes if they explain them better."""
    unaided = counts[strokes.aligned(counts, painted)]
    spread = strokes.color_histograms(study, len(counts))
    start = np.where(painted.any(axis=1, keepdims=True), spread, with_prior(unaided))
    grown = grid.tally(grid.alternate(start, smoothness, 3, progress, spread), len(counts))
    return max([unaided, grown], key=lambda c: float((painted * np.log(with_prior(c) + 1e-8)).sum()))


def _merge_down(
    study: Study, most: int, smoothness: float, progress: Progress
) -> tuple[list[Floats], Floats]:
    """Histograms for 1, 2, ... regions from clustered windows, and what each further one gains."""

    def make() -> tuple[list[Floats], Floats]:
        found = broad.survey(study, WINDOW_RADIUS, False, progress.span(0, 0.5))
        labels: Labels = broad.overcluster(study, found, most, smoothness, progress.span(0.5, 1))
        size = int(labels.max()) + 1
        counts, borders = found.grid.tally(labels, size), found.grid.borders(labels, size, smoothness)
        stages, gains = [with_prior(counts)], []
        while len(counts) > 1:
            table = _gains(counts, borders)
            kept, gone = cheapest_pair(table)
            gains.append(max(table[kept, gone], 0))
            counts, borders = (np.delete(a, gone, 0) for a in _joined(counts, borders, kept, gone))
            borders = np.delete(borders, gone, 1)
            stages.append(with_prior(counts))
        return stages[::-1], np.array(gains[::-1])

    return study.kept(("windows", most, smoothness), make)


def _without_spurious(counts: Floats, borders: Floats) -> Floats:
    """Empty the regions that are just another one's noise."""
    while len(alive := np.flatnonzero(counts.any(axis=1))) > 1:
        table = _gains(counts[alive], borders[np.ix_(alive, alive)])
        kept, gone = cheapest_pair(table)
        if table[kept, gone] >= 1:
            break
        counts, borders = _joined(counts, borders, alive[kept], alive[gone])
    return counts


def _gains(counts: Floats, borders: Floats) -> Floats:
    """(K, K): the energy saved by keeping two regions apart, over what chance would save."""
    alone = _surprise(counts)
    together = counts[:, None] + counts
    # Akaike's price of one more histogram, doubled since the borders were fitted as well.
    price = 2 * np.count_nonzero(together, axis=-1)
    return np.asarray((_surprise(together) - alone[:, None] - alone - borders) / price)


def _joined(counts: Floats, borders: Floats, kept: int, gone: int) -> tuple[Floats, Floats]:
    move = np.eye(len(counts))
    move[kept, gone], move[gone, gone] = 1, 0
    return move @ counts, move @ borders @ move.T * (1 - np.eye(len(counts)))


def _surprise(counts: Floats) -> Floats:
    """The negative log-likelihood of each row's pixels under its own histogram."""
    return np.asarray(-xlogy(counts, normalised(counts)).sum(axis=-1))


def _shares(alpha: Floats, histograms: Floats, shares: Floats) -> Floats:
    """The mixture of the histograms that best explains the colours of the whole sample."""
    for _ in range(50):
        shares = shares * (histograms @ (alpha / (shares @ histograms + 1e-300)))
    return normalised(shares)


def _noise(study: Study, n_colors: int) -> float:
    """The largest eigenvalue that sampling noise gives scaled pairs (Wigner's semicircle)."""
    return 2 * math.sqrt(n_colors / (2 * min(4 * study.n_pixels, PAIRS)))
