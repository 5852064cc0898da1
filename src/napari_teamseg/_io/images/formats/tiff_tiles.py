"""Read a box of one tiled TIFF page. Through Zarr, fetching a tile costs more than decoding it."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._base import threads
from ..contents import Box, Reader


def is_one_tiled_page(series: Any) -> bool:
    """Whether a series is a single flat page of tiles, as each level of a slide is."""
    page = series.keyframe
    plain = series.axes in ("YX", "YXS") and series.shape == page.shape and series.transform is None
    return bool(plain and len(series) == 1 and page.is_tiled and page.tiledepth == 1)


def tile_reader(series: Any) -> Reader:
    """A reader that decodes, in threads, just the tiles that a box touches."""
    page = series[0]
    layout = series.keyframe
    file = page.parent.filehandle
    height, width = layout.tilelength, layout.tilewidth
    file.set_lock(True)
    decode = layout.decode  # now, since making it reads the file without taking that lock
    tiles_per_row = -(-layout.imagewidth // width)
    tables = {"jpegtables": page.jpegtables, "jpegheader": layout.jpegheader}

    def read(box: Box) -> NDArray[Any]:
        (top, bottom, _), (left, right, _) = map(slice.indices, box[:2], series.shape)
        out = np.empty((bottom - top, right - left, layout.samplesperpixel), series.dtype)
        rows = range(top // height, -(-bottom // height))
        columns = range(left // width, -(-right // width))
        numbers = [row * tiles_per_row + column for row, column in product(rows, columns)]
        all_offsets, all_sizes = page.dataoffsets, page.databytecounts
        offsets = [all_offsets[number] for number in numbers]
        sizes = [all_sizes[number] for number in numbers]

        def place(segment: tuple[bytes | None, int]) -> None:
            tile, (*_, y, x, _), _ = decode(*segment, **tables)
            target = out[max(y - top, 0) : y + height - top, max(x - left, 0) : x + width - left]
            if tile is None:
                target[...] = layout.nodata
            else:
                inside = tile[0, max(top - y, 0) :, max(left - x, 0) :]
                target[...] = inside[: target.shape[0], : target.shape[1]]

        threads.parallel_map(place, file.read_segments(offsets, sizes, numbers))
        return out[..., box[2] if len(box) > 2 else 0]

    return read
