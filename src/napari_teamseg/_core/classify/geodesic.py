"""Let a stroke act on the patch that it lies in, as far as colour and scores stay the same.

A correction is often an exception: this blob is no nucleus, though it looks like one. Mending the
blob here spares the classifier from having to bend the rule for the whole image. Distances are
geodesic (Criminisi, Sharp and Blake, 2008).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import kernel
from ..filters import Stack

REACH = 140
"""Pixels at which a stroke's pull ends, where nothing changes on the way."""

PULL = 3.0
"""Its score beside the stroke: about enough to overturn a sure classifier."""

COLOR_STEP, CHANCE_STEP = 0.25, 1.0
"""The share of the reach that is used up by a standard deviation of colour, and by a change from no
chance to certainty. So the pull stops at a region's border."""

AGAINST = 0.3
"""Below this chance, the classifier is clearly against a stroke's region."""

_SWEEPS = 4  # down and up twice, which follows a path round one bend


def step_lengths(guide: Stack, sides: tuple[float, float, float]) -> Stack:
    """(5, Z, Y, X): the way from each cell to those before it, as a share of the reach."""
    lengths = np.empty((5, *guide.shape[1:]), np.float32)
    _measure(guide, np.array(sides, np.float32) ** 2, lengths)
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


_BEFORE = ((0, 0, -1), (0, -1, -1), (0, -1, 0), (0, -1, 1), (-1, 0, 0))


@kernel
def _measure(guide: Stack, squares: Stack, out: Stack) -> None:
    _, depth, height, width = guide.shape
    out[:] = 1
    for link, (dz, dy, dx) in enumerate(_BEFORE):
        start, count = max(-dx, 0), width - abs(dx)
        for z in range(-dz, depth):
            for y in range(-dy, height):
                total = out[link, z, y, start : start + count]
                total[:] = squares[0] * dz * dz + squares[1] * dy * dy + squares[2] * dx * dx
                for f in range(len(guide)):
                    here, there = guide[f, z, y, start:], guide[f, z + dz, y + dy, start + dx :]
                    for x in range(count):
                        total[x] += (here[x] - there[x]) * (here[x] - there[x])
                for x in range(count):
                    total[x] = np.sqrt(total[x])


@kernel
def _sweep(distance: Stack, lengths: Stack, way: int) -> None:
    depth, height, width = distance.shape
    for z in range(0, depth, 1) if way > 0 else range(depth - 1, -1, -1):
        for y in range(0, height, 1) if way > 0 else range(height - 1, -1, -1):
            row = distance[z, y]
            for link in range(1, 5):
                dz, dy, dx = _BEFORE[link][0] * way, _BEFORE[link][1] * way, _BEFORE[link][2] * way
                if 0 <= z + dz < depth and 0 <= y + dy < height:
                    start = max(-dx, 0)
                    here, there = row[start:], distance[z + dz, y + dy, start + dx :]
                    step = lengths[link, z, y, start:]
                    if way < 0:  # the length is kept with the later cell of the two
                        step = lengths[link, z + dz, y + dy, start + dx :]
                    for x in range(width - abs(dx)):
                        here[x] = min(here[x], there[x] + step[x])
            step = lengths[0, z, y]
            for i in range(1, width):
                x = i if way > 0 else width - 1 - i
                row[x] = min(row[x], row[x - way] + step[max(x, x - way)])
