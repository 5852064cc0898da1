"""Turn answers at sample points into examples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._base.area import Area
from ...._base.boxes import Box, whole
from ...._base.progress import SILENT, Progress
from ...._image.patch import Patch
from ...filters import Stack
from ..sample import Sample
from .examples import N_FOLDS, Examples, balanced
from .token_sample import TokenSample

STROKES_WORTH = 20
"""All strokes of one region weigh as much as this many answers, however much was painted."""

_AROUND = np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
"""An answer gives an example at each of these offsets along Y and X: enough to fill a leaf."""


class AnsweredPoint(NamedTuple):
    """An answer, at a place in the model's pixels."""

    image: int
    frame: int
    z: int
    y: int
    x: int
    label: int


@dataclass(frozen=True)
class Answers:
    """The answers of a fit, and how to read the pixels around one."""

    points: tuple[AnsweredPoint, ...]
    surroundings: Callable[[AnsweredPoint], Patch]


class DescribedAnswers(NamedTuple):
    """The answers that lie on analysed pixels, with their features."""

    points: tuple[AnsweredPoint, ...]
    features: Stack
    """(F, offsets, A). The first offset is the answered pixel itself."""
    colors: NDArray[np.uint16]
    """(A,): the code of each answered pixel."""


def describe(
    answers: Answers, sample: Sample, tokens: TokenSample | None, progress: Progress
) -> DescribedAnswers | None:
    """Find the features of the answers; None if all are left out. The sample keeps them."""
    described = {}
    for index, point in enumerate(answers.points):
        progress(index / len(answers.points))
        key = "answer", point._replace(label=0), tokens
        features = sample.cached(key, partial(_describe_one, answers, point, sample, tokens))
        if features is not None:
            described[point] = features
    if not described:
        return None
    columns, colors = zip(*described.values(), strict=True)
    return DescribedAnswers(tuple(described), np.stack(columns, axis=2), np.array(colors))


def with_answers(strokes: Examples | None, answers: DescribedAnswers, k: int) -> Examples:
    """The examples of any strokes, and then those of the answers, for ``k`` regions."""
    n_features, n_offsets, n_answers = answers.features.shape
    answered = np.array([point.label - 1 for point in answers.points], np.intp)
    folds = np.empty(n_answers, np.intp)
    folds[np.argsort(answered, kind="stable")] = np.arange(n_answers) % N_FOLDS
    n_sources = np.bincount(answered, minlength=k)  # of separate answers and strokes

    points = answers.features.reshape(n_features, -1)
    classes = np.tile(answered, n_offsets)
    weights = np.full(len(classes), 1 / n_offsets)
    units = np.tile(np.arange(n_answers), n_offsets)
    folds = np.tile(folds, n_offsets)
    if strokes is not None:
        n_sources[np.unique(strokes.classes)] += 1
        n_sources[: len(strokes.testable)] += strokes.testable
        points = np.hstack([strokes.points, points])
        classes = np.concatenate([strokes.classes, classes])
        weights = np.concatenate([STROKES_WORTH * strokes.weights, weights])
        units = np.concatenate([strokes.strokes, strokes.strokes.max() + 1 + units])
        folds = np.concatenate([strokes.folds, folds])
    first = len(classes) - n_offsets * n_answers
    return Examples(
        points,
        classes,
        balanced(weights, classes),
        units,
        folds,
        testable=n_sources >= 2,
        answers=first + np.arange(n_answers),
        answer_colors=answers.colors,
    )


def _only_point(patch: Patch, z: int, y: int, x: int) -> tuple[Patch, Box]:
    """A patch in which just one pixel of the frame is wanted, and that pixel's box in it."""
    within_patch = np.clip(np.subtract((z, y, x), patch.origin), 0, np.subtract(patch.shape, 1))
    plane, row, column = (slice(index, index + 1) for index in within_patch.tolist())
    box = plane, row, column
    wanted = Area.around(box, patch.shape).mask(whole(patch.shape))
    return replace(patch, wanted=wanted), box


def _describe_one(
    answers: Answers, point: AnsweredPoint, sample: Sample, tokens: TokenSample | None
) -> tuple[Stack, np.uint16] | None:
    """The (F, offsets) features and the colour code of a point; None if it is left out."""
    patch = answers.surroundings(point)
    narrowed, box = _only_point(patch, point.z, point.y, point.x)
    z, y, x = (side.start for side in box)
    if patch.valid is not None and not patch.valid[z, y, x]:
        return None
    rows, columns = (_AROUND + np.array([y, x])).T
    planes = np.full(len(rows), z)
    places = np.ravel_multi_index((planes, rows, columns), patch.shape, mode="clip")
    if patch.valid is not None:
        places = np.where(patch.valid.ravel()[places], places, places[0])
    description, codes = sample.described(patch, SILENT)
    features = description.at(places)
    if tokens is not None:
        features = np.vstack([features, tokens.features([narrowed], [places], SILENT)])
    return features, codes[z, y, x]
