"""A layer too large for memory: refusal, preview, and the whole of it to a folder."""

import json

import dask.array as da
import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog
from shapely.geometry import shape

from napari_teamseg._api import memory
from napari_teamseg._napari.layers.images import view
from napari_teamseg._napari.layers.labels.strokes import HINT_PIXELS
from napari_teamseg._tiled.store import status


@pytest.fixture
def slide_truth(truth):
    return np.tile(truth, (5, 4))


@pytest.fixture
def slide(viewer, dock, picture, slide_truth, monkeypatch, tmp_path):
    """320 x 384 pixels, on a machine with room for 100,000."""
    monkeypatch.setattr(memory, "bytes_needed", lambda s, o=None: 2**60 * (s.n_pixels > 100_000))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path / "study"))
    data = da.from_array(picture(slide_truth), chunks=(128, 128, 3))
    return viewer.add_image(data, name="slide", scale=(0.5, 0.5), translate=(10, 20), units="um")


def look_at(viewer, layer, centre, height):
    viewer.scene.camera.center = layer.data_to_world(centre)
    viewer.scene.camera.zoom = viewer.canvas.size[0] / (height * layer.scale[0])


def box_of(labels, image):
    y, x = np.rint(image.world_to_data(labels.data_to_world((0, 0)))).astype(int)
    return np.s_[y : y + labels.data.shape[0], x : x + labels.data.shape[1]]


def test_a_real_slide_s_size_is_refused_unread_with_the_remedy(viewer, dock, finish):
    def watched(block):
        reads.append(block.shape)
        return block

    shape, reads = (100_000, 190_000), []
    finest = da.zeros(shape, dtype=np.uint8, chunks=2000).map_blocks(watched, meta=np.uint8([[]]))
    levels = [finest, np.zeros((1000, 1900), np.uint8), np.zeros((100, 190), np.uint8)]
    viewer.add_image(levels, contrast_limits=(0, 255), visible=False)
    assert dock.shows(dock.button("Preview the view"))
    assert dock.field("Resolution").current_choice == "automatic (level 1)"
    dock.field("Resolution").value = 0
    dock.run()
    finish(dock)
    message = dock.notice
    assert "100,000 x 190,000" in message
    assert "whole image to a folder" in message
    assert "out=" not in message
    assert not reads
    dock.button("Paint").click()
    hints = viewer.layers[-1]
    assert hints.data.size <= HINT_PIXELS
    corner = hints.data_to_world(np.subtract(hints.data.shape, 0.5))
    np.testing.assert_allclose(corner, np.subtract(shape, 0.5))


def test_the_preview_covers_the_view_and_moves_with_it(
    viewer, dock, slide, finish, slide_truth, tmp_path
):
    for centre in [(100, 120), (200, 250)]:
        look_at(viewer, slide, centre, height=60)
        dock.button("Preview the view").click()
        finish(dock)
        _, preview = viewer.layers
        rows, columns = box_of(preview, slide)
        assert (rows.start, rows.stop) == (centre[0] - 30, centre[0] + 31)
        assert columns.stop - columns.start == pytest.approx(
            60 * viewer.canvas.size[1] / viewer.canvas.size[0], abs=2
        )
        np.testing.assert_array_equal(preview.data, slide_truth[rows, columns])
    preview.save(str(tmp_path / "a.geojson"))
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert {shape(feature["geometry"]).bounds[1] for feature in features} == {170}
    look_at(viewer, slide, (-900, 0), height=60)
    dock.button("Preview the view").click()
    assert "is in view" in dock.notice


def test_a_wide_view_is_previewed_in_its_middle(viewer, dock, slide, finish, monkeypatch):
    monkeypatch.setattr(view, "PREVIEW_PIXELS", 10_000)
    look_at(viewer, slide, (160, 192), height=5000)
    dock.button("Preview the view").click()
    finish(dock)
    rows, columns = box_of(viewer.layers[-1], slide)
    assert (rows.start + rows.stop, columns.start + columns.stop) == (320, 384)
    assert 5_000 < viewer.layers[-1].data.size <= 10_000
    assert "middle of the view" in dock.notice


def test_the_whole_slide_takes_the_preview_s_names_and_merges(
    viewer, dock, slide, finish, slide_truth, tmp_path
):
    look_at(viewer, slide, (100, 120), height=100)
    dock.button("Preview the view").click()
    finish(dock)
    dock.rename(1, "tissue")
    dock.merge(1, 2)
    dock.button("Whole image to folder").click()
    finish(dock)
    labels = viewer.layers["slide regions"]
    assert labels.multiscale
    np.testing.assert_array_equal(labels.data[0], np.maximum(slide_truth, 2) - 1)
    assert labels.data_to_world((4, 4)) == slide.data_to_world((4, 4))
    assert labels.features.loc[1, ["name", "area"]].tolist() == ["tissue", 320 * 384 / 2 / 4]
    assert status(tmp_path / "study" / "slide_labels.ome.zarr") == "finished"

    dock.n_regions.value = 2
    dock.button("Whole image to folder").click()
    finish(dock)
    assert (dock.outdated, viewer.layers["slide regions"].features["name"][1]) == ("", "tissue")


def test_a_large_series_of_volumes_is_previewed_around_the_plane_in_view(
    viewer, dock, slide, finish, picture, truth
):
    series = np.stack([np.stack([np.roll(truth, 16 * t, axis=1)] * 24) for t in range(2)])
    viewer.layers.remove(slide)
    image = viewer.add_image(picture(series), axis_labels=tuple("tzyx"))
    viewer.dims.current_step = (1, 20, 0, 0)
    viewer.reset_view()
    dock.field("Show confidence").value = True
    dock.button("Preview the view").click()
    finish(dock)
    _, preview, confidence = viewer.layers
    np.testing.assert_array_equal(preview.data, series[1:, 8:])
    assert preview.data_to_world((0, 0, 0, 0)) == image.data_to_world((1, 8, 0, 0))
    assert confidence.data.shape == preview.data.shape


def test_a_whole_slide_run_gives_way_only_to_cancel(
    viewer, dock, slide, finish, gate, qtbot, slide_truth
):
    dock.button("Whole image to folder").click()
    qtbot.waitUntil(gate.reached.is_set, timeout=300_000)
    dock.run()
    assert dock.busy
    assert not dock.button("Run").isEnabled()
    dock.cancel()
    assert "resume" in dock.summary
    assert dock.button("Run").isEnabled()
    gate.opened.set()
    dock.button("Whole image to folder").click()
    finish(dock)
    np.testing.assert_array_equal(viewer.layers["slide regions"].data[0], slide_truth)

    slide.data = slide.data[:64]  # now it fits
    dock.run()
    finish(dock)
    np.testing.assert_array_equal(viewer.layers[-1].data, slide_truth[:64])
