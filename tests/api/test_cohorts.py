"""One model for many images: exposure, real differences, controls, and other pixel sizes."""

from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage
from skimage import color, data

import napari_teamseg as teamseg

PURPLE, PINK = np.array([110, 60, 140]), np.array([230, 160, 200])
IHC = data.immunohistochemistry()[128:384, 128:384]


def blobs(share, seed=0, size=192, width=6):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(size, size)), width)
    return (
        field > np.quantile(field, 1 - share) if 0 < share < 1 else np.full(field.shape, share > 0)
    )


def noisy(values, sigma, dtype=np.uint8, seed=0):
    values = np.random.default_rng(seed).normal(values, sigma)
    return values.clip(0, np.iinfo(dtype).max).round().astype(dtype)


def section(share, seed=0, light=1.0):
    return noisy(np.where(blobs(share, seed)[..., None], PURPLE, PINK) * light, 7, seed=seed)


def glowing(share, seed=0, signal=2000, background=100):
    values = background + signal * ndimage.gaussian_filter(1.0 * blobs(share, seed), 1)
    return noisy(values, np.sqrt(values), np.uint16, seed)


def shares(model, images, **options):
    return np.array([model.segment(i, **options).table["measured_proportion"] for i in images])


CHANGES = {
    "exposure": [IHC * 0.95, IHC * 0.7],
    "lamp": [IHC * (1, 0.88, 0.95), IHC * (0.88, 0.92, 1)],
    "stain": [255 * (IHC / 255) ** 0.75, 255 * (IHC / 255) ** 1.3],
    "flare": [IHC * 0.85 + 25, IHC * 0.9 + 10],
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("fitted_on", ["all", "one"])
@pytest.mark.slow
def test_one_section_under_other_conditions_keeps_its_shares(change, fitted_on):
    images = [IHC, *(image.round().astype(np.uint8) for image in CHANGES[change])]
    found = shares(teamseg.fit(images if fitted_on == "all" else IHC, 3), images)
    assert np.ptp(found, axis=0).max() < 0.03
    assert found.max() < 0.8


@pytest.mark.parametrize("fitted_on", [slice(None), slice(2, 3), slice(4, 5)])
@pytest.mark.slow
def test_real_differences_survive_whatever_the_light(fitted_on):
    right = [0, 0.05, 0.3, 0.6, 0.9, 1]
    lights = [0.85, 1, 0.8, 1.05, 0.9, 1]
    images = [section(s, i, light) for i, (s, light) in enumerate(zip(right, lights, strict=True))]
    np.testing.assert_allclose(
        shares(teamseg.fit(images[fitted_on], 2), images)[:, 0], right, atol=0.02
    )


@pytest.mark.parametrize("dark", [0.3, 0.7])
def test_a_grey_image_of_one_phase_stays_that_phase(dark):
    images = [noisy(170 - 70 * blobs(share, 1), 7) for share in (dark, 0, 1)]
    np.testing.assert_allclose(
        shares(teamseg.fit(images[0], 2), images)[:, 0], [dark, 0, 1], atol=0.02
    )


@pytest.mark.filterwarnings("ignore:The image's value range")
@pytest.mark.parametrize("with_controls", [False, True])
@pytest.mark.slow
def test_a_fluorescent_control_stays_negative(with_controls):
    positive = [glowing(0.3), glowing(0.15, 1, 1400, 160), glowing(0.5, 2, 2600, 60)]
    controls = [
        glowing(0),
        glowing(0, background=300),
        glowing(0.3, 3, signal=60),
        glowing(0.3, 4, signal=400),
    ]
    model = teamseg.fit(positive + controls * with_controls, 2)
    np.testing.assert_allclose(shares(model, positive)[:, 1], [0.3, 0.15, 0.5], atol=0.03)
    assert shares(model, controls)[:, 1].max() < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*hardly seen")
@pytest.mark.parametrize("with_control", [False, True])
def test_a_section_without_its_dab_stays_negative(with_control):
    stains = color.rgb2hed(IHC)
    control = (255 * color.hed2rgb(stains * (1, 1, 0))).astype(np.uint8)
    hints = np.zeros(IHC.shape[:2], np.uint8)
    hints[::16] = (1 + (stains[..., 2] > np.quantile(stains[..., 2], 0.6)))[::16]
    model = teamseg.fit(
        [IHC, control][: 1 + with_control], 2, hints=[hints, None][: 1 + with_control]
    )
    positive, negative = shares(model, [IHC, control])[:, 1]
    assert positive == pytest.approx(0.4, abs=0.05)
    assert negative < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
def test_normalize_is_kept_in_the_model_and_the_table_says_what_was_done(tmp_path):
    dim = (IHC * 0.7).astype(np.uint8)
    found = {}
    for normalize in (False, "auto"):
        teamseg.fit(IHC, 3, normalize=normalize).save(tmp_path / "model.json")
        model = teamseg.Model.load(tmp_path / "model.json")
        assert "normalization" not in model.segment(IHC).table
        found[normalize] = model.segment(dim).table
    assert "normalization" not in found[False]
    assert (
        abs(found[False]["measured_proportion"] - found["auto"]["measured_proportion"]).max() > 0.15
    )
    contrast = float(found["auto"]["normalization"][0].rpartition("x")[2])
    assert contrast == pytest.approx(1 / 0.7, abs=0.05)

    weak = glowing(0.3, 4) // 5
    for normalize, right in (("auto", 0), (True, 0.3)):
        model = teamseg.fit(glowing(0.3), 2, normalize=normalize)
        assert shares(model, [weak])[0, 1] == pytest.approx(right, abs=0.03)


def test_regions_that_are_the_images_give_a_warning():
    with pytest.warns(teamseg.TeamsegWarning, match="coincide with the images"):
        teamseg.fit([section(0), section(1)], 2, normalize=False)


def weave(truth, period):
    """Fine stripes in one region, and stripes twice as wide in the other."""
    x = np.indices(truth.shape)[1] + 0.5
    return noisy(128 + 50 * np.sin(2 * np.pi * x / (period * (1 + truth))), 3)


@pytest.mark.parametrize(("size", "period"), [(512, 16), (384, 12), (192, 6)])
@pytest.mark.parametrize("painted", [False, True])
@pytest.mark.slow
def test_a_model_works_at_its_own_scale(size, period, painted, tmp_path, monkeypatch):
    def halves(size):
        return np.indices((size, size))[0] * 2 // size

    hints = ((1 + halves(256)) * (np.arange(256)[:, None] % 50 == 20)) if painted else None
    model = teamseg.fit(
        weave(halves(256), 8), 2, hints=hints, spacing=0.5, unit="um", normalize=False
    )
    order = model.segment(weave(halves(256), 8)).labels[[0, -1], 100]
    image, scale = weave(halves(size), period), {"spacing": 128_000 / size, "unit": "nm"}
    mask = np.indices(image.shape)[1] > 20
    with pytest.warns(teamseg.TeamsegWarning, match="resampled to the model's"):
        result = model.segment(image, mask=mask, **scale)
        monkeypatch.setattr("napari_teamseg._tiled.tiles.LONGEST_SIDE", 128)
        tiled = model.segment(image, mask=mask, out=tmp_path / "a.zarr", **scale)
    assert np.mean(result.labels == order[halves(size)] * mask) > 0.95
    assert np.mean(np.asarray(tiled.labels) == result.labels) > 0.999
    assert result.table["area"].sum() == pytest.approx(128_000**2 * mask.mean())


def test_padding_changes_nothing():
    padded = np.pad(
        np.dstack([IHC, np.full(IHC.shape[:2], 255, np.uint8)]), [(37, 90), (51, 9), (0, 0)]
    )
    for ours, theirs in zip(
        *(teamseg.alternatives(each, 3) for each in (IHC, padded)), strict=True
    ):
        assert np.mean(theirs.labels[37:-90, 51:-9] == ours.labels) > 0.99


def test_alternatives_offer_nuclei_and_compartments():
    glands = blobs(0.4, 3, 400, 35)
    seeds = np.random.default_rng(1).random(glands.shape) < np.where(glands, 0.012, 0.002)
    nuclei = ndimage.distance_transform_edt(~seeds) < 3.2
    image = noisy(ndimage.gaussian_filter(200.0 - 110 * nuclei, 0.7), 6)
    results = teamseg.alternatives(image, 2, spacing=2)
    np.testing.assert_array_equal(results[0].labels, teamseg.segment(image, 2).labels)
    assert 2 <= len(results) <= 4
    for truth, least in ((nuclei, 0.97), (glands, 0.88)):
        assert max(np.mean(result.labels == 2 - truth) for result in results) > least
    assert results[-1].table["area"].sum() == 4 * image.size
    assert all(np.mean(a.labels != b.labels) > 0.04 for a, b in combinations(results, 2))
    with pytest.raises(teamseg.InputError, match="no option 'out'"):
        teamseg.alternatives(image, out="a.zarr")


def test_an_empty_background_is_not_split_into_shades():
    y, x = np.mgrid[:400, :400]
    shade = 2 * ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 60, y.shape), 25)
    cells = np.hypot(y % 100 - 50, x % 100 - 50) < 11
    bright = cells & (x > 200)
    image = noisy(ndimage.gaussian_filter(12 + shade + 80 * cells + 100 * bright, 1), 1)
    labels = teamseg.segment(image, 3).labels
    assert np.mean(labels == 1 + cells + bright) > 0.98
