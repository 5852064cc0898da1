"""Glass gives way to what the user teaches, and fat is measured whatever glass is in view."""

import runpy
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_teamseg as teamseg
from napari_teamseg._api import fitting, pipeline
from napari_teamseg._api.classes import unwrap_model, wrap_model
from napari_teamseg._api.image_cache import ImageCache
from napari_teamseg._base.progress import SILENT
from napari_teamseg._core.options import Options
from napari_teamseg._image import holes, outside
from napari_teamseg._image.prepare import prepare
from napari_teamseg._image.source import Answer, Source

pytestmark = pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")

WHITE, PINK, PURPLE = (243, 242, 244), (215, 130, 180), (100, 60, 140)
Y, X = np.indices((160, 192))
GLASS = X < 60
LARGE = np.hypot(Y - 60, X - 120) < 22
SMALL = np.hypot(Y - 120, X - 100) < 5
CUT = np.hypot(Y - 120, X - 191) < 20
FAT = LARGE | SMALL | CUT


def picture(white, blur=0.0):
    image = np.where(white[..., None], WHITE, np.where(Y[..., None] < 20, PURPLE, PINK))
    image = ndimage.gaussian_filter(image.astype(float), (blur, blur, 0))
    return np.random.default_rng(0).normal(image, 2).round().astype(np.uint8)


IMAGE = picture(GLASS | FAT)


def strokes(second):
    hints = np.zeros(Y.shape, np.uint8)
    hints[95:98, 70:160] = 1
    hints[second] = 2
    return hints


ON_FAT = strokes(np.s_[58:62, 105:135])
ON_PURPLE = strokes(np.s_[8:11, 70:160])


def prepared(image, keep_holes, **options):
    cache = ImageCache(Source.open(image, exclude_glass=True, **options))
    cache.prepare(False, None, 2, SILENT)
    cache.keep_holes(keep_holes, SILENT)
    return cache.source


@pytest.mark.slow
@pytest.mark.parametrize("keep_holes", [False, True])
def test_strokes_win_over_the_glass_but_not_over_the_mask(keep_holes, tmp_path):
    hints = ON_FAT.copy()
    hints[30:33, 5:40] = 2
    options = {"hints": hints, "mask": X >= 10, "exclude_glass": True}
    result = teamseg.segment(IMAGE, 2, texture=False, keep_holes=keep_holes, **options)
    painted = (hints > 0) & (X >= 10)
    np.testing.assert_array_equal(result.labels[painted], hints[painted])
    assert not result.labels[GLASS & ~painted].any()
    with_glass = result.model.segment(IMAGE, exclude_glass=False)
    assert (with_glass.labels[LARGE] == 2).mean() > 0.9  # so the strokes were learned
    assert (result.labels[LARGE & ~painted] == 2 * keep_holes).mean() > 0.99
    lazy = da.from_array(IMAGE, (64, 64, 3))
    tiled = result.model.segment(lazy, out=tmp_path / "labels.zarr", **options)
    np.testing.assert_array_equal(tiled.labels, result.labels)


def test_an_answer_wins_over_the_glass_except_in_the_first_revision():
    source = Source.open(IMAGE, exclude_glass=True)
    source = replace(source, answers=(Answer(0, 0, 30, 20, 2),))
    for revision, expected in ((1, []), (2, [[30, 20]])):
        valid = prepare(replace(source, revision=revision)).read(0).valid[0]
        assert np.argwhere(valid & GLASS).tolist() == expected


@pytest.mark.slow
def test_a_live_update_follows_strokes_and_answers_on_glass():
    on_glass = ON_PURPLE.copy()
    on_glass[30:33, 5:40] = 1
    answers = (Answer(0, 0, 60, 120, 1),)
    plain = Source.open(IMAGE, exclude_glass=True)
    cache = ImageCache(plain, reused=True)
    for hints, taught in ((on_glass, answers), (ON_FAT, ()), (ON_PURPLE, ()), (on_glass, ())):
        cache.source = replace(cache.source.with_hints(hints), answers=taught)
        fresh = ImageCache(replace(plain.with_hints(hints), answers=taught))
        labels = pipeline.run(cache, Options(2)).labels
        np.testing.assert_array_equal(labels, pipeline.run(fresh, Options(2)).labels)
        np.testing.assert_array_equal(labels[GLASS], hints[GLASS])
        assert bool(labels[60, 120]) == (bool(taught) or hints is ON_FAT)


@pytest.mark.slow
def test_a_refit_sees_that_the_holes_of_a_later_image_became_tissue():
    without_glass = Source.open(picture(np.zeros(Y.shape, bool)), exclude_glass=True)
    with_glass = Source.open(IMAGE, exclude_glass=True)

    def proportions(caches):
        return fitting.fit(caches, Options(2, normalize=False), SILENT).models[0].fit.proportions

    caches = [ImageCache(source, reused=True) for source in (without_glass, with_glass)]
    for hints in (ON_PURPLE, ON_FAT):
        caches[1].source = caches[1].source.with_hints(hints)
        fresh = [ImageCache(without_glass), ImageCache(with_glass.with_hints(hints))]
        np.testing.assert_allclose(proportions(caches), proportions(fresh))


