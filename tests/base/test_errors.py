"""One error, worded by each face in its own terms."""

import pickle

import numpy as np
import pytest
import tifffile

import napari_teamseg as teamseg
from napari_teamseg._api import pipeline
from napari_teamseg._base.errors import Message, Setting, worded
from napari_teamseg._cli import main
from napari_teamseg._cli.arguments import as_flag
from napari_teamseg._io.images.read import read_image
from napari_teamseg._napari.wording import in_dock


def test_each_face_words_the_remedy_also_after_a_trip_to_a_worker(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((5, 9, 9), np.uint8), metadata=None)
    with pytest.raises(teamseg.InputError) as caught:
        read_image(tmp_path / "a.tif")
    message = pickle.loads(pickle.dumps(caught.value)).message
    assert 'Give axes="CYX" (5 channels)' in message
    assert "Pass --axes CYX (5 channels)" in worded(message, as_flag)
    assert "Type CYX under Axes (5 channels)" in in_dock(message)


def test_a_remedy_that_a_face_lacks_is_left_out():
    deeper = Setting("recursive", True, "to look in subfolders")
    assert in_dock(Message("None here.", deeper)) == "None here."
    assert in_dock(Message("None here.", deeper, "move it")) == "None here. Move it."


def test_a_wrong_type_is_an_input_error_and_still_a_type_error():
    with pytest.raises(TypeError) as caught:
        teamseg.segment(np.eye(8), radius=[2])
    assert isinstance(caught.value, teamseg.InputError)


def test_a_bug_of_ours_keeps_its_traceback_in_the_command(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", np.eye(40, dtype=np.uint8))
    monkeypatch.setattr(pipeline, "count_labels", lambda *_: int("a bug"))
    with pytest.raises(ValueError, match="a bug"):
        main(["segment", str(tmp_path / "a.tif"), "-k", "2", "-q", "-o", str(tmp_path / "out")])
