"""Strokes steer each kind of image: independent pixels, fine phases and broad textures."""

import numpy as np
import pytest
from scipy import ndimage

import napari_teamseg as teamseg

TRUTH = np.tile(np.arange(240) // 80, (240, 1))


def scene(kind):
    noise = np.random.default_rng(0).normal(0, 10, TRUTH.shape)
    if kind == "texture":
        y, x = np.indices(TRUTH.shape)
        return 128 + 50 * np.sin(np.choose(TRUTH, [x, y, 0.7 * (x + y)])) + noise
    image = 60 + 60 * TRUTH + noise
    return image if kind == "independent" else ndimage.gaussian_filter(image, 1)


def strokes(values):
    """A short stroke in each third whose value is not 0."""
    hints = np.zeros(TRUTH.shape, np.uint8)
    for third, value in enumerate(values):
        hints[100:140, 80 * third + 40] = value
    return hints


KINDS = pytest.mark.parametrize("kind", ["independent", "blurred", "texture"])


@pytest.mark.slow
@KINDS
def test_stroke_value_k_is_region_k(kind):
    labels = teamseg.segment(scene(kind), 3, hints=strokes([3, 1, 2])).labels
    assert np.mean(labels == np.array([3, 1, 2])[TRUTH]) > 0.96


@pytest.mark.slow
@KINDS
def test_unpainted_regions_are_still_found(kind):
    labels = teamseg.segment(scene(kind), 3, hints=strokes([0, 0, 1])).labels
    thirds = [np.bincount(labels[third == TRUTH]).argmax() for third in range(3)]
    assert thirds[2] == 1
    assert sorted(thirds) == [1, 2, 3]
    assert np.mean(labels == np.array(thirds)[TRUTH]) > 0.96


@pytest.mark.slow
@KINDS
def test_one_value_on_two_appearances_joins_them(kind):
    labels = teamseg.segment(scene(kind), 2, hints=strokes([1, 2, 1])).labels
    assert np.mean(labels == np.array([1, 2, 1])[TRUTH]) > 0.96


@pytest.mark.slow
@KINDS
@pytest.mark.parametrize("smoothness", ["auto", 300])
@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
def test_painted_pixels_keep_their_value_against_the_evidence(kind, smoothness):
    hints = strokes([1, 2, 3])
    hints[20, 20] = 3
    result = teamseg.segment(scene(kind), 3, hints=hints, smoothness=smoothness)
    np.testing.assert_array_equal(result.labels[hints > 0], hints[hints > 0])
    assert np.all(result.confidence[hints > 0] == 1)


@pytest.mark.slow
@KINDS
def test_unpainted_pixels_give_the_proportions(kind):
    image = scene(kind)[:, 30:]  # equal strokes, unequal regions
    model = teamseg.fit(image, 3, hints=strokes([1, 2, 3])[:, 30:])
    np.testing.assert_allclose(model.proportions, np.array([50, 80, 80]) / 210, atol=0.03)


def test_automatic_k_adds_unpainted_regions():
    assert teamseg.fit(scene("independent"), hints=strokes([0, 1, 0])).n_regions == 3


@pytest.mark.parametrize("option", [{"hints": strokes([1, 2, 3])}, {"texture": True}])
def test_the_published_method_takes_no_additions(option):
    with pytest.raises(ValueError, match='Give method="refined"'):
        teamseg.segment(scene("independent"), 3, method="paper", **option)


def grainy_disc_on_glass():
    """A grainy disc of radius 70 on smooth glass, blurred as by a lens; and the true disc."""
    rng = np.random.default_rng(0)
    y, x = np.indices((240, 240))
    disc = np.hypot(y - 120, x - 120) < 70
    grain = ndimage.gaussian_filter(rng.normal(0, 50, disc.shape), 1)
    return ndimage.gaussian_filter(np.where(disc, 110 + grain, 240), 1), disc, rng


def test_strokes_far_from_a_border_leave_no_halo():
    image, disc, rng = grainy_disc_on_glass()
    hints = np.zeros(disc.shape, np.uint8)
    hints[100:103, 90:150] = hints[140:143, 90:150] = 1
    hints[10:13, 20:80] = hints[225:228, 160:220] = 2
    labels = teamseg.segment(rng.normal(image, 3), 2, hints=hints).labels
    halo_width = (np.sum(labels == 1) - disc.sum()) / (2 * np.pi * 70)
    assert abs(halo_width) < 0.25


def test_a_stroke_on_a_pale_hole_keeps_such_holes_in_their_region():
    image, disc, rng = grainy_disc_on_glass()
    holes = np.zeros_like(disc)
    for y, x in ((80, 100), (120, 160), (160, 110), (118, 70)):
        holes[y : y + 7, x : x + 7] = True
    image[holes] = 240
    hints = np.zeros(disc.shape, np.uint8)
    hints[100:103, 90:150] = hints[140:143, 90:150] = hints[80:87, 100:107] = 1
    hints[120:127, 160:167] = 1
    hints[10:13, 20:80] = hints[225:228, 160:220] = 2
    labels = teamseg.segment(rng.normal(image, 3), 2, hints=hints).labels
    assert np.all(labels[holes] == 1)


def test_pale_specks_that_no_stroke_crosses_stay_in_their_region():
    image, disc, rng = grainy_disc_on_glass()
    y, x = np.indices(disc.shape)
    specks = (y % 20 > 15) & (x % 20 > 15) & (np.hypot(y - 120, x - 120) < 60)
    image[specks] = 200
    hints = np.zeros(disc.shape, np.uint8)
    hints[104:107, 90:150] = hints[144:147, 90:150] = 1
    hints[10:13, 20:80] = hints[225:228, 160:220] = 2
    labels = teamseg.segment(rng.normal(image, 3), 2, hints=hints).labels
    assert np.mean(labels[specks] == 1) > 0.95
