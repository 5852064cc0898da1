"""Describe each pixel by a pyramid of features: level l has cells of 2 ** l pixels.

A level holds the colours, the slope and curvature of the brightness, and what it pools from finer
levels: how strong their edges and ridges are, which way they run, and the mix of colours. Saved
models index these features, so their order and meaning are part of the model file's format.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base import threads
from .._base.boxes import Box, Shape, Steps, extent, grown, split, whole, within
from .._base.jit import kernel
from .._base.progress import Progress
from .._image.patch import Patch
from . import filters
from .filters import Stack
from .quantize.encoder import Encoder

TOP = 5
"""The coarsest level. Tiles start at multiples of its cell, so they share the image's cells."""

UNIT = 512
"""Features are kept as 16-bit integers, in this many steps for a standard deviation of colour."""

MIXED_FROM = 2
"""The first level whose cells hold enough pixels for a mix of colours."""

COLOR = ("pixel", "color", "mix")
"""The kinds of feature that are not texture."""

BLOCK = (1, 128, 256)
"""Cells that are worked on at once: few enough for the processor's cache, and for Cancel."""

_VOLUME_BLOCK = (16, 64, 128)
_TEXTURED = 4  # levels whose edges and ridges are pooled; wider ones are shapes, not texture
_MOST_PLANES = 8  # in a cell, since tiles start at multiples of 8 planes
_FLAT = np.float32(0.005)  # of a standard deviation: a slope below this is rounding noise
_HALO = 2  # cells that a level's filters look sideways


def blocks(shape: Sequence[int]) -> Iterator[Box]:
    """Boxes that cover a grid, and start at even positions."""
    return split(whole(shape), math.prod(BLOCK[1:]), BLOCK if shape[0] == 1 else _VOLUME_BLOCK)


class Feature(NamedTuple):
    level: int
    kind: str


