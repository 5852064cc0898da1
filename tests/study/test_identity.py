"""Work stays with the pixels that it was done on, whatever becomes of their file.

All answers here are simulated from the true labels.
"""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr
from PIL import Image

import napari_teamseg as teamseg
from napari_teamseg._cli import main
from napari_teamseg._io.images import formats
from napari_teamseg._study.images import digests

pytestmark = pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")

FIT = "-k 3 --radius 1 --texture off --normalize off"
OTHER_WIDTHS = (8, 8, 80)
MICRONS = {"resolution": (2e4, 2e4), "resolutionunit": "CENTIMETER"}  # pixels of 0.5 µm

RENAMES = {
    "rename": {"b.tif": "z.tif"},
    "swap": {"a.tif": "b.tif", "b.tif": "a.tif"},
    "cycle": {"a.tif": "b.tif", "b.tif": "c.tif", "c.tif": "a.tif"},
    "chain": {"a.tif": "b.tif", "b.tif": "c.tif", "c.tif": "d.tif"},
}


def rename(folder, new_names):
    for old in new_names:
        (folder / old).rename(folder / f"{old}.moving")
    for old, new in new_names.items():
        (folder / f"{old}.moving").rename(folder / new)


def save_again(path, **options):
    """The same pixels in other bytes."""
    tifffile.imwrite(path, tifffile.imread(path), photometric="rgb", compression="zlib", **options)


def state_of(study):
    """For each image: whether it is painted, its answers, its flags and its labels."""
    return {
        row.image: (row.painted, row.checked_points, row.flag, study.result(row.image).labels)
        for row in study.review().itertuples()
    }


def under_new_names(state, new_names):
    return {new_names.get(name, name): value for name, value in state.items()}


def outdated(study):
    review = study.review()
    return sorted(review["image"][review["flag"].str.contains("out of date")])


@pytest.fixture
def images(tmp_path):
    return tmp_path / "images"


@pytest.fixture
def plain(plain):
    """Normalising would take most of these tests' time."""
    return plain | {"normalize": False}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "study"


@pytest.fixture
def before(study, truths, correct, answer_truly):
    """The state of a study with strokes on a.tif, corrections on b.tif, and answers on all."""
    correct(study, "b.tif", 2)
    answer_truly(study, truths, 30)
    return state_of(study)


# Renamed files


@pytest.mark.parametrize("kind", RENAMES)
@pytest.mark.slow
def test_work_follows_renamed_files(before, images, folder, reopen, kind):
    rename(images, RENAMES[kind])
    with pytest.warns(teamseg.TeamsegWarning, match=r"Files were renamed.*b\.tif is now"):
        reopen(folder, images).run()
    study = reopen(folder)
    np.testing.assert_equal(state_of(study), under_new_names(before, RENAMES[kind]))

    stems = {name.removesuffix(".tif") for name in study.images}
    assert {path.name.partition("_")[0] for path in folder.glob("*_*")} == stems
    assert len(list(folder.glob("strokes/*"))) == 1
    assert not (folder / "removed").exists()
    for name in study.images:
        written = tifffile.imread(folder / name.replace(".tif", "_labels.ome.tif"))
        np.testing.assert_array_equal(written, study.result(name).labels)


def test_the_table_follows_a_swap_before_any_run(study, images):
    rename(images, RENAMES["swap"])
    pixels = study.table().query("label == 1").set_index("image")["pixels"]
    assert pixels.to_dict() == {"a.tif": 48 * 32, "b.tif": 48 * 16, "c.tif": 48 * 48}


def test_a_file_that_is_renamed_and_saved_again_is_known(before, images, folder, reopen):
    rename(images, RENAMES["rename"])
    save_again(images / "z.tif")
    study = reopen(folder, images)
    study.run()
    np.testing.assert_equal(state_of(study), under_new_names(before, RENAMES["rename"]))


def test_a_rename_can_be_taken_back_before_a_run(before, images, folder, reopen, labelled):
    rename(images, {"b.tif": "z.tif"})
    reopen(folder, images)
    rename(images, {"z.tif": "b.tif"})
    study = reopen(folder, images)
    study.run()
    np.testing.assert_equal(state_of(study), before)
    assert labelled == []


