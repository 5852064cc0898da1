"""Nothing in a folder of results is lost, and a resumed run ends as an unbroken one does."""

import errno
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile

from napari_teamseg import InputError
from napari_teamseg._base.progress import Progress
from napari_teamseg._core.options import Options
from napari_teamseg._study.batch.request import Batch
from napari_teamseg._study.batch.study import BatchStudy
from napari_teamseg._study.paths import ENDINGS, folded, named
from napari_teamseg._study.results import files

RUN = ("in", "-o", "out", "-k", 2, "--radius", 1, "--texture", "off")
OPTIONS = Options(2, radius=1, texture=False)


@pytest.fixture(autouse=True)
def _cohort(scene):
    for name, dark in zip("abc", (20, 40, 60), strict=True):
        scene(f"in/{name}.png", dark)


def state(folder="out"):
    """Each visible file's identity and time, which any rewriting would change."""
    files = (path for path in Path(folder).iterdir() if not path.name.startswith("."))
    return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}


def table(folder="out"):
    return pd.read_csv(f"{folder}/proportions.csv")


def cancel_at(limit):
    def hook(fraction):
        if fraction >= limit:
            raise ValueError("cancelled")  # the type that an image's own failure has

    return Progress(hook)


@pytest.mark.slow
def test_earlier_results_need_a_flag(teamseg):
    teamseg(*RUN, "--geojson")
    before = state()
    assert "--overwrite" in teamseg(*RUN, status=2)
    with pytest.raises(InputError, match="already holds results"):
        BatchStudy("out").run_batch(Batch(["in"]))
    teamseg("missing.png", "-o", "out", "--overwrite", status=1)
    assert state() == before

    Path("out/notes.txt").write_text("mine")
    Path("in/c.png").unlink()
    assert "c_labels.ome.tif" in teamseg(*RUN, "--overwrite")  # kept, with a warning
    after = state()
    assert set(after) == {*before, "notes.txt"} - {"a_outlines.geojson", "b_outlines.geojson"}
    assert after["a_labels.ome.tif"] != before["a_labels.ome.tif"]
    assert set(table()["image"]) == {"a.png", "b.png"}


@pytest.mark.parametrize("flags", [[], ["--resume"]])
def test_somebody_elses_file_is_not_replaced(teamseg, flags):
    Path("out").mkdir()
    Path("out/b_overlay.png").write_text("mine")
    assert "b_overlay.png" in teamseg(*RUN, *flags, status=2)
    assert Path("out/b_overlay.png").read_text() == "mine"


def test_not_even_overwrite_replaces_an_input_or_a_foreign_folder(scene, teamseg):
    scene("in/a_overlay.png")
    assert "would be overwritten" in teamseg("in", "-o", "in", "--overwrite", status=2)
    scene("out/a_labels.ome.zarr/mine.png")
    assert "not ours" in teamseg(*RUN, "--overwrite", status=2)


@pytest.mark.parametrize("out", ["in", "in/results"])
@pytest.mark.slow
def test_results_among_the_inputs_do_not_become_inputs(teamseg, out):
    for _ in range(2):
        teamseg(*RUN, "-o", out, "--recursive", "--overwrite")
        assert set(table(out)["image"]) == {"a.png", "b.png", "c.png"}


@pytest.mark.parametrize("limit", [0.05, 0.2, 0.37, 0.5, 0.99])
@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(teamseg, limit):
    fractions = []
    BatchStudy("whole").run_batch(Batch(["in"], OPTIONS), Progress(fractions.append))
    assert fractions == sorted(fractions) and fractions[-1] == 1
    with pytest.raises(ValueError, match="cancelled"):
        BatchStudy("out").run_batch(Batch(["in"], OPTIONS), cancel_at(limit))
    before = state()
    assert "proportions.csv" not in before

    shutil.copytree("in", "copy", copy_function=shutil.copyfile)
    teamseg("copy", *RUN[1:], "--resume")
    assert before.items() <= state().items()
    assert state().keys() == state("whole").keys()
    pd.testing.assert_frame_equal(table(), table("whole"))
    for name in (f"{stem}_labels.ome.tif" for stem in "abc"):
        np.testing.assert_array_equal(
            tifffile.imread(f"out/{name}"), tifffile.imread(f"whole/{name}")
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space"), 2)]
)
def test_the_command_says_how_to_go_on(teamseg, monkeypatch, error, status):
    def fail(*arguments, **options):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(files, "write_overlay", fail)
        assert "--resume" in teamseg(*RUN, status=status)
    Path("out/.partial-0123-a_overlay.png").touch()  # as a kill leaves it
    teamseg(*RUN, "--resume")
    assert table()["pixels"].tolist() == [48 * n for n in (20, 60, 40, 40, 60, 20)]
    assert not list(Path("out").glob(".partial*"))


def test_resuming_adds_what_is_missing_and_keeps_edits(scene, teamseg):
    Path("in/b.png").write_text("damaged")
    teamseg(*RUN, status=1)
    Path("out/a_labels.ome.tif").write_text("edited by hand")
    Path("out/c_overlay.png").unlink()
    scene("in/b.png", 40)
    assert "fitted without b.png" in teamseg(*RUN, "--resume", "--geojson")
    assert Path("out/a_labels.ome.tif").read_text() == "edited by hand"
    assert len(state()) == 2 + 3 * 3
    assert table().query("label == 1")["measured_proportion"].tolist() == [0.25, 0.5, 0.75]


def test_resuming_refuses_anything_else(scene, teamseg):
    teamseg(*RUN)
    before = state()

    def refusal(*words):
        return teamseg(*words, "--resume", status=2)

    assert "n-regions was 2 and is now 3" in refusal(*RUN, "-k", 3)
    assert "spacing was not given" in refusal(*RUN, "--spacing", 2)
    assert "model was not given" in refusal(*RUN[:3], "--model", "out/model.json")
    assert "results for c" in refusal("in/a.png", "in/b.png", *RUN[1:])
    scene("in/b.png", 41)
    assert "another image" in refusal(*RUN)
    assert state() == before

    scene("in/b.png", 40)
    for name in ("proportions.csv", "model.json"):
        Path("out", name).write_text("edited")
        assert f"{name} has been changed" in refusal(*RUN)
        Path("out", name).unlink()
    teamseg(*RUN, "--resume")
    assert state().keys() == before.keys()


@pytest.mark.parametrize("seed", range(20))
def test_no_two_inputs_share_a_name_or_a_result(seed):
    rng = np.random.default_rng(seed)
    folders = ["/p", "/P", "/q", "/p/q", "/p_q", "/"]
    stems = ["a", "A", "a_png", "q_a", "a_1", "\u00e9", "e\u0301", "x" * 240]
    extensions = [".png", ".PNG", ".tif", ".ome.tif"]
    paths = {
        Path(rng.choice(folders), f"{rng.choice(stems)}{rng.choice(extensions)}") for _ in range(40)
    }
    inputs = named(sorted(paths))
    assert len({each.name for each in inputs}) == len(paths)
    files = {folded(each.stem + ending) for each in inputs for ending in ENDINGS}
    assert len(files) == len(paths) * len(ENDINGS)
    assert max(len(file.encode()) for file in files) <= 255
