"""The table as a palette: what has been said about the regions lasts through all that follows."""

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QColorDialog, QComboBox, QLineEdit, QSpinBox

import napari_teamseg as teamseg
from napari_teamseg._napari.panels import tuning


def names(layer):
    return layer.features["name"].tolist()[1:]


def test_regions_are_named_and_painted_before_any_run(
    viewer, open_dock, finish, monkeypatch, picture, truth
):
    monkeypatch.setattr(QColorDialog, "getColor", lambda *_: QColor(10, 20, 30))
    viewer.add_image(picture(truth), name="section")
    dock = open_dock("Segment regions")
    assert not dock.shows(dock.table)
    for label, name in enumerate(["glass", "stroma", "nuclei"], 1):
        dock.button("Add region").click()
        dock.rename(label, name)
    dock.table.color_asked.emit(2)
    for label, column in [(1, 70), (2, 30), (3, 8)]:
        dock.stroke(label, column)
    finish(dock)
    labels, hints = viewer.layers["section regions"], viewer.layers["section strokes"]
    np.testing.assert_array_equal(labels.data, 4 - truth)
    assert names(labels) == ["glass", "stroma", "nuclei"]
    for layer in (labels, hints):
        np.testing.assert_allclose(255 * layer.get_color(2)[:3], [10, 20, 30], atol=0.5)
    assert "Learned from 3 strokes on 'section'." in dock.summary
    assert (dock.n_regions.value, dock.outdated) == (3, "")


def test_names_follow_their_pixels_through_a_stroke(viewer, segmented, dock, finish, truth):
    for label, name in enumerate(["nuclei", "stroma", "glass"], 1):
        dock.rename(label, name)
    dock.ignore(3)
    dock.stroke(2, 30)
    finish(dock)
    np.testing.assert_array_equal(segmented.data, truth)
    assert names(segmented) == ["nuclei", "stroma", "glass"]
    assert dock.column(2)[:2] == ["33.3 %", "66.7 %"]
    assert segmented.metadata["teamseg_model"].ignored == [3]
    assert len(viewer.layers) == 3


def test_with_fewer_regions_a_name_stays_on_its_pixels(viewer, segmented, dock, finish, truth):
    dock.rename(3, "glass")
    dock.n_regions.value = 2
    dock.run()
    finish(dock)
    assert names(segmented) == ["Region 1", "glass"]
    np.testing.assert_array_equal(segmented.data == 2, truth == 3)
    assert len(viewer.layers) == 2


@pytest.mark.parametrize("change", ["smoothness", "seed", "stroke"])
def test_a_merge_survives(viewer, segmented, dock, finish, truth, change):
    dock.rename(1, "ends")
    dock.merge(1, 3)
    assert "3 regions merged into 2" in dock.summary
    if change == "stroke":
        dock.stroke(2, 30)
    else:
        dock.field(change.title()).value = 2
        dock.run()
    finish(dock)
    np.testing.assert_array_equal(segmented.data, np.array([0, 1, 2, 1])[truth])
    assert names(segmented) == ["ends", "Region 2"]
    assert dock.outdated == ""


def test_a_merge_is_undone_in_labels_strokes_and_model(viewer, segmented, dock, finish, truth):
    for label, column in [(1, 8), (2, 30), (3, 70)]:
        dock.stroke(label, column)
    finish(dock)
    dock.rename(2, "stroma")
    hints = viewer.layers["section strokes"]
    before = hints.data.copy()
    dock.merge(1, 2)
    finish(dock)
    np.testing.assert_array_equal(hints.data, np.array([0, 1, 1, 2])[before])
    assert dock.outdated == ""
    segmented.paint((5, 8), 2)
    painted = segmented.data != np.array([0, 1, 1, 2])[truth]
    dock.button("Undo").click()
    finish(dock)
    np.testing.assert_array_equal(hints.data, before)
    np.testing.assert_array_equal(segmented.data, np.where(painted, 3, truth))
    assert segmented.metadata["teamseg_model"].names == ["Region 1", "stroma", "Region 3"]
    assert not dock.shows(dock.button("Undo"))


