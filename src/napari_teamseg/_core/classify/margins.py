"""Pack each pixel's scores into one code, so that the cut needs two bytes a pixel for any K.

A code holds the best region, the second, and how far the second and the third lie behind the best.
All others count as the third.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import greater, kernel, lesser

WIDEST = 8.0
"""No margin counts for more: a pixel then outweighs all its neighbours at the usual smoothness."""

_RUN = 1024  # pixels at a time, which stay in the fastest cache
_MOST_STEPS = 32  # finer steps change no label worth the larger table
_MOST_CODES = 2**16 - 64  # which leaves room for the codes of painted pixels


def costs(k: int) -> NDArray[np.float32]:
    """(codes, K): what each region costs a pixel with each code."""
    n_steps = _n_steps(k)
    # The steps are squares, so that they are finest where the call is closest.
    margin = (WIDEST * ((np.arange(n_steps) + 0.5) / n_steps) ** 2).astype(np.float32)
    table = np.empty((k, k, n_steps, n_steps, k), np.float32)
    table[...] = margin[:, None]
    for region in range(k):
        table[:, region, :, :, region] = margin[:, None]
        table[region, ..., region] = 0
    return table.reshape(-1, k)


def codes(scores: NDArray[np.float32]) -> NDArray[np.uint16]:
    """The code of each pixel of (K, ...) scores, where higher is likelier."""
    out = np.empty(scores.shape[1:], np.uint16)
    work = np.empty(5 * _RUN, np.float32)
    _pack(scores.reshape(len(scores), -1), _n_steps(len(scores)), work, out.reshape(-1))
    return out


def _n_steps(k: int) -> int:
    return min(math.isqrt(_MOST_CODES) // k, _MOST_STEPS)


@kernel
def _pack(
    scores: NDArray[np.float32], n_steps: int, work: NDArray[np.float32], out: NDArray[np.uint16]
) -> None:
    """Write the code of each pixel of (K, N) scores to ``out``.

    ``work`` holds five rows: the three highest scores, and the regions of the first two. They lie
    at fixed places in one array, so that the compiler sees that they do not overlap.
    """
    first, second, third, best, runner_up = 0, _RUN, 2 * _RUN, 3 * _RUN, 4 * _RUN
    k = np.float32(len(scores))
    steps = np.float32(n_steps)
    scale = np.float32(n_steps * n_steps / WIDEST)
    last = np.float32(n_steps - 1)
    for start in range(0, len(out), _RUN):
        target = out[start : start + _RUN]
        count = lesser(len(target), _RUN)
        for i in range(len(work)):
            work[i] = -np.inf if i < best else 0
        for region in range(len(scores)):
            row = scores[region, start:]
            number = np.float32(region)
            for i in range(count):
                score, high, low = row[i], work[first + i], work[second + i]
                leader, follower = work[best + i], work[runner_up + i]
                work[third + i] = greater(work[third + i], lesser(low, score))
                follower = number if score > low else follower
                work[runner_up + i] = leader if score > high else follower
                work[best + i] = number if score > high else leader
                work[second + i] = greater(low, lesser(high, score))
                work[first + i] = greater(high, score)
        for i in range(count):
            near = np.floor(lesser(np.sqrt((work[first + i] - work[second + i]) * scale), last))
            far = np.floor(lesser(np.sqrt((work[first + i] - work[third + i]) * scale), last))
            pair = work[best + i] * k + work[runner_up + i]
            target[i] = np.int32((pair * steps + near) * steps + far)
