"""The command from its arguments to the numbers in its files."""

import json
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from shapely.geometry import shape

import napari_teamseg
from napari_teamseg._cli.arguments import parse
from napari_teamseg._io.images.read import read_image

FIT = ("-k", 2, "--radius", 1, "--texture", "off")


def visible(folder):
    return sorted(path.name for path in Path(folder).iterdir() if path.name != ".teamseg")


def dark_shares(out="out"):
    table = pd.read_csv(f"{out}/proportions.csv").query("label == 1")
    return dict(zip(table["image"], table["measured_proportion"], strict=True))


def test_a_folder_gets_one_model_and_every_file(scene, teamseg):
    scene("in/a.png", 20)
    scene("in/b.ome.tif", 60, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5})
    scene("in/c.png", 0)  # with a model of its own, this would be split in two
    printed = teamseg("in", "-o", "out", *FIT, "--geojson")

    endings = ("labels.ome.tif", "outlines.geojson", "overlay.png")
    files = [f"{stem}_{ending}" for stem in "abc" for ending in endings]
    assert visible("out") == [*files, "model.json", "proportions.csv"]
    assert dark_shares() == {"a.png": 0.25, "b.ome.tif": 0.75, "c.png": 0}
    row = pd.read_csv("out/proportions.csv").iloc[2]
    assert (row["pixels"], row["area"], row["unit"]) == (48 * 60, 48 * 60 / 4, "µm²")
    assert "mixes units" in printed

    labels = read_image("out/b_labels.ome.tif")
    assert (labels.spacing, labels.unit) == ((0.5, 0.5), "µm")
    np.testing.assert_array_equal(labels.data, np.tile(1 + (np.arange(80) >= 60), (48, 1)))
    outlines = json.loads(Path("out/b_outlines.geojson").read_bytes())["features"]
    assert [shape(f["geometry"]).bounds for f in outlines] == [(0, 0, 60, 48), (60, 0, 80, 48)]


@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
@pytest.mark.parametrize("method", ["refined", "paper"])
def test_the_command_equals_the_api(scene, teamseg, method):
    pixels = scene(None, grey=True) // 8 + np.random.default_rng(0).integers(0, 40, (48, 80))
    tifffile.imwrite("a.tif", pixels.astype(np.uint8))
    flags = ["--method", method, "--smoothness", 0.2, "--n-colors", 32, "--seed", 3]
    teamseg("a.tif", "-o", "out", *FIT, *flags)
    options = {"method": method, "smoothness": 0.2, "n_colors": 32, "seed": 3}
    result = napari_teamseg.segment(pixels.astype(np.uint8), 2, radius=1, texture=False, **options)
    np.testing.assert_array_equal(tifffile.imread("out/a_labels.ome.tif"), result.labels)
    table = pd.read_csv("out/proportions.csv").drop(columns="image")
    assert list(table)[result.table.shape[1] :] == ["roi", "model_checksum", "package_version"]
    pd.testing.assert_frame_equal(table[list(result.table)], result.table, check_dtype=False)


def test_a_saved_model_keeps_its_names(scene, teamseg):
    model = napari_teamseg.fit(scene(None), 2, radius=1, texture=False)
    model.names = ["épithélium, dense", "-ve"]
    Path("out").mkdir()
    model.save("out/model.json")
    scene("a.png", 40)
    scene("grey.png", grey=True)
    printed = teamseg("a.png", "grey.png", "-o", "out", "--model", "out/model.json", status=1)
    assert "grey.png: The model was fitted on 3 channels" in printed
    assert list(pd.read_csv("out/proportions.csv")["name"]) == ["épithélium, dense", "'-ve"]
    assert dark_shares() == {"a.png": 0.5}

    again = ("a.png", "-o", "other", "--model")
    assert "has 2 regions, not 3" in teamseg(*again, "out/model.json", "-k", 3, status=2)
    assert "drop --radius" in teamseg(*again, "out/model.json", "--radius", 3, status=2)
    assert "not a napari-teamseg model" in teamseg(*again, "a.png", status=2)
    teamseg(*again, "out/model.json", "--smoothness", 3)
    assert napari_teamseg.Model.load("other/model.json").smoothness == 3


