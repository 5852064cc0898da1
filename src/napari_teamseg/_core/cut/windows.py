"""Divide a grid into overlapping windows whose messages fit in the processor's cache."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

from .lanes import LANES
from .plain import Box
from .pyramid import Shape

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
    """The pixels that this window answers for."""
    box: Box
    """The pixels that it looks at."""
    shape: Shape
    """Its size with a frame of absent pixels."""
    corner: Shape
    """Where ``box`` begins in that frame."""

    @property
    def origin(self) -> tuple[int, ...]:
        """Where the frame begins in the grid."""
        return tuple(s.start - c for s, c in zip(self.box, self.corner, strict=True))

    @property
    def inner(self) -> Box:
        """The core's place in the frame."""
        pairs = zip(self.core, self.origin, strict=True)
        return tuple(slice(s.start - o, s.stop - o) for s, o in pairs)


def divide(shape: Shape, bytes_per_pixel: int, flat: bool) -> list[Window]:
    """Windows whose cores cover the grid once. They do not depend on the number of threads."""
    overlap = FLAT_OVERLAP if flat else VOLUME_OVERLAP
    width = FLAT_WIDTH if flat else VOLUME_WIDTH
    columns = _split(shape[2], width - LEFT - 2, overlap)
    area = (FLAT_BYTES if flat else VOLUME_BYTES) // bytes_per_pixel // width
    planes = _split(shape[0], max(math.isqrt(area), 5 * overlap), overlap)
    depth = max(box.stop - box.start for _, box in planes)
    lines = _split(shape[1], max(area // depth, 8 * overlap), overlap)
    corner = (0 if flat else 1, 1, LEFT)
    windows = []
    for spans in itertools.product(planes, lines, columns):
        core, box = zip(*spans, strict=True)
        nz, ny, nx = (s.stop - s.start for s in box)
        wide = -(-(nx + LEFT + 1) // (2 * LANES)) * 2 * LANES
        windows.append(Window(core, box, (nz + 2 * corner[0], ny + 2, wide), corner))
    return windows


def _split(length: int, most: int, overlap: int) -> list[tuple[slice, slice]]:
    """Cores and their surroundings along one axis: of about equal size, starting at even places."""
    count = max(1, math.ceil((length - 2 * overlap) / (most - 2 * overlap)))
    inside = (overlap + (length - 2 * overlap) * i // count for i in range(1, count))
    cuts = [0, *(cut - cut % 2 for cut in inside), length]
    return [
        (slice(start, stop), slice(max(0, start - overlap), min(length, stop + overlap)))
        for start, stop in itertools.pairwise(cuts)
    ]
