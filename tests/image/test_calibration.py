import numpy as np
import pytest
import tifffile
from napari.layers import Image

import napari_teamseg as teamseg
from napari_teamseg._image.calibration import conversion, symbol
from napari_teamseg._io.images.read import read_image
from napari_teamseg._napari.layers.images.selection import Selection


@pytest.mark.parametrize(
    "text", ["um", "UM", "µm", "\N{GREEK SMALL LETTER MU}m", "Microns", "micrometre", "\\u00B5m"]
)
def test_every_spelling_of_a_micrometre(text):
    assert symbol(text) == "µm"
    assert conversion(text, "nm") == 1000


@pytest.mark.parametrize("text", ["ms", "s", "px", "a.u.", "9**9**9", "", "None", "nan"])
def test_what_is_no_length_does_not_become_one(text):
    assert symbol(text) is None


def test_milliseconds_stay_milliseconds():
    result = teamseg.segment(np.repeat([[0, 9]], 8, 0).repeat(4, 1), 2, spacing=2, unit="ms")
    assert result.table["unit"].tolist() == ["ms²"] * 2


def test_reader_and_dock_agree_on_the_pixel_size_of_a_level(tmp_path):
    levels = [np.zeros((side, side), np.uint8) for side in (1001, 63)]
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(levels[0], subifds=1, metadata={"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5})
        tiff.write(levels[1], subfiletype=1)
    layer = Image(levels, multiscale=True, scale=(0.5, 0.5), units="um")
    assert read_image(tmp_path / "a.ome.tif", level=1).spacing == (8, 8)
    assert Selection.of(layer).at_level(1).calibration() == ({"Y": 8, "X": 8}, "µm")
