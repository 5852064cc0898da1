"""Several small learners, each on its own pyramid levels, whose log-probabilities are averaged."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._base import threads
from ..._base.boxes import Box, Shape, Steps, extent, grown, split, whole, within
from ..._base.progress import Progress
from ..._image.patch import Patch
from .. import filters
from ..feature_source import FeatureSource
from ..features import COLOR, UNIT, Description, FeaturePyramid, blocks
from ..filters import Stack
from ..pretrained.tokens import CELL, Tokens
from ..quantize.encoder import Encoder
from . import geodesic, margins
from .forest import Forest

FLOOR = np.float32(0.03)
"""Added to every chance, so that one learner that is sure and wrong cannot outvote the others."""

SHARPNESS = np.float32(2)
"""An average of log-chances is too timid; times this, it is about as sure as it is right."""

PIECE_BYTES = 2**29
"""A patch whose features would take more is described piece by piece."""

_PIECE_STEP = (32, 512, 512)  # pieces start at multiples of this, so they share the patch's cells


@dataclass(frozen=True, eq=False)
class Learner:
    features: NDArray[np.intp]
    """Their numbers in the feature pyramid, rising."""
    rule: Forest | Stack
    """Trees, or a logistic regression: (K, F + 1) weights, with the intercept last."""
    weight: float = 1.0

    def scores(self, points: Stack) -> Stack:
        """(K, N) log-chances for (F, N) points that have just this learner's features."""
        if isinstance(self.rule, Forest):
            return _floored_log(self.rule.chances(points))
        return _floored_log(softmax(filters.weighed(points, self.rule)))


@dataclass(frozen=True, eq=False)
class TokenLearner:
    """A logistic regression on a pretrained network's tokens."""

    source: Tokens
    rule: Stack
    """(K, F + 1) weights, with the intercept last."""
    weight: float

    def logits(self, tokens: Stack) -> Stack:
        """(K, Z, Y, X) for (Z, Y, X, F) tokens. Unlike BLAS, einsum sums alike in any box."""
        sums = np.einsum("zyxf,kf->kzyx", tokens, self.rule[:, :-1])
        return np.ascontiguousarray(sums + self.rule[:, -1, None, None, None])


