"""The dock "Segment regions" in a real viewer: running, steering and being interrupted."""

import gc
import json

import numpy as np
import pytest
from napari.layers import Labels
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QApplication, QProgressBar, QSlider, QToolButton
from skimage import data

import napari_teamseg as teamseg
from napari_teamseg._api import pipeline
from napari_teamseg._core import estimate
from napari_teamseg._core.quantize.encoder import Encoder
from napari_teamseg._napari.jobs import Runner
from napari_teamseg._napari.layers.labels.result_layer import ResultLayer
from napari_teamseg._napari.warm_up import warm_up
from napari_teamseg._napari.widgets.status import time_left


def names(viewer):
    return [layer.name for layer in viewer.layers]


def counted(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


def test_a_click_on_run_gives_the_labels_and_the_table(
    viewer, open_dock, finish, qtbot, picture, truth
):
    image = viewer.add_image(picture(truth), name="section", scale=(2, 2), rotate=20)
    dock = open_dock("Segment regions")
    assert (dock.image.value, dock.n_regions.value) == (image, "auto")
    dock.n_regions.value = 3
    qtbot.mouseClick(dock.button("Run"), Qt.MouseButton.LeftButton)
    finish(dock)
    labels = viewer.layers["section regions"]
    np.testing.assert_array_equal(labels.data, truth)
    np.testing.assert_allclose(labels.data_to_world((5, 9)), image.data_to_world((5, 9)))
    table = dock.table
    assert [table.item(row, 2).text() for row in range(3)] == ["16.7 %", "33.3 %", "50.0 %"]
    swatch = table.item(1, 0).icon().pixmap(4).toImage().pixelColor(1, 1).getRgbF()
    np.testing.assert_allclose(swatch, labels.get_color(2), atol=0.01)
    model = labels.metadata["teamseg_model"]
    assert f"automatically: detail {model.radius} px" in dock.summary
    assert dock.field("Fine ↔ broad").value == "auto"


def test_bad_input_is_explained_and_the_dock_stays_usable(viewer, dock, finish, picture, truth):
    def complaint():
        dock.run()
        finish(dock)
        return dock.notice

    assert "no image" in complaint()
    image = viewer.add_image(np.full((40, 40), 7, np.uint8))
    assert any(word in complaint() for word in ("constant", "same"))
    image.data = (truth[:40, :40] == 1).astype(np.uint8)
    assert "colours" in complaint()
    image.data = picture(truth[:40], grey=True)
    dock.field("Fine ↔ broad").value = 48
    assert "larger than the image" in complaint()
    dock.field("Fine ↔ broad").value = 1
    dock.field("Pixel size (µm)").value = "half"
    assert "not a pixel size" in complaint()
    assert len(viewer.layers) == 1
    dock.field("Pixel size (µm)").value = "0,5"
    assert complaint() == ""
    assert viewer.layers[-1].features["area"].tolist() == [0, 160, 320, 480]


def test_a_fault_in_the_job_is_reported_not_swallowed(segmented, dock, finish, monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("out of order")

    monkeypatch.setattr(pipeline, "run", broken)
    dock.run()
    finish(dock)
    assert "RuntimeError: out of order" in dock.notice
    assert dock.button("Run").isEnabled()


def test_progress_shows_and_cancel_ends_the_job(viewer, dock, gate, qtbot, picture, truth):
    viewer.add_image(picture(truth), name="section")
    dock.run()
    qtbot.waitUntil(lambda: dock.find(QProgressBar).value() >= 500, timeout=60_000)
    assert dock.button("Cancel").isVisibleTo(dock.native)
    dock.button("Cancel").click()
    assert not dock.button("Cancel").isVisibleTo(dock.native)
    assert dock.threads_end(60)  # although the gate is still shut
    qtbot.wait(60)
    assert names(viewer) == ["section"]


def test_the_newest_request_wins(viewer, dock, gate, finish, picture, truth):
    viewer.add_image(picture(truth), name="section")
    added = []
    viewer.layers.events.inserted.connect(lambda event: added.append(event.value.data.max()))
    for n_regions in (2, 1, 3):
        dock.n_regions.value = n_regions
        dock.run()
    gate.opened.set()
    finish(dock)
    assert added == [3]


def test_a_result_lands_on_the_image_that_it_was_asked_for(
    viewer, dock, gate, finish, picture, truth
):
    first = viewer.add_image(picture(truth), name="first")
    second = viewer.add_image(picture(truth[:, ::-1]), name="second", translate=(0, 200))
    dock.run()
    dock.image.value, first.translate = second, (7, 7)
    gate.opened.set()
    finish(dock)
    np.testing.assert_array_equal(viewer.layers["first regions"].data, truth)
    assert viewer.layers["first regions"].data_to_world((0, 0)) == (7, 7)


@pytest.mark.parametrize("event", ["remove", "replace", "close dock", "close viewer"])
def test_interruptions_in_mid_run_are_harmless(viewer, dock, gate, qtbot, picture, truth, event):
    image = viewer.add_image(picture(truth), name="first")
    viewer.add_image(picture(truth), name="second")
    dock.field("Update live").value = True
    dock.run()
    gate.wait()
    if event == "remove":
        viewer.layers.remove(image)
    elif event == "replace":
        dock.field("Update live").value = False
        image.data = picture(truth[:, ::-1])
        gate.opened.set()
    elif event == "close dock":
        dock.native.parent().destroyOnClose()
    else:
        viewer.close()
    QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    gc.collect()
    assert dock.threads_end(300)
    gate.opened.set()
    qtbot.wait(300)
    qtbot.waitUntil(lambda: event.startswith("close") or not dock.busy, timeout=300_000)
    assert not any(isinstance(layer, Labels) for layer in viewer.layers)
    if event == "close dock":
        viewer.layers.clear()


def test_live_update_redoes_only_what_it_must_in_one_layer(
    viewer, segmented, dock, finish, monkeypatch, plain
):
    fits, encodings = (
        counted(monkeypatch, estimate, "_estimate"),
        counted(monkeypatch, Encoder, "encode"),
    )
    dock.field("Update live").value = True
    for stop in (0, 3, 7):
        dock.field("Smoothness").native.findChild(QSlider).setValue(stop)
    finish(dock)
    assert (segmented.metadata["teamseg_model"].smoothness, len(fits)) == (3, 0)
    dock.n_regions.value = 2
    finish(dock)
    assert (len(fits), encodings) == (1, [])
    assert names(viewer) == ["section", "section regions"]
    assert set(np.unique(segmented.data)) == {1, 2}
    assert dock.table.rowCount() == 2


def test_live_update_waits_for_the_first_run_on_each_image(viewer, dock, finish, picture, truth):
    viewer.add_image(picture(truth), name="first")
    assert dock.field("Update live").value
    dock.n_regions.value = 2
    finish(dock)
    assert names(viewer) == ["first"]
    dock.run()
    finish(dock)
    dock.n_regions.value = 3
    finish(dock)
    np.testing.assert_array_equal(viewer.layers["first regions"].data, truth)

    viewer.add_image(picture(truth), name="second")
    dock.field("Smoothness").value = 2
    finish(dock)
    assert "second regions" not in viewer.layers


def test_with_live_update_off_a_stroke_starts_nothing(segmented, dock, finish, truth):
    dock.field("Update live").value = False
    dock.stroke(1, 70)
    finish(dock)
    np.testing.assert_array_equal(segmented.data, truth)
    assert "stroke or an answer changed" in dock.outdated


def test_a_half_typed_pixel_size_starts_nothing(segmented, dock, finish):
    dock.field("Pixel size (µm)").value = "0."
    finish(dock)
    assert dock.notice == ""
    dock.field("Pixel size (µm)").value = "0.25"
    finish(dock)
    assert segmented.features["area"].tolist() == [0, 64, 128, 192]


def test_run_sees_pixels_changed_in_place(viewer, segmented, dock, finish, truth):
    image = viewer.layers["section"]
    image.data[:] = image.data[:, ::-1].copy()
    dock.run()
    finish(dock)
    np.testing.assert_array_equal(segmented.data, truth[:, ::-1])


def test_a_stroke_and_its_undoing_update_the_result(viewer, segmented, dock, finish, qtbot, truth):
    dock.button("Paint").click()
    hints = viewer.layers["section strokes"]
    assert (viewer.layers.selection.active, hints.mode) == (hints, "paint")
    assert hints.data_to_world((9, 9)) == segmented.data_to_world((9, 9))
    finish(dock)
    hints.brush_size = 9
    for column, value in [(8, 3), (30, 2), (70, 1)]:
        hints.paint((30, column), value)
    finish(dock)
    assert (segmented.data[hints.data > 0] == hints.data[hints.data > 0]).all()
    np.testing.assert_array_equal(segmented.data, 4 - truth)
    assert "two separate strokes to test Region 1, Region 2, Region 3" in dock.summary
    hints.paint((5, 8), 3)
    finish(dock)
    assert "held-out strokes: Region 3 100%" in dock.summary
    for _ in range(4):
        hints.undo()
    finish(dock)
    np.testing.assert_array_equal(segmented.data, truth)
    qtbot.wait(200)
    assert not dock.busy
    assert names(viewer) == ["section", "section regions", "section strokes"]


def test_a_new_result_does_not_take_the_brush_away(viewer, dock, finish, picture, truth):
    viewer.add_image(picture(truth), name="section")
    dock.button("Paint").click()
    dock.field("Show confidence").value = True
    dock.run()
    finish(dock)
    active = viewer.layers.selection.active
    assert (active.name, active.mode, active) == ("section strokes", "paint", viewer.layers[-1])


def test_the_confidence_layer_comes_and_goes(viewer, segmented, dock, finish, plain):
    dock.field("Show confidence").value = True
    finish(dock)
    image, confidence = viewer.layers["section"], viewer.layers["section confidence"]
    np.testing.assert_array_equal(confidence.data, teamseg.segment(image.data, **plain).confidence)
    assert confidence.data_to_world((3, 3)) == image.data_to_world((3, 3))
    assert dock.image.choices == (image,)
    dock.field("Show confidence").value = False
    assert names(viewer) == ["section", "section regions"]


def test_the_estimator_s_doubts_are_in_plain_view(segmented, dock, finish, monkeypatch):
    monkeypatch.setattr(
        "napari_teamseg._api.pipeline.diagnose", lambda *_: ["These two look alike."]
    )
    dock.run()
    finish(dock)
    assert dock.notice == "These two look alike."


def test_a_moved_region_of_interest_updates_and_stays_with_its_image(
    viewer, segmented, dock, finish, picture, truth
):
    roi = viewer.add_shapes([[[-1, -1], [7.9, 60]]], shape_type="rectangle", units="um")
    dock.field("Only inside").value, dock.field("Update live").value = roi, True
    finish(dock)
    assert np.count_nonzero(segmented.data) == 16 * 96
    roi.translate = (2, 0)
    finish(dock)
    assert np.count_nonzero(segmented.data) == 18 * 96
    assert "Only inside 'Shapes'" in dock.summary

    dock.field("Only inside").value = segmented  # each result changes its own region of interest
    finish(dock)
    other = viewer.add_image(picture(truth), units="um")
    viewer.layers.remove("section")
    assert (dock.image.value, dock.field("Only inside").value) == (other, None)
    finish(dock)
    assert f"{other.name} regions" not in viewer.layers


def test_glass_is_left_out_on_request(viewer, dock, finish, picture, truth):
    slide = np.kron(truth, np.ones((3, 3), np.uint8))
    image = picture(slide)
    image[slide == 3] = 245
    viewer.add_image(image)
    dock.n_regions.value, dock.field("Leave out empty glass").value = 2, True
    dock.run()
    finish(dock)
    shares = viewer.layers[-1].features["measured_proportion"].tolist()
    assert shares == pytest.approx([0, 1 / 3, 2 / 3], abs=0.03)


def test_evening_out_the_illumination_is_said_and_can_be_turned_off(viewer, dock, finish):
    y, x = np.mgrid[:384, :384]
    spots = (y % 24 < 10) & (x % 24 < 10)
    lit = np.where(spots, 110, 200) * (1 - 0.55 * x / 384)
    viewer.add_image(np.random.default_rng(0).normal(lit, 2).astype(np.uint8))
    dock.n_regions.value = 2
    for wanted in (True, False):
        dock.field("Even out the illumination").value = wanted
        dock.run()
        finish(dock)
        assert ("illumination" in dock.summary) == wanted
        assert (np.mean(viewer.layers[-1].data == 2 - spots) > 0.99) == wanted


def test_split_channels_are_chosen_together(viewer, dock, finish, truth):
    means = np.stack([np.where(truth == 3, 200, 40), np.where(truth == 2, 200, 40)])
    data = np.random.default_rng(0).normal(means, 3).astype(np.uint8)
    first, second = viewer.add_image(data, channel_axis=0)
    dock.image.value = second
    dock.field("More channels").value = [first]
    dock.field("Only inside").value = roi = viewer.add_labels(np.ones_like(truth))
    first.name, second.name, roi.name = "DAPI", "actin", "all"  # renaming loses no choice
    assert dock.field("Only inside").value is roi
    dock.run()
    finish(dock)
    assert sorted(viewer.layers["actin regions"].features["pixels"]) == [0, 1024, 2048, 3072]
    assert "Channels: DAPI, actin." in dock.summary


def test_a_guess_at_the_axes_is_shown_and_can_be_corrected(viewer, dock, finish, picture, truth):
    series = np.stack([np.roll(truth, 8 * t, axis=1) for t in range(5)])
    viewer.add_image(picture(series, grey=True))
    assert dock.field("Axes").native.isVisibleTo(dock.native)
    assert "ZYX is a guess" in dock.notice
    dock.field("Axes").value = "TYX"
    dock.run()
    finish(dock)
    np.testing.assert_array_equal(viewer.layers[-1].data, series)
    assert (
        ResultLayer.of(viewer.layers[-1]).table()["frame"].tolist()
        == np.repeat(range(5), 3).tolist()
    )
    assert dock.notice == ""


def test_the_slice_in_view_alone(viewer, dock, finish, picture, truth, tmp_path):
    stack = np.stack([np.roll(truth, 8 * z, axis=1) for z in range(24)])
    image = viewer.add_image(picture(stack, grey=True), scale=(1, 0.5, 0.5), units="um")
    dock.field("Only the slice in view").value = True
    dock.run()
    for z in (3, 7):
        viewer.dims.set_current_step(0, z)
        finish(dock)
        _, labels = viewer.layers
        np.testing.assert_array_equal(labels.data, stack[z : z + 1])
        assert labels.data_to_world((0, 2, 2)) == image.data_to_world((z, 2, 2))
    assert labels.features["area"].tolist() == [0, 256, 512, 768]
    labels.save(str(tmp_path / "a.geojson"))
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert {feature["geometry"]["plane"]["z"] for feature in features} == {7}

    image.data = picture(np.stack([truth] * 24), grey=True)
    viewer.dims.order = (1, 0, 2)
    viewer.dims.set_current_step(1, 10)
    finish(dock)
    np.testing.assert_array_equal(labels.data[:, 0], truth[:24])
    assert labels.data_to_world((0, 0, 0)) == image.data_to_world((0, 10, 0))
    assert labels.features["area"][1] == 24 * 16 * 0.5


def test_the_level_is_shown_and_can_be_chosen(viewer, dock, finish, picture, truth):
    levels = [picture(np.kron(truth, np.ones((2, 2), np.uint8))), picture(truth)]
    viewer.add_image(levels, multiscale=True, name="slide")
    assert dock.field("Resolution").current_choice == "automatic (level 0)"
    dock.run()
    finish(dock)
    dock.field("Resolution").value = 1
    dock.run()
    finish(dock)
    assert names(viewer) == ["slide", "slide regions (level 1)"]
    np.testing.assert_array_equal(viewer.layers[-1].data, truth)
    assert viewer.layers[-1].data_to_world((0, 0)) == (0.5, 0.5)


@pytest.mark.parametrize(
    ("fraction", "seconds", "text"),
    [(0, 9, ""), (0.5, 1, ""), (0.25, 10, "30 s"), (0.1, 60, "9 min"), (0.01, 100, "2.8 h")],
)
def test_time_left(fraction, seconds, text):
    assert time_left(fraction, seconds) == (text and f"about {text} left")


def test_the_time_left_ignores_the_slow_start(segmented, dock):
    warm_up().wait()
    for fraction, seconds in [(0.0, 0.0), (0.04, 100.0), (0.28, 110.0)]:
        dock.find(Runner).progressed.emit(fraction, seconds)
    assert dock.find(QProgressBar).text() == "28 %, about 30 s left"


def test_a_click_on_a_thumbnail_takes_that_alternative(viewer, open_dock, finish):
    image = data.immunohistochemistry()[:256, :256]
    viewer.add_image(image, name="section")
    dock = open_dock("Segment regions")
    dock.n_regions.value = 3
    dock.run()
    finish(dock)
    expected = teamseg.alternatives(image, 3)
    buttons = dock.native.findChildren(QToolButton, "alternative")
    assert sum(button.isVisibleTo(dock.native) for button in buttons) == len(expected) > 1
    for index in (1, 0):
        buttons[index].click()
        finish(dock)
        assert buttons[index].isChecked()
        np.testing.assert_array_equal(viewer.layers["section regions"].data, expected[index].labels)
    dock.n_regions.value = 2
    assert not buttons[0].isVisibleTo(dock.native)
