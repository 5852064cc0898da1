"""The segmentation (Sections 2.2 and 6.1): minimise the energy on one graph of all pixels.

    E(S) = -sum_x ln theta_S(x)(I(x)) + lambda |boundary of S|      (Eq. 4)

Two regions take one exact cut, and more take swaps (Boykov, Veksler and Zabih, 2001). PyMaxflow
makes each cut (Boykov and Kolmogorov, 2004).

This file imports nothing from the package, so that a child process can run it as a script and
start in a fraction of a second.
"""

from __future__ import annotations

import itertools
import math
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import maxflow
import numpy as np
from numpy.typing import NDArray

Labels = NDArray[np.uint8]
Weights = tuple[float, float, float]
Offset = tuple[int, int, int]
Link = tuple[Offset, float]
Box = tuple[slice, ...]
Edges = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]

# What the author's code adds before the logarithm: an unseen colour is dear, not impossible.
UNSEEN = 1e-8
# What PyMaxflow allocates: a node with its share of the search's queues, and an edge's two arcs.
NODE_BYTES = 64
EDGE_BYTES = 64
# PyMaxflow copies the edges that it is given, twice, so it gets this many at a time.
EDGES_AT_ONCE = 1 << 18
# How the child process begins its lines.
PROGRESS, LABELS = b"teamseg progress ", b"teamseg labels"


def code_costs(theta: NDArray[np.float64]) -> NDArray[np.float32]:
    """The first term of Eq. 4: what each code costs in each region, -ln theta; shape (L, K)."""
    return np.ascontiguousarray(-np.log(theta + UNSEEN).T, np.float32)


def links(weights: Weights, shape: tuple[int, ...], diagonal: bool) -> list[Link]:
    """The offsets from a pixel to its later neighbours, Z first, each with its weight.

    With diagonals, the weights make a straight border along either axis or either diagonal cost
    its length exactly; one in between costs up to 8 % more. Links that the grid is too thin to
    have get no weight.
    """
    wz, wy, wx = weights
    all_links: list[Link] = [((1, 0, 0), wz), ((0, 1, 0), wy), ((0, 0, 1), wx)]
    if diagonal:
        both = math.hypot(wy, wx)
        slant = max(0.0, (wy + wx - both) / 2)
        all_links[1:] = [((0, 1, 0), both - wx), ((0, 0, 1), both - wy)]
        all_links += [((0, 1, 1), slant), ((0, 1, -1), slant)]
    return [
        (offset, weight if all(n > abs(d) for n, d in zip(shape, offset, strict=True)) else 0.0)
        for offset, weight in all_links
    ]


def _pairs(neighbours: list[Link]) -> Iterator[tuple[Box, Box, float]]:
    """For each link that has a weight, the boxes of the pixels at its two ends."""
    part = {0: slice(None), 1: slice(1, None), -1: slice(None, -1)}
    for offset, weight in neighbours:
        if weight:
            yield tuple(part[-d] for d in offset), tuple(part[d] for d in offset), weight


def energy(
    codes: NDArray[Any], costs: NDArray[Any], neighbours: list[Link], labels: Labels
) -> float:
    """Eq. 4: the labels' costs plus the weights of the borders. Label 0 is left out."""
    valid = labels > 0
    total = float(costs[codes[valid], labels[valid] - 1].sum(dtype=np.float64))
    for here, there, weight in _pairs(neighbours):
        apart = (labels[here] != labels[there]) & valid[here] & valid[there]
        total += weight * np.count_nonzero(apart)
    return total


def cheapest(codes: NDArray[Any], costs: NDArray[Any], valid: NDArray[np.bool_] | None) -> Labels:
    """Each pixel's cheapest label."""
    best: Labels = (costs.argmin(axis=1) + 1).astype(np.uint8)
    labels: Labels = best[codes] if valid is None else best[codes * valid] * valid
    return labels


