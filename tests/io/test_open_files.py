"""A file is open only while something reads from it."""

import numpy as np
import psutil
import pytest
import tifffile

from napari_teamseg._base.errors import InputError
from napari_teamseg._io.images.file_array import OPEN_FILES, close_files, replacing
from napari_teamseg._io.images.read import read_image


def is_open(path):
    return str(path.resolve()) in [file.path for file in psutil.Process().open_files()]


def written(path, side=8):
    tifffile.imwrite(path, np.full((side, side), 7, np.uint8))
    return path


def test_a_file_closes_with_the_last_array_that_has_read_from_it(tmp_path):
    path = written(tmp_path / "a.tif")
    header, first, second = (read_image(path) for _ in range(3))
    assert first.data[0, 0] == second.data[0, 0] == 7
    del first
    assert is_open(path)
    del second
    assert not is_open(path)
    assert header.data[0, 0] == 7


def test_only_a_few_files_are_open_at_once(tmp_path):
    paths = [written(tmp_path / f"{n}.tif") for n in range(OPEN_FILES + 3)]
    arrays = [read_image(path).data for path in paths]
    assert all(array[0, 0] == 7 for array in arrays)
    assert [*map(is_open, paths)] == [False] * 3 + [True] * OPEN_FILES
    close_files(paths[-1])
    assert [*map(is_open, paths[-2:])] == [True, False]


def test_a_file_is_closed_before_it_is_replaced(tmp_path):
    path = written(tmp_path / "a.tif")
    array = read_image(path).data
    with replacing(path) as partial:
        written(partial, side=int(array[0, 0]))
    held = [file.path for file in psutil.Process().open_files()]
    assert not any(name.startswith(str(tmp_path.resolve())) for name in held)
    with pytest.raises(InputError, match="replaced"):
        array[0, 0]
