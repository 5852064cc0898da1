"""Judge a correction by whether each block of an image then looks like some block of the model's.

A block is described by its colour and its contrast together, and is compared with the nearest known
block only. So it does not matter how much of each material an image shows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .colors import ColorSample, Correction, Floats, matched_values

FEWEST = 9
"""The fewest blocks that count as evidence."""

TEXTURE_WEIGHT = 0.5
"""A contrast that is e times another counts as this many standard deviations of colour away."""

FAINT = 0.2
"""Contrast below this many standard deviations of colour is mostly noise, which does not grow in
step with the exposure."""

NEAREST = 0.02
"""No two blocks count as nearer than this."""

_WEAKEST = 0.02  # of the largest variance: a weaker direction of colour is stretched no further
_HUE_PENALTY = 0.01  # of stretching channels differently, which could turn one stain into another
_STEPS = 8  # of `Metric.refined`, which has all but settled by then


def describe(sample: ColorSample, pedestal: float | None) -> Floats:
    """(B, 3, C): each block's mean, its standard deviation, and that between adjacent pixels."""
    values = np.ascontiguousarray(np.moveaxis(matched_values(sample.blocks, pedestal), 3, 1))
    mean = np.nanmean if np.isnan(values).any() else np.mean
    middle = mean(values, axis=(2, 3), keepdims=True)
    spread = mean((values - middle) ** 2, axis=(2, 3))
    grain = sum(mean(np.diff(values, axis=axis) ** 2, axis=(2, 3)) for axis in (2, 3)) / 4
    return np.stack([middle[..., 0, 0], np.sqrt(spread), np.sqrt(grain)], axis=1)


def corrected(blocks: Floats, correction: Correction) -> Floats:
    """Described blocks after a correction. Its shift moves their means, but not their contrasts."""
    result = blocks * correction.gain
    result[:, 0] += correction.shift
    return result


@dataclass(frozen=True, eq=False)
class Metric:
    """The distance between described blocks, in standard deviations of the model's colours."""

    centre: Floats
    whitening: Floats
    """(C, C)."""
    faint: Floats
    """(C,): added to each contrast before its logarithm."""

    @classmethod
    def of(cls, centre: Floats, covariance: Floats) -> Metric:
        variances, axes = np.linalg.eigh(covariance)
        least = _WEAKEST * variances[-1]
        whitening = axes / np.sqrt(np.maximum(variances, least) * len(variances))
        return cls(centre, whitening, FAINT * np.sqrt(np.maximum(covariance.diagonal(), least)))

    def mismatch(self, blocks: Floats, known: Floats) -> float:
        """The mean log distance of blocks from the nearest ``known`` ones."""
        return float(np.log(_nearest(self._points(blocks), self._points(known))[0]).mean())

    def mismatch_within(self, known: Floats) -> float:
        """The mismatch of blocks with each other, which another field like theirs would have."""
        points = self._points(known)
        return float(np.log(_nearest(points, points, others_only=True)[0]).mean())

    def between(self, blocks: Floats, first: Correction, second: Correction) -> float:
        """The mean distance between a block under one correction and under another."""
        here = self._points(corrected(blocks, first))
        there = self._points(corrected(blocks, second))
        return float(np.linalg.norm(here - there, axis=1).mean())

    def refined(
        self, blocks: Floats, known: Floats, start: Correction, max_gain: float
    ) -> Correction:
        """The best correction near ``start`` with gains up to ``max_gain``.

        It is found by iterated closest points: pair every block with its nearest known one, take a
        Gauss-Newton step, and repeat.
        """
        targets = self._points(known)
        n = len(self.centre)
        form = self.whitening @ self.whitening.T
        hue = _HUE_PENALTY * (np.eye(n) - 1 / n)
        middle = np.median(blocks[:, 0], axis=0)
        weight = TEXTURE_WEIGHT / n**0.5
        unit = self.faint / FAINT  # of a shift, so that all unknowns are of one size
        gain = start.gain
        level = start.gain * middle + start.shift
        for _ in range(_STEPS):
            current = corrected(blocks, Correction(gain, level - gain * middle))
            points = self._points(current)
            distances, pairs = _nearest(points, targets)
            trust = distances**-2 / np.sum(distances**-2)
            errors = (points - targets[pairs]) * trust[:, None]
            by_color = errors[:, :n] @ self.whitening.T
            by_texture = errors[:, n:].reshape(-1, 2, n)
            # How the mean and the log contrasts change with each log gain, then with each shift.
            moves = np.hstack([current[:, 0] - level, np.broadcast_to(unit, (len(current), n))])
            rises = weight * current[:, 1:] / (current[:, 1:] + self.faint)
            slope = (moves * np.tile(by_color, 2)).sum(axis=0)
            slope[:n] += (rises * by_texture).sum(axis=(0, 1)) + hue @ np.log(gain)
            curvature = (moves.T * trust) @ moves * np.tile(form, (2, 2)) + 1e-6 * np.eye(2 * n)
            curvature[:n, :n] += np.diag(trust @ (rises**2).sum(axis=1)) + hue
            step = np.linalg.solve(curvature, -slope)
            gain = (gain * np.exp(step[:n].clip(-1, 1))).clip(1 / max_gain, max_gain)
            level = level + step[n:] * unit
        return Correction(gain, level - gain * middle)

    def _points(self, blocks: Floats) -> Floats:
        """(B, 3 C): described blocks as points, between which this metric is Euclidean."""
        contrasts = np.log1p(blocks[:, 1:] / self.faint).reshape(len(blocks), -1)
        colors = (blocks[:, 0] - self.centre) @ self.whitening
        return np.hstack([colors, TEXTURE_WEIGHT / len(self.centre) ** 0.5 * contrasts])


def _nearest(
    points: Floats, known: Floats, others_only: bool = False
) -> tuple[Floats, NDArray[np.intp]]:
    """The distance from each point to the nearest known one, and which that is."""
    squares = points @ (-2 * known.T)
    squares += (known**2).sum(axis=1)
    if others_only:
        np.fill_diagonal(squares, np.inf)
    pairs = squares.argmin(axis=1)
    return np.sqrt(((points - known[pairs]) ** 2).sum(axis=1) + NEAREST**2), pairs
