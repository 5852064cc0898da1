import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_teamseg as teamseg
from napari_teamseg._api.classes import unwrap_model
from napari_teamseg._base import memory
from napari_teamseg._image import sampling


def test_labels_table_and_model_agree_with_the_truth(scene):
    image, truth = scene()
    result = teamseg.segment(image, 3, spacing=0.5, unit="um")
    table, model = result.table, result.model
    assert (result.labels == truth).mean() >= 0.995
    assert list(table) == [
        "label", "name", "estimated_proportion", "measured_proportion", "pixels", "area", "unit",
    ]  # fmt: skip
    assert table["pixels"].tolist() == [(result.labels == k).sum() for k in (1, 2, 3)]
    assert table["area"].tolist() == (table["pixels"] / 4).tolist()
    np.testing.assert_allclose(table["estimated_proportion"], [0.2, 0.3, 0.5], atol=0.03)
    np.testing.assert_array_equal(table["estimated_proportion"], model.proportions)
    np.testing.assert_allclose(model.histograms.sum(axis=1), [1, 1, 1])
    means = [image[truth == k].mean(axis=0) for k in (1, 2, 3)]
    np.testing.assert_allclose(unwrap_model(model).mean_colors, means, atol=4)


def test_settings_are_readable_on_the_model(scene):
    model = teamseg.segment(scene()[0], np.int64(3), radius=2, smoothness=1.5, texture=False).model
    assert (model.n_regions, model.radius, model.smoothness, model.texture) == (3, 2, 1.5, False)


def test_one_region_is_allowed(scene):
    result = teamseg.segment(scene()[0], 1)
    assert (result.labels == 1).all()
    assert result.table["measured_proportion"].tolist() == [1]


def test_an_image_larger_than_the_sample(scene, monkeypatch):
    monkeypatch.setattr(sampling, "BUDGET", 2**15)
    monkeypatch.setattr(sampling, "_SMALL_SIDE", 24)
    image, truth = scene((300, 400))
    result = teamseg.segment(image, 3)
    assert (result.labels == truth).mean() >= 0.995
    lazy = teamseg.segment([da.from_array(image, 128), image[::2, ::2]], 3)
    np.testing.assert_array_equal(lazy.labels, result.labels)
    np.testing.assert_array_equal(teamseg.fit(image, 3).histograms, result.model.histograms)


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_more_regions_than_exist_give_a_warning_and_a_valid_table(scene, method):
    image, _ = scene(cuts=(0.4,))
    with pytest.warns(teamseg.TeamsegWarning) as caught:
        result = teamseg.segment(image, 5, method=method, smoothness=4)
    assert any("fewer regions" in str(warning.message) for warning in caught)
    assert {warning.filename for warning in caught} == {__file__}
    assert not result.table.isna().any(axis=None)
    assert result.table["pixels"].sum() == result.labels.size
    assert result.table["estimated_proportion"].sum() == pytest.approx(1)


def test_painted_pixels_keep_their_value(scene):
    image, truth = scene()
    hints = np.zeros(truth.shape, np.int32)
    hints[10:60, 4:7], hints[10:60, 30:33], hints[10:60, 70:73] = 3, 1, 2
    result = teamseg.segment(image, 3, hints=hints)
    assert (result.labels == np.array([0, 3, 1, 2])[truth]).mean() >= 0.99
    hints[65, 80] = 3
    for painted in (
        result.model.segment(image, hints=hints),
        teamseg.segment(image, 3, hints=hints),
    ):
        np.testing.assert_array_equal(painted.labels[hints > 0], hints[hints > 0])


def test_blank_hints_are_no_hints(scene):
    image, truth = scene()
    blank = teamseg.segment(image, 3, hints=np.zeros_like(truth))
    assert blank.table.equals(teamseg.segment(image, 3).table)


def test_confidence_is_low_where_the_image_is_in_doubt():
    rng = np.random.default_rng(0)
    image = rng.normal(100 + 24 * (np.arange(90) >= 45), 8, (80, 90))
    mask = np.indices(image.shape)[0] >= 5
    model = teamseg.fit(image, 2, radius=1, texture=False)
    image[30:50, 10:30] = rng.normal(112, 1, (20, 20))  # half way between the two
    confidence = model.segment(image.T, axes="XY", mask=mask.T).confidence.T
    assert confidence.dtype == np.float32
    assert not confidence[~mask].any()
    assert 0 <= confidence.min() <= confidence.max() <= 1
    assert confidence[60:, :30].mean() > 0.9
    assert confidence[34:46, 14:26].mean() < confidence[60:, :30].mean() - 0.1


