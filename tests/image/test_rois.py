"""The rasteriser of outlines, on random polygons."""

import numpy as np
import pytest
import shapely
from skimage.measure import points_in_poly

from napari_teamseg._image.rois import fill

ROWS, COLUMNS = range(-3, 40), range(5, 60)


@pytest.mark.parametrize("seed", range(20))
def test_a_pixel_is_inside_if_an_odd_number_of_rings_hold_its_centre(seed):
    rng = np.random.default_rng(seed)
    rings = [rng.uniform(-20, 70, (rng.integers(3, 12), 2)) for _ in range(1 + seed % 3)]
    centres = np.stack(np.meshgrid(ROWS, COLUMNS, indexing="ij"), axis=-1)
    right = sum(points_in_poly(centres.reshape(-1, 2), ring).astype(int) for ring in rings) % 2
    np.testing.assert_array_equal(fill(rings, ROWS, COLUMNS).ravel(), right)


@pytest.mark.parametrize("seed", range(10))
def test_neither_the_box_nor_the_way_round_nor_the_place_matters(seed):
    rng = np.random.default_rng(seed)
    ring = rng.integers(-20, 140, (9, 2)) / 2  # many centres lie on its edges
    whole = fill([ring], ROWS, COLUMNS)
    y, x = rng.integers(1, 30, 2)
    np.testing.assert_array_equal(fill([ring], ROWS[y:], COLUMNS[:x]), whole[y:, :x])
    np.testing.assert_array_equal(fill([np.roll(ring[::-1], 4, 0)], ROWS, COLUMNS), whole)
    far = [range(side.start + 90_000, side.stop + 90_000) for side in (ROWS, COLUMNS)]
    box = np.array([(0, 8), (0, 8 + x), (y, 8 + x), (y, 8)]) + 90_000.0
    assert fill([box], *far).sum() == y * x


@pytest.mark.parametrize("seed", range(10))
def test_shapes_that_share_edges_share_no_pixel_and_miss_none(seed):
    corners = [
        (0, 0),
        (0, 30),
        (30, 0),
        (30, 30),
        *np.random.default_rng(seed).integers(0, 30, (9, 2)),
    ]
    triangles = shapely.delaunay_triangles(shapely.multipoints(corners)).geoms
    counts = sum(
        fill([np.array(t.exterior.coords)], range(1, 30), range(1, 30)) * 1 for t in triangles
    )
    assert (counts == 1).all()
