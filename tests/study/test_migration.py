"""What versions 0.1 and 0.2.0 wrote opens whole, and stays as it is until it is changed."""

import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_teamseg as teamseg
from napari_teamseg._cli import main

FIT = ["-k", "3", "--radius", "1", "--texture", "off", "-q"]
A, B, C = "a.ome.tif", "b.ome.tif", "c.ome.tif"


def assert_has_rows(study, folder):
    """The upper end of an interval now allows for a hidden region, so it is left out here."""
    old = pd.read_csv(folder / "proportions.csv")
    new = study.table().query("image in @old.image").reset_index(drop=True)
    names = [name for name in old if name not in ("low", "high") and old[name].notna().any()]
    pd.testing.assert_frame_equal(new[names], old[names], check_dtype=False)
    assert "flag" not in new


@pytest.mark.parametrize("kind", ["study", "results", "command", "version_0.1"])
@pytest.mark.slow
def test_it_opens_whole_and_is_not_rewritten(released, kind, files_in, labelled, reopen):
    before, folder = files_in(released), released / kind
    study = teamseg.Study(folder)
    assert_has_rows(study, folder)
    labels = folder / "labels" if kind == "study" else folder
    np.testing.assert_array_equal(
        study.result(A).labels, tifffile.imread(labels / "a_labels.ome.tif")
    )
    assert len(study.review()) == len(study.images)
    assert study.model.names == teamseg.Model.load(folder / "model.json").names
    assert files_in(released) == before

    shutil.copytree(folder, released / "before")
    study.run()
    assert labelled == []
    assert_has_rows(reopen(folder), released / "before")
    assert not (folder / "removed").exists()


def test_a_saved_study_takes_in_the_folder_that_it_was_applied_to(released):
    study = teamseg.Study(released / "study")
    assert study.images == [A, "array", B, C]
    checked = study.table().dropna(subset="checked_points").groupby("image")["checked_points"]
    assert checked.first().to_dict() == {A: 12, B: 20}


@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
@pytest.mark.parametrize("kind", ["study", "results"])
@pytest.mark.slow
def test_strokes_masks_corrections_and_answers_outlive_a_refit(released, kind, plain):
    study = teamseg.Study(released / kind)
    before = {name: study.result(name).labels for name in study.images}
    study.fit(3, **plain | {"smoothness": 2})
    study.run()
    for name, labels in before.items():
        np.testing.assert_array_equal(study.result(name).labels, labels)
    rows = study.table().query("image == @B")
    assert (rows["checked_points"].tolist(), rows["name"].iloc[0]) == ([20] * 3, "nuclei")
    assert ("stroke_agreement" in rows) == (kind == "study")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
def test_a_mask_that_only_the_labels_show_outlives_a_refit(released, plain):
    study = teamseg.Study(released / "command")
    study.fit(3, **plain)
    study.run()
    assert (study.result(B).labels > 0).any(axis=1).tolist() == [True] * 32 + [False] * 32


@pytest.mark.slow
def test_results_whose_images_are_elsewhere_take_their_folder(released, labelled):
    (released / "far").mkdir()
    (released / "images").rename(released / "far/away")
    study = teamseg.Study(released / "results")
    assert_has_rows(study, released / "results")
    assert study.result(C).labels.shape == (64, 96)
    with pytest.raises(teamseg.InputError, match="Cannot find 3 images"):
        study.fit(3)
    study = teamseg.Study(released / "results", released / "far/away")
    study.run()
    assert (study.images, labelled) == ([A, B, C], [])


@pytest.mark.parametrize("kind", ["command", "version_0.1"])
def test_the_command_resumes_an_earlier_version_s_run(released, kind, labelled, monkeypatch):
    monkeypatch.chdir(released)
    before = pd.read_csv(f"{kind}/proportions.csv")
    (released / kind / ".teamseg/c.done").unlink()
    (released / kind / "c_overlay.png").unlink()
    more = ["--mask", "side/top.tif", "--rois", "side/core.geojson", "--intensities"]
    assert (
        main(["segment", "images", "-o", kind, *FIT, *more * (kind == "command"), "--resume"]) == 0
    )
    assert labelled == [C]
    after = pd.read_csv(f"{kind}/proportions.csv")
    assert after[["image", "pixels"]].equals(before[["image", "pixels"]])


def test_a_damaged_index_is_named(released):
    (released / "study/study.json").write_text('{"format": "napari-teamseg study", "version": 1}')
    with pytest.raises(teamseg.InputError, match=r"study\.json is damaged"):
        teamseg.Study(released / "study")
