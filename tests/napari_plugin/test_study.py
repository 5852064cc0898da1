"""A whole study in the dock: it is measured, corrected and checked, and nothing is ever lost."""

import gc
import re
import shutil
import weakref
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog, QTreeView

import napari_teamseg as teamseg
from napari_teamseg import _cli
from napari_teamseg._napari.panels.regions import RegionsPanel

from .conftest import NAMES, A, B, C, rows


def test_a_study_is_measured_corrected_and_measured_again(viewer, dock, out, visit, press, finish):
    assert next(iter(dock.listed())) == C
    assert dock.listed()[B][:3] == ["0.0", "50.0", "50.0"]
    assert "painted" in dock.listed()[A][3]

    labels = visit(dock, B)
    assert (dock.column(0), dock.outdated) == (["nuclei", "stroma", "glass"], "")
    assert "Learned from 3 strokes" in dock.summary
    plots = dock.find(RegionsPanel).plots
    plots.draw()
    assert [bar.get_width() for bar in plots.figure.axes[0].patches] == [0, 0.5, 0.5]

    labels.fill((0, 95), 1)
    finish(dock)
    assert rows(out, B)["pixels"].tolist() == [3072, 0, 3072]
    assert "corrected" in dock.listed()[B][3]
    labels.undo()
    finish(dock)
    assert rows(out, B)["pixels"].tolist() == [0, 3072, 3072]
    assert not (out / "b_edits.ome.tif").exists()

    labels.paint((10, 10), 1)
    edited = labels.data.copy()
    other = visit(dock, C)  # at once, before the correction has been written
    visit(dock, A)
    assert (labels in viewer.layers, other in viewer.layers) == (False, False)
    dock.stroke(2, 40, row=50)
    finish(dock)
    assert "out of date" in rows(out, B)["flag"].iloc[0]
    press(dock, "Measure all")
    assert rows(out, B)["pixels"].tolist() == np.bincount(edited.ravel())[1:].tolist()
    np.testing.assert_array_equal(visit(dock, B).data, edited)


def test_the_list_is_sorted_by_a_click_on_a_title(viewer, dock, out, finish):
    header = dock.find(QTreeView, "review").header()
    by_doubt = list(dock.listed())
    header.sectionClicked.emit(0)
    assert list(dock.listed()) == [A, B, C]
    header.sectionClicked.emit(0)
    assert list(dock.listed()) == [C, B, A]
    dock.rename(1, "cells")
    finish(dock)
    assert list(dock.listed()) == [C, B, A]
    for column in (1, 2, 3):
        header.sectionClicked.emit(column)
        shares = [float(cells[column - 1]) for cells in dock.listed().values()]
        assert shares == sorted(shares)
    header.sectionClicked.emit(4)
    assert list(dock.listed()) == by_doubt


def test_several_images_are_selected_and_taken_out(viewer, dock, out, finish, press):
    view = dock.find(QTreeView, "review")
    view.clearSelection()
    for name in (B, C):
        where = view.visualRect(view.model().index(list(dock.listed()).index(name), 0)).center()
        control = Qt.KeyboardModifier.ControlModifier
        QTest.mouseClick(view.viewport(), Qt.MouseButton.LeftButton, control, where)
    dock.rename(1, "cells")  # the list is filled anew, and keeps its selection
    finish(dock)
    assert dock.image.value.name == "a"
    press(dock, "Take 2 images out of the study")
    assert list(dock.listed()) == [A]


@pytest.mark.filterwarnings("default::napari_teamseg.TeamsegWarning")
def test_a_pixel_size_is_the_image_s_until_it_is_given_to_all(dock, out, finish, press, visit):
    def pixel_areas():
        press(dock, "Measure all")
        return [rows(out, name)["area"].sum() / rows(out, name)["pixels"].sum() for name in NAMES]

    size = dock.field("Pixel size (µm)")
    size.value = "2"
    finish(dock)
    assert pixel_areas() == pytest.approx([4, 0.25, 0.25])
    press(dock, "Use for all images")
    assert pixel_areas() == pytest.approx([4, 4, 4])
    visit(dock, B)
    assert size.value == "2"
    size.value = "0"
    press(dock, "Use for all images")
    assert "above 0" in dock.notice
    size.value = ""
    press(dock, "Use for all images")
    assert pixel_areas() == pytest.approx([0.25, 0.25, 0.25])


def test_the_pixel_size_that_the_command_set_is_shown(dock, painted, choose, press, restart):
    out = painted.parent / "by command"
    flags = ["-k", "3", "--spacing", "250", "--unit", "nm", "--out", str(out), "--quiet"]
    assert _cli.main(["segment", str(painted / A), str(painted / B), *flags]) == 0
    dock = restart(dock)
    choose(out)
    press(dock, "Open study")
    assert dock.field("Pixel size (µm)").value == "0.25"
    dock.button("What to analyse").click()
    assert not dock.shows(dock.button("Use for all images"))


