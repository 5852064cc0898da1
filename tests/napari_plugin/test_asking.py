"""Teaching by answers in the dock. The answers are simulated from the colour under the rings."""

import threading

import numpy as np
import pandas as pd
import pytest
import tifffile
from qtpy.QtCore import Qt
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QLineEdit, QMessageBox

import napari_teamseg as teamseg
from napari_teamseg._study.interactive import InteractiveStudy

NAMES = ["nuclei", "stroma", "glass"]


def study_of(dock):
    return dock.widget._controller.study


def wait_for_point(dock, qtbot):
    qtbot.waitUntil(lambda: "what is at the centre" in dock.text("question"), timeout=300_000)


def name_or_answer(dock, name):
    """Press the region's number, or type its name if it is new."""
    known = study_of(dock).names
    if name in known:
        dock.answer(known.index(name) + 1)
    else:
        field = dock.find(QLineEdit, "new region")
        QTest.keyClicks(field, name)
        QTest.keyClick(field, Qt.Key.Key_Return)


def answer_truly(dock, qtbot, count):
    for _ in range(count):
        wait_for_point(dock, qtbot)
        name_or_answer(dock, NAMES[dock.seen() - 1])


@pytest.fixture
def named(viewer, dock, finish, picture, truth):
    """A dock on one image at 0.5 um a pixel, with three named regions and no result."""
    viewer.add_image(picture(truth), name="section", scale=(0.5, 0.5), units="um")
    for label, name in enumerate(NAMES, 1):
        dock.rename(label, name)
    finish(dock)
    return dock


def test_one_image_is_taught_from_nothing(viewer, open_dock, qtbot, press, picture, truth):
    viewer.add_image(picture(truth), name="section")
    dock = open_dock("Segment regions")
    press(dock, "Ask me")
    assert "Teaching" in dock.text("purpose")
    assert "Type its name" in dock.text("question")
    answer_truly(dock, qtbot, 20)
    assert not any("section" in layer.name for layer in viewer.layers)
    assert "20 answers so far" in dock.text("score")
    press(dock, "Stop")

    names = np.array(dock.column(0))
    assert sorted(names) == sorted(NAMES)
    labels = viewer.layers["section regions"].data
    assert np.mean(names[labels - 1] == np.array(NAMES)[truth - 1]) > 0.99
    assert len(viewer.layers["section answers"].data) == 20
    assert not dock.outdated


def test_the_next_point_does_not_wait_for_the_fit(named, qtbot, press, finish, monkeypatch):
    press(named, "Ask me")
    go_on = threading.Event()
    learn = InteractiveStudy.learn
    monkeypatch.setattr(InteractiveStudy, "learn", lambda *all: go_on.wait(300) and learn(*all))
    answer_truly(named, qtbot, 12)
    assert study_of(named).contents.model is None
    go_on.set()
    finish(named)
    assert study_of(named).contents.fit.n_answers == 12
    wait_for_point(named, qtbot)


def test_back_skip_and_a_second_look(named, qtbot, press, finish):
    press(named, "Ask me")
    wait_for_point(named, qtbot)
    first = named.seen()
    named.button("Skip").click()
    wait_for_point(named, qtbot)
    named.button("Back").click()
    wait_for_point(named, qtbot)
    assert named.seen() == first
    named.answer(first % 3 + 1)  # a slip
    answer_truly(named, qtbot, 28)
    finish(named)
    while not study_of(named).taught()["contradicted"].any():
        answer_truly(named, qtbot, 5)
        finish(named)
        assert len(study_of(named).taught()) < 50

    press(named, "Look again at 1 doubtful answer")
    assert f"You said {NAMES[first % 3]}" in named.text("question")
    named.answer(first)
    table = study_of(named).taught()
    assert table["answer"].iloc[0] == first
    assert not table["contradicted"].any() and not table["skipped"].any()


def test_a_points_layer_is_taken_and_answers_are_edited_on_the_image(named, viewer, finish, truth):
    pixels = np.array([[10, 5], [40, 8], [10, 30], [50, 34], [10, 70], [44, 80]])
    regions = {"label": [NAMES[truth[y, x] - 1] for y, x in pixels]}
    viewer.add_points(pixels * 0.5, name="mine", features=regions, units="um")
    menu = named.button("Take answers from").menu()
    menu.aboutToShow.emit()
    next(action for action in menu.actions() if action.text() == "mine").trigger()
    finish(named)

    def taught():
        return sorted(study_of(named).taught()[["y", "x", "answer"]].to_numpy().tolist())

    assert taught() == sorted([y, x, truth[y, x]] for y, x in pixels)
    assert np.mean(viewer.layers["section regions"].data == truth) > 0.97

    layer = viewer.layers["section answers"]
    viewer.layers.selection.active = layer
    layer.selected_data = {layer.data.tolist().index([10, 5])}
    layer.remove_selected()
    finish(named)
    layer.selected_data = {layer.data.tolist().index([10, 30])}
    named.click(3)
    finish(named)
    layer.add([20.2, 90.4])
    finish(named)
    assert taught() == [[10, 30, 3], [10, 70, 3], [20, 90, 3], [40, 8, 1], [44, 80, 3], [50, 34, 2]]

    named.merge(1, 2)
    finish(named)
    assert layer.features["answer"].tolist() == [2, 2, 2, 1, 2, 1]
    viewer.layers.remove(layer)
    finish(named)
    assert len(taught()) == 6


def test_next_leads_to_asking_and_a_check_teaches_only_on_request(
    tmp_path, picture, truth, open_dock, choose, press, qtbot, finish, monkeypatch
):
    for seed in range(2):
        tifffile.imwrite(tmp_path / f"{seed}.tif", picture(truth, seed=seed))
    script = teamseg.Study(tmp_path / "study", tmp_path)
    script.names = NAMES
    dock = open_dock("Segment regions")
    choose(tmp_path / "study")
    press(dock, "Open study")
    press(dock, "Next: teach it by answering")
    answer_truly(dock, qtbot, 15)
    press(dock, "Stop")
    press(dock, "Next: measure all images")
    shares = pd.read_csv(tmp_path / "study" / "proportions.csv")["measured_proportion"]
    np.testing.assert_allclose(shares, np.tile([16, 32, 48], 2) / 96, atol=0.01)

    dock.turn_to("Check")
    press(dock, "Check the study")
    assert "Checking" in dock.text("purpose")
    answer_truly(dock, qtbot, 4)
    press(dock, "Stop")
    assert len(script.taught()) == 15
    monkeypatch.setattr(QMessageBox, "question", lambda *_: QMessageBox.StandardButton.Yes)
    press(dock, "Teach with these answers")
    assert len(script.taught()) == 19
    assert not dock.shows(dock.button("Teach with these answers"))
