"""A study survives moves, kills, other programs and other people's files."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_teamseg as teamseg
from napari_teamseg._base.progress import SILENT
from napari_teamseg._study import recovery
from napari_teamseg._study.interactive import InteractiveStudy
from napari_teamseg._study.store import schema
from napari_teamseg._study.store.database import Database
from napari_teamseg._study.store.records import Settings


@pytest.fixture
def plain(plain):
    """Normalising would take most of these tests' time."""
    return plain | {"normalize": False}


def test_it_opens_after_a_move_with_its_images(study, truths, labelled, tmp_path):
    before, moved = study.table(), tmp_path.rename(tmp_path.with_name(tmp_path.name + " moved"))
    again = teamseg.Study(moved / "study")
    again.run()
    pd.testing.assert_frame_equal(again.table(), before)
    assert labelled == []
    with pytest.raises(teamseg.InputError, match="changed or moved"):
        study.run()
    assert not tmp_path.exists()


def test_images_that_moved_alone_are_asked_for_once(
    study, truths, write, reopen, labelled, tmp_path
):
    (tmp_path / "images").rename(tmp_path / "elsewhere")
    with pytest.warns(teamseg.TeamsegWarning, match="Cannot find 3 images.*images"):
        study = reopen(tmp_path / "study")
    np.testing.assert_array_equal((result := study.result("b.tif")).labels, truths["b.tif"])
    for call in (study.fit, lambda: result.confidence):
        with pytest.raises(teamseg.InputError, match="Cannot find"):
            call()
    reopen(tmp_path / "study", tmp_path / "elsewhere")
    study = reopen(tmp_path / "study")
    study.run()
    assert (study.images, labelled) == (list(truths), [])


def test_another_image_of_the_same_name_is_not_taken_for_a_missing_one(
    study, write, reopen, tmp_path
):
    (tmp_path / "images/b.tif").unlink()
    write("others/b.tif", (8, 8, 80))
    with pytest.warns(teamseg.TeamsegWarning, match=r"Cannot find 1 image.*b\.tif"):
        assert reopen(tmp_path / "study", tmp_path / "others").images[-1] == "others/b.tif"


@pytest.mark.slow
def test_a_second_program_is_told_and_changes_nothing(study, files_in, tmp_path):
    code = """if True:
        import sys, napari_teamseg as teamseg
        study = teamseg.Study(sys.argv[1])
        print(len(study.table()))
        study.paint("a.tif", None)
    """
    before = files_in(tmp_path)
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "study"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (1, "9")
    assert done.stderr.count("is open in another program") == 2
    assert files_in(tmp_path) == before


def test_without_locks_a_stale_copy_cannot_write(study, reopen, tmp_path):
    reopen(tmp_path / "study").model.names = ["x", "y", "z"]
    with pytest.raises(teamseg.InputError, match="changed or moved by another program"):
        study.paint("a.tif", None)
    assert reopen(tmp_path / "study").model.names == ["x", "y", "z"]


@pytest.mark.slow
def test_a_run_resumes_after_a_kill_at_any_write(
    study, hints, plain, reopen, monkeypatch, tmp_path
):
    """The folder is copied as each write finds it, which is what a kill there would leave."""
    study.paint("a.tif", np.array([0, 3, 2, 1], np.uint8)[hints])
    study.fit(3, **plain)
    copies = []

    def copying(real):
        def write(*arguments, **options):
            copies.append(tmp_path / f"killed {len(copies)}")
            shutil.copytree(tmp_path / "study", copies[-1])
            return real(*arguments, **options)

        return write

    with monkeypatch.context() as patch:
        for owner, name in ((Database, "write"), (Path, "replace"), (Path, "unlink")):
            patch.setattr(owner, name, copying(getattr(owner, name)))
        study.run()
    expected = {path.name: path for path in (tmp_path / "study").iterdir() if path.is_file()}
    assert len(copies) > 20
    for folder in copies:
        reopen(folder).run()
        assert not (folder / "removed").exists()
        assert {path.name for path in folder.iterdir() if path.is_file()} == expected.keys()
        for name, path in expected.items():
            if name.endswith(".tif"):
                np.testing.assert_array_equal(tifffile.imread(folder / name), tifffile.imread(path))
            else:
                assert (folder / name).read_bytes() == path.read_bytes(), (folder, name)


def test_files_that_someone_else_changed_are_set_aside(study, plain, tmp_path):
    folder = tmp_path / "study"
    (folder / "proportions.csv").write_text("my notes")
    tifffile.imwrite(folder / "b_labels.ome.tif", np.ones((48, 96), np.uint8))
    with pytest.warns(teamseg.TeamsegWarning, match="moved to removed"):
        study.fit(3, **plain | {"smoothness": 2})
    with pytest.warns(teamseg.TeamsegWarning, match="b_labels.*moved to removed"):
        study.run()
    assert (folder / "removed/proportions.csv").read_text() == "my notes"
    assert (tifffile.imread(folder / "removed/b_labels.ome.tif") == 1).all()
    assert len(pd.read_csv(folder / "proportions.csv")) == 9


def test_a_table_that_is_open_in_excel_loses_no_change(study, monkeypatch, reopen, tmp_path):
    real = Path.open

    def as_on_windows(path, mode="r", *more, **named):
        if path.name == "proportions.csv" and "+" in mode:
            raise PermissionError
        return real(path, mode, *more, **named)

    with monkeypatch.context() as patch, pytest.warns(teamseg.TeamsegWarning, match="Excel"):
        patch.setattr(Path, "open", as_on_windows)
        study.model.names = ["x", "y", "z"]
    reopen(tmp_path / "study").run()
    assert pd.read_csv(tmp_path / "study/proportions.csv")["name"][0] == "x"


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("about", json.dumps({"version": schema.VERSION + 1, "package_version": "9"}), "Upgrade"),
        ("regions", "[3]", "damaged"),
        ("settings", "{", "damaged"),
    ],
)
def test_a_newer_or_damaged_study_is_refused(study, reopen, tmp_path, key, value, message):
    with closing(sqlite3.connect(study._writer.database.path)) as connection, connection:
        connection.execute("REPLACE INTO records VALUES (?, ?)", (key, value))
    with pytest.raises(teamseg.InputError, match=message):
        reopen(tmp_path / "study")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_unicode_is_kept(write, reopen, tmp_path):
    write(name := os.fsdecode(b"caf\xe9.tif"))
    teamseg.Study(tmp_path / "study", tmp_path / name)
    assert reopen(tmp_path / "study").images == [name]


def test_work_without_a_folder_is_cleared_by_the_stated_rule(truths, tmp_path, hints):
    folders = []
    for days, is_painted in (
        (0, False),
        (recovery.KEPT_DAYS - 1, True),
        (recovery.KEPT_DAYS + 1, True),
    ):
        data = InteractiveStudy.new(Settings())
        data.add_images(tmp_path / "images/a.tif", SILENT)
        data.save_records()
        teamseg.Study(data.folder).paint("a.tif", hints if is_painted else None)
        os.utime(data._writer.database.path, (time.time() - days * 24 * 3600,) * 2)
        folders.append(data.folder)
        assert data.folder not in [one.folder for one in recovery.left_behind()]  # it is in use
    del data
    assert [one.folder for one in recovery.left_behind()] == folders[1:2]
    assert [folder.exists() for folder in folders] == [False, True, False]
