"""Regions of independent pixels: the paper's own setting, where its energy is the likelihood.

Several starts are refined by alternating histograms and cuts, and the lowest energy wins. TEAM
finds regions that no colour distance or small window separates, and clustered cells find those
that overlap too much for TEAM.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from ..._base import threads
from ..._base.boxes import Shape
from ..._base.errors import InputError
from ..._base.progress import Progress
from .. import mixtures
from ..fit import Floats
from . import colors, level_cells
from .canvas import Canvas, Labels, Regions, inwardness
from .clusters import cheapest_pair, closest, k_means
from .sample import PAIRS, Sample, normalised

DRIFT = 0.06
"""Pairs at distances 1 and 2 may differ this much through borders alone. Where a lens has blurred
the image they differ by 0.1 to 0.3."""

NOISE_MARGIN = 1.5
"""How far above the largest eigenvalue of pure noise a region's must lie."""

SMOOTHNESS = 2.0
"""What a border costs: enough to outweigh the noise of single pixels."""

MOST_FOUND = 12
"""Clusters that the search for K begins with."""

_GROUPS = 24  # of pooled colours
_RARE = 10  # pixels added to every colour before scaling by its share
_MOST_NOISE = 0.25  # with more noise than this, the test of independence would pass anything
_EM_STEPS = 50  # the cuts that follow finish the job
_PRIOR = 0.1  # pixels for each code, spread like the whole sample, that a region is granted unseen
_COMPARED_PIXELS = 2**17  # in a larger sample, the starts are compared on cells of 2 x 2
_FEWEST_CELLS = 1000  # to cluster; a smaller sample gets smaller cells
_PIXEL = (1, 1, 1)


def holds(sample: Sample) -> bool:
    """Whether the pixels of a region are independent: pairs look alike at distances 1 and 2."""

    def test_independence() -> bool:
        pool = _pool(sample)
        noise = math.sqrt(2) * _noise(sample, pool)
        change = sample.pairs(1) - sample.pairs(2)
        return noise < _MOST_NOISE and np.abs(_spectrum(sample, change, pool)).max() < DRIFT + noise

    return sample.cached("independent", test_independence)


def find(
    sample: Sample,
    canvas: Canvas,
    count: Callable[[Floats], int],
    radius: int,
    progress: Progress,
) -> tuple[Regions, Floats]:
    """Return the regions and the evidence for their number.

    ``count`` turns evidence into the number of regions.
    """
    large_enough = sample.n_pixels >= _FEWEST_CELLS * math.prod(
        sample.pyramid.cell(3, sample.steps)
    )
    level = 3 if large_enough else 2
    cells = sample.cached((level, False), lambda: level_cells.cells_of(sample, canvas, level))
    stages, gains = _merged_cells(sample, canvas, cells, count(np.empty(0)), progress.span(0, 0.2))
    evidence = _evidence(sample, gains, radius)
    k = count(evidence)
    starts = [colors.clustered(sample, k).histograms, stages[min(k, len(stages)) - 1]]
    with contextlib.suppress(InputError):  # a mask of thin lines leaves no triples
        estimated = mixtures.factorise_balanced(sample.pairs(1), sample.triples(1), k)
        starts.insert(0, mixtures.polish(sample.pairs(1), *estimated, _EM_STEPS)[0])
    cell = _PIXEL if sample.n_pixels <= _COMPARED_PIXELS else sample.pyramid.cell(1, sample.steps)

    def refined(start: Floats, progress: Progress) -> tuple[Floats, Floats]:
        """The counts and the borders' costs after one cut."""
        regions = Regions(_histograms(start), start.sum(axis=1))
        labels = canvas.cut(regions, cell, SMOOTHNESS, progress)
        return canvas.tally(labels, cell, k), _borders(labels, k, cell, sample)

    def refined_twice(start: Floats) -> tuple[Floats, Floats]:
        stop_check = threads.stop_check()
        return refined(refined(start * sample.n_pixels, stop_check)[0], stop_check)

    def energy(outcome: tuple[Floats, Floats]) -> float:
        counts, borders = outcome
        return float(_negative_log_likelihood(counts).sum() + borders.sum() / 2)

    outcomes = threads.parallel_map(refined_twice, starts, progress.span(0.2, 0.8))
    counts = min(outcomes, key=energy)[0]
    counts = _without_spurious(sample, *refined(counts, progress.span(0.8, 1)))
    histograms = _histograms(counts)
    shares = mixtures.mixture(sample.alpha, histograms, normalised(counts.sum(axis=1)))
    return Regions(histograms, shares), evidence


def _merged_cells(
    sample: Sample, canvas: Canvas, cells: level_cells.LevelCells, k: int, progress: Progress
) -> tuple[list[Floats], Floats]:
    """Cluster cells into well over K regions, and merge them one by one at least energy.

    Gives histograms for 1, 2, ... regions, and what the second, third, ... saves over chance.
    """
    size = max(MOST_FOUND, k + 4)
    labels = level_cells.clustered(cells, size, sample.rng())
    for _ in range(3):
        counts = canvas.tally(labels, cells.cell, size)
        regions = Regions(_histograms(counts), counts.sum(axis=1))
        labels = canvas.cut(regions, cells.cell, SMOOTHNESS, progress)
    # Cells that straddle a border are mixtures, and would pass for a region of their own.
    counts = canvas.tally(labels, cells.cell, size, (inwardness(labels, size) == 1).astype("f4"))
    alive = counts.any(axis=1)
    counts = counts[alive] if alive.any() else sample.alpha[None]
    borders = _borders(labels, size, cells.cell, sample)[np.ix_(alive, alive)]
    stages = [_histograms(counts)]
    gains = []
    while len(counts) > 1:
        table = _gains(sample, counts, borders)
        kept, removed = cheapest_pair(table)
        gains.append(max(table[kept, removed], 0))
        counts, borders = _joined(counts, borders, kept, removed)
        counts = np.delete(counts, removed, 0)
        borders = np.delete(borders, removed, 0)
        borders = np.delete(borders, removed, 1)
        stages.append(_histograms(counts))
    return stages[::-1], np.array(gains[::-1])


