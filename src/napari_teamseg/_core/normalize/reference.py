"""Choose an image's correction: that of a fitted image, none, or on clear evidence its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.progress import Progress
from . import blocks
from .blocks import Metric
from .colors import ColorSample, Correction, Floats, most_varied, pedestal_of
from .mixture import STRONGEST, Mixture, Search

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


class KnownImage(NamedTuple):
    """A fitted image."""

    correction: Correction
    blocks: Floats
    """As `blocks.describe` gives them, after the correction."""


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

    @classmethod
    def of(
        cls, samples: Sequence[ColorSample], forced: bool, progress: Progress
    ) -> Reference | None:
        """Build the reference of some images; None if none of them can be matched.

        The most varied image is the standard. Each other is matched to all before it.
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
                correction = reference.match(sample, forced).correction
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

    def match(self, sample: ColorSample, forced: bool = False) -> Match:
        """Choose an image's correction. If ``forced``, it gets whatever its pixels ask for."""
        none = Correction.none(self.mixture.means.shape[1])
        if not sample.can_be_matched:
            return Match(none)
        search = Search(self.mixture, sample.points(self.mixture.pedestal), forced)
        if forced or not self.images or len(sample.blocks) < blocks.FEWEST:
            return _match_by_pixels(search, none)

        described = blocks.describe(sample, self.mixture.pedestal)
        # Another field under the conditions of a fitted image shares that image's correction.
        choices = [
            (self._misfit(described, search, correction, known_blocks), correction)
            for correction, known_blocks in self.images
        ]
        choices.append((self._misfit(described, search, none, self._blocks) + POOLED, none))
        known = min(choices, key=lambda choice: choice[0])
        suggested = self.suggested_corrections(described, search, known[1])
        ranked = sorted([known, *suggested], key=lambda choice: choice[0])
        cost, chosen = ranked[0]
        for other_cost, other in ranked[1:]:
            if self.metric.between(described, chosen, other) > DISTINCT:
                return Match(chosen, other, other_cost - cost)
        return Match(chosen)

    def suggested_corrections(
        self, described: Floats, search: Search, start: Correction
    ) -> list[tuple[float, Correction]]:
        """The corrections that an image's blocks suggest, with their costs, best first.

        There are none if the best is not allowed, as for a negative control or another stain.
        """

        def allowed(correction: Correction) -> bool:
            plausible = search.allows(correction) or search.penalty(correction) < SLIGHT
            return plausible and not (correction.is_none or search.changes_material(correction))

        proposal = search.proposal()
        proposed = [] if proposal.is_none else [proposal]
        refined = [
            self.metric.refined(described, self._blocks, guess, STRONGEST).rounded()
            for guess in (start, *search.ends_matched(), *proposed)
        ]
        ranked = [
            (self._cost(described, search, correction), correction)
            for correction in (*proposed, *refined)
        ]
        ranked.sort(key=lambda choice: choice[0])
        _, best = ranked[0]
        if not allowed(best):
            return []
        return [(cost, correction) for cost, correction in ranked if allowed(correction)]

    def novelty(self, described: Floats, correction: Correction) -> float:
        """The log of how much farther described blocks lie from ours than ours from each other."""
        mismatch = self.metric.mismatch(blocks.corrected(described, correction), self._blocks)
        return mismatch - self._mismatch_within

    @cached_property
    def metric(self) -> Metric:
        return Metric.of(*self.mixture.moments())

    @cached_property
    def _blocks(self) -> Floats:
        return np.concatenate([image.blocks for image in self.images])

    @cached_property
    def _mismatch_within(self) -> float:
        return float(np.mean([self.metric.mismatch_within(image.blocks) for image in self.images]))

    def _cost(self, described: Floats, search: Search, correction: Correction) -> float:
        """The misfit under a correction of the image's own, and what that must gain."""
        penalty = EVIDENT + PENALTY * search.penalty(correction)
        return self._misfit(described, search, correction, self._blocks) + penalty

    def _misfit(
        self, described: Floats, search: Search, correction: Correction, known: Floats
    ) -> float:
        """How unlike the ``known`` blocks and the components an image is under a correction."""
        mismatch = self.metric.mismatch(blocks.corrected(described, correction), known)
        mismatch -= SHRINKING * float(np.log(correction.gain).mean())
        return mismatch + PIXEL_WEIGHT * search.negative_log_likelihood(correction)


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
