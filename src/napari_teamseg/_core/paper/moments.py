"""The moments (Eqs. 1-3, Algorithm 1): how often colours occur alone, in pairs and in triples.

Every function takes a list of (Z, Y, X) patches of colour codes, and for each a mask (or None).
A pair or triple counts only if it lies within one patch and wholly inside its mask.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..._base.boxes import Steps, split, whole
from ..._base.errors import InputError
from ..._base.jit import greater, kernel

Codes = Sequence[NDArray[np.uint16]]
Masks = Sequence[NDArray[np.bool_] | None]
Extent = tuple[int, ...]

# About 64 pairs for each distinct entry of a 256 x 256 beta. The paper's 300 x 300 images, at
# r = 1, stay well under it and are counted in full.
LIMIT = 2**21
_PIECE = 2**18  # pixels counted at once: bincount holds the GIL, and widens them to 8 bytes


def frequencies(codes: Codes, valid: Masks, n_colors: int) -> NDArray[np.float64]:
    """The share of each colour among the valid pixels (alpha, Eq. 1); shape (L,)."""
    counts = np.zeros(n_colors)
    for patch, mask in zip(codes, valid, strict=True):
        for box in split(whole(patch.shape), _PIECE):
            valid_codes = patch[box].ravel() if mask is None else patch[box][mask[box]]
            counts += np.bincount(valid_codes, minlength=n_colors)
    if not counts.any():
        raise InputError("No pixel is left to analyse. Check the mask.")
    return counts / float(counts.sum())


def pairs(
    codes: Codes,
    valid: Masks,
    n_colors: int,
    radius: int,
    steps: Steps = (1.0, 1.0, 1.0),
    *,
    limit: int = LIMIT,
    seed: int = 0,
) -> NDArray[np.float64]:
    """How often two colours lie ``radius`` apart (beta, Eq. 2); (L, L), symmetric, sums to 1.

    Distance is the largest of the distances along the axes, so the partners of a pixel form a
    square ring (the surface of a box in 3D). The paper's text says L1, but its author's code and
    its Table 1 use the ring. With more than ``limit`` pairs, about that many are sampled.
    """
    pair_codes = _collect(codes, valid, _ring, radius, steps, limit, seed)
    entries = pair_codes[:, 0].astype(np.intp) * n_colors + pair_codes[:, 1]
    counts = np.bincount(entries, minlength=n_colors**2).reshape(n_colors, n_colors)
    return (counts + counts.T) / (2 * len(pair_codes))


def triples(
    codes: Codes,
    valid: Masks,
    radius: int,
    steps: Steps = (1.0, 1.0, 1.0),
    *,
    limit: int = LIMIT,
    seed: int = 0,
) -> NDArray[np.uint16]:
    """The colours of a pixel and of two partners along different axes; shape (N, 3).

    This list stands in for gamma (Eq. 3, Section 5.1), whose L^3 entries are never formed. With
    more than ``limit`` triples, about that many are sampled.
    """
    return _collect(codes, valid, _corners, radius, steps, limit, seed)


def whitened_slices(
    triple_codes: NDArray[np.uint16], whitener: NDArray[np.float64], colors: NDArray[np.intp]
) -> NDArray[np.float64]:
    """Eq. 14: ``whitener.T @ gamma[:, :, c] @ whitener`` for each of ``colors``; (l, K, K).

    ``whitener`` is (L, K), and gamma is the symmetric distribution of the triples ``triple_codes``.
    """
    slots = np.full(len(whitener), -1, np.intp)
    slots[colors] = np.arange(len(colors))
    whitener = np.ascontiguousarray(whitener)
    k = whitener.shape[1]
    slices = np.zeros((len(colors), k, k))
    for member in range(3):
        _add_outer_products(triple_codes, member, slots, whitener, slices)
    return (slices + slices.transpose(0, 2, 1)) / (6 * len(triple_codes))


def whitened_tensor(
    triple_codes: NDArray[np.uint16], whitener: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Gamma with ``whitener`` (L, K) applied along all three of its modes; shape (K, K, K)."""
    whitener = np.ascontiguousarray(whitener)
    n_colors, k = whitener.shape
    slices = np.zeros((n_colors, k, k))
    _add_outer_products(triple_codes, 0, np.arange(n_colors, dtype=np.intp), whitener, slices)
    tensor = np.einsum("ca,cij->aij", whitener, slices)
    tensor = tensor + tensor.transpose(1, 2, 0) + tensor.transpose(2, 0, 1)
    return np.asarray((tensor + tensor.transpose(0, 2, 1)) / (6 * len(triple_codes)))


def _reach(shape: Extent, radius: int, steps: Steps) -> Extent:
    """``radius`` in pixels along each axis; 0 where neighbours are over twice that far apart."""
    reach = tuple(int(radius / step + 0.5) for step in steps)
    if any(r and n > 1 for r, n in zip(reach, shape, strict=True)):
        return reach
    return tuple(max(r, 1) for r in reach)


