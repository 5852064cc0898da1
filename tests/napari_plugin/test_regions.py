"""The table, the model and the pixels of a Labels layer stay in step, and are saved so."""

import gc
import json
import weakref
from copy import copy, deepcopy

import numpy as np
import pandas as pd
import pytest
import tifffile
from napari.layers import Image, Labels, Layer
from shapely.geometry import shape

import napari_teamseg as teamseg
from napari_teamseg._model import legend
from napari_teamseg._napari.layers.labels import result_layer as regions_module
from napari_teamseg._napari.layers.labels.result_layer import ResultLayer


@pytest.fixture
def layer(picture, truth, plain):
    return teamseg.segment_layer(Image(picture(truth), scale=(0.5, 0.5), units="um"), **plain)


def pixels(layer):
    return dict(zip(layer.features["label"][1:], layer.features["pixels"][1:], strict=True))


def rename(layer, label, name):
    model = ResultLayer.of(layer).model
    names = [name if k == label else old for k, old in enumerate(model.names, 1)]
    ResultLayer.of(layer).apply_legend(legend.renamed(model.legend, names))


def merge(layer, labels):
    ResultLayer.of(layer).apply_legend(legend.merged(ResultLayer.of(layer).model.legend, labels))


def test_the_table_follows_fill_undo_and_redo(layer):
    layer.fill((0, 0), 2)
    assert pixels(layer) == {1: 0, 2: 3072, 3: 3072}
    assert layer.features["area"][2] == 768
    layer.undo()
    assert pixels(layer) == {1: 1024, 2: 2048, 3: 3072}
    layer.redo()
    assert pixels(layer) == {1: 0, 2: 3072, 3: 3072}


def test_a_drag_is_counted_when_the_mouse_is_let_go(layer):
    layer.brush_size = 1
    with layer.block_history():  # as napari's brush does
        for row in range(10):
            layer.paint((row, 0), 3)
        assert pixels(layer)[1] == 1024
    assert pixels(layer) == {1: 1014, 2: 2048, 3: 3082}


def test_erased_pixels_are_left_out_and_a_new_label_gets_a_row(layer):
    layer.fill((0, 95), 0)
    layer.fill((0, 0), 7)
    assert pixels(layer) == {1: 0, 2: 2048, 3: 0, 7: 1024}
    assert layer.features["measured_proportion"].tolist() == pytest.approx([0, 0, 2 / 3, 0, 1 / 3])
    assert layer.features["index"].tolist() == [0, 1, 2, 3, 7]


def test_large_labels_are_counted_in_the_background(layer, qtbot, monkeypatch):
    monkeypatch.setattr(regions_module, "AT_ONCE_PIXELS", 0)
    layer.fill((0, 0), 2)
    assert pixels(layer)[1] == 1024
    qtbot.waitUntil(lambda: pixels(layer) == {1: 0, 2: 3072, 3: 3072}, timeout=60_000)


def test_a_merge_holds_in_pixels_table_and_on_the_next_image(layer, picture, truth):
    rename(layer, 3, "glass")
    layer.paint((5, 80), 1)
    painted = layer.data.copy()
    merge(layer, [1, 2])
    np.testing.assert_array_equal(layer.data, np.array([0, 1, 1, 2])[painted])
    assert list(pixels(layer).values()) == np.bincount(layer.data.ravel())[1:].tolist()
    assert layer.features["name"].tolist()[1:] == ["Region 1", "glass"]
    again = layer.metadata["teamseg_model"].segment(picture(truth[:, ::-1], seed=1)).labels
    np.testing.assert_array_equal(again, np.array([0, 1, 1, 2])[truth[:, ::-1]])
    layer.undo()  # would bring back a 3 that no longer exists
    assert layer.data.max() == 2


def test_labels_on_disk_can_be_merged_too(tmp_path, picture, truth, plain):
    layer = teamseg.segment_layer(Image(picture(truth)), out=tmp_path / "a.zarr", **plain)
    merge(layer, [2, 3])
    np.testing.assert_array_equal(layer.data[0], np.minimum(truth, 2))
    assert pixels(layer) == {1: 1024, 2: 5120}


def test_a_duplicate_has_regions_of_its_own(layer):
    data, state, kind = layer.as_layer_data_tuple()
    twin = Layer.create(deepcopy(data), deepcopy(state), kind)
    rename(twin, 1, "nuclei")
    twin.fill((0, 0), 3)
    assert (pixels(twin)[3], twin.features["name"][1]) == (4096, "nuclei")
    assert (pixels(layer)[3], layer.features["name"][1]) == (3072, "Region 1")


def test_a_projection_of_our_layer_is_not_ours(layer):
    other = Labels(np.ones((2, 4, 4), int), metadata=copy(layer.metadata))
    assert ResultLayer.of(other) is None


def test_a_deleted_layer_is_freed(picture, truth, plain):
    gone = weakref.ref(teamseg.segment_layer(Image(picture(truth)), **plain))
    gc.collect()
    assert gone() is None


def test_save_layer_writes_the_table_as_it_is_now(layer, tmp_path):
    rename(layer, 1, "=noyaux, denses é")
    layer.data[:, 16:20] = 1  # behind napari's back, with no event
    assert layer.save(str(tmp_path / "table.csv"))
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["name"][0] == "'=noyaux, denses é"
    assert (table["area"].tolist(), table["unit"][0]) == ([320, 448, 768], "µm²")


def test_save_layer_writes_calibrated_labels(layer, truth, tmp_path):
    foreign = Labels(truth.astype(np.int64), scale=(0.5, 0.5), units="um")
    for name, one in [("ours.ome.tif", layer), ("foreign.ome.tif", foreign)]:
        one.save(str(tmp_path / name))
        with tifffile.TiffFile(tmp_path / name) as file:
            np.testing.assert_array_equal(file.asarray(), truth)
            stated = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (stated["PhysicalSizeX"], stated["PhysicalSizeYUnit"]) == (0.5, "µm")


def test_outlines_of_a_coarse_level_are_in_full_resolution_pixels(tmp_path, picture, truth, plain):
    levels = [picture(np.kron(truth, np.ones((4, 4), np.uint8))), picture(truth)]
    layer = teamseg.segment_layer(Image(levels, multiscale=True), level=1, **plain)
    rename(layer, 2, "stroma")
    ResultLayer.of(layer).show_alone(1)
    layer.save(str(tmp_path / "a.geojson"))
    feature = json.loads((tmp_path / "a.geojson").read_text())["features"][1]
    assert shape(feature["geometry"]).bounds == (64, 0, 192, 256)
    color = ResultLayer.of(layer).colors[1].tolist()
    assert feature["properties"]["classification"] == {"name": "stroma", "color": color}


def test_a_foreign_layer_is_measured_too_and_still_saves_as_napari_would(truth, tmp_path):
    Labels(5 * truth, scale=(2, 2), units="mm").save(str(tmp_path / "a.csv"))
    table = pd.read_csv(tmp_path / "a.csv")
    assert table[["label", "area"]].to_numpy().tolist() == [[5, 4096], [10, 8192], [15, 12288]]
    assert "estimated_proportion" not in table
    (written,) = Labels(truth).save(str(tmp_path / "plain.tif"))
    with tifffile.TiffFile(written) as file:
        assert not file.is_ome
