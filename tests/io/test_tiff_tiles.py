"""A box of a tiled page has the pixels that tifffile gives for the whole page."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile

from napari_teamseg._io.images.formats import tiff, tiff_tiles
from napari_teamseg._io.images.read import read_image


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((150, 201, 3), "u1", {"compression": "jpeg"}),
        ((150, 201, 4), "u1", {"compression": "lzw", "predictor": True}),
        ((150, 201), "u2", {"compression": "zlib", "byteorder": ">"}),
        ((150, 201), "f4", {}),
    ],
)
def test_any_box_from_any_thread(shape, dtype, options, tmp_path, monkeypatch):
    rng, path, readers = np.random.default_rng(0), tmp_path / "tiled.tif", []
    tifffile.imwrite(path, rng.integers(1, 255, shape).astype(dtype), tile=(32, 48), **options)
    monkeypatch.setattr(tiff, "LARGEST_WHOLE_BYTES", 0)
    monkeypatch.setattr(
        tiff, "tile_reader", lambda s: readers.append(s) or tiff_tiles.tile_reader(s)
    )
    whole, lazy = tifffile.imread(path), read_image(path).data
    ends = np.sort(rng.integers(0, 202, (60, 2, 2)))
    boxes = [(slice(*rows), slice(*columns)) for rows, columns in ends] + [np.s_[..., 1]]
    with ThreadPoolExecutor(4) as pool:
        for box, found in zip(boxes, pool.map(lazy.__getitem__, boxes), strict=True):
            np.testing.assert_array_equal(found, whole[box])
    assert readers
