"""The graph cut: label each pixel so that costs and borders together are smallest.

Grids are (Z, Y, X). ``codes`` index the rows of ``costs`` (rows, K), and ``weights`` is what it
costs when neighbours along Z, Y or X differ. Labels are 1..K, and 0 where ``valid`` is False.
"""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import memory, threads
from ..._base.errors import TooLargeError
from ..._base.lanes import LANES
from ..._base.progress import SILENT, Progress
from ..paper import graph_cut
from ..paper.graph_cut import Labels, Weights
from . import child, fast, windows
from .fast import QUICK, QUICK_FOR_SCORES, QUICK_IN_STEPS, THOROUGH, Effort
from .passing import bytes_per_pixel

__all__ = [
    "QUICK",
    "QUICK_FOR_SCORES",
    "QUICK_IN_STEPS",
    "THOROUGH",
    "Effort",
    "bytes_needed",
    "minimise",
    "reach",
    "whole_graph",
]

# Labels are bytes.
MOST_LABELS = 255
# Up to this size, the exact cut for two labels takes no longer than a user would notice.
EXACT_GRID = 1 << 14
# Up to this size, even the hardest whole-graph cut holds the GIL for only some milliseconds.
TINY_GRID = 1 << 10
# A call on the main thread blocks any viewer already, so it is spared the start of a child process
# for as long as that would be much of its time.
MAIN_THREAD_GRID = 1 << 17
# NumPy's arrays for one whole-graph move, in bytes a pixel: up to 82 measured beside the graph.
MOVE_BYTES = 88
# A window's rows, labels and graphs, beside its messages, in bytes a pixel.
WINDOW_BYTES = 40
# Along each axis, the reach is a + b * sqrt(weight), and at least c * weight. Measured: tiles of
# tissue and of textures then match the whole image on 99.9 % of the pixels next to their borders.
# Overlap in planes costs far more, and more of it did not help.
REACH = ((12, 12, 0), (20, 16.5, 10), (20, 16.5, 10))
# With more overlap than this, a tile would be mostly overlap and no longer fit its memory.
LONGEST_REACH = 512
# A weight below this changes no label, and dividing by it would overflow.
NEGLIGIBLE = 1e-100
# PyMaxflow counts arcs, two for each edge, in 32 bits.
MOST_EDGES = (1 << 30) - 1


def minimise(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    *,
    valid: NDArray[np.bool_] | None = None,
    diagonal: bool = False,
    effort: Effort = THOROUGH,
    origin: tuple[int, int, int] = (0, 0, 0),
    progress: Progress = SILENT,
) -> Labels:
    """Labels of nearly the lowest energy, in time and memory proportional to the pixels.

    ``diagonal`` adds the four diagonal neighbours in each plane, so that a border costs its length
    whichever way it runs. With an ``effort`` that has max-flow, the result for two labels is exact
    on small grids. A tile gives the place of its first pixel as ``origin``.
    """
    weights = _checked(codes, costs, weights, valid)
    neighbours = graph_cut.links(weights, codes.shape, diagonal)
    k = costs.shape[1]
    if k == 1 or codes.size == 0 or not any(weight for _, weight in neighbours):
        _check_codes(codes, costs, valid)
        labels = graph_cut.cheapest(codes, costs, valid)
    elif effort.max_flow and k == 2 and not diagonal and codes.size <= EXACT_GRID:
        labels = whole_graph(codes, costs, weights, valid=valid, progress=progress)
    else:
        finish_whole_graph = effort.max_flow and codes.size <= TINY_GRID
        bounded = _bounded(weights, costs, codes.shape)
        step = progress.span(0, 0.5) if finish_whole_graph else progress
        labels = fast.solve(codes, costs, bounded, valid, diagonal, effort, origin, step)
        if finish_whole_graph:
            step = progress.span(0.5, 1)
            labels = graph_cut.solve(codes, costs, neighbours, labels, "expansion", step)
    progress(1.0)
    return labels


def whole_graph(
    codes: NDArray[Any],
    costs: NDArray[Any],
    weights: Weights,
    *,
    moves: str = "swap",
    valid: NDArray[np.bool_] | None = None,
    progress: Progress = SILENT,
) -> Labels:
    """Labels from the paper's cut of the whole graph.

    Two labels take one exact cut. With more, moves are made until none lowers the energy.
    """
    neighbours = graph_cut.links(_checked(codes, costs, weights, valid), codes.shape, False)
    on_main_thread = threading.current_thread() is threading.main_thread()
    in_this_process = codes.size <= (MAIN_THREAD_GRID if on_main_thread else TINY_GRID)
    if not in_this_process:
        _check_room(codes.shape, costs.shape[1])
    _check_codes(codes, costs, valid)
    if in_this_process:
        start = graph_cut.cheapest(codes, costs, valid)
        labels = graph_cut.solve(codes, costs, neighbours, start, moves, progress)
    else:
        labels = child.solve(codes, costs, neighbours, valid, moves, progress)
    progress(1.0)
    return labels


