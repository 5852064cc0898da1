"""Max-flow on a few thousand pixels, by pushing excess down exact distances to the sink.

That is the preflow method of Goldberg and Tarjan (1988), with all distances found anew for each
round. PyMaxflow gives the same cut, but holds the GIL, so that threads would take turns at it.

Nodes count from 1, and node 0 stands for a neighbour that is none. Every node has the same number
of arcs, and arc ``a`` leads back along the arc ``a ^ 1`` of the node that it points to.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import greater, kernel, lesser

Ints = NDArray[np.int32]

_CUT_OFF = 1 << 30  # the distance of a node from which no flow can reach the sink


def sink_side(excess: Ints, heads: Ints, room: Ints) -> NDArray[np.bool_]:
    """The nodes on the sink's side of the minimum cut.

    They are the smallest set that minimises the sum of their ``excess`` and of the ``room`` of the
    arcs that enter it. ``heads`` and ``room`` are (nodes, arcs). ``excess`` and ``room`` are
    overwritten.
    """
    distance, order = np.zeros((2, len(excess) + 1), np.int32)
    _drain(excess, heads, room, distance, order)
    return distance[:-1] < _CUT_OFF


@kernel
def _drain(excess: Ints, heads: Ints, room: Ints, distance: Ints, order: Ints) -> None:
    """Push excess towards the sink until none can move.

    Afterwards, ``distance`` is `_CUT_OFF` for the nodes that cannot reach the sink. ``order`` is
    scratch space for the queue.
    """
    n_nodes, n_arcs = heads.shape
    start = 1
    while start < n_nodes:
        # Nodes that have no arc to any later one are solved on their own, in fewer rounds.
        count = 0
        stop = start + 1
        while start + count < stop:
            order[count] = start + count
            for arc in range(n_arcs):
                stop = greater(stop, heads[start + count, arc] + 1)
            count += 1
        start = stop
        moved = True
        while moved:
            # Find the distances by a breadth-first search from the nodes that lack flow.
            reached = done = 0
            for index in range(count):
                node = np.uint32(order[index])
                order[reached] = node
                distance[node] = _CUT_OFF * (excess[node] >= 0)
                reached += excess[node] < 0
            while done < reached:
                node = np.uint32(order[done])
                done = done + 1
                further = distance[node] + 1
                for arc in range(n_arcs):  # without a branch, which would be unpredictable
                    other = np.uint32(heads[node, arc])
                    is_new = (distance[other] == _CUT_OFF) & (room[other, arc ^ 1] > 0)
                    order[reached], distance[other] = other, further if is_new else distance[other]
                    reached += is_new
            # Push excess to nearer nodes, starting with the farthest.
            count = reached
            moved = False
            for index in range(reached):
                node = np.uint32(order[reached - 1 - index])
                left = excess[node]
                if left > 0:
                    for arc in range(n_arcs):
                        other = np.uint32(heads[node, arc])
                        sent = lesser(left, room[node, arc]) * (distance[other] < distance[node])
                        left -= sent
                        excess[other] += sent
                        room[node, arc] -= sent
                        room[other, arc ^ 1] += sent
                    excess[node] = left
                    moved = True
