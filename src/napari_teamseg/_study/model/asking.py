"""Choose the sample points to ask about, from a fit to all that a study has been taught."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._api import asking
from ..._base.checks import whole_number
from ..._base.errors import Message
from ..._base.progress import Progress
from ..._core.estimate.strokes.fit import NothingToLearnError
from ..._core.options import Options
from ..._model.doubt import Place
from ..images import identity, teaching
from ..images.caches import Caches
from ..images.run_length import shape_of
from ..images.teaching import Question
from ..store.records import Contents, OpenedImage, StudyImage
from ..store.writer import Editable
from . import fitting

MOST_QUESTIONS = 5000
"""A third of the pixels that are sampled to choose from. Answers should be learned long before."""


class Asked(NamedTuple):
    """New questions, and what else came to light."""

    questions: list[Question]
    limits: NDArray[np.float64]
    """(C, 2): the range of each channel's values in all the images."""

    failures: dict[str, Message]
    warnings: list[str]


def ask(
    study: Editable, options: Options, n_points: int, seed: int, progress: Progress, caches: Caches
) -> Asked:
    """Choose questions, and note what is predicted for those that are drawn evenly.

    It learns from the latest strokes and answers, and leaves the study's model as it is.
    """
    n_points = whole_number("n_points", n_points, 1, MOST_QUESTIONS)
    seed = whole_number("seed", seed, 0)
    warnings = identity.identify(study, fitting.all_over(study.contents), progress.span(0, 0))
    contents = study.contents
    options = replace(options, method="refined", n_regions=max(len(contents.regions), 1))
    found = _estimate(contents, options, progress, caches)

    names = list(found.opened)
    taken = {
        (index, place)
        for index, name in enumerate(names)
        for place in _taken_places(contents, contents.images[name], found.opened[name])
    }
    rng = np.random.default_rng([seed, len(taken)])
    questions = []
    for index, place, predicted in asking.ask(found.fitted, found.sources, taken, n_points, rng):
        opened = found.opened[names[index]]
        shape = shape_of(opened.source)
        questions.append(Question(names[index], place, shape, opened.full_shape, 0, predicted))
    study.apply(teaching.with_questions, questions, contents.regions)
    limits = found.fitted.estimate.sample.encoder.value_range
    return Asked(questions, limits, found.failures, warnings)


def _estimate(
    contents: Contents, options: Options, progress: Progress, caches: Caches
) -> fitting.Found:
    """A fit to all that has been taught; if that is nothing, only the sample of the images."""
    names = fitting.all_over(contents)
    if teaching.taught_labels(contents):
        with suppress(NothingToLearnError):
            return fitting.estimate(contents, names, options, {}, progress, caches)
    options = replace(options, n_regions=1, pretrained=False)
    return fitting.estimate(contents, names, options, {}, progress, caches)


def _taken_places(contents: Contents, image: StudyImage, opened: OpenedImage) -> list[Place]:
    """Where an image has been answered or skipped, and where a check looks."""
    shape = shape_of(opened.source)
    places = [question.place for question in teaching.questions_of(contents, image, shape)]
    for sample in image.checks:
        places += [teaching.moved(place, sample.shape, shape) for place in sample.places]
    return places
