"""Tiles give the labels and counts that one cut of the whole image gives."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import napari_teamseg as teamseg
from napari_teamseg._core import label
from napari_teamseg._tiled.confidence import lazy_confidence
from napari_teamseg._tiled.store import status


def near_borders(shape, tile):
    near = np.zeros(shape, bool)
    for axis, side in enumerate(tile[-len(shape) :]):
        for border in range(side, shape[axis], side):
            near[(slice(None),) * axis + (slice(border - 8, border + 8),)] = True
    return near


def assert_seamless(job, out):
    stored = job.run(out)
    labels = np.asarray(stored.levels[0])
    same = labels == job.untiled()
    assert same.mean() >= 0.999
    assert same[near_borders(same.shape, job.tile)].mean() >= 0.999
    assert stored.counts.tolist() == [[np.sum(labels == k) for k in (1, 2, 3)]]
    return labels


@pytest.mark.parametrize(
    ("options", "noise", "blob"),
    [
        ({"radius": 1, "smoothness": 1}, 60, 6),
        ({"radius": 25, "smoothness": 12}, 90, 30),
        ({"radius": 8, "smoothness": 4, "texture": True}, 60, 20),
        ({"radius": 1, "smoothness": 1, "method": "paper"}, 40, 12),
    ],
    ids=["small radius", "large radius", "texture", "paper"],
)
@pytest.mark.slow
def test_no_seams(scene, make_job, tmp_path, options, noise, blob):
    job = make_job(scene((400, 640), noise, blob), (1, 256, 256), options)
    assert len(np.unique(assert_seamless(job, tmp_path / "out.zarr"))) == 3


def test_the_seam_check_fails_without_overlap(scene, make_job, tmp_path, monkeypatch):
    job = make_job(scene((256, 256), 90, 20), options={"radius": 8, "smoothness": 4})
    monkeypatch.setattr(label, "halo", lambda *_: (0, 0, 0))
    with pytest.raises(AssertionError):
        assert_seamless(job, tmp_path / "out.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("radius", [2, 25])
def test_no_seams_in_real_tissue(shared_data, make_job, tmp_path, radius):
    import tifffile

    pixels = tifffile.imread(shared_data / "formats" / "CMU-1-Small-Region.svs")
    options = {"radius": radius, "smoothness": "auto", "n_colors": 256}
    job = make_job(pixels[800:1824, 700:1724], (1, 512, 512), options)
    assert_seamless(job, tmp_path / "out.zarr")


@pytest.mark.slow
def test_no_seams_in_a_volume(scene, make_job, tmp_path):
    volume = scene((72, 40, 140), 50, 5)
    job = make_job(volume, (24, 64, 64), axes="ZYXC", spacing=(1.5, 1, 1))
    assert_seamless(job, tmp_path / "out.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_axes_any_chunks_and_any_tiles(scene, job, tmp_path, seed):
    rng = np.random.default_rng(seed)
    size = dict(zip("TZYXC", (*rng.integers((1, 1, 20, 20), (4, 4, 80, 80)), 3), strict=True))
    present = [axis for axis in "TZYXC" if size[axis] > 1 or rng.random() < 0.5]
    order = rng.permutation(len(present))
    axes = "".join(present[i] for i in order)
    pixels = scene([size[axis] for axis in present[:-1]], 10, 3, seed).transpose(order)
    lazy = da.from_array(
        pixels, chunks=tuple(rng.integers(n // 3 + 1, n + 1) for n in pixels.shape)
    )
    tiled = replace(job.on(lazy, axes=axes), tile=(2, *map(int, rng.integers(17, 50, 2))))

    stored = tiled.run(tmp_path / "out.zarr")

    wanted = job.on(pixels, axes=axes).untiled()
    np.testing.assert_array_equal(stored.levels[0], wanted, strict=True)
    frames = np.moveaxis(wanted, tiled.source.label_axes.index("T"), 0) if "T" in axes else [wanted]
    assert stored.counts.tolist() == [[np.sum(f == k) for k in (1, 2, 3)] for f in frames]


def as_memmap(image, folder):
    np.save(folder / "image.npy", image)
    return np.load(folder / "image.npy", mmap_mode="r")


KINDS = {
    "dask": lambda image, _: da.from_array(image, chunks=(100, 77, 2)),
    "zarr 3": lambda image, at: zarr.create_array(at / "in.zarr", data=image, chunks=(90, 90, 3)),
    "zarr 2": lambda image, at: zarr.create_array(at / "in.zarr", data=image, zarr_format=2),
    "zarr in memory": lambda image, _: zarr.array(image),
    "memmap": as_memmap,
    "memmap view": lambda image, at: as_memmap(np.pad(image, 1)[::-1], at)[-2:0:-1, 1:-1, 1:-1],
    "xarray": lambda image, _: xr.DataArray(image, dims=list("yxc")),
    "lazy xarray": lambda image, _: xr.DataArray(image, dims=list("yxc")).chunk(99),
    "pyramid": lambda image, _: [da.from_array(image), da.from_array(image[::2, ::2])],
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_array_gives_the_same_labels(job, image, expected, tmp_path, kind):
    stored = job.on(KINDS[kind](image, tmp_path)).run(tmp_path / "out.zarr")
    assert isinstance(stored.levels[0], da.Array)
    np.testing.assert_array_equal(stored.levels[0], expected, strict=True)


@pytest.mark.parametrize("wrap", [np.asarray, lambda array: da.from_array(array, chunks=70)])
def test_mask_and_hints_work_as_in_memory(job, image, expected, tmp_path, cuts, wrap):
    mask = np.zeros(expected.shape, bool)
    mask[20:200, 100:250] = True
    hints = np.zeros(expected.shape, np.uint8)
    hints[120:136, 90:160] = expected[120:136, 90:160] % 3 + 1  # against the evidence, on a corner

    stored = job.on(wrap(image), mask=wrap(mask), hints=wrap(hints)).run(tmp_path / "out.zarr")

    labels = np.asarray(stored.levels[0])
    np.testing.assert_array_equal(labels > 0, mask)
    np.testing.assert_array_equal(labels[mask & (hints > 0)], hints[mask & (hints > 0)])
    assert np.mean(labels == job.on(image, mask=mask, hints=hints).untiled()) >= 0.999
    assert stored.counts.sum() == 180 * 150
    assert sorted(cuts) == ["0-0-0-0", "0-0-0-128", "0-0-128-0", "0-0-128-128"]


def test_pixels_outside_the_mask_are_not_read(job, image, tmp_path):
    def near_the_corner(block, block_id=None):
        assert block_id[1] == 0
        return block

    wide = da.from_array(np.tile(image, (1, 4, 1)), chunks=(300, 740, 3))
    lazy = wide.map_blocks(near_the_corner, meta=image[:0])
    mask = np.zeros(lazy.shape[:2], bool)
    mask[:50, :60] = True
    prepared = job.on(wide, mask=mask).source  # which may look at a small image as a whole
    watched = replace(job, source=replace(prepared, image=lazy))
    assert watched.run(tmp_path / "out.zarr").counts.sum() == 3000


@pytest.mark.parametrize("gap", ["glass", "nan", "transparent", "masked array"])
def test_tiles_with_nothing_to_analyse_are_not_cut(job, image, tmp_path, cuts, gap):
    empty = np.ones(image.shape[:2], bool)
    empty[140:240, 30:220] = False
    everywhere = np.broadcast_to(empty[..., None], image.shape)
    pixels = {
        "glass": np.where(everywhere, 245, image).astype(np.uint8),
        "nan": np.where(everywhere, np.nan, image),
        "transparent": np.dstack([image, 255 * ~empty]).astype(np.uint8),
        "masked array": np.ma.masked_array(image, everywhere),
    }[gap]
    lazy = job.on(da.from_array(pixels, chunks=(128, 128, -1)), exclude_glass=gap == "glass")

    labels = np.asarray(lazy.run(tmp_path / "out.zarr").levels[0])

    wanted = job.on(pixels, exclude_glass=gap == "glass").untiled()
    np.testing.assert_array_equal(labels > 0, wanted > 0)
    assert np.mean((labels == 0) == empty) > 0.99
    assert np.mean(labels == wanted) >= 0.999
    assert sorted(cuts) == ["0-0-128-0", "0-0-128-128"]


def test_one_mask_serves_every_frame(job, image, tmp_path):
    mask = np.zeros((100, 140), bool)
    mask[:40] = True
    frames = da.from_array(np.stack([image[:100, :140], image[100:200, :140]]))
    stored = job.on(frames, axes="TYXC", mask=da.from_array(mask)).run(tmp_path / "out.zarr")
    np.testing.assert_array_equal(stored.levels[0] > 0, [mask, mask])


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"mask": np.zeros((300, 370), bool)}, "Nothing is left to analyse"),
        ({"hints": np.full((300, 370), 4)}, "value 4"),
    ],
)
def test_unusable_input_is_refused_and_leaves_no_store(image, tmp_path, reading, message):
    model = teamseg.fit(image, 3)
    with pytest.raises(ValueError, match=message):
        model.segment(image, **reading, out=tmp_path / "out.zarr")
    assert status(tmp_path / "out.zarr") == "absent"


@pytest.mark.parametrize("config", [{"scheduler": "synchronous"}, {"num_workers": 3}])
def test_the_number_of_threads_does_not_matter(job, expected, tmp_path, config):
    with dask.config.set(config):
        np.testing.assert_array_equal(job.run(tmp_path / "out.zarr").levels[0], expected)


def test_confidence_is_lazy_and_as_in_memory(scene, job, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_teamseg._tiled.confidence.LONGEST_SIDE", 128)
    pixels = scene((200, 260), 70)
    mask = np.ones(pixels.shape[:2], bool)
    mask[:20] = False
    lazy = job.on(da.from_array(pixels.transpose(1, 2, 0), 90), axes="XCY", mask=mask.T)
    labels = lazy.run(tmp_path / "out.zarr").levels[0]

    confidence = lazy_confidence(lazy.source, job.fit, labels)

    patch = job.on(pixels, mask=mask).source.read(0)
    flat = np.ascontiguousarray(np.asarray(labels).T[None])
    wanted = label.confidence(job.fit, job.fit.encode(patch), flat, patch)[0].T
    assert isinstance(confidence, da.Array)
    assert confidence.dtype == np.float32
    np.testing.assert_allclose(confidence, wanted, atol=1e-3)
    np.testing.assert_allclose(confidence[100:5:-7, 50], wanted[100:5:-7, 50], atol=1e-3)
