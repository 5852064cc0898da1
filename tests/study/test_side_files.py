"""Masks, strokes and ROIs are matched to images by name, and never in silence."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from napari_teamseg._cli.command import main


@pytest.fixture
def command(tmp_path, truths, capsys):
    """Runs with these files in a folder. Gives the exit status and what was complained of."""

    def run(kind, *names):
        (side := tmp_path / "side").mkdir(exist_ok=True)
        for name in names:
            Image.fromarray(truths["a.tif"]).save(side / name)
        words = f"segment {tmp_path}/images -o {tmp_path}/out -k 3 --radius 1 -q --{kind} {side}"
        return main(words.split()), capsys.readouterr().err

    return run


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mask", "hints", "rois"])
def test_a_file_that_matches_no_image_is_named(command, kind):
    _, said = command(kind, f"a_{kind}.png", f"bb_{kind}.png")
    assert f"No image has the name of bb_{kind}.png" in said


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mask", "hints", "rois"])
def test_an_image_that_two_files_match_fails(command, kind):
    status, said = command(kind, "a.png", f"A_{kind}.tif", "b.png", "c.png")
    assert status == 1
    assert f"could each be its {kind}" in said


@pytest.mark.parametrize("kind", ["hints", "rois"])
def test_a_folder_of_which_nothing_matches_stops_the_run(command, kind, tmp_path):
    status, said = command(kind, "other.png")
    assert (status, "belongs to an image" in said) == (2, True)
    assert not (tmp_path / "out" / "proportions.csv").exists()


def test_a_compressed_export_is_found(command, tmp_path):
    square = {"type": "Polygon", "coordinates": [[[0, 0], [20, 0], [20, 10], [0, 10], [0, 0]]]}
    feature = {"type": "Feature", "geometry": square, "properties": {"name": "core"}}
    (tmp_path / "side").mkdir()
    (tmp_path / "side" / "a.tif.geojson.gz").write_bytes(
        gzip.compress(json.dumps(feature).encode())
    )
    command("rois")
    table = pd.read_csv(tmp_path / "out" / "proportions.csv")
    np.testing.assert_array_equal(table.query("roi == 'core'")["pixels"], [160, 40, 0])