def reach(weights: Weights) -> tuple[int, int, int]:
    """The overlap that a tile needs along each axis to get the labels of the whole image."""
    hz, hy, hx = (
        math.ceil(min(max(a + b * math.sqrt(weight), c * weight), LONGEST_REACH) / 8) * 8
        for weight, (a, b, c) in zip(weights, REACH, strict=True)
    )
    return hz, hy, hx


def bytes_needed(shape: tuple[int, int, int], k: int, whole_graph: bool = False) -> int:
    """The most memory that a cut takes beside its input, labels included."""
    pixels = math.prod(shape)
    flat = shape[0] == 1
    axes = 2 if flat else 3
    if whole_graph:
        return pixels * (graph_cut.NODE_BYTES + axes * graph_cut.EDGE_BYTES + MOVE_BYTES)
    # The first coarse level has at most a quarter of the pixels, and all together a third. Each
    # cell has K + 1 floats and as many shorts at first; later the shorts, its messages and a label.
    building = 6 * (k + 1) / 3
    passing = 1 + (2 * (k + 1) + (axes + 2) * k + 1) / 3
    field_bytes = bytes_per_pixel(k, axes + 2)
    depth, height, width = windows.largest(field_bytes, flat)
    window_lines = min(depth, shape[0] + 2) * (height + 2) + LANES
    window_bytes = window_lines * width * (field_bytes + WINDOW_BYTES)
    return math.ceil(pixels * max(building, passing)) + threads.count() * window_bytes


def _checked(
    codes: NDArray[Any], costs: NDArray[Any], weights: Weights, valid: NDArray[np.bool_] | None
) -> Weights:
    """Refuse what PyMaxflow and the compiled loops would take in silence; return plain floats."""
    if codes.ndim != 3 or codes.dtype.kind not in "iu":
        raise ValueError(f"Codes must be integers (Z, Y, X), not {codes.dtype} {codes.shape}.")
    if valid is not None and (valid.shape != codes.shape or valid.dtype != bool):
        raise ValueError(f"The mask must be True or False for each code, {codes.shape}.")
    if costs.ndim != 2 or costs.size == 0 or costs.shape[1] > MOST_LABELS:
        raise ValueError(f"Costs must have 1 to {MOST_LABELS} columns, not shape {costs.shape}.")
    if not np.isfinite(costs).all():
        raise ValueError("Costs must be finite: the histograms may hold NaN or negative values.")
    wz, wy, wx = map(float, weights)
    if not all(0 <= weight < math.inf for weight in (wz, wy, wx)):
        raise ValueError(f"The smoothness must be a finite number, 0 or more, not {weights}.")
    wz, wy, wx = (weight if weight > NEGLIGIBLE else 0.0 for weight in (wz, wy, wx))
    return wz, wy, wx


def _check_codes(codes: NDArray[Any], costs: NDArray[Any], valid: NDArray[np.bool_] | None) -> None:
    where = True if valid is None else valid
    if codes.min(initial=0, where=where) < 0 or codes.max(initial=0, where=where) >= len(costs):
        raise ValueError(f"Codes must be from 0 to {len(costs) - 1}, one for each cost.")


def _check_room(shape: tuple[int, int, int], k: int) -> None:
    """Refuse a whole-graph cut that is too large for the free memory or for PyMaxflow."""
    pixels = math.prod(shape)
    needed = bytes_needed(shape, k, whole_graph=True)
    free = memory.available_memory()
    if needed > free:
        reason = f"needs {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free"
    elif pixels * (2 if shape[0] == 1 else 3) > MOST_EDGES:
        reason = "has more edges than PyMaxflow can count"
    else:
        return
    raise TooLargeError(
        f"A whole-graph cut of {pixels:,} pixels {reason}. "
        "Use the default method and moves, which need far less, or crop the image."
    )


def _bounded(weights: Weights, costs: NDArray[Any], shape: tuple[int, ...]) -> Weights:
    """Cap the weights at the value above which no border can lower the energy.

    Beside larger weights, the costs would round to zero.
    """
    enough = (float(costs.max()) - float(costs.min())) * max(shape)
    if enough == 0:
        enough = 1.0
    wz, wy, wx = (min(weight, enough) for weight in weights)
    return wz, wy, wx
