"""Find the one rotation that makes many symmetric matrices as diagonal as they can be.

This is the O of Eq. 14. The method is from
J.-F. Cardoso and A. Souloumiac, "Jacobi angles for simultaneous diagonalization", 1996.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import greater, kernel

# Turns below this, in radians, move a histogram by far less than its sampling noise.
_SMALLEST_TURN = 1e-9
# Matrices that share their axes settle in under ten sweeps; pure noise can creep on for ever.
_MOST_SWEEPS = 100


def joint_rotation(matrices: NDArray[np.float64]) -> NDArray[np.float64]:
    """The orthogonal O (K, K) that minimises the off-diagonal squares of every ``O.T @ m @ O``.

    ``matrices`` is (n, K, K). The best turn within one plane has a closed form, which for K = 2
    is the whole answer; for more, Jacobi sweeps repeat it over all planes.
    """
    k = matrices.shape[1]
    stack = np.array(matrices.transpose(1, 2, 0), np.float64, order="C")
    rotation = np.eye(k)
    for _ in range(1 if k == 2 else _MOST_SWEEPS):
        if _sweep(stack, rotation) < _SMALLEST_TURN:
            break
    return rotation


@kernel
def _sweep(stack: NDArray[np.float64], rotation: NDArray[np.float64]) -> float:
    """Turn ``stack`` (K, K, n) and ``rotation`` once in each plane; return the largest angle."""
    k, _, n = stack.shape
    largest = 0.0
    for p in range(k - 1):
        for q in range(p + 1, k):
            # A turn by t makes the gap between the two diagonal entries of a matrix
            # gap cos 2t + off sin 2t. Its squares sum highest, and so the off-diagonal ones
            # lowest, when (cos 2t, sin 2t) is the principal axis of the points (gap, off).
            along = across = 0.0
            for m in range(n):
                gap = stack[p, p, m] - stack[q, q, m]
                off = stack[p, q, m] + stack[q, p, m]
                along += gap * gap - off * off
                across += 2 * gap * off
            angle = math.atan2(across, along) / 4
            largest = greater(largest, abs(angle))
            cos, sin = math.cos(angle), math.sin(angle)
            for i in range(k):
                for m in range(n):
                    a, b = stack[p, i, m], stack[q, i, m]
                    stack[p, i, m], stack[q, i, m] = cos * a + sin * b, cos * b - sin * a
            for i in range(k):
                for m in range(n):
                    a, b = stack[i, p, m], stack[i, q, m]
                    stack[i, p, m], stack[i, q, m] = cos * a + sin * b, cos * b - sin * a
                a, b = rotation[i, p], rotation[i, q]
                rotation[i, p], rotation[i, q] = cos * a + sin * b, cos * b - sin * a
    return largest
