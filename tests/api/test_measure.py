"""Rows for each ROI, ignored regions, intensities and provenance, against counts made by hand."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import roifile
import shapely

import napari_teamseg as teamseg


@pytest.fixture
def result(scene):
    return teamseg.segment(scene()[0], 3, radius=1, spacing=0.5, unit="um")


def counts(labels, inside):
    return np.bincount(np.asarray(labels)[inside], minlength=4)[1:].tolist()


def covered(shape, polygon):
    y, x = np.indices(shape) + 0.5
    return shapely.contains_xy(polygon, x, y)


def geojson(path, polygons, **geometry):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": shapely.geometry.mapping(polygon) | geometry,
        }
        for name, polygon in polygons.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("seed", range(4))
def test_overlapping_polygons_with_holes_each_count_in_full(result, tmp_path, seed):
    rng = np.random.default_rng(seed)
    hulls = [shapely.multipoints(rng.uniform(-10, 100, (7, 2))).convex_hull for _ in range(3)]
    polygons = {f"core {n}": hull - hull.centroid.buffer(5.3) for n, hull in enumerate(hulls)}
    table = result.measure(geojson(tmp_path / "a.geojson", polygons))
    for name, polygon in polygons.items():
        expected, own = counts(result.labels, covered((72, 90), polygon)), table[table.roi == name]
        assert own["pixels"].tolist() == expected
        np.testing.assert_allclose(own["measured_proportion"], np.divide(expected, sum(expected)))
        np.testing.assert_allclose(own["area"], np.multiply(expected, 0.25))


def test_imagej_s_rois(result, tmp_path):
    box = roifile.ImagejRoi(
        roitype=roifile.ROI_TYPE.RECT, left=10, top=5, right=50, bottom=25, name="box"
    )
    corners = [(3.2, 4.1), (80.3, 10.7), (40.4, 60.2)]
    roifile.roiwrite(
        tmp_path / "set.zip", [box, roifile.ImagejRoi.frompoints(corners, name="wedge")]
    )
    table = result.measure(tmp_path / "set.zip")
    assert table["roi"].tolist() == ["box"] * 3 + ["wedge"] * 3
    wedge = covered((72, 90), shapely.Polygon(corners))
    assert table["pixels"].tolist() == counts(
        result.labels, covered((72, 90), shapely.box(10, 5, 50, 25))
    ) + counts(result.labels, wedge)


def test_an_roi_image_serves_every_frame_and_tiles_agree(scene, tmp_path):
    series = np.stack([scene(cuts=cuts)[0] for cuts in ((0.2, 0.5), (0.4, 0.6))])
    rois = np.zeros((72, 90), np.uint16)
    rois[:30, :50], rois[40:] = 300, 2
    options = {"axes": "TYXC", "radius": 1}
    whole = teamseg.segment(series, 3, **options)
    table = whole.measure(rois, intensities=True)
    for (frame, roi), own in table.groupby(["frame", "roi"]):
        assert own["pixels"].tolist() == counts(whole.labels[frame], rois == roi)
    tiled = teamseg.segment(da.from_array(series), 3, out=tmp_path / "a.zarr", **options)
    columns = ["frame", "roi", "pixels", "mean_red"]
    pd.testing.assert_frame_equal(tiled.measure(rois, True)[columns], table[columns])


def test_a_shape_in_a_volume_counts_on_its_plane(scene, tmp_path):
    result = teamseg.segment(scene((5, 40, 60))[0], 3, axes="ZYXC", radius=1)
    box = {"a": shapely.box(0, 0, 60, 10)}
    on_one = result.measure(geojson(tmp_path / "a.geojson", box, plane={"z": 2}))
    assert on_one["pixels"].sum() == 600
    assert result.measure(geojson(tmp_path / "b.geojson", box))["pixels"].sum() == 3000


def test_bad_rois_are_explained(result, tmp_path):
    (tmp_path / "a.geojson").write_text("{")
    for rois, cause in [
        (tmp_path / "a.geojson", "cannot be read as GeoJSON"),
        (tmp_path / "none.zip", "no file"),
        (np.zeros((72, 90), int), "0 throughout"),
        (np.ones((7, 9), int), "shape"),
    ]:
        with pytest.raises(teamseg.InputError, match=cause):
            result.measure(rois)
    with pytest.warns(teamseg.TeamsegWarning, match="Nothing is measured in ROI far"):
        table = result.measure(
            geojson(tmp_path / "b.geojson", {"far": shapely.box(200, 0, 210, 9)})
        )
    assert table["measured_proportion"].isna().all()


def test_an_ignored_region_leaves_the_denominator_and_is_saved(result, scene, tmp_path):
    pixels = result.table["pixels"].to_numpy()
    result.model.ignored = [3]
    expected = [*pixels[:2] / pixels[:2].sum(), np.nan]
    np.testing.assert_allclose(result.table["measured_proportion"], expected)
    assert result.table["left_out_proportion"][0] == pytest.approx(pixels[2] / pixels.sum())
    result.model.save(tmp_path / "m.json")
    model = teamseg.Model.load(tmp_path / "m.json")
    again = model.segment(scene()[0])
    np.testing.assert_array_equal(again.labels, result.labels)
    np.testing.assert_allclose(again.table["measured_proportion"], expected)
    assert model.merge([1, 2]).ignored == [2]
    for labels in ([4], [1, 2, 3]):
        with pytest.raises(teamseg.InputError):
            model.ignored = labels


def test_means(result, scene):
    image, table = scene()[0], result.measure(intensities=True)
    for label in (1, 2, 3):
        own, row = image[result.labels == label], table.iloc[label - 1]
        np.testing.assert_allclose(
            row[["mean_red", "mean_green", "mean_blue"]].tolist(), own.mean(0)
        )


def test_fluorescence_has_no_densities(scene):
    truth = scene()[1]
    image = np.random.default_rng(0).poisson(np.eye(3)[truth - 1] * 150 + 3).astype(np.uint8)
    assert "od_dab" not in teamseg.segment(image, 3).measure(intensities=True)


def test_a_saved_table_follows_edits_and_says_where_it_came_from(result, tmp_path):
    result.labels[:10] = 1
    result.save_table(tmp_path / "a.csv")
    result.model.save(tmp_path / "m.json")
    table = pd.read_csv(tmp_path / "a.csv", dtype={"model_checksum": str})
    assert table["pixels"].tolist() == counts(result.labels, result.labels > 0)
    assert table["model_checksum"][0] == json.loads((tmp_path / "m.json").read_text())["checksum"]
    assert table.loc[0, ["roi", "package_version"]].tolist() == ["whole image", teamseg.__version__]
