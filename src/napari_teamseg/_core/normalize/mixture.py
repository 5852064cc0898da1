"""Propose the correction that makes an image's pixels those of a model.

The model's colours are a mixture of a few t distributions, its components. An image is corrected
until each of its pixels lies in one of them, in whatever shares. So a component may be missing or
fill the image, which matching percentiles or histograms would take for another exposure.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .. import mixtures
from .colors import ENDS, FINEST, Correction, Floats
from .search_settings import FULL, SearchSettings

N_COMPONENTS = 4
"""Few, because with many a shift from each component to the next would pass for another make-up."""

TAILS = 5.0
"""Degrees of freedom of each component's t distribution, so that unseen colours pull little."""

STRONGEST = 2.5
"""The most that contrast may be raised or lowered. What needs more is a negative control rather
than a weak stain, and is left as it is."""

STRONGEST_FORCED = 10.0
"""The same limit, for a correction that is forced."""

EVIDENT = 0.02
"""Log-likelihood that a correction must gain for each pixel. Another sample of the same image gains
up to a quarter of this."""

HUE_PENALTY = 4.0
"""Channels that are stretched differently cost this many times as much as a common stretch, since
that could turn one stain into another."""

EXPOSURE_PENALTY = 0.2
"""A move of all channels alike, as by another exposure, costs this much of a change of colour."""

MAKE_UP = 0.8
"""Of two matches that fit alike, the one in the model's commoner components wins, by this much of
their log share."""

STRUCTURE = 0.1
"""`MAKE_UP` holds in full once the mixture fits an image this much better than a Gaussian."""

MISFIT = 1.2
"""Times the root of the number of channels: if the best match is this much less likely than the
image's own components, the image is of another kind, and is left as it is."""

APART = 6.0
"""Standard deviations of a component. A colour this far from it is another material."""

_RAREST = 0.01  # added to a component's share, so that none is ruled out
# The whole penalty chooses between matches, but would bias each one.
_PENALTY_WHILE_SEEKING = 0.25


@dataclass(frozen=True, eq=False)
class Mixture:
    """A mixture of M t distributions over colours of C channels."""

    pedestal: float | None
    """For bright-field RGB, where stains multiply and so logarithms are matched; else None."""
    means: Floats
    """(M, C)."""
    covariances: Floats
    """(M, C, C)."""
    shares: Floats
    """(M,)."""
    ends: Floats
    """(2, C): the darkest and the brightest material."""

    @classmethod
    def fitted(
        cls, points: Floats, pedestal: float | None, settings: SearchSettings = FULL
    ) -> Mixture:
        """Fit a mixture to (N, C) points by expectation-maximisation.

        It starts from slices of equal width along the widest direction.
        """
        spread = points.std(axis=0) + 1e-300
        scaled = (points - points.mean(axis=0)) / spread
        along = scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
        low, high = np.quantile(along, [0.002, 0.998])
        edges = np.linspace(low, high, N_COMPONENTS + 1)[1:-1]
        members = np.eye(N_COMPONENTS)[:, np.digitize(along, edges)]
        members = members[members.sum(axis=1) > 2]
        weights = members
        ends = np.quantile(points, ENDS, axis=0)
        floor = np.diag((FINEST * spread) ** 2 / 4 + 1e-200)
        columns = np.ascontiguousarray(points.T)
        for _ in range(settings.n_mixture_steps):
            means = weights @ points / weights.sum(axis=1, keepdims=True)
            away = columns - means[..., None]
            sums = (away * weights[:, None]) @ away.transpose(0, 2, 1)
            covariances = sums / members.sum(axis=1)[:, None, None] + floor
            shares = members.mean(axis=1)
            mixture = cls(pedestal, means, covariances, shares, ends)
            logs, _, closeness = mixture.densities(columns)
            members = special.softmax(logs + np.log(shares)[:, None], axis=0) + 1e-12
            weights = members * closeness
        return mixture

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of all the components together."""
        mean = self.shares @ self.means
        between = ((self.means - mean).T * self.shares) @ (self.means - mean)
        return mean, between + np.tensordot(self.shares, self.covariances, 1)

    def distances(self, columns: Floats) -> Floats:
        """(M, N): from each component to (C, N) points, in standard deviations per channel."""
        return np.asarray(np.sqrt(self._squares(columns)[0] / len(columns)))

    def densities(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """Each component's log-density at (C, N) points, with the two factors of its gradient.

        Returns the log-densities, (M, N); the direction in which they fall, (M, C, N); and the
        weight of each point in each component, (M, N), which falls off in the tails.
        """
        squares, outward = self._squares(columns)
        power = TAILS + len(columns)
        logs = self._log_peaks - power / 2 * np.log(1 + squares / TAILS)
        return logs, outward, power / (TAILS + squares)

    def _squares(self, columns: Floats) -> tuple[Floats, Floats]:
        """The squared Mahalanobis distances, (M, N), and half their gradient, (M, C, N)."""
        away = columns - self.means[..., None]
        outward = self._precisions @ away
        return np.einsum("mcn,mcn->mn", away, outward), outward

    @cached_property
    def _precisions(self) -> Floats:
        return np.ascontiguousarray(np.linalg.inv(self.covariances).transpose(0, 2, 1), np.float64)

    @cached_property
    def _log_peaks(self) -> Floats:
        """(M, 1): each component's log-density at its mean."""
        scale = math.lgamma((TAILS + self.means.shape[1]) / 2) - math.lgamma(TAILS / 2)
        volumes = np.linalg.slogdet(TAILS * np.pi * self.covariances)[1]
        return np.asarray(scale - volumes[:, None] / 2)


