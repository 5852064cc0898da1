"""Make transparent the tiles of a TIFF that have no bytes, which a scanner passed over."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..contents import Box, Contents
from .assemble import opaque_value

_NOTE = "Some of its tiles hold no data. They are taken as not scanned, and are left out."


def with_gaps(stored: Contents, image: Any, level: int, position: dict[int, int]) -> Contents:
    """With a last channel of opacity, if any level lacks tiles.

    ``position`` is the index along the series' dimensions that ``stored`` has reduced to one. A
    coarse level fills the gaps of the finest with some colour, so those count at every level.
    """
    grids = [_stored_tiles(series) for series in image.levels]
    if all(grid is None for grid in grids):
        return stored
    has_channels, shape = "C" in stored.axes, image.levels[level].shape
    at = stored.axes.index("C") if has_channels else len(stored.axes)
    measured = stored.shapes[0][at] - stored.alpha if has_channels else 1

    def scanned(box: Box) -> NDArray[Any]:
        inside = np.ones([1] * len(shape), bool)
        for series, grid in ((image.levels[n], grids[n]) for n in {0, level}):
            if grid is None:
                continue
            tiles = []
            for d, (axis, side) in enumerate(zip(series.axes, box, strict=False)):
                if d == at:
                    grid, side = np.asarray(grid.all(axis=d, keepdims=True)), slice(0, 1)
                centres = np.arange(side.start, side.stop) + position.get(d, 0) + 0.5
                size = _tile(series.keyframe).get(axis, 1) * shape[d] / series.shape[d]
                tiles.append((centres / size).astype(int))
            inside = inside & grid[np.ix_(*tiles)]
        return inside if at < len(shape) else inside[..., None]

    def read(box: Box) -> NDArray[Any]:
        if has_channels:
            values = stored.read((*box[:at], slice(0, stored.shapes[0][at]), *box[at + 1 :]))
        else:
            values = stored.read(box[:-1])[..., None]
        colours, own = np.split(values, [measured], axis=at)
        if not stored.alpha:
            own = np.full_like(values.take([0], axis=at), opaque_value(values.dtype))
        both = np.concatenate([colours, own * scanned(box)], axis=at)
        return both[(*[slice(None)] * at, box[at])]

    def with_opacity(sides: tuple[int, ...]) -> tuple[int, ...]:
        return (*sides[:at], measured + 1, *sides[at + 1 :])

    return replace(
        stored,
        read=read,
        shapes=tuple(map(with_opacity, stored.shapes)),
        chunks=with_opacity(stored.chunks),
        axes=stored.axes if has_channels else stored.axes + "C",
        alpha=True,
        has_gaps=True,
        notes=stored.notes if stored.display.rgb else (*stored.notes, _NOTE),
    )


def _tile(page: Any) -> dict[str, int]:
    return {"Y": page.tilelength or page.rowsperstrip, "X": page.tilewidth or page.imagewidth}


def _stored_tiles(series: Any) -> NDArray[np.bool_] | None:
    """Whether each tile or strip has bytes, along the series' axes; None if all have."""
    if series.dataoffset is not None or series.keyframe.imagedepth > 1:
        return None
    counts = [page.databytecounts for page in series if page is not None]
    if all(map(all, counts)) or len(counts) < len(series):
        return None
    tile = _tile(series.keyframe)
    shape = [-(-n // tile.get(axis, 1)) for axis, n in zip(series.axes, series.shape, strict=True)]
    if series.axes.endswith("S"):  # a tile holds all samples
        shape[-1] = 1
    return np.reshape(counts, shape) > 0