@pytest.mark.parametrize(
    ("kind", "mice"),
    [
        ("rename", {"a.tif": "m1", "z.tif": "m2", "c.tif": "m3"}),
        ("swap", {"a.tif": "m1", "b.tif": "m2", "c.tif": "m3"}),
    ],
)
def test_a_sheet_goes_by_names_and_learns_a_new_one(study, images, folder, reopen, kind, mice):
    study.samples = pd.DataFrame({"image": study.images, "mouse": ["m1", "m2", "m3"]})
    rename(images, RENAMES[kind])
    table = reopen(folder, images).table()
    assert table.groupby("image")["mouse"].first().to_dict() == mice


def test_a_duplicate_is_an_image_of_its_own(before, images, folder, reopen):
    shutil.copy(images / "a.tif", images / "copy.tif")
    study = reopen(folder, images)
    study.run()
    state = state_of(study)
    assert state.pop("copy.tif")[:2] == (False, 0)
    np.testing.assert_equal(state, before)


def test_only_one_of_two_duplicates_inherits_the_work(before, images, folder, reopen):
    shutil.copy(images / "a.tif", images / "y.tif")
    rename(images, {"a.tif": "x.tif"})
    study = reopen(folder, images)
    study.run()
    work = {name: state[:2] for name, state in state_of(study).items()}
    assert work == {
        "x.tif": (True, 10),
        "y.tif": (False, 0),
        "b.tif": (False, 10),
        "c.tif": (False, 10),
    }


def test_work_returns_after_one_file_was_moved_over_another(before, images, folder, reopen):
    original = (images / "b.tif").read_bytes()
    (images / "c.tif").replace(images / "b.tif")
    study = reopen(folder)
    study.run()
    np.testing.assert_equal(state_of(study), {"a.tif": before["a.tif"], "b.tif": before["c.tif"]})

    (images / "b.tif").rename(images / "c.tif")
    (images / "b.tif").write_bytes(original)
    study = reopen(folder, images)
    study.run()
    np.testing.assert_equal(state_of(study), before)


# Changed files


@pytest.mark.parametrize("change", [os.utime, save_again])
def test_the_same_pixels_are_not_labelled_again(study, before, images, labelled, change):
    change(images / "b.tif")
    study.run()
    assert labelled == []
    np.testing.assert_equal(state_of(study), before)


def test_another_pixel_size_keeps_the_work_and_changes_the_areas(study, before, images):
    save_again(images / "b.tif", **MICRONS)
    assert outdated(study) == ["b.tif"]
    study.run()
    np.testing.assert_equal(state_of(study), before)
    rows = study.table().query("image == 'b.tif'")
    np.testing.assert_allclose(rows["area"], rows["pixels"] / 4)


def test_a_pixel_size_that_came_with_other_pixels_is_noticed_too(study, write):
    write("images/b.tif", OTHER_WIDTHS, **MICRONS)
    study.table()
    write("images/b.tif", (32, 32, 32), **MICRONS)
    assert outdated(study) == ["b.tif"]


@pytest.mark.skipif(os.name == "nt", reason="Windows keeps no time of the last change of status")
def test_one_changed_value_is_noticed_in_a_file_of_the_same_size_and_time(study, images):
    path = images / "b.tif"
    stat = path.stat()
    pixels = tifffile.memmap(path)
    pixels[20, 50, 1] += 1
    pixels.flush()
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert outdated(study) == ["b.tif"]


def test_a_file_that_is_put_back_has_its_work_again(study, before, images, write):
    original = (images / "b.tif").read_bytes()
    truth = write("images/b.tif", OTHER_WIDTHS)
    study.run()
    _, n_answers, flag, labels = state_of(study)["b.tif"]
    assert n_answers == 0
    assert set(flag.split("; ")) == {"corrections not applied", "answers not applied"}
    np.testing.assert_array_equal(labels, truth)

    (images / "b.tif").write_bytes(original)
    study.run()
    np.testing.assert_equal(state_of(study), before)


def test_strokes_on_other_pixels_are_flagged_until_they_are_painted_again(
    study, write, hints, plain
):
    write("images/a.tif", seed=1)
    with pytest.warns(teamseg.TeamsegWarning, match=r"strokes on a\.tif were painted before"):
        study.fit(3, **plain)
    study.run()
    assert state_of(study)["a.tif"][2] == "strokes on other pixels"
    hints[40, 2:12] = 1
    study.paint("a.tif", hints)
    study.fit(3, **plain)
    study.run()
    assert state_of(study)["a.tif"][2] == ""


