"""Check the shares by stratified point counting (Olofsson et al. 2014).

Points are drawn within each label, an observer says what each really is, and the answers are
weighted by the labels' areas. The result is unbiased however wrong the labels are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._image.arrays import read_box
from .._image.source import Source
from .tally import pieces, shares

Numbers = NDArray[np.int64]

# Answers that each label is taken to have had beforehand: right ones, and wrong ones shared among
# the other regions. Without them an interval would have no width while no error has been seen.
_PRIOR_RIGHT, _PRIOR_WRONG = 0.5, 0.4
_DRAWS = 4000  # from the posterior: an interval's ends are then known to 2 % of its width
_LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Points:
    """A stratum is the pixels that had one label when the points were drawn."""

    places: Numbers
    """(N, axes of the labels), in random order."""
    strata: Numbers
    answers: Numbers
    """(N,): the true label at each point, or 0."""
    sizes: Numbers
    labels: Numbers
    """For each stratum, its pixels and the region that it now belongs to."""

    @property
    def n_answered(self) -> int:
        return int(np.count_nonzero(self.answers))

    def answered(self, index: int, label: int) -> Points:
        return replace(
            self, answers=np.where(np.arange(len(self.answers)) == index, label, self.answers)
        )

    def relabelled(self, lookup: NDArray[Any]) -> Points:
        answers, labels = (lookup[each].astype(np.int64) for each in (self.answers, self.labels))
        return replace(self, answers=answers, labels=labels)

    def intervals(self, n_regions: int, ignored: Sequence[int]) -> dict[str, NDArray[np.float64]]:
        """Each region's corrected share, and the ends of its interval."""
        k = int(max(n_regions, self.labels.max(), self.answers.max()))
        seen = np.zeros((len(self.sizes), k + 1))
        np.add.at(seen, (self.strata, self.answers), 1)
        seen, own = seen[:, 1:], np.eye(k)[self.labels - 1]
        counts = seen.sum(axis=1, keepdims=True)
        checked = shares(
            self.sizes @ np.where(counts > 0, seen / np.maximum(counts, 1), own), ignored
        )
        prior = np.where(own > 0, _PRIOR_RIGHT, _PRIOR_WRONG / max(k - 1, 1))
        drawn = np.random.default_rng(0).gamma(seen + prior, size=(_DRAWS, *seen.shape)) + 1e-300
        possible = shares(self.sizes @ (drawn / drawn.sum(axis=2, keepdims=True)), ignored)
        low, high = np.quantile(possible, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)
        if not counts.any():
            checked, low, high = np.full(k, np.nan), 0 * low, 0 * high + 1
        return {
            "checked_proportion": checked,
            "low": np.fmin(low, checked),
            "high": np.fmax(high, checked),
        }


def draw(labels: Any, source: Source, count: int, seed: int, progress: Progress = SILENT) -> Points:
    """Points in each label in proportion to the root of its area, spread evenly over it."""

    def read(frame: int, box: Any) -> NDArray[Any]:
        return read_box(labels, source.label_axes, frame, box)[..., 0]

    boxes, tallies = [], []
    for frame, box in pieces(source.n_frames, source.shape, progress.span(0, 0.7)):
        boxes.append((frame, box))
        tallies.append(np.bincount(read(frame, box).ravel())[1:])
    width = max(map(len, tallies))
    counts = np.array([np.pad(each, (0, width - len(each))) for each in tallies])
    present = np.flatnonzero(counts.any(axis=0))
    ends = counts[:, present].cumsum(axis=0)
    sizes, rng = ends[-1], np.random.default_rng(seed)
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
    order, axes = rng.permutation(count), ["TZYX".index(axis) for axis in source.label_axes]
    return Points(places[order][:, axes], strata[order], np.zeros_like(order), sizes, present + 1)


def _allotted(sizes: Numbers, count: int) -> Numbers:
    """Point by point, to the stratum that is furthest behind; so each gets one if all can."""
    numbers, due = np.zeros_like(sizes), np.sqrt(sizes)
    for _ in range(count):
        numbers[np.argmax(due / (numbers + 0.5 * (numbers > 0) + 1e-9) * (numbers < sizes))] += 1
    return numbers
