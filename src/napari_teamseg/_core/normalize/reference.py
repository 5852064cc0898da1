"""Choose an image's correction: that of a fitted image, none, or on clear evidence its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.blas import one_blas_thread
from ..._base.progress import Progress
from . import blocks
from .blocks import Metric
from .colors import ColorSample, Correction, Floats, most_varied, pedestal_of
from .mixture import STRONGEST, Mixture, Search
from .nearest import Neighbours
from .search_settings import FINE, ROUGH

EVIDENT = 0.2
"""A correction of an image's own must lower its misfit by this much. It is fitted to the
image, and so gains a little even where there is nothing to correct."""

PENALTY = 0.5
"""Such a correction must also gain this much of its `Search.penalty`, or a region that the model
has not seen would be stretched onto one that it has."""

SLIGHT = 0.05
"""A correction with a lower `Search.penalty` is a mere change of the light. It is made even if part
of the image, such as a weak stain, stays unexplained."""

DISTINCT = 0.05
"""Corrections that differ by less than this many standard deviations of colour are the same."""

POOLED = 0.1
"""Added to the mismatch of an uncorrected image with the blocks of all the fitted images, which
offer more near neighbours than those of a single one."""

PIXEL_WEIGHT = 0.3
"""The weight of `Search.negative_log_likelihood` beside the blocks' mismatch. A rare or thin
material fills no block of its own, and is known by its pixels alone."""

SHRINKING = 0.5
"""Less contrast draws an image's blocks together, and so nearer to known ones. This much of the log
of the gain makes up for that: colour is about half of a distance."""

MOST_IMAGES = 32
"""The most fitted images that a model keeps."""

MOST_BLOCKS = 4096
"""The most blocks that a model keeps, of all its images together."""

CLEAR = 0.05
"""A rough correction that costs this much more than a known one is not followed any further. Within
this much either way, the call is too close for anything but the full search."""

BEHIND = 0.1
"""A rough correction that costs this much more than another rough one is not followed either."""

_SCOUTS = 96  # blocks that a rough search follows


class KnownImage(NamedTuple):
    """A fitted image."""

    correction: Correction
    blocks: Floats
    """As `blocks.describe` gives them, after the correction."""


class Choice(NamedTuple):
    """A correction that an image might get."""

    cost: float
    correction: Correction


class Match(NamedTuple):
    """The correction that was chosen for an image, and how clear the choice was."""

    correction: Correction
    rival: Correction | None = None
    """The one that came second."""
    lead: float = np.inf
    """How much greater the rival's misfit is."""