def sink_side(
    extra: NDArray[np.float64], n_edges: int, edges: Iterable[Edges]
) -> NDArray[np.bool_]:
    """The set of nodes that minimises the sum of their ``extra`` and of the edges that leave it.

    ``n_edges`` is at least the number of edges, so that the graph never has to grow.
    """
    # Short of memory, PyMaxflow exits the process. Asking NumPy first makes that a MemoryError.
    np.empty(NODE_BYTES * len(extra) + EDGE_BYTES * n_edges, np.uint8)
    graph = maxflow.GraphFloat(len(extra), n_edges)
    nodes = graph.add_nodes(len(extra))
    for first, second, capacities in edges:
        for start in range(0, len(first), EDGES_AT_ONCE):
            some = slice(start, start + EDGES_AT_ONCE)
            graph.add_edges(first[some], second[some], capacities[some], capacities[some])
    graph.add_grid_tedges(nodes, extra, 0.0)
    graph.maxflow()
    chosen: NDArray[np.bool_] = graph.get_grid_segments(nodes)
    return chosen


def move(
    codes: NDArray[Any], costs: NDArray[Any], neighbours: list[Link], off: Labels, on: Labels
) -> Labels:
    """The best labelling that takes each pixel from ``off`` or ``on``: a swap or an expansion."""
    free = off != on
    rows = codes[free]
    if rows.size == 0:
        return off
    node = np.zeros(free.shape, np.int32)
    node[free] = np.arange(rows.size, dtype=np.int32)
    extra = np.zeros(free.shape)
    joins = []
    for here, there, weight in _pairs(neighbours):
        # The border between two pixels, for the choices off-off, off-on, on-off and on-on.
        linked = (off[here] > 0) & (off[there] > 0)
        a, b, c, d = (
            ((p[here] != q[there]) & linked).view(np.int8) for p in (off, on) for q in (off, on)
        )
        extra[here] += weight / 2 * (c + d - a - b)
        extra[there] += weight / 2 * (b + d - a - c)
        joins.append((here, there, weight / 2, b + c - a - d))
    extra = extra[free]
    extra += costs[rows, on[free] - 1].astype(np.float64) - costs[rows, off[free] - 1]

    def edges() -> Iterator[Edges]:
        for here, there, half, halves in joins:
            joined = halves > 0
            yield node[here][joined], node[there][joined], half * halves[joined]

    n_edges = sum(int(np.count_nonzero(halves)) for *_, halves in joins)
    labels = off.copy()
    labels[free] = np.where(sink_side(extra, n_edges, edges()), on[free], off[free])
    return labels


def solve(
    codes: NDArray[Any],
    costs: NDArray[Any],
    neighbours: list[Link],
    labels: Labels,
    moves: str,
    report: Callable[[float], object],
) -> Labels:
    """Make moves from ``labels`` until none lowers the energy. Two labels take one, exact, swap.

    Before each move, ``report`` is told how much of the work will be done after it.
    """
    names = range(1, costs.shape[1] + 1)
    if moves == "swap" or len(names) <= 2:
        cycle = list(itertools.combinations(names, 2))
    else:
        cycle = [(name, name) for name in names]
    lowest = energy(codes, costs, neighbours, labels)
    settled = 0  # moves since the energy last fell
    for step, (alpha, beta) in enumerate(itertools.cycle(cycle), 1):
        # The number of cycles is unknown; 4 to 8 is usual.
        report(1.0 if len(cycle) == 1 else 1 - 0.7 ** (step / len(cycle)))
        movable = labels > 0 if alpha == beta else (labels == alpha) | (labels == beta)
        off = labels if alpha == beta else np.where(movable, np.uint8(alpha), labels)
        trial = move(codes, costs, neighbours, off, np.where(movable, np.uint8(beta), labels))
        value = energy(codes, costs, neighbours, trial)
        if value < lowest:
            labels = trial
            lowest = value
            settled = 0
        settled += 1
        if settled == len(cycle):
            break
    return labels


def _serve() -> None:
    """Be the child process: read one problem, announce each move, and write the labels."""
    codes, costs, neighbours, valid, moves = pickle.load(sys.stdin.buffer)
    out = sys.stdout.buffer

    def report(fraction: float) -> None:
        out.write(b"%s%f\n" % (PROGRESS, fraction))
        out.flush()  # fails, and so ends this process, if the parent has gone

    labels = solve(codes, costs, neighbours, cheapest(codes, costs, valid), moves, report)
    out.write(LABELS + b"\n" + labels.tobytes())
    out.flush()


if __name__ == "__main__":
    _serve()