def _evidence(sample: Sample, gains: Floats, radius: int) -> Floats:
    """Support for a second, third, ... region, from pairs or from cells; 1 is the threshold.

    At a ``radius`` of a few pixels, the blurred edge between two regions is not taken for one.
    """
    sources = [gains]
    for pool in (np.eye(sample.n_colors), _pool(sample)):
        floor = NOISE_MARGIN * _noise(sample, pool) + DRIFT / 2
        sources.append(_spectrum(sample, sample.pairs(radius), pool)[1:] / floor)
    support = np.zeros(sample.n_colors - 1)
    for source in sources:
        length = min(len(source), len(support))
        support[:length] = np.maximum(support[:length], source[:length])
    return np.minimum.accumulate(support)


def _histograms(counts: Floats) -> Floats:
    """Turn counts into histograms with no code ruled out. A row without counts stays empty."""
    prior = _PRIOR * counts.shape[1] * normalised(counts.sum(axis=0))
    return normalised(counts + prior * counts.any(axis=1, keepdims=True))


def _borders(labels: Labels, k: int, cell: Shape, sample: Sample) -> Floats:
    """(K, K): about what the border between each two labels costs."""
    total = np.zeros((k + 1) ** 2)
    for axis, (side, step) in enumerate(zip(cell, sample.steps, strict=True)):
        along = np.moveaxis(labels, axis, 0)
        differ = along[1:] != along[:-1]
        pairs = along[1:][differ].astype(np.intp) * (k + 1) + along[:-1][differ]
        total += (
            SMOOTHNESS * math.prod(cell) / side / step * np.bincount(pairs, minlength=len(total))
        )
    # A staircase is 4 / pi times as long as the curve that it follows, on average.
    table = total.reshape(k + 1, k + 1)[1:, 1:] * math.pi / 4
    return np.asarray(table + table.T)


def _without_spurious(sample: Sample, counts: Floats, borders: Floats) -> Floats:
    """Empty the regions that are just another one's noise."""
    while len(alive := np.flatnonzero(counts.any(axis=1))) > 1:
        table = _gains(sample, counts[alive], borders[np.ix_(alive, alive)])
        kept, removed = cheapest_pair(table)
        if table[kept, removed] >= 1:
            break
        counts, borders = _joined(counts, borders, alive[kept], alive[removed])
    return counts


def _gains(sample: Sample, counts: Floats, borders: Floats) -> Floats:
    """(K, K): the energy saved by keeping two regions apart, over what chance would save."""
    tables = []
    for color_counts in (counts, counts @ _pool(sample)):  # few pixels pay for only few colours
        alone = _negative_log_likelihood(color_counts)
        together = color_counts[:, None] + color_counts
        # Akaike's price of one more histogram, doubled since the borders were fitted as well.
        penalty = 2 * np.count_nonzero(together, axis=-1)
        saved = _negative_log_likelihood(together) - alone[:, None] - alone - borders
        tables.append(saved / penalty)
    return np.asarray(np.maximum(*tables))


def _joined(counts: Floats, borders: Floats, kept: int, removed: int) -> tuple[Floats, Floats]:
    """Merge region ``removed`` into ``kept``, and leave its row and column empty."""
    move = np.eye(len(counts))
    move[kept, removed] = 1
    move[removed, removed] = 0
    return move @ counts, move @ borders @ move.T * (1 - np.eye(len(counts)))


def _negative_log_likelihood(counts: Floats) -> Floats:
    """The negative log-likelihood of each row's pixels under its own histogram."""
    return np.asarray(-xlogy(counts, normalised(counts)).sum(axis=-1))


def _pool(sample: Sample) -> Floats:
    """(L, groups): similar colours pooled, which lowers the noise of pairs."""

    def make() -> Floats:
        centres, _ = k_means(sample.colors, sample.alpha, _GROUPS, 1, sample.rng())
        return np.asarray(np.eye(_GROUPS)[closest(sample.colors, centres)])

    return sample.cached("pool", make)


def _spectrum(sample: Sample, pairs: Floats, pool: Floats) -> Floats:
    """Descending eigenvalues of pooled pairs, scaled by the share of each group."""
    # Two rare colours that happen to meet would give an eigenvalue as large as a region's.
    scaled = pool / np.sqrt(sample.alpha @ pool + _RARE / min(sample.n_pixels, PAIRS // 4))
    return np.asarray(np.linalg.eigvalsh(scaled.T @ pairs @ scaled)[::-1])


def _noise(sample: Sample, pool: Floats) -> float:
    """The largest eigenvalue of `_spectrum` that sampling noise gives (Wigner's semicircle)."""
    groups = np.count_nonzero(sample.alpha @ pool)
    return 2 * math.sqrt(groups / (2 * min(4 * sample.n_pixels, PAIRS)))
