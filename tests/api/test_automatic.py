"""What the refined method chooses and finds by itself, on scenes whose truth is known."""

import warnings

import numpy as np
import pytest
import synthetic
from scipy import ndimage
from scores import jac
from skimage import data

import napari_teamseg as teamseg
from napari_teamseg._image.prepare import prepare
from napari_teamseg._image.source import Source


def blobs(size, width, share, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), width)
    return (field > np.quantile(field, 1 - share)).astype(np.uint8)


def noise(shape, sigma, seed=1):
    return np.random.default_rng(seed).normal(0, sigma, shape)


def disc(size):
    y, x = np.mgrid[:size, :size]
    return (np.hypot(y - 0.45 * size, x - 0.55 * size) < 0.3 * size).astype(np.uint8)


def weave(truth):
    """Stripes that run one way in one region and the other way in the other."""
    y, x = np.indices(truth.shape)
    return 128 + 50 * np.sin(np.where(truth, x, y)) + noise(truth.shape, 10)


def light(size, kind):
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    return {"ramp": 1 + 0.4 * x, "vignette": np.exp(-0.5 * (x**2 + y**2))}[kind]


@pytest.mark.slow
@pytest.mark.parametrize("process", synthetic.PROCESSES)
@pytest.mark.parametrize("number", [1, 4])
def test_the_papers_images_need_no_settings(process, number):
    truth = synthetic.mask(number, 300)
    result = teamseg.segment(synthetic.image(truth, process, 0))
    assert (result.model.n_regions, result.model.radius) == (number + 1, 1)
    assert jac(truth, result.labels) > 0.97
    shares = np.bincount(truth.ravel()) / truth.size
    np.testing.assert_allclose(np.sort(result.model.proportions), np.sort(shares), atol=0.02)


@pytest.mark.parametrize("shape", [(30, 30), (200, 200), (128, 128, 3)])
@pytest.mark.parametrize("blur", [0, 0.8])
def test_noise_is_one_region(shape, blur):
    image = ndimage.gaussian_filter(noise(shape, 1), blur, axes=(0, 1))
    result = teamseg.segment(image)
    assert result.table["measured_proportion"].tolist() == [1]


