"""Label a tile by running the model on its tissue alone, one island at a time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._base.area import SIDE, Area
from .._base.boxes import ALIGN, Box, grown, whole, within
from .._base.progress import Progress
from .._core import label
from .._core.fit import Fit
from .._image.patch import Patch
from .blank import Emptiness
from .specks import label_specks

MARGIN = 2 * SIDE
"""Pixels of blank around everything else, on which the model is run at first."""


def label_islands(
    fit: Fit, emptiness: Emptiness, patch: Patch, inner: Box, progress: Progress
) -> NDArray[np.uint8]:
    """The labels in one box of a patch.

    The model's labels must have become the blank's before the blank is taken on trust. Where they
    have not, the model is run further out.
    """
    overlap, labels = label.cut_halo(fit, patch.steps), np.zeros(patch.shape, np.uint8)
    wanted = Area.around(grown(inner, overlap), patch.shape) & patch.area
    busy, blank = patch.area, emptiness.blank
    if blank is not None:
        labels[...] = blank.region if patch.valid is None else np.uint8(blank.region) * patch.valid
        busy &= ~blank.area(patch)
    specks = label_specks(fit, patch, busy, wanted, emptiness.tissue, labels, progress)
    todo = seen = (busy & ~specks).grown(MARGIN * (blank is not None)) & wanted
    done, further = todo | specks, MARGIN
    while todo:
        # Islands that see much the same pixels are labelled together.
        for group in seen.grown(max(fit.reach(patch.steps)[2] // 2, MARGIN)).islands():
            _label_island(fit, patch, group & seen, group & todo, labels, progress)
        if blank is None:
            break
        rim = todo & (wanted & ~done).grown(SIDE)
        unsettled, further = rim & Area.of((labels != blank.region) & (labels > 0)), 2 * further
        todo = unsettled.grown(further) & wanted & (~done | rim.grown(SIDE))
        # These labels join others that are there already, so their cut needs an overlap too.
        done, seen = done | todo, todo.grown(overlap[2]) & wanted
    return np.ascontiguousarray(labels[inner])


def _label_island(
    fit: Fit, patch: Patch, island: Area, kept: Area, labels: NDArray[np.uint8], progress: Progress
) -> None:
    box = island.cropped(whole(patch.shape))
    assert box is not None
    part = patch.part(grown(box, fit.reach(patch.steps), ALIGN))
    wider = within(part.box, patch.box)
    part = replace(part, wanted=None if (mask := island.mask(wider)).all() else mask)
    np.copyto(labels[wider], label.labels_of(fit, part, progress), where=kept.mask(wider))
