"""A study can go back to its earlier models. Answers here are simulated from the true labels."""

import numpy as np
import pandas as pd
import pytest

import napari_teamseg as teamseg
from napari_teamseg._study.model import history

pytestmark = pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")


@pytest.fixture
def plain(plain):
    """Normalising would take most of these tests' time."""
    return plain | {"normalize": False}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "study"


@pytest.mark.parametrize("is_reopened", [False, True])
def test_undoing_a_fit_makes_the_results_current_again(
    study, folder, plain, reopen, labelled, is_reopened
):
    files = {name: (folder / name).read_bytes() for name in ("model.json", "proportions.csv")}
    study.fit(3, **plain | {"smoothness": 2})
    if is_reopened:
        study = reopen(folder)
    study.undo_fit()
    assert {name: (folder / name).read_bytes() for name in files} == files
    reopen(folder).run()
    assert labelled == []


@pytest.mark.slow
def test_a_run_after_undoing_gives_the_earlier_table(study, folder, plain, reopen):
    table = study.table()
    study.fit(4, **plain)
    study.run()
    study = reopen(folder)
    assert study.undo_fit().n_regions == 3
    assert set(study.table()["flag"]) == {"out of date"}
    study.run()
    pd.testing.assert_frame_equal(study.table(), table)


def test_names_that_were_given_since_are_kept(study, plain):
    study.fit(3, **plain | {"smoothness": 2}).names = ["nuclei", "stroma", "lumen"]
    assert study.undo_fit().names == ["nuclei", "stroma", "lumen"]


@pytest.mark.parametrize("way_back", ["undo", "fit"])
@pytest.mark.slow
def test_answers_and_corrections_return_with_their_regions(
    truths, tmp_path, folder, plain, reopen, correct, answer_truly, way_back
):
    study = teamseg.Study(folder, tmp_path / "images")
    study.fit(3, **plain)
    study.run()
    correct(study, "b.tif", 3)
    answer_truly(study, truths, 30)
    labels = study.result("b.tif").labels
    with pytest.warns(teamseg.TeamsegWarning, match="30 of the answers no longer apply"):
        study.fit(2, **plain)
    study.run()

    study = reopen(folder)
    if way_back == "undo":
        study.undo_fit()
    else:
        study.fit(3, **plain)
    study.run()
    assert study.review()["checked_points"].tolist() == [10] * 3
    np.testing.assert_array_equal(study.result("b.tif").labels, labels)


def test_only_the_last_models_are_kept(study, folder, plain, reopen, monkeypatch):
    monkeypatch.setattr(history, "MOST_KEPT", 2)
    for smoothness in (2, 3, 3, 4):  # a fit that changes nothing takes no place
        study.fit(3, **plain | {"smoothness": smoothness})
    assert [reopen(folder).undo_fit().smoothness for _ in range(2)] == [3, 2]
    with pytest.raises(teamseg.InputError, match="no earlier model"):
        reopen(folder).undo_fit()


@pytest.mark.slow
def test_a_released_model_can_be_gone_back_to(released_0_3, reopen, labelled):
    study = teamseg.Study(released_0_3 / "study")
    table = study.table()
    study.fit(3, seed=1)
    study = reopen(released_0_3 / "study")
    study.undo_fit()
    study.run()
    assert labelled == []
    pd.testing.assert_frame_equal(study.table(), table)
