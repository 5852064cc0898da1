"""``out=`` on the public calls."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr

import napari_teamseg as teamseg

SETTINGS = {"radius": 2, "smoothness": 1, "texture": False, "n_colors": 32}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr("napari_teamseg._tiled.tiles.LONGEST_SIDE", 128)


@pytest.mark.slow
def test_segment_gives_the_table_and_labels_that_it_gives_in_memory(image, tmp_path, cuts):
    frames = np.stack([image[:150], image[150:]])
    options = SETTINGS | {"axes": "TYXC", "spacing": 0.5, "unit": "um"}

    tiled = teamseg.segment(da.from_array(frames, 100), 3, out=tmp_path / "out.zarr", **options)

    whole = teamseg.segment(frames, 3, **options)
    assert len(cuts) == 12
    assert isinstance(tiled.labels, da.Array)
    np.testing.assert_array_equal(tiled.labels, whole.labels, strict=True)
    pd.testing.assert_frame_equal(tiled.table, whole.table)
    np.testing.assert_allclose(tiled.confidence, whole.confidence, atol=1e-3)


@pytest.mark.slow
def test_a_saved_model_resumes_what_segment_began(image, tmp_path, cuts, monkeypatch):
    def cancel(fraction):
        if fraction > 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr("napari_teamseg._tiled.schedule._batch_size", lambda *_: 2)
    out = tmp_path / "out.zarr"
    with pytest.raises(KeyboardInterrupt):
        teamseg.segment(image, 3, out=out, progress=cancel, **SETTINGS)
    with pytest.raises(ValueError, match="another model"):
        teamseg.segment(image, 2, out=out, **SETTINGS)
    teamseg.fit(image, 3, **SETTINGS).save(tmp_path / "model.json")
    model = teamseg.Model.load(tmp_path / "model.json")
    model.names = ["a", "b", "c"]

    resumed = model.segment(zarr.array(image), out=str(out))

    assert len(cuts) == len(set(cuts)) == 9
    np.testing.assert_array_equal(resumed.labels, model.segment(image).labels)
    regions = zarr.open_group(out, mode="r").attrs["ome"]["image-label"]["properties"]
    assert [region["name"] for region in regions[1:]] == ["a", "b", "c"]


def test_a_foreign_folder_is_refused_before_a_pixel_is_read(image, tmp_path):
    def unreadable(block):
        raise AssertionError("read")

    (tmp_path / "thesis.txt").touch()
    lazy = da.from_array(image).map_blocks(unreadable, meta=image[:0])
    with pytest.raises(ValueError, match="not a label store"):
        teamseg.segment(lazy, 3, out=tmp_path)


@pytest.mark.parametrize(
    ("spelt", "symbol", "name"),
    [("Inches", "in", "inch"), ("pm", "pm", "picometer"), ("kilometres", "km", "kilometer")],
)
def test_table_tiff_and_store_know_the_same_units(image, tmp_path, spelt, symbol, name):
    out = tmp_path / "out.zarr"
    result = teamseg.segment(image[:90], 3, spacing=2, unit=spelt, out=out, **SETTINGS)
    result.save_labels(tmp_path / "labels.ome.tif")

    assert set(result.table["unit"]) == {f"{symbol}²"}
    assert zarr.open_group(out).attrs["ome"]["multiscales"][0]["axes"][0]["unit"] == name
    assert f'PhysicalSizeXUnit="{symbol}"' in tifffile.tiffcomment(tmp_path / "labels.ome.tif")


def test_no_store_is_made_under_the_name_of_a_tiff(image, tmp_path):
    with pytest.raises(ValueError, match="as a TIFF afterwards"):
        teamseg.segment(image, 3, out=tmp_path / "labels.ome.TIF")
    assert not list(tmp_path.iterdir())