@dataclass(frozen=True, eq=False)
class FeaturePyramid:
    """How to describe pixels."""

    projection: NDArray[np.float32]
    """(D, C + 1): scaled colours and a 1 give the brightness and the other colour features."""
    groups: NDArray[np.int64]
    """(L,): the group of each colour code, for the mix of colours."""
    top: int
    in_depth: bool
    """Whether planes are a volume's, and so inform each other."""

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    @cached_property
    def features(self) -> list[Feature]:
        """In the order in which `describe` stacks them, level by level."""
        found = []
        for level in range(self.top + 1):
            kinds = ["pixel"] * len(self.projection) * (level == 0)
            kinds += ["color"] * len(self.projection) + ["slope", "curve", "curve"]
            kinds += ["curve"] * self.in_depth
            for _ in range(min(level, _TEXTURED)):
                kinds += ["edges", "direction", "direction", "alignment", "ridges", "ridges"]
                kinds += ["edges"] * self.in_depth
            kinds += ["mix"] * self.n_groups * (level >= MIXED_FROM)
            found += [Feature(level, kind) for kind in kinds]
        return found

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        """The number of each level's first feature, and at last the number of features."""
        return np.searchsorted([feature.level for feature in self.features], range(self.top + 2))

    def cell(self, level: int, steps: Steps) -> Shape:
        """The pixels in a cell. Planes are pooled once they are no farther apart than cells."""
        planes = 2 ** max(level - max(round(math.log2(steps[0])), 0), 0)
        return min(planes, _MOST_PLANES) if self.in_depth else 1, 2**level, 2**level

    def grid(self, steps: Steps) -> Shape:
        """The coarsest cell."""
        return self.cell(self.top, steps)

    def reach(self, steps: Steps) -> Shape:
        """How far along each axis a pixel's features look."""
        z, y, x = (5 * side for side in self.grid(steps))
        return z * self.in_depth, y, x

    def bytes_per_pixel(self) -> float:
        """Of the features, and of the largest stack that they are made from."""
        return sum(2 / 4**f.level for f in self.features) + len(self.projection) + 7

    def describe(
        self,
        encoder: Encoder,
        patch: Patch,
        codes: NDArray[np.uint16],
        progress: Progress,
    ) -> Description:
        """The features of a patch, given its colour codes."""
        valid, steps = patch.valid, patch.steps
        cells = [self.cell(level, steps) for level in range(self.top + 2)]
        shapes = [[-(-n // side) for n, side in zip(codes.shape, c, strict=True)] for c in cells]

        def pixels(box: Box) -> tuple[Stack, Stack | None]:
            colors = filters.weighed(encoder.scaled(patch, box), self.projection)
            weight = None if valid is None else valid[box][None].astype(np.float32)
            return colors if weight is None else colors * weight, weight

        read: Callable[[Box], tuple[Stack, Stack | None]] = pixels
        levels = []
        for level in range(self.top + 1):
            count = self.starts[level + 1] - self.starts[level]
            out = np.empty((count, *shapes[level]), np.int16)
            n_pooled = len(self.projection) + min(level + 1, _TEXTURED) * (5 + self.in_depth)
            n_mixed = self.n_groups * (level + 1 >= MIXED_FROM)
            above = np.zeros((n_pooled + n_mixed + (valid is not None), *shapes[level + 1]), "f4")
            deep = self.in_depth and cells[level][0] * steps[0] < 1.5 * 2**level
            filler = _Level(self, level, deep, cells[level + 1][0] > cells[level][0], out, above)
            step = progress.span(1 - 0.4**level, 1 - 0.4 ** (level + 1))
            threads.each(partial(filler.fill, read), blocks(shapes[level]), step)
            if level + 1 == MIXED_FROM:
                known = np.empty((0, 0, 0), bool) if valid is None else valid
                count_groups(codes, known, self.groups, cells[level + 1], above[n_pooled:])
            levels.append(out)
            read = partial(_part, above, valid is not None)
        return Description(self, levels, cells[:-1])


@dataclass(frozen=True, eq=False)
class Description:
    """The features of one patch, in `UNIT`s."""

    pyramid: FeaturePyramid
    levels: list[NDArray[np.int16]]
    """(F, Z, Y, X) for each level."""
    cells: list[Shape]

    def factors(self, level: int, finer: int) -> Shape:
        z, y, x = (a // b for a, b in zip(self.cells[level], self.cells[finer], strict=True))
        return z, y, x

    def by_level(self, features: NDArray[np.intp]) -> list[tuple[int, NDArray[np.intp]]]:
        """Rising feature numbers as rows of their levels."""
        starts = self.pyramid.starts
        parts = np.split(features, np.searchsorted(features, starts[1:-1]))
        return [(level, part - starts[level]) for level, part in enumerate(parts) if len(part)]

    def within(self, features: NDArray[np.intp], grid: int, box: Box) -> Stack:
        """(F, Z, Y, X) in a box of the cells of level ``grid``; none of them may be finer."""
        out, first = np.empty((len(features), *extent(box)), np.float32), 0
        for level, rows in self.by_level(features):
            filters.enlarged(
                self.levels[level], self.factors(level, grid), box, rows, out[first:][: len(rows)]
            )
            first += len(rows)
        return out

    def at(self, places: NDArray[np.intp]) -> NDArray[np.float32]:
        """(F, N): all features at flat positions of the patch."""
        where = np.unravel_index(places, self.levels[0].shape[1:])
        out = np.zeros((len(self.pyramid.features), len(places)), np.float32)
        for stack, cell, start in zip(self.levels, self.cells, self.pyramid.starts, strict=False):
            z, y, x = map(filters.between, where, cell, stack.shape[1:])
            _interpolate(stack, z, y, x, out[start:])
        return out


@dataclass(frozen=True)
class _Level:
    """Makes one level's features, and the sums that the next level starts from.

    Where pixels are left out, sums are weighted by the share of each cell that is there.
    """

    pyramid: FeaturePyramid
    level: int
    blurs_depth: bool
    halves_depth: bool
    out: NDArray[np.int16]
    above: Stack

    def fill(self, read: Callable[[Box], tuple[Stack, Stack | None]], box: Box) -> None:
        in_depth, n_colors = self.pyramid.in_depth, len(self.pyramid.projection)
        wider = grown(box, (_HALO * in_depth, _HALO, _HALO))
        sums, weight = read(wider)
        colors, known = _means(sums[:n_colors], weight)
        mixed = n_colors + min(self.level, _TEXTURED) * (5 + in_depth)
        corner = tuple(side.start for side in within(box, wider))
        for feature, out in zip(self._features(sums, weight, colors, mixed), self.out, strict=True):
            _store(feature, corner, out, tuple((side.start, side.stop) for side in box))

        parts = [sums[:mixed]]
        if self.level < _TEXTURED:
            texture = filters.derivatives(colors[0], known)
            texture[4] *= -1
            np.maximum(texture[3:], 0, out=texture[3:])
            if in_depth:
                before, after = _steps_in_depth(colors[0], known)
                texture = np.concatenate([texture, (abs(before) + abs(after))[None] / 2])
            parts.append(texture if weight is None else texture * weight)
        halves = (2 if self.halves_depth else 1, 2, 2)
        target, source = _coarser(box, halves), _coarser(within(box, wider), halves)
        first = 0
        for part in (*parts, sums[mixed:]):
            rows = slice(first, first := first + len(part))
            if len(part):
                self.above[rows][:, *target] = filters.halved(part, self.halves_depth)[:, *source]
        if weight is not None:
            self.above[-1, *target] = filters.halved(weight, self.halves_depth)[0][source]

    def _features(self, sums: Stack, weight: Stack | None, colors: Stack, mixed: int) -> list[Any]:
        in_depth, n_colors = self.pyramid.in_depth, len(colors)
        cover = None if weight is None else filters.blurred(weight, self.blurs_depth)
        smooth, near = _means(filters.blurred(sums, self.blurs_depth), cover)

        slope, _, _, *curves = filters.derivatives(smooth[0], near)
        found = [*(colors if self.level == 0 else ()), *smooth[:n_colors], np.log(slope + _FLAT)]
        found += curves + ([sum(_steps_in_depth(smooth[0], near))] if in_depth else [])
        n_sums = 5 + in_depth
        for first in range(n_colors, mixed, n_sums):
            edges, straight, diagonal, *ridges = smooth[first : first + n_sums]
            straight, diagonal = straight / (edges + _FLAT), diagonal / (edges + _FLAT)
            found += [np.log(edges + _FLAT), straight, diagonal, np.sqrt(straight**2 + diagonal**2)]
            found += [np.log(each + _FLAT) for each in ridges]
        found += list(np.sqrt(smooth[mixed:] / (smooth[mixed:].sum(axis=0) + np.float32(1e-30))))
        return found


def _coarser(box: Box, factors: Shape) -> Box:
    z, y, x = (slice(s.start // f, -(-s.stop // f)) for s, f in zip(box, factors, strict=True))
    return z, y, x


def _part(stack: Stack, weighted: bool, box: Box) -> tuple[Stack, Stack | None]:
    part = np.ascontiguousarray(stack[:, *box])
    return (part[:-1], part[-1:]) if weighted else (part, None)


def _means(sums: Stack, weight: Stack | None) -> tuple[Stack, NDArray[np.bool_] | None]:
    """Also gives the cells that have any."""
    if weight is None or weight.min() == 1:
        return sums, None
    return np.asarray(sums / np.maximum(weight, 1e-12), np.float32), weight[0] > 0


def _steps_in_depth(image: Stack, known: NDArray[np.bool_] | None) -> tuple[Stack, Stack]:
    """The plane before and the plane after, less each plane itself."""
    before, after = (np.arange(len(image)) + shift for shift in (-1, 1))
    first, second = (
        (image.take(other, 0, mode="clip") - image)
        * (True if known is None else known.take(other, 0, mode="clip"))
        for other in (before, after)
    )
    return first, second


@kernel
def _store(feature: Stack, corner: Shape, out: NDArray[np.int16], box: Any) -> None:
    unit, most = np.float32(UNIT), np.float32(32767)
    for z in range(box[0][1] - box[0][0]):
        for y in range(box[1][1] - box[1][0]):
            row = feature[corner[0] + z, corner[1] + y, corner[2] :]
            target = out[box[0][0] + z, box[1][0] + y, box[2][0] : box[2][1]]
            for x in range(len(target)):
                target[x] = np.int32(np.rint(max(min(row[x] * unit, most), -most)))


@kernel
def count_groups(
    codes: NDArray[np.uint16],
    valid: NDArray[np.bool_],
    groups: NDArray[np.int64],
    cell: Shape,
    out: Stack,
) -> None:
    """Count the pixels of each group in each cell."""
    depth, height, width = codes.shape
    for z in range(depth):
        for y in range(height):
            for column in range(out.shape[3]):
                for x in range(column * cell[2], min((column + 1) * cell[2], width)):
                    if valid.size == 0 or valid[z, y, x]:
                        out[groups[codes[z, y, x]], z // cell[0], y // cell[1], column] += 1


@kernel
def _interpolate(stack: NDArray[np.int16], z: Any, y: Any, x: Any, out: Stack) -> None:
    for f in range(len(stack)):
        for n in range(out.shape[1]):
            for side in range(1 + (z[2][n] > 0)):
                plane = stack[f, z[0][n] + side]
                a, b = plane[y[0][n], x[0][n]], plane[y[0][n], x[1][n]]
                c, d = plane[y[1][n], x[0][n]], plane[y[1][n], x[1][n]]
                above, below = a + (b - a) * x[2][n], c + (d - c) * x[2][n]
                share = z[2][n] if side else 1 - z[2][n]
                out[f, n] += (above + (below - above) * y[2][n]) * share
