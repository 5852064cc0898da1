"""Learn the regions from examples: fit learners, weigh them on held-out strokes, add a prior."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._base import threads
from ...._base.progress import Progress
from ...classify.classifier import SHARPNESS, Classifier, Learner, TokenLearner, softmax
from ...classify.forest import Forest
from ...features import COLOR, FeaturePyramid
from ...filters import Stack
from ...fit import Floats
from ..sample import SampledPixels, normalised
from .color_scores import color_scores, histograms
from .examples import N_FOLDS, Examples, Numbers, balanced
from .token_sample import TokenSample

_LOCAL = ("pixel", "color", "slope", "curve", "edges")
_WIDE = (*_LOCAL, "mix", "alignment")


class LearnerSpec(NamedTuple):
    """A learner: its finest and coarsest level, its kinds of feature, and its trees if any."""

    levels: tuple[int, int]
    kinds: tuple[str, ...]
    n_trees: int = 0
    depth: int = 0


LEARNERS = (
    LearnerSpec((0, 1), _LOCAL, 8, 6),
    LearnerSpec((1, 3), _LOCAL, 16, 7),
    LearnerSpec((2, 5), _WIDE, 24, 8),
    LearnerSpec((0, 2), _LOCAL),
    LearnerSpec((1, 4), (*_WIDE, "direction", "ridges")),
)
"""Trees give a region several looks; a regression needs fewer strokes. Every further feature is
one more way to fit a few strokes by chance, so only one learner sees them all. Finer learners run
on more cells, and are smaller."""

RIDGE = 0.011
"""Times the root of the number of features: how hard a regression's weights are drawn to 0."""

TOKEN_SPREAD = 0.1
"""The one unit of all the tokens' components, so that the ridge draws weak ones hardest to 0."""

LEAST_ERROR = 0.02
"""A learner is weighed by its odds of being right on held-out strokes. A few strokes cannot show
an error below this."""

PRIOR = 0.3
"""Strokes are balanced and images are not, so rare regions would swell. This much of the log of a
region's share is added; much more, and a rare region shrinks to nothing."""

_NEWTON_STEPS = 20  # with momentum, enough for weights that are drawn to 0 this hard
_FOLD_TREES = 4  # enough to compare the learners
_PRIOR_ROUNDS = 3  # shares and prior depend on each other, and have settled by then
_COVERED_POINTS = 2000  # of the image, on which a stroke's reach is measured


class Learned(NamedTuple):
    """A classifier that was learned from examples, and what it makes of the sample."""

    classifier: Classifier
    histograms: Floats
    proportions: Floats
    guesses: Numbers
    """The region that each example got while it was held out."""
    overlap: Floats
    """(K, K): how much of each region, in the image, might as well be each other one."""
    scale: float
    """The mean of the learners' coarsest cells, in pixels."""


def learn(
    pyramid: FeaturePyramid,
    examples: Examples,
    image: SampledPixels,
    top: int,
    texture: bool,
    seed: int,
    progress: Progress,
    tokens: TokenSample | None = None,
) -> Learned:
    """Learn a classifier from examples, with no level of the pyramid above ``top``.

    ``image`` is a sample of all pixels, painted or not.

    With ``tokens``, their features follow those of the pyramid, in ``examples`` and in ``image``.
    """
    k = len(examples.testable)
    classes = examples.classes
    specs_and_features = [(spec, _features(pyramid, spec, top, texture)) for spec in LEARNERS]
    chosen = [(spec, np.array(features)) for spec, features in specs_and_features if features]
    weights = _by_coverage(
        examples, image, np.array(_features(pyramid, LearnerSpec((0, 3), _LOCAL), top, texture))
    )

    def fitted(job: tuple[LearnerSpec, Numbers, int]) -> tuple[Learner, Stack]:
        """The learner with its scores: on the image, or on the fold that it has not seen."""
        spec, features, fold = job
        points = examples.points[features]
        seen = examples.folds != fold
        fold_weights = balanced(weights * seen, classes) if seen.any() else weights
        rule: Forest | Stack
        if spec.n_trees:
            n_trees = spec.n_trees if fold < 0 else _FOLD_TREES
            rule = Forest.grow(
                points, classes, fold_weights, k, n_trees, spec.depth, len(pyramid.projection), seed
            )
        else:
            rule = _regression(
                points, classes, fold_weights, k, image.mean[features], image.spread[features]
            )
        learner = Learner(features, rule)
        tried = image.features[features] if fold < 0 else np.ascontiguousarray(points[:, ~seen])
        return learner, learner.scores(tried)

    # Fold -1 holds nothing out: those learners are kept, and the others only test them.
    jobs = [(spec, features, fold) for fold in range(-1, N_FOLDS) for spec, features in chosen]
    learners, scores = zip(*threads.parallel_map(fitted, jobs, progress), strict=True)
    held = np.empty((len(chosen), k, len(classes)), np.float32)
    for fold in range(N_FOLDS):
        held[..., examples.folds == fold] = scores[(fold + 1) * len(chosen) :][: len(chosen)]
    odds = [_odds(learner_scores, classes, weights) for learner_scores in held]
    trust = normalised(np.array(odds)).astype(np.float32)
    overall = np.tensordot(trust, scores[: len(chosen)], 1)
    held_out = np.tensordot(trust, held, 1)
    scale = trust @ [pyramid.features[features[-1]].level for _, features in chosen]

    token_learner = None
    if tokens is not None:
        token_features = np.arange(len(pyramid.features), len(examples.points))
        rule, token_scores, token_held_out = _on_tokens(examples, weights, image, token_features)
        # It votes against all our learners together, which see much the same as each other.
        pyramid_odds = _odds(held_out, classes, weights)
        token_odds = _odds(token_held_out, classes, weights)
        share = token_odds / (pyramid_odds + token_odds)
        token_learner = TokenLearner(tokens.source, tokens.on_tokens(rule), share)
        trust = trust * np.float32(1 - share)
        overall = (1 - share) * overall + share * token_scores
        held_out = (1 - share) * held_out + share * token_held_out

    first_chances = softmax(2 * SHARPNESS * (overall + _prior(overall)))
    by_color = color_scores(first_chances, image, examples)
    overall += by_color[:, image.colors]
    prior = _prior(overall)
    chances = softmax(SHARPNESS * (overall + prior))
    final = softmax(4 * SHARPNESS * (overall + prior))

    kept = tuple(
        replace(learner, weight=float(weight))
        for learner, weight in zip(learners, trust, strict=False)
    )
    classifier = Classifier(pyramid, kept, (by_color + prior).astype(np.float32), token_learner)
    return Learned(
        classifier,
        histograms(final, image),
        normalised(final.sum(axis=1)),
        held_out.argmax(axis=0),
        normalised(chances @ chances.T),
        2**scale,
    )


