"""Tell the empty glass of a slide by a cheap test, so that the model need not be run on it.

The test is made for each image and model. A sample shows what its blank squares look like, and the
model is tried on the extremes that the test would let through.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.area import SIDE, Area
from .._base.boxes import whole
from .._base.progress import Progress
from .._core.fit import Fit
from .._core.label import labels_of
from .._image.patch import Patch

FLAT = 0.15
"""The pixels of a blank square span at most this much of the range of the model's colours."""

ALLOWANCES = (0.7, 0.2)
"""Each measure may lie beyond those of the sample by this much of their range. The first is
about five standard deviations of noise; the second is for a model that minds so much."""

_OUTLIERS = 0.01  # of the sampled squares, at each end of each measure: dust
_FEWEST = 48  # squares that can stand for the blank
_GROUP = 4  # the side of the groups of pixels whose means show a faint, thin strand in noise
_TRIED_SIDE, _MOST_TRIED = 64, 8  # the patches on which the extremes are tried


@dataclass(frozen=True, eq=False)
class Blank:
    """What a square of one even region looks like."""

    region: int
    low: NDArray[np.float32]
    high: NDArray[np.float32]
    """(measures, C): the bounds of what `_measures` gives."""

    def area(self, patch: Patch) -> Area:
        """The squares of a patch that are blank. One that is painted or partly left out is not."""
        found = self.passed(_measures(patch.values[0]))
        for other in (patch.hints, None if patch.valid is None else ~patch.valid):
            if other is not None:
                found &= ~Area.of(other > 0)
        return found

    def passed(self, measures: NDArray[np.float32]) -> Area:
        return Area(np.asarray(((self.low <= measures) & (measures <= self.high)).all(axis=(2, 3))))


@dataclass(frozen=True)
class Emptiness:
    """What an image's sample shows of its glass."""

    blank: Blank | None
    tissue: float
    """The share of the sampled pixels that are neither blank nor left out."""

    @classmethod
    def of(cls, fit: Fit, sample: Sequence[Patch], progress: Progress) -> Emptiness:
        blank = find_blank(fit, sample, progress)
        empty = sum(blank.area(patch).squares.sum() * SIDE**2 for patch in sample) if blank else 0
        tissue = max(sum(patch.n_valid for patch in sample) - int(empty), 0)
        return cls(blank, tissue / sum(patch.n_pixels for patch in sample))


def find_blank(fit: Fit, sample: Sequence[Patch], progress: Progress) -> Blank | None:
    """That of the sample's image, if it has any and the model gives all of it one label."""
    if sample[0].shape[0] > 1 or (sample[0].shading and fit.encoder.even_illumination):
        return None
    span = np.ptp(fit.encoder.value_range, axis=1).max()
    flat = []
    for patch in sample:
        measures = _measures(patch.values[0])
        if patch.valid is None and np.quantile(measures[:, :, -1].max(axis=2), 0.9) <= FLAT * span:
            flat.append((patch, measures, labels_of(fit, patch, progress.span(0, 0))))
    if not flat:
        return None
    region = int(np.bincount(np.concatenate([labels.ravel() for *_, labels in flat])).argmax())
    others = [(measures, Area.of(labels != region)) for _, measures, labels in flat]
    seen = np.concatenate([measures[~other.grown(SIDE).squares] for measures, other in others])
    corner = whole((1, _TRIED_SIDE, _TRIED_SIDE))
    plain = [patch.part(corner) for patch, _, labels in flat if (labels[corner] == region).all()]
    if len(seen) < _FEWEST or not plain:
        return None
    low, high = np.quantile(seen, [_OUTLIERS, 1 - _OUTLIERS], axis=0).astype(np.float32)
    # Where rounding has left no noise, values still differ by a step from place to place.
    width = high - low + np.float32(sample[0].values.dtype.kind == "u")
    for allowance in ALLOWANCES:
        blank = Blank(region, low - allowance * width, high + allowance * width)
        mistaken = any(blank.passed(measures) & other for measures, other in others)
        if not mistaken and _is_safe(blank, fit, plain[0], progress):
            return blank
    return None


def _is_safe(blank: Blank, fit: Fit, patch: Patch, progress: Progress) -> bool:
    """Whether a blank patch keeps its label with the farthest tints that would pass."""
    values, n_channels = patch.values, patch.values.shape[3]
    noise = values - values.mean(axis=(0, 1, 2))
    for corner in islice(product((False, True), repeat=n_channels), _MOST_TRIED // 2):
        for lighter in (corner, np.logical_not(corner)):
            tinted = noise + np.where(lighter, blank.high[0], blank.low[0])
            if values.dtype.kind == "u":
                tinted = np.rint(tinted).clip(0, np.iinfo(values.dtype).max)
            tried = replace(patch, values=tinted.astype(values.dtype))
            if (labels_of(fit, tried, progress.span(1, 1)) != blank.region).any():
                return False
    return True


def _measures(plane: NDArray[Any]) -> NDArray[np.float32]:
    """(Y, X, 6, C) for the squares of (Y, X, C) pixels: the mean; the least and the greatest of
    the pixels, and of the means of their groups; and last the range of the pixels."""
    rim, n_channels = [(0, -n % SIDE) for n in plane.shape[:2]], plane.shape[2]
    if np.any(rim):
        plane = np.pad(plane, [*rim, (0, 0)], "symmetric")

    def reduced(array: NDArray[Any], side: int, join: np.ufunc, kind: Any = None) -> NDArray[Any]:
        # Whole rows are joined with themselves, shifted, since NumPy is slow along a short axis.
        rows = join.reduce(array.reshape(len(array) // side, side, -1), axis=1, dtype=kind)
        for shift in n_channels * 2 ** np.arange(side.bit_length() - 1):
            rows = join(rows[:, :-shift], rows[:, shift:])
        return np.stack([rows[:, c :: side * n_channels] for c in range(n_channels)], axis=2)

    with np.errstate(invalid="ignore", over="ignore"):  # pixels left out may hold anything
        sums = reduced(plane, _GROUP, np.add, np.uint16 if plane.dtype == np.uint8 else np.float32)
        mean = reduced(sums, SIDE // _GROUP, np.add, np.float32) / SIDE**2
        least, most = (reduced(plane, SIDE, join) for join in (np.minimum, np.maximum))
        groups = (reduced(sums, SIDE // _GROUP, j) / _GROUP**2 for j in (np.minimum, np.maximum))
        return np.stack([mean, least, most, *groups, most - least], axis=2).astype(np.float32)
