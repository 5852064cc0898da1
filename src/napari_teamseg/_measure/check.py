"""Check the shares by stratified point counting (Olofsson et al. 2014).

Points are drawn within each label, an observer says what each really is, and the answers are
weighted by the labels' areas. The result is unbiased however wrong the labels are.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box
from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._image.arrays import read_box
from .._image.source import Source
from .tally import pieces, shares

Numbers = NDArray[np.int64]

# Answers that each label is taken to have had beforehand: right ones, and wrong ones shared among
# the other regions. Without them an interval would have no width while no error has been seen.
_PRIOR_RIGHT, _PRIOR_WRONG = 0.5, 0.4
# A region may hide, with no point on it, in the label whose points stand for most pixels each. Its
# upper end allows for half a point there (the mid-p form of Fay and Feuer's bound, 1997).
_PRIOR_HIDDEN = 0.5
_DRAWS = 4000  # from the posterior: an interval's ends are then known to 2 % of its width
_LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Answers:
    """What an observer saw at some points of an image, beside the labels that are judged."""

    pixels: Numbers
    """(K,): how many have each label."""

    labels: Numbers
    given: Numbers
    """(N,): the label at each point, and the true one. Neither is 0."""

    weights: NDArray[np.float64]
    """(N,): the inverse of each point's chance of being drawn, up to a factor."""

    @classmethod
    def of(cls, pixels: Any, labels: Any, given: Any, weights: Any) -> Answers:
        """Without the points that have no answer, or that lie on pixels left out."""
        labels, given = np.asarray(labels, np.int64), np.asarray(given, np.int64)
        kept = (labels > 0) & (given > 0)
        return cls(np.asarray(pixels), labels[kept], given[kept], np.asarray(weights, float)[kept])

    def relabelled(self, lookup: NDArray[Any]) -> Answers:
        pixels = np.bincount(lookup[1 : len(self.pixels) + 1], self.pixels)[1:].astype(np.int64)
        return Answers.of(pixels, lookup[self.labels], lookup[self.given], self.weights)

    def intervals(self, n_regions: int, ignored: Sequence[int]) -> dict[str, NDArray[np.float64]]:
        """Each region's corrected share, and the ends of its interval.

        The weighted answers within each label say what its pixels really are. Unequal weights
        count as fewer points (Kish's effective sample size).
        """
        k = int(max(n_regions, len(self.pixels), self.given.max(initial=0)))
        present = np.flatnonzero(self.pixels)
        sizes, own, seen = self.pixels[present], np.eye(k)[present], np.zeros((k, k))
        np.add.at(seen, (self.labels - 1, self.given - 1), self.weights)
        squares = np.bincount(self.labels - 1, self.weights**2, k)
        seen = (seen * (seen.sum(axis=1) / np.where(squares > 0, squares, 1))[:, None])[present]
        counts = seen.sum(axis=1, keepdims=True)
        rates = np.where(counts > 0, seen / np.where(counts > 0, counts, 1), own)
        checked = shares(sizes @ rates, ignored)
        if not counts.any():
            unknown = 0 * shares(np.ones(k), ignored)
            return {"checked_proportion": np.full(k, np.nan), "low": unknown, "high": unknown + 1}

        rng, wrong = np.random.default_rng(0), _PRIOR_WRONG / max(k - 1, 1)
        prior = np.where(own > 0, _PRIOR_RIGHT, wrong)
        drawn = rng.gamma(seen + prior, size=(_DRAWS, *seen.shape)) + 1e-300
        parts = sizes[:, None] * drawn / drawn.sum(axis=2, keepdims=True)
        possible = parts.sum(axis=1)
        low, high = np.quantile(shares(possible, ignored), (1 - _LEVEL) / 2, axis=0), np.zeros(k)
        hidden = rng.gamma(_PRIOR_HIDDEN - wrong, size=_DRAWS)
        for region in range(k):
            host = np.argmax(sizes / (counts[:, 0] + 1) * (present != region))
            more = drawn[:, host] + np.outer(hidden, np.arange(k) == region)
            amounts = possible - parts[:, host] + sizes[host] * more / more.sum(1, keepdims=True)
            high[region] = np.quantile(shares(amounts, ignored)[:, region], (1 + _LEVEL) / 2)
        return {
            "checked_proportion": checked,
            "low": np.fmin(low, checked),
            "high": np.fmax(high, checked),
        }


