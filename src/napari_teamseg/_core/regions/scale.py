"""Decide what kind of regions an image has, how many, and find them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..options import Options
from ..progress import Progress
from . import broad, fine, independent, strokes
from .study import Floats, Regions, Study, normalised

FINE_RADIUS, BROAD_RADIUS = 4, 24
"""What "auto" chooses between: just beyond a lens's blur, and a few cells of tissue."""

BROAD_FROM = 8
"""From this radius on, a cell of a third of it holds enough pixels for a histogram."""

COHERENT, INCOHERENT = 0.5, 0.2
"""Kappa of colour classes at the fine radius: above, they are objects; below, just grain."""

STROKES_APART = 0.53
"""With strokes in place of colour classes: below this kappa, colour cannot tell them apart."""

COMPARTMENTS = 1.45
"""Mean evidence of the broad regions above which the image is made of them. Tissue that is only
patchy stays near 1."""

MOST_CHOSEN = 12
"""Regions that "auto" may find."""


@dataclass(frozen=True)
class Finding:
    regions: Regions
    radius: int
    evidence: Floats


def auto_smoothness(radius: int) -> float:
    """Two outweighs the noise of single pixels; wider grain needs proportionally more."""
    return max(2.0, round(0.4 * radius, 1))


def find(study: Study, options: Options, progress: Progress) -> Finding:
    least = max(strokes.highest(study), 1)

    def count(evidence: Floats) -> int:
        if options.n_regions != "auto":
            return options.n_regions
        supported = 1 + int(np.cumprod(evidence[: MOST_CHOSEN - 1] > 1).sum())
        return max(min(supported, int(np.count_nonzero(study.alpha))), least)

    choosing, finding = progress.span(0, 0.5), progress.span(0.5, 1)
    given = None if options.radius == "auto" else options.radius
    longest = max(max(patch.shape) for patch in study.patches)
    fine_radius = given or min(FINE_RADIUS, max(longest // 8, 1))
    broad_radius = given or min(BROAD_RADIUS, max(longest // 4, 1))

    if options.texture is not True and longest > 2 and independent.holds(study):
        radius = given or 1
        smoothness = auto_smoothness(min(radius, fine_radius, FINE_RADIUS))
        evidence = independent.evidence(study, smoothness, choosing)
        regions = independent.find(study, count(evidence), 1, smoothness, finding)
        return Finding(regions, radius, evidence)

    wants_broad = options.texture is True or (given or 0) >= BROAD_FROM
    phases, grainy = False, False
    if not wants_broad:
        evidence = fine.evidence(study, fine_radius)
        k = count(evidence)
        clumped, kappa = fine.clumps(study, max(k, 2), fine_radius)
        phases, grainy = clumped and kappa > COHERENT, kappa < INCOHERENT
        painted = strokes.color_counts(study, k)
        if np.count_nonzero(painted.any(axis=1)) > 1:
            grainy = _stroke_kappa(study, painted) < STROKES_APART

    if wants_broad or not (given or phases or broad_radius < BROAD_FROM):
        found = broad.survey(study, broad_radius, options.texture is not False, choosing)
        support = broad.evidence(found)
        broad_k = count(support)
        if wants_broad or grainy or support[: max(broad_k - 1, 1)].mean() > COMPARTMENTS:
            smoothness = auto_smoothness(broad_radius)
            regions = broad.find(
                study, found, broad_k, smoothness, options.texture == "auto", finding
            )
            return Finding(regions, broad_radius, support)
    return Finding(fine.find(study, k, fine_radius, phases, finding), fine_radius, evidence)


def _stroke_kappa(study: Study, counts: Floats) -> float:
    """How much better than chance a painted pixel's colour gives its stroke value."""
    counts = counts[counts.any(axis=1)]
    guess = (normalised(counts) @ study.kernel(strokes.KERNEL)).argmax(axis=0)
    right = normalised(counts)[guess, np.arange(study.n_colors)].sum()
    return float((right - 1) / (len(counts) - 1))
