"""Fit and apply models to sources. Warnings are collected, for the caller to show in its way."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .._core.doubt import doubts
from .._core.estimate import estimate
from .._core.fit import Fit
from .._core.label import label
from .._core.measure import count_labels
from .._core.options import Options
from .._core.patch import Patch
from .._core.progress import SILENT, Progress
from .._core.sample import draw_windows, sample_each, some_pixels
from .._core.source import Source
from .memory import check_memory, loaded
from .model import Model
from .origin import Origin, differences, disagreements
from .result import Result

if TYPE_CHECKING:
    from .._tiled.layout import Placement

Coded = tuple[Patch, NDArray[np.uint16]]
Target = str | os.PathLike[str]

_GLANCE = 2**18  # pixels on which a new image is compared with the model: 16 small windows
_BLANK_PIXELS = 2**14  # if this many are alike, whatever else an image shows is a speck
_LISTED_FRAMES = 8  # more would make a warning hard to read


def fit_sources(sources: Sequence[Source], options: Options, progress: Progress = SILENT) -> Model:
    """One model from a bounded sample of each source."""
    _check_alike(sources)
    check_radius(options, sources)
    prepared: list[Source] = []
    for index, source in enumerate(sources):
        if prepared and source.offset != prepared[0].offset:
            source = source.with_offset(prepared[0].offset or ())
        step = progress.span(0, 0.2).part(index, len(sources))
        prepared.append(limit_hints(source, options).prepared(step))

    radius = sample_radius(options)
    samples = sample_each(prepared, options.seed, progress.span(0.2, 0.5), radius=radius)
    patches = [patch for sample in samples for patch in sample]
    if not patches:
        raise nothing_to_analyse(prepared[0])
    notes = []
    if len(sources) > 1:
        notes = disagreements(prepared, samples)
        common = np.result_type(*(source.patch_dtype for source in prepared))
        patches = [replace(p, values=p.values.astype(common, copy=False)) for p in patches]
    for index, (source, sample) in enumerate(zip(prepared, samples, strict=True)):
        which = f"Image {index + 1}: " if len(sources) > 1 else ""
        notes += [which + note for note in source.notes]
        if not sample:
            notes.append(f"{which}Nothing is left to analyse, so it took no part in the model.")
        elif which and _is_blank(sample):
            notes.append(
                f"{which}It is blank, with one value throughout, and may have taken a region for "
                "itself. If it is no part of the specimen, fit without it."
            )

    fit = estimate(patches, options, progress.span(0.5, 1))
    first = next((source for source in prepared if source.spacing), prepared[0])
    progress(1)
    return Model._of(fit, options, Origin.of(first), [*notes, *fit.notes])


def apply_model(
    model: Model,
    source: Source,
    *,
    out: Target | None = None,
    progress: Progress = SILENT,
    placement: Placement | None = None,
) -> Result:
    """Label a source with a model that was fitted elsewhere, and note how the two differ."""
    fit = model._fit
    model._checked_names()
    if source.n_channels != fit.encoder.n_channels:
        alpha = " (and one taken as opacity)" if source.alpha else ""
        raise ValueError(
            f"The model was fitted on {_channels(fit.encoder.n_channels)}, but with "
            f"axes={source.axes!r} this image has {_channels(source.n_channels)}{alpha}. "
            "Check the axes, or fit a model on images like this one."
        )
    _check_room(source, as_fitted(fit), out)
    source = replace(source, max_hint=fit.n_regions).with_offset(model._origin.offset)
    start = 0.1 if out is None else 0.02
    opening = progress.span(0, start)
    if out is None:
        source = loaded(source, opening.part(0, 3))
    source = source.prepared(opening.part(1, 3))
    windows = draw_windows(source, _GLANCE, progress=opening.part(2, 3))
    if not windows:
        raise nothing_to_analyse(source)
    notes = differences(fit, model._origin, source, [window.patch for window in windows])
    result = _label(model, source, out, progress.span(start, 1), placement)
    result._warnings += notes
    progress(1)
    return result


def segment_to_store(
    source: Source,
    options: Options,
    out: Target,
    progress: Progress = SILENT,
    placement: Placement | None = None,
) -> Result:
    """Fit on a sample of the source, then label it tile by tile into ``out``."""
    _check_room(source, options, out)
    check_radius(options, [source])
    source = source.prepared(progress.span(0, 0.01))
    model = fit_sources([source], options, progress.span(0.01, 0.03))
    source = replace(source, max_hint=model.n_regions)
    result = with_doubts(_label(model, source, out, progress.span(0.03, 1), placement))
    progress(1)
    return result


def label_in_memory(
    model: Model, source: Source, coded: Callable[[int, Progress], Coded], progress: Progress
) -> Result:
    """Cut each frame; ``coded(frame, progress)`` supplies its patch and its codes."""
    fit = model._fit
    labels = np.empty((source.n_frames, *source.shape), np.uint8)
    counts = np.zeros((source.n_frames, fit.n_regions), np.int64)
    for frame in range(source.n_frames):
        step = progress.part(frame, source.n_frames)
        patch, codes = coded(frame, step.span(0, 0.25))
        empty = patch.valid is not None and not patch.valid.any()
        labels[frame] = 0 if empty else label(fit, codes, patch, step.span(0.25, 0.98))
        counts[frame] = count_labels(labels[frame], fit.n_regions)
    notes = [*source.notes, *_empty_frames(counts)]
    return Result._of(model, source, source.arrange(labels), counts, notes)


def with_doubts(result: Result) -> Result:
    """Add the warnings that only hold for the image that the model was fitted on."""
    model, pixels = result.model, result._counts.sum(axis=0)
    notes = [*result._warnings, *model._warnings, *doubts(model._fit, pixels / pixels.sum())]
    found = np.count_nonzero(pixels)
    if found < model.n_regions and not model._fit.notes:  # which would have said so
        empty = ", ".join(str(label) for label in np.flatnonzero(pixels == 0) + 1)
        notes.append(
            f"Only {found} of the {model.n_regions} regions were found: no pixel has label "
            f"{empty}. Ask for fewer regions, or lower the smoothness."
        )
    result._warnings = list(dict.fromkeys(notes))
    return result


def as_fitted(fit: Fit) -> Options:
    """What the memory check needs to know of a fit."""
    return Options(fit.n_regions, "paper" if fit.method == "paper" else "refined")


def limit_hints(source: Source, options: Options) -> Source:
    return source if options.n_regions == "auto" else replace(source, max_hint=options.n_regions)


def sample_radius(options: Options) -> int:
    """The usual windows have room for any radius that "auto" chooses."""
    return 1 if options.radius == "auto" else options.radius


def check_radius(options: Options, sources: Sequence[Source]) -> None:
    def room(source: Source) -> float:
        sides = zip(source.shape[1:], source.steps[1:], strict=True)
        return min(((size - 1) * step for size, step in sides if size > 1), default=0)

    largest = max(sources, key=room)
    if options.radius != "auto" and options.radius > room(largest):
        raise ValueError(
            f"A radius of {options.radius} pixels is larger than the image allows "
            f'({largest.shape[1]} x {largest.shape[2]} pixels). Choose a smaller radius, or "auto".'
        )


def nothing_to_analyse(source: Source) -> ValueError:
    causes = [
        cause
        for cause, applies in (
            ("outside the mask", source.mask is not None or np.ma.isMaskedArray(source.image)),
            ("NaN or infinite", source.dtype.kind == "f"),
            ("transparent", source.alpha),
            ("empty glass", source.glass is not None),
        )
        if applies
    ]
    remedy = "Check the image and what is left out of it."
    if source.alpha:
        remedy += ' If its last channel is not opacity, move the channel axis first (axes="CYX").'
    return ValueError(
        f"Nothing is left to analyse: every pixel is {' or '.join(causes) or 'masked'}. {remedy}"
    )


def _label(
    model: Model, source: Source, out: Target | None, progress: Progress, place: Placement | None
) -> Result:
    def coded(frame: int, step: Progress) -> Coded:
        patch = source.read(frame, progress=step.span(0, 0.3))
        return patch, model._fit.encoder.encode(patch, step.span(0.3, 1))

    if out is None:
        return label_in_memory(model, source, coded, progress)

    from .._tiled.stream import label_to_store

    stored = label_to_store(
        source,
        model._fit,
        out,
        names=model.names,
        colors=model._colors,
        progress=progress,
        placement=place,
    )
    counts = np.asarray(stored.counts, np.int64)
    notes = [*source.notes, *_empty_frames(counts)]
    return Result._of(model, source, stored.levels[0], counts, notes, stored.levels)


def _check_room(source: Source, options: Options, out: Target | None) -> None:
    if out is None:
        check_memory(source, options)
    else:
        from .._tiled.store import check_target

        check_target(out)


def _check_alike(sources: Sequence[Source]) -> None:
    if not sources:
        raise ValueError("There is no image to fit. Give an image, or a list of them.")
    for index, source in enumerate(sources):
        if source.n_channels != sources[0].n_channels:
            raise ValueError(
                f"One model needs the same channels in every image, but image 1 has "
                f"{_channels(sources[0].n_channels)} and image {index + 1} has "
                f"{_channels(source.n_channels)}. Fit them apart."
            )


def _is_blank(patches: Sequence[Patch]) -> bool:
    return not np.ptp(some_pixels(patches, _BLANK_PIXELS), axis=0).any()


def _channels(count: int) -> str:
    return f"{count} channel{'s' * (count != 1)}"


def _empty_frames(counts: NDArray[np.int64]) -> list[str]:
    empty = np.flatnonzero(counts.sum(axis=1) == 0)
    if not len(empty):
        return []
    listed = ", ".join(map(str, empty[:_LISTED_FRAMES])) + ", ..." * (len(empty) > _LISTED_FRAMES)
    return [f"Nothing is left to analyse in frame {listed}: there the table's shares are all 0."]
