"""The fast cut: message passing from coarse to fine, then max-flow where doubt remains."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base import threads
from ..._base.boxes import Shape
from ..._base.progress import Progress
from ..paper.graph_cut import Labels, Weights
from . import pyramid
from .passing import Bytes, Field, bytes_per_pixel
from .polish import polish
from .pyramid import UNITS, Level
from .windows import FLAT_OVERLAP, Window, divide


@dataclass(frozen=True)
class Effort:
    """How much work the cut does.

    Each round of message passing has a gain: 1 is TRW-S, which is safe but needs hundreds of
    rounds, and more than 1 makes pixels commit.
    """

    first_gains: tuple[float, ...]
    """For the coarsest level. It starts from nothing, so these start at 1."""
    coarse_gains: tuple[float, ...]
    """For the other coarse levels, which stay undecided enough for the next to move borders."""
    final_gains: tuple[float, ...]
    """For the pixels. They end high, so that few pixels are left in doubt."""
    max_flow: bool
    """Whether max-flow settles the pixels that are still in doubt."""
    overlap: int = FLAT_OVERLAP
    """Between the windows of a flat image."""
    skips_first_cells: bool = False
    """Whether cells of 2 x 2 are passed over, so that those of 4 x 4 guide the pixels."""


def _rising(first: float, last: float, n_rounds: int) -> tuple[float, ...]:
    return tuple(np.linspace(first, last, n_rounds))


THOROUGH = Effort(_rising(1.0, 1.07, 64), (1.07,) * 12, _rising(1.1, 1.5, 12), max_flow=True)
"""That of `graph_cut`, and of the models of revision 1."""

QUICK = Effort(
    first_gains=_rising(1.0, 1.07, 32),
    coarse_gains=(1.07,) * 8,
    final_gains=(1.15, 1.25, 1.4, 1.7, 2.2),
    max_flow=False,
    overlap=6,
    skips_first_cells=True,
)
"""Nearly three times as fast, for a little more energy. docs/cut.md has the figures."""

QUICK_FOR_SCORES = replace(QUICK, final_gains=(1.3, 1.6, 2.2))
"""For a classifier, whose costs are smooth already, so that the pixels settle in fewer rounds."""

QUICK_IN_STEPS = replace(QUICK_FOR_SCORES, skips_first_cells=False)
"""For a classifier with a high smoothness, under which borders must move further."""

# A pixel is in doubt if its second choice is within this much of its edges' whole weight.
DOUBT = 0.5
# The part of the time that goes into building the levels.
BUILDING = 0.08


class _Guide(NamedTuple):
    """What a coarse level hands to the next finer one."""

    messages: Bytes
    labels: Labels
    factors: Shape
    """The finer level's places in one of these cells, along each axis."""


def solve(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    valid: NDArray[np.bool_] | None,
    diagonal: bool,
    effort: Effort,
    origin: Shape,
    progress: Progress,
) -> Labels:
    """Labels of low energy, solved level by level from the coarsest to the pixels.

    At least one edge must have a weight.
    """
    levels = pyramid.build(
        codes, costs, weights, valid, diagonal, origin, progress.span(0, BUILDING)
    )
    progress = progress.span(BUILDING, 1)
    k = costs.shape[1]
    n_links = len(levels[0].offsets)
    is_flat = codes.shape[0] == 1
    done = 0
    n_cells = sum(math.prod(level.shape) for level in levels)
    guide = None
    while True:
        level = levels.pop()
        labels = np.zeros(level.shape, np.uint8)
        windows = divide(level, bytes_per_pixel(k, n_links), is_flat, effort.overlap)
        step = progress.span(done / n_cells, (done + labels.size) / n_cells)
        if not levels:
            threads.parallel_map(
                functools.partial(_label, level, guide, effort, labels), windows, step
            )
            return labels
        factors = level.planes, 2, 2
        if effort.skips_first_cells and level.cell == 4:
            skipped = levels.pop()
            factors = level.planes * skipped.planes, 4, 4
        next_guide = _Guide(np.zeros((*level.shape, k * n_links), np.uint8), labels, factors)
        prepare = functools.partial(_prepare, level, guide, effort, next_guide)
        threads.parallel_map(prepare, windows, step)
        guide = next_guide
        done += labels.size


def _prepare(
    level: Level, guide: _Guide | None, effort: Effort, out: _Guide, window: Window
) -> None:
    """Solve one window of a coarse level, and write its part of the guide for the next."""
    field, _ = _open(level, guide, window)
    field.sweep(effort.coarse_gains if guide else effort.first_gains)
    z, y = (np.arange(s.start, s.stop) for s in window.core[:2])
    lines = np.full(window.shape[:2], -1, np.int64)
    lines[window.inner[:2]] = z[:, None] * level.shape[1] + y
    x = window.inner[2]
    messages = out.messages.reshape(-1, *out.messages.shape[2:])
    field.export_messages(messages, lines.ravel(), x.start, x.stop, window.origin[2])
    labels, _ = field.decide()
    out.labels[window.core] = labels[window.inner]


def _label(level: Level, guide: _Guide | None, effort: Effort, out: Labels, window: Window) -> None:
    """Solve one window of the finest level, and write its labels."""
    field, rows = _open(level, guide, window)
    field.sweep(effort.final_gains if guide else effort.first_gains + effort.final_gains)
    if effort.max_flow:
        labels, rivals = field.decide(round(DOUBT * UNITS))
        polish(level, rows, labels, rivals)
    else:
        labels, _ = field.decide()
    out[window.core] = labels[window.inner]


def _open(level: Level, guide: _Guide | None, window: Window) -> tuple[Field, NDArray[np.int32]]:
    """A window's field, started from the coarser level's messages, and its rows of the table."""
    rows = level.rows(window.box, window.shape, window.corner)
    if guide is None:
        return Field(level, rows), rows
    axes = zip(window.origin, window.shape, guide.factors, guide.labels.shape, strict=True)
    cells = [
        np.minimum(np.maximum(np.arange(start, start + length) // factor, 0), count - 1)
        for start, length, factor, count in axes
    ]
    _hold_rim(level, guide, window, cells, rows)
    field = Field(level, rows)
    z, y, x = cells
    lines = (z[:, None] * guide.labels.shape[1] + y).ravel()
    field.import_messages(guide.messages.reshape(-1, *guide.messages.shape[2:]), lines, x[::2])
    return field, rows


def _hold_rim(
    level: Level, guide: _Guide, window: Window, cells: list[NDArray[Any]], rows: NDArray[np.int32]
) -> None:
    """Change ``rows`` so that the window's rim keeps the coarser level's labels.

    A free rim would let borders slide out of the window, which shows as seams. ``cells`` gives,
    along each axis, the coarse cell of each place in the window.
    """
    for axis, place in window.rim:
        face_box = [slice(place, place + 1) if other == axis else slice(None) for other in range(3)]
        coarse_labels = guide.labels[np.ix_(*(c[s] for c, s in zip(cells, face_box, strict=True)))]
        face = rows[tuple(face_box)]
        first_held_row = np.int32(len(level.table) - level.table.shape[1])
        np.copyto(face, first_held_row + coarse_labels, where=(face > 0) & (coarse_labels > 0))
