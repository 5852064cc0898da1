"""Find regions without strokes: propose some on each pyramid level, and rank them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ..._base import threads
from ..._base.limits import MAX_REGIONS
from ..._base.progress import SILENT, Progress
from ..features import MIXED_FROM
from ..fit import Floats
from ..options import Options
from . import colors, independent, level_cells, plain
from .canvas import Canvas, Labels, Regions
from .clusters import spread_over
from .persistence import persistence, told_apart
from .sample import Sample
from .whole_slices import best_within_slices

Places = tuple[NDArray[np.intp], ...]

PIXEL_RADIUS = 4
"""The radius of pairs on the pixels' level: just beyond a lens's blur."""

PROPOSED = ((3, True), (3, False), (2, False))
"""The levels above the pixels that propose regions, and whether with texture."""

FEWEST_CELLS = 200
"""On a level with fewer, chance alone would make some direction persist."""

PERSISTENT = 3.0
"""A direction marks a region if it varies this many times more overall than nearby. A single
texture reaches about 2."""

BESIDE_FIRST = 0.2
"""It must also persist this share of what the first does, or it is only a border or a shade."""

MOST_CHOSEN = 12
"""Regions that "auto" may find."""

DIFFERENT = 0.8
"""Two results really differ if their regions, best matched, overlap less than this on average."""

TIE = 0.03
"""Persistences this close swap places with the seed, so the simpler candidate is taken."""

BROAD = 0.7
"""Regions of cells that persist less than this never come before those of a plain image."""

LARGE = 0.7
"""Regions of colour that persist this much are large, so a smoother border costs them nothing."""

PATTERNED = 0.4
"""Regions are different patterns if one pixel's texture tells them apart this well."""

SAME_MIX = 0.03
"""Regions hold the plain ones in the same shares if those differ by less than this."""

ROUNDS = 2
"""Rounds of a cut and new histograms after k-means. Later ones move only a few cells."""

FINDERS = (colors.mixture, colors.recurring)
"""They propose regions on the pixels' own level."""

_JUDGED = 6000  # pixels on which candidates are compared


@dataclass(frozen=True, eq=False)
class Candidate:
    """One proposal of regions, with what is needed to rank it and compare it with others."""

    regions: Regions
    radius: int
    evidence: Floats
    """Support for a second, third, ... region; 1 is the threshold."""
    labels: NDArray[np.intp]
    """From 0, for the pixels on which candidates are compared."""
    persistence: float


def auto_smoothness(radius: int) -> float:
    """Return the smoothness that suits a radius.

    Two outweighs the noise of single pixels; wider grain needs proportionally more.
    """
    return max(2.0, round(0.4 * radius, 1))


