"""The dock "Apply saved model"."""

import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_teamseg as teamseg


@pytest.fixture
def applier(open_dock, tmp_path, picture, truth, plain):
    model = teamseg.fit(picture(truth), **plain)
    model.names = ["nuclei", "stroma", "glass"]
    model.save(tmp_path / "model.json")
    widget = open_dock("Apply saved model")
    widget.field("Model").value = tmp_path / "model.json"
    return widget


def test_a_layer_gets_the_model_s_labels_and_names(viewer, applier, finish, picture, truth):
    lacking = np.maximum(truth, 2)
    viewer.add_image(picture(lacking, seed=1), name="next")
    applier.run()
    finish(applier)
    labels = viewer.layers["next regions"]
    np.testing.assert_array_equal(labels.data, lacking)
    assert labels.features["name"].tolist()[1:] == ["nuclei", "stroma", "glass"]


def test_wrong_input_is_explained(viewer, applier, finish, tmp_path, picture, truth):
    def complaint():
        applier.run()
        finish(applier)
        return applier.notice

    viewer.add_image(picture(truth, grey=True))
    assert "3 channels" in complaint()
    applier.field("Image").value = viewer.add_image(255 - picture(truth))
    assert "colour" in complaint()  # another stain: a warning, with a result
    (tmp_path / "model.json").write_text("{")
    assert "model.json" in complaint()
    applier.field("Model").line_edit.value = ""
    assert "Choose a model" in complaint()


def test_a_folder_is_done_listed_and_not_overwritten(applier, finish, tmp_path, picture, truth):
    (tmp_path / "in").mkdir()
    tifffile.imwrite(tmp_path / "in" / "a.tif", picture(truth))
    tifffile.imwrite(tmp_path / "in" / "b.tif", picture(np.maximum(truth, 2)))
    (tmp_path / "in" / "c.tif").write_text("not an image")
    applier.field("Apply to").value = "a folder"
    applier.field("Images in").value, applier.field("Results to").value = (
        tmp_path / "in",
        tmp_path / "out",
    )
    applier.field("Pixel size (µm)").value = "0.5"
    applier.run()
    finish(applier)
    table = pd.read_csv(tmp_path / "out" / "proportions.csv")
    assert table["area"].tolist() == [256, 512, 768, 0, 768, 768]
    assert "2 of 3 images" in applier.summary
    assert "c.tif failed" in applier.notice
    assert applier.listed()["b.tif"][:3] == ["0.0", "50.0", "50.0"]

    applier.run()
    finish(applier)
    assert "already holds results" in applier.notice
    applier.field("If results exist").value = "resume"
    applier.run()
    finish(applier)
    assert "2 of 3 images" in applier.summary

    assert next(iter(applier.listed().items())) == ("c.tif", ["\N{EN DASH}"] * 3 + ["failed"])
    applier.pick("a.tif")
    finish(applier)
    applier.viewer.layers["a regions"].fill((0, 0), 2)
    finish(applier)
    table = pd.read_csv(tmp_path / "out" / "proportions.csv")
    assert table["area"].tolist() == [0, 768, 768, 0, 768, 768]
