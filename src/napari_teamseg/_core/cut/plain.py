"""The paper's cuts, each on one graph of all pixels (Boykov, Veksler and Zabih, 2001).

This file imports nothing from the package, so that a child process can run it as a script and
start in a fraction of a second.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import maxflow
import numpy as np
from numpy.typing import NDArray

Labels = NDArray[np.uint8]
Link = tuple[tuple[int, int, int], float]
Box = tuple[slice, ...]


def links(weights: tuple[float, float, float], diagonal: bool) -> list[Link]:
    wz, wy, wx = weights
    if not diagonal:
        return [((1, 0, 0), wz), ((0, 1, 0), wy), ((0, 0, 1), wx)]
    slant = (wy + wx - math.hypot(wy, wx)) / 2
    return [
        ((1, 0, 0), wz),
        ((0, 1, 0), wy - 2 * slant),
        ((0, 0, 1), wx - 2 * slant),
        ((0, 1, 1), slant),
        ((0, 1, -1), slant),
    ]


def _ends(neighbours: list[Link]) -> Iterator[tuple[Box, Box, float]]:
    part = {0: slice(None), 1: slice(1, None), -1: slice(None, -1)}
    for offset, weight in neighbours:
        yield tuple(part[-step] for step in offset), tuple(part[step] for step in offset), weight


def energy(
    codes: NDArray[Any], costs: NDArray[Any], neighbours: list[Link], labels: Labels
) -> float:
    valid = labels > 0
    total = float(costs[codes[valid], labels[valid] - 1].sum(dtype=np.float64))
    for here, there, weight in _ends(neighbours):
        total += weight * np.count_nonzero(
            (labels[here] != labels[there]) & valid[here] & valid[there]
        )
    return total


def move(
    codes: NDArray[Any], costs: NDArray[Any], neighbours: list[Link], off: Labels, on: Labels
) -> Labels:
    free = off != on
    n = int(np.count_nonzero(free))
    if n == 0:
        return off
    node = np.zeros(free.shape, np.int32)
    node[free] = np.arange(n, dtype=np.int32)
    extra = np.zeros(free.shape)
    rows = codes[free]
    extra[free] = costs[rows, on[free] - 1].astype(np.float64) - costs[rows, off[free] - 1]
    graph = maxflow.GraphFloat(n, n * 2)
    nodes = graph.add_nodes(n)
    for here, there, weight in _ends(neighbours):
        linked = (off[here] > 0) & (off[there] > 0)
        a, b, c, d = (
            ((p[here] != q[there]) & linked).view(np.int8) for p in (off, on) for q in (off, on)
        )
        extra[here] += weight / 2 * (c + d - a - b)
        extra[there] += weight / 2 * (b + d - a - c)
        twice = b + c - a - d
        joined = twice > 0
        capacity = weight / 2 * twice[joined]
        if capacity.size:
            graph.add_edges(node[here][joined], node[there][joined], capacity, capacity)
    graph.add_grid_tedges(nodes, extra[free], 0.0)
    graph.maxflow()
    labels = off.copy()
    labels[free] = np.where(graph.get_grid_segments(nodes), on[free], off[free])
    return labels


def solve(
    codes: NDArray[Any],
    costs: NDArray[Any],
    neighbours: list[Link],
    valid: Any,
    moves: str,
    report: Callable[[float], object],
) -> Labels:
    k = costs.shape[1]
    if valid is not None:
        codes = np.where(valid, codes, 0)
    labels: Labels = (costs.argmin(1) + 1).astype(np.uint8)[codes]
    if valid is not None:
        labels[~valid] = 0
    best = energy(codes, costs, neighbours, labels)
    pairs = (
        list(itertools.combinations(range(1, k + 1), 2))
        if moves == "swap" or k == 2
        else [(0, a) for a in range(1, k + 1)]
    )
    idle = 0
    for step, (a, b) in enumerate(itertools.cycle(pairs)):
        if a:
            trial = move(
                codes,
                costs,
                neighbours,
                np.where(labels == b, np.uint8(a), labels),
                np.where(labels == a, np.uint8(b), labels),
            )
        else:
            trial = move(
                codes, costs, neighbours, labels, np.where(labels > 0, np.uint8(b), labels)
            )
        value = energy(codes, costs, neighbours, trial)
        idle += 1
        if value < best:
            best, labels, idle = value, trial, 1
        report(1 - 0.5 ** (step / len(pairs)))
        if idle >= len(pairs):
            break
    return labels
