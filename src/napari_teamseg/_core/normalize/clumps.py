"""Propose the correction that makes an image's pixels those of a model.

The model's colours are a few clumps. An image is corrected until each of its pixels lies in one of
them, in whatever shares. So a clump may be missing or fill the image, which matching percentiles or
histograms would take for another exposure.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from .. import mixtures
from .colors import ENDS, FINEST, Correction, Floats

N_CLUMPS = 4
"""With many, a shift from each clump to the next would pass for another make-up."""

TAILS = 5.0
"""Degrees of freedom of each clump's t distribution, so that unseen colours pull little."""

STRONGEST, STRONGEST_FORCED = 2.5, 10.0
"""The most that contrast may be raised or lowered. What needs more is a negative control rather
than a weak stain, and is left as it is."""

EVIDENT = 0.02
"""Log-likelihood that a correction must gain for each pixel. Another sample of the same image gains
up to a quarter of this."""

HUE_PRICE = 4.0
"""Channels that are stretched differently cost this many times as much as a common stretch, since
that could turn one stain into another."""

EXPOSURE_PRICE = 0.2
"""A move of all channels alike, as by another exposure, costs this much of a change of colour."""

MAKE_UP, STRUCTURE = 0.8, 0.1
"""Of two matches that fit alike, the one in the model's commoner clumps wins, by this much of their
log share. That holds in full once clumps explain an image this much better than one bell does."""

MISFIT = 1.2
"""Times the root of the number of channels: if the best match is this much less likely than the
image's own clumps, the image is of another kind, and is left as it is."""

APART = 6.0
"""Standard deviations of a clump. A colour this far from it is another material."""

_RAREST = 0.01  # added to a clump's share, so that none is ruled out
_PRICE_WHILE_SEEKING = 0.25  # the whole price chooses between matches, but would bias each one
_EM_STEPS = 25  # for the clumps, which have all but settled by then


@dataclass(frozen=True, eq=False)
class Clumps:
    """The colours of the images that a model was fitted on."""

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
    def fitted(cls, points: Floats, pedestal: float | None) -> Clumps:
        """By expectation-maximisation, from slices of equal width along the widest direction."""
        spread = points.std(axis=0) + 1e-300
        scaled = (points - points.mean(axis=0)) / spread
        along = scaled @ np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
        low, high = np.quantile(along, [0.002, 0.998])
        edges = np.linspace(low, high, N_CLUMPS + 1)[1:-1]
        members = np.eye(N_CLUMPS)[:, np.digitize(along, edges)]
        pull = members = members[members.sum(axis=1) > 2]
        ends, floor = (
            np.quantile(points, ENDS, axis=0),
            np.diag((FINEST * spread) ** 2 / 4 + 1e-200),
        )
        for _ in range(_EM_STEPS):
            means = pull @ points / pull.sum(axis=1, keepdims=True)
            away = points - means[:, None]
            sums = (away * pull[..., None]).transpose(0, 2, 1) @ away
            found = cls(
                pedestal,
                means,
                sums / members.sum(axis=1)[:, None, None] + floor,
                members.mean(axis=1),
                ends,
            )
            logs, _, closeness = found.densities(points)
            members = special.softmax(logs + np.log(members.mean(axis=1))[:, None], axis=0) + 1e-12
            pull = members * closeness
        return found

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of all the clumps together."""
        mean = self.shares @ self.means
        between = ((self.means - mean).T * self.shares) @ (self.means - mean)
        return mean, between + np.tensordot(self.shares, self.covariances, 1)

    def distances(self, points: Floats) -> Floats:
        """(M, N): from each clump, in its standard deviations for each channel."""
        away = points - self.means[:, None]
        squares = (away @ np.linalg.inv(self.covariances) * away).mean(axis=2)
        return np.asarray(np.sqrt(squares))

    def densities(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each clump's log-density at each point, (M, N); the way down its slope, (M, N, C); and
        the weight of each point in it, (M, N), which falls off in the tails."""
        away = points - self.means[:, None]
        outward = away @ np.linalg.inv(self.covariances)
        squares, power = np.einsum("mnc,mnc->mn", away, outward), TAILS + points.shape[1]
        scale = special.gammaln(power / 2) - special.gammaln(TAILS / 2)
        scale = scale - np.linalg.slogdet(TAILS * np.pi * self.covariances)[1][:, None] / 2
        logs = scale - power / 2 * np.log1p(squares / TAILS)
        return logs, outward, power / (TAILS + squares)