@lru_cache(maxsize=32)
def _ring(shape: Extent, reach: Extent) -> NDArray[np.int64]:
    """Offsets to half of the ring, so that each pair is met once; shape (n, 1, 3)."""
    faces = [np.empty((0, 3), np.int64)]
    spans = [min(r, n - 1) for r, n in zip(reach, shape, strict=True)]
    for axis in range(3):
        if 0 < reach[axis] < shape[axis]:
            ranges = [np.arange(-span, span + 1, dtype=np.int64) for span in spans]
            ranges[axis] = ranges[axis][-1:]
            faces.append(np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3))
            spans[axis] -= 1  # later faces leave out the edges that they share with this one
    return np.concatenate(faces).reshape(-1, 1, 3)


@lru_cache(maxsize=32)
def _corners(shape: Extent, reach: Extent) -> NDArray[np.int64]:
    """Offsets (right, down) and (left, up) in each plane that has room; shape (n, 2, 3)."""
    axes = [axis for axis in range(3) if 0 < reach[axis] < shape[axis]]
    unit = np.eye(3, dtype=np.int64)
    offsets = [
        (sign * reach[a] * unit[a], sign * reach[b] * unit[b])
        for a, b in combinations(axes, 2)
        for sign in (1, -1)
    ]
    if len(axes) == 1 and shape[axes[0]] > 2:  # a strip: three pixels in a line
        (axis,) = axes
        gap = min(reach[axis], (shape[axis] - 1) // 2)
        offsets = [(gap * unit[axis], -gap * unit[axis])]
    return np.array(offsets, np.int64).reshape(-1, 2, 3)


def _collect(
    codes: Codes,
    valid: Masks,
    pattern: Callable[[Extent, Extent], NDArray[np.int64]],
    radius: int,
    steps: Steps,
    limit: int,
    seed: int,
) -> NDArray[np.uint16]:
    """The colours under every placement of the pattern, or under about ``limit`` of them."""
    offsets = [pattern(patch.shape, _reach(patch.shape, radius, steps)) for patch in codes]
    placements = [
        len(offset) * (patch.size if mask is None else int(np.count_nonzero(mask)))
        for patch, mask, offset in zip(codes, valid, offsets, strict=True)
    ]
    gap = max(sum(placements) / limit, 1.0)
    states = np.random.SeedSequence(seed).generate_state(len(codes), np.uint64)
    parts = []
    for patch, mask, offset, count, state in zip(
        codes, valid, offsets, placements, states, strict=True
    ):
        if count:
            out = np.empty((int(count / gap) + 2, offset.shape[1] + 1), np.uint16)
            flat = np.ravel(patch)
            parts.append(out[: _walk(flat, _flat_mask(mask), patch.shape, offset, gap, state, out)])
    if not any(len(part) for part in parts):
        raise InputError(
            f"Too few of the analysed pixels lie {radius} apart to compare them. "
            "Use a smaller radius, or a larger image or mask."
        )
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _flat_mask(mask: NDArray[np.bool_] | None) -> NDArray[np.bool_]:
    """An empty array stands for "all valid", so that each loop is compiled only once."""
    return np.empty(0, np.bool_) if mask is None else np.ravel(mask)


@kernel
def _walk(
    codes: NDArray[np.uint16],
    valid: NDArray[np.bool_],
    shape: Extent,
    offsets: NDArray[np.int64],
    gap: float,
    state: np.uint64,
    out: NDArray[np.uint16],
) -> int:
    """Fill ``out`` from one random placement in every ``gap``; return how many rows were filled.

    Placements are numbered pixel by pixel, so the sample is spread evenly and read in memory
    order. A gap of 1 visits each placement exactly once.
    """
    depth, height, width = shape
    n_offsets, n_partners, _ = offsets.shape
    masked = valid.size > 0
    filled = 0
    drawn = 0
    target = -1  # the next placement to visit; the first round only draws it
    first = 0  # the first placement of the current pixel
    for z in range(depth):
        for y in range(height):
            row = (z * height + y) * width
            for x in range(width):
                if masked and not valid[row + x]:
                    continue
                while target < first + n_offsets:
                    if target >= 0:
                        out[filled, 0] = codes[row + x]
                        complete = True
                        for partner in range(n_partners):
                            pz = z + offsets[target - first, partner, 0]
                            py = y + offsets[target - first, partner, 1]
                            px = x + offsets[target - first, partner, 2]
                            at = (pz * height + py) * width + px
                            inside = 0 <= pz < depth and 0 <= py < height and 0 <= px < width
                            if not inside or (masked and not valid[at]):
                                complete = False
                                break
                            out[filled, partner + 1] = codes[at]
                        filled += complete
                    # Knuth's 64-bit linear congruential generator; its top bits are the good ones
                    state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
                    chance = np.int64(state >> np.uint64(40)) / 2.0**24
                    target = greater(np.int64((drawn + chance) * gap), target + 1)
                    drawn += 1
                first += n_offsets
    return filled


@kernel
def _add_outer_products(
    triple_codes: NDArray[np.uint16],
    member: int,
    slots: NDArray[np.intp],
    whitener: NDArray[np.float64],
    slices: NDArray[np.float64],
) -> None:
    """Add the other two members of each triple to the slice of its ``member``'s colour."""
    k = whitener.shape[1]
    second, third = (member + 1) % 3, (member + 2) % 3
    for n in range(len(triple_codes)):
        slot = slots[triple_codes[n, member]]
        if slot >= 0:
            a, b = triple_codes[n, second], triple_codes[n, third]
            for i in range(k):
                left = whitener[a, i]
                for j in range(k):
                    slices[slot, i, j] += left * whitener[b, j]
