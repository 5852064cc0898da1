"""No work is lost in the dock: not to a job, a failure, a stray label or an unrelated image."""

import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_teamseg as teamseg
from napari_teamseg import _cli
from napari_teamseg._study.images import listing
from napari_teamseg._study.store.database import Database, StorageError
from napari_teamseg._study.tables import review

from .conftest import NAMES, A, B, C, Gate, rows

pytestmark = pytest.mark.filterwarnings("default::napari_teamseg.TeamsegWarning")


def results_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def saved_strokes(folder):
    return tifffile.imread(folder / "strokes" / "a_hints.ome.tif")


def test_an_image_joins_a_saved_study_only_when_asked(
    viewer, dock, out, press, finish, picture, truth, tmp_path
):
    before = results_in(out)
    tifffile.imwrite(tmp_path / "other.tif", picture(truth[:, ::-1], seed=5))
    viewer.open(tmp_path / "other.tif", plugin="napari")
    dock.image.value = viewer.layers["other"]
    press(dock, "Run")
    dock.rename(1, "fat")
    dock.stroke(1, 90)
    finish(dock)
    strokes = viewer.layers.selection.active
    assert "'other' is not in the study 'out'" in dock.text("outside")
    assert results_in(out) == before

    press(dock, "Add to the study")
    assert strokes in viewer.layers
    assert strokes.data.any()
    assert "other regions" in dock.notice
    press(dock, "Measure all")
    assert dock.text("outside") == ""
    assert rows(out, "other.tif")["name"].tolist() == ["nuclei", "stroma", "glass"]
    assert rows(out, "other.tif")["pixels"].tolist() == [1024, 2048, 3072]


def test_one_click_goes_back_to_the_earlier_model(dock, out, press, finish):
    before = rows(out, B)["pixels"].tolist()
    for row in (10, 20, 40, 50):
        dock.stroke(1, 30, row)  # on the stroma, as nuclei
    dock.stroke(1, 30)
    finish(dock)
    press(dock, "Measure all")
    assert rows(out, B)["pixels"].tolist() != before
    strokes = saved_strokes(out)

    press(dock, "Go back to the earlier model")
    assert rows(out, B)["pixels"].tolist() == before
    assert dock.outdated == ""
    np.testing.assert_array_equal(saved_strokes(out), strokes)


def test_a_stroke_of_label_33_does_not_stop_the_saving(viewer, dock, out, finish):
    dock.click(1)
    layer = viewer.layers.selection.active
    layer.paint((50, 50), 33)
    finish(dock)
    dock.stroke(3, 80, row=10)
    finish(dock)
    assert "label 33" in dock.text("unsaved")
    np.testing.assert_array_equal(saved_strokes(out), np.where(layer.data == 33, 0, layer.data))
    layer.paint((50, 50), 0)
    finish(dock)
    assert dock.text("unsaved") == ""


def test_a_failed_save_is_shown_and_tried_again(dock, out, finish, monkeypatch):
    def fail(*_):
        raise StorageError("The disk is full.")

    with monkeypatch.context() as patch:
        patch.setattr(Database, "write", fail)
        dock.rename(1, "cells")
        finish(dock)
        assert "NOT saved" in dock.text("unsaved")
        assert "disk is full" in dock.text("unsaved")
    dock.rename(2, "fibres")
    finish(dock)
    assert dock.text("unsaved") == ""
    assert rows(out, B)["name"].tolist() == ["cells", "fibres", "glass"]


def test_a_failure_in_the_background_is_shown(dock, out, finish, monkeypatch):
    def fail(*_):
        raise RuntimeError("out of order")

    shown = []
    monkeypatch.setattr("napari_teamseg._napari.compat.show_traceback", shown.append)
    monkeypatch.setattr(review, "entries", fail)
    dock.rename(1, "cells")
    finish(dock)
    assert "out of order" in str(shown[0])


