"""What a worker does with one tile. Doing any of it twice gives the same bytes."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base import threads
from .._base.boxes import ALIGN, Shape
from .._base.progress import Progress
from .._core import label
from .._core.fit import Fit
from .._image.source import Source
from .._measure.tally import count_labels
from .lease import Lease
from .store import Store
from .tiles import Tile

# The digest of a tile with nothing in it, whether pixels or labels.
EMPTY = ""


@dataclass(frozen=True)
class TileSummary:
    """What one tile of the labels holds."""

    digest: str
    counts: NDArray[np.int64]

    @classmethod
    def of(cls, labels: NDArray[np.uint8], n_regions: int) -> TileSummary:
        return cls(_digest([labels]) if labels.any() else EMPTY, count_labels(labels, n_regions))


def _digest(arrays: Iterable[NDArray[Any]]) -> str:
    sha = hashlib.sha256()
    for array in arrays:
        sha.update(np.ascontiguousarray(array).data)
    return sha.hexdigest()


def mask_covers(tile: Tile, source: Source) -> bool:
    return bool(source.read_mask(tile.frame, tile.box).any())


def digest(tile: Tile, source: Source) -> str:
    """A digest of all that a tile of the image contributes to the labels."""
    with threads.single():
        patch = source.read(tile.frame, tile.box)
    if patch.valid is not None and not patch.valid.any():
        return EMPTY
    valid = None if patch.valid is None else np.packbits(patch.valid)
    return _digest(part for part in (patch.values, valid, patch.hints) if part is not None)


def label_tile(
    store: Store, lease: Lease, fit: Fit, halo: Shape, tile: Tile, source: Source
) -> TileSummary:
    """Label a tile with its overlap, write the tile alone, and then its receipt."""
    lease.check()
    outer = tile.grown(halo, source.shape, ALIGN)
    watch = Progress(lease.check)
    with threads.single():
        patch = replace(source.read(outer.frame, outer.box, watch), core=tile.box)
        found = label.label(fit, fit.encode(patch, watch), patch, watch)
    labels = np.ascontiguousarray(found[tile.within(outer)])
    tally = TileSummary.of(labels, fit.n_regions)
    lease.check()
    store.write(tile, labels)
    store.receipt(tile).write_text(tally.digest, encoding="ascii")
    return tally


def audit(store: Store, n_regions: int, tile: Tile) -> TileSummary | None:
    """Count the labels that are on disk; None if they cannot be decoded."""
    try:
        return TileSummary.of(store.read(tile), n_regions)
    except (RuntimeError, ValueError):  # a chunk cut short, as after a power failure
        return None


def shrink(store: Store, lease: Lease, level: int, tile: Tile) -> None:
    """Fill a box of a level with every second label of the level below."""
    lease.check()
    layout = store.layout
    steps = [a // b for a, b in zip(layout.strides[level], layout.strides[level - 1], strict=True)]
    z, y, x = (
        slice(side.start * step, min(side.stop * step, length))
        for side, step, length in zip(tile.box, steps, layout.level_shape(level - 1), strict=True)
    )
    finer = store.read(Tile(tile.frame, (z, y, x)), level - 1)
    store.write(tile, finer[:: steps[0], :: steps[1], :: steps[2]], level)