@dataclass(frozen=True, eq=False)
class Reference:
    """The colours of the images that a model was fitted on."""

    mixture: Mixture
    images: tuple[KnownImage, ...] = ()
    """There are none in a model of release 0.2.0, or of images too small for blocks."""
    _neighbours: dict[object, Neighbours] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    @one_blas_thread()
    def of(
        cls, samples: Sequence[ColorSample], forced: bool, progress: Progress
    ) -> Reference | None:
        """Build the reference of some images; None if none of them can be matched.

        The most varied image is the standard. Each other is matched to all before it, thoroughly,
        since later images take over these corrections.
        """
        samples = [sample for sample in samples if sample.can_be_matched]
        if not samples:
            return None
        pedestal = pedestal_of(samples)
        points = [sample.points(pedestal) for sample in samples]
        first = most_varied(points)
        reference = cls(Mixture.fitted(points[first], pedestal))
        pooled = []
        n_blocks = MOST_BLOCKS // min(len(samples), MOST_IMAGES)
        for index in (first, *range(first), *range(first + 1, len(samples))):
            sample = samples[index]
            correction = Correction.none(points[index].shape[1])
            if index != first:
                correction = reference.match(sample, forced, quick=False).correction
            pooled.append(points[index] * correction.gain + correction.shift)
            if len(sample.blocks) >= blocks.FEWEST and len(reference.images) < MOST_IMAGES:
                described = blocks.describe(sample, pedestal)[:n_blocks]
                known = KnownImage(correction, _shortened(blocks.corrected(described, correction)))
                reference = cls(reference.mixture, (*reference.images, known))
            progress(len(pooled) / len(samples))
        if len(samples) == 1:
            return reference
        stride = -(-len(points) // 3)  # leaves at most about three images' worth of points
        mixture = Mixture.fitted(np.vstack(pooled)[::stride], pedestal)
        return cls(mixture, reference.images)

    @one_blas_thread()
    def match(self, sample: ColorSample, forced: bool = False, *, quick: bool) -> Match:
        """Choose an image's correction. If ``forced``, it gets whatever its pixels ask for.

        If ``quick``, only the starts that do well in a rough search are followed to the end.
        """
        none = Correction.none(self.mixture.means.shape[1])
        if not sample.can_be_matched:
            return Match(none)
        search = Search(self.mixture, sample.points(self.mixture.pedestal), forced)
        if forced or not self.images or len(sample.blocks) < blocks.FEWEST:
            return _match_by_pixels(search, none)

        described = blocks.describe(sample, self.mixture.pedestal)
        if quick:
            search = search.with_settings(FINE)
        known = self._best_known(described, search)
        if quick:
            suggested = self._quick_suggestions(described, search, known)
        else:
            suggested = self.suggested_corrections(described, search, known.correction)
        best, *others = sorted([known, *suggested], key=_by_cost)
        for other in others:
            if self.metric.between(described, best.correction, other.correction) > DISTINCT:
                return Match(best.correction, other.correction, other.cost - best.cost)
        return Match(best.correction)

    def suggested_corrections(
        self, described: Floats, search: Search, start: Correction
    ) -> list[Choice]:
        """The corrections that an image's blocks suggest, with their costs, best first.

        There are none if the best is not allowed, as for a negative control or another stain.
        """
        proposal = search.proposal()
        proposed = [] if proposal.is_none else [proposal]
        refined = self._refined(described, search, [start, *search.ends_matched(), *proposed])
        choices = [self._choice(described, search, each) for each in (*proposed, *refined)]
        return _allowed(choices, search)

    def novelty(self, described: Floats, correction: Correction) -> float:
        """The log of how much farther described blocks lie from ours than ours from each other."""
        mismatch = self.metric.mismatch(blocks.corrected(described, correction), self._known())
        return mismatch - self._mismatch_within

    @cached_property
    def metric(self) -> Metric:
        return Metric.of(*self.mixture.moments())

    @cached_property
    def _mismatch_within(self) -> float:
        """The mismatch of an image's blocks with each other, as another such field would have."""
        spacings = (self._known(image).spacing() for image in range(len(self.images)))
        return float(np.mean([np.log(spacing).mean() for spacing in spacings]))

    def _known(
        self, image: int | None = None, precision: type[np.floating] = np.float64
    ) -> Neighbours:
        """The blocks of one fitted image, or of all."""
        if (image, precision) not in self._neighbours:
            images = self.images if image is None else [self.images[image]]
            known = np.concatenate([each.blocks for each in images])
            self._neighbours[image, precision] = self.metric.neighbours(known, precision)
        return self._neighbours[image, precision]

    def _best_known(self, described: Floats, search: Search) -> Choice:
        """Another field under the conditions of a fitted image shares that image's correction."""
        none = Correction.none(search.n_channels)
        choices = [
            Choice(self._misfit(described, search, image.correction, index), image.correction)
            for index, image in enumerate(self.images)
        ]
        choices.append(Choice(self._misfit(described, search, none) + POOLED, none))
        return min(choices, key=_by_cost)

    def _quick_suggestions(self, described: Floats, search: Search, known: Choice) -> list[Choice]:
        """As `suggested_corrections`, but those that stand no chance are left rough."""
        rough = search.with_settings(ROUGH)
        scouts = described[:_SCOUTS]
        proposal = search.settled(rough.proposal())
        proposed = [] if proposal.is_none else [proposal]
        starts = [known.correction, *search.ends_matched()]
        ends = self._refined(scouts, rough, [*starts, *proposed])
        costs = [self._choice(scouts, rough, end).cost for end in ends[: len(starts)]]
        best = int(np.argmin(costs))
        by_blocks = self._choice(described, search, ends[best])
        by_pixels = [self._choice(described, search, end) for end in ends[len(starts) :]]
        least = min(choice.cost for choice in (by_blocks, *by_pixels))
        if least > known.cost + CLEAR:
            return _allowed([by_blocks, *by_pixels], rough)
        if least > known.cost - CLEAR:
            return self.suggested_corrections(described, search, known.correction)

        choices = []
        followed = list(proposed)
        if by_blocks.cost < least + BEHIND or not proposed:
            followed.append(starts[best])
        else:
            choices.append(by_blocks)
        refined = self._refined(described, search, followed)
        choices += [self._choice(described, search, each) for each in (*proposed, *refined)]
        return _allowed(choices, search)  # a rough veto could let one material pass for another

    def _refined(
        self, described: Floats, search: Search, starts: list[Correction]
    ) -> list[Correction]:
        """The corrections to which the blocks lead from these starts."""
        settings = search.settings
        known = self._known(precision=settings.precision)
        found = self.metric.refined(described, known, starts, STRONGEST, settings.n_block_steps)
        return [correction.rounded() for correction in found]

    def _choice(self, described: Floats, search: Search, correction: Correction) -> Choice:
        """A correction of the image's own, whose cost is its misfit and what it must gain."""
        penalty = EVIDENT + PENALTY * search.penalty(correction)
        return Choice(self._misfit(described, search, correction) + penalty, correction)

    def _misfit(
        self, described: Floats, search: Search, correction: Correction, image: int | None = None
    ) -> float:
        """How unlike the components, and a fitted ``image`` or else all, corrected blocks are."""
        known = self._known(image, search.settings.precision)
        mismatch = self.metric.mismatch(blocks.corrected(described, correction), known)
        mismatch -= SHRINKING * float(np.log(correction.gain).mean())
        return mismatch + PIXEL_WEIGHT * search.negative_log_likelihood(correction)


def _by_cost(choice: Choice) -> float:
    return choice.cost


def _allowed(choices: list[Choice], search: Search) -> list[Choice]:
    """The plausible choices, best first. There are none if the best is not plausible."""

    def is_allowed(correction: Correction) -> bool:
        plausible = search.penalty(correction) < SLIGHT or search.allows(correction)
        return plausible and not (correction.is_none or search.changes_material(correction))

    best, *others = sorted(choices, key=_by_cost)
    if not is_allowed(best.correction):
        return []
    return [best, *(choice for choice in others if is_allowed(choice.correction))]


def _match_by_pixels(search: Search, none: Correction) -> Match:
    """Choose a correction by the mixture alone, without blocks."""
    proposed = search.proposal()
    if search.forced or proposed.is_none:
        return Match(proposed)
    if search.changes_material(proposed):
        return Match(none)
    gained = search.negative_log_likelihood(none) - search.negative_log_likelihood(proposed)
    return Match(proposed, none, PIXEL_WEIGHT * gained)


def _shortened(values: Floats) -> Floats:
    """Round described blocks to about a thousandth of their range, to keep a model's file small."""
    span = np.maximum(np.ptp(values[:, 0], axis=0), values[:, 1].max(axis=0))
    smallest = span[span > 0].min(initial=span.max() or 1)
    return np.round(values, 3 - int(np.floor(np.log10(smallest))))