@pytest.mark.parametrize("size", [16, 32, 100])
def test_k_is_found_in_small_images(size):
    truth = np.tile(np.arange(size) * 3 // size, (size, 1))
    colors = np.array([[200, 60, 60], [60, 200, 60], [60, 60, 200]])
    result = teamseg.segment(colors[truth] + noise((size, size, 3), 15))
    assert result.model.n_regions == 3
    assert jac(truth, result.labels) == 1


def test_regions_that_differ_only_in_variance():
    truth = disc(200)
    result = teamseg.segment(noise(truth.shape, 1) * np.where(truth, 10, 25))
    assert jac(truth, result.labels) > 0.98


def test_small_blurred_objects_keep_their_area():
    truth = blobs(256, 5, 0.2)
    result = teamseg.segment(ndimage.gaussian_filter(60.0 + 80 * truth, 1) + noise(truth.shape, 5))
    assert result.model.radius < 8
    assert not result.model.texture
    assert result.table["measured_proportion"].tolist() == pytest.approx([0.8, 0.2], abs=0.005)


@pytest.mark.parametrize(("width", "share"), [(2, 0.2), (4, 0.003)])
def test_specks_are_found(width, share):
    truth = blobs(400, width, share)
    result = teamseg.segment(40 + 150 * truth + noise(truth.shape, 8), 2)
    assert jac(truth, result.labels) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("k", [2, "auto"])
@pytest.mark.parametrize("seed", range(2))
def test_shades_of_an_empty_background_do_not_beat_sparse_nuclei(k, seed):
    rng = np.random.default_rng(seed)
    truth = ndimage.distance_transform_edt(rng.random((512, 512)) > 2e-4) < 5
    haze = 6 * blobs(512, 30, 0.5, seed)
    image = ndimage.gaussian_filter(100 + haze + 900.0 * truth, 1) + noise(truth.shape, 4)
    assert jac(truth, teamseg.segment(image.astype(np.uint16), k).labels) > 0.9


def test_rare_bright_spots_are_not_taken_for_hot_pixels():
    truth = ndimage.binary_dilation(
        np.random.default_rng(0).random((512, 512)) < 4e-5, iterations=3
    )
    image = (np.where(truth, 3000, 100) + noise(truth.shape, 10)).astype(np.uint16)
    assert jac(truth, teamseg.segment(image, 2).labels) > 0.9


@pytest.mark.parametrize("corner", [100, 620, 1010])
@pytest.mark.slow
def test_one_small_focus_in_a_large_image_is_found(corner):
    truth = np.tile(np.arange(1400) // 700, (1400, 1))
    truth[corner : corner + 50, corner : corner + 50] = 2
    image = np.array([50, 120, 200])[truth] + noise(truth.shape, 10)
    assert jac(truth, teamseg.segment(image.astype(np.uint8), 3).labels) > 0.99


def test_a_bright_cell_is_not_joined_with_its_dark_halo():
    image = data.cell()
    assert jac(image > 130, teamseg.segment(image, 2).labels) > 0.9


def test_an_interlaced_mask_is_enough():
    truth = disc(128)
    mask = np.zeros(truth.shape, bool)
    mask[::2] = True
    labels = teamseg.segment(60 + 90 * truth + noise(truth.shape, 8), 2, mask=mask).labels
    np.testing.assert_array_equal(labels, (truth + 1) * mask)


def test_close_but_crisp_phases_stay_apart():
    truth = synthetic.mask(3, 256)
    image = ndimage.gaussian_filter(np.array([0, 12, 100, 200])[truth] + noise(truth.shape, 3), 1)
    assert jac(truth, teamseg.segment(image, 4).labels) > 0.95


def test_texture_is_chosen_when_colour_says_nothing():
    truth = disc(256)
    result = teamseg.segment(weave(truth))
    assert (result.model.n_regions, result.model.texture) == (2, True)
    assert jac(truth, result.labels) > 0.95


def test_real_textures_become_broad_regions_with_round_borders():
    truth = disc(384)
    image = np.where(truth, data.brick()[:384, :384], data.grass()[:384, :384])
    result = teamseg.segment(image, 2)
    assert result.model.radius >= 8
    assert jac(truth, result.labels) > 0.93


def test_smoothness_follows_the_radius_and_broad_means_shorter_borders():
    image = data.immunohistochemistry()
    fine, broad = (teamseg.segment(image, 2, radius=radius) for radius in (2, 32))
    assert (fine.model.smoothness, broad.model.smoothness) == (2, 12.8)
    borders = [np.count_nonzero(np.diff(result.labels)) for result in (fine, broad)]
    assert borders[0] > 1.5 * borders[1]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ramp", "vignette"])
@pytest.mark.parametrize("width", [4, 25])
def test_uneven_light_is_not_a_region(kind, width):
    truth = blobs(384, width, 0.3)
    image = (100 + 45 * truth) * light(384, kind) + noise(truth.shape, 5)
    result = teamseg.segment(image)
    assert result.model.n_regions == 2
    assert jac(truth, result.labels) > 0.98


def test_uneven_light_is_found_among_many_borders():
    fields = [ndimage.gaussian_filter(noise((400, 400), 1, seed), 12) for seed in range(3)]
    truth = np.argmax(fields, axis=0)
    image = (90 + 55 * truth + noise(truth.shape, 8)) * light(400, "vignette") ** 0.6
    assert jac(truth, teamseg.segment(image, 3).labels) > 0.98


def test_light_alone_is_one_region_unless_it_is_kept():
    image = 100 * light(256, "vignette") + noise((256, 256), 4)
    assert teamseg.segment(image).model.n_regions == 1
    kept = teamseg.segment(image, 2, even_illumination=False).labels
    assert (kept[0, 0], kept[128, 128]) == (1, 2)


def test_a_model_evens_each_image_by_its_own_light():
    truth = blobs(384, 20, 0.3)
    scene = 100 + 45.0 * truth
    model = teamseg.fit(scene + noise(truth.shape, 6), 2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", teamseg.TeamsegWarning)  # the value range has widened
        labels = model.segment(scene * light(384, "ramp") + noise(truth.shape, 5, 2)).labels
    assert jac(truth, labels) > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_steps_between_regions_are_not_taken_for_light(seed):
    truth = np.tile(np.arange(320) * (seed + 2) // 320, (320, 1))
    image = 60 + 30 * truth + noise(truth.shape, 10, seed)
    result = teamseg.segment(image)
    assert prepare(Source.open(image)).shading is None
    assert jac(truth, result.labels) > 0.99


def test_hot_pixels_do_not_move_real_regions():
    image = data.immunohistochemistry() * np.uint16(16) + np.uint16(33000)
    hot = image.copy()
    hot[tuple(np.random.default_rng(0).integers(512, size=(2, 40)))] = 65535
    assert np.mean(teamseg.segment(hot, 3).labels == teamseg.segment(image, 3).labels) > 0.99


def test_too_many_regions_are_reported_and_left_empty():
    truth = disc(128)
    with pytest.warns(teamseg.TeamsegWarning) as caught:
        result = teamseg.segment(60 + 90 * truth + noise(truth.shape, 8), 4)
    assert any("only 2 distinct regions" in str(warning.message) for warning in caught)
    assert result.table["pixels"].tolist() == [np.sum(truth == 0), np.sum(truth == 1), 0, 0]


def test_barely_distinguishable_regions_are_reported():
    truth = np.tile(np.arange(400) // 200, (400, 1))
    with pytest.warns(teamseg.TeamsegWarning) as caught:
        teamseg.segment(100 + 6 * truth + noise(truth.shape, 20), 2)
    assert any("1 and 2 are barely distinguishable" in str(w.message) for w in caught)


def test_smoothing_a_region_away_is_reported():
    truth = blobs(200, 3, 0.25)
    with pytest.warns(teamseg.TeamsegWarning) as caught:
        teamseg.segment(60 + 90 * truth + noise(truth.shape, 8), 2, smoothness=500)
    assert any(
        "disagree (75% and 100%)" in str(w.message) or "disagree (25% and 0%)" in str(w.message)
        for w in caught
    )


def test_confidence_is_low_where_labels_are_wrong():
    truth = blobs(256, 6, 0.4)
    result = teamseg.segment(100 + 30 * truth + noise(truth.shape, 20), 2)
    wrong = result.labels - 1 != truth
    assert 0.005 < wrong.mean() < 0.1
    assert result.confidence[wrong].mean() < 0.75
    assert result.confidence[~wrong].mean() > 0.9


def test_the_shadows_in_one_texture_do_not_go_to_a_darker_one():
    rng, (y, x) = np.random.default_rng(0), np.indices((256, 256))
    truth = np.where(x < 110, 1, np.where(y < 150, 0, 2))
    grain = ndimage.gaussian_filter(rng.normal(size=truth.shape), 4)
    light = (1 + grain / grain.std() * np.where(truth == 1, 0.3, 0.09)).clip(0.2, 1.05)
    colors = np.array([(150, 100, 50), (205, 140, 115), (130, 175, 200)])
    image = rng.normal(colors[truth] * light[..., None], 3).clip(0, 255).astype(np.uint8)
    assert np.mean(teamseg.segment(image, 3).labels == 1 + truth) > 0.99
