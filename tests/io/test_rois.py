"""Files of ROIs, read as ImageJ and QuPath mean them."""

import gzip
import io
import json
import zipfile

import numpy as np
import pytest
import shapely
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi

from napari_teamseg._base import memory
from napari_teamseg._base.boxes import whole
from napari_teamseg._base.errors import InputError, TooLargeError
from napari_teamseg._image.metadata import Metadata
from napari_teamseg._image.rois import Outline
from napari_teamseg._image.source import Source
from napari_teamseg._io.roi_files.read import read_rois, roi_stem, write_rois

LENGTHS = {"T": 3, "Z": 4, "C": 2, "Y": 200, "X": 200}


def image(axes="YX", **how):
    return Source.open(np.broadcast_to(0, [LENGTHS[a] for a in axes]), axes=axes, **how)


@pytest.fixture
def read(tmp_path):
    def read(content, axes="YX", name="a.roi", **how):
        if isinstance(content, list):
            content, name = json.dumps({"features": content}).encode(), "a.geojson"
        (tmp_path / name).write_bytes(content)
        return read_rois(tmp_path / name, image(axes, **how))

    return read


def pixels(rois):
    return [part.inside.sum() for part in rois.parts(0, whole((1, 200, 200)))]


def places(rois):
    return [(outline.z, outline.frame) for outline in rois.outlines]


def names(rois):
    return [outline.name for outline in rois.outlines]


def box(**more):
    settings = {"roitype": ROI_TYPE.RECT, "left": 10, "top": 10, "right": 60, "bottom": 50}
    return ImagejRoi(**settings | more).tobytes()


def polygon(corners, **more):
    corners = np.array(corners, np.int32)
    (left, top), (right, bottom) = corners.min(0).tolist(), corners.max(0).tolist()
    bounds = {"left": left, "top": top, "right": right, "bottom": bottom}
    own = {"n_coordinates": len(corners), "integer_coordinates": corners - (left, top)}
    return box(roitype=ROI_TYPE.POLYGON, **bounds, **own, **more)


def composite(*path):
    return box(shape_roi_size=len(path), multi_coordinates=np.float32(path))


def feature(side=10, plane=None, **properties):
    geometry = shapely.geometry.mapping(shapely.box(0, 0, side, side))
    geometry |= {"plane": plane} if plane else {}
    return {"geometry": geometry, "properties": {"objectType": "annotation", **properties}}


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


SPLINE = polygon([(100, 40), (160, 100), (100, 160), (40, 100)], options=ROI_OPTIONS.SPLINE_FIT)
SUBPIXEL = {"xd": 10.6, "yd": 20.6, "options": ROI_OPTIONS.SUB_PIXEL_RESOLUTION, "version": 228}


@pytest.mark.parametrize(
    ("content", "count", "within"),
    [
        (SPLINE, 10992, 10),
        (polygon([(10, 10), (50, 10), (50, 50)]), 780, 0),
        (polygon([(10, 10), (10, 50), (50, 50)]), 820, 0),
        (box(widthd=20.3, heightd=10.3, **SUBPIXEL), 231, 0),
        (box(roitype=ROI_TYPE.OVAL, widthd=30.3, heightd=20.3, **SUBPIXEL), 511, 0),
    ],
    ids=["spline", "upper triangle", "lower triangle", "rectangle", "oval"],
)
def test_as_many_pixels_as_imagej_1_53_counts(read, content, count, within):
    assert pixels(read(content)) == [pytest.approx(count, abs=within)]


def test_a_composite_with_curves_and_a_hole(read):
    parabola = (0, 20, 150, 2, 95, -90, 170, 150, 4)  # two thirds of 150 x 120
    arch = (0, 20, 155, 3, 20, 195, 170, 195, 170, 155, 4)  # three fifths of 150 x 40
    hole = (0, 80, 100, 1, 100, 100, 1, 100, 120, 1, 80, 120, 4)
    assert pixels(read(composite(*parabola, *arch, *hole))) == [pytest.approx(15200, rel=0.002)]


@pytest.mark.parametrize(
    ("position", "axes", "place", "note"),
    [
        ({"position": 2}, "CYX", (None, None), ""),
        ({"position": 2}, "ZYX", (1, None), ""),
        ({"position": 2}, "TYX", (None, 1), ""),
        ({"name": "0003-0030-0035"}, "ZYX", (2, None), ""),
        ({"position": 2}, "ZCYX", (1, None), "plain stack"),
        ({"position": 41}, "YX", (None, None), "its only one"),
        ({"position": 41}, "ZYX", (40, None), "not measured"),
        ({"c_position": 2, "z_position": 3, "t_position": 2}, "TZCYX", (2, 1), ""),
        ({"c_position": 2, "z_position": 3, "t_position": 2}, "TYX", (None, 1), "its only one"),
        ({"c_position": 2}, "ZCYX", (None, None), ""),
    ],
)
def test_what_imagej_s_position_means(read, position, axes, place, note):
    rois = read(box(**{"name": "box"} | position), axes)
    assert places(rois) == [place]
    assert [note in each for each in rois.notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("features", "place", "note"),
    [
        ([feature(name="a") | {"id": "5f0c"}], (0, 0), "the first alone"),
        ([feature(classification={"name": "Tumor"})], (0, 0), "the first alone"),
        ([feature(name="a"), feature(plane={"z": 2, "t": 0})], (0, 0), ""),
        ([feature(name="as release 0.2.0 wrote it")], (None, None), "count on all"),
        ([feature() | {"properties": {"name": "from another program"}}], (None, None), ""),
    ],
)
def test_a_shape_without_a_plane(read, features, place, note):
    rois = read(features, "TZYX")
    assert places(rois)[0] == place
    assert [note in each for each in rois.notes] == [True] * bool(note)


