"""Small pictures of an image under each of its alternative models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._base.progress import Progress
from .._core.label import label
from .._image.sampling import draw_patches
from .._image.source import Source
from .._model.data import ModelData

SIDE = 160
"""Pixels; twice what a dock shows, for screens of high density."""

LARGEST_FIELD = 1024
"""Of a larger image the middle is shown: its detail would be lost, and labelling it takes long."""


def thumbnails(
    source: Source, models: Sequence[ModelData], progress: Progress
) -> list[NDArray[np.uint8]]:
    """(Y, X, 3) pictures of the middle plane of the first frame; none if there is no choice."""
    if len(models) < 2:
        return []
    z, y, x = (
        slice(max(size - side, 0) // 2, (size + side) // 2)
        for size, side in zip(source.shape, (1, LARGEST_FIELD, LARGEST_FIELD), strict=True)
    )
    patch = source.read(0, (z, y, x))
    if not patch.n_valid:  # a region of interest lies elsewhere
        patch = draw_patches(source, LARGEST_FIELD**2)[0]
    patch = replace(patch.cropped(), hints=None)
    step, pictures = -(-max(patch.shape[1:]) // SIDE), []
    for index, model in enumerate(models):
        part = progress.part(index, len(models))
        labels = label(
            model.fit, model.fit.encode(patch, part.span(0, 0.3)), patch, part.span(0.3, 1)
        )
        colors = np.vstack([np.zeros((1, 3), np.uint8), model.colors])
        pictures.append(colors[labels[len(labels) // 2, ::step, ::step]])
    return pictures
