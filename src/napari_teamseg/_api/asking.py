"""What a fit can say about asking: where to ask next, and which answers and images are in doubt."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._base.progress import SILENT
from .._core.estimate import questions
from .._core.estimate.questions import Candidates
from .._core.estimate.strokes.answers import STROKES_WORTH
from .._core.fit import Floats
from .._image.source import Source
from .._model import doubt
from .._model.doubt import Place
from .fitting import Fitted, answered_points

CONTRADICTED = 0.1
"""An answer deserves a second look if all else gives its region less than this chance."""


class Question(NamedTuple):
    """A pixel to ask about, in one of a fit's images."""

    image: int
    place: Place
    predicted: int
    """The label that the fit expects, if the pixel was drawn evenly. Otherwise 0."""


def ask(
    fitted: Fitted,
    sources: Sequence[Source],
    taken: Collection[tuple[int, Place]],
    count: int,
    rng: np.random.Generator,
) -> list[Question]:
    """Choose up to ``count`` questions, none of them at an image and a place that is ``taken``."""
    candidates = _candidates(fitted)
    places = candidates.places.copy()
    zooms = np.array(fitted.zooms)[candidates.images, None]
    last = np.array([source.shape[1:] for source in sources])[candidates.images] - 1
    places[:, 2:] = np.minimum((places[:, 2:] + 0.5) * zooms, last)
    pixels = list(zip(candidates.images.tolist(), map(tuple, places.tolist()), strict=True))
    open_at = {pixel: index for index, pixel in enumerate(pixels) if pixel not in taken}
    is_open = np.zeros(len(pixels), bool)
    is_open[list(open_at.values())] = True

    chosen = []
    for index, is_even in questions.choose(candidates, is_open, _head_starts(sources), count, rng):
        predicted = 0
        if is_even and candidates.chances is not None:
            predicted = int(candidates.chances[:, index].argmax()) + 1
        chosen.append(Question(*pixels[index], predicted))
    return chosen


def used_answers(fitted: Fitted) -> list[int]:
    """The image of each answer that the fit has learned from."""
    lesson = fitted.estimate.lesson
    if lesson is None or lesson.answers is None:
        return []
    return [point.image for point in lesson.answers.points]


def contradicted(fitted: Fitted, sources: Sequence[Source]) -> list[tuple[int, Place]]:
    """The image and the place of each answer that the rest contradict, the clearest first."""
    lesson = fitted.estimate.lesson
    if lesson is None or lesson.answers is None:
        return []
    answer_at = answered_points(sources, fitted.zooms)
    doubtful = []
    for index in np.argsort(lesson.support):
        if lesson.support[index] < CONTRADICTED:
            point = lesson.answers.points[index]
            frame, z, y, x, _ = answer_at[point]
            doubtful.append((point.image, (frame, z, y, x)))
    return doubtful


def images_in_doubt(fitted: Fitted, sources: Sequence[Source]) -> list[int]:
    """The images that still need answers, those that need them most first."""
    answered_images = used_answers(fitted)
    if not answered_images:
        return []
    uncertainty = _candidates(fitted).uncertainty_by_image(len(sources))
    n_answers = np.bincount(answered_images, minlength=len(sources)) + _head_starts(sources)
    errors = np.array(list(map(doubt.error_with_answers, uncertainty, n_answers)))
    return [int(image) for image in np.argsort(-errors) if errors[image] >= doubt.SETTLED]


def _candidates(fitted: Fitted) -> Candidates:
    _, sample, lesson = fitted.estimate
    return Candidates.of(sample, sample.points(SILENT), lesson)


def _head_starts(sources: Sequence[Source]) -> Floats:
    return np.array([0.0 if source.hints is None else STROKES_WORTH for source in sources])
