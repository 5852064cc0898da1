"""Fit a model to the user's strokes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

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
    """Fit a model in which stroke value k is region k.

    Regions that have no strokes are taken from the search without strokes.
    """
    tokens = None
    if options.pretrained:
        name = network_name(options.pretrained)
        step = progress.span(0, 0.8)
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
        search_options = replace(options, n_regions=k or "auto", pretrained=False)
        fit = sample.cached(
            search_options, lambda: without_strokes(sample, search_options, searching)[0]
        )
        of_points = _labels_at(sample, fit, search_options, sample.patches, image.places, searching)
        of_examples = _labels_at(sample, fit, search_options, painted, choice.places, searching)
        return unpainted.Unsupervised(fit.histograms, of_points, of_examples)

    asked = None if options.n_regions == "auto" else options.n_regions
    most = min(int(np.count_nonzero(sample.alpha)), MAX_REGIONS)
    examples = unpainted.completed(examples, image, asked, unsupervised, most)
    k = len(examples.testable)
    if k == 1:
        return without_strokes(sample, replace(options, n_regions=1), searching)[0]

    fixed_radius = None if options.radius == "auto" else options.radius
    top = sample.pyramid.top if fixed_radius is None else round(math.log2(fixed_radius))
    texture = options.texture is not False
    step = progress.span(0.7, 1)
    learned = learn(sample.pyramid, examples, image, top, texture, options.seed, step, tokens)
    held_out = np.zeros((k, k))
    np.add.at(held_out, (choice.classes, learned.guesses[: len(choice.classes)]), choice.weights)
    held_out[np.bincount(choice.classes, minlength=k) < N_FOLDS] = 0  # too few to part
    smoothness = SMOOTHNESS if fixed_radius is None else auto_smoothness(fixed_radius)
    return Fit(
        encoder=sample.encoder,
        method=options.method,
        radius=fixed_radius or round(learned.scale),
        smoothness=smoothness,
        auto_smoothness=smoothness,
        components=learned.histograms,
        textures=None,
        weights=learned.proportions,
        regions=np.arange(1, k + 1),
        notes=confusions(held_out, learned.overlap),
        classifier=learned.classifier,
        agreement=tuple(
            min(float(share), 1.0) if known else None
            for share, known in zip(held_out.diagonal(), examples.testable, strict=True)
        ),
    )


def _labels_at(
    sample: Sample,
    fit: Fit,
    options: Options,
    patches: Sequence[Patch],
    places: Sequence[Numbers],
    progress: Progress,
) -> Numbers:
    """The regions, from 0, that ``fit`` gives to flat positions of each patch, ignoring strokes.

    Each patch's labels are cached under the ``options`` with which ``fit`` was made.
    """

    def label_patch(patch: Patch) -> NDArray[np.uint8]:
        return label(fit, sample.fit_codes(fit, patch, progress), patch, progress)

    parts = []
    for patch, positions in zip(patches, places, strict=True):
        key = (options, patch.image, patch.frame, str(patch.box))
        labels = sample.cached(key, partial(label_patch, replace(patch, hints=None)))
        parts.append(labels.ravel()[positions])
    return np.concatenate(parts).astype(np.intp) - 1


def _with_tokens(image: SampledPixels, sample: Sample, tokens: TokenSample) -> SampledPixels:
    """The sampled pixels, with the tokens' features after the pyramid's."""
    more = tokens.features(sample.patches, image.places, SILENT)
    return replace(image, features=np.vstack([image.features, more]))
