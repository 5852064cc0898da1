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
from .clumps import STRONGEST, Clumps, Search
from .colors import ColorSample, Correction, Floats, most_varied, pedestal_of

EVIDENT = 0.2
"""A correction of an image's own must lower its misfit by this much. It is fitted to the
image, and so gains a little even where there is nothing to correct."""

PRICE = 0.5
"""It must also gain this much of its `Search.price`, or a region that the model has not seen would
be stretched onto one that it has."""

SLIGHT = 0.05
"""A correction with a lower `Search.price` is a mere change of the light. It is made even if part
of the image, such as a weak stain, stays unexplained."""

DISTINCT = 0.05
"""Standard deviations of colour. Corrections that differ by less are the same."""

POOLED = 0.1
"""Added to the mismatch of an uncorrected image with the blocks of all the fitted images, which
offer more near neighbours than those of a single one."""

PIXEL_WEIGHT = 0.3
"""Of `Search.surprise` beside the blocks' mismatch. A rare or thin material fills no block of its
own, and is known by its pixels alone."""

SHRINKING = 0.5
"""Less contrast draws an image's blocks together, and so nearer to known ones. This much of the log
of the gain makes up for that: colour is about half of a distance."""

MOST_IMAGES, MOST_BLOCKS = 32, 4096
"""Of the fitted images, and of their blocks together, that a model keeps."""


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
    """By how much of the misfit."""


@dataclass(frozen=True, eq=False)
class Reference:
    """The colours of the images that a model was fitted on."""

    clumps: Clumps
    images: tuple[KnownImage, ...] = ()
    """There are none in a model of release 0.2.0, or of images too small for blocks."""

    @classmethod
    def of(
        cls, samples: Sequence[ColorSample], forced: bool, progress: Progress
    ) -> Reference | None:
        """The most varied image is the standard. Each other is matched to all before it."""
        samples = [sample for sample in samples if sample.can_be_matched]
        if not samples:
            return None
        pedestal = pedestal_of(samples)
        points = [sample.points(pedestal) for sample in samples]
        first = most_varied(points)
        reference, pooled = cls(Clumps.fitted(points[first], pedestal)), []
        n_blocks = MOST_BLOCKS // min(len(samples), MOST_IMAGES)
        for index in (first, *range(first), *range(first + 1, len(samples))):
            sample, found = samples[index], Correction.none(points[index].shape[1])
            if index != first:
                found = reference.match(sample, forced).correction
            pooled.append(points[index] * found.gain + found.shift)
            if len(sample.blocks) >= blocks.FEWEST and len(reference.images) < MOST_IMAGES:
                own = blocks.corrected(blocks.describe(sample, pedestal)[:n_blocks], found)
                known = KnownImage(found, _shortened(own))
                reference = cls(reference.clumps, (*reference.images, known))
            progress(len(pooled) / len(samples))
        if len(samples) == 1:
            return reference
        clumps = Clumps.fitted(np.vstack(pooled)[:: -(-len(points) // 3)], pedestal)
        return cls(clumps, reference.images)

    def match(self, sample: ColorSample, forced: bool = False) -> Match:
        """If ``forced``, the image gets whatever correction its pixels ask for."""
        none = Correction.none(self.clumps.means.shape[1])
        if not sample.can_be_matched:
            return Match(none)
        search = Search(self.clumps, sample.points(self.clumps.pedestal), forced)
        if forced or not self.images or len(sample.blocks) < blocks.FEWEST:
            proposed = search.proposal()
            if forced or proposed.is_none:
                return Match(proposed)
            if search.changes_material(proposed):
                return Match(none)
            gained = search.surprise(none) - search.surprise(proposed)
            return Match(proposed, none, PIXEL_WEIGHT * gained)

        own = blocks.describe(sample, self.clumps.pedestal)
        # Another field under the conditions of a fitted image shares that image's correction.
        choices = [
            (self._misfit(own, search, correction, theirs), correction)
            for correction, theirs in self.images
        ]
        choices.append((self._misfit(own, search, none, self._blocks) + POOLED, none))
        known = min(choices, key=lambda choice: choice[0])
        ranked = sorted([known, *self.own_corrections(own, search, known[1])], key=lambda c: c[0])
        cost, chosen = ranked[0]
        for other_cost, other in ranked[1:]:
            if self.metric.between(own, chosen, other) > DISTINCT:
                return Match(chosen, other, other_cost - cost)
        return Match(chosen)

    def own_corrections(
        self, own: Floats, search: Search, start: Correction
    ) -> list[tuple[float, Correction]]:
        """Those that an image's described blocks suggest, with their costs, best first.

        There are none if the best is not allowed, as for a negative control or another stain.
        """

        def allowed(each: Correction) -> bool:
            plausible = search.allows(each) or search.price(each) < SLIGHT
            return plausible and not (each.is_none or search.changes_material(each))

        proposed = [each for each in [search.proposal()] if not each.is_none]
        starts = [start, *search.ends_matched(), *proposed]
        refined = [self.metric.refined(own, self._blocks, s, STRONGEST).rounded() for s in starts]
        found = [(self._cost(own, search, each), each) for each in (*proposed, *refined)]
        found.sort(key=lambda pair: pair[0])
        return [pair for pair in found if allowed(pair[1])] if allowed(found[0][1]) else []

    def novelty(self, own: Floats, correction: Correction) -> float:
        """The log of how much farther described blocks lie from ours than ours from each other."""
        found = self.metric.mismatch(blocks.corrected(own, correction), self._blocks)
        return found - self._own_mismatch

    @cached_property
    def metric(self) -> Metric:
        return Metric.of(*self.clumps.moments())

    @cached_property
    def _blocks(self) -> Floats:
        return np.concatenate([image.blocks for image in self.images])

    @cached_property
    def _own_mismatch(self) -> float:
        return float(np.mean([self.metric.own_mismatch(image.blocks) for image in self.images]))

    def _cost(self, own: Floats, search: Search, correction: Correction) -> float:
        """The misfit under a correction of the image's own, and what that must gain."""
        price = EVIDENT + PRICE * search.price(correction)
        return self._misfit(own, search, correction, self._blocks) + price

    def _misfit(self, own: Floats, search: Search, correction: Correction, known: Floats) -> float:
        """How unlike the ``known`` blocks and the clumps an image is under a correction."""
        mismatch = self.metric.mismatch(blocks.corrected(own, correction), known)
        mismatch -= SHRINKING * float(np.log(correction.gain).mean())
        return mismatch + PIXEL_WEIGHT * search.surprise(correction)


def _shortened(values: Floats) -> Floats:
    """To a thousandth of their range or so, which keeps the model's file small."""
    span = np.maximum(np.ptp(values[:, 0], axis=0), values[:, 1].max(axis=0))
    return np.round(
        values, 3 - int(np.floor(np.log10(span[span > 0].min(initial=span.max() or 1))))
    )
