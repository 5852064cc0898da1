"""Files in the viewer, through our reader and through napari's own."""

import json
import shutil
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from napari.components import ViewerModel
from napari.layers import Labels, Layer
from npe2 import PluginManager
from PIL import Image
from qtpy.QtWidgets import QFileDialog

import napari_teamseg as teamseg
from napari_teamseg._api import pipeline
from napari_teamseg._api.classes import unwrap_model
from napari_teamseg._api.image_cache import ImageCache
from napari_teamseg._cli import main
from napari_teamseg._io.exports.labels import write_labels
from napari_teamseg._io.images.file_array import close_files
from napari_teamseg._napari.layers.images import file_layers
from napari_teamseg._napari.layers.images.selection import Selection
from napari_teamseg._napari.layers.labels import saved_labels

OURS = "napari-teamseg"
HALF = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
FIT = ["-k", "3", "--radius", "1", "--texture", "off", "-q"]
THIRDS = [1 / 6, 1 / 3, 1 / 2]


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    close_files()


@pytest.fixture
def stains(picture, truth):
    """Write a file of named channels, in any order."""

    def write(name, order=("DAPI", "CK", "CD3")):
        planes = dict(zip(("DAPI", "CK", "CD3"), picture(truth).transpose(2, 0, 1), strict=True))
        metadata = {"axes": "CYX", "Channel": {"Name": list(order)}, **HALF}
        values = np.stack([planes[each] for each in order])
        tifffile.imwrite(name, values, photometric="minisblack", metadata=metadata)
        return name

    return write


def opened(path, plugin=OURS):
    return ViewerModel().open(path, plugin=plugin)


def shares(layer):
    return layer.features["measured_proportion"][1:].tolist()


def test_ordinary_pictures_keep_their_one_reader():
    def readers(name):
        return {each.plugin_name for each in PluginManager.instance().iter_compatible_readers(name)}

    assert all(readers(f"a.{end}") == {"napari"} for end in ("png", "jpg", "bmp", "tif", "tiff"))
    assert all(OURS in readers(f"a.b.{end}") for end in ("ome.tif", "CZI", "nd2", "svs", "mrxs"))


def test_a_pyramid_opens_lazy_multiscale_and_calibrated(picture, truth, plain):
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(picture(truth), subifds=1, metadata=HALF)
        file.write(picture(truth)[::2, ::2], subfiletype=1)
    (layer,) = opened("a.ome.tif")
    assert (layer.multiscale, layer.rgb, layer.axis_labels) == (True, True, ("y", "x"))
    assert not isinstance(layer.data[0], np.ndarray)
    np.testing.assert_array_equal(layer.data[1], picture(truth)[::2, ::2])
    table = teamseg.segment_layer(layer, **plain).features
    assert (table["area"].sum(), table["unit"][0]) == (truth.size / 4, "µm²")


def test_the_time_step_goes_from_the_file_through_the_layer_to_saved_labels(picture, truth, plain):
    metadata = {"axes": "TYX", "TimeIncrement": 30, **HALF}
    tifffile.imwrite("a.ome.tif", np.stack([picture(truth, grey=True)] * 2), metadata=metadata)
    for plugin in (OURS, "napari"):
        labels = teamseg.segment_layer(opened("a.ome.tif", plugin)[0], **plain)
        labels.save("labels.ome.tif", plugin=OURS)
        (again,) = opened("labels.ome.tif")
        assert (again.scale.tolist(), str(again.units[0])) == ([30, 0.5, 0.5], "second")


def test_the_dock_takes_a_file_s_channels_wherever_they_are_dragged(viewer, dock, finish, stains):
    layers = viewer.open(stains("a.ome.tif"), plugin=OURS)
    viewer.open(stains("b.ome.tif"), plugin=OURS)
    assert [layer.name for layer in layers] == ["a DAPI", "a CK", "a CD3"]
    assert dock.field("More channels").value == layers[1:]
    viewer.layers.move(2, 0)
    dock.run()
    finish(dock)
    labels = viewer.layers["a DAPI regions"]
    assert shares(labels) == pytest.approx(THIRDS)
    other = labels.metadata["teamseg_model"].segment(stains("c.ome.tif", ("CK", "CD3", "DAPI")))
    np.testing.assert_array_equal(other.labels, labels.data)

    dock.field("More channels").value = []
    viewer.add_points()
    assert dock.field("More channels").value == []


def test_layers_are_matched_with_a_model_by_their_names(
    viewer, open_dock, finish, stains, plain, truth
):
    teamseg.fit(stains("a.ome.tif"), **plain).save("model.json")
    order = ("CD3", "DAPI", "CK")
    values = tifffile.imread(stains("b.ome.tif", order))
    layers = viewer.add_image(values, channel_axis=0, name=[f"kidney {name}" for name in order])
    viewer.add_image(values[0].copy(), name="unrelated")
    viewer.layers.move(1, 0)
    dock = open_dock("Apply saved model")
    dock.field("Image").value, dock.field("Model").value = layers[0], "model.json"
    assert set(dock.field("More channels").value) == set(layers[1:])
    dock.run()
    finish(dock)
    np.testing.assert_array_equal(viewer.layers["kidney CD3 regions"].data, truth)
    assert "order" not in dock.notice