class Search:
    """An image's points against the clumps. A guess is each channel's log stretch and move."""

    def __init__(self, clumps: Clumps, points: Floats, forced: bool = False) -> None:
        self.forced = forced
        self.bound = np.log(STRONGEST_FORCED if forced else STRONGEST)
        self.clumps, self.points, self.n = clumps, points, points.shape[1]
        self.middle = np.median(points, axis=0)
        widths = np.sqrt(clumps.covariances.diagonal(0, 1, 2).max(axis=0))
        span = np.maximum(np.ptp(clumps.ends, axis=0), widths)
        self.step = span / 4  # the unit of a move, in which the search is about round
        # A move by all of the light costs as much as a stretch by e.
        light = np.maximum(span, np.abs(clumps.ends).max(axis=0))
        self.unit = self.step / (1 if clumps.pedestal else light)

    def surprise(self, correction: Correction) -> float:
        """The negative log-likelihood of a corrected value, with the clumps in the best shares."""
        return float(self._surprise(self._guess(correction))[0] / self.n)

    def price(self, correction: Correction) -> float:
        """How unlikely a correction is before any pixel is seen."""
        return float(self._price(self._guess(correction))[0])

    def allows(self, correction: Correction) -> bool:
        """Not if it takes the strongest gain or another scale of values, or still fits badly."""
        guess = self._guess(correction)
        too_weak = np.abs(guess[: self.n]).max() >= 0.99 * self.bound
        misfit = self._surprise(guess)[0] - self._ideal
        return bool(self._in_scale(guess) and not too_weak and misfit <= MISFIT * self.n**0.5)

    def changes_material(self, correction: Correction) -> bool:
        """Whether most points lie in a clump as they are, and would be moved far out of it."""
        before = self.clumps.distances(self.points)
        after = self.clumps.distances(self.points * correction.gain + correction.shift)
        own = before.argmin(axis=0), np.arange(len(self.points))
        return bool(np.mean((before[own] < 2) & (after[own] > APART)) > 0.5)

    def ends_matched(self) -> list[Correction]:
        """The shifts that put the darkest material on the model's, and the brightest."""
        shifts = self.clumps.ends - np.quantile(self.points, ENDS, axis=0)
        return [Correction(np.ones(self.n), shift) for shift in shifts]

    def proposal(self) -> Correction:
        """The likeliest correction; none unless it is allowed, and is forced or clearly helps."""
        spread = np.atleast_2d(np.cov(self.points.T))
        plain = np.linalg.slogdet(math.tau * math.e * spread)[1] / 2
        # An image of one plain material has no make-up to go by, and takes the nearest clump.
        make_up = MAKE_UP * np.clip((plain - self._ideal) / STRUCTURE, 0, 1)

        def total(guess: Floats) -> float:
            surprise, _, shares = self._surprise(guess)
            unusual = -shares @ np.log(self.clumps.shares + _RAREST)
            return float(surprise + self._price(guess)[0] + make_up * unusual)

        none = np.zeros(2 * self.n)
        found = [self._sought(start) for start in self._starts()]
        best = min([none, *filter(self._in_scale, found)], key=total)
        gain = np.exp(best[: self.n])
        correction = Correction(gain, self.middle + best[self.n :] * self.step - gain * self.middle)
        gained = self._surprise(none)[0] - self._surprise(best)[0]
        helps = gained > (0 if self.forced else EVIDENT) and self.allows(correction)
        return correction.rounded() if helps else Correction.none(self.n)

    @cached_property
    def _ideal(self) -> float:
        """A point's negative log-likelihood under clumps of the image's own."""
        own = Clumps.fitted(self.points, self.clumps.pedestal)
        logs = own.densities(self.points)[0] + np.log(own.shares)[:, None]
        return float(-special.logsumexp(logs, axis=0).mean())

    def _guess(self, correction: Correction) -> Floats:
        move = correction.shift + (correction.gain - 1) * self.middle
        return np.append(np.log(correction.gain), move / self.step)

    def _in_scale(self, guess: Floats) -> bool:
        """In bright field, a very large move is another scale of values, not of light."""
        farthest = self.n * np.log(STRONGEST_FORCED)
        return not self.clumps.pedestal or abs(guess[self.n :] @ self.step) < farthest

    def _starts(self) -> list[Floats]:
        """As it is; with its dark end on the model's, or its bright end; and with both."""
        own, theirs = np.quantile(self.points, ENDS, axis=0) - self.middle, self.clumps.ends
        both = 0.9 * np.log(np.ptp(theirs, axis=0) / np.ptp(own, axis=0)).clip(
            -self.bound, self.bound
        )
        return [np.zeros(2 * self.n)] + [
            np.append(stretch, (theirs[end] - self.middle - np.exp(stretch) * own[end]) / self.step)
            for stretch, end in ((0 * both, 0), (0 * both, 1), (both, 0))
        ]

    def _sought(self, start: Floats) -> Floats:
        def loss(guess: Floats) -> tuple[float, Floats]:
            (value, slope, _), (price, rise) = self._surprise(guess), self._price(guess)
            return value + _PRICE_WHILE_SEEKING * price, slope + _PRICE_WHILE_SEEKING * rise

        limits = [(-self.bound, self.bound)] * self.n + [(None, None)] * self.n
        enough = {"maxiter": 25, "ftol": 1e-5}
        found = optimize.minimize(loss, start, jac=True, bounds=limits, options=enough)
        return np.asarray(found.x)

    def _price(self, guess: Floats) -> tuple[float, Floats]:
        """How unlikely a correction is before any pixel is seen, and the slope of that."""
        stretch, move = guess[: self.n], guess[self.n :] * self.unit
        by_stretch = stretch / self.n + HUE_PRICE * (stretch - stretch.mean())
        by_stretch *= (np.log(STRONGEST) / self.bound) ** 2
        by_move = (move - (1 - EXPOSURE_PRICE) * move.mean()) / self.n
        return by_stretch @ stretch + by_move @ move, 2 * np.append(by_stretch, by_move * self.unit)

    def _surprise(self, guess: Floats) -> tuple[float, Floats, Floats]:
        """A pixel's negative log-likelihood under the best shares, its slope, and those shares."""
        stretched = (self.points - self.middle) * np.exp(guess[: self.n])
        moved = stretched + self.middle + guess[self.n :] * self.step
        logs, outward, closeness = self.clumps.densities(moved)
        peak, shares = logs.max(axis=0), self.clumps.shares
        densities = np.exp(logs - peak)
        shares = mixtures.mixture(
            np.full(len(peak), 1 / len(peak)), densities, shares + _RAREST, _EM_STEPS
        )
        mixed = shares @ densities
        slope = np.einsum("mn,mnc->nc", shares[:, None] * densities / mixed * closeness, outward)
        value = -np.mean(np.log(mixed) + peak) - guess[: self.n].sum()
        return (
            value,
            np.append((slope * stretched).mean(axis=0) - 1, slope.mean(axis=0) * self.step),
            shares,
        )
