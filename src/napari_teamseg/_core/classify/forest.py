"""Extremely randomised trees (Geurts, Ernst and Wehenkel, 2006).

scikit-learn's would take several seconds a megapixel to apply, and are saved only by pickle.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import greater, kernel, lesser
from ..._base.lanes import LANES, if_equal, if_less, load, repeat, store

LEAF_EXAMPLES = 3
"""The fewest examples in a leaf. Neighbouring pixels are so alike that one alone means nothing."""

MOST_TREES = 257
"""The most trees in a forest. Their votes, of up to 255 each, are added up in 16 bits."""

_VECTORS = tuple(range(0, 8 * LANES, LANES))  # as many as the processor's registers hold
_RUN = len(_VECTORS) * LANES  # points that go through a tree together
_STARTS = (0,) * len(_VECTORS)
_NO_SPLIT = 2**15  # a threshold above every feature


@dataclass(frozen=True)
class Forest:
    """Complete trees: the children of node n are 2 n + 1 and 2 n + 2, and then come the leaves."""

    splits: NDArray[np.uint32]
    """(T, nodes): the feature that each node looks at."""
    thresholds: NDArray[np.float32]
    """(T, nodes): a point goes to the second child if its feature is above this."""
    leaves: NDArray[np.uint8]
    """(T, nodes + 1, K): the share of each class, in 255ths."""

    @classmethod
    def grow(
        cls,
        points: NDArray[np.float32],
        classes: NDArray[np.intp],
        weights: NDArray[np.float64],
        n_classes: int,
        n_trees: int,
        depth: int,
        n_channels: int,
        seed: int,
    ) -> Forest:
        """Grow trees on (F, N) points; those of no weight take no part."""
        n_nodes = 2**depth - 1
        forest = cls(
            np.zeros((n_trees, n_nodes), np.uint32),
            np.zeros((n_trees, n_nodes), np.float32),
            np.zeros((n_trees, n_nodes + 1, n_classes), np.uint8),
        )
        for tree in range(n_trees):
            # Few tries make trees differ, which suits features that all say a little. Many find
            # the one marker among dozens. So the trees take turns.
            tries = len(points) if tree % 2 else max(round(len(points) ** 0.5), 2 * n_channels)
            draws = np.random.default_rng([seed, tree]).random((n_nodes, tries, 2))
            nodes = forest.splits[tree], forest.thresholds[tree]
            ends = np.zeros(2 * n_nodes + 1, np.intp), np.zeros(2 * n_nodes + 1, np.intp)
            shares = np.zeros((2 * n_nodes + 2, n_classes))
            _grow(points, classes, weights, draws, np.flatnonzero(weights), *ends, shares, *nodes)
            totals = shares[n_nodes:-1]
            forest.leaves[tree] = 255 * totals / totals.cumsum(axis=1)[:, -1:] + 0.5
        return forest

    def chances(self, points: NDArray[np.float32]) -> NDArray[np.float32]:
        """(K, N): the trees' mean vote for (F, N) points."""
        tests, ends, votes = self._walk
        n_trees, _, k = self.leaves.shape
        sums = np.zeros((votes.shape[1], points.shape[1]), np.uint64)
        _vote(points, tests, ends, votes, np.zeros((len(points) + 1) * _RUN, np.int16), sums)
        counts = sums.view(np.uint16).reshape(*sums.shape, 4).swapaxes(1, 2)
        chances = np.multiply(counts, np.float32(1 / (255 * n_trees)), order="C")
        return np.asarray(chances.reshape(4 * len(sums), -1)[:k])

    @cached_property
    def _walk(self) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.uint64]]:
        """The forest in the form that `_vote` takes.

        That is the splits; where each tree's splits end; and the leaves, four classes to a word.
        A split is its feature, its threshold, and the first leaf under each of its children.
        """
        n_trees, n_leaves, k = self.leaves.shape
        trees, nodes = np.nonzero(self.thresholds < _NO_SPLIT)
        across = 2 ** (np.frexp(nodes + 1)[1].astype(np.int64) - 1)  # nodes at the same depth
        first = (nodes + 1 - across) * n_leaves // across
        columns = self.splits[trees, nodes], self.thresholds[trees, nodes]
        tests = np.column_stack([*columns, first, first + n_leaves // across // 2])
        leaves = np.zeros((n_trees, n_leaves, -(-k // 4) * 4), np.uint16)
        leaves[..., :k] = self.leaves
        votes = np.ascontiguousarray(leaves.view(np.uint64).swapaxes(1, 2))
        return tests.astype(np.int64, order="C"), np.searchsorted(trees, range(n_trees + 1)), votes


@kernel
def _grow(
    points: NDArray[np.float32],
    classes: NDArray[np.intp],
    weights: NDArray[np.float64],
    draws: NDArray[np.float64],
    order: NDArray[np.intp],
    start: NDArray[np.intp],
    stop: NDArray[np.intp],
    shares: NDArray[np.float64],
    splits: NDArray[np.uint32],
    thresholds: NDArray[np.float32],
) -> None:
    """At each node, keep the random split that leaves the least Gini impurity.

    A node owns a run of the points in ``order``. ``shares`` gets the weight of each class in each
    node, and has a row to spare.
    """
    n_nodes = len(splits)
    k = shares.shape[1]
    upper = shares[-1]
    stop[0] = len(order)
    for node in range(2 * n_nodes + 1):
        members = order[start[node] : stop[node]]
        total = shares[node]
        count = len(members)
        for j in range(count):
            i = np.uint64(members[j])
            total[np.uint64(classes[i])] += weights[i]
        most = together = best = 0.0
        for c in range(k):
            if node and not count:  # below a node that did not split, both sides say the same
                total[c] = shares[(node - 1) // 2, c]
            most = greater(most, total[c])
            together = together + total[c]
        if node >= n_nodes:
            continue
        for draw in range(draws.shape[1] * (count >= 2 * LEAF_EXAMPLES and most < together)):
            feature = np.uint64(draws[node, draw, 0] * len(points))
            values = points[feature]
            low, high = np.float32(np.inf), np.float32(-np.inf)
            for j in range(count):
                value = values[np.uint64(members[j])]
                low, high = lesser(value, low), greater(value, high)
            threshold = np.float32(np.floor(low + draws[node, draw, 1] * (high - low)))
            n_above = 0
            for j in range(count):
                i = np.uint64(members[j])
                upper[np.uint64(classes[i])] += weights[i] * (values[i] > threshold)
                n_above += values[i] > threshold
            above_all = below_all = above_squares = below_squares = 0.0
            for c in range(k):
                above = upper[c]
                upper[c] = 0
                above_all = above_all + above
                below_all = below_all + total[c] - above
                above_squares += above * above
                below_squares += (total[c] - above) * (total[c] - above)
            purity = above_squares / above_all + below_squares / below_all
            if LEAF_EXAMPLES <= n_above <= count - LEAF_EXAMPLES and purity > best:
                best = purity
                splits[node] = feature
                thresholds[node] = threshold
        below = 0
        for j in range(count if best else 0):
            if points[splits[node], np.uint64(members[j])] <= thresholds[node]:
                members[j], members[below] = members[below], members[j]
                below += 1
        if not best:
            below = count
            thresholds[node] = _NO_SPLIT
        start[2 * node + 1] = start[node]
        stop[2 * node + 2] = stop[node]
        stop[2 * node + 1] = start[2 * node + 2] = start[node] + below


@kernel
def _vote(
    points: NDArray[np.float32],
    tests: NDArray[np.int64],
    ends: NDArray[np.int64],
    votes: NDArray[np.uint64],
    run: NDArray[np.int16],
    out: NDArray[np.uint64],
) -> None:
    """Add the trees' votes for each point to ``out``.

    Every split looks at a whole run of points, which vectors make quicker than descending.
    Each point is held at the first leaf that it can still reach.
    """
    reached = run[len(points) * _RUN :]
    for first in range(0, points.shape[1], _RUN):
        count = lesser(_RUN, points.shape[1] - first)
        for f in range(len(points)):
            source = points[f, first:]
            values = run[f * _RUN :]
            for j in range(count):
                values[j] = np.int32(np.ceil(source[j]))  # thresholds are whole numbers
        for tree in range(len(votes)):
            leaves = repeat(_STARTS)
            for index in range(ends[tree], ends[tree + 1]):
                test = tests[np.uint64(index)]
                here = load(run, test[0] * _RUN, _VECTORS)
                onward = if_less(repeat(test[1]), here, repeat(test[3]), leaves)
                leaves = if_equal(leaves, repeat(test[2]), onward, leaves)
            store(reached, 0, _VECTORS, leaves)
            for word in range(len(out)):
                vote = votes[tree, word]
                target = out[word, first:]
                for j in range(count):
                    target[j] += vote[np.uint16(reached[j])]
