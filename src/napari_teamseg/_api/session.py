"""Segment one image again and again, redoing only what a change of settings requires."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.arrays import whole
from .._core.estimate import estimate, known_codes
from .._core.fit import Fit
from .._core.options import Options
from .._core.patch import Patch
from .._core.progress import SILENT, Progress
from .._core.sample import Window, add_hints, draw_windows, sample_key
from .._core.source import Source
from . import run
from .memory import check_memory, loaded
from .model import Model, with_smoothness
from .origin import Origin
from .result import Result

# Where each step ends on the progress bar; the cut takes the rest.
_LOADED, _SURVEYED, _SAMPLED, _FITTED = 0.04, 0.06, 0.08, 0.3


class Session:
    """Valid while the pixels and the mask stay the same, and for one thread at a time.

    Nothing is kept until it is complete, so a cancelled run leaves the session usable.
    """

    def __init__(self, source: Source, *, once: bool = False) -> None:
        """``once``: there will be no second run, so keep nothing that it would need."""
        self.source = source
        self._once = once
        self._sample: tuple[object, list[Window]] | None = None
        self._cache: tuple[object, dict[Any, Any]] = (None, {})
        self._fit: tuple[object, Fit] | None = None
        self._patch: Patch | None = None
        self._encoder: object = None
        self._codes: dict[int, NDArray[np.uint16]] = {}

    def run(self, options: Options, hints: Any = None, progress: Progress = SILENT) -> Result:
        """Exactly what ``segment`` gives. ``hints``, if given, take the place of the source's."""
        check_memory(self.source, options)
        run.check_radius(options, [self.source])
        self.source = loaded(self.source, progress.span(0, _LOADED))
        self.source = self.source.prepared(progress.span(_LOADED, _SURVEYED))
        source = self.source if hints is None else self.source.with_hints(hints)
        source = run.limit_hints(source, options)

        windows = self._windows(source, options, progress.span(_SURVEYED, _SAMPLED))
        fit = self._fitted(windows, options, progress.span(_SAMPLED, _FITTED))
        del windows
        if fit.encoder is not self._encoder:
            known = None if self._patch is None else known_codes(self._cache[1], fit, self._patch)
            self._encoder, self._codes = fit.encoder, {} if known is None else {0: known}
        if self._once:
            self._sample, self._cache = None, (None, {})
        if options.n_regions == "auto":
            check_memory(source, run.as_fitted(fit))
        source = replace(source, max_hint=fit.n_regions)
        model = Model._of(fit, options, Origin.of(source), fit.notes)

        def coded(frame: int, step: Progress) -> run.Coded:
            patch = self._frame(frame, step.span(0, 0.3))
            return source.hinted(patch, frame), self._encoded(fit, frame, patch, step.span(0.3, 1))

        result = run.with_doubts(
            run.label_in_memory(model, source, coded, progress.span(_FITTED, 1))
        )
        progress(1)
        return result

    def _windows(self, source: Source, options: Options, progress: Progress) -> list[Window]:
        radius = run.sample_radius(options)
        key = sample_key(source, options.seed, radius)
        if self._sample is None or self._sample[0] != key:
            self._sample = (
                key,
                draw_windows(source, None, options.seed, progress.span(0, 0.7), radius=radius),
            )
        windows = self._sample[1]
        if not windows:
            raise run.nothing_to_analyse(source)
        if source.n_frames == 1 and windows[0].box == whole(source.shape):
            self._patch = windows[0].patch
        return add_hints(source, windows, progress.span(0.7, 1), radius=radius)

    def _fitted(self, windows: list[Window], options: Options, progress: Progress) -> Fit:
        places = [(w.frame, w.patch.origin, w.patch.shape) for w in windows]
        strokes = [_digest(window.patch.hints) for window in windows]
        key = replace(options, smoothness="auto"), places, strokes
        if self._fit is None or self._fit[0] != key:
            if self._cache[0] != places:
                self._cache = places, {}
            patches = [window.patch for window in windows]
            self._fit = key, estimate(patches, options, progress, self._cache[1])
        return with_smoothness(self._fit[1], options)

    def _frame(self, frame: int, progress: Progress) -> Patch:
        if self._patch is not None:
            return self._patch
        patch = self.source.with_hints(None).read(frame, progress=progress)
        if self.source.n_frames == 1:
            self._patch = patch
        return patch

    def _encoded(
        self, fit: Fit, frame: int, patch: Patch, progress: Progress
    ) -> NDArray[np.uint16]:
        if frame not in self._codes:
            self._codes[frame] = fit.encoder.encode(patch, progress)
        return self._codes.pop(frame) if self._once else self._codes[frame]


def _digest(hints: NDArray[np.uint8] | None) -> bytes | None:
    return None if hints is None else hashlib.sha256(np.ascontiguousarray(hints).data).digest()
