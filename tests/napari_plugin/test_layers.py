"""segment_layer: axes, geometry, calibration, pyramids and channels."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from napari.components import ViewerModel
from napari.layers import Image, Labels

import napari_teamseg as teamseg
from napari_teamseg._api import memory
from napari_teamseg._napari.layers.images.axes_and_size import guess_axes


def random_geometry(seed, ndim=2):
    """Every transform at once, acting on the last two axes."""
    rng = np.random.default_rng(seed)
    affine, shear = np.eye(ndim + 1), np.eye(ndim)
    affine[-3:-1, -3:] += rng.uniform(-0.3, 0.3, (2, 3))
    shear[-2, -1] = rng.uniform(-0.5, 0.5)
    return {
        "scale": np.r_[[1] * (ndim - 2), np.full(2, rng.uniform(0.3, 2))],
        "translate": np.r_[[0] * (ndim - 2), rng.uniform(-50, 50, 2)],
        "rotate": rng.uniform(0, 360),
        "shear": shear,
        "affine": affine,
    }


def test_the_layer_is_named_added_and_carries_its_table(picture, truth, plain):
    viewer = ViewerModel()
    image = viewer.add_image(picture(truth), name="section")
    labels = teamseg.segment_layer(image, viewer, **plain)
    assert viewer.layers["section regions"] is labels
    np.testing.assert_array_equal(labels.data, truth)
    features = labels.features
    assert features["index"].tolist() == [0, 1, 2, 3]
    assert features["pixels"].tolist() == [0, 1024, 2048, 3072]
    assert features["measured_proportion"].tolist() == pytest.approx([0, 1 / 6, 1 / 3, 1 / 2])
    assert set(features["unit"]) == {"pixels"}
    assert not features.isna().any(axis=None)
    assert labels.metadata["teamseg_model"].n_regions == 3


@pytest.mark.parametrize("seed", range(4))
def test_labels_lie_on_the_image_and_areas_follow_its_transform(picture, truth, plain, seed):
    image = Image(picture(truth), units="um", **random_geometry(seed))
    labels = teamseg.segment_layer(image, **plain)
    for point in [(0, 0), (63, 0), (10, 95)]:
        np.testing.assert_allclose(labels.data_to_world(point), image.data_to_world(point))
    corner, down, right = (np.array(image.data_to_world(p)) for p in [(0, 0), (1, 0), (0, 1)])
    pixel = abs(np.linalg.det([down - corner, right - corner]))
    np.testing.assert_allclose(labels.features["area"], labels.features["pixels"] * pixel)
    assert not np.shares_memory(labels.affine.affine_matrix, image.affine.affine_matrix)
    assert labels.units == image.units


@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
@pytest.mark.parametrize("mixing", [0, 0.3])
def test_a_first_channel_axis_is_dropped(picture, truth, plain, mixing):
    geometry = random_geometry(5, ndim=3)
    geometry["shear"][0, 1], geometry["affine"][1, 0] = mixing, mixing
    image = Image(np.moveaxis(picture(truth), -1, 0), **geometry)
    labels = teamseg.segment_layer(image, axes="CYX", **plain)
    np.testing.assert_array_equal(labels.data, truth)
    np.testing.assert_allclose(labels.data_to_world((7, 9)), image.data_to_world((0, 7, 9))[1:])


def test_with_channels_inside_the_labels_follow_the_z_slider_on_every_channel(picture, plain):
    truth = np.repeat(np.uint8([1, 2, 3]), 4)[:, None, None] * np.ones((24, 24), np.uint8)
    viewer = ViewerModel()
    image = viewer.add_image(np.moveaxis(picture(truth), -1, 1))
    labels = teamseg.segment_layer(image, viewer, axes="ZCYX", **plain)
    assert viewer.dims.nsteps == (12, 3, 24, 24)
    for z, channel in [(0, 2), (5, 0), (6, 1), (11, 2)]:
        viewer.dims.current_step = (z, channel, 0, 0)
        assert labels.get_value((z, channel, 5, 5), world=True) == truth[z, 5, 5]
    assert labels.features["volume"].tolist() == [0, 2304, 2304, 2304]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("calibration", "area", "unit"),
    [
        ({"scale": (0.5, 0.5), "units": "um"}, 256, "µm²"),
        ({"affine": np.diag([0.5, 0.5, 1]), "units": "micron"}, 256, "µm²"),
        ({"scale": (2, 2), "affine": np.diag([0.25, 0.25, 1]), "units": "um"}, 256, "µm²"),
        ({"scale": (500, 0.5), "units": ("nm", "um")}, 256, "µm²"),
        ({"scale": (-0.5, 0.5), "units": "mm"}, 256, "mm²"),
        ({"scale": (0.5, 0.5)}, 256, "units²"),
        ({"rotate": 30, "translate": (5, 5)}, 1024, "pixels"),
    ],
)
def test_pixel_size_wherever_the_layer_keeps_it(picture, truth, plain, calibration, area, unit):
    row = teamseg.segment_layer(Image(picture(truth), **calibration), **plain).features.iloc[1]
    assert (row["pixels"], row["area"], row["unit"]) == (1024, pytest.approx(area), unit)


@pytest.mark.parametrize(
    ("given", "area", "unit"),
    [({"spacing": 2, "unit": "mm"}, 4096, "mm²"), ({"unit": "nm"}, 256e6, "nm²")],
)
def test_a_given_calibration_replaces_or_converts_the_layer_s(
    picture, truth, plain, given, area, unit
):
    image = Image(picture(truth), scale=(0.5, 0.5), units="um")
    row = teamseg.segment_layer(image, **plain, **given).features.iloc[1]
    assert (row["area"], row["unit"]) == (pytest.approx(area), unit)


def test_axes_and_pixel_size_that_napari_s_reader_drops_come_from_the_file(
    tmp_path, picture, truth, plain
):
    stack = np.moveaxis(picture(np.stack([truth] * 5))[..., :2], -1, 1)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 2}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(2, 2), metadata=metadata)
    (image,) = ViewerModel().open(tmp_path / "a.tif", plugin="napari")
    row = teamseg.segment_layer(image, **plain).features.iloc[1]
    assert (row["volume"], row["unit"]) == (pytest.approx(5 * 1024 * 0.5), "µm³")


@pytest.mark.parametrize("shape", [(2, 64, 64), (5, 100, 100), (2, 128, 128, 3)])
def test_an_ambiguous_layer_is_refused_with_the_choices(shape):
    with pytest.raises(ValueError, match='axes="'):
        teamseg.segment_layer(Image(np.zeros(shape, np.uint8)), n_regions=2)


@pytest.mark.parametrize(
    ("shape", "layer", "guess"),
    [
        ((64, 64), {}, ("YX", True)),
        ((64, 64, 3), {}, ("YXC", True)),
        ((2, 64, 64), {}, ("CYX", False)),
        ((9, 64, 64), {}, ("ZYX", False)),
        ((9, 64, 64), {"axis_labels": ("time", "y", "x")}, ("TYX", True)),
        ((2, 64, 64, 3), {"rgb": True}, ("ZYXC", False)),
        ((2, 64, 64, 3), {"rgb": False}, ("ZYXC", False)),
        ((17, 2, 64, 64), {}, ("ZCYX", False)),
        ((8, 9, 64, 64), {}, ("TZYX", False)),
        ((8, 2, 9, 64, 64), {}, ("TCZYX", False)),
    ],
)
def test_the_guess_and_whether_it_is_one(shape, layer, guess):
    assert guess_axes(Image(np.zeros(shape, np.uint8), **layer)) == guess


@pytest.mark.parametrize(("rgb", "axes"), [(True, "TYX"), (True, "TYXC"), (False, "TYXC")])
def test_a_colour_series_with_rgb_on_and_off(picture, truth, plain, rgb, axes):
    series = np.stack([truth, truth[:, ::-1]])
    image = Image(picture(series), rgb=rgb)
    labels = teamseg.segment_layer(image, axes=axes, **plain)
    assert labels.ndim == image.ndim
    np.testing.assert_array_equal(labels.data.squeeze(), series)
    assert labels.features["pixels"].tolist() == [0, 2048, 4096, 6144]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
def test_the_fourth_channel_is_opacity_only_in_an_rgb_layer(picture, truth, plain, dtype):
    rgba = np.dstack([picture(truth), np.full(truth.shape, 255)]).astype(dtype)
    rgba[:8, :, 3] = 0
    rgba = rgba if dtype is np.uint8 else rgba / 255
    shown = teamseg.segment_layer(Image(rgba, rgb=True), **plain).data
    assert not shown[:8].any()
    np.testing.assert_array_equal(shown[8:], truth[8:])
    two = {**plain, "n_regions": 6}
    assert teamseg.segment_layer(Image(rgba, rgb=False), axes="YXC", **two).data.all()


@pytest.mark.parametrize("wrap", [da.from_array, zarr.array, xr.DataArray])
def test_lazy_and_labelled_arrays(picture, truth, plain, wrap):
    labels = teamseg.segment_layer(Image(wrap(picture(truth))), **plain)
    np.testing.assert_array_equal(labels.data, truth)


def test_layers_are_channels_and_each_counts(truth, plain):
    rng = np.random.default_rng(0)
    first = rng.normal(np.where(truth == 3, 30_000, 5_000), 300).astype(np.uint16)
    second = rng.normal(np.where(truth == 2, 0.9, 0.1), 0.01).astype(np.float32)
    labels = teamseg.segment_layer([Image(first), Image(second)], **plain).data
    assert len(set(zip(truth.ravel(), labels.ravel(), strict=True))) == 3
    assert set(np.unique(labels)) == {1, 2, 3}


def test_layers_that_are_not_one_image_are_refused(picture, truth):
    grey = picture(truth, grey=True)
    with pytest.raises(ValueError, match="one shape"):
        teamseg.segment_layer([Image(grey), Image(grey[1:])])
    with pytest.raises(ValueError, match="do not lie on each other"):
        teamseg.segment_layer([Image(grey), Image(grey, translate=(0, 3))])
    with pytest.raises(TypeError, match="Image layer"):
        teamseg.segment_layer(Labels(truth))


@pytest.fixture
def pyramid(picture, truth):
    return [picture(np.kron(truth, np.ones((step, step), np.uint8))) for step in (4, 2, 1)]


@pytest.mark.parametrize("level", [None, 1, 2])
def test_any_level_covers_the_image_and_gives_the_same_areas(pyramid, plain, level):
    geometry = random_geometry(1)
    image = Image(pyramid, multiscale=True, units="um", **geometry)
    labels = teamseg.segment_layer(image, level=level, **plain)
    assert labels.data.shape == pyramid[level or 0].shape[:2]
    for own, full in [((0, 0), (0, 0)), (labels.data.shape, (256, 384))]:
        corners = labels.data_to_world(np.subtract(own, 0.5))
        np.testing.assert_allclose(corners, image.data_to_world(np.subtract(full, 0.5)))
    pixel = geometry["scale"].prod() * np.linalg.det(geometry["affine"])
    assert labels.features["area"][1] == pytest.approx(16 * 1024 * pixel)


def test_the_finest_level_that_fits_is_taken_and_named(pyramid, plain, monkeypatch):
    monkeypatch.setattr(memory, "bytes_needed", lambda s, o=None: 2**60 * (s.n_pixels > 30_000))
    with pytest.warns(teamseg.TeamsegWarning, match="level 1"):
        labels = teamseg.segment_layer(Image(pyramid, multiscale=True, name="slide"), **plain)
    assert (labels.name, labels.data.shape) == ("slide regions (level 1)", (128, 192))
    assert labels.features.loc[1, ["area", "unit"]].tolist() == [16 * 1024, "pixels"]


def test_a_huge_volume_is_refused_at_once_and_a_misplaced_number_too():
    image = Image(da.zeros((2048,) * 3, dtype=np.uint8, chunks=(1, 2048, 2048)))
    with pytest.raises(teamseg.TooLargeError, match="out="):
        teamseg.segment_layer(image, axes="ZYX")
    with pytest.raises(TypeError, match="n_regions=3"):
        teamseg.segment_layer(image, 3)


def test_out_gives_multiscale_labels_with_their_table(tmp_path, picture, truth, plain):
    image = Image(picture(truth), translate=(3, 4))
    labels = teamseg.segment_layer(image, out=tmp_path / "labels.zarr", **plain)
    assert labels.multiscale
    np.testing.assert_array_equal(labels.data[0], truth)
    assert labels.features["pixels"].tolist() == [0, 1024, 2048, 3072]
    assert labels.data_to_world((0, 0)) == (3, 4)


def test_the_store_of_a_coarse_level_says_where_the_layer_lay(tmp_path, pyramid, plain):
    image = Image(pyramid, multiscale=True, scale=(0.5, 0.5), translate=(30, 40), units="um")
    labels = teamseg.segment_layer(image, level=1, out=tmp_path / "labels.zarr", **plain)
    (stated,) = zarr.open_group(tmp_path / "labels.zarr", mode="r").attrs["ome"]["multiscales"]
    scale, shift = stated["datasets"][0]["coordinateTransformations"]
    assert scale["scale"] == labels.scale.tolist() == [1, 1]
    assert shift["translation"] == labels.translate.tolist() == [30.25, 40.25]


@pytest.mark.slow
def test_segment_layer_needs_no_widgets():
    code = (
        "import sys, napari_teamseg; napari_teamseg.segment_layer;"
        "assert not {'qtpy.QtWidgets', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