def _odds(held_out: Stack, classes: Numbers, weights: Floats) -> float:
    """A learner's odds of being right, from its (K, N) scores on held-out examples."""
    right = softmax(SHARPNESS * held_out)[classes, np.arange(len(classes))]
    merit = right @ weights / len(held_out)
    return float((merit + LEAST_ERROR) / (1 - merit + LEAST_ERROR))


def _on_tokens(
    examples: Examples, weights: Floats, image: SampledPixels, features: Numbers
) -> tuple[Stack, Stack, Stack]:
    """A regression on the tokens' components; its scores on the image, and on held-out examples."""
    points = examples.points[features]
    classes = examples.classes
    k = len(examples.testable)
    mean = image.mean[features]
    spread = np.full(len(features), TOKEN_SPREAD, np.float32)
    held_out = np.empty((k, len(classes)), np.float32)
    for fold in range(N_FOLDS):
        seen = examples.folds != fold
        fold_weights = balanced(weights * seen, classes) if seen.any() else weights
        learner = Learner(features, _regression(points, classes, fold_weights, k, mean, spread))
        held_out[:, ~seen] = learner.scores(np.ascontiguousarray(points[:, ~seen]))
    rule = _regression(points, classes, weights, k, mean, spread)
    return rule, Learner(features, rule).scores(image.features[features]), held_out


def _features(pyramid: FeaturePyramid, spec: LearnerSpec, top: int, texture: bool) -> list[int]:
    """The numbers of the pyramid's features that a learner sees."""
    return [
        number
        for number, (level, kind) in enumerate(pyramid.features)
        if spec.levels[0] <= level <= min(spec.levels[1], top)
        and kind in spec.kinds
        and (texture or kind in COLOR)
    ]


def _by_coverage(examples: Examples, image: SampledPixels, features: Numbers) -> Floats:
    """Weights by the root of how much of the image looks most like each stroke.

    Corrections lie on oddities. At full weight they would move the border for the usual pixels too.
    """
    mean = image.mean[features, None]
    spread = image.spread[features, None]
    painted = (examples.points[features] - mean) / spread
    others = (image.features[features, :: -(-len(image.colors) // _COVERED_POINTS)] - mean) / spread
    nearest_example = (2 * others.T @ painted - (painted**2).sum(axis=0)).argmax(axis=1)
    n_strokes = examples.strokes.max() + 1
    covered = np.bincount(examples.strokes[nearest_example], minlength=n_strokes)[examples.strokes]
    coverage = balanced(covered / np.bincount(examples.strokes)[examples.strokes], examples.classes)
    relative = coverage * np.bincount(examples.classes)[examples.classes]
    return balanced(examples.weights * np.sqrt(relative + 0.1), examples.classes)


def _regression(
    points: Stack, classes: Numbers, weights: Floats, k: int, mean: Stack, spread: Stack
) -> Stack:
    """Multinomial logistic regression, by Newton steps under Böhning's fixed bound."""
    rows = np.vstack(
        [(points - mean[:, None]) / spread[:, None], np.ones(len(classes), np.float32)]
    )
    weighted = (rows * (weights / weights.sum()).astype(np.float32)).T
    ridge = np.append(np.full(len(points), RIDGE * len(points) ** 0.5), 1e-4).astype(np.float32)
    inverse = np.linalg.inv(rows @ weighted / 2 + np.diag(ridge))
    targets = np.eye(k, dtype=np.float32)[:, classes]
    coefficients = ahead = np.zeros((k, len(rows)), np.float32)
    for step in range(_NEWTON_STEPS):
        gradient = (softmax(ahead @ rows) - targets) @ weighted + ahead * ridge
        before = coefficients
        coefficients = ahead - gradient @ inverse
        ahead = coefficients + np.float32(step / (step + 3)) * (coefficients - before)
    unscaled = coefficients[:, :-1] / spread
    return np.column_stack([unscaled, coefficients[:, -1] - unscaled @ mean]).astype(np.float32)


def _prior(scores: Stack) -> NDArray[np.float32]:
    """(K, 1): what to add to each region's scores for its share of the image. See `PRIOR`."""
    prior = np.zeros((len(scores), 1), np.float32)
    for _ in range(_PRIOR_ROUNDS):
        shares = softmax(SHARPNESS * (scores + prior)).mean(axis=1, keepdims=True)
        prior = PRIOR * np.log(shares + 1e-3)
    return prior