def test_files_that_were_only_touched_are_not_opened(study, images, monkeypatch):
    table = study.table()
    for file in images.iterdir():
        os.utime(file, (0, 0))
    monkeypatch.setattr(digests, "read_joined", lambda *_, **__: pytest.fail("opened"))
    pd.testing.assert_frame_equal(study.table(), table)


def test_unchanged_files_are_not_read(study, images, folder, reopen, monkeypatch):
    monkeypatch.setattr(digests, "of_file", lambda image, *_: pytest.fail(f"read {image.name}"))
    study = reopen(folder, images)
    study.run()
    assert outdated(study) == []


@pytest.mark.parametrize("change", ["rewritten", "moved"])
def test_a_changed_zarr_chunk_is_noticed(study, images, folder, reopen, change):
    group = zarr.open_group(images / "d.ome.zarr", mode="w")
    pixels = np.moveaxis(tifffile.imread(images / "b.tif"), -1, 0).copy()
    pixels[..., 64:] = 0  # so this chunk has no file
    array = group.create_array("0", data=pixels, chunks=(3, 48, 32))
    axes = [{"name": name} for name in "cyx"]
    group.attrs["ome"] = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    study = reopen(folder, images)
    study.run()
    assert outdated(study) == []

    if change == "rewritten":
        array[..., :32] = pixels[..., 32:64]
    else:
        rename(images / "d.ome.zarr/0/c/0/0", {"1": "2"})
    assert outdated(study) == ["d.ome.zarr"]


def test_each_scene_is_known_by_its_own_pixels(
    tmp_path, truths, images, folder, plain, reopen, labelled, correct
):
    def write_scenes(*names):
        with tifffile.TiffWriter(tmp_path / "scenes.ome.tif") as file:
            for scene, name in zip(("left", "right"), names, strict=True):
                pixels = tifffile.imread(images / name)
                file.write(pixels, photometric="rgb", metadata={"Name": scene})

    write_scenes("a.tif", "b.tif")
    study = teamseg.Study(folder, tmp_path / "scenes.ome.tif")
    study.fit(3, **plain)
    study.run()
    left, right = study.images
    correct(study, left, 2)
    corrected = study.result(left).labels

    labelled.clear()
    write_scenes("a.tif", "c.tif")
    study.run()
    assert labelled == [right]

    write_scenes("c.tif", "a.tif")
    rename(tmp_path, {"scenes.ome.tif": "other.ome.tif"})
    study = reopen(folder, tmp_path / "other.ome.tif")
    study.run()
    left, right = study.images
    np.testing.assert_array_equal(study.result(left).labels, truths["c.tif"])
    np.testing.assert_array_equal(study.result(right).labels, corrected)


# The command


def command(images, folder, *flags):
    return main(["segment", str(images), "-q", "-o", str(folder), *flags])


@pytest.mark.parametrize("kind", RENAMES)
@pytest.mark.parametrize("flags", ["--resume", f"--overwrite {FIT}"])
@pytest.mark.slow
def test_the_command_follows_renamed_files(before, images, folder, reopen, capsys, kind, flags):
    rename(images, RENAMES[kind])
    assert command(images, folder, *flags.split()) == 0
    assert "Files were renamed" in capsys.readouterr().err
    np.testing.assert_equal(state_of(reopen(folder)), under_new_names(before, RENAMES[kind]))


def test_the_command_resumes_with_the_same_pixels_and_not_with_others(
    truths, images, folder, write, labelled, reopen, capsys
):
    flags = FIT.split()
    assert command(images, folder, *flags) == 0
    labelled.clear()
    save_again(images / "b.tif")
    assert command(images, folder, *flags, "--resume") == 0
    assert labelled == []

    truth = write("images/b.tif", OTHER_WIDTHS)
    assert command(images, folder, *flags, "--resume") == 2
    assert "come from another image" in capsys.readouterr().err
    assert command(images, folder, *flags, "--overwrite") == 0
    assert sorted(reopen(folder).result("b.tif").table["pixels"]) == sorted(
        np.bincount(truth.ravel())[1:]
    )


# Studies of earlier versions

A = "a.ome.tif"
B = "b.ome.tif"
C = "c.ome.tif"


@pytest.fixture(params=["0.2", "0.3"])
def earlier(request):
    """A folder with ``images``, and a ``study`` that has answers and corrections on `B`."""
    return request.getfixturevalue("released" if request.param == "0.2" else "released_0_3")


