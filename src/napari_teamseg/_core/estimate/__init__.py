"""Fit a model to a sample of patches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ..._base.errors import InputError, Setting
from ..._base.progress import SILENT, Progress
from ..._image.patch import Patch
from ..fit import Fit
from ..options import Options
from .sample import Sample
from .strokes.fit import from_strokes
from .unsupervised import as_published, without_strokes

_thread_pools = cache(ThreadpoolController)


def estimate(
    patches: Sequence[Patch],
    painted: Sequence[Patch],
    options: Options,
    progress: Progress = SILENT,
    cache: dict[Any, Any] | None = None,
) -> list[Fit]:
    """Estimate each region's look and share from sampled patches, and from those with strokes.

    The best fit comes first. Without strokes, others follow if they really differ.

    The caller may keep ``cache`` between calls for as long as pixels and masks stay the same.
    """
    cache = {} if cache is None else cache
    places = [(patch.image, patch.frame, patch.box) for patch in patches]
    if cache.get("places") != places:
        cache.update(places=places, samples={}, asked=None)
    # The smoothness is only the cut's, so a change of it needs no new estimate.
    settings = replace(options, smoothness="auto", normalize="auto")
    request = settings, [(patch.frame, patch.box, patch.hints_digest) for patch in painted]
    if cache["asked"] != request:
        # These matrices are small: more threads are slower, and could round differently.
        with _thread_pools().limit(limits=1, user_api="blas"):
            new_fits = _estimate(patches, painted, settings, progress, cache["samples"])
        cache.update(fits=new_fits, asked=request)
    progress(1)
    fits: list[Fit] = cache["fits"]
    if options.smoothness == "auto":
        return fits
    return [replace(fit, smoothness=options.smoothness) for fit in fits]


def known_codes(
    cache: dict[Any, Any], fit: Fit, patch: Patch, progress: Progress
) -> NDArray[np.uint16] | None:
    """Return ``fit.encode(patch)`` cheaply if the patch was the whole sample, or else None."""
    for sample in cache.get("samples", {}).values():
        if sample.encoder.colors is fit.encoder.colors and sample.patches[0].values is patch.values:
            return sample.fit_codes(fit, patch, progress)  # type: ignore[no-any-return]
    return None


def _estimate(
    patches: Sequence[Patch],
    painted: Sequence[Patch],
    options: Options,
    progress: Progress,
    cache: dict[Any, Any],
) -> list[Fit]:
    """Quantise the sample, unless it is cached, and fit it by the method that applies."""
    refined = options.method == "refined"
    key = options.method, options.n_colors, options.seed, options.even_illumination
    if key not in cache:
        sampled = [patch.cropped() for patch in patches] if refined else patches
        cache[key] = Sample(sampled, options, progress.span(0, 0.2))
    sample: Sample = cache[key]
    _check(sample, options, bool(painted))
    progress = progress.span(0.2, 1)
    if not refined:
        refined_options = replace(options, method="refined", texture=False, even_illumination=False)

        def refined_fit() -> Fit:
            return _estimate(patches, [], refined_options, progress, cache)[0]

        return [as_published(sample, options, refined_fit)]
    if painted and options.n_regions != 1:
        return [from_strokes(sample, painted, options, progress)]
    return without_strokes(sample, options, progress)


def _check(sample: Sample, options: Options, painted: bool) -> None:
    """Raise `InputError` if this sample cannot be fitted with these options."""
    present = np.count_nonzero(sample.alpha)
    if present == 1:
        raise InputError(
            "The image is constant where it is analysed, so it has no regions. "
            "Choose another image, channel or mask."
        )
    if options.method == "paper" and (painted or options.texture is True):
        raise InputError(
            f"The published method has no {'hints' if painted else 'texture'}.",
            Setting("method", "refined"),
        )
    if options.pretrained and not painted:
        raise InputError(
            "Pretrained features are learned from strokes, and there are none on what is analysed.",
            "paint a few strokes on each region",
            Setting("pretrained", False),
        )
    k = 1 if options.n_regions == "auto" or painted else options.n_regions
    if present < k and options.texture is not True:
        raise InputError(
            f"The image has only {present} distinct colours, too few for {k} regions. "
            "Ask for fewer regions."
        )
