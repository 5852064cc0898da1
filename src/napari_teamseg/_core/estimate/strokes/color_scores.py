"""What a pixel's own colour adds to the learners' scores.

The learners look at a pixel's surroundings, and strokes seldom lie on a border. So the learners
blur borders, and give the glass beside a tissue to the tissue. Colour puts the borders back.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from ...features import FeaturePyramid
from ...filters import Stack
from ...fit import Floats
from ..sample import SampledPixels, normalised
from .examples import Examples

HISTOGRAM_WEIGHT = 0.22
"""Of the paper's colour histograms, where they tell the regions apart."""

SUREST = 3.5
"""The lead that a learner gives when it is certain: the log of (1 + `FLOOR`) / `FLOOR`."""

MOST_EXAMPLE_ERROR = 0.04
"""Colour alone decides between two regions if it gets at most half this share of their examples
wrong. From this share on it decides nothing. So one stroke on an exception is enough to stop it."""

MOST_IMAGE_ERROR = 0.5
"""The same limit for the learners' labels. It is wide, since those still have their halo."""

MOST_SPECKS = 0.02
"""The same limit for pixels that have the other region's colour while their surroundings do not.
Those are no halo, but specks that the learners mean to keep in their region."""

BORDER_WIDTH = 0.1
"""The share of the way between two regions' colours over which colour becomes certain."""

_SURROUNDINGS = 3  # the level of the pyramid whose colours are those around a pixel


def histograms(chances: Stack, image: SampledPixels) -> Floats:
    """(K, L): each region's colours, with one more pixel for each code, spread like the image."""
    counts = np.array(
        [np.bincount(image.colors, region_chances, len(image.alpha)) for region_chances in chances]
    )
    return normalised(counts + len(image.alpha) * image.alpha / len(chances) + 1e-9)


def color_scores(
    chances: Stack, image: SampledPixels, examples: Examples, pyramid: FeaturePyramid
) -> Floats:
    """(K, L): what each code adds to each region's score.

    ``chances`` are the learners' (K, N) chances for the pixels of ``image``.
    """
    by_region = histograms(chances, image)
    log_ratios = np.log(by_region / by_region.max(axis=0))
    scores = HISTOGRAM_WEIGHT * np.maximum(log_ratios, -SUREST)
    return np.asarray(scores - _halfway_penalties(chances, image, examples, pyramid))


def _halfway_penalties(
    chances: Stack, image: SampledPixels, examples: Examples, pyramid: FeaturePyramid
) -> Floats:
    """(K, L): between two regions of plainly different colour, the border lies halfway.

    A region is penalised for the codes that are nearer the other's mean colour. The two differ
    plainly if that rule agrees with the learners' labels and with the examples.
    """
    by_region = histograms(chances, image)
    members = normalised(chances)
    level = min(_SURROUNDINGS, pyramid.top)
    is_color = [feature == (level, "color") for feature in pyramid.features]
    colors_around = image.features[np.flatnonzero(is_color)].T
    means = by_region @ image.code_colors
    example_colors = examples.points[: means.shape[1]].T  # the first features are the pixel's own
    penalties = np.zeros_like(by_region)
    for region, other in permutations(range(len(means)), 2):
        past_halfway = _past_halfway(image.code_colors, means[region], means[other])
        image_error = by_region[region] @ (past_halfway > 0) + by_region[other] @ (
            past_halfway <= 0
        )

        looks_like_other = _past_halfway(example_colors, means[region], means[other]) > 0
        is_wrong = examples.classes == np.where(looks_like_other, region, other)
        example_error = examples.weights @ is_wrong

        lies_in_region = _past_halfway(colors_around, means[region], means[other]) < -BORDER_WIDTH
        specks = members[region] @ (lies_in_region & (past_halfway[image.colors] > 0))

        error = max(
            image_error / MOST_IMAGE_ERROR, example_error / MOST_EXAMPLE_ERROR, specks / MOST_SPECKS
        )
        plainness = np.clip(2 - 2 * error, 0, 1)
        penalty = SUREST * plainness * np.clip(past_halfway / BORDER_WIDTH, 0, 1)
        penalties[region] = np.maximum(penalties[region], penalty)
    return penalties


def _past_halfway(colors: Floats | Stack, start: Floats, end: Floats) -> Floats:
    """How far (N, D) colours lie beyond the middle of the way from ``start`` to ``end``."""
    way = end - start
    return np.asarray((colors - start) @ way / (way @ way + 1e-12) - 0.5)
