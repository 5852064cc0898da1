"""Files in scripts: their scenes, their channels' names, and what is only display."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import napari_teamseg as teamseg
from napari_teamseg._io import model_file
from napari_teamseg._io.images.file_array import close_files

PLAIN = {"radius": 1, "smoothness": 1, "texture": False}
GREEN = np.outer((0, 257, 0), np.arange(256)).astype(np.uint16)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    close_files()


def bands(left, rest, width=16, seed=0):
    """48 x 64 pixels, of which the first columns have one value and the rest another."""
    values = np.where(np.arange(64) < width, left, rest) + np.zeros((48, 1))
    return np.random.default_rng(seed).normal(values, 4).clip(0, 255).astype(np.uint8)


def shares(result):
    return result.table["measured_proportion"].tolist()


def stains(path, order, named=None):
    planes = {"DAPI": bands(120, 30), "CK": bands(30, 220, seed=1), "CD3": bands(9, 9, seed=2)}
    metadata = {"axes": "CYX", "Channel": {"Name": named or order}}
    tifffile.imwrite(path, np.stack([planes[name] for name in order]), metadata=metadata, ome=True)
    return path


def as_released(model):
    """The model as the first release saved it, which knew nothing of how files are read."""
    model.save("model.json")
    content = json.loads(Path("model.json").read_text(encoding="utf-8"))
    del content["image"]["stored_values"]
    Path("model.json").write_text(json.dumps(content | {"checksum": model_file.checksum(content)}))
    return teamseg.Model.load("model.json")


def test_a_path_brings_its_axes_and_pixel_size():
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    tifffile.imwrite("a.ome.tif", np.stack([bands(60, 180)] * 5), metadata={"axes": "ZYX", **sizes})
    for options, voxel, unit in [
        ({}, 0.5, "µm³"),
        ({"unit": "nm"}, 0.5e9, "nm³"),
        ({"spacing": 2, "unit": "mm"}, 8, "mm³"),
    ]:
        table = teamseg.segment(Path("a.ome.tif"), 2, **options, **PLAIN).table
        assert table["volume"].tolist() == pytest.approx([5 * 48 * n * voxel for n in (16, 48)])
        assert table["unit"][0] == unit


def test_every_scene_has_its_rows():
    with tifffile.TiffWriter("a.ome.tif") as file:
        for name, width in {"left": 16, "right": 48}.items():
            file.write(bands(60, 180, width), metadata={"Name": name})
    result = teamseg.segment("a.ome.tif", 2, **PLAIN)
    assert shares(result) == [0.25, 0.75, 0.75, 0.25]
    assert result.table["scene"].tolist() == ["left", "left", "right", "right"]
    assert shares(result.model.segment("a.ome.tif/right")) == [0.75, 0.25]


def test_scenes_of_different_shapes_are_fitted_together_and_labelled_one_by_one():
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(bands(60, 180), metadata={"Name": "dark"})
        file.write(bands(180, 180)[:32], metadata={"Name": "bright"})
    model = teamseg.fit("a.ome.tif", 2, **PLAIN)
    assert shares(model.segment("a.ome.tif/bright")) == [0, 1]
    with pytest.raises(teamseg.InputError, match=r"2 images that differ.*a.ome.tif.dark"):
        model.segment("a.ome.tif")


@pytest.mark.parametrize("out", [None, "labels.zarr"])
def test_channels_are_matched_by_name_and_the_model_keeps_the_names(out):
    files = [stains("a.tif", ["DAPI", "CK"]), stains("b.tif", ["CK", "DAPI"], ["ck", "Dapi"])]
    teamseg.fit(files, 2, **PLAIN).save("model.json")
    model = teamseg.Model.load("model.json")
    right = shares(model.segment("a.tif"))
    assert sorted(right) == [0.25, 0.75]
    assert shares(model.segment("b.tif", out=out)) == right
    with pytest.warns(teamseg.TeamsegWarning, match="does not use CD3"):
        assert shares(model.segment(stains("c.tif", ["CD3", "CK", "DAPI"]))) == right
    with pytest.warns(teamseg.TeamsegWarning, match="took Hoechst for DAPI"):
        assert shares(model.segment(stains("d.tif", ["CK", "DAPI"], ["CK", "Hoechst"]))) == right
    with pytest.raises(teamseg.InputError, match=r"\(DAPI, CK\).*\(a, CK, b\)"):
        model.segment(stains("e.tif", ["CD3", "CK", "DAPI"], ["a", "CK", "b"]))
    tifffile.imwrite("f.tif", tifffile.imread("a.tif"), imagej=True, metadata={"axes": "CYX"})
    with pytest.warns(teamseg.TeamsegWarning, match="no names"):
        assert shares(model.segment("f.tif")) == right


def test_grey_saved_as_rgb_is_grey_but_one_coloured_pixel_is_not():
    grey = bands(60, 180)
    Image.fromarray(grey).convert("RGB").save("rgb.png")
    from_rgb, from_grey = (teamseg.segment(image, 2, **PLAIN) for image in ("rgb.png", grey))
    np.testing.assert_array_equal(from_rgb.model.histograms, from_grey.model.histograms)
    assert shares(from_rgb.model.segment(grey)) == shares(from_grey.model.segment("rgb.png"))
    spotted = np.dstack([grey] * 3)
    spotted[-1, -1, 0] += 1
    with pytest.raises(teamseg.InputError, match="fitted on 1 channel"):
        from_grey.model.segment(spotted)
    assert shares(teamseg.fit(["rgb.png", spotted], 2, **PLAIN).segment(spotted)) == [0.25, 0.75]


def test_a_released_model_still_reads_files_through_their_tables():
    grey = bands(60, 180)
    tifffile.imwrite("green.tif", grey, colormap=GREEN)
    tifffile.imwrite("white.tif", grey, photometric="miniswhite")
    assert shares(teamseg.fit(grey, 2, **PLAIN).segment("white.tif")) == [0.25, 0.75]

    model = as_released(teamseg.fit((GREEN.T >> 8).astype(np.uint8)[grey], 2, **PLAIN))
    with pytest.warns(teamseg.TeamsegWarning, match="colour table was applied"):
        assert shares(model.segment("green.tif")) == [0.25, 0.75]
    model = as_released(teamseg.fit(255 - grey, 2, **PLAIN))
    with pytest.warns(teamseg.TeamsegWarning, match="regions are swapped"):
        assert shares(model.segment("white.tif")) == [0.75, 0.25]


def test_a_jpeg_mask_has_no_ripples_and_jpeg_hints_are_refused():
    disc = np.hypot(*(np.mgrid[:48, :64] - 22)) < 18
    Image.fromarray(disc.astype(np.uint8) * 255).save("mask.jpg", quality=80)
    result = teamseg.segment(bands(60, 180), 2, mask="mask.jpg", **PLAIN)
    np.testing.assert_array_equal(result.labels > 0, disc)
    with pytest.raises(teamseg.InputError, match="Save it as PNG"):
        teamseg.segment(bands(60, 180), 2, hints="mask.jpg")
    Image.fromarray(bands(255, 90)).save("two.jpg")
    with pytest.raises(teamseg.InputError, match="Save the mask as PNG"):
        teamseg.segment(bands(60, 180), 2, mask="two.jpg")


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_mask_drawn_on_a_turned_photo(orientation):
    from PIL.ImageOps import exif_transpose

    exif, mask = Image.Exif(), np.zeros((48, 64), np.uint8)
    exif[274], mask[:20, :40] = orientation, 255
    Image.fromarray(bands(60, 180)).save("a.jpg", exif=exif, quality=95)
    Image.fromarray(mask).save("tagged.png", exif=exif)
    with Image.open("tagged.png") as tagged:
        Image.fromarray(np.asarray(exif_transpose(tagged))).save("shown.png")
    if orientation < 5:  # either way of drawing it has this shape
        with pytest.warns(teamseg.TeamsegWarning, match="EXIF"):
            teamseg.segment("a.jpg", 1, mask="shown.png")
    else:
        result = teamseg.segment("a.jpg", 2, mask="shown.png", **PLAIN)
        np.testing.assert_array_equal(result.labels > 0, mask > 0)


def test_the_time_step_and_the_colours_reach_the_label_files():
    movie, metadata = (
        np.stack([bands(60, 180)] * 2),
        {"axes": "TYX", "finterval": 5, "tunit": "min"},
    )
    tifffile.imwrite("a.tif", movie, imagej=True, metadata=metadata)
    result = teamseg.segment("a.tif", 2, out="labels.zarr", **PLAIN)
    (image,) = zarr.open_group("labels.zarr", mode="r").attrs["ome"]["multiscales"]
    assert image["axes"][0]["unit"] == "minute"
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"][0] == 5

    result.save_labels("labels.ome.tif")
    result.model.save("model.json")
    colors = np.array(json.loads(Path("model.json").read_text(encoding="utf-8"))["colors"])
    labels = np.asarray(result.labels)
    np.testing.assert_array_equal(tifffile.imread("labels.ome.tif"), labels)
    assert 'TimeIncrement="5.0" TimeIncrementUnit="min"' in tifffile.tiffcomment("labels.ome.tif")
    with Image.open("labels.ome.tif") as picture:
        np.testing.assert_array_equal(np.asarray(picture), labels[0])
        np.testing.assert_array_equal(np.asarray(picture.convert("RGB")), colors[labels[0] - 1])
