"""Find how the exposure drifts over the frames of a series, as it does when a dye bleaches.

Frames may as well be other fields of one slide, which differ in make-up and share their exposure.
So there is a drift only if a correction makes frames just like the standard one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.progress import Progress
from ..._image.exposure import Drift
from ..._image.sampling import frame_patches
from ..._image.source import Source
from . import blocks
from .clumps import Clumps, Search
from .colors import ColorSample, Correction, most_varied
from .reference import KnownImage, Reference

MOST_FRAMES = 24
"""Frames, spread evenly over a series, on which the drift is measured."""

EVIDENT = 0.4
"""A correction must lower some frame's `Metric.mismatch` by this much."""

ALIKE = 0.1
"""A corrected frame is just like the standard if its `Reference.novelty` is below this."""

SEVERAL = 3
"""So many such frames show a drift even if most others have faded too far to be matched."""

_FRAME_PIXELS = 2**17  # enough for `colors.N_BLOCKS`


def find_drift(source: Source, progress: Progress) -> Drift | None:
    """None for a single frame, and for frames whose make-up explains how they differ."""
    if source.n_frames == 1:
        return None
    source = replace(source, exposure=None, shading=None)  # the light is the same in all frames
    chosen = np.linspace(0, source.n_frames - 1, min(source.n_frames, MOST_FRAMES)).round()
    frames, points, described = [], [], []
    for index, frame in enumerate(chosen.astype(int).tolist()):
        step = progress.span(0, 0.5).part(index, len(chosen))
        patches = frame_patches(source, frame, _FRAME_PIXELS, step)
        sample = ColorSample.of(patches, source.dtype.kind != "f")
        if sample.can_be_matched and len(sample.blocks) >= blocks.FEWEST:
            frames.append(frame)
            points.append(sample.points(None))
            described.append(blocks.describe(sample, None))
    if len(frames) < 2:
        return None

    first, none = most_varied(points), Correction.none(source.n_channels)
    standard = Reference(Clumps.fitted(points[first], None), (KnownImage(none, described[first]),))
    found, n_evident, unlike = {first: none}, 0, []
    for index in (*range(first + 1, len(frames)), *range(first - 1, -1, -1)):
        own, before = described[index], found[index - 1 if index > first else index + 1]
        found[index] = before  # unless this frame shows otherwise
        if standard.novelty(own, before) > 0:
            ranked = standard.own_corrections(own, Search(standard.clumps, points[index]), before)
            if ranked and (left := standard.novelty(own, ranked[0][1])) < ALIKE:
                found[index] = ranked[0][1]
                n_evident += standard.novelty(own, none) - left > EVIDENT
            elif standard.novelty(own, before) >= ALIKE:
                unlike.append(frames[index])
        progress(0.5 + 0.5 * len(found) / len(frames))
    if n_evident < (1 if 2 * len(unlike) < len(frames) else SEVERAL):
        return None
    gains, shifts = (
        tuple(tuple(found[index][part].tolist()) for index in range(len(frames))) for part in (0, 1)
    )
    return Drift(tuple(frames), gains, shifts, tuple(sorted(unlike)))
