"""Tree-reweighted message passing (TRW-S; Kolmogorov, 2006) on one window, 32 pixels at a time.

TRW-S visits pixels in reading order, each after its neighbours to the left and above. To do that
with vectors, each lane takes a strip of the window ``run`` pixels wide and lags one row behind
the lane to its left: pixel (row, x) is lane ``x // run`` of the block at line ``row + lane`` and
step ``x % run``. The planes of a volume are stacked into one tall image.

A block holds the vectors SHARE and LABEL, then for each label one message per link and the cost.
An edge keeps only the message that was sent last, in the block of its earlier pixel: whenever a
pixel is visited, all its edges hold messages to it.

The outermost pixels of a window must be absent (row 0 of the table). An edge to an absent pixel
has no weight, which spares the loops every test for borders and masks.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..._base.jit import greater, kernel, lesser
from ..._base.lanes import (
    LANES,
    add,
    as_tuple,
    if_equal,
    if_less,
    least_of,
    load,
    minimum,
    repeat,
    spaced,
    store,
    subtract,
    times,
    total,
)
from .pyramid import UNITS, Level

LARGEST = 32767  # of an int16
# Places in a block: the vectors SHARE and LABEL, and the end of the header that they make up.
SHARE = 0
LABEL = LANES
HEADER = 2 * LANES
# Empty lines at both ends: the upper left neighbour can be a row and a lane, so two lines, away.
PAD = 2
# Labels whose messages fit in the processor's registers, which saves a third of a sweep's time.
IN_REGISTERS = 4
# The axes of `_sides`.
LATER = 0
EARLIER = 1
NEIGHBOURS = 0
SLOTS = 1

Shorts = NDArray[np.int16]
Bytes = NDArray[np.uint8]
Longs = NDArray[np.int64]
Offsets = tuple[int, ...]


def bytes_per_pixel(k: int, n_links: int) -> int:
    """The memory that a `Field` takes for each pixel."""
    return 2 * (HEADER // LANES + k * (n_links + 1))


class Field:
    """The costs and messages of one window.

    ``rows`` (Z, Y, X) gives each pixel's row of the level's table. X is a multiple of 2 * LANES.
    """

    def __init__(self, level: Level, rows: NDArray[np.int32]) -> None:
        depth, height, width = self._shape = rows.shape
        n_links = len(level.offsets)
        self._k = k = level.table.shape[1] - 1
        self._weights = level.weights
        run = width // LANES
        block = bytes_per_pixel(k, n_links) // 2 * LANES
        lines = depth * height + LANES - 1
        self._state = _aligned_zeros((lines + 2 * PAD) * run * block)
        self._blocks = self._state.reshape(-1, run, block)[PAD:]
        absent = 1 + (height if depth > 1 else 0)
        self._walk = (PAD + absent, PAD + lines - absent, run, block, k)
        self._sides = _sides(level.offsets, height, run, block)
        self._links = tuple(range(0, n_links * LANES, LANES))
        self._slots = (HEADER + LANES * np.arange(k * (n_links + 1))).reshape(k, -1)[:, :-1].ravel()
        # Twice each link's weight, since a whole share is a half; then room for one more factor.
        self._factors = _aligned_zeros(2 * n_links * LANES)
        self._factors[: n_links * LANES] = np.repeat(2 * level.weights, LANES)
        _fill(self._blocks, rows.reshape(-1, width), level.table, np.empty(LANES, np.uint32))

    def import_messages(self, messages: Bytes, lines: Longs, columns: Longs) -> None:
        """Start pixel (row, x) from a coarser level's ``messages[lines[row], columns[x // 2]]``."""
        _, _, run, _, k = self._walk
        _, width, count = messages.shape
        staged = _aligned_zeros(run // 2 * k * len(self._links) * LANES)
        _import_messages(
            self._state,
            self._walk,
            self._sides,
            self._factors,
            self._links,
            messages.reshape(-1),
            lines * (width * count),
            columns * count,
            staged,
        )

    def export_messages(
        self, messages: Bytes, lines: Longs, start: int, stop: int, shift: int
    ) -> None:
        """Write the messages of pixel (row, x) to ``messages[lines[row], x + shift]``.

        They are in 255ths of the link's weight. Only ``start <= x < stop`` is written, and only
        rows whose line is not negative.
        """
        scales = np.tile((255 << 16) // np.maximum(self._weights, 1), self._k)
        _export_messages(self._blocks, self._slots, scales, messages, lines, start, stop, shift)

    def sweep(self, gains: Sequence[float]) -> None:
        """Pass messages forwards and back, once for each gain. A gain of 1 is plain TRW-S."""
        # Each direction takes a part of a pixel's belief in proportion to its weight.
        splits = np.minimum(np.outer(gains, self._weights * (2 * 65536 / UNITS)), 65535)
        _sweep(
            self._state,
            self._walk,
            self._sides,
            self._factors,
            self._links,
            ((0,),) * min(self._k, IN_REGISTERS),
            splits.astype(np.int64),
        )

    def decide(self, close: int = 0) -> tuple[Bytes, Bytes]:
        """Each pixel's label (0 if absent), and its second choice if within ``close``, else 0."""
        choices = np.zeros((2, self._shape[0] * self._shape[1], self._shape[2]), np.uint8)
        _decide(
            self._state,
            self._walk,
            self._sides,
            self._factors,
            self._links,
            close,
            choices,
        )
        return choices[0].reshape(self._shape), choices[1].reshape(self._shape)


def _aligned_zeros(size: int) -> Shorts:
    """Zeros that start on a cache line."""
    memory = np.zeros(size + LANES, np.int16)
    skip = -memory.ctypes.data % (2 * LANES) // 2
    return memory[skip : skip + size]


@functools.lru_cache(maxsize=256)
def _sides(offsets: tuple[tuple[int, int, int], ...], height: int, run: int, block: int) -> Longs:
    """Where a pixel's NEIGHBOURS are, and the SLOTS of their messages, for each link.

    The first axis is for the LATER pixels and the EARLIER ones. The second is for the first step
    of a run, an inner one and the last.
    """
    sides = np.empty((2, 3, 2, len(offsets)), np.int64)
    for side, sign in enumerate((1, -1)):
        for case, step in enumerate((0, 1, run - 1)):
            for link, (dz, dy, dx) in enumerate(offsets):
                lane, there = divmod(step + sign * dx, run)
                at = ((sign * (dz * height + dy) + lane) * run + there - step) * block + lane
                sides[side, case, :, link] = at, link * LANES + (at if sign < 0 else 0)
    return sides


# Indices are cast to unsigned in the innermost loops to drop numba's test for negative ones.


@kernel
def _fill(
    blocks: Shorts, rows: NDArray[np.int32], table: Shorts, chosen: NDArray[np.uint32]
) -> None:
    """Copy each pixel's costs and share from the table into its lane of its block."""
    run = blocks.shape[1]
    k = table.shape[1] - 1
    pitch = (blocks.shape[2] - HEADER) // k
    for line in range(len(rows) + LANES - 1):
        for step in range(run):
            for lane in range(LANES):
                row = np.uint64(line - lane)
                chosen[lane] = rows[row, np.uint64(lane * run + step)] if row < len(rows) else 0
            for column in range(k + 1):
                start = SHARE if column == k else HEADER + (column + 1) * pitch - LANES
                for lane in range(LANES):
                    blocks[line, step, np.uint64(start + lane)] = table[chosen[lane], column]


@kernel
def _import_messages(
    state: Shorts,
    walk: Offsets,
    sides: Longs,
    factors: Shorts,
    links: Offsets,
    messages: Bytes,
    lines: Longs,
    columns: Longs,
    staged: Shorts,
) -> None:
    """The loop of `Field.import_messages`. ``staged`` is scratch space for one line."""
    first, stop, run, block, k = walk
    count = k * len(links)
    for line in range(first, stop):
        # Four pixels share a coarse cell, so each lane fetches new cells only every other row.
        for lane in range(LANES):
            row = line - PAD - lane
            if 0 < row < len(lines) and (line == first or row == 1 or lines[row] != lines[row - 1]):
                for cell in range(run // 2):
                    source = lines[row] + columns[lane * (run // 2) + cell]
                    for slot in range(count):
                        place = np.uint64((cell * count + slot) * LANES + lane)
                        staged[place] = messages[np.uint64(source + slot)] * 257
        for step in range(run):
            case = (step > 0) + (step == run - 1)
            neighbours = as_tuple(sides, (LATER, case, NEIGHBOURS), links)
            slots = as_tuple(sides, (LATER, case, SLOTS), links)
            at = (line * run + step) * block
            shares = minimum(load(state, at, SHARE), load(state, at + SHARE, neighbours))
            weights = times(shares, load(factors, 0, links))
            for label in range(k):
                fractions = load(staged, (step // 2 * k + label) * len(links) * LANES, links)
                here = at + HEADER + label * (len(links) + 1) * LANES
                store(state, here, slots, times(fractions, weights))


@kernel
def _export_messages(
    blocks: Shorts,
    slots: Longs,
    scales: Longs,
    messages: Bytes,
    lines: Longs,
    start: int,
    stop: int,
    shift: int,
) -> None:
    """The loop of `Field.export_messages`."""
    run = blocks.shape[1]
    for line in range(len(lines) + LANES - 1):
        for step in range(run):
            for lane in range(greater(0, line - len(lines) + 1), lesser(line + 1, LANES)):
                x = lane * run + step
                target = lines[line - lane]
                if target >= 0 and start <= x < stop:
                    for slot in range(len(slots)):
                        value = blocks[line, step, np.uint64(slots[slot] + lane)] * scales[slot]
                        messages[np.uint64(target), np.uint64(x + shift), slot] = (
                            value + 32768
                        ) >> 16


@kernel
def _sweep(
    state: Shorts,
    walk: Offsets,
    sides: Longs,
    factors: Shorts,
    links: Offsets,
    labels: tuple[Offsets, ...],
    splits: Longs,
) -> None:
    """Pass messages forwards and then backwards, once for each row of ``splits``.

    The first ``len(labels)`` labels stay in registers. Any extra ones go through memory.
    """
    first, stop, run, block, k = walk
    cost = len(links) * LANES
    links = spaced(links, LANES)
    labels = spaced(labels, cost + LANES)
    for turn in range(2 * len(splits)):
        store(factors, cost, links, repeat(as_tuple(splits, (turn // 2,), links)))
        forward = turn % 2 == 0
        ahead, behind = (LATER, EARLIER) if forward else (EARLIER, LATER)
        for i in range(stop - first):
            line = first + i if forward else stop - 1 - i
            for j in range(run):
                step = j if forward else run - 1 - j
                case = (step > 0) + (step == run - 1)
                at = (line * run + step) * block
                neighbours = as_tuple(sides, (ahead, case, NEIGHBOURS), links)
                outgoing = as_tuple(sides, (ahead, case, SLOTS), links)
                incoming = as_tuple(sides, (behind, case, SLOTS), links)
                shares = minimum(load(state, at, SHARE), load(state, at + SHARE, neighbours))
                weights = times(shares, load(factors, 0, links))
                # A row for each label, and a column for each link.
                here = add(labels, at + HEADER)
                back = load(state, here, outgoing)
                belief = add(load(state, here, cost), total(add(back, load(state, here, incoming))))
                values = subtract(times(belief, load(factors, cost, links)), back)
                least = least_of(values)
                for label in range(len(labels), k):
                    extra_at = at + HEADER + label * (cost + LANES)
                    extra_back = load(state, extra_at, outgoing)
                    received = total(add(extra_back, load(state, extra_at, incoming)))
                    extra_belief = add(load(state, extra_at, cost), received)
                    offers = subtract(times(extra_belief, load(factors, cost, links)), extra_back)
                    store(state, extra_at, outgoing, offers)
                    least = minimum(least, offers)
                for label in range(len(labels), k):
                    extra_at = at + HEADER + label * (cost + LANES)
                    offers = subtract(load(state, extra_at, outgoing), least)
                    store(state, extra_at, outgoing, minimum(offers, weights))
                store(state, here, outgoing, minimum(subtract(values, least), weights))


@kernel
def _decide(
    state: Shorts,
    walk: Offsets,
    sides: Longs,
    factors: Shorts,
    links: Offsets,
    close: int,
    choices: Bytes,
) -> None:
    """Choose in reading order, given the labels of earlier pixels and messages from later ones."""
    first, stop, run, block, k = walk
    cost = len(links) * LANES
    zero = repeat(0)
    for line in range(first, stop):
        for step in range(run):
            case = (step > 0) + (step == run - 1)
            at = (line * run + step) * block
            neighbours = as_tuple(sides, (EARLIER, case, NEIGHBOURS), links)
            share = load(state, at, SHARE)
            shares = minimum(share, load(state, at + SHARE, neighbours))
            weights = times(shares, load(factors, 0, links))
            their_labels = load(state, at + LABEL, neighbours)
            least = second = repeat(LARGEST)
            best = rival = zero
            for label in range(k):
                here = at + HEADER + label * (cost + LANES)
                label_number = repeat(label + 1)
                value = add(load(state, here, cost), total(load(state, here, links)))
                value = add(value, total(if_equal(their_labels, label_number, zero, weights)))
                rival = if_less(value, least, best, if_less(value, second, label_number, rival))
                second = if_less(value, least, least, minimum(value, second))
                best = if_less(value, least, label_number, best)
                least = minimum(value, least)
            store(state, at, LABEL, if_less(zero, share, best, zero))
            rival = if_less(subtract(second, least), repeat(close), rival, zero)
            store(state, at, HEADER, if_less(zero, share, rival, zero))  # no longer needed there
            row = line - PAD
            for lane in range(greater(0, row - choices.shape[1] + 1), lesser(row + 1, LANES)):
                y = np.uint64(row - lane)
                x = np.uint64(lane * run + step)
                choices[0, y, x] = state[np.uint64(at + LABEL + lane)]
                if close:
                    choices[1, y, x] = state[np.uint64(at + HEADER + lane)]
