"""Fixtures that every part of the test suite may use."""

import gc
import os
import tarfile
import uuid
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The folder of real images, which the repository may not hold; skips the test without it."""
    named = os.environ.get("TEAMSEG_DATA")
    folder = Path(named) if named else Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        if named:
            pytest.fail(f"TEAMSEG_DATA names {named}, which is not a folder")
        pytest.skip("no real images: set TEAMSEG_DATA to their folder")
    return folder


@pytest.fixture(autouse=True)
def user_data(monkeypatch, tmp_path_factory) -> Path:
    """Where studies without a folder are kept, in place of the user's own data directory."""
    folder = tmp_path_factory.getbasetemp() / f"user-{uuid.uuid4().hex}"
    monkeypatch.setattr("platformdirs.user_data_path", lambda *_, **__: folder)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: folder / "cache")
    return folder


@pytest.fixture
def released(tmp_path) -> Path:
    """Generated images, with what earlier versions made of them.

    `study`, `results` (from the dock) and `command` were written by version 0.2.0, and
    `version_0.1` by that version's command.
    """
    with tarfile.open(Path(__file__).parent / "study" / "released.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.fixture
def released_0_3(tmp_path) -> Path:
    """Generated images, with what release 0.3.0 made of them. See study/make_released_0_3.py.

    images, hints, masks, rois
        The inputs.
    study
        Finished, with every kind of work: strokes, corrections, a mask, ROIs, a merge, answers,
        samples and a report. One image was removed, one had no file, and one is in a store.
    outdated
        A study that was checked, and then refitted with another mask but not run.
    miscounted
        A study that the release damaged, by a merge and a run after a check.
    command, command_with_model
        Runs of the command that were interrupted at their last image.
    user_data
        The user's data directory, with a study that was never given a folder.
    models
        A folder for each kind of model, with an image and the results for it.
    expected
        The labels and tables that the release gave for the studies and the resumed runs.

    The studies still name the folder that they were written in, as any study does that has moved.
    """
    with tarfile.open(Path(__file__).parent / "study" / "released_0_3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.fixture(autouse=True, scope="module")
def quick_garbage_collection():
    """napari collects garbage whenever a layer is removed. Let that skip all older objects."""
    gc.collect()
    gc.freeze()


def pytest_collection_modifyitems(items):
    for item in items:
        if {"make_napari_viewer", "qtbot"} & set(item.fixturenames):
            item.add_marker(pytest.mark.viewer)
