"""The same labelling problem on coarser and coarser grids, in 16-bit integers.

A cell of a coarse level takes one label for all its pixels: its costs are their sums, and its
edges weigh as much as the fine edges that cross the same border.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import threads
from ..._base.area import Area
from ..._base.boxes import Shape
from ..._base.jit import kernel, lesser
from ..._base.progress import Progress
from ..paper.graph_cut import Box, Offset, Weights, links

# What the weights of a pixel's edges add up to. A belief is at most about twice this: an int16.
UNITS = 16000
# A label that costs more than all of a pixel's edges never wins, so costs can stop just above.
CEILING = 16160
# The share of a pixel or cell that is wholly present.
WHOLE = 32767
# Cells of 8 pixels carry evidence across wide regions; larger ones lose regions for good.
USUAL_CELL = 8
# Beyond that, cells grow until their side is this much of the weight.
CELL_PER_WEIGHT = 0.5
# On a grid this small, the first level's rounds settle every label from end to end.
SMALLEST_SIDE = 32
# Planes are merged once they are bound about as tightly as rows; before, cells would be needles.
MERGE_PLANES = 0.7
# Pixels summed in one task: enough to hide Python, few enough to stay in cache.
SLAB = 1 << 17

Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Level:
    """One grid of the pyramid."""

    shape: Shape
    origin: Shape
    table: NDArray[np.int16]
    """K costs, then the share that is present. Row 0 stands for absent pixels, and the last K rows
    for pixels that are held at one label."""
    offsets: tuple[Offset, ...]
    weights: NDArray[np.int64]
    """One for each offset; they add up to half of UNITS."""
    area: Area
    """Holds all pixels that are present."""
    codes: NDArray[Any] | None = None
    """None where each cell has its own row."""
    valid: NDArray[np.bool_] | None = None
    planes: int = 1
    """How many planes of the next finer level make one plane of this."""
    cell: int = 1
    """The side of a cell, in pixels."""

    def rows(self, box: Box, shape: Shape, corner: Shape = (0, 0, 0)) -> NDArray[np.int32]:
        """The table row of each pixel of ``box``, placed at ``corner`` in an array of ``shape``.

        The rest of the array is 0, which is the row of absent pixels.
        """
        rows = np.zeros(shape, np.int32)
        part = rows[tuple(slice(c, c + s.stop - s.start) for c, s in zip(corner, box, strict=True))]
        if self.codes is None:
            z, y, x = (np.arange(s.start, s.stop, dtype=np.int32) for s in box)
            np.add(((z[:, None] * self.shape[1] + y) * self.shape[2])[..., None], x + 1, out=part)
            return rows
        part[...] = self.codes[box]
        valid = None if self.valid is None or self.valid[box].all() else self.valid[box]
        if valid is not None:
            part *= valid
        n_codes = len(self.table) - self.table.shape[1]
        if rows.view(np.uint32).max() >= n_codes:  # the loops do not check
            raise ValueError(f"Codes must be from 0 to {n_codes - 1}, one for each cost.")
        part += 1 if valid is None else valid
        return rows


def build(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    valid: NDArray[np.bool_] | None,
    diagonal: bool,
    origin: Shape,
    progress: Progress,
) -> list[Level]:
    """Build all levels of the pyramid, finest first.

    At least one edge must have a weight.
    """
    shape: Shape = codes.shape
    flat = shape[0] == 1
    offsets, link_weights, unit = _integer_links(weights, shape, diagonal, flat)
    floats, table = _finest_table(costs, unit)
    area = Area.whole(shape) if valid is None else Area.of(valid)
    levels = [Level(shape, origin, table, offsets, link_weights, area, codes, valid)]

    cell = 1
    largest_cell = max(USUAL_CELL, CELL_PER_WEIGHT * max(weights))
    while cell < largest_cell and max(shape) > SMALLEST_SIDE:
        wz, wy, wx = weights
        planes = 2 if shape[0] > 1 and wz >= MERGE_PLANES * max(wy, wx) else 1
        weights = (4 * wz, 2 * planes * wy, 2 * planes * wx)
        shape = (-(-shape[0] // planes), -(-shape[1] // 2), -(-shape[2] // 2))
        origin = (origin[0] // planes, origin[1] // 2, origin[2] // 2)
        finer_unit = unit
        _, link_weights, unit = _integer_links(weights, shape, diagonal, flat)
        if unit == 0:
            break
        step = progress.span(1 - 1 / cell**2, 1 - 1 / (2 * cell) ** 2)
        floats, table = _coarsen(levels[-1], floats, shape, planes, finer_unit / unit, step)
        cell *= 2
        levels.append(
            Level(shape, origin, table, offsets, link_weights, area, planes=planes, cell=cell)
        )
    return levels


def _integer_links(
    weights: Weights, shape: Shape, diagonal: bool, flat: bool
) -> tuple[tuple[Offset, ...], NDArray[np.int64], float]:
    """The links' offsets, their weights as integers, and what one integer step is worth."""
    used = links(weights, shape, diagonal)
    if flat:
        used = used[1:]  # without the link across planes
    unit = 2 * sum(weight for _, weight in used) / UNITS
    rounded = [round(weight / unit) if weight else 0 for _, weight in used]
    return tuple(offset for offset, _ in used), np.array(rounded, np.int64), unit


