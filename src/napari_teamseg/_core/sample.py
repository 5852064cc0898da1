"""Draw the bounded sample of one or many images that a model is fitted on.

Windows are taken evenly over an image, and those with nothing to analyse are passed over, so
every analysed pixel has the same chance. What is drawn depends on the shape, the values and the
seed, never on how the array is stored.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Box, Shape, extent, whole, within
from .grid import Grid
from .patch import Patch
from .progress import SILENT, Progress

if TYPE_CHECKING:
    from .source import Source

BUDGET = 2**22  # pixels: 64 windows, and a 2048 x 2048 camera frame is still taken whole
_MOST_VALUES = 2**25  # pixels x channels, which keeps a sample of 60 float channels near 130 MB
_SIDE = 256  # ten times the radius of broad tissue, so that few pairs fall off the edge
_SMALL_SIDE = 128  # for an image whose share is too small for _FEWEST full windows
_FEWEST = 16  # windows: fewer say little about an image's proportions
_BRICK = (16, 96)  # planes and side of a window in a volume
_RADII = 4  # a window is at least this many radii wide
_SLACK = 2  # windows that are partly left out may bring the sample to this many budgets
_PROBES = 1024  # windows tried one by one, before searching a nearly empty image in bulk
_SCAN = 2**24  # values read at once in such a search
_HINT_WINDOWS = 32  # added for strokes: at least one for each value, at most half the sample


@dataclass(frozen=True)
class Window:
    frame: int
    box: Box
    patch: Patch

    @property
    def n_pixels(self) -> int:
        return math.prod(self.patch.shape)


def sample_each(
    sources: Sequence[Source], seed: int = 0, progress: Progress = SILENT, *, radius: int = 1
) -> list[list[Patch]]:
    """Patches of each prepared source, with their hints; none if it has nothing to analyse.

    Images share the budget equally, unless they need less.
    """
    left = _budget(sources[0])
    samples: list[list[Patch]] = [[] for _ in sources]
    by_size = sorted(range(len(sources)), key=lambda index: sources[index].n_pixels)
    for done, index in enumerate(by_size):
        source, step = sources[index], progress.part(done, len(sources))
        share = max(left // (len(sources) - done), 1)
        left -= min(share, source.n_pixels)
        windows = draw_windows(source, share, seed, step.span(0, 0.7), radius=radius)
        windows = add_hints(source, windows, step.span(0.7, 1), radius=radius, budget=share)
        samples[index] = [window.patch for window in windows]
    return samples


def draw_windows(
    source: Source,
    budget: int | None = None,
    seed: int = 0,
    progress: Progress = SILENT,
    *,
    radius: int = 1,
) -> list[Window]:
    """About ``budget`` analysed pixels of one image, without hints."""
    source = source.with_hints(None)
    budget = budget or _budget(source)
    if source.n_pixels <= budget:
        places = [(frame, whole(source.shape)) for frame in range(source.n_frames)]
        return _read(source, places, budget, progress)

    grid = _grid(source, budget, radius)
    cells = np.arange(grid.n_cells)
    if source.mask is not None:
        cells = _occupied(grid, source.read_mask, _SCAN, progress.span(0, 0.3))
    tried = islice(_places(grid, cells, budget, seed), _PROBES)
    windows = _read(source, tried, budget, progress.span(0.3, 0.7))
    enough = min(budget, _FEWEST * grid.cell_pixels)
    if len(cells) > _PROBES and sum(window.n_pixels for window in windows) < enough:

        def analysed(frame: int, box: Box) -> NDArray[np.bool_]:
            valid = source.read(frame, box).valid
            return np.ones(extent(box), bool) if valid is None else valid

        pixels = _SCAN // source.n_channels
        cells = _occupied(grid, analysed, pixels, progress.span(0.7, 0.95), among=cells)
        windows = _read(source, _places(grid, cells, budget, seed), budget, progress.span(0.95, 1))
    progress(1)
    return windows


def add_hints(
    source: Source,
    windows: Sequence[Window],
    progress: Progress = SILENT,
    *,
    radius: int = 1,
    budget: int | None = None,
) -> list[Window]:
    """The windows with the source's hints, followed by more where strokes lie outside them."""
    if source.hints is None:
        return list(windows)
    hinted = [replace(w, patch=source.hinted(w.patch, w.frame)) for w in windows]
    budget = budget or _budget(source)
    if source.n_pixels <= budget:
        return hinted

    grid = _grid(source, budget, radius)
    painted: dict[int, list[int]] = {}
    for cell, hints in _scan(grid, source.read_hints, _SCAN, progress.span(0, 0.8)):
        frame, box = grid.place(cell)
        if not any(w.frame == frame and _contains(w.box, box) for w in windows):
            for value in np.unique(hints[hints > 0]):
                painted.setdefault(int(value), []).append(cell)

    taken: set[int] = set()
    allowed = min(_HINT_WINDOWS, len(windows) // 2 + 1) // max(len(painted), 1)
    for index, (value, cells) in enumerate(sorted(painted.items())):
        wanted = max(allowed, 1) - len(taken.intersection(cells))
        for cell in grid.spread(np.array(cells), seed=0):
            if wanted <= 0:
                break
            if cell not in taken:
                progress(0.8 + 0.2 * index / len(painted))
                frame, box = grid.place(cell)
                patch = source.read(frame, box)
                if patch.hints is not None and np.any(patch.hints == value):
                    hinted.append(Window(frame, box, patch))
                    taken.add(cell)
                    wanted -= 1
    return hinted


def some_pixels(patches: Sequence[Patch], count: int = 2**16) -> NDArray[np.float64]:
    """At most about ``count`` of the analysed pixels, as (N, C)."""
    share = count / sum(patch.n_valid for patch in patches)
    rng = np.random.default_rng(0)
    places = (p.some_places(math.ceil(share * p.n_valid), rng) for p in patches)
    parts = [patch.at(chosen, even=False) for patch, chosen in zip(patches, places, strict=True)]
    return np.concatenate(parts).astype(np.float64)


def sample_key(source: Source, seed: int, radius: int) -> object:
    """Equal for settings under which ``draw_windows`` gives the same windows of this source."""
    budget = _budget(source)
    return None if source.n_pixels <= budget else (seed, _window_shape(source, radius, budget))


def _window_shape(source: Source, radius: int, budget: int) -> Shape:
    """The size of the windows in an image too large to be taken whole."""
    depth, height, width = source.shape
    z_step, y_step, x_step = source.steps
    if depth == 1:
        planes = 1
        side = _SIDE if budget >= _FEWEST * _SIDE**2 else _SMALL_SIDE
    else:
        planes = min(depth, max(_BRICK[0], math.ceil(2 * radius / z_step)))
        side = max(_BRICK[1], math.isqrt(_SIDE**2 // planes))
    rows, columns = (max(side, math.ceil(_RADII * radius / step)) for step in (y_step, x_step))
    return planes, min(rows, height), min(columns, width)


def _budget(source: Source) -> int:
    return min(BUDGET, _MOST_VALUES // source.n_channels)


def _grid(source: Source, budget: int, radius: int) -> Grid:
    return Grid(source.n_frames, source.shape, _window_shape(source, radius, budget))


def _places(
    grid: Grid, cells: NDArray[np.int64], budget: int, seed: int
) -> Iterator[tuple[int, Box]]:
    """Where to read, best first. A small region of interest is read in one piece a frame."""
    if len(cells) * grid.cell_pixels <= budget:
        frames = grid.frames_of(cells)
        hulls = [grid.hull(cells[frames == frame]) for frame in np.unique(frames)]
        if sum(math.prod(extent(box)) for _, box in hulls) <= budget:
            return iter(hulls)
    return map(grid.place, grid.spread(cells, seed))


def _read(
    source: Source, places: Iterable[tuple[int, Box]], budget: int, progress: Progress
) -> list[Window]:
    """Read until the budget is met, keeping the windows that hold something."""
    windows = []
    analysed = held = 0
    for frame, box in places:
        done = analysed / budget
        window = Window(frame, box, source.read(frame, box, progress.span(done, done)))
        if n_valid := window.patch.n_valid:
            windows.append(window)
            analysed += n_valid
            held += window.n_pixels
        if analysed >= budget or held >= _SLACK * budget:
            break
    progress(1)
    return sorted(windows, key=lambda window: (window.frame, window.patch.origin))


def _scan(
    grid: Grid,
    read: Callable[[int, Box], NDArray[Any]],
    pixels: int,
    progress: Progress,
    among: NDArray[np.int64] | None = None,
) -> Iterator[tuple[int, NDArray[Any]]]:
    """Go through an image in large blocks, and yield each cell that is not all zero."""
    wanted = np.ones(grid.n_cells, bool) if among is None else np.isin(range(grid.n_cells), among)
    groups = [group for group in grid.groups(pixels) if wanted[group].any()]
    for index, group in enumerate(groups):
        progress(index / len(groups))
        frame, hull = grid.hull(group)
        block = read(frame, hull)
        if block.any():
            for cell in group.tolist():
                part = block[within(grid.place(cell)[1], hull)]
                if part.any():
                    yield cell, part


def _occupied(
    grid: Grid,
    read: Callable[[int, Box], NDArray[Any]],
    pixels: int,
    progress: Progress,
    among: NDArray[np.int64] | None = None,
) -> NDArray[np.int64]:
    return np.array([cell for cell, _ in _scan(grid, read, pixels, progress, among)], np.int64)


def _contains(outer: Box, inner: Box) -> bool:
    return all(o.start <= i.start and i.stop <= o.stop for o, i in zip(outer, inner, strict=True))
