"""Divide a grid into overlapping windows whose messages fit in the processor's cache."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from ..._base.boxes import Box, Shape, extent
from ..._base.lanes import LANES
from .pyramid import Level

# Sweeps are three times slower from main memory than from cache. A volume's window is larger,
# because otherwise most of it would be overlap.
FLAT_BYTES = 6 << 20
VOLUME_BYTES = 24 << 20
# Overlap between windows. Wider context reaches a window through the coarser levels.
FLAT_OVERLAP = 16
VOLUME_OVERLAP = 6
# Widths, frame included, that fill the lanes. Tall windows lose least to the lanes' lag.
FLAT_WIDTH = 10 * LANES
VOLUME_WIDTH = 4 * LANES
# Absent columns at the left of a window: two, so that pairs of pixels stay in one coarse cell.
LEFT = 2


@dataclass(frozen=True)
class Window:
    """A box of a grid that is solved on its own."""

    core: Box
    """The pixels whose labels come from this window."""
    box: Box
    """The core with its overlap."""
    shape: Shape
    """Its size with a frame of absent pixels."""
    corner: Shape
    """Where ``box`` begins in that frame."""
    rim: tuple[tuple[int, int], ...]
    """The axis and the place in the frame of each face of ``box`` that lies inside the grid."""

    @property
    def origin(self) -> tuple[int, ...]:
        """Where the frame begins in the grid."""
        return tuple(s.start - c for s, c in zip(self.box, self.corner, strict=True))

    @property
    def inner(self) -> tuple[slice, ...]:
        """The core's place in the frame."""
        pairs = zip(self.core, self.origin, strict=True)
        return tuple(slice(s.start - o, s.stop - o) for s, o in pairs)


def largest(bytes_per_pixel: int, flat: bool) -> Shape:
    """The shape of a full window's box.

    With many labels it outgrows the cache, because a smaller one would be all overlap.
    """
    if flat:
        lines = FLAT_BYTES // (bytes_per_pixel * FLAT_WIDTH)
        return 1, max(lines, 8 * FLAT_OVERLAP), FLAT_WIDTH - 2 * LEFT
    side = max(math.isqrt(VOLUME_BYTES // (bytes_per_pixel * VOLUME_WIDTH)), 6 * VOLUME_OVERLAP)
    return side, side, VOLUME_WIDTH - 2 * LEFT


def divide(level: Level, bytes_per_pixel: int, flat: bool, flat_overlap: int) -> list[Window]:
    """Windows whose cores cover what is present of a grid once.

    They lie on a lattice fixed to the whole image, so a tile breaks near-ties as the whole image
    does. The number of threads plays no part.
    """
    overlap = flat_overlap if flat else VOLUME_OVERLAP
    axes = zip(level.shape, level.origin, largest(bytes_per_pixel, flat), strict=True)
    planes, lines, columns = (_split(*axis, overlap) for axis in axes)
    corner = (0 if flat else 1, 1, LEFT)
    windows = []
    for spans in itertools.product(planes, lines, columns):
        core, box = (level.area.cropped(sides, level.cell) for sides in zip(*spans, strict=True))
        if core is None or box is None:
            continue
        nz, ny, nx = extent(box)
        frame_width = -(-(nx + LEFT + 1) // (2 * LANES)) * 2 * LANES
        rim = _rim(box, [uncropped for _, uncropped in spans], corner, level.shape)
        windows.append(Window(core, box, (nz + 2 * corner[0], ny + 2, frame_width), corner, rim))
    return windows


def _rim(
    box: Box, uncropped: list[slice], corner: Shape, grid_shape: Shape
) -> tuple[tuple[int, int], ...]:
    """`Window.rim`: the faces of the uncropped box that are in ``box`` and inside the grid."""
    faces = []
    for axis, (side, full_side) in enumerate(zip(box, uncropped, strict=True)):
        for place in (full_side.start, full_side.stop - 1):
            if side.start <= place < side.stop and 0 < place < grid_shape[axis] - 1:
                faces.append((axis, corner[axis] + place - side.start))
    return tuple(faces)


def _split(length: int, origin: int, most: int, overlap: int) -> list[tuple[slice, slice]]:
    """Cores, starting at even places, and their surroundings along one axis."""
    period = max(2, (most - 2 * overlap) // 2 * 2)
    first = (overlap - origin // 2 * 2) % period
    cuts = [0, *(cut for cut in range(first, length - overlap, period) if cut > overlap), length]
    return [
        (slice(start, stop), slice(max(0, start - overlap), min(length, stop + overlap)))
        for start, stop in itertools.pairwise(cuts)
    ]
