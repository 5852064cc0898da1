"""Mistakes give an error that names the cause, and are refused unread where they can be."""

import numpy as np
import pytest
from scipy import sparse

import napari_teamseg as teamseg


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"n_regions": 0}, ValueError, "n_regions.*from 1 to 32"),
        ({"n_regions": 33}, ValueError, "n_regions.*from 1 to 32"),
        ({"n_regions": 2.5}, ValueError, "whole number"),
        ({"n_regions": True}, TypeError, "whole number"),
        ({"n_regions": None}, TypeError, "whole number"),
        ({"n_regions": "3"}, ValueError, '"auto"'),
        ({"n_regions": 5, "n_colors": 4}, ValueError, "n_colors=5 or more"),
        ({"n_colors": 1025}, ValueError, "n_colors.*from 2 to 1024"),
        ({"method": "best"}, ValueError, '"refined" or "paper"'),
        ({"radius": 0}, ValueError, "radius.*at least 1"),
        ({"radius": 40}, ValueError, "radius of 40 pixels is larger than the image"),
        ({"smoothness": -1}, ValueError, "smoothness"),
        ({"smoothness": np.nan}, ValueError, "smoothness"),
        ({"texture": "yes"}, ValueError, "texture"),
        ({"texture": 2}, TypeError, "True or False"),
        ({"seed": -1}, ValueError, "seed"),
        ({"exclude_glass": "no"}, TypeError, "True or False"),
        ({"progress": True}, TypeError, "function"),
        ({"axes": ["Y", "X"]}, TypeError, "string"),
        ({"mask": np.ones((50, 40))}, ValueError, r"mask has shape \(50, 40\).*\(40, 50\)"),
        ({"mask": np.ones((40, 50, 3))}, ValueError, "without channels"),
        ({"mask": np.ones((1, 50))}, ValueError, "mask has shape"),
        ({"mask": True}, TypeError, "mask must be an array"),
        ({"hints": np.ones((40, 51), int)}, ValueError, "hints image has shape"),
        ({"spacing": (1, 1, 1)}, ValueError, r"each spatial axis \(Y, X"),
        ({"spacing": (1, 0)}, ValueError, "positive"),
        ({"spacing": np.inf}, ValueError, "finite"),
        ({"spacing": "0.5"}, TypeError, "number"),
        ({"unit": "µm"}, ValueError, "Give spacing"),
    ],
)
def test_a_wrong_option(unreadable, options, error, cause):
    for call in (teamseg.segment, teamseg.fit):
        with pytest.raises(error, match=cause):
            call(unreadable((40, 50, 3)), **options)


@pytest.mark.parametrize(
    ("image", "error", "cause"),
    [
        (None, TypeError, "must be an array"),
        ("slide.tif", ValueError, "no such file"),
        (np.zeros((9, 9), complex), TypeError, "magnitude"),
        (np.full((9, 9), "a"), TypeError, "real numbers"),
        (sparse.csr_array(np.eye(9)), TypeError, "todense"),
        (np.zeros((0, 9)), ValueError, "empty"),
        (np.arange(9), ValueError, "2 to 5 axes"),
        (np.zeros((2, 64, 64)), ValueError, "ambiguous"),
        (np.full((30, 30), 7), ValueError, "constant"),
        (np.zeros((30, 30, 3), np.uint8), ValueError, "constant"),
        (np.tri(30, dtype=bool), ValueError, "colours"),
    ],
)
def test_an_image_that_cannot_be_segmented(image, error, cause):
    with pytest.raises(error, match=cause):
        teamseg.segment(image, 3)


def test_too_many_channels(unreadable):
    with pytest.raises(ValueError, match="65 channels, and the limit is 64"):
        teamseg.segment(unreadable((65, 9, 9)), axes="CYX")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (4, "value 4.*end at 3"),
        (257, "value 257"),
        (-1, "whole"),
        (1.5, "whole"),
        (np.nan, "whole"),
    ],
)
def test_a_stroke_that_is_no_region(scene, value, cause):
    image, truth = scene()
    hints = np.where(np.eye(*truth.shape), value, 0)
    with pytest.raises(ValueError, match=cause):
        teamseg.segment(image, 3, hints=hints)
    with pytest.raises(ValueError, match=cause):
        teamseg.fit(image, 3).segment(image, hints=hints)


@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
@pytest.mark.parametrize("method", ["refined", "paper"])
@pytest.mark.parametrize("n_regions", [2, "auto"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (1, 40), (40, 1), (3, 3), (5, 2, 2)])
def test_a_tiny_image_gives_a_valid_result_or_a_plain_error(shape, n_regions, method):
    image = np.random.default_rng(0).random(shape)
    try:
        result = teamseg.segment(image, n_regions, axes="ZYX"[-len(shape) :], method=method)
    except ValueError as error:
        assert any(word in str(error) for word in ("constant", "radius", "small"))
    else:
        assert result.labels.shape == shape
        assert result.table["pixels"].sum() == image.size
        assert not result.table.isna().any(axis=None)


def test_no_file_is_saved_under_the_name_of_another_format(scene, tmp_path):
    result = teamseg.segment(scene()[0], 3)
    for save, name, ending in (
        (result.save_table, "table.XLSX", ".csv"),
        (result.save_labels, "labels.png", ".tif"),
        (result.save_outlines, "rois.zip", ".geojson"),
    ):
        with pytest.raises(ValueError, match=f"End the name with {ending}"):
            save(tmp_path / name)
    result.save_outlines(tmp_path / "outlines.json")
    assert [path.name for path in tmp_path.iterdir()] == ["outlines.json"]
