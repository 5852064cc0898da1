"""The one way from an image to its labels: prepare, sample, fit, label, count.

Scripts, docks and the command all come through here, and get plain data back. Warnings are
collected, for each to show in its own way.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import ALIGN, Box, grown, within
from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._base.words import some
from .._core import label
from .._core.diagnostics import diagnose
from .._core.options import Options
from .._image.axes import reorder
from .._image.patch import Patch
from .._image.source import Source
from .._io import fit_format, model_file
from .._measure.tally import count_labels
from .._model.compatibility import OTHER_COLORS, OTHER_RANGE, FittedImage, differences, resampling
from .._model.data import ModelData
from .._model.doubt import FLAG, Doubt
from . import match_channels, memory, uncertainty, validation
from .fitting import fit
from .image_cache import ImageCache

if TYPE_CHECKING:
    from .._tiled.layout import Placement

MOST_ALTERNATIVES = 4  # more would be slow to make, and to look through
_LISTED_FRAMES = 8  # more would make a warning hard to read

Adapt = Callable[[ModelData, ImageCache, Progress], ModelData]
"""Gives a model, once it is known, the regions that the user has made of earlier ones."""


@dataclass(frozen=True, eq=False)
class ResultData:
    """One labelled image, which the public `Result` wraps."""

    model: ModelData
    source: Source
    labels: Any
    """In the image's order of axes; lazy if they are in a store."""
    counts: NDArray[np.int64]
    """(T, K): the pixels of each region in each frame."""
    warnings: tuple[str, ...]
    levels: list[Any] | None = None
    """The pyramid, if the labels are in a store."""
    confidence: Any = None
    """If it has been worked out."""
    flags: tuple[str, ...] = ()
    """In a few words each, why the model may not suit the image."""
    alternatives: tuple[ModelData, ...] = ()
    """If the model was fitted in this run: all that were found, best first."""
    doubt: Doubt | None = None
    """How far the shares may be off. None for one region, a preview and a reopened result."""

    def warning(self, *notes: str) -> ResultData:
        """With more warnings."""
        return replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *notes))))


def run(
    cache: ImageCache,
    model: Options | ModelData,
    progress: Progress = SILENT,
    *,
    out: str | os.PathLike[str] | None = None,
    placement: Placement | None = None,
    own: bool = False,
    choice: int = 0,
    adapt: Adapt | None = None,
) -> ResultData:
    """Label an image with a model, or with one fitted to it now; with ``out``, tile by tile.

    ``own`` says that a model was fitted on this very image. Of those fitted now, ``choice`` says
    which to take, if there are that many.
    """
    options = model if isinstance(model, Options) else model.chosen_options
    if isinstance(model, Options):
        validation.check_radius(model, [cache.source])
    else:
        _match(cache, model)
    if out is None:
        memory.check_memory(cache.source, options)
        cache.source = memory.loaded(cache.source, progress.span(0, 0.04))
    else:
        from .._tiled.store import check_target

        check_target(out)

    fitted_at = 0.03 if out is not None else 0.3 if isinstance(model, Options) else 0.1
    own = own or isinstance(model, Options)
    models = _ready(cache, model, own, progress.span(0.04 * (out is None), fitted_at))
    model = models[choice if choice < len(models) else 0]
    model = adapt(model, cache, progress.span(fitted_at, fitted_at)) if adapt else model
    cache.source = replace(cache.source, max_hint=model.n_regions)
    sample = cache.judged(progress.span(fitted_at, fitted_at))
    if not sample:
        raise validation.nothing_to_analyse(cache.source)
    unsuited = {} if own else differences(model.fit, model.origin, cache.source, sample)
    if out is None:
        if options.n_regions == "auto":
            memory.check_memory(cache.source, model.chosen_options)
        result, codes = _label_in_memory(cache, model, sample, progress.span(fitted_at, 0.97))
    else:
        from .._tiled.stream import label_to_store

        stored = label_to_store(
            cache.source,
            model.fit,
            sample,
            out,
            model_digest=fit_format.digest(model.fit),
            names=model.names,
            colors=model.colors,
            definition=model_file.as_text(model),
            progress=progress.span(fitted_at, 0.96),
            placement=placement,
        )
        result = ResultData(model, cache.source, stored.levels[0], stored.counts, (), stored.levels)
        step = progress.span(0.96, 0.97)
        codes = uncertainty.sampled_codes(cache.source, model.fit, sample, step)
    notes = [*resampling(model.origin, cache.source), *unsuited.values()]
    result = replace(result, flags=tuple(unsuited), alternatives=tuple(models[:MOST_ALTERNATIVES]))
    if own:
        notes = [*model.warnings, *diagnose(model.fit, result.counts.sum(axis=0))]
    notes += _unmatched_frames(cache.source)
    coded, step = list(zip(sample, codes, strict=True)), progress.span(0.97, 1)
    doubt = uncertainty.doubt_of(
        cache, model, result.labels, result.counts, coded, own, OTHER_COLORS in unsuited, step
    )
    result = replace(result, doubt=doubt)
    if doubt is not None and doubt.is_high:
        result = replace(result, flags=(*result.flags, FLAG))
        if not unsuited.keys() & {OTHER_COLORS, OTHER_RANGE}:  # whose warnings name the cause
            notes.append(doubt.warning)
    progress(1)
    return result.warning(*cache.source.notes, *_empty_frames(result.counts), *notes)


