"""Say when a result should not be trusted."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.words import short_list
from .fit import Fit

ALIKE = 0.03
"""Bhattacharyya distance below which two regions are barely distinguishable. The closest of the
paper's synthetic regions, which are still found, lie a little above it."""

CONFUSED = 0.25
"""The share of a region's held-out strokes that may go wrong without a warning. Borders and thin
parts cost a good model up to about this much."""

ONE_REGION = 0.93
"""An image with this share of one region is that region, specks and rims aside."""

OVERLAP = 0.05
"""Regions that are clearly apart share less than this, along their borders."""

DISAGREEMENT = 0.1
"""Estimated and measured proportions are normally within half of this."""


def diagnose(fit: Fit, pixels: NDArray[Any]) -> list[str]:
    """Warnings, given each region's pixels in the images that were fitted."""
    notes = []
    measured = pixels / pixels.sum()
    distances = _distances(fit.histograms)
    if fit.textures is not None:
        distances += _distances(fit.pooled(fit.textures))
    present = np.flatnonzero(fit.proportions)
    alike = [f"{a + 1} and {b + 1}" for a, b in combinations(present, 2) if distances[a, b] < ALIKE]
    if alike and fit.classifier is None:  # a classifier sees more than these histograms
        notes.append(
            f"Regions {short_list(alike, 3)} are barely "
            "distinguishable, so the border between them is uncertain. Merge them, ask for fewer "
            "regions, or paint hints."
        )
    worst = int(np.abs(fit.proportions - measured).argmax())
    if abs(fit.proportions[worst] - measured[worst]) > DISAGREEMENT:
        notes.append(
            f"The estimated and measured proportions of region {worst + 1} disagree "
            f"({fit.proportions[worst]:.0%} and {measured[worst]:.0%}), so the model may not suit "
            "the image. Look at the labels, and try another radius, smoothness or number of "
            "regions."
        )
    if not pixels.all() and not fit.notes:  # the fit's notes would have said so
        empty = ", ".join(str(label) for label in np.flatnonzero(pixels == 0) + 1)
        notes.append(
            f"Only {np.count_nonzero(pixels)} of the {fit.n_regions} regions were found: no pixel "
            f"has label {empty}. Ask for fewer regions, or lower the smoothness."
        )
    return notes


def confusions(held_out: NDArray[np.float64], overlap: NDArray[np.float64]) -> tuple[str, ...]:
    """A warning that names the painted regions whose held-out strokes go to another.

    A stroke that is the only one on its look must fail when it is held out. That is no confusion
    if, with all strokes, the two regions hardly ``overlap`` in the image.
    """
    wrong = held_out * (1 - np.eye(len(held_out))) * (overlap > OVERLAP)
    parts = [
        f"region {region + 1} is taken for region {wrong[region].argmax() + 1} "
        f"({held_out[region, region]:.0%} right)"
        for region in np.flatnonzero(wrong.sum(axis=1) > CONFUSED)
    ]
    if not parts:
        return ()
    return (
        f"On strokes that were held out, {', and '.join(parts)}. Paint more strokes on these "
        "regions, in other places and where the confidence is low.",
    )


def coinciding(shares: NDArray[np.float64]) -> list[str]:
    """A warning if each image is nearly all one region, given the (images, K) shares."""
    if len(set(shares.argmax(axis=1))) < 2 or shares.max(axis=1).mean() < ONE_REGION:
        return []
    return [
        "The regions coincide with the images: each is nearly all one region, so the model may "
        "only tell the images apart. Look at the labels. If they differ in stain or set-up, fit "
        "them apart, or paint strokes on several."
    ]


def _distances(histograms: NDArray[np.float64]) -> NDArray[np.float64]:
    """The Bhattacharyya distance between each pair of histograms."""
    roots = np.sqrt(histograms)
    return np.asarray(-np.log(np.maximum(roots @ roots.T, 1e-12)))
