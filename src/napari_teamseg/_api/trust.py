"""Measure how far each of a classifier's learners can be trusted on the image at hand."""

from __future__ import annotations

import numpy as np

from .._base.progress import Progress
from .._core.fit import Fit
from .._core.rescale import rescaled
from .image_cache import ImageCache

_JUDGED_POINTS = 2048  # pixels of the image: plenty for a median


def learner_trust(cache: ImageCache, fit: Fit, progress: Progress) -> tuple[float, ...]:
    """`Fit.trust` for a prepared image."""
    classifier = fit.classifier
    if classifier is None or classifier.familiarity is None:
        return ()
    patches = [rescaled(patch, fit.zoom) for patch in cache.judged(progress)]
    if not patches:
        return ()
    rng = np.random.default_rng(0)
    n_valid = sum(patch.n_valid for patch in patches)
    columns = []
    for patch in patches:
        codes = fit.encoder.color_codes(patch, progress.span(1, 1))
        description = classifier.pyramid.describe(fit.encoder, patch, codes, progress.span(1, 1))
        count = -(-_JUDGED_POINTS * patch.n_valid // n_valid)
        columns.append(description.at(patch.some_places(count, rng)))
    features = [learner.features for learner in classifier.learners]
    trust = classifier.familiarity.trust(np.hstack(columns), features)
    return () if min(trust) == 1 else trust
