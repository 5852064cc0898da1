"""The layer in which strokes are painted, and the images whose strokes teach one model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels

from .._api.image_cache import ImageCache
from .._base.boxes import bounds
from .._base.progress import Progress
from .._image.sampling import budgets
from .colormaps import colormap
from .layers import layer_name
from .selection import Selection

HINTS = "teamseg_hints"
"""Marks a layer of strokes in its metadata, so that it can be kept on top."""

HINT_PIXELS = 2**26
"""Strokes on a larger image get coarser pixels, since napari paints only arrays in memory."""

BRUSHES_ACROSS = 80
"""The brush starts at this fraction of the image's longer side: a stroke, not a hairline."""


class InUse(NamedTuple):
    """The strokes that a fit has seen, so not those on pixels that are left out."""

    number: int
    labels: frozenset[int]


def strokes_layer(selection: Selection) -> Labels:
    """An empty layer to paint in."""
    grid, kept = selection.label_geometry()
    shape = np.array(selection.target().shape)[kept]
    flat = np.array([selection.axes[axis] in "YX" for axis in kept])
    step = np.sqrt(max(1.0, shape.prod(dtype=float) / HINT_PIXELS))
    coarse = np.where(flat, np.ceil(shape / np.ceil(step)), shape).astype(int)
    layer = Labels(
        np.zeros(coarse, np.uint8),
        name=layer_name(selection, "hints"),
        colormap=colormap(),
        opacity=1.0,
        metadata={HINTS: True},
        **grid.coarsened(shape / coarse).placement(),
    )
    layer.brush_size = max(2, int(coarse[flat].max()) // BRUSHES_ACROSS)
    return layer


def in_use(sessions: Sequence[ImageCache], progress: Progress) -> InUse:
    """Of sessions that have just been fitted."""
    number, labels = 0, set[int]()
    for session, budget in zip(sessions, budgets([s.source for s in sessions]), strict=True):
        found = [p.hints for p in session.painted(budget, progress) if p.hints is not None]
        labels.update(int(value) for hints in found for value in np.unique(hints[hints > 0]))
        whole = session.source.hints and session.source.hints.painted
        if found and session.source.n_pixels > budget and isinstance(whole, np.ndarray):
            found = list(whole.reshape(-1, 1, *whole.shape[-2:]))  # patches would cut them up
        number += sum(map(_count, found))
    return InUse(number, frozenset(labels))


def _count(hints: Any) -> int:
    from skimage.measure import label

    return int(label(hints[bounds(hints)], return_num=True)[1]) if hints.any() else 0  # type: ignore[no-untyped-call]