@dataclass(frozen=True, eq=False)
class Classifier:
    pyramid: FeaturePyramid
    learners: tuple[Learner, ...]
    by_color: Stack
    """(K, L): the score that each colour code adds, with the region's prior."""
    token_learner: TokenLearner | None = None

    @property
    def sources(self) -> list[FeatureSource]:
        learner = self.token_learner
        return [self.pyramid] if learner is None else [self.pyramid, learner.source]

    @property
    def texture(self) -> bool:
        used = (self.pyramid.features[number] for each in self.learners for number in each.features)
        return len(self.sources) > 1 or any(feature.kind not in COLOR for feature in used)

    def without_network(self) -> Classifier:
        """With the other learners alone, whose weights then add up to 1 again."""
        if self.token_learner is None:
            return self
        total = sum(each.weight for each in self.learners) or 1
        learners = tuple(replace(each, weight=each.weight / total) for each in self.learners)
        return Classifier(self.pyramid, learners, self.by_color)

    def reach(self, steps: Steps) -> Shape:
        """How far away a pixel or a stroke can change a code."""
        z, y, x = np.max([source.reach(steps) for source in self.sources], axis=0).tolist()
        return z, max(y, geodesic.REACH), max(x, geodesic.REACH)

    def bytes_needed(self, n_pixels: int) -> int:
        """The most memory that `encode` takes."""
        return min(math.ceil(n_pixels * self._bytes_per_pixel), 2 * PIECE_BYTES)

    @property
    def _bytes_per_pixel(self) -> float:
        return sum(source.bytes_per_pixel() for source in self.sources) + 6 * len(self.by_color)

    def encode(
        self, encoder: Encoder, patch: Patch, members: NDArray[np.bool_], progress: Progress
    ) -> NDArray[np.uint16]:
        """Each pixel's scores as a code. ``members`` gives the classes of each stroke value."""
        out = np.empty(patch.shape, np.uint16)
        pieces = list(
            split(whole(patch.shape), int(PIECE_BYTES / self._bytes_per_pixel), _PIECE_STEP)
        )
        cell = np.lcm.reduce([source.grid(patch.steps) for source in self.sources]).tolist()
        margin = [
            -(-n // side) * side for n, side in zip(self.reach(patch.steps), cell, strict=True)
        ]
        for index, box in enumerate(pieces):
            step, wider = progress.part(index, len(pieces)), grown(box, margin)
            piece = patch.part(wider)
            tokens = None
            if self.token_learner is not None:
                tokens = self.token_learner.source.describe(encoder, piece, step.span(0, 0.9))
                step = step.span(0.9, 1)
            colors = encoder.color_codes(piece, step.span(0, 0.1))
            described = self.pyramid.describe(encoder, piece, colors, step.span(0.1, 0.4))
            codes = self.codes(described, colors, tokens, piece, members, step.span(0.4, 1))
            out[box] = codes[within(box, wider)]
        return out

    def codes(
        self,
        described: Description,
        colors: NDArray[np.uint16],
        tokens: Stack | None,
        patch: Patch,
        members: NDArray[np.bool_],
        progress: Progress,
    ) -> NDArray[np.uint16]:
        """`encode`, for a patch whose features, colour codes and any tokens are at hand."""
        scores = None
        for grid, span in ((2, (0, 0.1)), (1, (0.1, 0.35)), (0, (0.35, 0.85))):
            scores = self._scores(described, grid, scores, progress.span(*span))
            if grid == 1 and self.token_learner is not None:
                assert tokens is not None
                _add_token_scores(self.token_learner, tokens, described.cells[1], scores)
        assert scores is not None
        pulls = _pulls(described, scores, patch, members, progress.span(0.85, 0.95))
        out = np.empty(patch.shape, np.uint16)

        def pack(box: Box) -> None:
            total = scores[:, *box] + self.by_color.take(colors[box], axis=1)
            if pulls is not None:
                total += filters.enlarged(pulls, described.factors(1, 0), box)
            out[box] = margins.codes(total)

        threads.each(pack, blocks(patch.shape), progress.span(0.95, 1))
        return out

    def _scores(
        self, described: Description, grid: int, coarser: Stack | None, progress: Progress
    ) -> Stack:
        """On the cells of one level: the scores from above, and those of its own learners."""
        shape = described.levels[grid].shape[1:]
        out = np.zeros((len(self.by_color), *shape), np.float32)
        own = [
            each for each in self.learners if self.pyramid.features[each.features[0]].level == grid
        ]
        scorers = [(each.weight, _scorer(each, described, grid)) for each in own]

        def fill(box: Box) -> None:
            total = out[:, *box]
            if coarser is not None:
                total += filters.enlarged(coarser, described.factors(grid + 1, grid), box)
            for weight, scorer in scorers:
                total += np.float32(weight) * scorer(box)

        threads.each(fill, blocks(shape), progress)
        return out


def softmax(scores: Stack) -> Stack:
    """Chances from (K, ...) scores."""
    chances = np.exp(scores - scores.max(axis=0))
    return np.asarray(chances / chances.sum(axis=0))


def _floored_log(chances: Stack) -> Stack:
    chances += FLOOR
    return np.asarray(np.log(chances, out=chances))


def _add_token_scores(learner: TokenLearner, tokens: Stack, cell: Shape, scores: Stack) -> None:
    """To the scores on a grid of such cells, which may pool planes."""
    logits = learner.logits(tokens)
    if cell[0] > 1:
        starts = np.arange(0, logits.shape[1], cell[0])
        counts = np.diff(starts, append=logits.shape[1]).astype(np.float32)
        logits = np.asarray(np.add.reduceat(logits, starts, axis=1) / counts[:, None, None])
    factors = 1, CELL[1] // cell[1], CELL[2] // cell[2]
    for box in blocks(scores.shape[1:]):
        chances = softmax(filters.enlarged(logits, factors, box))
        scores[:, *box] += np.float32(learner.weight) * _floored_log(chances)


def _scorer(learner: Learner, described: Description, grid: int) -> partial[Stack]:
    """What gives a learner's scores in a box of cells."""
    if isinstance(learner.rule, Forest):
        return partial(_forest_scores, learner, described, grid)
    # A sum of features is the sum of each level's, so coarse levels are weighed on their own cells.
    weights = np.zeros((len(learner.rule), len(described.pyramid.features)), np.float32)
    weights[:, learner.features] = learner.rule[:, :-1]
    rules = [
        np.pad(part, [(0, 0), (0, 1)])
        for part in np.hsplit(weights, described.pyramid.starts[1:-1])
    ]
    rules[grid][:, -1] = learner.rule[:, -1]
    coarse = {
        level: filters.weighed(described.levels[level], rules[level])
        for level, _ in described.by_level(learner.features)[1:]
    }
    return partial(_linear_scores, rules[grid], coarse, described, grid)


def _forest_scores(learner: Learner, described: Description, grid: int, box: Box) -> Stack:
    points = described.within(learner.features, grid, box)
    return learner.scores(points.reshape(len(points), -1)).reshape(-1, *extent(box))


def _linear_scores(
    rule: Stack, coarse: dict[int, Stack], described: Description, grid: int, box: Box
) -> Stack:
    sums = filters.weighed(described.levels[grid][:, *box], rule)
    for level, part in coarse.items():
        sums += filters.enlarged(part, described.factors(level, grid), box)
    return _floored_log(softmax(sums))


def _pulls(
    described: Description,
    scores: Stack,
    patch: Patch,
    members: NDArray[np.bool_],
    progress: Progress,
) -> Stack | None:
    """On the cells of level 1: what the strokes add to the scores around them."""
    if patch.hints is None:
        return None
    cell, n_colors = described.cells[1], len(described.pyramid.projection)
    chances = softmax(SHARPNESS * filters.halved(scores, cell[0] > 1))
    colors = described.levels[1][:n_colors] * np.float32(geodesic.COLOR_STEP / UNIT / n_colors**0.5)
    z, y, x = (side * step / geodesic.REACH for side, step in zip(cell, patch.steps, strict=True))
    # In depth it ends where the features do, since that is the overlap that a tile has.
    z = max(z, cell[0] / max(described.pyramid.reach(patch.steps)[0], 1))
    lengths = geodesic.step_lengths(
        np.concatenate([colors, chances * geodesic.CHANCE_STEP]), (z, y, x)
    )
    places = np.flatnonzero(patch.hints)
    values, where = patch.hints.ravel()[places], np.unravel_index(places, patch.shape)
    pulls = np.zeros_like(chances)

    def add(value: int) -> None:
        painted, own = np.zeros(chances.shape[1:], bool), values == value
        painted[tuple(along[own] // side for along, side in zip(where, cell, strict=True))] = True
        against = chances[members[value - 1]].sum(axis=0) < geodesic.AGAINST
        pulls[members[value - 1]] = geodesic.pull(painted, against, lengths)

    threads.each(add, np.flatnonzero(np.bincount(values)).tolist(), progress)
    return pulls
