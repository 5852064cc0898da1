"""Label a tile by running the model on its tissue alone, one island at a time.

An island is a connected group of squares that are not blank (see `blank`), with a margin.
"""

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

    Blank squares get the blank's region without the model. For that to be safe, the model's own
    labels must have turned to that region at the rim of each island. Where they have not, the model
    is run further out, twice as far each time.
    """
    overlap = label.cut_halo(fit, patch.steps)
    labels = np.zeros(patch.shape, np.uint8)
    wanted = Area.around(grown(inner, overlap), patch.shape) & patch.area
    not_blank = patch.area
    blank = emptiness.blank
    margin = 0
    if blank is not None:
        labels[...] = blank.region if patch.valid is None else np.uint8(blank.region) * patch.valid
        not_blank &= ~blank.area(patch)
        margin = MARGIN
    specks = label_specks(fit, patch, not_blank, wanted, emptiness.tissue, labels, progress)

    todo = (not_blank & ~specks).grown(margin) & wanted  # the squares whose new labels are kept
    to_cut = todo  # those, and any overlap that their cut needs
    done = todo | specks
    distance = MARGIN
    while todo:
        # Islands that see much the same pixels are labelled together.
        nearby = max(fit.reach(patch.steps)[2] // 2, MARGIN)
        for group in to_cut.grown(nearby).islands():
            _label_island(fit, patch, group & to_cut, group & todo, labels, progress)
        if blank is None:
            break
        rim = todo & (wanted & ~done).grown(SIDE)
        unsettled = rim & Area.of((labels != blank.region) & (labels > 0))
        distance *= 2
        todo = unsettled.grown(distance) & wanted & (~done | rim.grown(SIDE))
        # These labels join others that are there already, so their cut needs an overlap too.
        to_cut = todo.grown(overlap[2]) & wanted
        done = done | todo
    return np.ascontiguousarray(labels[inner])


def _label_island(
    fit: Fit, patch: Patch, island: Area, kept: Area, labels: NDArray[np.uint8], progress: Progress
) -> None:
    """Run the model on ``island``, and copy the labels of the squares ``kept`` into ``labels``."""
    box = island.cropped(whole(patch.shape))
    assert box is not None
    part = patch.part(grown(box, fit.reach(patch.steps), ALIGN))
    wider = within(part.box, patch.box)
    mask = island.mask(wider)
    part = replace(part, wanted=None if mask.all() else mask)
    np.copyto(labels[wider], label.labels_of(fit, part, progress), where=kept.mask(wider))