def alternatives(source: Source, options: Options, progress: Progress = SILENT) -> list[ResultData]:
    """What `run` gives, and then the image under other models that really differ."""
    cache = ImageCache(source, reused=True)
    first = run(cache, options, progress.span(0, 0.6))
    others = first.alternatives[1:]
    steps = (progress.span(0.6, 1).part(index, len(others)) for index in range(len(others)))
    found = [run(cache, model, step, own=True) for model, step in zip(others, steps, strict=True)]
    progress(1)
    return [first, *found]


def preview(
    cache: ImageCache,
    model: Options | ModelData,
    part: Source,
    frame: int,
    box: Box,
    progress: Progress,
    own: bool = False,
    adapt: Adapt | None = None,
) -> ResultData:
    """Label one box of an image, with the glass, the light and the hints of the whole.

    ``part`` is that box as an image of its own, which the result then describes.
    """
    if isinstance(model, ModelData):
        _match(cache, model)
    model = _ready(cache, model, own, progress.span(0, 0.5))[0]
    model = adapt(model, cache, progress.span(0.5, 0.5)) if adapt else model
    cache.source = replace(cache.source, max_hint=model.n_regions)
    wider = grown(box, label.halo(model.fit, cache.source.steps), ALIGN)
    patch, inner = cache.source.read(frame, wider, progress.span(0.5, 0.6)), within(box, wider)
    if not patch.part(inner).n_valid:
        raise InputError("Everything in view is left out. Move the view onto the specimen.")
    codes = model.fit.encode(patch, progress.span(0.6, 0.7))
    labels = label.label(model.fit, codes, patch, progress.span(0.7, 0.9))
    sure = label.confidence(model.fit, codes, labels, patch, progress.span(0.9, 1))[inner]
    labels = labels[inner].copy()
    return ResultData(
        model,
        replace(part, shading=cache.source.shading, exposure=cache.source.exposure),
        part.arrange(labels[None]),
        count_labels(labels, model.n_regions)[None],
        (),
        confidence=part.arrange(sure[None]),
    ).warning(*cache.source.notes, *resampling(model.origin, cache.source), *model.warnings)


def prepared(cache: ImageCache, model: ModelData, own: bool, progress: Progress) -> Source:
    """The image as a run with this model would see it."""
    _match(cache, model)
    _ready(cache, model, own, progress)
    return cache.source


def sampled_labels(
    source: Source, model: ModelData, like: list[Patch], progress: Progress
) -> NDArray[np.uint8]:
    """A model's labels, without strokes and in one row, where these patches of the image lie."""
    cache = ImageCache(source.with_hints(None))
    _match(cache, model)
    fit = _ready(cache, model, False, progress)[0].fit
    patches = (cache.source.read(patch.frame, patch.box) for patch in like)
    found = [label.labels_of(fit, p, progress).ravel() for p in patches]
    return np.concatenate(found)


