"""The work that the docks run in the background. Nothing here touches a layer."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from .._api.model import Model
from .._api.result import Result
from .._api.run import Coded, label_in_memory
from .._api.session import Session
from .._core import cut, label
from .._core.arrays import Box
from .._core.axes import reorder
from .._core.options import Options
from .._core.progress import Progress
from .._core.source import Source
from .runner import Job
from .samples import MOSAIC_SIZE, mosaic

WARM_UP_SIDE = 96
"""Pixels; enough for every step to run, and so to be compiled or loaded from the cache."""


def preview(
    model: Model, whole: Source, part: Source, frame: int, box: Box, progress: Progress
) -> Result:
    """Label one box of a prepared source, with the glass and the hints of the whole.

    ``part`` is that box as an image of its own, which the result then describes.
    """
    fit = model._fit
    whole = replace(whole, max_hint=model.n_regions)
    patch = whole.read(frame, box, progress.span(0, 0.2))
    if patch.valid is not None and not patch.valid.any():
        raise ValueError("Everything in view is left out. Move the view onto the specimen.")
    codes = fit.encoder.encode(patch, progress.span(0.2, 0.3))

    def coded(frame: int, progress: Progress) -> Coded:
        return patch, codes

    part = replace(part, shading=whole.shading)
    result = label_in_memory(model, part, coded, progress.span(0.3, 0.8))
    labels = np.ascontiguousarray(reorder(result.labels, part.label_axes, "ZYX"))
    confidence = label.confidence(fit, codes, labels, patch, progress.span(0.8, 1))
    result._confidence = part.arrange(confidence[None])
    result._warnings += [*whole.notes, *model._warnings]
    return result


@cache
def warm_up() -> Job:
    """Have the compiled loops ready by the time Run is pressed; once in a process."""

    def work(progress: Progress) -> None:
        step = MOSAIC_SIZE // WARM_UP_SIDE
        session = Session(Source.open(mosaic()[0][0][::step, ::step]))
        for options in (Options(), Options(3, radius=8, texture=True)):
            session.run(options, progress=progress)
        cut.warm_up()

    return Job(work).start()