@dataclass(frozen=True, eq=False)
class Points:
    """Points to judge. A stratum is the pixels that had one label when they were drawn."""

    places: Numbers
    """(N, axes of the labels), in random order."""

    strata: Numbers

    sizes: Numbers
    labels: Numbers
    """For each stratum, its pixels and its label."""

    def answered(self, given: Numbers) -> Answers:
        """``given`` has the true label at each point, or 0."""
        pixels = np.bincount(self.labels - 1, self.sizes).astype(np.int64)
        weights = sampling_weights(self.strata, self.sizes, given > 0)
        return Answers.of(pixels, self.labels[self.strata], given, weights)


def sampling_weights(strata: Any, sizes: Any, answered: NDArray[np.bool_]) -> NDArray[np.float64]:
    """The pixels that each point stands for: its stratum's, shared among its answered points."""
    strata = np.asarray(strata, np.intp)
    counts = np.bincount(strata, answered, len(sizes))
    return np.asarray((np.asarray(sizes) / np.maximum(counts, 1))[strata])


def draw(labels: Any, source: Source, count: int, seed: int, progress: Progress = SILENT) -> Points:
    """Points in each label in proportion to the root of its area, spread evenly over it."""

    def read(frame: int, box: Box) -> NDArray[Any]:
        return read_box(labels, source.label_axes, frame, box)[..., 0]

    points = spread(read, source, count, np.random.default_rng(seed), progress)
    return replace(points, places=points.places[:, ["TZYX".index(a) for a in source.label_axes]])


def spread(
    read: Callable[[int, Box], NDArray[Any]],
    source: Source,
    count: int,
    rng: np.random.Generator,
    progress: Progress = SILENT,
) -> Points:
    """Points along T, Z, Y and X in the strata that ``read`` gives, 0 being none.

    A stratum's pixels, in the order of the rows, are cut into equal runs, with a point at random
    in each. So all have the same chance, and no pattern in the image can fall in step with them.
    """
    boxes, tallies = [], []
    for frame, box in pieces(source.n_frames, source.shape, progress.span(0, 0.7)):
        boxes.append((frame, box))
        tallies.append(np.bincount(read(frame, box).ravel())[1:])
    width = max(map(len, tallies))
    counts = np.array([np.pad(each, (0, width - len(each))) for each in tallies])
    present = np.flatnonzero(counts.any(axis=0))
    ends = counts[:, present].cumsum(axis=0)
    sizes = ends[-1]
    if count > sizes.sum():
        raise InputError(
            f"Only {sizes.sum()} pixels are labelled, too few for {count} points. Ask for fewer."
        )

    numbers = _allotted(sizes, count)
    edges = [np.arange(n + 1) * size // max(n, 1) for n, size in zip(numbers, sizes, strict=True)]
    ranks = np.concatenate([rng.integers(each[:-1], each[1:]) for each in edges])
    strata = np.repeat(np.arange(len(sizes)), numbers)
    owners = (ends[:, strata] <= ranks).sum(axis=0)
    places = np.zeros((count, 4), np.int64)
    for owner in np.unique(owners):
        progress(0.7 + 0.3 * owner / len(boxes))
        frame, box = boxes[owner]
        block = read(frame, box)
        for stratum in np.unique(strata[owners == owner]):
            own = (owners == owner) & (strata == stratum)
            flat = np.flatnonzero(block == present[stratum] + 1)[ranks[own] - ends[owner, stratum]]
            places[own, 1:] = np.transpose(np.unravel_index(flat, block.shape))
        places[owners == owner] += [frame, *(side.start for side in box)]

    order = rng.permutation(count)
    return Points(places[order], strata[order], sizes, present + 1)


def _allotted(sizes: Numbers, count: int) -> Numbers:
    """Point by point, to the stratum that is furthest behind; so each gets one if all can."""
    numbers, due = np.zeros_like(sizes), np.sqrt(sizes)
    for _ in range(count):
        numbers[np.argmax(due / (numbers + 0.5 * (numbers > 0) + 1e-9) * (numbers < sizes))] += 1
    return numbers
