"""Fit models to one or more images: make the images alike, sample them, and estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._base.errors import prefixed
from .._base.limits import MAX_REGIONS
from .._base.progress import SILENT, Progress
from .._base.revisions import latest_revision
from .._core import mixtures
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
    """Fit models to a bounded sample of each image.

    The best model comes first, followed by any that really differ from it. Warnings refer to the
    images by ``names``, or else by number.
    """
    validation.check_radius(options, [cache.source for cache in caches])
    origin = _make_alike(caches, options, progress.span(0, 0.15))
    sources = [cache.source for cache in caches]

    samples, painted = _draw_samples(caches, origin, options, progress.span(0.15, 0.3))
    patches = [patch for sample in samples for patch in sample]
    if not patches:
        raise validation.nothing_to_analyse(sources[0])

    fits = estimate(patches, painted, options, progress.span(0.3, 1), caches[0].estimates)
    notes = list(sources[0].notes)
    if len(sources) > 1:
        notes = _cohort_notes(origin, sources, samples, names)
        image_shares = [_rough_shares(fits[0], sample) for sample in samples if sample]
        notes += coinciding(np.array(image_shares))
    return [ModelData.new(fitted, options, origin, [*notes, *fitted.notes]) for fitted in fits]


def _make_alike(caches: Sequence[ImageCache], options: Options, progress: Progress) -> FittedImage:
    """Give all images the same channels and exposure, and return what they then have in common."""
    channels = match_channels.usual_channels([cache.source for cache in caches])
    for cache in caches:
        cache.source = match_channels.with_channels(cache.source, channels)
    validation.check_alike([cache.source for cache in caches])
    _prepare_images(caches, options, progress.span(0, 0.35))

    # The first image with a known pixel size sets the scale for all.
    sources = [cache.source for cache in caches]
    calibrated = (source for source in sources if source.spacing)
    origin = FittedImage.of(next(calibrated, sources[0]))
    zooms = [origin.zoom(FittedImage.of(source)) for source in sources]

    forced = options.normalize is True
    reference = None
    if options.normalize is not False and options.method != "paper":
        colors = []
        for index, budget in enumerate(budgets(sources)):
            step = progress.span(0.35, 0.7).part(index, len(caches))
            colors.append(caches[index].colors(step, budget, zooms[index]))
        # A model keeps only so many images, and the painted ones matter most.
        painted_first = sorted(range(len(caches)), key=lambda index: sources[index].hints is None)
        colors = [colors[index] for index in painted_first]
        reference = caches[0].reference(colors, forced, progress.span(0.7, 0.85))

    for index, (cache, zoom) in enumerate(zip(caches, zooms, strict=True)):
        step = progress.span(0.85, 1).part(index, len(caches))
        if len(caches) == 1 and reference is not None:
            cache.remove_drift(step)
        else:
            cache.normalize(reference, forced, step, zoom)
    return replace(origin, channels=channels.names, reference=reference)


def _prepare_images(caches: Sequence[ImageCache], options: Options, progress: Progress) -> None:
    """Prepare each image for a new fit, passing the offset of its values on to the next."""
    max_hint = MAX_REGIONS if options.n_regions == "auto" else options.n_regions
    offset = None
    for index, cache in enumerate(caches):
        step = progress.part(index, len(caches))
        cache.prepare(options.evens_illumination, offset, latest_revision(), step)
        offset = cache.source.offset
        cache.source = replace(cache.source, max_hint=max_hint)


def _draw_samples(
    caches: Sequence[ImageCache], origin: FittedImage, options: Options, progress: Progress
) -> tuple[list[list[Patch]], list[Patch]]:
    """Return a list of sampled patches for each image, and the painted patches of all images.

    All patches are brought to the pixel size of ``origin``, and to one dtype.
    """
    radius = 1 if options.radius == "auto" else options.radius  # a patch has room for any "auto"
    sources = [cache.source for cache in caches]
    common_dtype = np.result_type(*(source.patch_dtype for source in sources))

    def to_common_scale(patches: list[Patch], image_index: int) -> list[Patch]:
        zoom = origin.zoom(FittedImage.of(sources[image_index]))
        converted = []
        for patch in patches:
            scaled = rescaled(patch, zoom)
            values = scaled.values.astype(common_dtype, copy=False)
            converted.append(replace(scaled, values=values, image=image_index))
        return converted

    samples = []
    painted = []
    for index, (cache, budget) in enumerate(zip(caches, budgets(sources), strict=True)):
        step = progress.part(index, len(caches))
        sample = cache.sample(budget, options.seed, radius, step.span(0, 0.5))
        samples.append(to_common_scale(sample, index))
        painted += to_common_scale(cache.painted(budget, step.span(0.5, 1)), index)
    return samples, painted


def _rough_shares(fit: Fit, sample: Sequence[Patch]) -> NDArray[np.float64]:
    """Estimate each region's share of one image from its colours alone."""
    pixels = some_pixels(sample, _BLANK_PIXELS, even=True)
    codes = fit.encoder.colors.codes(fit.encoder.scaling.apply(pixels))
    alpha = np.bincount(codes, minlength=fit.histograms.shape[1]) / len(codes)
    return mixtures.mixture(alpha, fit.histograms, fit.proportions)


def _cohort_notes(
    origin: FittedImage,
    sources: Sequence[Source],
    samples: Sequence[Sequence[Patch]],
    names: Sequence[str] | None,
) -> list[str]:
    """Return the warnings of a fit to several images: those on the set, then those on each."""
    notes = disagreements(sources, samples)
    for index, (source, sample) in enumerate(zip(sources, samples, strict=True)):
        image_notes = [*source.notes, *resampling(origin, source)]
        if not sample:
            image_notes.append("Nothing is left to analyse, so it took no part in the model.")
        elif not np.ptp(some_pixels(sample, _BLANK_PIXELS), axis=0).any():
            image_notes.append(
                "It is blank, with one value throughout, and may have taken a region for itself. "
                "If it is no part of the specimen, fit without it."
            )
        name = names[index] if names else f"Image {index + 1}"
        notes += [prefixed(f"{name}: ", note) for note in image_notes]
    return notes