@pytest.mark.slow
def test_awkward_names_and_stray_files(scene, teamseg):
    names = ["in/Coupe é [1].TIF", "in/x.png", "in/X.tif", "in/sub/x.png", "in/=2.png"]
    for i, name in enumerate(names, start=1):
        scene(name, 10 * i)
    for stray in ("Thumbs.db", "._x.tif", ".DS_Store", "notes.txt"):
        Path("in", stray).write_text("not an image")
    printed = teamseg("in", "in/x.png", "in/Thumbs.db", "-r", "-o", "out", *FIT)
    assert "Skipping notes.txt:" in printed
    eighths = {"Coupe é [1].TIF": 1, "in/x.png": 2, "X.tif": 3, "sub/x.png": 4, "'=2.png": 5}
    assert dark_shares() == {name: n / 8 for name, n in eighths.items()}
    for i, stem in enumerate(["Coupe é [1]", "in_x_png", "X_tif", "sub_x", "=2"], start=1):
        assert (tifffile.imread(f"out/{stem}_labels.ome.tif")[0] == 1).sum() == 10 * i


def test_bad_images_are_reported_and_the_others_finish(scene, teamseg):
    for name in ("a", "cut", "z"):
        scene(f"in/{name}.png")
    Path("in/cut.png").write_bytes(Path("in/cut.png").read_bytes()[:3000])
    Path("in/empty.tif").touch()
    scene("in/grey.png", grey=True)
    scene("in/stack.tif", shape=(5, 48, 80), grey=True)
    printed = teamseg("in", "missing.png", "-o", "out", *FIT, status=1)
    assert dark_shares() == {"a.png": 0.25, "z.png": 0.25}
    errors = [line for line in printed.splitlines() if line.startswith("teamseg: error")]
    reasons = ["damaged", "it is empty", "--axes ZYX", "no such file", "It has 1 channel,"]
    assert [r in line for r, line in zip(reasons, errors, strict=True)] == [True] * 5


def test_nothing_readable_writes_nothing(scene, teamseg):
    Path("in/sub").mkdir(parents=True)
    assert "--recursive" in teamseg("in", "-o", "out", status=2)
    teamseg("missing.png", "-o", "out", status=1)
    assert list(Path("out").iterdir()) == []
    scene("a.png")
    assert "Cannot write" in teamseg("a.png", "-o", "a.png", status=2)
    assert "n_regions" in teamseg("a.png", "-o", "out", "-k", 0, status=2)


def test_separate_models(scene, teamseg):
    scene("in/a.png", 20)
    scene("in/b.png", 40, grey=True)
    teamseg("in", "-o", "out", *FIT, "--separately")
    assert dark_shares() == {"a.png": 0.25, "b.png": 0.5}
    assert [name for name in visible("out") if "model" in name] == ["a_model.json", "b_model.json"]


def test_axes_and_spacing_from_flags(scene, teamseg):
    scene("a.tif", shape=(5, 48, 80), grey=True)
    teamseg("--spacing", 2, 0.5, 0.25, "a.tif", "-o", "z", *FIT, "--axes", "ZYX", "--unit", "nm")
    row = pd.read_csv("z/proportions.csv").iloc[0]
    assert (row["volume"], row["unit"]) == (5 * 48 * 20 / 4, "nm³")
    assert read_image("z/a_labels.ome.tif").spacing == (2, 0.5, 0.25)

    teamseg("a.tif", "-o", "t", *FIT, "--axes", "TYX", "--spacing", 0.5)
    table = pd.read_csv("t/proportions.csv").query("label == 1")
    assert table[["frame", "area"]].values.tolist() == [[t, 48 * 20 / 4] for t in range(5)]


@pytest.mark.parametrize(
    ("words", "sizes"),
    [(["0.5"], [0.5]), (["2", ".5", "1e-1"], [2, 0.5, 0.1]), (["2,0.5,0.5"], [2, 0.5, 0.5])],
)
def test_spellings_of_spacing(words, sizes):
    arguments = parse(["segment", "--spacing", *words, "1.tif", "-o", "out"])
    assert (arguments.spacing, arguments.inputs) == (sizes, ["1.tif"])


def test_a_decimal_comma_is_not_two_numbers(teamseg):
    assert "write 1.5 or 1 5" in teamseg("a.tif", "-o", "out", "--spacing", "1,5", status=2)


def test_transparent_and_masked_pixels_are_left_out(scene, teamseg):
    inside = np.full((48, 80), 255, np.uint8)
    inside[:, 40:] = 0
    Image.fromarray(np.dstack([scene(None), inside])).save("clear.png")
    teamseg("clear.png", "-o", "clear", *FIT)
    assert dark_shares("clear") == {"clear.png": 0.5}

    scene("in/a.png")
    scene("in/b.png")
    scene("in/stack.tif", shape=(2, 48, 80), metadata={"axes": "ZYXS"})
    Image.fromarray(inside).convert("RGB").save("in/a_mask.png")
    Image.fromarray(inside).convert("1").save("in/stack_mask.tif")
    assert "b.png: It has no mask" in teamseg("in", "-o", "out", *FIT, "--mask", "in", status=1)
    assert dark_shares() == {"a.png": 0.5, "stack.tif": 0.5}
    teamseg("in/?.png", "-o", "one", *FIT, "--mask", "in/a_mask.png")
    assert dark_shares("one") == {"a.png": 0.5, "b.png": 0.5}


