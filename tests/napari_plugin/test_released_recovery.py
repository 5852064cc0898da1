"""Work that release 0.3.0 left without a folder is offered again after an upgrade."""

import os

import numpy as np


def test_the_dock_reopens_an_unsaved_study_of_release_0_3(
    released_0_3, monkeypatch, viewer, open_dock, finish, press
):
    user_data = released_0_3 / "user_data"
    monkeypatch.setattr("platformdirs.user_data_path", lambda *_, **__: user_data)
    for path in user_data.rglob("*"):
        os.utime(path)  # or it would be too old to be kept

    def assert_as_released(name):
        expected = np.load(released_0_3 / "expected" / "recovery" / f"{name}.npy")
        np.testing.assert_array_equal(viewer.layers[name].data, expected)

    dock = open_dock("Segment regions")
    finish(dock)
    assert "a.ome.tif" in dock.text("recovery")
    press(dock, "Reopen it")
    assert dock.column(0) == ["nuclei", "stroma", "loose stroma", "lumen"]
    assert_as_released("a strokes")

    dock.pick("array")  # it had no file of its own, and its labels were corrected
    finish(dock)
    assert_as_released("array strokes")
    assert_as_released("array regions")