def work_of(study):
    """For each image: whether it is painted, its answers, and its corrected pixels."""
    table = study.table().reindex(columns=["image", "edited_pixels"], fill_value=0)
    edited = table.groupby("image")["edited_pixels"].max()
    return {
        row.image: (row.painted, row.checked_points, edited[row.image])
        for row in study.review().itertuples()
    }


def work_before_any_change(folder):
    """Version 0.2 noted either an image's path or its fingerprint. A run notes both."""
    study = teamseg.Study(folder)
    if (folder / "study.json").exists():
        study.run()
    return work_of(study)


@pytest.mark.parametrize(
    "new_names",
    [{B: "z.ome.tif"}, {B: C, C: B}, {A: B, B: C, C: A}],
    ids=["rename", "swap", "cycle"],
)
@pytest.mark.slow
def test_released_work_follows_renamed_files(earlier, reopen, new_names):
    work = work_before_any_change(earlier / "study")
    assert all(work[B][1:])
    rename(earlier / "images", new_names)
    study = reopen(earlier / "study", [earlier / "images" / name for name in new_names.values()])
    study.run()
    assert work_of(reopen(earlier / "study")) == under_new_names(work, new_names)
    assert outdated(study) == []


@pytest.mark.slow
def test_released_work_returns_with_its_file(earlier, reopen):
    work = work_before_any_change(earlier / "study")
    path = earlier / "images" / B
    original = path.read_bytes()
    tifffile.imwrite(path, tifffile.imread(path)[::-1], photometric="rgb")
    study = reopen(earlier / "study")
    study.run()
    assert work_of(study)[B][1:] == (0, 0)

    path.write_bytes(original)
    study = reopen(earlier / "study")
    study.run()
    assert work_of(study) == work


@pytest.mark.slow
def test_released_work_outlives_saving_again_once_the_study_has_been_run(earlier, reopen):
    study = teamseg.Study(earlier / "study")
    work = work_of(study)
    study.run()
    save_again(earlier / "images" / B)
    study = reopen(earlier / "study")
    study.run()
    assert work_of(study) == work


def test_the_command_resumes_a_released_run_after_a_rename(released_0_3, monkeypatch, reopen):
    monkeypatch.chdir(released_0_3)
    rename(released_0_3 / "images", {A: "z.ome.tif"})
    inputs = [f"images/{name}" for name in ("z.ome.tif", B, C)]
    flags = "-o command_with_model -q --resume --model models/unsupervised/model.json"
    assert main(["segment", *inputs, *flags.split()]) == 0
    study = reopen("command_with_model")
    assert study.images == ["z.ome.tif", B, C]
    expected = np.load(f"expected/command_with_model/{A}.npy")
    np.testing.assert_array_equal(study.result("z.ome.tif").labels, expected)


# Corrected readers


def test_a_corrected_reader_outdates_only_its_own_results(
    before, images, folder, reopen, monkeypatch, labelled
):
    Image.fromarray(tifffile.imread(images / "c.tif")[::-1]).save(images / "d.png")
    reopen(folder, images).run()
    labelled.clear()
    monkeypatch.setitem(formats.REVISIONS, "picture", formats.REVISIONS["picture"] + 1)
    study = reopen(folder)
    assert outdated(study) == ["d.png"]
    assert "reads the file more correctly" in study.review()["reason"][0]
    study.run()
    assert labelled == ["d.png"]

    monkeypatch.setitem(formats.REVISIONS, "tiff", formats.REVISIONS["tiff"] + 1)
    assert outdated(study) == ["a.tif", "b.tif", "c.tif"]
    study.run()
    state = state_of(study)
    del state["d.png"]
    np.testing.assert_equal(state, before)


@pytest.mark.parametrize("reader", ["czi", "tiff"])
@pytest.mark.slow
def test_a_corrected_reader_outdates_only_its_released_results(
    earlier, reopen, monkeypatch, labelled, reader
):
    monkeypatch.setattr(formats, "REVISIONS", dict.fromkeys(formats.REVISIONS, 1))
    study = teamseg.Study(earlier / "study")
    work = work_of(study)
    expected = sorted(set(study.images) - {"array"}) if reader == "tiff" else []

    formats.REVISIONS[reader] = 2
    study = reopen(earlier / "study")
    assert outdated(study) == expected
    study.run()
    assert sorted(labelled) == expected
    assert work_of(study) == work
