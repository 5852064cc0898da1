"""The filters against SciPy, and the feature pyramid against what they must not depend on."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from napari_teamseg._base.boxes import whole
from napari_teamseg._base.progress import SILENT
from napari_teamseg._core import features, filters
from napari_teamseg._core.estimate.sample import Sample
from napari_teamseg._core.options import Options
from napari_teamseg._image.patch import Patch


def random_stack(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(2, *rng.integers(1, 12, 3))).astype(np.float32)


@pytest.mark.parametrize("seed", range(8))
def test_blurring_halving_and_enlarging(seed):
    stack = blurred = halved = random_stack(seed)
    for axis in (1, 2, 3):
        blurred = ndimage.correlate1d(blurred, [0.25, 0.5, 0.25], axis, mode="nearest")
        halved = ndimage.correlate1d(
            halved, np.array([1, 3, 3, 1]) / 8, axis, None, "nearest", 0, -1
        )
    np.testing.assert_allclose(filters.blurred(stack, True), blurred, atol=1e-6)
    np.testing.assert_allclose(filters.halved(stack, True), halved[:, ::2, ::2, ::2], atol=1e-6)
    zoomed = ndimage.zoom(stack, (1, 2, 4, 4), order=1, mode="nearest", grid_mode=True)
    found = filters.enlarged(stack, (2, 4, 4), whole(zoomed.shape[1:]))
    np.testing.assert_allclose(found, zoomed, atol=1e-5)


def test_slope_and_curvatures_of_a_quadratic():
    y, x = np.mgrid[-4:5, -4:5].astype(np.float32)
    found = filters.derivatives((3 * y + 4 * x + y * y - 2 * x * x + x * y)[None], None)[:, 0, 4, 4]
    smaller, larger = np.linalg.eigvalsh([[2, 1], [1, -4]])
    np.testing.assert_allclose(found, [5, 7 / 5, 24 / 5, larger, smaller], rtol=1e-5)


def described(patch, sample=None):
    sample = sample or Sample([patch], Options(even_illumination=False), SILENT)
    codes = sample.encoder.color_codes(patch)
    return sample, sample.pyramid.describe(sample.encoder, patch, codes, SILENT)


@pytest.mark.parametrize("shape", [(1, 75, 131, 3), (19, 37, 41, 1), (1, 40, 40, 6)])
def test_features_depend_neither_on_blocks_nor_on_pixels_left_out(shape, monkeypatch):
    rng = np.random.default_rng(0)
    valid = ndimage.gaussian_filter(rng.normal(size=shape[:3]), 3) > -0.01
    patch = Patch(rng.random(shape).astype(np.float32), valid)
    sample, first = described(patch)
    monkeypatch.setattr(features, "BLOCK", (1, 8, 16))
    monkeypatch.setattr(features, "_VOLUME_BLOCK", (4, 8, 8))
    holes = np.where(valid[..., None], patch.values, np.float32(np.nan))
    _, second = described(replace(patch, values=holes), sample)
    places = np.flatnonzero(valid)
    np.testing.assert_array_equal(first.at(places), second.at(places))
    levels = [first.within(n, whole(own.shape[1:])) for n, own in enumerate(first.levels)]
    boxed = np.concatenate(
        [
            filters.enlarged(own, first.factors(n, 0), whole(shape[:3]))
            for n, own in enumerate(levels)
        ]
    )
    np.testing.assert_allclose(boxed[:, valid], first.at(places), atol=0.01)


def test_the_rim_of_a_mask_is_no_edge():
    values = np.zeros((1, 96, 96, 1), np.float32)
    sample, _ = described(Patch(np.random.default_rng(0).random(values.shape, np.float32)))
    valid = np.hypot(*(np.indices((96, 96)) - 48))[None] < 30
    _, disc = described(Patch(values + 0.9 * valid[..., None].astype(np.float32), valid), sample)
    assert np.ptp(disc.at(np.flatnonzero(valid)), axis=1).max() <= 1


def test_nothing_beyond_the_reach_counts():
    values = np.random.default_rng(0).random((1, 64, 500, 1), np.float32)
    sample, first = described(Patch(values))
    other = values.copy()
    other[:, :, 100 + sample.pyramid.reach((1, 1, 1))[2] :] = 0
    places = np.arange(100)
    np.testing.assert_array_equal(described(Patch(other), sample)[1].at(places), first.at(places))