def test_scenes_get_layers_or_a_slider(monkeypatch, picture, truth, plain):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for name, labels in {"one": truth, "two": 4 - truth}.items():
            file.write(picture(labels), metadata={"Name": name})
    assert [layer.name for layer in opened("a.ome.tif")] == ["a_one", "a_two"]
    with pytest.warns(teamseg.TeamsegWarning, match="only the first"):
        teamseg.segment_layer(opened("a.ome.tif", "napari")[0], **plain)
    monkeypatch.setattr(file_layers, "MOST_SCENES", 1)
    teamseg.segment_layer(opened("a.ome.tif")[0], **plain).save("t.csv", plugin=OURS)
    table = pd.read_csv("t.csv")
    assert table["measured_proportion"].tolist() == pytest.approx(THIRDS + THIRDS[::-1])
    assert table["scene"].tolist() == ["a.ome.tif/one"] * 3 + ["a.ome.tif/two"] * 3


def write_awkward(kind, colour, grey):
    if kind == "white is zero":
        tifffile.imwrite("a.tif", grey, photometric="miniswhite")
    elif kind == "fourth channel":
        fourth = np.where(np.arange(96) < 16, 900, 0) + np.zeros((64, 1), int)
        tifffile.imwrite("a.tif", np.dstack([colour, fourth]).astype(np.uint16), photometric="rgb")
    elif kind == "data bar":
        header = "[Scan]\r\nPixelWidth=2e-006\r\n[Image]\r\nResolutionY=50\r\n"
        tifffile.imwrite("a.tif", grey, metadata=None, extratags=[(34682, "s", 0, header, True)])
    elif kind == "grey and opacity":
        Image.fromarray(np.dstack([grey, np.tri(64, 96, 60, np.uint8) * 255])).save("a.png")
    elif kind == "resolution":
        Image.fromarray(grey).convert("RGB").save("a.png", dpi=(50800, 50800))
    elif kind == "indexed colour":
        Image.fromarray(colour).quantize(64).save("a.tif")
    elif kind == "lookup table":
        picture = Image.fromarray(grey)
        picture.putpalette(np.outer(np.arange(256)[::-1], (0, 1, 0)).astype(np.uint8).tobytes())
        picture.save("a.png")
    elif kind == "cmyk":
        Image.fromarray(colour).convert("CMYK").save("a.tif")
    return str(next(Path().glob("a.*")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["white is zero", "fourth channel", "data bar", "grey and opacity", "resolution"]
)
def test_napari_s_own_layers_give_the_command_s_numbers(kind, picture, truth, plain):
    path = write_awkward(kind, picture(truth), picture(truth, grey=True))
    right = teamseg.segment(path, **plain).table
    table = teamseg.segment_layer(opened(path, "napari")[0], **plain).features[1:]
    for column in ("pixels", "area", "unit"):
        assert table[column].tolist() == right[column].tolist()
    assert kind != "fourth channel" or right["pixels"].sum() == truth.size


@pytest.mark.parametrize("kind", ["indexed colour", "lookup table", "cmyk", "grey and opacity"])
def test_or_else_a_warning_whose_remedy_works(kind, viewer, monkeypatch, picture, truth, plain):
    path = write_awkward(kind, picture(truth), picture(truth, grey=True))
    if kind != "grey and opacity":
        with pytest.warns(teamseg.TeamsegWarning) as caught:
            teamseg.segment_layer(opened(path, "napari")[0], n_regions=1)
        assert any("Open image... (TEAMSEG)" in str(each.message) for each in caught)
    monkeypatch.setattr(QFileDialog, "getOpenFileNames", lambda *_: ([path], ""))
    PluginManager.instance().commands.execute("napari-teamseg.open")
    labels = teamseg.segment_layer(viewer.layers[0], **plain)
    np.testing.assert_array_equal(labels.data, teamseg.segment(path, **plain).labels)


def test_a_released_model_keeps_taking_a_deep_fourth_channel_for_opacity(picture, truth, plain):
    layer = opened(write_awkward("fourth channel", picture(truth), None), "napari")[0]
    model = unwrap_model(teamseg.fit(picture(truth).astype(np.uint16), **plain))
    released = replace(model, origin=replace(model.origin, stored_values=False))
    result = pipeline.run(ImageCache(Selection.of(layer).source()), released)
    np.testing.assert_array_equal(result.labels, truth * (truth == 1))
    assert "fourth channel for opacity" in result.warnings[0]


def test_a_copy_of_a_channel_is_not_a_further_one(viewer, dock, stains):
    layers = viewer.open(stains("a.ome.tif"), plugin=OURS)
    viewer.add_layer(Layer.create(*deepcopy(layers[1].as_layer_data_tuple())))
    assert dock.field("More channels").value == layers[1:]


def test_undeclared_axes_open_and_stay_a_guess(picture, truth, plain):
    Path("in").mkdir()
    stack = np.stack([picture(truth, grey=True)] * 5)
    tifffile.imwrite("in/a.tif", stack, resolution=(2e4, 2e4), resolutionunit="centimeter")
    (layer,) = opened("in")
    with pytest.raises(teamseg.InputError, match="ambiguous"):
        teamseg.segment_layer(layer)
    table = teamseg.segment_layer(layer, axes="TYX", **plain).features
    assert table["area"].sum() == stack.size / 4


@pytest.mark.parametrize("kind", ["tiff", "large tiff", "store"])
def test_saved_labels_reopen_with_all_that_they_had(kind, monkeypatch, picture, truth, plain):
    model = teamseg.fit(picture(truth), **plain, spacing=0.5, unit="µm")
    model.names = ["nuclei", "stroma", "lumen"]
    path = "a.zarr" if kind == "store" else "a.ome.tif"
    out = path if kind == "store" else None
    result = model.segment(picture(truth), spacing=0.5, unit="µm", out=out)
    result.save_labels("a.ome.tif")
    if kind == "large tiff":
        monkeypatch.setattr(saved_labels, "MOST_IN_MEMORY", 0)
    (layer,) = opened(path)
    assert isinstance(layer, Labels)
    assert (layer.scale.tolist(), layer.editable) == ([0.5, 0.5], kind == "tiff")
    np.testing.assert_array_equal(layer.data[0] if layer.multiscale else layer.data, truth)
    table = layer.features[1:].drop(columns="index").reset_index(drop=True)
    pd.testing.assert_frame_equal(table, result.table, check_dtype=False)
    np.testing.assert_allclose(255 * layer.get_color(2)[:3], (0xE6, 0x9F, 0), atol=0.5)
    np.testing.assert_array_equal(layer.metadata["teamseg_model"].histograms, model.histograms)


def test_labels_without_a_model_keep_their_names_and_follow_the_brush(truth):
    write_labels(truth, "YX", (2, 2), "nm", "old.ome.tif", names=["a", "b", "c"])
    (layer,) = opened("old.ome.tif")
    assert layer.features["area"][1:].tolist() == [64 * 4 * n for n in (16, 32, 48)]
    layer.fill((0, 0), 2)
    layer.save("t.csv", plugin=OURS)
    for table in (layer.features[1:], pd.read_csv("t.csv")):
        assert dict(zip(table["name"], table["pixels"], strict=True)) == {
            "a": 0,
            "b": 3072,
            "c": 3072,
        }


def test_a_store_of_the_first_format_reopens():
    store = shutil.copytree(Path(__file__).parents[1] / "tiled/data/format-1.zarr", "old.zarr")
    stated = json.loads(Path(store, "zarr.json").read_text())["attributes"]
    (layer,) = opened(store)
    names = [each["name"] for each in stated["ome"]["image-label"]["properties"][1:]]
    assert layer.features["name"][1:].tolist() == names
    assert (
        layer.features["pixels"][1:].tolist()
        == np.bincount(np.asarray(layer.data[0]).ravel())[1:].tolist()
    )


@pytest.mark.slow
def test_a_results_folder_reopens_and_old_labels_get_only_their_own_model(picture, truth):
    for name, labels in {"a": truth, "b": 4 - truth}.items():
        tifffile.imwrite(f"{name}.tif", picture(labels))
    assert main(["segment", "a.tif", "b.tif", "-o", "out", *FIT]) == 0
    names = ["Region 1", "Region 2", "Region 3"]
    for stem in ("b", "earlier"):  # as the first release wrote them
        write_labels(4 - truth, "YX", None, None, f"out/{stem}_labels.ome.tif", names=names)
    for _ in ("with its records", "without"):
        layers = opened("out")
        assert [layer.name for layer in layers] == ["a_labels", "b_labels", "earlier_labels"]
        assert ["teamseg_model" in layer.metadata for layer in layers] == [True, True, False]
        assert shares(layers[1]) == pytest.approx(THIRDS[::-1])
        shutil.rmtree("out/.teamseg", ignore_errors=True)


def test_a_layer_s_pixel_size_is_not_a_folder_s(viewer, open_dock, finish, picture, truth, plain):
    Path("in").mkdir()
    tifffile.imwrite("in/a.ome.tif", picture(truth), metadata=HALF)
    teamseg.fit("in/a.ome.tif", **plain).save("model.json")
    viewer.add_image(picture(truth))
    dock = open_dock("Apply saved model")
    dock.field("Model").value, dock.field("Pixel size (µm)").value = "model.json", "7"
    dock.field("Apply to").value = "a folder"
    dock.field("Images in").value, dock.field("Results to").value = "in", "out"
    dock.run()
    finish(dock)
    assert pd.read_csv("out/proportions.csv")["area"].sum() == truth.size / 4
    dock.field("Apply to").value = "a layer"
    assert dock.field("Pixel size (µm)").value == "7"


@pytest.mark.slow
def test_every_real_file_opens_in_the_viewer(shared_data):
    from napari_teamseg._napari.contributions.reader import read

    for path in sorted((shared_data / "formats").iterdir()):
        for data, state, _ in read(str(path)):
            assert ViewerModel().add_image(data, **state).ndim == len(state["scale"])
