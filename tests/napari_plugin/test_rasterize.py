"""Regions of interest and hints from layers that lie anywhere."""

import pickle

import numpy as np
import pytest
from napari.layers import Image, Labels, Points, Shapes
from shapely import Polygon, contains_xy

import napari_teamseg as teamseg
from napari_teamseg._image.crop import Crop
from napari_teamseg._napari.layers.images import rasterize
from napari_teamseg._napari.layers.images.selection import Selection


def mask_of(roi, image, axes=None, level=0, **options):
    target = Selection.of(image, axes).at_level(level).target()
    return rasterize.mask_from(roi, target, **options)


def blank(*shape, **layer):
    return Image(np.zeros(shape, np.uint8), rgb=False, **layer)


def placed(rng):
    scale, translate = rng.uniform(0.6, 1.6, 2), rng.uniform(-4, 4, 2)
    return {"scale": scale, "translate": translate, "rotate": rng.uniform(-20, 20)}


def positions_in(other, image):
    """Where each pixel of the image falls in another layer, by napari's own arithmetic."""
    points = [other.world_to_data(image.data_to_world(p)) for p in np.ndindex(image.data.shape)]
    return np.moveaxis(np.reshape(points, (*image.data.shape, 2)), -1, 0)


@pytest.mark.parametrize("seed", range(3))
def test_paint_is_looked_up_through_both_transforms(seed, monkeypatch):
    monkeypatch.setattr(rasterize, "BAND_PIXELS", 50)
    rng = np.random.default_rng(seed)
    image = blank(14, 18, **placed(rng))
    paint = Labels(rng.integers(0, 4, (12, 11)), **placed(rng))
    y, x = np.rint(positions_in(paint, image)).astype(int)
    inside = (y >= 0) & (y < 12) & (x >= 0) & (x < 11)
    expected = np.where(inside, paint.data[y.clip(0, 11), x.clip(0, 10)], 0)
    assert expected.any()
    np.testing.assert_array_equal(
        rasterize.hints_from(paint, Selection.of(image).target()), expected
    )
    np.testing.assert_array_equal(mask_of(paint, image)[3:12:2, 5:], expected[3:12:2, 5:] > 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_polygon_holds_the_pixels_whose_centres_are_inside(seed):
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, 9, endpoint=False)
    star = 8 + rng.uniform(2, 9, (9, 1)) * np.c_[np.sin(angles), np.cos(angles)]
    image, roi = blank(14, 18, **placed(rng)), Shapes([star], shape_type="polygon", **placed(rng))
    expected = contains_xy(Polygon(roi.data[0]), *positions_in(roi, image))
    assert expected.any()
    mask = pickle.loads(pickle.dumps(mask_of(roi, image)))
    np.testing.assert_array_equal(mask, expected)
    np.testing.assert_array_equal(mask[2::3, 4:11], expected[2::3, 4:11])


def test_rectangles_and_ellipses_have_their_areas_and_lines_none():
    image = blank(200, 200, scale=(0.5, 0.5), units="um")
    square = Shapes([[[5_000, 5_000], [10_000, 10_000]]], shape_type="rectangle", units="nm")
    expected = np.zeros((200, 200), bool)
    expected[10:20, 10:20] = True
    np.testing.assert_array_equal(mask_of(square, image), expected)
    shapes = [[[50, 50], [20, 40]], [[0, 0], [9, 9]]]
    ellipse = Shapes(shapes, shape_type=["ellipse", "line"], units="um")
    assert np.sum(mask_of(ellipse, image)[:]) == pytest.approx(np.pi * 40 * 80, rel=0.003)


def test_a_shape_counts_on_its_own_slice_unless_it_is_flat_or_told_otherwise():
    image = blank(5, 10, 10, scale=(0.4, 1, 1))
    corners = np.array([[0, 0], [0, 4], [4, 4], [4, 0]]) + 0.5
    on_third = Shapes([np.c_[[0.8] * 4, corners]], shape_type="polygon")

    def areas(roi, **options):
        return mask_of(roi, image, "ZYX", **options)[:].sum(axis=(1, 2)).tolist()

    assert areas(on_third) == [0, 0, 16, 0, 0]
    assert areas(on_third, every_plane=True) == [16] * 5
    assert areas(Shapes([corners], shape_type="polygon")) == [16] * 5


def test_what_is_drawn_on_one_channel_holds_for_all():
    image, paint = blank(3, 8, 9), np.zeros((3, 8, 9), int)
    paint[2, :4] = 1
    np.testing.assert_array_equal(mask_of(Labels(paint), image, "CYX"), paint[2])
    corners = np.array([[2, -1, -1], [2, -1, 9], [2, 3.5, 9], [2, 3.5, -1]])
    roi = Shapes([corners], shape_type="polygon")
    np.testing.assert_array_equal(mask_of(roi, image, "CYX"), paint[2])


def test_a_full_resolution_mask_serves_a_coarse_level():
    image = Image([np.zeros((n, n), np.uint8) for n in (32, 8)], multiscale=True)
    paint = np.zeros((32, 32), np.uint8)
    paint[8:16, 4:] = 1
    for roi in (Labels(paint), Labels([paint, paint[::4, ::4]], multiscale=True)):
        np.testing.assert_array_equal(mask_of(roi, image, level=1), paint[::4, ::4])


def test_proportions_are_shares_of_the_region_of_interest(picture, truth, plain):
    image = Image(picture(truth), scale=(2, 2), translate=(100, 0))
    roi = Shapes([[[99, -1], [163, 127]]], shape_type="rectangle")
    labels = teamseg.segment_layer(image, mask=roi, **plain)
    assert labels.features["pixels"].tolist() == [0, 32 * 16, 32 * 32, 32 * 16]
    np.testing.assert_array_equal(labels.data[:32, :64], truth[:32, :64])


@pytest.mark.parametrize(
    ("roi", "error", "message"),
    [
        (lambda: np.ones((5, 5), bool), ValueError, "shape"),
        (lambda: Labels(np.ones((32, 48), int)), ValueError, "shape"),
        (lambda: Labels(np.ones((3, 64, 96), int)), ValueError, "shape"),
        (lambda: Labels(np.ones((9, 9), int), translate=(500, 0)), ValueError, "Nothing is left"),
        (Shapes, ValueError, "no rectangle"),
        (Points, TypeError, "Shapes or Labels"),
    ],
)
def test_an_unusable_region_of_interest_is_explained(picture, truth, roi, error, message):
    with pytest.raises(error, match=message):
        teamseg.segment_layer(Image(picture(truth)), mask=roi(), n_regions=3)


def test_a_window_reads_what_numpy_would():
    a, b = np.random.default_rng(0).integers(0, 99, (2, 4, 9, 8, 3))
    box = [range(2, 3), range(1, 8), range(8), range(3)]
    stacked, joined = np.stack([a, b])[:, 2, 1:8], np.concatenate([a, b], -1)[2, 1:8]
    for key in [..., 1, (slice(1, None), slice(0, 6, 2)), (..., slice(2, 5)), (-1, slice(3, 3))]:
        np.testing.assert_array_equal(Crop([a, b], box, [0])[key], stacked[key], strict=True)
        np.testing.assert_array_equal(Crop([a, b], box, [0], 3)[key], joined[key], strict=True)