@pytest.mark.parametrize("exclude_glass", [True, False])
@pytest.mark.parametrize("white", [GLASS | FAT, SMALL], ids=["glass", "one small vacuole"])
def test_a_taught_region_is_seen_to_look_like_glass(white, exclude_glass):
    source = prepare(Source.open(picture(white), exclude_glass=exclude_glass))
    answers = (Answer(0, 0, 120, 100, 2), Answer(0, 0, 95, 100, 1))
    assert holes.teaches_glass([source.with_hints(strokes(SMALL))], SILENT)
    assert holes.teaches_glass([replace(source, answers=answers)], SILENT)
    assert not holes.teaches_glass([source.with_hints(ON_PURPLE)], SILENT)
    assert not holes.teaches_glass([source], SILENT)


@pytest.mark.slow
def test_the_model_and_the_study_keep_the_choice(tmp_path):
    teamseg.fit(IMAGE, 2, hints=ON_FAT, exclude_glass=True).save(tmp_path / "model.json")
    model = teamseg.Model.load(tmp_path / "model.json")
    expected = np.select([GLASS, FAT], [0, 2], 1)
    is_clear_cut = Y >= 24  # purple was not taught
    assert (model.segment(IMAGE).labels == expected)[is_clear_cut].mean() > 0.995

    data = unwrap_model(teamseg.fit(IMAGE, 2, hints=ON_PURPLE, exclude_glass=True))
    first = wrap_model(replace(data, fit=replace(data.fit, revision=1)))
    assert not first.segment(IMAGE, hints=ON_FAT).labels[LARGE].any()

    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    study = teamseg.Study(tmp_path / "study", [tmp_path / "a.tif"])
    for keep_holes, analysed in ((False, ~(GLASS | LARGE | CUT) | (ON_FAT > 0)), ("auto", ~GLASS)):
        study.fit(2, hints=[ON_FAT], exclude_glass=True, keep_holes=keep_holes)
        study.run()
        assert study.table()["pixels"].sum() == pytest.approx(analysed.sum(), abs=20)


@pytest.mark.slow
def test_a_model_fitted_with_the_glass_keeps_holes_when_it_is_left_out_later():
    for hints, is_kept in ((ON_FAT, True), (ON_PURPLE, False)):
        labels = teamseg.fit(IMAGE, 2, hints=hints).segment(IMAGE, exclude_glass=True).labels
        assert labels[LARGE].astype(bool).mean() == pytest.approx(float(is_kept), abs=0.01)


def test_keep_holes_is_checked():
    with pytest.raises(teamseg.InputError, match="keep_holes"):
        teamseg.fit(IMAGE, 2, keep_holes="yes")


@pytest.mark.parametrize("padding", [0, 40])
@pytest.mark.parametrize("cell", [4, 11])
def test_only_the_glass_around_the_tissue_is_left_out(padding, cell, monkeypatch):
    monkeypatch.setattr(outside, "_FINEST_CELL", cell)
    monkeypatch.setattr(holes, "_PIECE_SIDE", 70)
    source = prepared(np.pad(IMAGE, [(padding,) * 2] * 2 + [(0, 0)]), keep_holes=True)
    whole = source.read(0).valid
    assert np.mean(whole[0] != np.pad(~GLASS, padding)) < 0.002
    rng = np.random.default_rng(0)
    for _ in range(15):
        y, x = (slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in whole.shape[1:])
        part = source.read(0, (slice(0, 1), y, x)).valid
        np.testing.assert_array_equal(True if part is None else part, whole[:, y, x])


@pytest.mark.parametrize(("keep_holes", "most"), [(False, 100), (True, 40)])
def test_no_rim_is_left_in_a_blur_a_notch_or_a_thin_margin(keep_holes, most):
    notch = (np.abs(Y - 80) < 4) & (X < 72)
    margin = Y >= 155
    white = GLASS | notch | margin
    valid = prepared(picture(white, blur=1.2), keep_holes).read(0).valid[0]
    assert np.count_nonzero(valid & white) < most  # along an outline of 300 pixels
    assert np.count_nonzero(~valid & ~white) < 40


@pytest.mark.slow
def test_fat_is_measured_to_a_point_whatever_glass_is_in_view():
    liver = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "steatosis.py"))
    image, truth = liver["section"](0.15, 0.3, side=384)
    model = liver["fit"]("glass left out", [image], [truth])
    for fat, glass in ((0, 0.7), (0.3, 0), (0.3, 0.6)):
        image, truth = liver["section"](fat, glass, seed=1, side=384)
        true = liver["fat_share"](truth)
        assert true == pytest.approx(100 * fat, abs=3)
        assert liver["measured"](model, image) == pytest.approx(true, abs=1)
