"""Add examples from the regions that are found without strokes, where the strokes allow it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...fit import Floats
from ..clusters import cheapest_pair
from ..sample import SampledPixels, normalised
from .examples import N_FOLDS, PER_REGION, Examples, Numbers, balanced

CLAIMED = 0.15
"""An unsupervised region is part of a painted one if it holds this share of its strokes."""

FOUND_WEIGHT = 3
"""The weight of a region's unpainted examples against its painted ones, which show less of it."""

MOST_SPARE = 4
"""Further regions to try for, while the strokes claim too many of those found."""


EXPLAINED = 0.95
"""If this share of every region's strokes lies in unsupervised regions that are its alone, those
are what the user means. They show far more of each region than the strokes do."""


class Unsupervised(NamedTuple):
    """What is found without strokes. Its regions count from 0."""

    histograms: Floats
    of_points: Numbers
    of_examples: Numbers


def completed(
    examples: Examples,
    image: SampledPixels,
    asked: int | None,
    unsupervised: Callable[[int | None], Unsupervised],
    most: int,
) -> Examples:
    """Add examples until every region has some: ``asked`` regions, or as many as the image shows.

    ``unsupervised(k)`` finds k regions, up to ``most``; for None, as many as there are.
    """
    painted = np.unique(examples.classes)
    k = asked
    if k is None:
        discovered = unsupervised(None)
        extra = min(len(_free(examples, discovered)), len(discovered.histograms) - len(painted))
        k = max(len(painted) + extra, len(examples.testable))
    missing = np.setdiff1d(np.arange(k), painted)
    if not len(missing) and examples.testable.all():  # held-out strokes then keep watch
        return examples
    for count in range(min(k, most), min(k + MOST_SPARE, most) + 1):
        discovered = unsupervised(count)
        free = _free(examples, discovered)
        claims = _claims(examples, discovered)
        region_of = claims.argmax(axis=0)
        explained = np.bincount(region_of, claims.max(axis=0), k)[painted].min() >= EXPLAINED
        if len(free) >= len(missing) > 0 or (explained and not len(missing)):
            break
        if not len(missing) and count > examples.strokes.max():  # a region for each stroke
            break
    if not (len(missing) or explained):
        return examples
    if len(free) < len(missing):  # the strokes are everywhere, so take what they touch least
        free = np.sort(np.argsort(claims.max(axis=0), kind="stable")[: len(missing)])

    region_of[free] = -1
    groups = _joined(free, discovered.histograms, len(missing))
    for region, group in zip(missing, groups, strict=False):
        region_of[group] = region
    classes = region_of[discovered.of_points]
    return _with_sampled_pixels(examples, image, classes, k)


def _with_sampled_pixels(
    examples: Examples, image: SampledPixels, classes: Numbers, k: int
) -> Examples:
    """Add up to `PER_REGION` sampled pixels of each region, whose ``classes`` are -1 for none."""
    rng = np.random.default_rng(0)
    by_region = (np.flatnonzero(classes == region) for region in range(k))
    places = np.concatenate([rng.permutation(members)[:PER_REGION] for members in by_region])
    classes = classes[places]
    weights = np.concatenate(
        [examples.weights, FOUND_WEIGHT * balanced(np.ones(len(places)), classes)]
    )
    return Examples(
        np.hstack([examples.points, image.features[:, places]]),
        np.concatenate([examples.classes, classes]),
        balanced(weights, np.concatenate([examples.classes, classes])),
        np.concatenate([examples.strokes, examples.strokes.max() + 1 + classes]),
        np.concatenate([examples.folds, np.arange(len(places)) % N_FOLDS]),
        np.pad(examples.testable, (0, k - len(examples.testable))),
    )


def _claims(examples: Examples, discovered: Unsupervised) -> Floats:
    """(painted values, found regions): where each value's strokes lie."""
    claims = np.zeros((examples.classes.max() + 1, len(discovered.histograms)))
    np.add.at(claims, (examples.classes, discovered.of_examples), examples.weights)
    return claims


def _free(examples: Examples, discovered: Unsupervised) -> Numbers:
    """The unsupervised regions that occur in the sample and that no stroke claims."""
    present = np.bincount(discovered.of_points, minlength=len(discovered.histograms)) > 0
    return np.flatnonzero(present & (_claims(examples, discovered).max(axis=0) < CLAIMED))


def _joined(free: Numbers, histograms: Floats, count: int) -> list[list[int]]:
    """The free regions in ``count`` groups of the most alike, in their order."""
    groups = [[region] for region in free.tolist()]
    while len(groups) > max(count, 1):
        roots = np.sqrt(normalised(np.array([histograms[group].sum(axis=0) for group in groups])))
        kept, removed = cheapest_pair(-roots @ roots.T)
        groups[kept] += groups.pop(removed)
    return groups
