"""Fit a model to the user's strokes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...._base.limits import MAX_REGIONS
from ...._base.progress import SILENT, Progress
from ...._image.patch import Patch
from ...diagnostics import confusions
from ...fit import Fit
from ...label import label
from ...options import Options
from ...pretrained.weights import network_name
from ..candidates import auto_smoothness
from ..sample import Sample, SampledPixels
from ..unsupervised import without_strokes
from . import unpainted
from .examples import N_FOLDS, Numbers, choose
from .learn import learn
from .token_sample import TokenSample

SMOOTHNESS = 1.2
"""The learners have looked around already, so the cut has only specks to remove."""


def from_strokes(
    sample: Sample,
    painted: Sequence[Patch],
    options: Options,
    progress: Progress,
) -> Fit:
    """Stroke value k is region k. Regions without strokes are found as without any."""
    tokens = None
    if options.pretrained:
        name, step = network_name(options.pretrained), progress.span(0, 0.8)
        tokens = sample.cached(("tokens", name), lambda: TokenSample(sample, name, step))
        progress = progress.span(0.8, 1)
    image = sample.points(progress.span(0, 0.4))
    choice = choose(painted)
    points = sample.features(painted, choice.places, progress.span(0.4, 0.45))
    if tokens is not None:  # their features follow the pyramid's
        image = sample.cached(tokens, partial(_with_tokens, image, sample, tokens))
        points = np.vstack(
            [points, tokens.features(painted, choice.places, progress.span(0.45, 0.5))]
        )
    examples = choice.examples(points, int(choice.classes.max()) + 1)
    searching = progress.span(0.5, 0.7)

    def unsupervised(k: int | None) -> unpainted.Unsupervised:
        asked = replace(options, n_regions=k or "auto", pretrained=False)
        fit = sample.cached(asked, lambda: without_strokes(sample, asked, searching)[0])

        def labels(patches: Sequence[Patch], places: Sequence[Numbers]) -> Numbers:
            found = []
            for patch, at in zip(patches, places, strict=True):
                plain = replace(patch, hints=None)
                whole = sample.cached(
                    (asked, patch.image, patch.frame, str(patch.box)),
                    lambda p=plain: label(fit, sample.fit_codes(fit, p, searching), p, searching),  # type: ignore[misc]
                )
                found.append(whole.ravel()[at])
            return np.concatenate(found).astype(np.intp) - 1

        sampled = labels(sample.patches, image.places)
        return unpainted.Unsupervised(fit.histograms, sampled, labels(painted, choice.places))

    asked = None if options.n_regions == "auto" else options.n_regions
    most = min(int(np.count_nonzero(sample.alpha)), MAX_REGIONS)
    examples = unpainted.completed(examples, image, asked, unsupervised, most)
    k = len(examples.testable)
    if k == 1:
        return without_strokes(sample, replace(options, n_regions=1), searching)[0]

    given = None if options.radius == "auto" else options.radius
    top = sample.pyramid.top if given is None else round(math.log2(given))
    texture, step = options.texture is not False, progress.span(0.7, 1)
    found = learn(sample.pyramid, examples, image, top, texture, options.seed, step, tokens)
    held_out = np.zeros((k, k))
    np.add.at(held_out, (choice.classes, found.guesses[: len(choice.classes)]), choice.weights)
    held_out[np.bincount(choice.classes, minlength=k) < N_FOLDS] = 0  # too few to part
    smoothness = SMOOTHNESS if given is None else auto_smoothness(given)
    return Fit(
        encoder=sample.encoder,
        method=options.method,
        radius=given or round(found.scale),
        smoothness=smoothness,
        auto_smoothness=smoothness,
        components=found.histograms,
        textures=None,
        weights=found.proportions,
        regions=np.arange(1, k + 1),
        notes=confusions(held_out, found.overlap),
        classifier=found.classifier,
        agreement=tuple(
            min(float(share), 1.0) if known else None
            for share, known in zip(held_out.diagonal(), examples.testable, strict=True)
        ),
    )


def _with_tokens(image: SampledPixels, sample: Sample, tokens: TokenSample) -> SampledPixels:
    more = tokens.features(sample.patches, image.places, SILENT)
    return replace(image, features=np.vstack([image.features, more]))
