import pytest

from napari_teamseg._base.files import atomic_write


def test_the_file_appears_only_when_it_is_whole(tmp_path):
    path = tmp_path / ("é" * 120 + ".ome.tif")
    with atomic_write(path) as partial:
        partial.write_text("all")
        assert partial.name.endswith(".ome.tif")
        assert not path.exists()
    assert path.read_text() == "all"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interruption_keeps_the_old_file_and_leaves_nothing_behind(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as partial:
        partial.write_text("ha")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "cause"), [("no/file.csv", "does not exist"), (".", "a folder")])
def test_a_place_that_cannot_hold_the_file(tmp_path, name, cause):
    with pytest.raises(ValueError, match=cause), atomic_write(tmp_path / name):
        pass
