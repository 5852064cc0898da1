"""The quantiser (Section 5.3): 2-means splits colour space in two until it has N cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import kernel, lesser

LLOYD_STEPS = 4
"""2-means steps for each split; started on the widest direction, more change little."""

POWER_STEPS = 2
"""Power iterations towards that direction."""

RUN = 512
"""Points that descend the tree together, so that the processor overlaps their look-ups."""


@dataclass(frozen=True)
class Tree:
    """A binary partition of feature space. Cell numbers rise with the sum of the features."""

    planes: NDArray[np.float32]
    """(L - 1, F + 1): a point goes to a node's second child if normal . point > offset."""

    children: NDArray[np.int32]
    """(L - 1, 2): a later node, or ``~cell`` for a leaf."""

    centres: NDArray[np.float32]
    """(L, F): the mean of each cell."""

    @classmethod
    def fit(
        cls,
        points: NDArray[np.float32],
        n_cells: int,
        stretch: NDArray[np.float64] | None = None,
        *,
        by_variance: bool = True,
    ) -> Tree:
        """Split (F, N) points into at most ``n_cells`` cells.

        The paper does not say which cell is split next. Its author's code takes the one with the
        largest variance, so a large flat area such as glass gets few cells. Without
        ``by_variance`` it is the one with the largest summed squared error, which gives more
        cells to frequent colours.

        Distances are measured after the symmetric (F, F) map ``stretch``, if there is one.
        """
        stretch = np.eye(len(points)) if stretch is None else stretch
        rows = np.array(points.T @ stretch, np.float32, order="C")
        planes, children, centres = _grow(rows, n_cells, by_variance)
        planes[:, :-1] = planes[:, :-1] @ stretch
        centres[:] = centres @ np.linalg.inv(stretch)
        order = np.argsort(centres.sum(axis=1), kind="stable")
        leaves = children < 0
        children[leaves] = ~np.argsort(order)[~children[leaves]]
        return cls(planes, children, centres[order])

    def codes(self, points: NDArray[np.float32]) -> NDArray[np.uint16]:
        """The cell of each of (F, ...) points."""
        flat = np.ascontiguousarray(points).reshape(len(points), -1)
        codes = np.zeros(flat.shape[1], np.uint16)
        if len(self.planes):
            node, waiting = np.empty((2, RUN), np.int64)
            _descend(flat, self.planes, self.children, node, waiting, codes)
        return codes.reshape(points.shape[1:])


@kernel
def _descend(
    points: NDArray[np.float32],
    planes: NDArray[np.float32],
    children: NDArray[np.int32],
    node: NDArray[np.int64],
    waiting: NDArray[np.int64],
    out: NDArray[np.uint16],
) -> None:
    n_features, n_points = points.shape
    for start in range(0, n_points, RUN):
        left = lesser(RUN, n_points - start)
        for j in range(left):
            node[j], waiting[j] = 0, start + j
        while left:
            kept = 0
            for j in range(left):
                i, at = np.uint64(waiting[j]), np.uint64(node[j])
                height = np.float32(0)
                for f in range(n_features):
                    height += planes[at, f] * points[f, i]
                child = children[at, np.uint64(height > planes[at, n_features])]
                out[i] = ~child
                node[np.uint64(kept)], waiting[np.uint64(kept)] = child, i
                kept += child >= 0
            left = kept


def _grow(
    points: NDArray[np.float32], n_cells: int, by_variance: bool
) -> tuple[NDArray[np.float32], NDArray[np.int32], NDArray[np.float32]]:
    """The planes, children and centres of a `Tree` on (N, F) points, which it reorders."""
    n_features = points.shape[1]
    planes = np.zeros((n_cells - 1, n_features + 1), np.float32)
    children = np.zeros((n_cells - 1, 2), np.int32)
    centres = np.zeros((n_cells, n_features), np.float32)
    # Each cell owns a run of the rows of ``points``, and hangs from one slot of ``children``.
    start, stop = np.zeros(n_cells, np.int64), np.zeros(n_cells, np.int64)
    slot = np.zeros(n_cells, np.int64)
    error = np.zeros(n_cells)
    stop[0] = len(points)
    error[0] = _centre(points, centres[0])
    n_leaves = 1
    while n_leaves < n_cells:
        priority = error[:n_leaves]
        if by_variance:
            priority = priority / (stop[:n_leaves] - start[:n_leaves])
        cell = int(priority.argmax())
        if error[cell] == 0:
            break
        node = n_leaves - 1
        members = points[start[cell] : stop[cell]]
        normal, pulled = np.zeros((2, n_features))  # working space for the compiled loop
        middle = start[cell] + _split(members, centres[cell], normal, pulled, planes[node])
        if middle == start[cell] or middle == stop[cell]:
            error[cell] = 0
            continue
        if node:
            children[slot[cell] // 2, slot[cell] % 2] = node
        start[n_leaves] = middle
        stop[n_leaves] = stop[cell]
        stop[cell] = middle
        for side, half in enumerate((cell, n_leaves)):
            children[node, side] = ~half
            slot[half] = 2 * node + side
            error[half] = _centre(points[start[half] : stop[half]], centres[half])
        n_leaves += 1
    return planes[: n_leaves - 1], children[: n_leaves - 1], centres[:n_leaves]


@kernel
def _centre(points: NDArray[np.float32], centre: NDArray[np.float32]) -> float:
    """Write the mean of the points, and return their squared error about it."""
    error = 0.0
    for f in range(points.shape[1]):
        total = square = 0.0
        for i in range(len(points)):
            offset = 1.0 * (points[i, f] - points[0, f])
            total += offset
            square += offset * offset
        centre[f] = points[0, f] + total / len(points)
        error += square - total * total / len(points)
    return error if error > 0 else 0.0


@kernel
def _split(
    points: NDArray[np.float32],
    centre: NDArray[np.float32],
    normal: NDArray[np.float64],
    pulled: NDArray[np.float64],
    plane: NDArray[np.float32],
) -> int:
    """Write the 2-means plane, move the points below it to the front, and count them."""
    n_points, n_features = len(points), np.uint8(points.shape[1])
    for f in range(n_features):
        normal[f] = 1 + f / 7  # any direction that no symmetry of the data is orthogonal to
    offset = 0.0  # of the plane, from the centre
    for step in range(POWER_STEPS + LLOYD_STEPS):
        above = 0
        for i in range(n_points):
            height = 0.0
            for f in range(n_features):
                height += normal[f] * (points[i, f] - centre[f])
            above += height > offset
            pull = height if step < POWER_STEPS else 1.0 * (height > offset)
            for f in range(n_features):
                pulled[f] += pull * (points[i, f] - centre[f])
        length = 0.0
        for f in range(n_features):
            length += pulled[f] * pulled[f]
        length = np.sqrt(length)
        if length == 0 or above == 0 or above == n_points:
            break
        for f in range(n_features):
            normal[f], pulled[f] = pulled[f] / length, 0
        if step >= POWER_STEPS:  # halfway between the two means
            offset = length * (1 / above - 1 / (n_points - above)) / 2
    for f in range(n_features):
        plane[f] = normal[f]
        offset += normal[f] * centre[f]
    plane[n_features] = offset
    below = 0
    for i in range(n_points):
        level = np.float32(0)
        for f in range(n_features):
            level += plane[f] * points[i, f]
        if level <= plane[n_features]:
            for f in range(n_features):
                points[i, f], points[below, f] = points[below, f], points[i, f]
            below += 1
    return below
