"""The same scene gives the same regions, however its values are stored."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from skimage import data

import napari_teamseg as teamseg


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    buffer = np.zeros(4 * array.size + 1, np.uint8)[1:].view(np.float32).reshape(array.shape)
    buffer[...] = array
    return buffer


TYPES = {
    "uint16 x 257": lambda a: a * np.uint16(257),
    "12 bits on 33,000": lambda a: a * np.uint16(16) + np.uint16(33_000),
    "int8": lambda a: (a.astype(int) - 128).astype(np.int8),
    "int16": lambda a: (a.astype(int) * 100 - 20_000).astype(np.int16),
    "low int32": lambda a: a + np.int32(-(2**31)),
    "high uint32": lambda a: a + np.uint32(2**32 - 256),
    "int64": lambda a: a.astype(np.int64),
    "low int64": lambda a: a + np.int64(-(2**63)),
    "high uint64": lambda a: a + np.uint64(2**64 - 256),
    "all of uint64": lambda a: a * np.uint64(2**56),
    "float16": lambda a: (a / 255).astype(np.float16),
    "float32": lambda a: (a / 255).astype(np.float32),
    "near 1e-9": lambda a: (a * 1e-11).astype(np.float32),
    "near 1e-200": lambda a: a * 1e-202,
    "near 1e200": lambda a: a * 1e198,
    "float64 on 1e12": lambda a: a + 1e12,
    "long double": lambda a: a.astype(np.longdouble),
    "big-endian uint16": lambda a: (a * np.uint16(3)).astype(">u2"),
    "big-endian float": lambda a: a.astype(">f8"),
}
LAYOUTS = {
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "dask": lambda a: da.from_array(a, chunks=17),
    "zarr": lambda a: zarr.array(a, chunks=(32,) * a.ndim),
    "xarray": xr.DataArray,
    "lazy xarray": lambda a: xr.DataArray(da.from_array(a, chunks=40)),
}


@pytest.mark.parametrize("grey", [False, True], ids=["rgb", "grey"])
@pytest.mark.parametrize("name", TYPES)
@pytest.mark.slow
def test_every_type_gives_the_true_regions(scene, name, grey):
    image, truth = scene()
    image = TYPES[name](image[..., 1] if grey else image)
    before = image.copy()
    result = teamseg.segment(image, 3)
    assert result.labels.dtype == np.uint8
    assert (result.labels == truth).mean() >= 0.99
    np.testing.assert_array_equal(result.model.segment(image).labels, result.labels)
    np.testing.assert_array_equal(image, before)


@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")  # diagnose about real tissue
@pytest.mark.parametrize("grey", [False, True], ids=["rgb", "grey"])
@pytest.mark.slow
def test_real_tissue_gives_the_same_regions_in_every_type(grey):
    image = data.immunohistochemistry()[100:260, 100:300]
    image = image[..., 2] if grey else image
    expected = teamseg.segment(image, 3).labels
    for name in ("uint16 x 257", "12 bits on 33,000", "int8", "float32", "near 1e-9", "low int64"):
        assert (teamseg.segment(TYPES[name](image), 3).labels == expected).mean() >= 0.99, name


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYOUTS)
def test_every_container_gives_the_very_same_result(scene, name):
    image, _ = scene()
    expected, result = teamseg.segment(image, 3), teamseg.segment(LAYOUTS[name](image), 3)
    assert type(result.labels) is np.ndarray
    np.testing.assert_array_equal(result.labels, expected.labels)
    assert result.table.equals(expected.table)


def test_a_lazy_image_is_computed_once_and_keeps_its_mask(scene):
    image, truth = scene()
    hidden = np.broadcast_to(np.indices(truth.shape)[0, ..., None] > 60, image.shape)
    computed = []

    def compute(block):
        computed.append(block.shape)
        return block

    masked = da.ma.masked_array(da.from_array(image, (36, 90, 3)), hidden)
    result = teamseg.segment(masked.map_blocks(compute, meta=masked._meta), 3)
    assert (result.labels == truth * ~hidden[..., 0]).mean() >= 0.99
    assert computed == [(36, 90, 3)] * 2


def test_mapped_and_unaligned_memory(scene, tmp_path):
    image, _ = scene()
    np.save(tmp_path / "image.npy", image)
    for form in (np.load(tmp_path / "image.npy", mmap_mode="r"), unaligned(image)):
        expected = teamseg.segment(np.array(form), 3).labels
        np.testing.assert_array_equal(teamseg.segment(form, 3).labels, expected)


def test_a_noisy_binary_image(scene):
    _, truth = scene(cuts=(0.4,))
    image = (truth == 2) ^ (np.random.default_rng(0).random(truth.shape) < 0.03)
    assert (teamseg.segment(image, 2).labels == truth).mean() >= 0.99


@pytest.mark.parametrize("grey", [False, True], ids=["rgb", "grey"])
@pytest.mark.parametrize(("dtype", "hot"), [("u2", 65_535), ("f4", 1e30), ("i8", -(2**62))])
def test_hot_pixels_change_nothing(scene, dtype, hot, grey):
    image, truth = scene()
    image = (image[..., 1] if grey else image).astype(dtype)
    image[[3, 20, 41, 60, 70], [80, 5, 33, 70, 12]] = hot
    assert (teamseg.segment(image, 3).labels == truth).mean() >= 0.99


@pytest.mark.parametrize("n_channels", [1, 2, 5, 60])
def test_any_number_of_channels(scene, n_channels):
    _, truth = scene()
    rng = np.random.default_rng(0)
    image = rng.normal(truth * 10.0, 1, (n_channels, *truth.shape))
    assert (teamseg.segment(image, 3, axes="CYX").labels == truth).mean() >= 0.99


def test_a_dim_channel_counts_beside_a_bright_one(scene):
    _, truth = scene()
    rng = np.random.default_rng(0)
    bright = rng.normal(5000 + 40_000 * (truth > 1), 1500)
    dim = rng.normal(10 + 20 * (truth == 3), 1.5)
    image = np.stack([bright, dim]).round().clip(0).astype(np.uint16)
    assert (teamseg.segment(image, 3, axes="CYX").labels == truth).mean() >= 0.99


def test_a_fourth_channel_that_is_no_opacity_is_not_dropped_in_silence(scene):
    image, _ = scene()
    with pytest.warns(teamseg.TeamsegWarning, match="taken as opacity"):
        teamseg.segment(np.dstack([image, image[..., 1]]), 3)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_type_axis_order_and_mask_together(scene, seed):
    rng = np.random.default_rng(seed)
    n_frames, depth = rng.integers(1, 3), rng.choice([1, 4])
    image, truth = scene((n_frames, depth, 40, 50), seed)
    mask = rng.random(truth.shape) > 0.05
    mask[..., rng.integers(30) :, :][..., :8, :] = False
    axes = "".join(rng.permutation(list("TZYXC")))
    to_labels = f"TZYX->{axes.replace('C', '')}"
    retype = TYPES[rng.choice(list(TYPES))]
    wrap = LAYOUTS[rng.choice(["read-only", "Fortran", "strided", "dask"])]
    garbled = np.where(mask[..., None], image, rng.integers(0, 256, image.shape, np.uint8))

    result = teamseg.segment(
        wrap(retype(np.einsum(f"TZYXC->{axes}", garbled))),
        3,
        axes=axes,
        mask=wrap(np.einsum(to_labels, mask)),
    )

    plain = teamseg.segment(retype(image), 3, axes="TZYXC", mask=mask)
    np.testing.assert_array_equal(result.labels, np.einsum(to_labels, plain.labels))
    np.testing.assert_array_equal(plain.labels > 0, mask)
    assert (plain.labels == truth)[mask].mean() >= 0.99
    counts = [(frame == k).sum() for frame in plain.labels for k in (1, 2, 3)]
    assert result.table["pixels"].tolist() == counts