def test_corrections_by_hand_are_laid_on_later_results(viewer, segmented, dock, finish, truth):
    next(
        b for b in dock.native.findChildren(QComboBox) if b.currentText() == "strokes"
    ).setCurrentIndex(1)
    dock.click(3)
    assert (viewer.layers.selection.active, segmented.mode) == (segmented, "paint")
    segmented.paint((50, 30), 3)
    segmented.undo()
    dock.field("Seed").value = 1
    dock.run()
    segmented.paint((5, 5), segmented.selected_label)  # while it runs
    edited = segmented.data.copy()
    finish(dock)
    np.testing.assert_array_equal(segmented.data, edited)
    assert (edited != truth).sum() == (edited[:16, :16] == 3).sum() > 0
    assert "corrections by hand are kept" in dock.summary
    assert len(viewer.layers) == 2

    # Outside a mask they must not count, and must not be lost.
    dock.field("Only inside").value = viewer.add_labels(
        np.uint8(np.indices(truth.shape)[0] >= 32), scale=(0.5, 0.5), units="um"
    )
    dock.run()
    finish(dock)
    assert segmented.features["pixels"].sum() == 32 * 96
    dock.field("Only inside").value = None
    dock.run()
    finish(dock)
    np.testing.assert_array_equal(segmented.data, edited)


def test_a_name_given_during_a_run_or_by_a_script_is_kept(segmented, dock, finish, gate):
    segmented.metadata["teamseg_model"].names[0] = "nuclei"
    dock.field("Seed").value = 1
    dock.run()
    gate.wait()
    dock.rename(3, "glass")
    gate.opened.set()
    finish(dock)
    assert names(segmented) == ["nuclei", "Region 2", "glass"]


def test_a_changed_setting_marks_the_table_and_what_is_copied(segmented, dock, finish):
    dock.field("Smoothness").value = 2
    assert dock.outdated == "Out of date: You changed Smoothness. Press Run."
    assert dock.table.item(0, 2).font().strikeOut()
    assert dock.copied()["flag"].tolist() == ["out of date"] * 3
    dock.field("Smoothness").value = 1
    assert dock.outdated == ""
    dock.field("Pixel size (µm)").value = "2"
    assert "pixel size changed" in dock.outdated
    dock.run()
    finish(dock)
    assert dock.outdated == ""
    assert "flag" not in dock.copied()


def test_where_an_update_is_slow_a_stroke_only_marks_the_table(
    viewer, dock, finish, monkeypatch, picture, truth
):
    monkeypatch.setattr(tuning, "QUICK_PIXELS", 0)
    monkeypatch.setattr(tuning, "QUICK_SECONDS", 0)
    viewer.add_image(picture(truth), name="section")
    dock.run()
    finish(dock)
    dock.stroke(1, 70)
    finish(dock)
    np.testing.assert_array_equal(viewer.layers["section regions"].data, truth)
    assert "stroke or an answer changed" in dock.outdated
    assert not dock.field("Update live").value

    dock.field("Update live").value = True
    finish(dock)
    assert dock.outdated == ""
    dock.stroke(2, 8)
    finish(dock)
    assert (dock.field("Update live").value, dock.outdated) == (True, "")


def test_another_number_of_regions_is_explained_under_the_table(segmented, dock, finish):
    dock.field("Update live").value = False
    dock.n_regions.value = 4
    finish(dock)
    assert dock.table.item(0, 2).font().strikeOut()
    assert "The table is of 3 regions, and you now ask for 4. Press Run." in dock.outdated
    dock.n_regions.value = "auto"
    assert "3 regions, and you now ask for an automatic number" in dock.outdated
    dock.n_regions.value = 3
    dock.merge(1, 2)
    dock.n_regions.value = 2
    assert "3 regions merged into 2, and you now ask for 2" in dock.outdated


@pytest.mark.parametrize("step", [1, -1])
def test_the_arrows_go_on_from_the_automatic_number(segmented, dock, finish, step):
    dock.n_regions.value = "auto"
    finish(dock)
    found = dock.table.rowCount()
    key = Qt.Key.Key_Up if step > 0 else Qt.Key.Key_Down
    QTest.keyClick(dock.n_regions.native.findChild(QSpinBox), key)
    assert dock.n_regions.value == found + step


