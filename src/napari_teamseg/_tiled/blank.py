"""Recognise the glass of a slide by a cheap test, so that the model need not be run on it.

A square of pixels is blank if a few measures of it, such as its mean, lie within bounds. The bounds
are set for each image and model. They come from the blank squares in a sample of the image, and the
model is tried on the extremes that they would let through.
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
about five standard deviations of noise; the second is for a model that fails the first."""

_OUTLIERS = 0.01  # the share of squares dropped as dust, at each end of each measure
_FEWEST_SQUARES = 48  # with fewer blank squares in the sample, no bounds are set
_GROUP = 4  # the side of the groups of pixels whose means show a faint, thin strand in noise
_TRIAL_SIDE = 64  # of the patch on which the extremes are tried, in pixels
_MOST_TRIALS = 8  # tints that are tried on that patch


@dataclass(frozen=True, eq=False)
class Blank:
    """The test for a blank square, and the region that such a square belongs to."""

    region: int
    low: NDArray[np.float32]
    high: NDArray[np.float32]
    """(measures, C): the bounds of what `_measures` gives."""

    def area(self, patch: Patch) -> Area:
        """The squares of a patch that are blank. One that is painted or partly left out is not."""
        blank_area = self.passed(_measures(patch.values[0]))
        if patch.hints is not None:
            blank_area &= ~Area.of(patch.hints > 0)
        if patch.valid is not None:
            blank_area &= ~Area.of(~patch.valid)
        return blank_area

    def passed(self, measures: NDArray[np.float32]) -> Area:
        """The squares whose measures all lie within the bounds."""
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
        n_blank = 0
        if blank is not None:
            n_blank = int(sum(blank.area(patch).squares.sum() * SIDE**2 for patch in sample))
        n_valid = sum(patch.n_valid for patch in sample)
        n_pixels = sum(patch.n_pixels for patch in sample)
        return cls(blank, max(n_valid - n_blank, 0) / n_pixels)


@dataclass(frozen=True, eq=False)
class _FlatPatch:
    """A sampled patch with little contrast, the measures of its squares, and its labels."""

    patch: Patch
    measures: NDArray[np.float32]
    labels: NDArray[np.uint8]


def find_blank(fit: Fit, sample: Sequence[Patch], progress: Progress) -> Blank | None:
    """The test for an image's glass, if it has any and the model gives all of it one label."""
    first = sample[0]
    if first.shape[0] > 1 or (first.shading and fit.encoder.even_illumination):
        return None
    flat_patches = _flat_patches(fit, sample, progress)
    if not flat_patches:
        return None

    # The glass is the commonest region in the flat patches. Squares beside another do not count.
    all_labels = np.concatenate([flat.labels.ravel() for flat in flat_patches])
    region = int(np.bincount(all_labels).argmax())
    measured = [(flat.measures, Area.of(flat.labels != region)) for flat in flat_patches]
    glass_measures = np.concatenate(
        [measures[~not_glass.grown(SIDE).squares] for measures, not_glass in measured]
    )
    corner = whole((1, _TRIAL_SIDE, _TRIAL_SIDE))
    trial_patches = [
        flat.patch.part(corner) for flat in flat_patches if (flat.labels[corner] == region).all()
    ]
    if len(glass_measures) < _FEWEST_SQUARES or not trial_patches:
        return None

    low, high = np.quantile(glass_measures, [_OUTLIERS, 1 - _OUTLIERS], axis=0).astype(np.float32)
    # Where rounding has left no noise, values still differ by a step from place to place.
    rounding_step = np.float32(1 if first.values.dtype.kind == "u" else 0)
    width = high - low + rounding_step
    for allowance in ALLOWANCES:
        blank = Blank(region, low - allowance * width, high + allowance * width)
        mistaken = any(blank.passed(measures) & not_glass for measures, not_glass in measured)
        if not mistaken and _is_safe(blank, fit, trial_patches[0], progress):
            return blank
    return None


def _flat_patches(fit: Fit, sample: Sequence[Patch], progress: Progress) -> list[_FlatPatch]:
    """Label the patches that have no mask, and in which nine squares in ten are flat."""
    color_range = np.ptp(fit.encoder.value_range, axis=1).max()
    flat_patches = []
    for patch in sample:
        measures = _measures(patch.values[0])
        if patch.valid is not None:
            continue
        square_ranges = measures[:, :, -1].max(axis=2)
        if np.quantile(square_ranges, 0.9) <= FLAT * color_range:
            labels = labels_of(fit, patch, progress.span(0, 0))
            flat_patches.append(_FlatPatch(patch, measures, labels))
    return flat_patches


def _is_safe(blank: Blank, fit: Fit, patch: Patch, progress: Progress) -> bool:
    """Whether a blank patch keeps its label with the farthest tints that would pass."""
    values = patch.values
    n_channels = values.shape[3]
    noise = values - values.mean(axis=(0, 1, 2))
    # A tint puts each channel's mean at its lower or upper bound. Its opposite is tried too.
    for tint in islice(product((False, True), repeat=n_channels), _MOST_TRIALS // 2):
        for lighter in (tint, np.logical_not(tint)):
            tinted = noise + np.where(lighter, blank.high[0], blank.low[0])
            if values.dtype.kind == "u":
                tinted = np.rint(tinted).clip(0, np.iinfo(values.dtype).max)
            trial = replace(patch, values=tinted.astype(values.dtype))
            if (labels_of(fit, trial, progress.span(1, 1)) != blank.region).any():
                return False
    return True


def _measures(plane: NDArray[Any]) -> NDArray[np.float32]:
    """Six measures of each square of a (Y, X, C) plane, as (rows, columns, 6, C).

    They are the mean, the least and the greatest pixel, the least and the greatest mean of a group
    of pixels, and the range of the pixels.
    """
    padding = [(0, -length % SIDE) for length in plane.shape[:2]]
    if np.any(padding):
        plane = np.pad(plane, [*padding, (0, 0)], "symmetric")
    sum_type = np.uint16 if plane.dtype == np.uint8 else np.float32
    groups_across = SIDE // _GROUP
    with np.errstate(invalid="ignore", over="ignore"):  # pixels left out may hold anything
        group_sums = _reduce_blocks(plane, _GROUP, np.add, sum_type)
        mean = _reduce_blocks(group_sums, groups_across, np.add, np.float32) / SIDE**2
        least = _reduce_blocks(plane, SIDE, np.minimum)
        greatest = _reduce_blocks(plane, SIDE, np.maximum)
        least_group = _reduce_blocks(group_sums, groups_across, np.minimum) / _GROUP**2
        greatest_group = _reduce_blocks(group_sums, groups_across, np.maximum) / _GROUP**2
        measures = [mean, least, greatest, least_group, greatest_group, greatest - least]
        return np.stack(measures, axis=2).astype(np.float32)


def _reduce_blocks(
    array: NDArray[Any], side: int, join: np.ufunc, dtype: Any = None
) -> NDArray[Any]:
    """Reduce each square block of a (Y, X, C) array to one pixel. ``side`` is a power of two."""
    n_channels = array.shape[2]
    rows = join.reduce(array.reshape(len(array) // side, side, -1), axis=1, dtype=dtype)
    # Whole rows are joined with themselves, shifted, since NumPy is slow along a short axis.
    for shift in n_channels * 2 ** np.arange(side.bit_length() - 1):
        rows = join(rows[:, :-shift], rows[:, shift:])
    channels = [rows[:, channel :: side * n_channels] for channel in range(n_channels)]
    return np.stack(channels, axis=2)
