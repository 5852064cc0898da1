"""Choose the sample points at which an answer would teach the classifier most."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..filters import Stack
from ..fit import Floats
from .sample import Sample, SampledPixels
from .strokes.examples import Numbers
from .strokes.fit import Lesson
from .strokes.learners import LearnerSpec

EVERY = 4
"""One question in this many is drawn evenly. Those find errors of which the classifier is sure,
and give it an honest score."""

DOUBT_POWER = 3
"""Within an image, a pixel's chance of being asked about rises with this power of its doubt."""

RARITY_POWER = 0.25
"""It also rises with this power of how rare its region is, or small regions would get none."""

FAR_ENOUGH = 0.8
"""Pixels beyond this quantile of distance from the earlier points are all new enough. Otherwise
every question would be about a speck of dirt."""

_LOOKS = LearnerSpec((1, 3), ("color", "edges"))  # the features by which points are alike
_RAREST = 0.02  # added to a region's share


class Choice(NamedTuple):
    """A chosen candidate."""

    candidate: int
    is_even: bool


@dataclass(frozen=True)
class Candidates:
    """The sampled pixels of a fit, as places to ask about."""

    images: Numbers
    """(N,)."""
    places: NDArray[np.int64]
    """(N, 4): frame, Z, Y and X, in the model's pixels."""
    looks: Stack
    """(D, N): a few of their features, in standard deviations."""
    chances: Stack | None
    """(K, N); None while nothing has been taught."""
    answered_images: Numbers
    answered_looks: Stack
    """(A,) and (D, A): the same for the points that have an answer."""

    @classmethod
    def of(cls, sample: Sample, pixels: SampledPixels, lesson: Lesson | None) -> Candidates:
        places = []
        for patch, positions in zip(sample.patches, pixels.places, strict=True):
            within_frame = np.transpose(np.unravel_index(positions, patch.shape)) + patch.origin
            places.append(np.insert(within_frame, 0, patch.frame, axis=1))
        features = _LOOKS.features(sample.pyramid, sample.pyramid.top, texture=True)
        mean = pixels.mean[features, None]
        spread = pixels.spread[features, None]
        answered_images = np.zeros(0, np.intp)
        answered_features = np.zeros((len(features), 0), np.float32)
        if lesson is not None and lesson.answers is not None:
            answered_images = np.array([point.image for point in lesson.answers.points])
            answered_features = lesson.answers.features[features, 0]
        return cls(
            images=pixels.images,
            places=np.concatenate(places),
            looks=(pixels.features[features] - mean) / spread,
            chances=None if lesson is None else lesson.chances,
            answered_images=answered_images,
            answered_looks=(answered_features - mean) / spread,
        )

    def uncertainty_by_image(self, n_images: int) -> Floats:
        """The share of each image's pixels that the classifier expects to get wrong."""
        counts = np.bincount(self.images, minlength=n_images)
        wrong = None if self.chances is None else 1 - self.chances.max(axis=0)
        return np.asarray(np.bincount(self.images, wrong, n_images) / np.maximum(counts, 1))


def choose(
    candidates: Candidates,
    is_open: NDArray[np.bool_],
    head_starts: Floats,
    count: int,
    rng: np.random.Generator,
) -> list[Choice]:
    """Choose up to ``count`` of the open candidates, in the order in which to ask.

    ``head_starts`` has an entry for each image: how many answers its strokes are worth.
    """
    n_images = len(head_starts)
    is_open = is_open.copy()
    interest = _interest(candidates.chances, len(is_open))
    distances = _distances_from_answers(candidates)
    # By the root, so that an image with one small doubtful thing still gets its turn.
    need = np.sqrt(candidates.uncertainty_by_image(n_images) + 1e-9)
    need *= rng.uniform(0.99, 1, n_images)  # or equal images would go by the order of their names
    n_answers = head_starts + np.bincount(candidates.answered_images, minlength=n_images)
    even_turns = rng.random(n_images)
    first_even = rng.integers(EVERY)

    choices = []
    for number in range(min(count, int(is_open.sum()))):
        has_open = np.bincount(candidates.images[is_open], minlength=n_images) > 0
        is_even = bool(number % EVERY == first_even)
        if is_even:  # each image without strokes in turn, or each image if all have some
            image = np.lexsort((even_turns, head_starts > 0, ~has_open))[0]
            even_turns[image] += 1
        else:
            image = np.argmax(has_open * need / (n_answers + 1))
        members = np.flatnonzero(is_open & (candidates.images == image))
        weights = np.ones(len(members))
        if not is_even:
            weights = interest[members] * _novelty(distances[members])
        index = int(rng.choice(members, p=weights / weights.sum()))

        choices.append(Choice(index, is_even))
        is_open[index] = False
        n_answers[image] += 1
        look = candidates.looks[:, index, None]
        new_distances = _squared_distances(candidates.looks[:, members], look)
        distances[members] = np.minimum(distances[members], new_distances)
    return choices


def _interest(chances: Stack | None, n_candidates: int) -> Floats:
    """How much each candidate is in doubt between its two likeliest regions."""
    if chances is None:
        return np.ones(n_candidates)
    *_, second, first = np.sort(chances, axis=0).astype(np.float64)
    share_of_region = chances.mean(axis=1)[chances.argmax(axis=0)]
    doubt = 1 - (first - second)
    return np.asarray(doubt**DOUBT_POWER / (share_of_region + _RAREST) ** RARITY_POWER + 1e-30)


def _distances_from_answers(candidates: Candidates) -> Floats:
    """How unlike each candidate is to the answered points of its image, or else to all of them."""
    distances = np.full(len(candidates.images), np.inf)
    if not len(candidates.answered_images):
        return distances
    for image in np.unique(candidates.images):
        members = candidates.images == image
        is_here = candidates.answered_images == image
        answered = candidates.answered_looks
        if is_here.any():
            answered = answered[:, is_here]
        distances[members] = _squared_distances(candidates.looks[:, members], answered)
    return distances


def _novelty(distances: Floats) -> Floats:
    if np.isinf(distances).any():  # there is no earlier point
        return np.ones(len(distances))
    return np.asarray(np.minimum(distances, np.quantile(distances, FAR_ENOUGH)) + 1e-6)


def _squared_distances(looks: Stack, others: Stack) -> Floats:
    """From each of the (D, N) looks to the nearest of the (D, M) others."""
    squares = (looks**2).sum(axis=0)[:, None] - 2 * looks.T @ others + (others**2).sum(axis=0)
    return np.asarray(squares.min(axis=1).clip(0), np.float64)
