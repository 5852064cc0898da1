"""The pipeline's first half: from images to models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._base.errors import prefixed
from .._base.limits import MAX_REGIONS
from .._base.progress import SILENT, Progress
from .._base.revisions import latest_revision
from .._core import team
from .._core.diagnostics import coinciding
from .._core.estimate import estimate
from .._core.fit import Fit
from .._core.options import Options
from .._core.rescale import rescaled
from .._image.patch import Patch
from .._image.sampling import budgets, some_pixels
from .._image.source import Source
from .._model.compatibility import FittedImage, disagreements, resampling
from .._model.data import ModelData
from . import match_channels, validation
from .image_cache import ImageCache

_BLANK_PIXELS = 2**14  # if this many are alike, whatever else an image shows is a speck


def fit(
    caches: Sequence[ImageCache],
    options: Options,
    progress: Progress = SILENT,
    names: Sequence[str] | None = None,
) -> list[ModelData]:
    """Models from a bounded sample of each image: the best, then any that really differ.

    Warnings call the images by ``names``.
    """
    validation.check_radius(options, [cache.source for cache in caches])
    origin = _made_alike(caches, options, progress.span(0, 0.15))
    radius = 1 if options.radius == "auto" else options.radius  # a patch has room for any "auto"
    sources = [cache.source for cache in caches]
    common = np.result_type(*(source.patch_dtype for source in sources))

    def pooled(patches: list[Patch], index: int) -> list[Patch]:
        zoom = origin.zoom(FittedImage.of(sources[index]))
        scaled = (rescaled(patch, zoom) for patch in patches)
        return [replace(p, values=p.values.astype(common, copy=False), image=index) for p in scaled]

    samples, painted = [], []
    for index, (cache, budget) in enumerate(zip(caches, budgets(sources), strict=True)):
        step = progress.span(0.15, 0.3).part(index, len(caches))
        samples.append(pooled(cache.sample(budget, options.seed, radius, step.span(0, 0.5)), index))
        painted += pooled(cache.painted(budget, step.span(0.5, 1)), index)
    patches = [patch for sample in samples for patch in sample]
    if not patches:
        raise validation.nothing_to_analyse(sources[0])

    fits = estimate(patches, painted, options, progress.span(0.3, 1), caches[0].estimates)
    notes = list(sources[0].notes)
    if len(sources) > 1:
        notes = _cohort_notes(origin, sources, samples, names)
        notes += coinciding(np.array([_shares(fits[0], sample) for sample in samples if sample]))
    return [ModelData.new(found, options, origin, [*notes, *found.notes]) for found in fits]


def _made_alike(caches: Sequence[ImageCache], options: Options, progress: Progress) -> FittedImage:
    """Prepare the images with the same channels and exposure, and describe what they then are."""
    channels = match_channels.usual_channels([cache.source for cache in caches])
    for cache in caches:
        cache.source = match_channels.with_channels(cache.source, channels)
    validation.check_alike([cache.source for cache in caches])
    max_hint = MAX_REGIONS if options.n_regions == "auto" else options.n_regions
    offset, count = None, len(caches)
    for index, cache in enumerate(caches):
        step = progress.span(0, 0.35).part(index, count)
        cache.prepare(options.evens_illumination, offset, latest_revision(), step)
        cache.source, offset = replace(cache.source, max_hint=max_hint), cache.source.offset
    sources, forced = [cache.source for cache in caches], options.normalize is True
    origin = FittedImage.of(next((source for source in sources if source.spacing), sources[0]))
    zooms = [origin.zoom(FittedImage.of(source)) for source in sources]

    reference = None
    if options.normalize is not False and options.method != "paper":
        steps = (progress.span(0.35, 0.7).part(index, count) for index in range(count))
        colors = list(map(ImageCache.colors, caches, steps, budgets(sources), zooms))
        # A model keeps only so many images, and the painted ones matter most.
        order = sorted(range(count), key=lambda index: sources[index].hints is None)
        reference = caches[0].reference(
            [colors[i] for i in order], forced, progress.span(0.7, 0.85)
        )
    for index, (cache, zoom) in enumerate(zip(caches, zooms, strict=True)):
        step = progress.span(0.85, 1).part(index, count)
        if count == 1 and reference is not None:
            cache.remove_drift(step)
        else:
            cache.normalize(reference, forced, step, zoom)
    return replace(origin, channels=channels.names, reference=reference)


def _shares(fit: Fit, sample: Sequence[Patch]) -> NDArray[np.float64]:
    """Roughly, from the colours alone: how much of each region an image has."""
    pixels = some_pixels(sample, _BLANK_PIXELS, even=True)
    codes = fit.encoder.colors.codes(fit.encoder.scaling.apply(pixels))
    alpha = np.bincount(codes, minlength=fit.histograms.shape[1]) / len(codes)
    return team.mixture(alpha, fit.histograms, fit.proportions)


def _cohort_notes(
    origin: FittedImage,
    sources: Sequence[Source],
    samples: Sequence[Sequence[Patch]],
    names: Sequence[str] | None,
) -> list[str]:
    notes = disagreements(sources, samples)
    for index, (source, sample) in enumerate(zip(sources, samples, strict=True)):
        own = [*source.notes, *resampling(origin, source)]
        if not sample:
            own.append("Nothing is left to analyse, so it took no part in the model.")
        elif not np.ptp(some_pixels(sample, _BLANK_PIXELS), axis=0).any():
            own.append(
                "It is blank, with one value throughout, and may have taken a region for itself. "
                "If it is no part of the specimen, fit without it."
            )
        name = names[index] if names else f"Image {index + 1}"
        notes += [prefixed(f"{name}: ", note) for note in own]
    return notes
