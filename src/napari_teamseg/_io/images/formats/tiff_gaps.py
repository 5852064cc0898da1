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
    """Add a last channel of opacity to an image, if any of its levels lacks tiles.

    ``position`` is the index along the series' dimensions that ``stored`` has reduced to one. A
    coarse level fills the gaps of the finest with some colour, so those count at every level.
    """
    grids = [_stored_tiles(series) for series in image.levels]
    if all(grid is None for grid in grids):
        return stored
    has_channels = "C" in stored.axes
    shape = image.levels[level].shape
    if has_channels:
        channel_axis = stored.axes.index("C")
        n_measured = stored.shapes[0][channel_axis] - stored.alpha
    else:
        channel_axis = len(stored.axes)
        n_measured = 1

    def scanned(box: Box) -> NDArray[Any]:
        """Which pixels of a box lie in a stored tile, both at this level and at the finest."""
        inside = np.ones([1] * len(shape), bool)
        for series, grid in ((image.levels[n], grids[n]) for n in {0, level}):
            if grid is None:
                continue
            tiles = []
            for d, (axis, side) in enumerate(zip(series.axes, box, strict=False)):
                if d == channel_axis:
                    grid = np.asarray(grid.all(axis=d, keepdims=True))
                    side = slice(0, 1)
                centres = np.arange(side.start, side.stop) + position.get(d, 0) + 0.5
                size = _tile(series.keyframe).get(axis, 1) * shape[d] / series.shape[d]
                tiles.append((centres / size).astype(int))
            inside = inside & grid[np.ix_(*tiles)]
        return inside if channel_axis < len(shape) else inside[..., None]

    def read(box: Box) -> NDArray[Any]:
        if has_channels:
            channels = slice(0, stored.shapes[0][channel_axis])
            values = stored.read((*box[:channel_axis], channels, *box[channel_axis + 1 :]))
        else:
            values = stored.read(box[:-1])[..., None]
        colours, opacity = np.split(values, [n_measured], axis=channel_axis)
        if not stored.alpha:
            opacity = np.full_like(values.take([0], axis=channel_axis), opaque_value(values.dtype))
        both = np.concatenate([colours, opacity * scanned(box)], axis=channel_axis)
        return both[(*[slice(None)] * channel_axis, box[channel_axis])]

    def with_opacity(sides: tuple[int, ...]) -> tuple[int, ...]:
        return (*sides[:channel_axis], n_measured + 1, *sides[channel_axis + 1 :])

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
    """The height and width of a page's tiles or strips."""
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
