import numpy as np
import pytest
from scipy import ndimage

import napari_teamseg as teamseg
from napari_teamseg._core.paper.quantizer import Tree
from napari_teamseg._core.quantize import texture
from napari_teamseg._core.quantize.codebooks import choose_colors, choose_textures
from napari_teamseg._core.quantize.scaling import Scaling
from napari_teamseg._image.patch import Patch


def quantize(patch, n_colors, seed=0):
    encoder, _ = choose_colors([patch], n_colors, seed)
    return encoder.encode(patch), encoder.palette


def patch_of(image, valid=None):
    return Patch(np.ascontiguousarray(np.atleast_3d(image))[None], valid)


@pytest.mark.parametrize("seed", range(4))
def test_tree_centres_are_the_means_of_their_cells(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(seed + 1, 3000)).astype(np.float32)
    stretch = np.diag(rng.uniform(1, 3, len(points)))
    tree = Tree.fit(points, 20, stretch)
    codes = tree.codes(points)
    means = [points[:, codes == code].mean(axis=1) for code in range(20)]
    np.testing.assert_allclose(tree.centres, means, atol=1e-3)
    assert np.all(np.diff(tree.centres.sum(axis=1)) >= 0)


def test_tree_finds_separate_clusters_of_unequal_size():
    rng = np.random.default_rng(0)
    truth = rng.choice(4, 4000, p=[0.7, 0.2, 0.08, 0.02])
    centres = np.array([[0, 0], [5, -2], [0, 6], [9, 9]])
    points = (centres[truth] + rng.normal(0, 0.2, (4000, 2))).T.astype(np.float32)
    np.testing.assert_array_equal(Tree.fit(points, 4).codes(points), truth)


def test_only_the_default_method_spends_many_codes_on_flat_glass():
    rng = np.random.default_rng(0)
    image = rng.normal((150, 90, 160), 20, (120, 120, 3))
    image[:, :80] = rng.normal(240, 2.5, (120, 80, 3))
    image = image.clip(0, 255).astype(np.uint8)

    def codes_on_glass(codes):
        return len(np.unique(codes[..., :80]))

    patch = patch_of(image)
    published = teamseg.fit(image, 2, method="paper", radius=1, n_colors=128)._data.fit.encoder
    refined, _ = choose_colors([patch], 128, 0, refined=True)
    assert codes_on_glass(teamseg.quantize(image, 128)[0]) == 1
    assert codes_on_glass(published.encode(patch)) == 1
    assert codes_on_glass(refined.encode(patch)) > 4


def test_grey_bytes_keep_their_levels():
    image = np.random.default_rng(0).integers(40, 90, (30, 30), dtype=np.uint8)
    codes, palette = quantize(patch_of(image), 256)
    np.testing.assert_array_equal(codes[0], image)
    np.testing.assert_array_equal(palette[:, 0], np.arange(256))


def test_few_colours_are_kept_exactly():
    colors = np.array([[10, 200, 30], [200, 10, 30], [255, 255, 255], [0, 0, 1]], np.uint8)
    image = colors[np.random.default_rng(0).integers(4, size=(40, 40))]
    codes, palette = quantize(patch_of(image), 256)
    assert len(palette) == 4
    np.testing.assert_allclose(palette[codes[0]], image, atol=0.05)


def test_specks_that_the_sample_misses_still_get_a_colour():
    image = np.zeros((1500, 1500), np.uint16)
    image[700:702, 700:702] = 900
    codes, palette = quantize(patch_of(image), 16)
    np.testing.assert_array_equal(palette[codes[0], 0], image)


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.astype(np.uint16) * 257,
        lambda a: np.rint(a * (4095 / 255)).astype(np.uint16) + 33000,
        lambda a: (a / 255 * 1e-9).astype(np.float32),
        lambda a: a - 128.0,
    ],
)
def test_a_scene_scales_to_the_same_numbers_in_every_type(convert):
    pixels = np.random.default_rng(0).integers(10, 240, (5000, 1), dtype=np.uint8)
    other = convert(pixels)
    expected = Scaling.fit(pixels).apply(pixels)
    np.testing.assert_allclose(Scaling.fit(other).apply(other), expected, atol=1e-6)


def test_values_at_the_end_of_floating_point_are_refused():
    with pytest.raises(ValueError, match="Multiply the image"):
        Scaling.fit(np.array([[0.0], [1e-320], [3e-320]]))


@pytest.mark.parametrize("shape", [(2, 9, 31), (1, 1, 5), (1, 3, 1)])
def test_blur_equals_scipy(shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    expected = ndimage.gaussian_filter(image, 1.5, mode="nearest", radius=4, axes=(1, 2))
    np.testing.assert_allclose(texture._blurred(image, 1.5), expected, atol=1e-6)


@pytest.mark.parametrize("angle", [0, 30, 90, 135])
def test_texture_of_a_ramp_is_its_slope_and_direction(angle):
    y, x = np.mgrid[:64, :64]
    turn = np.deg2rad(angle)
    ramp = (0.05 * (x * np.cos(turn) + y * np.sin(turn))).astype(np.float32)
    features = texture.describe(ramp[None], None)[:, 0, 16, 16]
    expected = [np.log(0.05), np.cos(2 * turn), np.sin(2 * turn)] * 2
    np.testing.assert_allclose(features, expected, atol=0.01)


def test_texture_ignores_pixels_left_out_and_sees_no_edge_at_the_rim():
    rng = np.random.default_rng(0)
    valid = np.ones((1, 41, 47), bool)
    valid[0, 10:25, 13:30] = False
    flat = np.full(valid.shape, 0.5, np.float32)
    holed = np.where(valid, flat, rng.random(valid.shape, np.float32))
    kept = valid[0, ::2, ::2]
    np.testing.assert_allclose(
        texture.describe(holed, valid)[:, 0, kept],
        texture.describe(flat, None)[:, 0, kept],
        atol=1e-3,
    )


def test_texture_codes_do_not_depend_on_the_boxes_they_are_made_in():
    image = ndimage.gaussian_filter(np.random.default_rng(0).random((401, 683)), 1)
    patch = patch_of(image)
    plain, _ = choose_colors([patch], 32, 0, refined=True, even=False)
    encoder, (codes,) = choose_textures(plain, [patch], 0)
    features = texture.describe(plain.scaling.apply(patch.values)[0], None)
    whole = encoder.textures.codes(features).repeat(2, 1).repeat(2, 2)[:, :401, :683]
    np.testing.assert_array_equal(codes, whole)
    np.testing.assert_array_equal(encoder.encode(patch), plain.encode(patch) * 64 + whole)


@pytest.mark.parametrize(("n_channels", "dtype"), [(3, "u1"), (2, "u1"), (1, "u2")])
def test_remembered_colours_get_the_codes_of_the_tree(n_channels, dtype):
    """Also when two encoders take turns."""
    rng = np.random.default_rng(0)
    patch = Patch((rng.integers(0, 40, (1, 300, 700, n_channels)) * 6).astype(dtype))
    first, second = (choose_colors([patch], count, 0)[0] for count in (16, 30))
    for encoder in (first, second, first, first):
        expected = encoder.colors.codes(encoder.scaling.apply(patch.values))
        np.testing.assert_array_equal(encoder.color_codes(patch), expected)
