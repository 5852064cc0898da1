"""Turn a classifier's scores into true chances with held-out answers, and make its shares right.

Points that are chosen by how they look leave the chance of each region, given the look, unbiased.
So all answers serve here, not only those that were drawn evenly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ...classify.classifier import softmax
from ...filters import Stack
from ...fit import Floats
from .examples import Numbers

SLIPS = 0.05
"""The share of answers that are taken to be slips, which name any region at random."""

USUAL_SHARPNESS = 1.5
SHARPNESS_SPREAD = 0.5
"""Before any answer is seen: the factor that makes chances of scores, and how far it may be off."""

MOST_OFFSET = 1.0
"""The most that a region's scores are moved to make its share right. Sure pixels lead by over three
times as much, so only those in doubt change."""

_SHARPNESS_LIMITS = (0.3, 4.0)
_NEARLY_HARD = np.float32(6)  # chances this sharp add up to about the share that the labels get
_MATCHING_ROUNDS = 12  # of small steps, which have settled by then
_MATCHING_STEP = 1 / 3


@dataclass(frozen=True)
class Calibration:
    """The chances are ``softmax(sharpness * scores + biases)``."""

    sharpness: float
    biases: Floats
    """(K,)."""

    @classmethod
    def fitted(cls, held_out: Stack, classes: Numbers) -> Calibration:
        """The likeliest calibration, given the (K, A) held-out scores of answers."""
        k, n_answers = held_out.shape
        targets = np.eye(k)[:, classes]

        def loss(guess: Floats) -> tuple[float, Floats]:
            sharpness, biases = guess[0], guess[1:]
            chances = softmax(sharpness * held_out + biases[:, None])
            if_meant = (1 - SLIPS) * chances[classes, np.arange(n_answers)]
            likelihood = if_meant + SLIPS / k
            slopes = (chances - targets) * (if_meant / likelihood)
            deviation = (sharpness - USUAL_SHARPNESS) / SHARPNESS_SPREAD
            value = -np.log(likelihood).sum() + (deviation**2 + biases @ biases) / 2
            by_sharpness = (slopes * held_out).sum() + deviation / SHARPNESS_SPREAD
            return float(value), np.append(by_sharpness, slopes.sum(axis=1) + biases)

        start = np.append(USUAL_SHARPNESS, np.zeros(k))
        limits = [_SHARPNESS_LIMITS, *[(None, None)] * k]
        best = optimize.minimize(loss, start, jac=True, bounds=limits).x
        return cls(float(best[0]), best[1:])

    def chances(self, scores: Stack) -> Stack:
        """(K, N) chances for (K, N) scores."""
        return softmax((self.sharpness * scores + self.biases[:, None]).astype(np.float32))

    def offsets_for(self, scores: Stack) -> Stack:
        """(K, 1): what to add to the scores of an even sample, for labels in the expected shares.

        Giving each pixel its likeliest region would shrink a region that is seldom sure.
        """
        expected = self.chances(scores).mean(axis=1, keepdims=True)
        start = (self.biases[:, None] / self.sharpness).astype(np.float32)
        moved = np.zeros_like(start)
        for _ in range(_MATCHING_ROUNDS):
            shares = softmax(_NEARLY_HARD * (scores + start + moved)).mean(axis=1, keepdims=True)
            step = np.log((expected + 1e-4) / (shares + 1e-4)).clip(-1, 1)
            moved = (moved + _MATCHING_STEP * step).clip(-MOST_OFFSET, MOST_OFFSET)
        return np.asarray(start + moved, np.float32)
