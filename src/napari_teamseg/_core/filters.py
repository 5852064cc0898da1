"""Small filters on stacks of planes, (F, Z, Y, X), whose edges are repeated.

SciPy has them all, but would take most of the time of a whole segmentation.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, Shape, extent, within
from .._base.jit import greater, kernel, lesser

Stack = NDArray[np.float32]

_RUN = 2048  # values summed at a time, which stay in the fastest cache
_ONE = np.float32(1)
_HALF = np.float32(0.5)
_QUARTER = np.float32(0.25)
_THREE_QUARTERS = np.float32(0.75)
_EIGHTH = np.float32(0.125)


def blurred(stack: Stack, in_depth: bool = False) -> Stack:
    """Each value averaged with its neighbours, with the weights 1, 2, 1."""
    if in_depth:
        padded = np.concatenate([stack[:, :1], stack, stack[:, -1:]], axis=1)
        stack = (padded[:, :-2] + padded[:, 2:]) * _QUARTER + stack * _HALF
    return convolved(stack, {-1: 0.25, 1: 0.25, 0: 0.5})


def convolved(stack: Stack, taps: dict[int, float]) -> Stack:
    """Each plane filtered along both axes. ``taps`` has the weight of each offset."""
    reach = max(taps)
    height, width = stack.shape[-2:]
    shifts, rule = _in_fours(np.array([*taps]) + reach, np.array([[*taps.values(), 0]], np.float32))
    # With a rim, all planes are one long row, and a neighbour is a fixed number of places away.
    padded = _with_rim(_planes(stack), reach)
    first = padded.reshape(1, -1)
    second = np.empty((1, padded.size), np.float32)
    pitch = padded.shape[2]
    _weigh(first[0], shifts * pitch, rule, padded.size - 2 * reach * pitch, second)
    _weigh(second[0], shifts, rule, padded.size - 2 * reach * (pitch + 1), first)
    return padded[:, :height, :width].reshape(stack.shape)


def halved(stack: Stack, in_depth: bool = False) -> Stack:
    """Half as many values along each side, averaged with the weights 1, 3, 3, 1."""
    if in_depth:
        first = np.arange(0, stack.shape[1], 2)
        a, b, c, d = (stack.take(first + shift, axis=1, mode="clip") for shift in (-1, 0, 1, 2))
        stack = ((a + d) + 3 * (b + c)) * _EIGHTH
    count, depth, height, width = stack.shape
    out = np.empty((count, depth, (height + 1) // 2, (width + 1) // 2), np.float32)
    _halve(_planes(stack), np.empty(width + 3, np.float32), _planes(out))
    return out


def derivatives(image: Stack, known: NDArray[np.bool_] | None) -> Stack:
    """(5, Z, Y, X) for (Z, Y, X) planes: the slope's length, its excess along the axes and along
    the diagonals, and the larger and the smaller curvature. Unknown neighbours count as level."""
    out = np.empty((5, *image.shape), np.float32)
    weight = np.empty((0, 0, 0), np.float32) if known is None else _with_rim(known)
    _differentiate(_with_rim(image), weight, np.empty((9, image.shape[2]), np.float32), out)
    return out


def weighted_sums(stack: NDArray[Any], weights: Stack) -> Stack:
    """(K, ...) sums of an (F, ...) stack's rows, by (K, F + 1) weights whose last are constants.

    Unlike a matrix product, it gives a pixel the very same sum in a box of any size.
    """
    out = np.empty((len(weights), *stack.shape[1:]), np.float32)
    flat = np.ascontiguousarray(stack, np.float32).reshape(-1)
    count = out[0].size
    rows, rule = _in_fours(np.arange(len(stack)), weights)
    _weigh(flat, rows * count, rule, count, out.reshape(len(out), count))
    return out


def enlarged(stack: NDArray[Any], factors: Shape, box: Box) -> Stack:
    """A stack in a box of a grid ``factors`` times as fine, a power of two; Y and X alike."""
    out = np.zeros((len(stack), *extent(box)), np.float32)
    coarse, fine = coarse_box(box, factors)
    add_enlarged(stack[:, *coarse], factors, fine, out)
    return out


def coarse_box(box: Box, factors: Shape) -> tuple[Box, Box]:
    """The coarse cells that a box is interpolated from, and where it lies in those, enlarged."""
    z, y, x = (
        slice(max(side.start // f - (f > 1), 0), -(-side.stop // f) + (f > 1))
        for side, f in zip(box, factors, strict=True)
    )
    start = (slice(side.start * f, None) for side, f in zip((z, y, x), factors, strict=True))
    return (z, y, x), within(box, tuple(start))  # type: ignore[arg-type]


def add_enlarged(stack: NDArray[Any], factors: Shape, box: Box, out: Stack) -> None:
    """Add `enlarged` to ``out``, for a stack that is no larger than `behind` asks for."""
    if factors == (1, 1, 1):
        out += stack[:, *box]
        return
    planes = np.ascontiguousarray(stack, np.float32)
    if factors[0] == 1:
        planes = np.ascontiguousarray(planes[:, box[0]])
    else:
        near, far, share = between(np.arange(box[0].start, box[0].stop), factors[0], len(stack[0]))
        planes = planes.take(near, axis=1)
        planes += (stack.take(far, axis=1) - planes) * share[:, None, None]
    assert out.flags.c_contiguous  # or its planes would be a copy
    wide = np.empty((stack.shape[2], stack.shape[3] * factors[2]), np.float32)
    _enlarge(
        _planes(planes),
        factors[2],
        box[1].start,
        box[2].start,
        wide,
        out.reshape(-1, *out.shape[2:]),
    )


def interpolated(stack: NDArray[Any], factors: Shape, where: NDArray[np.intp]) -> Stack:
    """(F, N): what `enlarged` gives at (3, N) places."""
    _, depth, height, width = stack.shape
    z, y, x = map(between, where, factors, (depth, height, width))
    flat = stack.reshape(len(stack), -1)

    def mixed(first: Stack, second: Stack, share: Stack) -> Stack:
        return np.asarray(first + (second - first) * share)

    def along_row(row: NDArray[np.intp]) -> Stack:
        left, right = (flat.take(row * width + end, axis=1).astype(np.float32) for end in x[:2])
        return mixed(left, right, x[2])

    def in_plane(plane: NDArray[np.intp]) -> Stack:
        return mixed(along_row(plane * height + y[0]), along_row(plane * height + y[1]), y[2])

    return mixed(in_plane(z[0]), in_plane(z[1]), z[2]) if factors[0] > 1 else in_plane(z[0])


def between(
    places: NDArray[np.intp], factor: int, size: int
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float32]]:
    """The two coarse cells around each fine place, and the share of the second."""
    exact = np.clip((places + 0.5) / factor - 0.5, 0, size - 1)
    first = exact.astype(np.intp)
    return first, np.minimum(first + 1, size - 1), (exact - first).astype(np.float32)


def _in_fours(rows: NDArray[np.intp], weights: Stack) -> tuple[NDArray[np.intp], Stack]:
    """The rows that have any weight, and their weights, filled up with zeros for `_weigh`."""
    weight_bytes = np.asarray(weights, np.float32).tobytes()  # an array cannot be a cache's key
    used, rule = _used_in_fours(weight_bytes, len(weights))
    return rows[used], rule


@lru_cache(maxsize=256)  # every box of an image has the same weights
def _used_in_fours(weight_bytes: bytes, n_sums: int) -> tuple[NDArray[np.intp], Stack]:
    weights = np.frombuffer(weight_bytes, np.float32).reshape(n_sums, -1)
    used = np.flatnonzero(weights[:, :-1].any(axis=0))
    length = -(-len(used) // 4) * 4
    rule = np.zeros((len(weights), length + 1), np.float32)
    rule[:, : len(used)] = weights[:, used]
    rule[:, -1] = weights[:, -1]
    return used.take(np.arange(length), mode="clip"), rule


def _with_rim(planes: NDArray[Any], rim: int = 1) -> Stack:
    """Each plane with its edges repeated. ``np.pad`` takes several times as long."""
    depth, height, width = planes.shape
    out = np.empty((depth, height + 2 * rim, width + 2 * rim), np.float32)
    out[:, rim:-rim, rim:-rim] = planes
    out[:, :rim], out[:, -rim:] = out[:, rim, None], out[:, -rim - 1, None]
    out[..., :rim], out[..., -rim:] = out[..., rim, None], out[..., -rim - 1, None]
    return out


def _planes(stack: Stack) -> Stack:
    return np.ascontiguousarray(stack).reshape(-1, *stack.shape[-2:])


@kernel
def _weigh(values: Stack, starts: NDArray[np.intp], weights: Stack, count: int, out: Stack) -> None:
    """Weighted sums of the rows of ``count`` values that begin at ``starts``.

    It adds them in their order, but four in each pass. So their number is a multiple of four.
    """
    for first in range(0, count, _RUN):
        length = lesser(_RUN, count - first)
        for k in range(len(out)):
            target = out[k, first:]
            constant = weights[k, -1]
            for i in range(length):
                target[i] = constant
            for f in range(0, len(starts), 4):
                a, b = values[starts[f] + first :], values[starts[f + 1] + first :]
                c, d = values[starts[f + 2] + first :], values[starts[f + 3] + first :]
                wa, wb, wc, wd = (
                    weights[k, f],
                    weights[k, f + 1],
                    weights[k, f + 2],
                    weights[k, f + 3],
                )
                for i in range(length):
                    target[i] = target[i] + wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@kernel
def _halve(planes: Stack, line: Stack, out: Stack) -> None:
    """The loop of `halved` within planes. ``line`` is scratch space for one row and its rim."""
    count, height, width = planes.shape
    middle = line[1:]
    three = np.float32(3)
    for p in range(count):
        for y in range(out.shape[1]):
            a, b = planes[p, greater(2 * y - 1, 0)], planes[p, 2 * y]
            c = planes[p, lesser(2 * y + 1, height - 1)]
            d = planes[p, lesser(2 * y + 2, height - 1)]
            for x in range(width):
                middle[x] = ((a[x] + d[x]) + three * (b[x] + c[x])) * _EIGHTH
            line[0], line[width + 1], line[width + 2] = line[1], line[width], line[width]
            target = out[p, y]
            for x in range(out.shape[2]):
                outer = line[2 * x] + line[2 * x + 3]
                target[x] = (outer + three * (line[2 * x + 1] + line[2 * x + 2])) * _EIGHTH


@kernel
def _differentiate(padded: Stack, known: Stack, around: Stack, out: Stack) -> None:
    """The loop of `derivatives`.

    ``around`` is scratch space for one row: each of the 3 x 3 neighbours less the pixel itself.
    """
    _, depth, height, width = out.shape
    for z in range(depth):
        for y in range(height):
            centre = padded[z, y + 1, 1:]
            for n in range(9):
                row = padded[z, y + n // 3, n % 3 :]
                target = around[n]
                for x in range(width):
                    target[x] = row[x] - centre[x]
                if known.size:
                    row = known[z, y + n // 3, n % 3 :]
                    for x in range(width):
                        target[x] *= row[x]
            length = out[0, z, y]
            straight = out[1, z, y]
            diagonal = out[2, z, y]
            for x in range(width):
                down = (around[7, x] - around[1, x]) * _HALF
                across = (around[5, x] - around[3, x]) * _HALF
                slope = np.sqrt(down * down + across * across)
                inverse = _ONE / (slope + np.float32(1e-9))
                length[x] = slope
                straight[x] = (across * across - down * down) * inverse
                diagonal[x] = (across + across) * down * inverse
            larger = out[3, z, y]
            smaller = out[4, z, y]
            for x in range(width):
                yy = around[7, x] + around[1, x]
                xx = around[5, x] + around[3, x]
                xy = ((around[0, x] + around[8, x]) - (around[2, x] + around[6, x])) * _QUARTER
                gap = np.sqrt((yy - xx) * (yy - xx) * _QUARTER + xy * xy)
                larger[x] = (yy + xx) * _HALF + gap
                smaller[x] = (yy + xx) * _HALF - gap


@kernel
def _enlarge(planes: Stack, factor: int, top: int, left: int, wide: Stack, out: Stack) -> None:
    """Add planes, interpolated linearly to ``factor`` times their size, to ``out``.

    It works along each row first, into ``wide``, and then between the rows.
    """
    count, height, width = planes.shape
    half = factor >> 1
    for p in range(count):
        for y in range(height):
            row = planes[p, y]
            line = wide[y]
            following = row[1:]
            inner = line[half:]
            if factor == 2:  # the usual case, in a form that vectorises
                for x in range(width - 1):
                    step = following[x] - row[x]
                    inner[2 * x] = row[x] + step * _QUARTER
                    inner[2 * x + 1] = row[x] + step * _THREE_QUARTERS
            for phase in range(factor):
                share = np.float32((phase + 0.5) / factor)
                for x in range((width - 1) * (factor > 2)):
                    inner[np.uint64(x * factor + phase)] = row[x] + (following[x] - row[x]) * share
                line[phase - half * 2 * (phase >= half)] = row[-np.int64(phase >= half)]
        for y in range(out.shape[1]):
            exact = lesser(greater((top + y + 0.5) / factor - 0.5, 0), height - 1)
            first = np.int64(exact)
            above = wide[first, left:]
            below = wide[first + (exact > first), left:]
            target = out[p, y]
            share = np.float32(exact - first)
            for x in range(len(target)):
                target[x] += above[x] + (below[x] - above[x]) * share