def test_a_rename_and_a_merge_during_a_run_are_kept(dock, out, finish, request):
    dock.stroke(2, 40, row=50)
    finish(dock)
    gate = request.getfixturevalue("gate")
    dock.button("Measure all").click()
    gate.wait()
    dock.rename(3, "empty")
    dock.merge(1, 2)
    gate.opened.set()
    finish(dock)
    assert dock.column(0)[1:] == ["empty"]
    assert rows(out, A)["name"].tolist() == dock.column(0)
    assert rows(out, A)["pixels"].tolist() == [3072, 3072]


def test_strokes_painted_while_images_are_added_are_kept(
    viewer, dock, out, painted, choose, finish, monkeypatch, tmp_path
):
    (tmp_path / "more").mkdir()
    shutil.copy(painted / B, tmp_path / "more" / "d.ome.tif")
    gate = Gate()
    add = listing.add

    def add_slowly(writer, found, progress):
        gate.hold(progress)
        return add(writer, found, progress)

    monkeypatch.setattr(listing, "add", add_slowly)
    choose(tmp_path / "more")
    dock.button("Add images").click()
    gate.wait()
    dock.stroke(3, 80, row=10)
    painted_then = viewer.layers.selection.active.data.copy()
    gate.opened.set()
    finish(dock)
    assert len(dock.listed()) == 4
    np.testing.assert_array_equal(saved_strokes(out), painted_then)


def test_after_cancel_the_table_says_what_is_out_of_date(dock, out, finish, request):
    dock.stroke(2, 40, row=50)
    finish(dock)
    gate = request.getfixturevalue("gate")
    dock.button("Measure all").click()
    gate.wait()
    dock.cancel()
    finish(dock)
    assert dock.threads_end(60)
    for name in (B, C):
        assert "out of date" in rows(out, name)["flag"].iloc[0]
    assert dock.next.text() == "Next: measure all images"


def test_overlays_follow_a_rename(dock, out, finish):
    before = results_in(out)
    dock.rename(1, "cells")
    finish(dock)
    after = results_in(out)
    assert all(after[f"{stem}_overlay.png"] != before[f"{stem}_overlay.png"] for stem in "abc")


def test_names_alone_are_offered_again(segmented, dock, finish, restart, press):
    dock.rename(1, "nuclei")
    finish(dock)
    dock = restart(dock)
    press(dock, "Reopen it")
    assert dock.column(0)[0] == "nuclei"


def test_images_in_other_units_are_named(dock, out, choose, press, picture, truth, tmp_path):
    (tmp_path / "more").mkdir()
    tifffile.imwrite(tmp_path / "more" / "plain.tif", picture(truth, seed=3))
    choose(tmp_path / "more")
    press(dock, "Add images")
    press(dock, "Measure all")
    assert "mixes units" in dock.text("list")
    assert "plain.tif" in dock.text("list")


def test_strokes_stay_on_their_pixels_when_the_image_is_calibrated(
    viewer, dock, out, press, finish, truth
):
    before = saved_strokes(out)
    viewer.layers["a"].scale = (2, 2)
    finish(dock)
    press(dock, "Measure all")
    np.testing.assert_array_equal(saved_strokes(out), before)
    np.testing.assert_array_equal(tifffile.imread(out / "a_labels.ome.tif"), truth)


def test_a_script_the_command_and_the_dock_agree(dock, out, painted, tmp_path):
    strokes = out / "strokes"
    study = teamseg.Study(tmp_path / "script", painted)
    study.paint(A, saved_strokes(out))
    study.fit(n_regions=3, radius=1, smoothness=1, texture=False)
    study.run()
    flags = f"--hints {strokes} -k 3 --radius 1 --smoothness 1 --texture off"
    assert (
        _cli.main(["segment", str(painted), "--out", str(tmp_path / "command"), *flags.split()])
        == 0
    )

    for folder in (tmp_path / "script", tmp_path / "command"):
        for name in NAMES:
            labels = f"{name[0]}_labels.ome.tif"
            np.testing.assert_array_equal(
                tifffile.imread(folder / labels), tifffile.imread(out / labels)
            )
            apart = ["name", "model", "color"]  # the dock's regions have names
            pd.testing.assert_frame_equal(
                rows(folder, name).drop(columns=apart, errors="ignore"),
                rows(out, name).drop(columns=apart, errors="ignore"),
            )
