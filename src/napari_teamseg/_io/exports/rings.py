"""Trace the outlines of labelled regions along the edges of their pixels.

A polygon is one 4-connected piece of a label. Where two pixels of the same piece touch at a
corner, the outline crosses from one to the other; pixels of different pieces stay apart. No ring
can then touch itself, and rings meet each other only at points, which is what makes a polygon
valid in the sense of the OGC, and so for QuPath. Its area is exactly its number of pixels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skimage.measure import label as connected_pieces

from ..._base.jit import kernel

EAST, SOUTH, WEST, NORTH = range(4)
_STEP_Y = (0, 1, 0, -1)
_STEP_X = (1, 0, -1, 0)
# The pixel ahead and to the right of a corner, relative to the one south-east of that corner.
# The pixel ahead and to the left is the entry of the direction before.
_AHEAD_Y = (0, 0, -1, -1)
_AHEAD_X = (0, -1, -1, 0)


@dataclass(frozen=True)
class Rings:
    """Closed rings, sorted by label and piece; each piece's outer ring comes before its holes."""

    corners: NDArray[np.int32]
    """(N, 2): y and x of the corners of all rings."""

    starts: NDArray[np.int64]
    stops: NDArray[np.int64]
    """Each ring's range in ``corners``; its last corner repeats its first."""

    labels: NDArray[Any]
    outer: NDArray[np.bool_]


def trace(labels: NDArray[Any]) -> Rings:
    """The rings around every non-zero label of a 2D image."""
    pieces = connected_pieces(labels, connectivity=1)  # type: ignore[no-untyped-call]
    pieces = np.pad(pieces.astype(np.int32, copy=False), 1)
    # The first walk only counts, so that the second has arrays of the right size to fill.
    empty_outputs = np.empty((0, 2), np.int32), np.empty(0, np.int64)
    n_corners, n_rings = _walk(pieces, np.zeros(pieces.shape, bool), *empty_outputs)
    corners = np.empty((n_corners, 2), np.int32)
    starts = np.empty(n_rings, np.int64)
    _walk(pieces, np.zeros(pieces.shape, bool), corners, starts)
    stops = np.append(starts, n_corners)[1:]

    y, x = corners[starts].T  # a ring starts at the top left of one of its own pixels
    piece = pieces[y + 1, x + 1]
    label = labels[y, x]
    order = np.lexsort((piece, label))  # stable, and the scan meets an outer ring first
    outer = np.diff(piece[order], prepend=0) != 0
    return Rings(corners, starts[order], stops[order], label[order], outer)


@kernel
def _walk(
    pieces: NDArray[np.int32],
    walked: NDArray[np.bool_],
    corners: NDArray[np.int32],
    starts: NDArray[np.int64],
) -> tuple[int, int]:
    """Follow every ring with its piece on the right. With empty outputs, only count.

    ``walked`` is for the top edge of each pixel.
    """
    store = len(starts) > 0
    n_corners = n_rings = 0
    for top in range(1, pieces.shape[0] - 1):
        for left in range(1, pieces.shape[1] - 1):
            piece = pieces[top, left]
            if piece == 0 or piece == pieces[top - 1, left] or walked[top, left]:
                continue
            if store:
                starts[n_rings] = n_corners
                corners[n_corners, 0], corners[n_corners, 1] = top - 1, left - 1
            n_rings += 1
            n_corners += 1
            y, x, heading = top, left, EAST
            while True:
                if heading == EAST:
                    walked[y, x] = True
                y += _STEP_Y[heading]
                x += _STEP_X[heading]
                leftward = (heading + 3) % 4
                if pieces[y + _AHEAD_Y[leftward], x + _AHEAD_X[leftward]] == piece:
                    heading = leftward
                elif pieces[y + _AHEAD_Y[heading], x + _AHEAD_X[heading]] == piece:
                    continue
                else:
                    heading = (heading + 1) % 4
                if store:
                    corners[n_corners, 0], corners[n_corners, 1] = y - 1, x - 1
                n_corners += 1
                if y == top and x == left:
                    break
    return n_corners, n_rings
