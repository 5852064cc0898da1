"""An image with its sample, features and codes, cached so that a second run can reuse them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import whole
from .._base.progress import Progress
from .._core.estimate import known_codes
from .._core.fit import Fit
from .._core.normalize.colors import ColorSample, Correction
from .._core.normalize.drift import find_drift
from .._core.normalize.reference import Match, Reference
from .._image.exposure import Exposure
from .._image.patch import Patch
from .._image.prepare import exposed, prepare
from .._image.sampling import budgets, draw_patches, painted_patches, sample_key
from .._image.source import Source

JUDGED_PIXELS = 2**18  # 16 small patches
_LEAST_PART = 8  # the exposure is judged on at least this part of a sample: 32 small patches


class ImageCache:
    """Valid while the pixels and the mask stay the same, and for one thread at a time.

    Nothing is kept until it is complete, so a cancelled run leaves the cache usable. Unless it
    is ``reused``, it lets go of everything as early as it can.
    """

    def __init__(self, source: Source, *, reused: bool = False) -> None:
        self.source, self.reused = source, reused
        self._prepared_for: object = None
        self._forget_colors()
        self._forget()

    def _forget_colors(self) -> None:
        self.match: Match | None = None
        """How the correction of the exposure was chosen, if it has been."""
        self._steady: tuple[Exposure | None] | None = None  # once any drift has been sought
        self._colors: dict[float, ColorSample] = {}
        self._matched: tuple[object, Match] | None = None
        self._reference: tuple[object, Reference | None] | None = None

    def _forget(self) -> None:
        self.whole: Patch | None = None
        """The image, if it is one frame and has been read whole."""
        self.estimates: dict[Any, Any] = {}
        """The estimator's cache."""
        self._judged: list[Patch] | None = None
        self._sample: tuple[object, list[Patch]] | None = None
        self._codes: tuple[object, dict[int, tuple[object, NDArray[np.uint16]]]] = None, {}

    def prepare(
        self, even: bool, offset: tuple[int, ...] | None, revision: int, progress: Progress
    ) -> None:
        """Make the source readable for a model of this ``revision``.

        Its values are on the scale of ``offset``, if a model or a cohort has one.
        """
        offset = self.source.offset if offset is None else offset
        if self._prepared_for != (even, offset, revision):
            source = replace(self.source, offset=offset, revision=revision)
            self.source = prepare(source, even, progress)
            self._prepared_for = even, self.source.offset, revision
            self._forget_colors()
            self._forget()

    def colors(self, progress: Progress, share: int | None = None, zoom: float = 1) -> ColorSample:
        """The sample on which the exposure is judged: with no correction of it but the drift's.

        It comes from the image's ``share`` of a cohort's sample, unless that is too small.
        """
        if zoom not in self._colors:
            self.remove_drift(progress.span(0, 0.5))
            (budget,) = budgets([self.source])
            budget = max(share or budget, budget // _LEAST_PART)
            patches = self.sample(budget, 0, 1, progress.span(0.5, 1))
            self._colors[zoom] = ColorSample.of(patches, self.source.dtype.kind != "f", zoom)
        return self._colors[zoom]

    def reference(
        self, cohort: list[ColorSample], forced: bool, progress: Progress
    ) -> Reference | None:
        """That of a cohort which this image is part of. Another stroke leaves it as it is."""
        if self._reference is None or self._reference[0] != (cohort, forced):
            self._reference = (cohort, forced), Reference.of(cohort, forced, progress)
        return self._reference[1]

    def remove_drift(self, progress: Progress) -> None:
        """Make the frames of a series alike, and correct nothing else."""
        if self._steady is None:
            drift = find_drift(self.source, progress)
            self._steady = (None if drift is None else Exposure(drift=drift),)
        self.match = None
        self._expose(self._steady[0], progress.span(1, 1))

    def normalize(
        self, reference: Reference | None, forced: bool, progress: Progress, zoom: float = 1
    ) -> None:
        """Bring the image to a model's colours, or with no ``reference`` back to its own."""
        match, exposure = None, None
        if reference is not None:
            key = reference, forced, zoom
            if self._matched is None or self._matched[0] != key:
                self._matched = key, reference.match(self.colors(progress, zoom=zoom), forced)
            match = self._matched[1]
            exposure = self.exposure(match.correction, reference, zoom)
        self._expose(exposure, progress.span(1, 1))
        self.match = match

    def exposure(
        self, correction: Correction, reference: Reference, zoom: float
    ) -> Exposure | None:
        """A correction that was found for `colors`, as one that can be applied to the image."""
        steady = self._steady[0] if self._steady else None
        if correction.is_none:
            return steady
        median = np.median(self._colors[zoom].pixels, axis=0)
        gain, shift, typical = (tuple(each.tolist()) for each in (*correction, median))
        drift = None if steady is None else steady.drift
        return Exposure(gain, shift, reference.clumps.pedestal, typical, drift)

    def _expose(self, exposure: Exposure | None, progress: Progress) -> None:
        if exposure != self.source.exposure:
            self.source = exposed(self.source, exposure, progress)
            self._forget()

    def sample(self, budget: int, seed: int, radius: int, progress: Progress) -> list[Patch]:
        """The patches to fit on; none if there is nothing to analyse."""
        source = self.source
        key = sample_key(source, budget, seed, radius)
        if self._sample is None or self._sample[0] != key:
            self._sample = key, draw_patches(source, budget, seed, progress, radius=radius)
        patches = self._sample[1]
        if patches and source.n_frames == 1 and patches[0].box == whole(source.shape):
            self.whole = patches[0]
        return patches

    def judged(self, progress: Progress) -> list[Patch]:
        """The patches on which the image is compared with a model, and its labels are judged."""
        if self._judged is None:
            if self.whole is not None and self.whole.n_pixels <= JUDGED_PIXELS:
                self._judged = [self.whole] if self.whole.n_valid else []
            else:
                self._judged = draw_patches(self.source, JUDGED_PIXELS, progress=progress)
        return self._judged

    def painted(self, budget: int, progress: Progress) -> list[Patch]:
        """The patches with strokes, once the sample is drawn."""
        source = self.source
        if source.hints is None or self._sample is None:
            return []
        if source.n_pixels > budget:
            return painted_patches(source, budget, progress)
        return [patch for patch in map(source.hinted, self._sample[1]) if patch.hints is not None]

    def encoded(self, fit: Fit, frame: int, progress: Progress) -> tuple[Patch, NDArray[np.uint16]]:
        """One frame with its hints, and its codes."""
        patch = self.whole or self.source.with_hints(None).read(frame, None, progress.span(0, 0.1))
        if self.source.n_frames == 1:
            self.whole = patch
        patch, step = self.source.hinted(patch), progress.span(0.1, 1)
        if self._codes[0] is not (fit.classifier or fit.encoder):
            self._codes = fit.classifier or fit.encoder, {}
        strokes = fit.classifier and (
            patch.hints_digest,
            fit.regions.tobytes(),
        )  # they pull on codes
        before, codes = self._codes[1].get(frame, (None, None))
        if fit.zoom == 1 and (codes is None or before != strokes):
            codes = known_codes(self.estimates, fit, patch, step)
        if not self.reused:
            self._sample, self.estimates = None, {}
        codes = fit.encode(patch, step) if codes is None else codes
        if self.reused:
            self._codes[1][frame] = strokes, codes
        return patch, codes
