import numpy as np
import pytest

from napari_teamseg._base.limits import MAX_REGIONS
from napari_teamseg._image.source import Source
from napari_teamseg._measure import table as tables
from napari_teamseg._measure import tally
from napari_teamseg._model.colors import display_colors, distinct_colors
from napari_teamseg._model.legend import default_legend


def fitted(*proportions):
    return tables.ModelInfo(default_legend(len(proportions), ""), proportions)


def table_of(counts, fit, source):
    return tables.table(tables.Measurement.of_counts(np.array(counts), source, fit), saved=False)


@pytest.mark.parametrize(
    ("shape", "spacing", "unit", "column", "size", "expected"),
    [
        ((9, 9), 0.5, "um", "area", 25, "um²"),
        ((9, 9), (0.5, 2), "micrometer", "area", 100, "µm²"),
        ((9, 9), 0.5, "\u03bcm", "area", 25, "µm²"),
        ((9, 9), 0.5, "Microns", "area", 25, "µm²"),
        ((9, 9), None, None, "area", 100, "pixels"),
        ((9, 9), 1, None, "area", 100, "pixels"),
        ((9, 9), 4, "pixel", "area", 1600, "pixels"),
        ((9, 9), 2, None, "area", 400, "units²"),
        ((1, 9, 9), (7, 0.5, 0.5), "mm", "area", 25, "mm²"),
        ((1, 9, 9), (0.5, 0.5), "mm", "area", 25, "mm²"),
        ((2, 9, 9), (2, 0.5, 0.5), "nm", "volume", 50, "nm³"),
        ((2, 9, 9), None, None, "volume", 100, "pixels"),
    ],
)
def test_the_size_of_a_hundred_pixels(shape, spacing, unit, column, size, expected):
    source = Source.open(np.zeros(shape), axes="ZYX"[-len(shape) :], spacing=spacing, unit=unit)
    table = table_of([[100, 300]], fitted(0.3, 0.7), source)
    assert table.to_dict("list") == {
        "label": [1, 2],
        "name": ["Region 1", "Region 2"],
        "estimated_proportion": [0.3, 0.7],
        "measured_proportion": [0.25, 0.75],
        "pixels": [100, 300],
        column: [size, 3 * size],
        "unit": [expected] * 2,
    }


def test_shares_are_of_each_frame_and_an_empty_frame_has_no_nan():
    source = Source.open(np.zeros((3, 4, 4)), axes="TYX")
    table = table_of([[1, 3], [0, 0], [2**40, 2**40]], fitted(0.5, 0.5), source)
    assert table["frame"].tolist() == [0, 0, 1, 1, 2, 2]
    assert table["label"].tolist() == [1, 2] * 3
    assert table["measured_proportion"].tolist() == [0.25, 0.75, 0, 0, 0.5, 0.5]


def test_counts_equal_a_plain_count(monkeypatch):
    monkeypatch.setattr(tally, "_PIECE", 100)
    labels = np.random.default_rng(0).integers(0, 6, (3, 21, 17), np.uint8)
    assert tally.count_labels(labels, 4).tolist() == [(labels == k).sum() for k in (1, 2, 3, 4)]


def test_region_colours_stay_apart_and_do_not_depend_on_the_count():
    colors = distinct_colors(MAX_REGIONS).astype(float)
    apart = np.linalg.norm(colors[:, None] - colors, axis=-1)[np.triu_indices(MAX_REGIONS, 1)]
    assert apart.min() > 25
    np.testing.assert_array_equal(distinct_colors(3), colors[:3])


def test_mean_colours():
    def shown(means, ends, dtype):
        return display_colors(np.array(means, float), np.array(ends, float), dtype).tolist()

    assert shown([[10, 20, 30]], [[5, 40]] * 3, "uint8") == [[10, 20, 30]]
    assert shown([[33_020], [34_000]], [[33_000, 33_100]], "uint16") == [[51] * 3, [255] * 3]
    assert shown([[9, 0], [0, 1]], [[0, 9], [0, 1]], "float32") == [[0, 255, 0], [255, 0, 255]]
