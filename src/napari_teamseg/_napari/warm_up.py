"""Have the compiled loops ready by the time Run is pressed."""

from __future__ import annotations

import functools

import numpy as np

from .._api import pipeline
from .._api.image_cache import ImageCache
from .._base.progress import Progress
from .._core.options import Options
from .._image.source import Source
from .contributions.samples import MOSAIC_SIZE, mosaic
from .jobs import Job

WARM_UP_SIDE = 96
"""Pixels; enough for every step to run, and so to be compiled or loaded from the cache."""


@functools.cache
def warm_up() -> Job:
    """Start a small run in the background, once in a process."""

    def work(progress: Progress) -> None:
        step = MOSAIC_SIZE // WARM_UP_SIDE
        cache = ImageCache(Source.open(mosaic()[0][0][::step, ::step]), reused=True)
        for options in (Options(), Options(3, radius=8, texture=True)):
            pipeline.run(cache, options, progress)
        hints = np.zeros(cache.source.label_shape, np.uint8)
        hints[:2], hints[-2:] = 1, 2
        cache.source = cache.source.with_hints(hints)
        pipeline.run(cache, Options(2), progress)

    return Job(work).start()
