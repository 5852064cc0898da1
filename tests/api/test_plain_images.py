"""Without strokes, plain images of objects on a background come out as any threshold has them."""

import warnings

import numpy as np
import plain
import pytest
from scipy import ndimage
from scores import jac
from skimage.filters import threshold_otsu

import napari_teamseg as teamseg

Y, X = np.indices((192, 192))


def blobs(share, width=5, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), width)
    return (field > np.quantile(field, 1 - share)).astype(np.uint8)


def noisy(scene, sigma, dtype=np.uint16):
    return np.random.default_rng(1).normal(scene, sigma).round().clip(0).astype(dtype)


def shares(result):
    return result.table["measured_proportion"].tolist()


@pytest.mark.parametrize("k", [2, "auto"])
def test_small_objects_in_colonies_beat_the_colonies_and_a_faint_slope(k):
    seeds = (np.random.default_rng(0).random(X.shape) < 0.004) & (blobs(0.5, 25) > 0)
    truth = (ndimage.distance_transform_edt(~seeds) < 3.5).astype(np.uint8)
    image = noisy(7 + X / 64 + ndimage.gaussian_filter(90.0 * truth, 0.7), 0.7, np.uint8)
    assert jac(truth, teamseg.segment(image, k).labels) > 0.97


@pytest.mark.parametrize(
    "pattern",
    [X % 20 < 5, X % 3 < 1, (X + Y) % 6 < 1, (X // 24 + Y // 24) % 2, (X % 4 < 1) & (Y % 4 < 1)],
    ids=["stripes", "thin lines", "diagonals", "checkerboard", "dots"],
)
@pytest.mark.parametrize("k", [2, "auto"])
def test_a_regular_pattern_is_a_region(pattern, k):
    labels = teamseg.segment(noisy(60 + 100 * pattern, 8, np.uint8), k).labels
    assert np.mean(labels == pattern + 1) > 0.999


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("lattice", 507), ("bleached", 1006)],
    ids=["stripes that pass for uneven light", "a bleached disc"],
)
def test_objects_come_before_a_broad_rival(kind, seed):
    image, truth = plain.generate(kind, seed)
    labels = teamseg.segment(image, 2).labels
    assert jac(truth, labels) > jac(truth, image > threshold_otsu(image)) - 0.03


def test_two_patterns_of_the_same_two_colours_are_the_regions():
    truth = (X > 90).astype(np.uint8)
    image = noisy(60 + 100 * (np.where(truth, X, Y) % 8 < 4), 8, np.uint8)
    assert jac(truth, teamseg.segment(image, 2).labels) > 0.93


@pytest.mark.parametrize("side", [6, 26])
@pytest.mark.parametrize(("dtype", "dark", "bright"), [(np.uint16, 200, 600), (np.uint8, 8, 20)])
def test_a_saturated_speck_hides_no_region_and_can_be_one(side, dtype, dark, bright):
    truth = blobs(0.3)
    image = noisy(np.where(truth, bright, dark), dark / 8, dtype)
    speck = np.s_[50 : 50 + side, 50 : 50 + side]
    image[speck] = np.iinfo(dtype).max
    truth[speck] = 1
    assert jac(truth, teamseg.segment(image, 2).labels) > 0.99
    truth[speck] = 2
    assert jac(truth, teamseg.segment(image, 3).labels) > 0.98


def test_a_speck_in_one_image_does_not_spoil_a_cohort():
    truths = [blobs(0.3, seed=seed) for seed in range(3)]
    images = [noisy(200 + 400.0 * truth, 20) for truth in truths]
    images[1][20:45, 20:45] = 65535
    assert jac(truths[0], teamseg.fit(images, 2).segment(images[0]).labels) > 0.99


def test_a_saturated_object_on_a_bare_slope_is_no_speck():
    truth = (np.hypot(Y - 60, X - 70) < 11).astype(np.uint8)
    image = np.where(truth, 65535, noisy(300.0 + X, 10)).astype(np.uint16)
    result = teamseg.segment(image, 2, even_illumination=False)
    assert jac(truth, result.labels) == 1


@pytest.mark.parametrize(("k", "blur"), [(3, 0), (5, 1)])
def test_regions_that_are_not_there_stay_empty_with_a_warning(k, blur):
    image = noisy(ndimage.gaussian_filter(60.0 + 100 * blobs(0.3), blur), 8)
    with pytest.warns(teamseg.TeamsegWarning, match="only 2 distinct regions"):
        result = teamseg.segment(image, k)
    assert shares(result) == pytest.approx([0.7, 0.3] + [0] * (k - 2), abs=0.01)


@pytest.mark.parametrize("levels", [(40, 120, 200), (40, 170, 200)])
def test_a_third_level_is_counted(levels):
    truth = np.where(blobs(0.3, 8), 0, 1 + blobs(0.5, 12, seed=1))
    assert jac(truth, teamseg.segment(noisy(np.array(levels)[truth], 5)).labels) > 0.98


def test_a_cohort_finds_the_objects_and_not_the_two_backgrounds():
    truths = [blobs(0.15, 8, seed) for seed in range(2)]
    palettes = np.array([[(20, 20, 20), (130, 20, 20)], [(200, 210, 30), (200, 90, 30)]])
    images = [noisy(palettes[n][truth], 4, np.uint8) for n, truth in enumerate(truths)]
    with warnings.catch_warnings(action="ignore"):
        model = teamseg.fit(images, 2, normalize=False)
        found = [model.segment(image).labels for image in images]
    assert jac(np.hstack(truths), np.hstack(found)) > 0.99


@pytest.mark.parametrize("kind", plain.KINDS)
def test_generated_images_are_no_worse_than_by_otsus_threshold(kind):
    image, truth = plain.generate(kind, 3)
    with warnings.catch_warnings(action="ignore"):
        labels = teamseg.segment(image, 2).labels
    assert jac(truth, labels) > jac(truth, image > threshold_otsu(image)) - 0.02


def discs_of(brightness, radius=8, pitch=30):
    """A square of discs with these brightnesses, and the truth."""
    count = round(len(brightness) ** 0.5)
    inside = np.hypot(*(np.indices((pitch, pitch)) - pitch / 2)) < radius
    light = np.kron(np.reshape(brightness, (count, count)), inside)
    return 20 + ndimage.gaussian_filter(light, 1), light > 0


@pytest.mark.parametrize("seed", range(3))
def test_dim_objects_among_bright_ones_are_counted(seed):
    rng = np.random.default_rng(seed)
    scene, truth = discs_of(rng.permutation([50] * 14 + [130] * 22))
    labels = teamseg.segment(rng.normal(scene, 1.5).astype(np.uint8), 2).labels
    assert ndimage.label(labels == 2)[1] == 36
    assert np.mean(labels[truth] == 2) > 0.9
    assert np.all(labels[ndimage.distance_transform_edt(~truth) > 1.5] == 1)


@pytest.mark.parametrize("seed", range(3))
def test_grainy_objects_leave_no_specks_and_few_holes(seed):
    rng = np.random.default_rng(seed)
    scene, _ = discs_of([100] * 36)
    grainy = 20 + (scene - 20) * rng.normal(1, 0.18, scene.shape)
    labels = teamseg.segment(rng.normal(grainy, 1).clip(0, 255).astype(np.uint8), 2).labels
    assert ndimage.label(labels == 2)[1] == 36
    n_holes = ndimage.label(labels == 1)[1] - 1
    by_threshold = np.count_nonzero((scene > 110) & (grainy < 70))
    assert n_holes < by_threshold / 3