def _finest_table(costs: NDArray[Any], unit: float) -> tuple[Floats, NDArray[np.int16]]:
    """The finest level's table, before and after rounding. Each code's cheapest label costs 0."""
    columns = np.array(costs.T, np.float32, order="C")  # NumPy is slow along a short axis
    columns -= columns.min(axis=0)
    floats = np.zeros((len(costs) + 1, len(columns) + 1), np.float32)
    table = _blank_table(floats)
    floats[1:, -1] = table[1 : len(floats), -1] = WHOLE
    for label, column in enumerate(columns):
        bounded = np.minimum(column * np.float64(1 / unit), CEILING)
        floats[1:, label] = bounded
        table[1 : len(floats), label] = bounded + 0.5
    return floats, table


def _blank_table(floats: Floats) -> NDArray[np.int16]:
    """Room for ``floats`` in integers, followed by the rows that hold a pixel at each label."""
    k = floats.shape[1] - 1
    table = np.zeros((len(floats) + k, k + 1), np.int16)
    table[-k:, :k] = CEILING * (1 - np.eye(k))
    table[-k:, k] = WHOLE
    return table


def _coarsen(
    finer: Level, fine: Floats, shape: Shape, planes: int, scale: float, progress: Progress
) -> tuple[Floats, NDArray[np.int16]]:
    """The next level's table, before and after rounding."""
    depth, height, width = shape
    floats = np.zeros((depth * height * width + 1, fine.shape[1]), np.float32)
    table = _blank_table(floats)
    lines = max(1, SLAB // (4 * planes * width))
    thickness = max(1, lines // height)

    sums = floats[1:].reshape(*shape, -1)
    rounded = table[1 : len(floats)].reshape(*shape, -1)

    def add_up(box: Box) -> None:
        sides = zip(box, (planes, 2, 2), finer.shape, strict=True)
        below = tuple(slice(f * s.start, min(f * s.stop, n)) for s, f, n in sides)
        nz, ny, nx = (side.stop - side.start for side in box)
        rows = finer.rows(below, (planes * nz, 2 * ny, 2 * nx))
        _sum_cells(rows, fine, planes, scale, tuple(side.start for side in box), sums, rounded)

    slabs = (
        (slice(z, min(z + thickness, depth)), slice(y, min(y + lines, height)), slice(0, width))
        for z in range(0, depth, thickness)
        for y in range(0, height, lines)
    )
    threads.parallel_map(add_up, finer.area.among(slabs, 2 * finer.cell), progress)
    return floats, table


@kernel
def _sum_cells(
    rows: NDArray[np.int32],
    fine: Floats,
    planes: int,
    scale: float,
    corner: tuple[int, ...],
    sums: Floats,
    rounded: NDArray[np.int16],
) -> None:
    """Add up costs, and count them from each cell's cheapest, in the level's units.

    A cell's share is that of its emptiest side, so that gaps stay gaps.
    """
    k = np.uint8(fine.shape[1] - 1)
    for z in range(len(rows)):
        for y in range(rows.shape[1] // 2):
            upper, lower = rows[z, 2 * y], rows[z, 2 * y + 1]
            place = corner[0] + z // planes, corner[1] + y
            line = sums[place][corner[2] :]
            rounded_line = rounded[place][corner[2] :]
            for x in range(rows.shape[2] // 2):
                a, b = np.uint32(upper[2 * x]), np.uint32(upper[2 * x + 1])
                c, d = np.uint32(lower[2 * x]), np.uint32(lower[2 * x + 1])
                least = np.float32(np.inf)
                for i in range(k):
                    line[x, i] += (fine[a, i] + fine[b, i]) + (fine[c, i] + fine[d, i])
                    least = lesser(line[x, i], least)
                # Each side has one end on either diagonal.
                side = lesser(fine[a, k], fine[d, k]) + lesser(fine[b, k], fine[c, k])
                line[x, k] += side / (2 * planes)
                if z % planes == planes - 1:
                    for i in range(k):
                        cost = lesser((line[x, i] - least) * scale, CEILING)
                        line[x, i] = cost
                        rounded_line[x, i] = cost + 0.5
                    rounded_line[x, k] = line[x, k]