def test_checks_outlive_a_run_and_go_on_where_they_were(dock, out, visit, press, finish):
    for name in (A, B):
        visit(dock, name)
        press(dock, "Check this image")
        for _ in range(10):
            dock.answer(dock.seen())
            finish(dock)
        press(dock, "Stop")
    before = (out / "proportions.csv").read_bytes()
    press(dock, "Measure all")
    assert (out / "proportions.csv").read_bytes() == before
    assert rows(out, B)["checked_points"].tolist() == [10] * 3
    assert "checked (10 sample points)" in dock.listed()[A][3]
    press(dock, "Check this image")
    assert "Sample point 11 of 100" in dock.text("question")
    press(dock, "Stop")


def test_the_strokes_of_closed_images_teach_the_model(viewer, dock, out, visit, finish):
    hints = [viewer.layers["a strokes"].data.copy()]
    viewer.layers.clear()
    finish(dock)
    gone = weakref.ref(visit(dock, B))
    dock.stroke(2, 80)
    finish(dock)
    assert "4 strokes on 2 images" in dock.summary
    hints.append(viewer.layers["b strokes"].data)
    files = [out.parent / "slides" / name for name in (A, B)]
    expected = teamseg.fit(files, 3, hints=hints, radius=1, smoothness=1, texture=False)
    np.testing.assert_array_equal(
        teamseg.Model.load(out / "model.json").histograms, expected.histograms
    )

    visit(dock, A)
    np.testing.assert_array_equal(viewer.layers["a strokes"].data, hints[0])
    assert sorted(layer.name for layer in viewer.layers) == ["a", "a regions", "a strokes"]
    gc.collect()
    assert gone() is None


def test_work_without_a_folder_is_offered_again(viewer, dock, painted, press, restart, truth):
    strokes = viewer.layers["a strokes"].data.copy()
    dock = restart(dock)
    assert A in dock.text("recovery")
    press(dock, "Reopen it")
    np.testing.assert_array_equal(viewer.layers["a strokes"].data, strokes)
    np.testing.assert_array_equal(viewer.layers["a regions"].data, truth)
    assert (dock.column(0), dock.outdated) == (["nuclei", "stroma", "glass"], "")


def test_a_plain_run_leaves_nothing_behind(segmented, dock, restart, user_data):
    assert restart(dock).text("recovery") == ""
    assert not list(user_data.glob("*/*"))


def test_a_study_is_taken_up_again_after_moves(
    viewer, dock, out, finish, press, choose, restart, tmp_path
):
    dock.ignore(3)
    dock.button("Draw").click()
    viewer.layers.selection.active.add_ellipses([[[4, 4], [4, 60], [40, 60], [40, 4]]])
    finish(dock)
    assert rows(out, A)["roi"].tolist() == ["ROI 1"] * 3
    again = ["segment", str(tmp_path / "slides" / A), "--out", str(tmp_path / "again"), "--quiet"]
    again += ["--model", str(out / "model.json"), "--rois", str(out / "rois")]
    assert _cli.main([*again, "--hints", str(out / "strokes")]) == 0
    assert rows(tmp_path / "again", A)["pixels"].tolist() == rows(out, A)["pixels"].tolist()

    viewer.layers["a regions"].paint((20, 30), 1)
    finish(dock)
    press(dock, "Copy")
    shown, data = dock.copied(), viewer.layers["a regions"].data.copy()
    dock = restart(dock)
    moved = tmp_path.rename(tmp_path.with_name(tmp_path.name + " moved"))
    choose(moved / "out")
    press(dock, "Open study")
    assert (dock.outdated, dock.n_regions.value, len(dock.listed())) == ("", 3, 3)
    np.testing.assert_array_equal(viewer.layers["a regions"].data, data)
    press(dock, "Run")
    np.testing.assert_array_equal(viewer.layers["a regions"].data, data)
    press(dock, "Copy")
    pd.testing.assert_frame_equal(dock.copied(), shown)

    dock = restart(dock)
    (moved / "slides").rename(moved / "elsewhere")
    press(dock, "Open study")
    assert "Cannot find 3 images" in dock.notice
    choose(moved / "elsewhere")
    dock.next.click()
    finish(dock)
    dock = restart(dock)
    choose(moved / "out")
    press(dock, "Open study")
    np.testing.assert_array_equal(viewer.layers["a regions"].data, data)


