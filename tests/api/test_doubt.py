"""A result says when its shares may be off, and where to paint."""

import numpy as np
import pytest
from scipy import ndimage

import napari_teamseg as teamseg
from napari_teamseg._api import pipeline
from napari_teamseg._api.classes import unwrap_model
from napari_teamseg._api.image_cache import ImageCache
from napari_teamseg._core.options import Options
from napari_teamseg._image.source import Source
from napari_teamseg._model import doubt

Y, X = np.indices((256, 256))
HALVES = X >= 128
HINTS = (1 + HALVES) * (Y % 50 == 20)


def grey(levels, seed=0):
    """Grain that smoothing does not remove, so that levels between the regions' are unclear."""
    rng = np.random.default_rng(seed)
    grain = ndimage.gaussian_filter(
        rng.normal(size=levels.shape), (0,) * (levels.ndim - 2) + (4, 4)
    )
    return (levels + 100 * grain + rng.normal(0, 4, levels.shape)).astype(np.float32)


def run(model, image, out=None, **reading):
    return pipeline.run(ImageCache(Source.open(image, **reading)), unwrap_model(model), out=out)


@pytest.fixture(scope="module", params=["strokes", "none"])
def model(request):
    hints = HINTS if request.param == "strokes" else None
    return teamseg.fit(grey(100 + 50 * HALVES), 2, hints=hints, normalize=False)


@pytest.mark.parametrize("start", [0, 20, 128, 256])
def test_a_clear_difference_from_the_fitted_image_is_no_reason_for_doubt(model, start):
    result = run(model, grey(100 + 50 * (start <= X), 1))
    assert result.counts[0, 0] / X.size == pytest.approx(start / 256, abs=0.02)
    assert result.doubt.error < 0.06
    assert not result.flags + result.warnings


def test_a_wrong_share_gets_a_flag_and_a_warning_with_the_remedy():
    model = teamseg.fit(grey(100 + 50 * HALVES), 2, hints=HINTS, normalize=False)
    model.names = ["dish", "cells"]
    image = grey(np.where(HALVES, 150, 127), 1)
    with pytest.warns(teamseg.TeamsegWarning, match="may be off by about .* Paint strokes"):
        error = abs(model.segment(image).table["measured_proportion"][0] - 0.5)
    result = run(model, image)
    assert error > 0.1
    assert result.flags == ("uncertain shares",)
    assert result.doubt.error == pytest.approx(error, abs=0.15)

    painted = run(model, image, hints=HINTS)
    assert abs(painted.counts[0, 0] / X.size - 0.5) < error
    assert painted.doubt.error < result.doubt.error


def test_the_place_is_in_the_unclear_part_in_memory_and_tile_by_tile(tmp_path):
    model = teamseg.fit(grey(100 + 50 * HALVES), 2, hints=HINTS, normalize=False)
    levels = np.stack([100 + 50 * HALVES] * 3)
    levels[1, 150:230, 20:100] = 125
    found = [run(model, grey(levels), out, axes="TYX").doubt for out in (None, tmp_path / "a.zarr")]
    assert found[0].error == pytest.approx(found[1].error, abs=0.005)
    for each in found:
        frame, z, y, x = each.place
        assert (z, levels[frame, y, x]) == (0, 125)


def test_one_region_leaves_nothing_to_doubt():
    image = grey(100 + 50 * HALVES)
    assert pipeline.run(ImageCache(Source.open(image)), Options(1)).doubt is None
    model = teamseg.fit(image, 2)
    model.ignored = [1]
    assert run(model, image).doubt is None


def test_a_close_call_on_the_exposure_that_moves_a_share_is_reported():
    model = teamseg.fit(grey(100 + 50 * HALVES), 2, hints=HINTS)
    # One plain material, halfway between the two: a darker exposure, or a brighter one?
    result = run(model, grey(np.full(X.shape, 122), 1))
    assert result.doubt.is_high
    assert result.warnings


def test_the_reason_names_the_main_cause():
    def reason(**signs):
        calm = {"unsure": 0.0, "unfamiliar": 0.0, "departure": 0.0, "swing": 0.0, "lead": np.inf}
        found = doubt.estimate(doubt.ErrorSigns(**calm | signs, region="fat", painted=False), None)
        return found.is_high, found.reason

    assert reason(departure=0.9) == reason(swing=0.9, lead=2.0) == reason()
    assert not reason()[0]
    for signs, words in (
        ({"swing": 0.4, "lead": 0.05}, "moves a share by 40 percentage points"),
        ({"unsure": 0.1, "departure": 0.3}, "share of fat is 30 percentage points"),
        ({"unsure": 0.5}, "50% of the pixels"),
    ):
        assert reason(**signs)[0]
        assert words in reason(**signs)[1]