def test_hints_reach_their_image(scene, teamseg):
    scene("in/a.png")
    scene("in/b.png")
    Path("hints").mkdir()
    assert "belongs to an image" in teamseg("in", "-o", "out", "--hints", "hints", status=2)
    strokes = np.zeros((48, 80), np.uint8)
    strokes[10:30, 5:8], strokes[10:30, 60:63] = 2, 1
    tifffile.imwrite("hints/a_hints.tif", strokes)
    teamseg("in", "-o", "out", *FIT, "--hints", "hints")
    labels = tifffile.imread("out/a_labels.ome.tif")
    np.testing.assert_array_equal(labels[strokes > 0], strokes[strokes > 0])


def test_help_and_version(teamseg):
    assert "teamseg segment sections/ -o results -k 4" in teamseg("--help")
    assert teamseg("--version") == f"teamseg {version('napari-teamseg')}\n"


@pytest.mark.slow
def test_a_new_process_needs_no_display_and_shows_progress(scene):
    scene("é.png")
    code = (
        "import sys; from napari_teamseg._cli import main; status = main();"
        "assert not {'napari', 'qtpy'} & set(sys.modules); sys.exit(status)"
    )
    environment = {k: v for k, v in os.environ.items() if "DISPLAY" not in k}
    done = subprocess.run(
        [sys.executable, "-c", code, "segment", "é.png", "-o", "out", *map(str, FIT)],
        env=environment | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "100%" in done.stderr
    assert dark_shares() == {"é.png": 0.25}


@pytest.mark.parametrize(
    ("name", "flags", "pixels", "size"),
    [
        ("E34_imc.tiff", ["--axes", "CYX"], 100 * 100, 1),
        ("xyzc_16bit__spots.tif", [], 17 * 88 * 89, 0.4 * 0.09413**2),
        ("CMU-1-pyramid.ome.tif", ["--level", 2], 742 * 555, (4 * 0.499) ** 2),
    ],
)
def test_real_files(shared_data, teamseg, tmp_path, name, flags, pixels, size):
    teamseg(shared_data / "formats" / name, "-o", tmp_path, *FIT, *flags)
    table = pd.read_csv(tmp_path / "proportions.csv")
    assert table["pixels"].sum() == pixels
    assert table.filter(["area", "volume"]).to_numpy().sum() == pytest.approx(
        pixels * size, rel=1e-3
    )


def test_evening_out_the_light_can_be_turned_off(scene, teamseg):
    scene("a.tif")
    for out, flags, expected in (("on", (), True), ("off", ("--no-even-illumination",), False)):
        teamseg("a.tif", "-o", out, *FIT, *flags)
        saved = json.loads(Path(out, "model.json").read_text(encoding="utf-8"))
        assert saved["settings"]["requested"]["even_illumination"] is expected
    refusal = teamseg("a.tif", "-o", "x", "--model", "on/model.json", *flags, status=2)
    assert "drop --no-even-illumination" in refusal


def test_a_dim_image_is_normalised_unless_that_is_turned_off(scene, teamseg):
    scene("in/a.png", 20)
    tifffile.imwrite("b.tif", (scene(None, 40) * 0.55).astype(np.uint8))
    for out, flags in (("on", ()), ("off", ("--normalize", "off"))):
        teamseg("in/a.png", "-o", f"model_{out}", *FIT, *flags)
        teamseg("in/a.png", "b.tif", "-o", out, "--model", f"model_{out}/model.json")
    assert dark_shares("on") == {"a.png": 0.25, "b.tif": 0.5}
    on, off = (pd.read_csv(f"{out}/proportions.csv") for out in ("on", "off"))
    assert on["normalization"].notna().tolist() == [False, False, True, True]
    assert "flag" not in on
    assert off["flag"].notna().tolist() == [False, False, True, True]


def test_regions_that_are_the_images_are_flagged(scene, teamseg):
    scene("in/a.png", 0)
    scene("in/b.png", 80)
    printed = teamseg("in", "-o", "out", *FIT, "--normalize", "off")
    assert "coincide with the images" in printed
    assert pd.read_csv("out/proportions.csv")["flag"].str.contains("coincide").all()