@pytest.mark.parametrize("shape", ["flat", "volume", "channels"])
def test_an_image_with_no_file_is_saved_with_its_study(
    viewer, dock, press, choose, restart, tmp_path, picture, truth, shape
):
    if shape == "channels":
        viewer.add_image(picture(truth), channel_axis=-1, name=["r", "g", "b"])
    else:
        data = picture(truth) if shape == "flat" else picture(np.stack([truth] * 6), grey=True)
        viewer.add_image(
            data, name="section", scale=(2, 0.5, 0.5)[-2 - (shape == "volume") :], units="um"
        )
    press(dock, "Run")
    dock.merge(1, 2)
    before = dock.copied()
    choose(tmp_path)
    press(dock, "Save in")
    dock = restart(dock)
    press(dock, "Open study")
    assert (dock.notice, dock.outdated) == ("", "")
    press(dock, "Run")
    columns = ["name", "pixels", "unit", "volume" if shape == "volume" else "area"]
    pd.testing.assert_frame_equal(dock.copied()[columns], before[columns])


def test_a_layer_with_other_pixels_is_not_taken_for_its_file(viewer, dock, out, press, truth):
    image = viewer.layers["a"]
    image.data = np.asarray(image.data)[:, ::-1]
    before = rows(out, A)["pixels"].tolist()
    press(dock, "Run")
    assert "is not in the study" in dock.text("outside")
    np.testing.assert_array_equal(tifffile.imread(out / "a_labels.ome.tif"), truth)
    assert rows(out, A)["pixels"].tolist() == before


@pytest.mark.filterwarnings("default::napari_teamseg.TeamsegWarning")
def test_the_console_and_the_dock_share_a_study(viewer, dock, out, finish):
    study = teamseg.Study(out)
    study.model.names = ["x", "y", "z"]
    hints = viewer.layers["a strokes"].data.copy()
    hints[5:8, 60:80] = 3
    study.paint(A, hints)
    np.testing.assert_array_equal(viewer.layers["a strokes"].data, hints)
    finish(dock)
    assert dock.column(0) == ["x", "y", "z"]
    dock.rename(1, "first")
    assert study.model.names[0] == study.table()["name"][0] == "first"


def test_a_study_of_version_0_2_opens_and_is_left_as_it_is(
    viewer, dock, press, choose, visit, tmp_path, released
):
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    choose(tmp_path)
    press(dock, "Open study")
    assert sorted(dock.listed()) == [A, "array", B, C]
    assert dock.image.value.name == "array"
    assert dock.field("Only inside").value.name == "Shapes"
    labels = visit(dock, A)
    np.testing.assert_array_equal(
        labels.data, tifffile.imread(tmp_path / "study/labels/a_labels.ome.tif")
    )
    assert (dock.outdated, dock.field("By ROI").value.name) == ("", "a ROIs")
    assert "checked (12 sample points)" in dock.listed()[A][-1]
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_what_is_no_study_or_is_damaged_is_named(dock, out, press, choose, tmp_path):
    choose(tmp_path / "slides")
    press(dock, "Open study")
    assert "There is no study in" in dock.notice
    copy = shutil.copytree(out, tmp_path / "copy")
    (copy / ".teamseg" / "study.sqlite").write_text("not a database" * 100)
    choose(copy)
    press(dock, "Open study")
    assert "study.sqlite is damaged" in dock.notice


@pytest.mark.filterwarnings("default::napari_teamseg.TeamsegWarning")
def test_the_tutorial_and_its_script_give_one_table(
    viewer, open_dock, finish, press, choose, monkeypatch, tmp_path
):
    page, script = (Path(__file__).parents[2] / "docs" / "tutorial.md").read_text("utf-8"), {}
    monkeypatch.setattr("platformdirs.user_cache_path", lambda _: tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(re.search("```python(.*?)```", page, re.S)[1], script)
    viewer.open_sample("napari-teamseg", "small_study")
    dock = open_dock("Segment regions")
    press(dock, "Run")
    assert dock.table.rowCount() == 3
    for label, name in enumerate(script["model"].names, 1):
        dock.rename(label, name)
    dock.ignore(3)
    choose(tmp_path / "fibrosis")
    press(dock, "Next: add the study's other images")
    assert dock.next.text() == "Next: teach it by answering"

    # Which points the dock asks about depends on how fast they are answered.
    script["study"].taught().to_csv(tmp_path / "answers.csv")
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (tmp_path / "answers.csv", ""))
    menu = dock.button("Take answers from").menu()
    menu.aboutToShow.emit()
    menu.actions()[-1].trigger()
    finish(dock)
    choose(tmp_path / "results")
    press(dock, "Next: measure all images")
    columns = ["name", "measured_proportion", "pixels"]
    table = pd.read_csv(tmp_path / "results" / "proportions.csv")
    pd.testing.assert_frame_equal(table[columns], script["table"][columns].reset_index(drop=True))
