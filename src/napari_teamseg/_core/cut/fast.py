"""The fast cut: message passing from coarse to fine, then max-flow where doubt remains."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import threads
from ..progress import Progress
from . import pyramid
from .passing import Bytes, Field, bytes_per_pixel
from .plain import Labels, Weights
from .polish import polish
from .pyramid import UNITS, Level
from .windows import Window, divide

# Each round of message passing has a gain: 1 is TRW-S, which is safe but needs hundreds of rounds,
# and more than 1 makes pixels commit. The coarsest level, which starts from nothing, starts safely;
FIRST_GAINS = tuple(np.linspace(1.0, 1.1, 24))
# the others stay open enough for the next level to move their borders;
COARSE_GAINS = (1.1,) * 12
# and the pixels themselves end up firm, so that few are left in doubt.
FINAL_GAINS = tuple(np.linspace(1.15, 1.45, 10))
# A pixel is in doubt if its second choice is within this much of its edges' whole weight.
DOUBT = 0.25
# The part of the time that goes into building the levels.
BUILDING = 0.08


def solve(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    valid: NDArray[np.bool_] | None,
    diagonal: bool,
    max_flow: bool,
    progress: Progress,
) -> Labels:
    """Labels of low energy. At least one edge must have a weight."""
    levels = pyramid.build(codes, costs, weights, valid, diagonal, progress.span(0, BUILDING))
    progress = progress.span(BUILDING, 1)
    k, n_links = costs.shape[1], len(levels[0].offsets)
    done, work = 0, sum(math.prod(level.shape) for level in levels)
    coarser: tuple[Bytes, int] | None = None
    while True:
        level = levels.pop()
        size = math.prod(level.shape)
        windows = divide(level.shape, bytes_per_pixel(k, n_links), flat=codes.shape[0] == 1)
        step = progress.span(done / work, (done + size) / work)
        if not levels:
            labels = np.empty(level.shape, np.uint8)
            threads.each(functools.partial(_label, level, coarser, max_flow, labels), windows, step)
            return labels
        messages = np.empty((*level.shape, k * n_links), np.uint8)
        threads.each(functools.partial(_prepare, level, coarser, messages), windows, step)
        coarser, done = (messages, level.planes), done + size


def _prepare(level: Level, coarser: tuple[Bytes, int] | None, out: Bytes, window: Window) -> None:
    """Solve one window of a coarse level, and write its messages for the next."""
    field, _ = _open(level, coarser, window)
    field.sweep(COARSE_GAINS if coarser else FIRST_GAINS)
    z, y = (np.arange(s.start, s.stop) for s in window.core[:2])
    lines = np.full(window.shape[:2], -1, np.int64)
    lines[window.inner[:2]] = z[:, None] * level.shape[1] + y
    x = window.inner[2]
    field.bequeath(
        out.reshape(-1, *out.shape[2:]), lines.ravel(), x.start, x.stop, window.origin[2]
    )


def _label(
    level: Level, coarser: tuple[Bytes, int] | None, max_flow: bool, out: Labels, window: Window
) -> None:
    """Solve one window of the finest level, and write its labels."""
    field, rows = _open(level, coarser, window)
    field.sweep(FINAL_GAINS if coarser else FIRST_GAINS + FINAL_GAINS)
    labels, rivals = field.decide(round(DOUBT * UNITS))
    if max_flow:
        polish(level, rows, labels, rivals)
    out[window.core] = labels[window.inner]


def _open(
    level: Level, coarser: tuple[Bytes, int] | None, window: Window
) -> tuple[Field, NDArray[np.int32]]:
    """A window's field, started from the coarser level's messages, and its rows of the table."""
    rows = level.rows(window.box, window.shape, window.corner)
    field = Field(level, rows)
    if coarser:
        messages, planes = coarser
        axes = zip(window.origin, window.shape, (planes, 2, 2), messages.shape, strict=False)
        z, y, x = (
            np.minimum(np.maximum(np.arange(start, start + length) // factor, 0), cells - 1)
            for start, length, factor, cells in axes
        )
        lines = (z[:, None] * messages.shape[1] + y).ravel()
        field.inherit(messages.reshape(-1, *messages.shape[2:]), lines, x[::2])
    return field, rows
