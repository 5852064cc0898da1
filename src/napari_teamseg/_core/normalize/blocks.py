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
"""Blocks. Fewer are no evidence."""

TEXTURE_WEIGHT = 0.5
"""A contrast that is e times another counts as this many standard deviations of colour away."""

FAINT = 0.2
"""Of a standard deviation of colour. Contrast below this is mostly noise, which does not grow in
step with the exposure."""

NEAREST = 0.02
"""No two blocks count as nearer than this."""

_WEAKEST = 0.02  # of the largest variance: a weaker direction of colour is stretched no further
_HUE_PRICE = 0.01  # of stretching channels differently, which could turn one stain into another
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
    found = blocks * correction.gain
    found[:, 0] += correction.shift
    return found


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

    def own_mismatch(self, known: Floats) -> float:
        """That of blocks from each other, which is what another field like theirs would have."""
        points = self._points(known)
        return float(np.log(_nearest(points, points, others_only=True)[0]).mean())

    def between(self, blocks: Floats, first: Correction, second: Correction) -> float:
        """The mean distance between a block under one correction and under another."""
        here, there = (self._points(corrected(blocks, each)) for each in (first, second))
        return float(np.linalg.norm(here - there, axis=1).mean())

    def refined(self, blocks: Floats, known: Floats, start: Correction, most: float) -> Correction:
        """The best correction near ``start`` with gains up to ``most``, by iterated closest points.

        Each step pairs every block with its nearest known one, and is one of Gauss and Newton.
        """
        targets, n = self._points(known), len(self.centre)
        form, hue = self.whitening @ self.whitening.T, _HUE_PRICE * (np.eye(n) - 1 / n)
        middle, weight = np.median(blocks[:, 0], axis=0), TEXTURE_WEIGHT / n**0.5
        unit = self.faint / FAINT  # of a shift, so that all unknowns are of one size
        gain, level = start.gain, start.gain * middle + start.shift
        for _ in range(_STEPS):
            now = corrected(blocks, Correction(gain, level - gain * middle))
            points = self._points(now)
            distances, pairs = _nearest(points, targets)
            trust = distances**-2 / np.sum(distances**-2)
            errors = (points - targets[pairs]) * trust[:, None]
            by_color, by_texture = errors[:, :n] @ self.whitening.T, errors[:, n:].reshape(-1, 2, n)
            # How the mean and the log contrasts change with each log gain, then with each shift.
            moves = np.hstack([now[:, 0] - level, np.broadcast_to(unit, (len(now), n))])
            rises = weight * now[:, 1:] / (now[:, 1:] + self.faint)
            slope = (moves * np.tile(by_color, 2)).sum(axis=0)
            slope[:n] += (rises * by_texture).sum(axis=(0, 1)) + hue @ np.log(gain)
            curve = (moves.T * trust) @ moves * np.tile(form, (2, 2)) + 1e-6 * np.eye(2 * n)
            curve[:n, :n] += np.diag(trust @ (rises**2).sum(axis=1)) + hue
            step = np.linalg.solve(curve, -slope)
            gain = (gain * np.exp(step[:n].clip(-1, 1))).clip(1 / most, most)
            level = level + step[n:] * unit
        return Correction(gain, level - gain * middle)

    def _points(self, blocks: Floats) -> Floats:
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
