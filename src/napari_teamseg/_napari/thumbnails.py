"""Small pictures of an image under each of its alternative models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._base.progress import Progress
from .._core.label import label
from .._image.patch import Patch
from .._image.sampling import draw_patches
from .._image.source import Source
from .._model.data import ModelData

SIDE = 160
"""A picture's longest side in pixels: twice what a dock shows, for screens of high density."""

LARGEST_FIELD = 1024
"""The longest side that is shown. More would lose its detail, and take long to label."""


def thumbnails(
    source: Source, models: Sequence[ModelData], progress: Progress
) -> list[NDArray[np.uint8]]:
    """Return a (Y, X, 3) picture of each model's labels, or none if there is only one model."""
    if len(models) < 2:
        return []
    patch = _patch_to_show(source)
    stride = math.ceil(max(patch.shape[1:]) / SIDE)
    pictures = []
    for index, model in enumerate(models):
        step = progress.part(index, len(models))
        codes = model.fit.encode(patch, step.span(0, 0.3))
        labels = label(model.fit, codes, patch, step.span(0.3, 1))
        middle_slice = labels[len(labels) // 2]
        colors = np.vstack([np.zeros((1, 3), np.uint8), model.colors])  # label 0 is black
        pictures.append(colors[middle_slice[::stride, ::stride]])
    return pictures


def _patch_to_show(source: Source) -> Patch:
    """The middle of the first frame's middle slice, without strokes."""
    depth, height, width = source.shape
    box = (_middle(depth, 1), _middle(height, LARGEST_FIELD), _middle(width, LARGEST_FIELD))
    patch = source.read(0, box)
    if not patch.n_valid:  # the part that is analysed lies elsewhere
        patch = draw_patches(source, LARGEST_FIELD**2)[0]
    return replace(patch.cropped(), hints=None)


def _middle(size: int, length: int) -> slice:
    """The middle ``length`` pixels of an axis of this size, or all of a shorter axis."""
    return slice(max(size - length, 0) // 2, (size + length) // 2)
