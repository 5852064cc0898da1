"""Files of several images, images of several files, and folders on other systems."""

import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr

FIT = ("-k", 2, "--radius", 1, "--texture", "off")


def dark_shares(folder="out"):
    table = pd.read_csv(f"{folder}/proportions.csv")
    return table[table["label"] == 1].set_index("image")["measured_proportion"].to_dict()


@pytest.mark.slow
def test_every_scene_gets_rows_files_and_a_mask_of_its_own(scene, teamseg):
    with tifffile.TiffWriter("a.ome.tif") as file:
        for name, dark in {"left": 20, "right": 40}.items():
            file.write(scene(None, dark), metadata={"Name": name})
    scene("a_left.png", 60)
    teamseg(".", "-o", "out", *FIT)
    assert dark_shares() == {"a.ome.tif/left": 0.25, "a.ome.tif/right": 0.5, "a_left.png": 0.75}
    assert len(list(Path("out").glob("*_labels.ome.tif"))) == 3
    assert "Keeping 3 of 3" in teamseg(".", "-o", "out", *FIT, "--resume")

    Path("masks").mkdir()
    for name, width in {"left": 40, "right": 50}.items():
        tifffile.imwrite(f"masks/a_{name}_mask.tif", np.tile(np.arange(80) < width, (48, 1)))
    teamseg("a.ome.tif", "-o", "masked", "--mask", "masks", *FIT)
    assert list(dark_shares("masked").values()) == [0.5, 0.8]


def test_a_data_set_with_a_companion_is_measured_once(scene, teamseg):
    ome = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    planes = ""
    for t, dark in enumerate((20, 40)):
        pointer = f'{ome} UUID="u{t}"><BinaryOnly MetadataFile="m.companion.ome"/></OME>'
        scene(f"in/t{t}.ome.tif", dark, grey=True, description=pointer, metadata=None)
        planes += (
            f'<TiffData FirstT="{t}" IFD="0"><UUID FileName="t{t}.ome.tif">u{t}</UUID></TiffData>'
        )
    sizes = 'SizeX="80" SizeY="48" SizeZ="1" SizeC="1" SizeT="2"'
    Path("in/m.companion.ome").write_text(
        f'{ome}><Image><Pixels DimensionOrder="XYCZT" {sizes}>{planes}</Pixels></Image></OME>\n'
    )
    for out, given in {"all": "in", "one": "in/t1.ome.tif"}.items():
        teamseg(given, "-o", out, *FIT)
        table = pd.read_csv(f"{out}/proportions.csv")
        assert table["measured_proportion"].tolist() == [0.25, 0.75, 0.5, 0.5]
    Path("in/m.companion.ome").unlink()
    assert "m.companion.ome belongs to it" in teamseg("in", "-o", "out", status=1)


def test_grey_pictures_share_a_model_however_they_were_saved(scene, teamseg):
    scene("a.png", 20, grey=True)
    for name in "bc":
        tifffile.imwrite(f"{name}.tif", np.dstack([scene(None, 40, grey=True)] * 3))
    teamseg(".", "-o", "out", *FIT)
    assert dark_shares() == {"a.png": 0.25, "b.tif": 0.5, "c.tif": 0.5}


@pytest.mark.parametrize("version", [2, 3])
def test_an_empty_zarr_group_does_not_hide_a_folder_s_images(scene, teamseg, version):
    scene("in/a.png")
    zarr.open_group("in", zarr_format=version)
    teamseg("in", "-o", "out", *FIT)
    assert dark_shares() == {"a.png": 0.25}


def test_outlines_of_a_thinner_level_lie_on_all_planes(scene, teamseg):
    volume = np.stack([scene(None, dark, grey=True) for dark in (20, 20, 40, 40, 60)])
    group = zarr.open_group("v.zarr", mode="w")
    for path, step in (("0", 1), ("1", 2)):
        group.create_array(path, data=volume[::step, ::step, ::step])
    datasets = [{"path": "0"}, {"path": "1"}]
    group.attrs["multiscales"] = [{"axes": list("zyx"), "datasets": datasets}]
    teamseg("v.zarr", "-o", "out", *FIT, "--level", 1, "--geojson", "--smoothness", 0)
    features = json.loads(Path("out/v_outlines.geojson").read_text())["features"]
    shapes = [each["geometry"] for each in features if each["properties"]["label"] == 1]
    edges = {s.get("plane", {"z": 0})["z"]: np.max(s["coordinates"], (0, 1))[0] for s in shapes}
    assert edges == {0: 20, 1: 20, 2: 40, 3: 40, 4: 60}


def test_a_table_that_is_open_in_excel_stops_the_run_before_anything_is_lost(
    scene, teamseg, monkeypatch
):
    scene("a.png")
    teamseg("a.png", "-o", "out", *FIT)
    before, real = sorted(Path("out").rglob("*")), Path.open

    def as_on_windows(path, mode="r", *more, **named):
        if path.name == "proportions.csv" and "+" in mode:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, mode, *more, **named)

    monkeypatch.setattr(Path, "open", as_on_windows)
    assert "Excel" in teamseg("a.png", "-o", "out", *FIT, "--overwrite", status=2)
    assert sorted(Path("out").rglob("*")) == before


@pytest.mark.parametrize(
    ("number", "out", "message"),
    [(errno.EACCES, "out", "Cannot write results"), (errno.ENOENT, "o" * 240, "shorter path")],
)
def test_a_folder_that_windows_would_refuse_is_tried_once(
    scene, teamseg, monkeypatch, number, out, message
):
    tries = []

    def refuse(path, **_):
        tries.append(path)
        raise OSError(number, "refused", str(path))

    scene("a.png")
    monkeypatch.setattr(Path, "touch", refuse)
    assert message in teamseg("a.png", "-o", out, status=2)
    assert len(tries) == 1
