"""Settle the pixels that message passing left in doubt, by max-flow on those pixels alone.

Each doubtful pixel chooses between its label and its rival, all at once (a fusion move;
Lempitsky, Rother, Roth and Blake, 2010). The energy never rises.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import kernel
from ..paper.graph_cut import Labels
from .flow import Ints, sink_side
from .pyramid import Level

# The most nodes in one graph, which then stays in the processor's cache.
BATCH = 8192

Longs = NDArray[np.int64]


def polish(level: Level, rows: Ints, labels: Labels, rivals: Labels) -> None:
    """Improve ``labels`` in place. ``rivals`` is 0 for pixels that stay; it is used up.

    All three arrays are one window, whose outermost pixels are absent.
    """
    _, height, width = rows.shape
    onward = np.array([(dz * height + dy) * width + dx for dz, dy, dx in level.offsets], np.int64)
    steps = np.concatenate((onward, -onward))
    arcs = steps.reshape(2, -1).T.ravel()
    weights = np.repeat(level.weights, 2)
    rows = rows.reshape(-1)
    labels = labels.reshape(-1)
    rivals = rivals.reshape(-1)
    doubtful = np.flatnonzero(rivals > 0)
    node = np.zeros(rows.size, np.int32)
    pixels = np.empty(BATCH, np.int64)
    while n := _collect(doubtful, rivals, steps, node, pixels):
        batch = pixels[:n]
        excess = np.zeros(n + 1, np.int32)
        heads, room = np.zeros((2, n + 1, len(arcs)), np.int32)
        _connect(batch, node, rows, level.table, labels, rivals, arcs, weights, excess, heads, room)
        higher = sink_side(excess, heads, room)[1:]
        current = labels[batch]
        rival = rivals[batch]
        labels[batch] = np.where(higher == (rival > current), rival, current)
        rivals[batch] = node[batch] = 0


@kernel
def _collect(doubtful: Longs, rivals: Labels, steps: Longs, node: Ints, pixels: Longs) -> int:
    """Number the next doubtful pixels from 1, keeping connected groups whole if they fit."""
    n = 0
    for index in range(len(doubtful)):
        start = np.uint64(doubtful[index])
        if n >= len(pixels) // 2:
            break
        if rivals[start] == 0 or node[start] != 0:
            continue
        done, pixels[n], node[start] = n, start, n + 1
        n += 1
        while done < n:
            for side in range(len(steps)):
                there = np.uint64(pixels[done] + steps[side])
                if n < len(pixels):  # written in any case, since a branch would be unpredictable
                    is_new = (rivals[there] != 0) & (node[there] == 0)
                    pixels[n] = there
                    n += is_new
                    node[there] += n * is_new
            done += 1
    return n


@kernel
def _connect(
    pixels: Longs,
    node: Ints,
    rows: Ints,
    table: NDArray[np.int16],
    labels: Labels,
    rivals: Labels,
    arcs: Longs,
    weights: Longs,
    excess: Ints,
    heads: Ints,
    room: Ints,
) -> None:
    """Build the graph of a batch: each pixel's excess and arcs, with all amounts doubled.

    A pixel's excess is what the higher of its two labels costs more than the lower.
    """
    for index in range(len(pixels)):
        here = np.uint64(pixels[index])
        label = labels[here]
        rival = rivals[here]
        row = np.uint32(rows[here])
        direction = 1 if rival > label else -1
        # What changing to the rival costs, were no neighbour to change.
        cost = 2 * (table[row, rival - 1] - table[row, label - 1])
        for arc in range(len(arcs)):
            there = np.uint64(pixels[index] + arcs[arc])
            their_label = labels[there]
            other = node[there]
            their_rival = rivals[there] if other else their_label
            # The border between the two, as neither, the other, this one or both change.
            a, b = np.int64(label != their_label), np.int64(label != their_rival)
            c, d = np.int64(rival != their_label), np.int64(rival != their_rival)
            # A cut can express only pairs that are drawn to the same end, higher or lower.
            alike = direction if their_rival > their_label else -direction
            bond = (b + c - a - d) * alike
            if bond < 0:  # overcharging a choice that is not the present one mends it safely
                if alike < 0:
                    d += 1
                else:
                    b = c = np.int64(1)
                bond = (b + c - a - d) * alike
            cost += weights[arc] * (c + d - a - b)
            heads[index + 1, arc] = other
            room[index + 1, arc] = weights[arc] * bond
        excess[index + 1] = cost * direction