def test_progress_rises_to_one_and_an_exception_cancels(scene):
    image, _ = scene()
    model = teamseg.fit(image, 3)
    for call in (
        lambda progress: teamseg.segment(image, 3, progress=progress),
        lambda progress: teamseg.fit([image, image], 3, progress=progress),
        lambda progress: model.segment(image, progress=progress),
    ):
        seen = []
        call(seen.append)
        assert seen == sorted(seen)
        assert 0 <= seen[0] < 0.2 and seen[-1] == 1 and len(set(seen)) > 3
        with pytest.raises(ZeroDivisionError):
            call(lambda fraction: 1 / (fraction < 0.3))


def test_the_exports_follow_the_names(scene, tmp_path):
    result = teamseg.segment(scene()[0], 3)
    result.table["case"] = "A7"
    result.model.names = ["nuclei", "stroma", "glass"]
    result.model.names[2] = "lumen"
    result.save_table(tmp_path / "table.csv")
    result.save_labels(tmp_path / "labels.ome.tif")
    result.save_outlines(tmp_path / "outlines.geojson")
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["name"].tolist() == ["nuclei", "stroma", "lumen"]
    assert set(table["case"]) == {"A7"}
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "labels.ome.tif"), result.labels)
    assert "lumen" in (tmp_path / "outlines.geojson").read_text()


def test_a_result_can_be_sent_between_processes(scene):
    result = teamseg.segment(scene()[0], 3)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.table.equals(result.table)
    np.testing.assert_array_equal(copy.confidence, result.confidence)


def test_out_gives_the_same_lazily_whatever_the_memory(scene, tmp_path, monkeypatch):
    image, _ = scene()
    options = {"mask": np.indices((72, 90))[0] > 7, "spacing": 0.5, "unit": "µm"}
    expected = teamseg.segment(image, 3, **options)
    confidence = expected.confidence
    monkeypatch.setattr("napari_teamseg._api.memory._fits", lambda needed: False)
    for result in (
        teamseg.segment(da.from_array(image, 32), 3, out=tmp_path / "a.zarr", **options),
        expected.model.segment(image, out=str(tmp_path / "b.zarr"), **options),
    ):
        assert isinstance(result.labels, da.Array)
        np.testing.assert_array_equal(result.labels, expected.labels)
        np.testing.assert_allclose(result.confidence, confidence, atol=1e-4)
        assert result.table.equals(expected.table)


def test_a_foreign_folder_is_refused_before_a_pixel_is_read(unreadable, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="left untouched"):
        teamseg.segment(unreadable((99, 99)), 2, out=tmp_path)


@pytest.mark.parametrize(("shape", "axes"), [((100_000, 190_000, 3), None), ((2048,) * 3, "ZYX")])
def test_a_huge_image_is_refused_unread(scene, unreadable, monkeypatch, shape, axes):
    image, _ = scene()
    model = teamseg.fit(image if axes is None else image[..., 0], 3)
    monkeypatch.setattr(memory, "available_memory", lambda: 32 * 10**9)
    for call in (teamseg.segment, model.segment, teamseg.quantize):
        with pytest.raises(teamseg.TooLargeError, match=r"needs about [\d,]+ GB.*out="):
            call(unreadable(shape), axes=axes)


def test_a_long_movie_and_a_whole_graph_count_towards_memory(unreadable, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2 * 10**9)
    with pytest.raises(teamseg.TooLargeError):
        teamseg.segment(unreadable((9000, 500, 500)), 2, axes="TYX")
    with pytest.raises(teamseg.TooLargeError):
        teamseg.segment(unreadable((4000, 4000)), 2, method="paper")
    with pytest.raises(AssertionError, match="a pixel was read"):
        teamseg.segment(unreadable((4000, 4000)), 2)


@pytest.mark.slow
def test_importing_loads_nothing_heavy_and_no_call_loads_a_viewer():
    script = """
import sys
import napari_teamseg as teamseg
assert not {"numpy", "numba", "pandas", "scipy", "dask"} & set(sys.modules)
assert [n for n in dir(teamseg) if not n.startswith("_")] == teamseg.__all__
assert not hasattr(teamseg, "segmant")
teamseg.segment, teamseg.fit, teamseg.Model, teamseg.graph_cut, teamseg.__version__
assert not {"napari", "qtpy", "magicgui", "dask"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
