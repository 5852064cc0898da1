"""Sample sheets as people keep them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import napari_teamseg as teamseg
from napari_teamseg import InputError, TeamsegWarning
from napari_teamseg._io.sheet import read_sheet
from napari_teamseg._study.interactive import InteractiveStudy

RIGHT = [["a.tif", "007", "Müller"], ["b.tif", "7", "wild, type"], ["c.tif", "08", "NA"]]


@pytest.fixture
def bare(tmp_path, truths):
    return teamseg.Study(tmp_path / "study", tmp_path / "images")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
def test_a_sheet_is_read_in_any_usual_form(bare, tmp_path, encoding, separator):
    lines = [
        ["Fibrosis, round 2"],
        [],
        ["animal ", " Filename", "group"],
        ["007", "A", "Müller"],
        ["", "", ""],
        ["7", r"C:\data\images\b.TIF ", '"wild, type"'],
        [" 08", "images/c", "NA"],
    ]
    (path := tmp_path / "s.csv").write_bytes(
        "\r\n".join(map(separator.join, lines)).encode(encoding)
    )
    bare.samples = path
    assert list(bare.samples) == ["image", "animal", "group"]
    assert bare.samples.values.tolist() == RIGHT


def test_a_workbook_keeps_zeros_and_merged_cells(bare, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet()
    for row in (["Title"], ["Image", "id", "group"], ["a", 7, "x"], ["b", "08"], ["c", 9.0, "y"]):
        sheet.append(row)
    sheet["B3"].number_format = "000"
    sheet.merge_cells("C3:C4")
    book.save(tmp_path / "s.xlsx")
    bare.samples = tmp_path / "s.xlsx"
    assert bare.samples.values[:, 1:].tolist() == [["007", "x"], ["08", "x"], ["9", "y"]]


def test_what_does_not_match_is_named(bare):
    with pytest.warns(TeamsegWarning) as caught:
        bare.samples = pd.DataFrame({"file": ["a", "b", "zebra"], "group": ["WT", "w t", "x"]})
    missing, unused, alike = (str(one.message) for one in caught)
    assert "c.tif" in missing
    assert "zebra" in unused
    assert "'WT' and 'w t'" in alike


def test_a_name_that_fits_two_images_is_refused_and_folders_tell_them_apart(tmp_path, write):
    for name in ("in/control/m1/1.tif", "in/control/m2/1.tif", "in/treated/m1/1.tif"):
        write(name)
    study = teamseg.Study(tmp_path / "study", tmp_path / "in")
    with pytest.raises(InputError, match="fits several images"):
        study.samples = pd.DataFrame({"image": ["1.tif"], "group": ["x"]})
    assert study.samples is None
    names = ["treated/m1/1", "m2/1.tif", "control\\m1\\1"]
    study.samples = pd.DataFrame({"image": names, "n": [3, 2, 1]})
    assert study.samples["image"].tolist() == study.images[::-1]
    study.samples = None
    InteractiveStudy(study._writer).take_groups_from_subfolders()
    assert study.samples["group"].tolist() == ["control", "control", "treated"]
    assert study.samples["specimen"].nunique() == 3


def test_two_rows_that_differ_for_one_image_are_refused(bare):
    with pytest.raises(InputError, match=r"rows for a\.tif that differ"):
        bare.samples = pd.DataFrame({"image": ["a.tif", "A.TIF"], "group": ["x", "y"]})


def test_the_columns_join_the_table_as_text_after_all_others(study, tmp_path, reopen):
    before = study.table()
    study.samples = pd.DataFrame({"image": list("cba"), "name": list("zyx"), "=id": "=1+1"})
    table = reopen(tmp_path / "study").table()
    assert list(table) == [*before, "sample_name", "=id"]
    assert table["sample_name"].tolist() == list("xxxyyyzzz")
    assert set(pd.read_csv(tmp_path / "study" / "proportions.csv")["'=id"]) == {"'=1+1"}


def test_any_bytes_give_a_sheet_or_an_input_error(tmp_path):
    rng, path, n_read = np.random.default_rng(0), tmp_path / "s.csv", 0
    for _ in range(400):
        content = bytearray(b'title\r\nimage;group;id\r\n"a";x;1\r\nb;"y;z";2\r\n')
        for place in rng.integers(len(content), size=rng.integers(1, 6)):
            content[place] = rng.choice([0, 10, 13, 34, 44, 59, 0x81, 0xFF, rng.integers(256)])
        path.write_bytes(content)
        try:
            table = read_sheet(path, len)
        except InputError:
            continue
        n_read += 1
        assert {len(row) for row in table.rows} <= {len(table.columns)}
    assert n_read > 100