def with_confidence(result: ResultData, progress: Progress = SILENT) -> ResultData:
    """With the confidence of its labels as they are now; lazy if they are."""
    source, fit = result.source, result.model.fit
    if result.confidence is not None:
        return result
    if result.levels is not None:
        from .._tiled.confidence import lazy_confidence

        return replace(result, confidence=lazy_confidence(source, fit, result.labels))
    needed = 4 * source.n_pixels + memory.bytes_needed(source)
    memory.require(needed, source.label_shape, memory.TILE_BY_TILE)
    labels = reorder(result.labels, source.label_axes, "TZYX")
    sure = np.empty(labels.shape, np.float32)
    for frame in range(source.n_frames):
        step = progress.part(frame, source.n_frames)
        patch = source.read(frame, progress=step.span(0, 0.1))
        codes = fit.encode(patch, step.span(0.1, 0.4))
        # The labels may have been painted on since, with values that are no region's.
        known = np.ascontiguousarray(labels[frame] * (labels[frame] <= fit.n_regions))
        sure[frame] = label.confidence(fit, codes, known, patch, step.span(0.4, 1))
    progress(1)
    return replace(result, confidence=source.arrange(sure))


def _match(cache: ImageCache, model: ModelData) -> None:
    cache.source = match_channels.for_model(cache.source, model)
    validation.check_channels(cache.source, model.fit.encoder.n_channels, model.origin.channels)


def _ready(
    cache: ImageCache, model: Options | ModelData, own: bool, progress: Progress
) -> list[ModelData]:
    """The model, or those fitted now, with the cache prepared for them."""
    if isinstance(model, Options):
        models = fit([cache], model, progress)
    else:
        origin = model.origin
        even = model.fit.encoder.even_illumination
        cache.prepare(even, origin.offset, model.fit.revision, progress.span(0, 0.5))
        zoom, step = origin.zoom(FittedImage.of(cache.source)), progress.span(0.5, 1)
        if not own:
            cache.normalize(origin.reference, model.options.normalize is True, step, zoom)
        elif origin.reference is not None and cache.match is None:
            cache.remove_drift(step)
        same = zoom == model.fit.zoom  # and then what is cached for the model still holds
        models = [model if same else replace(model, fit=replace(model.fit, zoom=zoom))]
    return models


def _label_in_memory(
    cache: ImageCache, model: ModelData, sample: list[Patch], progress: Progress
) -> tuple[ResultData, list[NDArray[np.uint16]]]:
    """Also gives the codes of the ``sample``, whose patches are in the order of their frames."""
    source, fit = cache.source, model.fit
    coded_at, sampled = 0.25 if fit.classifier is None else 0.7, []
    labels = np.zeros((source.n_frames, *source.shape), np.uint8)
    counts = np.zeros((source.n_frames, fit.n_regions), np.int64)
    for frame in range(source.n_frames):
        step = progress.part(frame, source.n_frames)
        patch, codes = cache.encoded(fit, frame, step.span(0, coded_at))
        sampled += [codes[each.box].copy() for each in sample if each.frame == frame]
        if patch.n_valid:
            labels[frame] = label.label(fit, codes, patch, step.span(coded_at, 0.98))
            counts[frame] = count_labels(labels[frame], fit.n_regions)
    return ResultData(model, source, source.arrange(labels), counts, ()), sampled


def _unmatched_frames(source: Source) -> list[str]:
    drift = None if source.exposure is None else source.exposure.drift
    if drift is None or not drift.unmatched:
        return []
    return [
        "The brightness drifts over the series, and could not be made up for around frame "
        f"{some(drift.unmatched, _LISTED_FRAMES)}. Look at the labels. If those frames have "
        "faded too far, leave them out."
    ]


def _empty_frames(counts: NDArray[np.int64]) -> list[str]:
    empty = np.flatnonzero(counts.sum(axis=1) == 0)
    if not len(empty):
        return []
    listed = some(empty, _LISTED_FRAMES)
    return [f"Nothing is left to analyse in frame {listed}: there the table's shares are all 0."]