def ranked(sample: Sample, options: Options, progress: Progress) -> list[Candidate]:
    """The candidates that really differ, best first."""
    pixel_radius = min(PIXEL_RADIUS, max(max(_canvas(sample, False).codes.shape) // 8, 1))
    # The two tests count pairs at different distances, so they run side by side.
    tests: tuple[Callable[[], int], ...] = (
        partial(_is_independent, sample, options),
        partial(colors.widest_radius, sample, pixel_radius),
    )
    is_independent, widest_radius = threads.parallel_map(lambda test: test(), tests)
    if is_independent:
        return _of_independent_pixels(sample, options, pixel_radius, progress)

    fixed_radius = None if options.radius == "auto" else options.radius
    judged = _judged(sample)
    by_color, levels = _sources(sample, options, fixed_radius)
    if any(textured for _, textured in levels):
        sample.cached("textures", lambda: Canvas.of(sample, True, progress.span(0, 0.3)))

    radius = fixed_radius or widest_radius
    finders = FINDERS if by_color else ()
    jobs = [partial(_on_pixels, sample, options, judged, radius, find) for find in finders]
    jobs += [
        partial(_on_level, sample, options, judged, level, textured) for level, textured in levels
    ]
    candidates = threads.parallel_map(
        lambda job: job(threads.stop_check()), jobs, progress.span(0.3, 1)
    )
    if by_color:
        candidates[:2] = _pixel_candidates(sample, candidates[0], candidates[1])
    candidates = _best_first(candidates)
    # Asked for regions, every level finds some, though it may have no evidence for any.
    candidates.sort(key=lambda candidate: not np.any(candidate.evidence[:1] > 1))
    if options.n_regions != "auto":
        candidates = _with_pooled_evidence(candidates)
    if by_color:
        candidates = _with_plain_first(sample, options, radius, candidates)
    labelings = [candidate.labels for candidate in candidates]
    first = best_within_slices(sample, _canvas(sample, False), judged, labelings)
    candidates.insert(0, candidates.pop(first))
    return _distinct(candidates)


def _is_independent(sample: Sample, options: Options) -> bool:
    """Whether this is the paper's own setting, where its energy is an exact criterion."""
    # Correcting the light or the exposure leaves the noise uneven, which a likelihood would find.
    uncorrected = not any(patch.shading or patch.corrected for patch in sample.patches)
    return options.texture is not True and uncorrected and independent.holds(sample)


def _of_independent_pixels(
    sample: Sample, options: Options, pixel_radius: int, progress: Progress
) -> list[Candidate]:
    """The regions of least energy, after those of a plain image if they are better."""
    count = partial(_count, sample, options)
    canvas = _canvas(sample, False)
    regions, evidence = independent.find(sample, canvas, count, pixel_radius, progress)
    _, labels = _cut(sample, regions, 1, 1, _judged(sample), SILENT)
    radius = 1 if options.radius == "auto" else options.radius
    found = Candidate(regions, radius, evidence, labels, 1.0)
    return _distinct(_with_plain_first(sample, options, radius, [found]))


def _with_plain_first(
    sample: Sample, options: Options, radius: int, candidates: list[Candidate]
) -> list[Candidate]:
    """Put the regions of a plain image first, unless the best candidate shows what they miss."""
    best = candidates[0]
    canvas = _canvas(sample, False)
    find = partial(plain.find, sample, canvas, radius=radius, least=_least_separation(best))
    if options.n_regions == "auto":
        most = max(len(candidate.regions.proportions) for candidate in candidates)
        regions = find(plain.count(sample, most))
    else:
        k = options.n_regions
        regions = find(k) or plain.find_fewer(sample, canvas, k, radius)
    if regions is None:
        return candidates
    labels = plain.color_labels(regions)[canvas.codes[_judged(sample)]]
    if options.n_regions == "auto" and len(best.regions.proportions) > len(regions.proportions):
        keeps_lead = _has_more_regions(sample, options, best, regions)
    else:
        keeps_lead = _has_broader_regions(sample, options, best, labels)
        if best.radius == PIXEL_RADIUS and best.persistence > LARGE:
            keeps_lead |= plain.misses_objects(sample, regions, best.regions, best.radius)
    if keeps_lead:
        return candidates
    evidence = _as_counted(best.evidence, int(np.count_nonzero(regions.proportions)), options)
    return [Candidate(regions, radius, evidence, labels, 1.0), *candidates]


def _least_separation(rival: Candidate) -> float:
    """How clear the gaps of a plain image must be: the clearer, the better its rival is."""
    if _differ_in_texture(rival.regions):
        return plain.BESIDE_TEXTURE
    return float(np.interp(rival.persistence, (0, BROAD), (plain.BESIDE_NOTHING, plain.SEPARATE)))


def _has_more_regions(sample: Sample, options: Options, best: Candidate, regions: Regions) -> bool:
    """Whether the further regions of ``best`` are more than shades of the plain ``regions``."""
    if not plain.are_objects(sample, regions):
        return True
    if _is_independent(sample, options):
        canvas = _canvas(sample, False)
        labels = canvas.cut(best.regions, (1, 1, 1), independent.SMOOTHNESS, SILENT)
        return plain.has_inner_border(sample, canvas, regions, labels)
    return _is_broad(sample, best) and _differ_in_texture(best.regions)


def _has_broader_regions(
    sample: Sample, options: Options, best: Candidate, labels: NDArray[np.intp]
) -> bool:
    """Whether ``best`` has the plain ``labels`` with less noise, or tells their patterns apart."""
    is_alike = _overlap(best.labels, labels) >= DIFFERENT
    mixes = plain.mixes(best.labels, labels)
    have_other_mixes = len(mixes) >= 2 and np.ptp(mixes, axis=0).max() > plain.COHERENT
    if _is_independent(sample, options):
        return is_alike or bool(have_other_mixes)
    if is_alike and best.radius <= PIXEL_RADIUS:
        return best.persistence > LARGE
    is_pattern = len(mixes) >= 2 and _differ_in_texture(best.regions)
    if is_pattern and len(mixes) == 2 and np.ptp(mixes, axis=0).max() < SAME_MIX:
        # One pattern under uneven light has two textures too, but differs even more in its shades.
        is_pattern = not _differ_most_in_color(best.regions)
    return (is_alike or is_pattern) and _is_broad(sample, best)


def _is_broad(sample: Sample, candidate: Candidate) -> bool:
    """Whether regions of cells persist, also at lags with which a lattice is out of step."""
    if candidate.radius <= PIXEL_RADIUS or candidate.persistence < BROAD:
        return False
    canvas = _canvas(sample, candidate.regions.textures is not None)
    cell = sample.pyramid.cell(round(math.log2(candidate.radius / level_cells.LAG)), sample.steps)
    shorter = range(1, level_cells.LAG)
    return all(persistence(sample, canvas, candidate.regions, cell, lag) > BROAD for lag in shorter)


def _differ_in_texture(regions: Regions) -> bool:
    textures = regions.textures
    return textures is not None and told_apart(textures, regions.proportions) > PATTERNED


def _differ_most_in_color(regions: Regions) -> bool:
    assert regions.textures is not None
    by_color = told_apart(regions.histograms, regions.proportions)
    return by_color > told_apart(regions.textures, regions.proportions)


def _as_counted(evidence: Floats, k: int, options: Options) -> Floats:
    """The evidence, raised to the threshold for K plain regions, and under it for any more."""
    support = np.pad(evidence, (0, max(k - 1 - len(evidence), 0)))
    support[: k - 1] = np.maximum(support[: k - 1], 1 + TIE)
    if options.n_regions == "auto":
        support[k - 1 :] = np.minimum(support[k - 1 :], 1 - TIE)
    return support


def _sources(
    sample: Sample, options: Options, radius: int | None
) -> tuple[bool, list[tuple[int, bool]]]:
    """Whether the pixels' level proposes regions, and each (level, textured) of cells that does.

    ``radius`` is the one that the user set, if any.
    """
    proposed = [(level, textured) for level, textured in PROPOSED if level <= sample.pyramid.top]
    if radius is not None or options.texture != "auto":
        levels = {level for level, _ in proposed}
        if radius is not None:
            level = min(round(math.log2(radius / level_cells.LAG)), sample.pyramid.top)
            if level >= MIXED_FROM or options.texture is True:
                levels = {max(level, MIXED_FROM)}
            else:
                levels = set()
        textures = (False, True) if options.texture == "auto" else (options.texture,)
        proposed = [(level, textured) for level in sorted(levels) for textured in textures]
    by_color = options.texture is not True and not (radius and proposed)
    with_enough_cells = [
        (level, textured) for level, textured in proposed if _n_cells(sample, level) >= FEWEST_CELLS
    ]
    if with_enough_cells or by_color:
        return by_color, with_enough_cells
    return by_color, proposed[:2]


def _pixel_candidates(sample: Sample, mixture: Candidate, recurring: Candidate) -> list[Candidate]:
    """Choose which of the two candidates of the pixels' level are ranked.

    If both find the same regions, ``mixture`` swells small ones, and ``recurring`` has borders at
    half height. Unless the colours are clean clumps, it must then win by its own persistence.
    """
    if colors.are_clumps(sample, len(recurring.regions.proportions)):
        return [replace(recurring, persistence=max(mixture.persistence, recurring.persistence))]
    if _overlap(mixture.labels, recurring.labels) >= DIFFERENT:
        return [recurring]
    return [mixture, recurring]


def _with_pooled_evidence(candidates: list[Candidate]) -> list[Candidate]:
    """Give each candidate the best evidence of all: a region is there if any level shows it."""
    padded = [
        np.pad(candidate.evidence, (0, MAX_REGIONS))[:MAX_REGIONS] for candidate in candidates
    ]
    support = np.max(padded, axis=0)
    return [replace(candidate, evidence=support) for candidate in candidates]


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """Keep the first candidate, and those with several regions that differ from all kept so far."""
    kept = candidates[:1]
    for candidate in candidates[1:]:
        if np.ptp(candidate.labels) and all(
            _overlap(candidate.labels, other.labels) < DIFFERENT for other in kept
        ):
            kept.append(candidate)
    return kept


def _best_first(candidates: list[Candidate]) -> list[Candidate]:
    """Sort by falling persistence. Within `TIE`, the earlier candidate comes first."""
    rest = list(candidates)
    ordered = []
    while rest:
        threshold = max(candidate.persistence for candidate in rest) - TIE
        ordered.append(next(candidate for candidate in rest if candidate.persistence >= threshold))
        rest.remove(ordered[-1])
    return ordered


def _judged(sample: Sample) -> Places:
    """The (Z, Y, X) positions of the pixels on which candidates are compared."""

    def choose() -> Places:
        valid = _canvas(sample, False).valid
        flat = np.flatnonzero(valid)
        return np.unravel_index(flat[spread_over(len(flat), _JUDGED)], valid.shape)

    return sample.cached("judged", choose)


def _n_cells(sample: Sample, level: int) -> float:
    return sample.n_pixels / math.prod(sample.pyramid.cell(level, sample.steps))


def _on_pixels(
    sample: Sample,
    options: Options,
    judged: Places,
    radius: int,
    find: Callable[[Sample, int, int], Regions],
    progress: Progress,
) -> Candidate:
    """Propose regions from the colours of single pixels, with one of `FINDERS`."""
    evidence = colors.evidence(sample, radius)
    regions = find(sample, _count(sample, options, evidence), radius)
    score = persistence(sample, _canvas(sample, False), regions, (1, 1, 1), radius)
    _, judged_labels = _cut(sample, regions, radius, 1, judged, progress)
    return Candidate(regions, radius, evidence, judged_labels, score)


def _on_level(
    sample: Sample,
    options: Options,
    judged: Places,
    level: int,
    textured: bool,
    progress: Progress,
) -> Candidate:
    """Propose regions by clustering the cells of one level, and refine them by cuts."""
    canvas = _canvas(sample, textured)
    cells = sample.cached((level, textured), lambda: level_cells.cells_of(sample, canvas, level))
    radius = level_cells.LAG * 2**level if options.radius == "auto" else options.radius
    evidence = cells.persistence / max(PERSISTENT, cells.persistence[0] * BESIDE_FIRST)
    k = _count(sample, options, evidence)
    regions = canvas.regions(level_cells.clustered(cells, k, sample.rng()), cells.cell, k)
    for _ in range(ROUNDS - 1):
        labels = canvas.cut(regions, cells.cell, auto_smoothness(radius), progress)
        regions = canvas.regions(labels, cells.cell, k)
    labels, judged_labels = _cut(sample, regions, radius, MIXED_FROM, judged, progress)
    regions = canvas.regions(labels, sample.pyramid.cell(MIXED_FROM, sample.steps), k)
    return Candidate(
        regions,
        radius,
        evidence,
        judged_labels,
        persistence(sample, canvas, regions, cells.cell, level_cells.LAG),
    )


def _cut(
    sample: Sample, regions: Regions, radius: int, level: int, judged: Places, progress: Progress
) -> tuple[Labels, NDArray[np.intp]]:
    """Cut the cells of a level. Return their labels, and those of the judged pixels from 0."""
    cell = sample.pyramid.cell(level, sample.steps)
    canvas = _canvas(sample, regions.textures is not None)
    labels = canvas.cut(regions, cell, auto_smoothness(radius), progress)
    where = tuple(along // side for along, side in zip(judged, cell, strict=True))
    return labels, labels[where].astype(np.intp) - 1


def _canvas(sample: Sample, textured: bool) -> Canvas:
    return sample.cached("textures" if textured else "canvas", lambda: Canvas.of(sample, textured))


def _count(sample: Sample, options: Options, evidence: Floats) -> int:
    """K: as asked, or as many as the evidence supports."""
    if options.n_regions != "auto":
        return options.n_regions
    supported = 1 + int(np.cumprod(evidence[: MOST_CHOSEN - 1] > 1).sum())
    return min(supported, int(np.count_nonzero(sample.alpha)))


def _overlap(first: NDArray[np.intp], second: NDArray[np.intp]) -> float:
    """The mean Jaccard index of two labellings' regions, matched one to one."""
    size = max(first.max(), second.max()) + 1
    both = np.bincount(first * size + second, minlength=size * size).reshape(size, size)
    shared = both / np.maximum(both.sum(axis=0) + both.sum(axis=1, keepdims=True) - both, 1)
    count = max(len(np.unique(first)), len(np.unique(second)))
    return float(shared[linear_sum_assignment(shared, maximize=True)].sum() / count)
