"""Let a stroke act on the patch that it lies in, as far as colour and scores stay the same.

A correction is often an exception: this blob is no nucleus, though it looks like one. Mending the
blob here spares the classifier from having to bend the rule for the whole image. Distances are
geodesic (Criminisi, Sharp and Blake, 2008).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._base import threads
from ..._base.jit import greater, kernel, lesser
from ..filters import Stack

REACH = 140
"""Pixels at which a stroke's pull ends, where nothing changes on the way."""

PULL = 3.0
"""The score that a pull adds beside its stroke: about enough to overturn a sure classifier."""

COLOR_STEP = 0.25
"""The share of the reach that is used up by a standard deviation of colour."""

CHANCE_STEP = 1.0
"""The share of the reach that is used up by a change from no chance to certainty. So the pull stops
at a region's border."""

AGAINST = 0.3
"""Below this chance, the classifier is clearly against a stroke's region."""

_SWEEPS = 4  # down and up twice, which follows a path round one bend


def step_lengths(guide: Stack, sides: tuple[float, float, float]) -> Stack:
    """(5, Z, Y, X): the way from each cell to those before it, as a share of the reach."""
    lengths = np.ones((5, *guide.shape[1:]), np.float32)
    ends = {0: slice(None), 1: slice(None, -1), -1: slice(1, None)}

    def measure(link: int) -> None:
        here, there = (tuple(ends[way * step] for step in _BEFORE[link]) for way in (1, -1))
        total = lengths[link][here]
        total[...] = np.square(sides, dtype=np.float32) @ np.square(_BEFORE[link])
        for plane in guide:
            total += np.square(plane[here] - plane[there])
        np.sqrt(total, out=total)

    threads.parallel_map(measure, range(len(_BEFORE)))
    return lengths


def pull(painted: NDArray[np.bool_], against: NDArray[np.bool_], lengths: Stack) -> Stack:
    """(Z, Y, X): what the painted cells add to their region's score.

    ``against`` are the cells that the classifier gives to other regions.
    """
    distance = (~painted).astype(np.float32)
    for sweep in range(_SWEEPS):
        _sweep(distance, lengths, -1 if sweep % 2 else 1)
    # Where it overturns a blob it goes one cell further, or the rim would be left as a ring.
    further = np.where(against, distance, 1)
    for axis in (1, 2):
        along = np.moveaxis(further, axis, 0)
        along[1:] = np.minimum(along[1:], along[:-1])
        along[:-1] = np.minimum(along[:-1], along[1:])
    np.minimum(distance, further, out=distance)
    left = 1 - distance * distance
    left *= left
    return np.asarray(left * left * np.float32(PULL))


# The (z, y, x) offsets of the neighbours that come before a cell.
_BEFORE = ((0, 0, -1), (0, -1, -1), (0, -1, 0), (0, -1, 1), (-1, 0, 0))


@kernel
def _sweep(distance: Stack, lengths: Stack, way: int) -> None:
    """Shorten distances in one pass over the cells: forwards if ``way`` is 1, backwards if -1."""
    depth, height, width = distance.shape
    for index in range(depth * height):
        line = index if way > 0 else depth * height - 1 - index
        z, y = line // height, line % height
        row = distance[z, y]
        for link in range(1, 5):
            dz, dy, dx = _BEFORE[link]
            other_z, other_y = z + dz * way, y + dy * way
            start = greater(-dx * way, 0)
            if 0 <= other_z < depth and 0 <= other_y < height:
                here = row[start:]
                there = distance[other_z, other_y, start + dx * way :]
                # The length is kept with the later cell of the two.
                step = lengths[link, greater(z, other_z), greater(y, other_y), greater(-dx, 0) :]
                for x in range(width - dx * dx):
                    here[x] = lesser(there[x] + step[x], here[x])
        step = lengths[0, z, y]
        x = 0 if way > 0 else width - 1
        nearest = row[x]
        for _ in range(1, width):
            x += way
            nearest = lesser(nearest + step[np.uint64(x + (way < 0))], row[np.uint64(x)])
            row[np.uint64(x)] = nearest
