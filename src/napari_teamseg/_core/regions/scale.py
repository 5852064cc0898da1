"""Decide what kind of regions an image has, how many, and find them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..options import Options
from ..progress import Progress
from . import broad, fine, independent, strokes
from .study import Floats, Regions, Study

FINE_RADIUS, BROAD_RADIUS = 4, 24
"""What "auto" chooses between: just beyond a lens's blur, and a few cells of tissue."""

BROAD_FROM = 8
"""From this radius on, a cell of a third of it holds enough pixels for a histogram."""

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
    """Try the kinds of region in turn, from the one that is surest to recognise."""
    choosing, finding = progress.span(0, 0.5), progress.span(0.5, 1)
    given = None if options.radius == "auto" else options.radius
    longest = max(max(patch.shape) for patch in study.patches)
    fine_radius = min(FINE_RADIUS, max(longest // 8, 1))
    broad_radius = given or min(BROAD_RADIUS, longest // 4)

    if options.texture is not True and longest > 2 and _is_independent(study, options, fine_radius):
        smoothness = auto_smoothness(1)
        evidence = independent.evidence(study, fine_radius, smoothness, choosing)
        regions = independent.find(study, _count(study, options, evidence), smoothness, finding)
        return Finding(regions, given or 1, evidence)

    def broadly() -> Finding:
        found = broad.survey(study, broad_radius, options.texture is not False, choosing)
        evidence, smoothness = broad.evidence(found), auto_smoothness(broad_radius)
        k, optional = _count(study, options, evidence), options.texture == "auto"
        regions = broad.find(study, found, k, smoothness, optional, finding)
        return Finding(regions, max(broad_radius, 1), evidence)

    if options.texture is True or (given or 0) >= BROAD_FROM:
        return broadly()
    radius = given or _color_radius(study, options, fine_radius)
    evidence = fine.evidence(study, radius)
    k = _count(study, options, evidence)
    # Separate clumps of colour are phases, unless they are as small as a texture's grain.
    plain = fine.has_phases(study, k, radius) and (
        radius == fine_radius or (radius > 1 and fine.clumping(study, k) > fine.CLEAN)
    )
    if not (given or plain or broad_radius < BROAD_FROM):
        if evidence[0] < 1 or not strokes.differ_in_color(study, k):
            return broadly()
        support = broad.evidence(
            broad.survey(study, broad_radius, options.texture is not False, choosing)
        )
        broad_k = max(_count(study, options, support), 2)
        # The better colour classes hold together, the clearer compartments must be to win.
        bar = max(1, fine.coherence(study, broad_k, radius))
        if radius == fine_radius or fine.has_phases(study, k, radius):
            bar *= COMPARTMENTS
        if support[: broad_k - 1].mean() > bar:
            return broadly()
    return Finding(fine.find(study, k, radius, finding), radius, evidence)


def _is_independent(study: Study, options: Options, radius: int) -> bool:
    if not independent.holds(study):
        return False
    # Evening out the light leaves the noise uneven, which an exact likelihood would pick up.
    evened = study.encoder.evens and any(patch.shading for patch in study.patches)
    if not evened:
        return True
    k = max(_count(study, replace(options, n_regions="auto"), fine.evidence(study, radius)), 2)
    return not fine.has_phases(study, k, radius)


def _color_radius(study: Study, options: Options, widest: int) -> int:
    """The widest radius over which colours hold together: less than usual for specks."""
    for radius in (widest, *(r for r in (2, 1) if r < widest)):
        evidence = fine.evidence(study, radius)
        k = _count(study, options, evidence)
        if fine.clumping(study, k) > 1:
            if fine.has_phases(study, k, radius):
                return radius
        elif evidence[0] > 1 and (radius == widest or fine.is_specks(study, radius)):
            return radius
    return widest


def _count(study: Study, options: Options, evidence: Floats) -> int:
    """K: as asked, or as many as the evidence supports and the strokes need."""
    if options.n_regions != "auto":
        return options.n_regions
    supported = 1 + int(np.cumprod(evidence[: MOST_CHOSEN - 1] > 1).sum())
    return max(min(supported, int(np.count_nonzero(study.alpha))), strokes.highest(study))
