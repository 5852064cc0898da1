"""Label the dust on a slide's glass, many specks in one go.

Real glass can have a dozen specks to the megapixel, which would cost as much as tissue where they
lie. Each is cut out with a little of its surroundings and described alone. That is not quite what a
model that looks further would see, so it is only for dust, and not for a smear of cells.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._base.area import SIDE, Area
from .._base.progress import Progress
from .._core import label
from .._core.fit import Fit
from .._image.patch import Patch

_MOST_DUST = 0.003  # beside the tissue; even if a third were mislabelled, 99.9 % would be right
_SPECK = 2  # squares along each side, at most
_FRAME = (_SPECK + 1) * SIDE  # pixels along each side of what is cut out


def label_specks(
    fit: Fit,
    patch: Patch,
    busy: Area,
    wanted: Area,
    tissue: float,
    labels: NDArray[np.uint8],
    progress: Progress,
) -> Area:
    """Put the labels of the wanted specks of ``busy`` into ``labels``, and return their squares.

    ``labels`` has the blank's region, or 0, around them. A speck that changes those labels at the
    edge of its frame is not taken. Nor is any for a network, which needs its whole window.
    ``tissue`` is the share of the image that is not empty.
    """
    taken, (z_reach, reach, _) = ~Area.whole(patch.shape), fit.reach(patch.steps)
    depth, height, width = patch.shape
    by_place = patch.hints is not None or (patch.shading and fit.encoder.even_illumination)
    if depth > 1 or z_reach or by_place or fit.network or min(height, width) < _FRAME:
        return taken
    numbers, _ = ndimage.label(busy.squares, np.ones((3, 3)))
    places = ndimage.find_objects(numbers)
    small = np.array([False] + [max(numbers[place].shape) <= _SPECK for place in places])
    chosen = (wanted & ~(busy & ~Area(small[numbers])).grown(max(reach, SIDE))).squares
    specks = [place for place in places if chosen[place].all()]
    if not specks:
        return taken

    def frame(side: slice, length: int) -> slice:
        start = min(max(((side.start + side.stop) * SIDE - _FRAME) // 2, 0), length - _FRAME)
        return slice(start, start + _FRAME)

    frames = [(0, frame(y, height), frame(x, width)) for y, x in specks]
    values = np.stack([patch.values[each] for each in frames])
    valid = None if patch.valid is None else np.stack([patch.valid[each] for each in frames])
    found = _label_planes(fit, Patch(values, valid, steps=patch.steps), progress)
    marked = sum(np.count_nonzero(own != labels[at]) for own, at in zip(found, frames, strict=True))
    if reach and marked > _MOST_DUST * tissue * patch.n_pixels:
        return taken
    edge = np.pad(np.zeros((_FRAME - 2, _FRAME - 2), bool), 1, constant_values=True)
    for speck, place, own in zip(specks, frames, found, strict=True):
        if np.array_equal(own[edge], labels[place][edge]):
            labels[place], taken.squares[speck] = own, True
    return taken & busy


def _label_planes(fit: Fit, stack: Patch, progress: Progress) -> NDArray[np.uint8]:
    """Each plane is coded alone. The cut would join planes, so it gets them side by side."""
    count = stack.shape[0]
    across = math.ceil(count**0.5)
    order = np.arange(across**2) % count

    def sheet(planes: NDArray[Any]) -> NDArray[Any]:
        rows = planes[order].reshape(across, across, _FRAME, _FRAME, -1).swapaxes(1, 2)
        return np.reshape(rows, (1, across * _FRAME, across * _FRAME, *planes.shape[3:]))

    valid = None if stack.valid is None else sheet(stack.valid)
    flat = Patch(sheet(stack.values), valid, steps=stack.steps)
    labels = label.label(fit, sheet(fit.encode(stack, progress)), flat, progress)
    frames = labels.reshape(across, _FRAME, across, _FRAME).swapaxes(1, 2)
    return frames.reshape(-1, _FRAME, _FRAME)[:count]