@pytest.mark.parametrize("seed", range(6))
def test_what_is_written_reads_back_the_same(tmp_path, seed):
    rng = np.random.default_rng(seed)
    outlines = [
        Outline(f"r{n}", [rng.uniform(0, 99, (5, 2))], *rng.choice([None, None, 0, 2], 2))
        for n in range(1 + seed // 2)
    ]
    write_rois(outlines, tmp_path / "a.geojson")
    rois = read_rois(tmp_path / "a.geojson", image("TZYX"))
    assert (places(rois), rois.notes) == ([(o.z, o.frame) for o in outlines], ())
    for own, right in zip(rois.outlines, outlines, strict=True):
        np.testing.assert_allclose(own.rings[0][:-1], right.rings[0])


def test_nested_objects_and_missing_cores(read):
    tumour, cell = feature(5, name="tumour"), feature(2, objectType="cell")
    cores = [
        feature(20, name=f"A-{n}", isMissing=n == 2, childObjects=[tumour | {"id": n}, cell])
        for n in (1, 2, 3)
    ]
    rois = read([{"geometry": None, "properties": {"childObjects": cores}}, tumour | {"id": 1}])
    assert names(rois) == ["A-1", "tumour (A-1)", "A-3", "tumour (A-3)"]
    assert pixels(rois) == [400, 25, 400, 25]
    assert "not measured: A-2." in rois.notes[0]
    assert "2 detections" in rois.notes[1]
    with pytest.raises(InputError, match="missing"):
        read(cores[1:2])


def test_a_name_under_two_classes(read):
    sides = [{"names": ["Left", "CTX"]}, "Right: CTX"]
    features = [feature(name="CTX", classification=side) for side in sides]
    features += [feature(name="core", classification="Tumor")] * 2
    assert names(read(features)) == ["CTX (Left: CTX)", "CTX (Right: CTX)", "core", "core (2)"]


TEXT = json.dumps([feature(name="one")]).encode()
BY_HAND = {"set/": b"", "set/one.ROI": box(), "set/a.txt": b"x", "__MACOSX/set/._one.ROI": b"\0\5"}


@pytest.mark.parametrize(
    ("name", "content", "count"),
    [
        ("a.geojson.gz", gzip.compress(TEXT), 100),
        ("a.GeoJSON", gzip.compress(TEXT), 100),
        ("a.json", TEXT.decode().encode("utf-16"), 100),
        ("a.geojson.zip", zipped({"a.geojson": TEXT}), 100),
        ("a.zip", zipped({"a.geojson": TEXT}), 100),
        ("a.zip", zipped(BY_HAND), 2000),
        ("a.zip", zipped({"RoiSet.zip": zipped({"one.roi": box()})}), 2000),
    ],
    ids=range(7),
)
def test_archives(read, name, content, count):
    rois = read(content, name=name)
    assert (roi_stem(name), names(rois), pixels(rois), rois.notes) == ("a", ["one"], [count], ())


def test_other_names_have_no_stem():
    assert [*map(roi_stem, ("a.tif", "a.tif.gz", ".roi", "a.b.roi"))] == [None, None, None, "a.b"]


def test_an_archive_of_several_sets_and_an_mrc_image_get_warnings(read):
    assert "several sets" in read(zipped({"a.json": TEXT, "b.json": TEXT}), name="a.zip").notes[0]
    assert "mirrored" in read(box(), metadata=Metadata(bottom_up=True)).notes[0]


def test_an_archive_that_would_not_fit_is_refused(read, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**25)
    with pytest.raises(TooLargeError):
        read(gzip.compress(b" " * 2**22), name="a.json.gz")


def gives_rois_or_an_input_error(read, *arguments, **options):
    try:
        rois = read(*arguments, **options)
    except InputError:
        return
    assert all(0 <= count <= 200 * 200 for count in pixels(rois))
    assert all(0 <= frame < 3 for frame, _ in rois.expected(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.roi", SPLINE),
        ("a.roi", box(widthd=20.3, heightd=10.3, rounded_rect_arc_size=4, name="a", **SUBPIXEL)),
        ("a.roi", composite(0, 20, 150, 2, 95, -90, 170, 150, 3, 1, 2, 3, 4, 5, 6, 4)),
        ("a.zip", zipped(BY_HAND)),
        ("a.json.gz", gzip.compress(TEXT, mtime=0)),
    ],
    ids=range(5),
)
def test_damaged_bytes(read, name, content):
    rng = np.random.default_rng(0)
    for _ in range(150):
        damaged = np.frombuffer(content, np.uint8).copy()
        damaged[rng.integers(len(damaged), size=3)] = rng.choice([0, 1, 3, 127, 128, 255], 3)
        end = rng.integers(len(damaged)) if rng.random() < 0.1 else None
        gives_rois_or_an_input_error(read, damaged[:end].tobytes(), "TZYX", name)


def test_any_value_anywhere_in_geojson(read):
    rng = np.random.default_rng(0)
    values = [None, True, -1, 1e308, float("nan"), 10**400, "", "x", [], [[]], [1], {}, {"a": 1}]

    def damaged(value):
        if rng.random() < 0.03:
            return values[rng.integers(len(values))]
        if isinstance(value, dict):
            return {key: damaged(each) for key, each in value.items()}
        return [*map(damaged, value)] if isinstance(value, list | tuple) else value

    child = feature(classification={"names": ["a", "b"]}) | {"id": "1"}
    features = [feature(plane={"z": 0, "t": 1}, name="a", isMissing=False, childObjects=[child])]
    for _ in range(500):
        content = json.dumps(damaged(features)).encode()
        gives_rois_or_an_input_error(read, content, "TZYX", "a.json")
    gives_rois_or_an_input_error(read, b"[" * 10**5, name="a.json")