class _Likelihood(NamedTuple):
    """How well a mixture, in the best shares, explains the points under one guess."""

    misfit: float
    """A point's negative log-likelihood."""
    slope: Floats
    shares: Floats


class Search:
    """The search for the correction under which an image's points best fit a mixture.

    It works on guesses. A guess holds each channel's log stretch, and then each channel's move.
    """

    def __init__(
        self,
        mixture: Mixture,
        points: Floats,
        forced: bool = False,
        settings: SearchSettings = FULL,
    ) -> None:
        self.settings = settings
        self._all_points = points
        self.forced = forced
        self.bound = np.log(STRONGEST_FORCED if forced else STRONGEST)
        self.mixture = mixture
        self.points = points[:: settings.pixel_stride]
        self.n_channels = points.shape[1]
        self.middle = np.median(points, axis=0)
        self.ends = np.quantile(points, ENDS, axis=0)
        self._columns = np.ascontiguousarray(self.points.T)
        self._centred = self._columns - self.middle[:, None]
        self._likelihoods: dict[bytes, _Likelihood] = {}  # by guess
        self._best_misfit: float | None = None
        widths = np.sqrt(mixture.covariances.diagonal(0, 1, 2).max(axis=0))
        span = np.maximum(np.ptp(mixture.ends, axis=0), widths)
        self.step = span / 4  # the unit of a move, in which the search is about round
        # A move by all of the light costs as much as a stretch by e.
        light = np.maximum(span, np.abs(mixture.ends).max(axis=0))
        self.unit = self.step / (1 if mixture.pedestal else light)

    def with_settings(self, settings: SearchSettings) -> Search:
        return Search(self.mixture, self._all_points, self.forced, settings)

    def negative_log_likelihood(self, correction: Correction) -> float:
        """The negative log-likelihood of a corrected value, under the best shares."""
        return float(self._likelihood(self._guess(correction)).misfit / self.n_channels)

    def penalty(self, correction: Correction) -> float:
        """How unlikely a correction is before any pixel is seen."""
        return float(self._penalty(self._guess(correction))[0])

    def allows(self, correction: Correction) -> bool:
        """Whether a correction is plausible.

        It is not if it takes the strongest gain or another scale of values, or still fits badly.
        """
        guess = self._guess(correction)
        too_weak = np.abs(guess[: self.n_channels]).max() >= 0.99 * self.bound
        misfit = self._likelihood(guess).misfit - self._best_possible()
        return bool(
            self._in_scale(guess) and not too_weak and misfit <= MISFIT * self.n_channels**0.5
        )

    def changes_material(self, correction: Correction) -> bool:
        """Whether most points lie in a component as they are, and would be moved far out of it."""
        before = self.mixture.distances(self._columns)
        corrected = self._columns * correction.gain[:, None] + correction.shift[:, None]
        after = self.mixture.distances(corrected)
        nearest = before.argmin(axis=0), np.arange(len(self.points))
        return bool(np.mean((before[nearest] < 2) & (after[nearest] > APART)) > 0.5)

    def ends_matched(self) -> list[Correction]:
        """The shifts that put the darkest material on the model's, and the brightest."""
        shifts = self.mixture.ends - self.ends
        return [Correction(np.ones(self.n_channels), shift) for shift in shifts]

    def proposal(self) -> Correction:
        """The likeliest correction; none unless it is allowed, and is forced or clearly helps."""
        spread = np.atleast_2d(np.cov(self.points.T))
        plain = np.linalg.slogdet(math.tau * math.e * spread)[1] / 2
        # An image of one plain material has no make-up to go by, and takes the nearest component.
        make_up = MAKE_UP * np.clip((plain - self._best_possible()) / STRUCTURE, 0, 1)

        def total(guess: Floats) -> float:
            misfit, _, shares = self._likelihood(guess)
            unusual = -shares @ np.log(self.mixture.shares + _RAREST)
            return float(misfit + self._penalty(guess)[0] + make_up * unusual)

        none = np.zeros(2 * self.n_channels)
        optima = [self._optimised(start) for start in self._starts()]
        best = min([none, *filter(self._in_scale, optima)], key=total)
        if self._helps(best) and self.allows(self._correction(best)):
            return self._correction(best).rounded()
        return Correction.none(self.n_channels)

    def settled(self, proposal: Correction) -> Correction:
        """The likeliest correction near a rougher search's proposal, if it still clearly helps."""
        if proposal.is_none:
            return proposal
        best = self._optimised(self._guess(proposal))
        if self._helps(best):
            return self._correction(best).rounded()
        return Correction.none(self.n_channels)

    def _helps(self, guess: Floats) -> bool:
        gained = self._likelihood(np.zeros(len(guess))).misfit - self._likelihood(guess).misfit
        return gained > (0 if self.forced else EVIDENT)

    def _correction(self, guess: Floats) -> Correction:
        gain = np.exp(guess[: self.n_channels])
        shift = self.middle + guess[self.n_channels :] * self.step - gain * self.middle
        return Correction(gain, shift)

    def _best_possible(self) -> float:
        """A point's negative log-likelihood under components of the image's own."""
        # In Python 3.11, `cached_property` would let only one thread at a time work it out.
        if self._best_misfit is None:
            own = Mixture.fitted(self.points, self.mixture.pedestal, self.settings)
            logs = own.densities(self._columns)[0] + np.log(own.shares)[:, None]
            self._best_misfit = float(-special.logsumexp(logs, axis=0).mean())
        return self._best_misfit

    def _guess(self, correction: Correction) -> Floats:
        move = correction.shift + (correction.gain - 1) * self.middle
        return np.append(np.log(correction.gain), move / self.step)

    def _in_scale(self, guess: Floats) -> bool:
        """Whether a move can be one of the light. In bright field, a very large one cannot."""
        farthest = self.n_channels * np.log(STRONGEST_FORCED)
        return not self.mixture.pedestal or abs(guess[self.n_channels :] @ self.step) < farthest

    def _starts(self) -> list[Floats]:
        """The guesses from which the search starts.

        They leave the image as it is, or match its dark end to the model's, its bright end or both.
        """
        image_ends = self.ends - self.middle
        model_ends = self.mixture.ends
        log_ratio = np.log(np.ptp(model_ends, axis=0) / np.ptp(image_ends, axis=0))
        both = 0.9 * log_ratio.clip(-self.bound, self.bound)
        starts: list[Floats] = [np.zeros(2 * self.n_channels)]
        for stretch, end in ((0 * both, 0), (0 * both, 1), (both, 0)):
            move = model_ends[end] - self.middle - np.exp(stretch) * image_ends[end]
            starts.append(np.append(stretch, move / self.step))
        return starts

    def _optimised(self, start: Floats) -> Floats:
        """The best guess near ``start``."""
        baseline = 0.0 if self.settings.is_relative else self._likelihood(start).misfit

        def loss(guess: Floats) -> tuple[float, Floats]:
            value, slope, _ = self._likelihood(guess)
            penalty, rise = self._penalty(guess)
            value = value + _PENALTY_WHILE_SEEKING * penalty - baseline
            return value, slope + _PENALTY_WHILE_SEEKING * rise

        limits = [(-self.bound, self.bound)] * self.n_channels + [(None, None)] * self.n_channels
        options = {"maxiter": 25, "ftol": self.settings.tolerance}
        result = optimize.minimize(loss, start, jac=True, bounds=limits, options=options)
        return np.asarray(result.x)

    def _penalty(self, guess: Floats) -> tuple[float, Floats]:
        """How unlikely a correction is before any pixel is seen, and the slope of that."""
        stretch = guess[: self.n_channels]
        move = guess[self.n_channels :] * self.unit
        by_stretch = stretch / self.n_channels + HUE_PENALTY * (stretch - stretch.mean())
        by_stretch *= (np.log(STRONGEST) / self.bound) ** 2
        by_move = (move - (1 - EXPOSURE_PENALTY) * move.mean()) / self.n_channels
        return by_stretch @ stretch + by_move @ move, 2 * np.append(by_stretch, by_move * self.unit)

    def _likelihood(self, guess: Floats) -> _Likelihood:
        key = guess.tobytes()
        if key not in self._likelihoods:
            self._likelihoods[key] = self._new_likelihood(guess)
        return self._likelihoods[key]

    def _new_likelihood(self, guess: Floats) -> _Likelihood:
        stretch = guess[: self.n_channels]
        stretched = self._centred * np.exp(stretch)[:, None]
        moved = stretched + (self.middle + guess[self.n_channels :] * self.step)[:, None]
        logs, outward, closeness = self.mixture.densities(moved)
        peak = logs.max(axis=0)
        densities = np.exp(logs - peak)
        uniform = np.full(len(peak), 1 / len(peak))
        start = self.mixture.shares + _RAREST
        shares = mixtures.mixture(uniform, densities, start, self.settings.n_mixture_steps)
        mixed = shares @ densities
        slope = np.einsum("mn,mcn->cn", shares[:, None] * densities / mixed * closeness, outward)
        misfit = -(np.log(mixed) + peak) @ uniform - stretch.sum()
        by_stretch = (slope * stretched) @ uniform - 1
        by_move = slope @ uniform * self.step
        return _Likelihood(float(misfit), np.concatenate([by_stretch, by_move]), shares)
