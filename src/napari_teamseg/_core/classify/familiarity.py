"""Tell how far an image lies from those that each learner was trained on.

A learner is sure, and often wrong, where its features have values that it has never seen. On such
an image it gives way to the learners whose features look as usual.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..filters import Stack

TOLERANCE = 1.1
"""An image may lie this many times as far out as any fitted one, and still be like them."""

STEEPNESS = 5
"""Beyond that, a learner's weight falls with this power of the distance."""

FeatureNumbers = Sequence[NDArray[np.intp]]
"""For each learner, the features that it sees."""


@dataclass(frozen=True, eq=False)
class Familiarity:
    """The usual values of the features in the images that a classifier was fitted on."""

    mean: Stack
    spread: Stack
    """(F,), like ``mean``."""
    usual: Stack
    """For each learner: the greatest distance of any fitted image."""

    @classmethod
    def of(cls, points: Stack, images: NDArray[np.intp], features: FeatureNumbers) -> Familiarity:
        """Measure it on the (F, N) features of sampled pixels, and the image of each."""
        mean = np.rint(points.mean(axis=1))
        spread = np.rint(points.std(axis=1) + 1)
        distances = _distances(points, mean, spread, features)
        by_image = [np.median(distances[:, images == image], axis=1) for image in np.unique(images)]
        return cls(mean, spread, np.max(by_image, axis=0).round(3).astype(np.float32))

    def trust(self, points: Stack, features: FeatureNumbers) -> tuple[float, ...]:
        """For each learner, from 0 to 1: how far it holds on an image with these (F, N) pixels."""
        distances = np.median(_distances(points, self.mean, self.spread, features), axis=1)
        excess = np.maximum(distances / (TOLERANCE * np.maximum(self.usual, 1e-3)), 1)
        # Rounded, so that another processor labels with the same weights.
        return tuple(float(f"{factor:.2g}") for factor in excess.astype(float) ** -STEEPNESS)


def _distances(points: Stack, mean: Stack, spread: Stack, features: FeatureNumbers) -> Stack:
    """(learners, N): each pixel's distance from the mean, in standard deviations a feature."""
    squares = np.square((points - mean[:, None]) / spread[:, None])
    return np.sqrt([squares[numbers].mean(axis=0) for numbers in features])
