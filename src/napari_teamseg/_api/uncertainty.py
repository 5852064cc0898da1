"""Gather the signs of a wrong share from a bounded sample of a labelled image."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._base import threads
from .._base.area import Area
from .._base.boxes import Box, whole, within
from .._base.progress import Progress
from .._core import label
from .._core.fit import Fit
from .._image.arrays import read_box
from .._image.patch import Patch
from .._image.prepare import exposed
from .._image.sampling import has_strokes, with_surroundings
from .._image.source import Source
from .._model import doubt
from .._model.compatibility import unfamiliar_share
from .._model.data import ModelData
from .image_cache import ImageCache

Codes = NDArray[np.uint16]

_STROKE = 41  # pixels: the side of the square whose doubt a stroke in its middle would settle
_CLEAR_LEAD = 3 * doubt.CLOSE_CALL  # beyond it, no other correction is worth trying


class _Unsureness(NamedTuple):
    """Of one patch's counted pixels: in all, and at the place where a stroke would help most."""

    total: float
    n_pixels: int
    most: float
    place: tuple[int, int, int, int]


def sampled_codes(
    source: Source, fit: Fit, patches: Sequence[Patch], progress: Progress
) -> list[Codes]:
    """The codes of these patches, for an image whose codes were not kept."""

    def read(patch: Patch) -> tuple[Patch, Box]:
        wider = with_surroundings(source, patch.box) if any(fit.reach(patch.steps)) else patch.box
        around, inner = (
            source.read(patch.frame, wider, progress.span(0, 0)),
            within(patch.box, wider),
        )
        return replace(
            around, wanted=Area.around(inner, around.shape).mask(whole(around.shape))
        ), inner

    # Only the coding uses all cores, since an image may not bear reads from several threads.
    return threads.each(
        lambda job: fit.encode(job[0], threads.stop_check())[job[1]], map(read, patches), progress
    )


def doubt_of(
    cache: ImageCache,
    model: ModelData,
    labels: Any,
    counts: NDArray[np.int64],
    sample: Sequence[tuple[Patch, Codes]],
    own: bool,
    unfamiliar: bool,
    progress: Progress,
) -> doubt.Doubt | None:
    """None unless two regions count.

    ``own`` says that the model was fitted on this image, and ``unfamiliar`` that it has the flag
    for colours that the model has hardly seen.
    """
    source, fit = cache.source, model.fit
    counted = ~np.isin(np.arange(1, fit.n_regions + 1), model.ignored)
    frames = counts[:, counted][counts[:, counted].any(axis=1)]
    if counted.sum() < 2 or not len(frames):
        return None

    def read(patch: Patch, codes: Codes) -> tuple[Patch, Codes, NDArray[np.uint8]]:
        known = read_box(labels, source.label_axes, patch.frame, patch.box)[..., 0]
        return source.hinted(patch), codes, np.ascontiguousarray(known)

    judged = threads.each(
        lambda job: _unsureness(fit, counted, *job), starmap(read, sample), progress.span(0, 0.3)
    )
    unsure, n_pixels = sum(each.total for each in judged), sum(each.n_pixels for each in judged)
    worst = max(judged, key=lambda each: each.most)
    place = worst.place if worst.most > 0 else None

    taught = fit.classifier is not None
    painted = taught and (own or has_strokes(source, progress.span(0.3, 0.3)))
    departures = np.abs(_shares(frames) - _shares(fit.proportions[counted])).max(axis=0)
    patches = [patch for patch, _ in sample]
    swing, lead = _swing(cache, model, patches, counted, progress.span(0.3, 1))
    signs = doubt.Signs(
        unsure=unsure / max(n_pixels, 1),
        unfamiliar=unfamiliar_share(fit, patches) if unfamiliar else 0.0,
        departure=float(departures.max()) if taught and not painted else 0.0,
        swing=swing,
        lead=lead,
        region=model.names[np.flatnonzero(counted)[departures.argmax()]],
        painted=painted,
    )
    return doubt.estimate(signs, place)


def _unsureness(
    fit: Fit, counted: NDArray[np.bool_], patch: Patch, codes: Codes, known: NDArray[np.uint8]
) -> _Unsureness:
    inside = np.append(False, counted)[known]
    lack = (1 - label.confidence(fit, codes, known, patch, threads.stop_check())) * inside
    around = ndimage.uniform_filter(lack, (1, _STROKE, _STROKE), mode="constant") * (lack > 0)
    z, y, x = np.add(np.unravel_index(around.argmax(), around.shape), patch.origin).tolist()
    return _Unsureness(
        float(lack.sum()), int(inside.sum()), float(around.max()), (patch.frame, z, y, x)
    )


def _swing(
    cache: ImageCache,
    model: ModelData,
    patches: Sequence[Patch],
    counted: NDArray[np.bool_],
    progress: Progress,
) -> tuple[float, float]:
    """How far a share moves under the correction that came second, and how far behind that was."""
    match, reference, fit = cache.match, model.origin.reference, model.fit
    if reference is None or match is None or match.rival is None or match.lead > _CLEAR_LEAD:
        return 0.0, np.inf
    if fit.classifier is not None:  # a network would take as long again as the labels did
        fit = replace(fit, classifier=fit.classifier.without_network())
    rival = exposed(
        cache.source, cache.exposure(match.rival, reference, fit.zoom), progress.span(0, 0)
    )
    rival, likeliest = rival.with_hints(None), fit.regions[fit.costs().argmin(axis=1)] - 1
    pixels = np.zeros((2, fit.n_regions))
    for index, patch in enumerate(patches):
        step = progress.part(index, len(patches))
        for row, each in enumerate((patch, rival.read(patch.frame, patch.box))):
            regions = likeliest[fit.encode(each, step.part(row, 2))]
            regions = regions if each.valid is None else regions[each.valid]
            pixels[row] += np.bincount(regions.ravel(), minlength=fit.n_regions)
    return float(np.ptp(_shares(pixels[:, counted]), axis=0).max()), match.lead


def _shares(amounts: NDArray[Any]) -> NDArray[np.float64]:
    return np.asarray(amounts / np.maximum(amounts.sum(axis=-1, keepdims=True), 1e-12))
