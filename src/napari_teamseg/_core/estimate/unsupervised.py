"""Fit models to a sample without strokes: the best, and others that really differ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._base.progress import SILENT, Progress
from ..._base.words import plural
from ..fit import Fit, Floats
from ..options import Options
from ..paper import team
from . import candidates, independent
from .canvas import Regions
from .sample import Sample

PAPER_TEXTURE_RADIUS = 13
"""The paper's radius for textures; for independent pixels it uses 1."""

UNSUPPORTED = 0.25
"""Evidence below which a region that was asked for is reported as absent. All are, if not even the
second reaches the threshold."""

_EXTRA_EVIDENCE = 3  # further regions whose evidence is kept, to show how close a call K was


def without_strokes(sample: Sample, options: Options, progress: Progress) -> list[Fit]:
    """Return a fit for each candidate that really differs, best first."""
    return [
        _fit(sample, options, candidate.regions, candidate.radius, candidate.evidence)
        for candidate in candidates.ranked(sample, options, progress)
    ]


def as_published(sample: Sample, options: Options, refined: Callable[[], Fit]) -> Fit:
    """The paper's estimator. It has no way to choose K, which the refined method supplies."""
    k = options.n_regions
    evidence = np.empty(0)
    if k == "auto":
        refined_fit = refined()
        k = refined_fit.n_regions
        evidence = np.array(refined_fit.evidence or ())
    radius = options.radius
    if radius == "auto":
        large_enough = max(max(patch.shape) for patch in sample.patches) > 4 * PAPER_TEXTURE_RADIUS
        radius = PAPER_TEXTURE_RADIUS if large_enough and not independent.holds(sample) else 1
    estimated = team.team(
        sample.codes, sample.valid, sample.n_colors, k, radius, sample.steps, seed=options.seed
    )
    return _fit(sample, options, Regions(*estimated), radius, evidence)


def _fit(sample: Sample, options: Options, unordered: Regions, radius: int, support: Floats) -> Fit:
    """Build a `Fit` from estimated regions and the evidence for their number."""
    if options.method == "paper":
        smoothness = max(1.0, round(0.4 * radius, 1))
    else:
        smoothness = candidates.auto_smoothness(radius)
    regions = _ordered(sample, unordered, keep_empty=options.n_regions != "auto")
    k = len(regions.proportions)
    support = support.copy()
    # A region that the cut left empty has no support, whatever the first look suggested.
    support[np.count_nonzero(regions.proportions) - 1 :] *= unordered.proportions.all()
    evidence = tuple(support[: max(k - 1 + _EXTRA_EVIDENCE, 7)].tolist())
    return Fit(
        encoder=sample.encoder if regions.textures is None else sample.textured(SILENT)[0],
        method=options.method,
        radius=radius,
        smoothness=smoothness,
        auto_smoothness=smoothness,
        components=regions.histograms,
        textures=regions.textures,
        weights=regions.proportions,
        regions=np.arange(1, k + 1),
        notes=_notes(regions, evidence, options),
        evidence=evidence or None,
    )


def _ordered(sample: Sample, regions: Regions, keep_empty: bool) -> Regions:
    """The regions from dark to bright, and empty ones last."""
    empty = (regions.histograms.sum(axis=1) == 0) | (regions.proportions == 0)
    histograms = np.where(empty[:, None], sample.alpha, regions.histograms)
    colors = histograms @ sample.encoder.palette
    order = np.lexsort((colors.mean(axis=1), empty))
    if not keep_empty:
        order = order[~empty[order]]
    textures = regions.textures
    if textures is not None:
        textures = np.where(empty[:, None], 1 / textures.shape[1], textures)[order]
    return Regions(histograms[order], regions.proportions[order], textures)


def _notes(regions: Regions, evidence: tuple[float, ...], options: Options) -> tuple[str, ...]:
    """Return a warning if the image shows fewer regions than were asked for."""
    k = len(regions.proportions)
    n_distinct = int(np.count_nonzero(regions.proportions))
    if options.method == "refined":
        supported = sum(support > UNSUPPORTED for support in evidence)
        n_distinct = min(n_distinct, 1 + supported if max(evidence, default=0) > 1 else 1)
    if n_distinct >= k or options.n_regions == "auto":
        return ()
    return (
        f"The image shows only {plural(n_distinct, 'distinct region')}, fewer than the {k} "
        "asked for; the rest are empty or split one of them. Ask for fewer regions.",
    )