def test_enter_and_tab_go_on_to_the_next_name(segmented, dock, qtbot):
    def editors():
        return [box for box in dock.table.findChildren(QLineEdit) if not box.isHidden()]

    def type_name(name, key):
        (editor,) = editors()
        QTest.keyClicks(editor, name)
        QTest.keyClick(editor, key)
        qtbot.waitUntil(lambda: editor not in editors())

    def edit_first():
        dock.table.setCurrentCell(0, 0)
        QTest.keyClick(dock.table, Qt.Key.Key_F2)

    edit_first()
    for name in ("nuclei", "stroma", "glass"):
        type_name(name, Qt.Key.Key_Return)
    assert (names(segmented), editors()) == (["nuclei", "stroma", "glass"], [])

    edit_first()
    type_name("cells", Qt.Key.Key_Tab)
    type_name("matrix", Qt.Key.Key_Return)  # the next one has a name, so this ends it
    assert (names(segmented), editors()) == (["cells", "matrix", "glass"], [])


def test_each_image_keeps_its_strokes_and_pixel_size(viewer, dock, finish, picture, truth):
    first = viewer.add_image(picture(truth), name="first")
    dock.field("Pixel size (µm)").value = "2"
    for label, column in [(3, 8), (2, 30), (1, 70)]:
        dock.stroke(label, column)
    finish(dock)
    second = viewer.add_image(picture(truth[:, ::-1], seed=1), name="second")
    assert (dock.image.value, dock.field("Pixel size (µm)").value) == (second, "")
    assert not viewer.layers["first strokes"].visible
    dock.run()
    finish(dock)
    np.testing.assert_array_equal(viewer.layers["second regions"].data, 4 - truth[:, ::-1])
    assert "3 strokes on 'first'" in dock.summary

    dock.image.value = first
    assert (first.visible, second.visible, dock.outdated) == (True, False, "")
    dock.run()
    finish(dock)
    assert viewer.layers["first regions"].features["area"].tolist() == [0, 12288, 8192, 4096]


def test_strokes_on_several_images_teach_one_model(viewer, dock, finish, picture, truth, plain):
    truths = [np.minimum(truth, 2), np.maximum(truth, 2)]  # each lacks a region
    images = [picture(each, seed=seed) for seed, each in enumerate(truths)]
    dock.field("Normalise").value = False
    viewer.add_image(images[0], name="a")
    dock.stroke(3, 8)
    dock.stroke(2, 70)
    viewer.add_image(images[1], name="b")
    dock.stroke(1, 70)
    finish(dock)
    assert "3 strokes on 2 images" in dock.summary
    np.testing.assert_array_equal(viewer.layers["b regions"].data, 4 - truths[1])
    hints = [viewer.layers[f"{name} strokes"].data for name in "ab"]
    expected = teamseg.fit(images, hints=hints, normalize=False, **plain)
    shown = viewer.layers["b regions"].metadata["teamseg_model"]
    np.testing.assert_array_equal(shown.histograms, expected.histograms)

    dock.button("New study").click()
    dock.run()
    finish(dock)
    assert "Learned from 1 stroke on 'b'." in dock.summary


def test_a_run_on_an_image_that_is_covered_says_so(viewer, dock, finish, picture, truth):
    viewer.add_image(picture(truth), name="first")
    viewer.add_image(picture(truth), name="second")
    dock.run()
    finish(dock)
    assert "about 'first', but 'second' is in view" in dock.notice


def test_an_earlier_image_s_table_knows_of_a_newer_model(
    viewer, segmented, dock, finish, picture, truth
):
    dock.rename(1, "nuclei")
    viewer.add_image(picture(truth[:, 8:], seed=1), name="next", units="um")
    dock.run()
    finish(dock)
    assert names(viewer.layers["next regions"])[0] == "nuclei"
    assert dock.table.isColumnHidden(1)  # the estimate is of the other image
    assert dock.copied()["estimated_on"][0] == "the model's images"
    dock.stroke(2, 30)
    finish(dock)
    viewer.layers.selection.active = segmented
    assert dock.image.value.name == "section"
    assert "newer model" in dock.outdated
