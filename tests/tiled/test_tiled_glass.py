"""Glass costs next to nothing, and nothing that lies on it is lost."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import ndimage

import napari_teamseg as teamseg
from napari_teamseg._base.progress import SILENT
from napari_teamseg._core import label
from napari_teamseg._core.fit import Fit
from napari_teamseg._image.patch import Patch
from napari_teamseg._tiled import blank, islands, stream

pytestmark = pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")

SIDE, GLASS = 1536, np.array([243, 241, 242])
PINK, PURPLE, PALE = np.array([[205, 110, 160], [110, 60, 130], [232, 222, 232]])
# Each lies far out on the glass, and some across the borders of tiles and squares.
FRAGMENT, CRUMB = np.s_[500:524, 1015:1040], np.s_[1300:1308, 1275:1283]
STRAND, PALE_PIECE = np.s_[1021:1024, 700:1400], np.s_[100:170, 1200:1290]


def slide(seed=0, noise=2.0):
    """Three kinds of tissue along the left, and dusty glass."""
    rng = np.random.default_rng(seed)
    image, spread = np.tile(GLASS.astype(float), (SIDE, SIDE, 1)), np.full((SIDE, SIDE, 1), noise)
    for y, x in rng.integers(0, SIDE - 3, (25, 2)):
        image[y : y + 2, x : x + 2] -= 45
    parts = np.s_[:500, :400], np.s_[500:1000, :400], np.s_[1000:1400, :400]
    places = (*parts, FRAGMENT, CRUMB, STRAND, PALE_PIECE)
    for place, color in zip(places, (PINK, PURPLE, PALE, PURPLE, PINK, PINK, PALE), strict=True):
        image[place], spread[place] = color, 3 if color is PALE else 12
    return rng.normal(image, spread).round().clip(0, 255).astype(np.uint8)


def strokes(n_regions):
    hints = np.zeros((SIDE, SIDE), np.uint8)
    for value, (y, x) in enumerate(
        [(250, 100), (750, 100), (1200, 100), (750, 800)][:n_regions], 1
    ):
        hints[y - 40 : y + 40 : 20, x : x + 200] = value
    hints[:500:100, 385:398], hints[:500:100, 402:415] = 1, 4 * (n_regions == 4)
    return hints


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(stream, "choose_tile", lambda *_: (1, 512, 512))


@pytest.fixture
def cut_pixels(monkeypatch):
    """How many pixels each cut is asked for."""
    counts, original = [], label.label

    def counting(fit, codes, patch, progress=SILENT):
        counts.append(patch.n_pixels if patch.needed is None else int(patch.needed.sum()))
        return original(fit, codes, patch, progress)

    monkeypatch.setattr(label, "label", counting)
    return counts


@pytest.mark.parametrize("painted", [False, True], ids=["found", "painted"])
@pytest.mark.parametrize("left_out", [False, True], ids=["glass as a region", "glass left out"])
@pytest.mark.slow
def test_nothing_on_the_glass_is_lost(painted, left_out, tmp_path, cut_pixels):
    image, k = slide(), 4 - left_out
    options = {"hints": strokes(k)} if painted else {"radius": 2, "texture": False}
    model = teamseg.fit(image, k, exclude_glass=left_out, normalize=False, **options)
    whole = model.segment(image).labels
    cut_pixels.clear()

    tiled = np.asarray(model.segment(image, out=tmp_path / "labels.zarr").labels)

    glass = tiled[750, 900]
    assert (glass == 0) == left_out
    for place in (FRAGMENT, CRUMB, STRAND, PALE_PIECE):
        assert np.mean(tiled[place] != glass) >= max(np.mean(whole[place] != glass) - 0.02, 0.8)
    assert np.mean((tiled == whole)[whole > 0]) >= 0.999
    assert sum(cut_pixels) < 0.55 * SIDE**2  # a quarter is tissue; these tiles overlap by 40 %


@pytest.mark.slow
def test_the_glass_is_labelled_only_inside_a_mask(tmp_path):
    image, mask = slide(), np.hypot(*np.ogrid[-700 : SIDE - 700, -700 : SIDE - 700]) < 650
    model = teamseg.fit(image, 4, radius=2, texture=False, normalize=False)
    tiled = np.asarray(model.segment(image, mask=mask, out=tmp_path / "labels.zarr").labels)
    np.testing.assert_array_equal(tiled > 0, mask)
    assert np.mean(tiled == model.segment(image, mask=mask).labels) >= 0.9999


@pytest.mark.slow
def test_a_stroke_on_the_glass_keeps_its_value(tmp_path):
    image, hints = slide(), np.zeros((SIDE, SIDE), np.uint8)
    hints[700:702, 1100:1104] = 1
    model = teamseg.fit(image, 4, radius=2, texture=False, normalize=False)
    tiled = np.asarray(model.segment(image, hints=hints, out=tmp_path / "labels.zarr").labels)
    assert tiled[690, 1100] != 1
    assert (tiled[hints > 0] == 1).all()


@pytest.mark.parametrize("difference", ["tint", "grain"])
@pytest.mark.slow
def test_two_regions_that_both_look_like_glass_stay_apart(difference, tmp_path):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 2, (SIDE, SIDE, 1))
    smooth = ndimage.gaussian_filter(noise, (1, 1, 0))
    other = noise - 3 if difference == "tint" else smooth * 2 / smooth.std()
    image, hints = GLASS + noise, np.zeros((SIDE, SIDE), np.uint8)
    image[:, :200], image[:, 1000:] = (
        rng.normal(PURPLE, 12, (SIDE, 200, 3)),
        GLASS + other[:, 1000:],
    )
    image = image.round().astype(np.uint8)
    hints[100::300, 50:150], hints[100::300, 400:800], hints[100::300, 1100:1400] = 1, 2, 3
    model = teamseg.fit(image, 3, hints=hints, normalize=False, even_illumination=False)
    whole = model.segment(image).labels
    assert np.mean(whole[:, 1000:] == 3) > 0.95
    tiled = np.asarray(model.segment(image, out=tmp_path / "labels.zarr").labels)
    assert np.mean(tiled == whole) >= 0.999


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.slow
def test_scattered_cells_are_not_taken_for_dust(masked, tmp_path):
    """The cells are alike, and the model tells crowded ones from lonely ones."""
    rng, cells = np.random.default_rng(0), np.zeros((SIDE, SIDE), np.uint8)
    for value, columns, step in ((1, range(20, 600, 48), 48), (2, range(788, 1500, 144), 144)):
        for y, x in product(range(20, SIDE - 20, step), columns):
            cells[y : y + 10, x : x + 10] = value
    image = np.where(cells[..., None], rng.normal(PINK, 25, (SIDE, SIDE, 3)), GLASS)
    image = (image + rng.normal(0, 2, image.shape)).clip(0, 255).astype(np.uint8)
    hints, mask = np.where(cells, cells, 3 * (not masked)), cells > 0 if masked else None
    hints[400:] = 0
    model = teamseg.fit(image, 3 - masked, hints=hints, mask=mask, normalize=False)
    whole = model.segment(image, mask=mask).labels
    tiled = np.asarray(model.segment(image, mask=mask, out=tmp_path / "labels.zarr").labels)
    assert len(np.unique(whole[cells > 0])) > 1
    assert np.mean((tiled == whole)[cells > 0]) >= 0.999


@pytest.mark.slow
def test_the_model_is_run_outwards_until_it_says_glass(monkeypatch):
    """With a model that gives everything within 150 pixels of tissue to the tissue."""
    image = slide()
    fit = teamseg.fit(image, 4, radius=2, texture=False)._data.fit
    patch = Patch(image[None, :400, :1100].copy())
    found = blank.find_blank(fit, [Patch(image[None, 600:900, 600:900].copy())], SILENT)
    encode = Fit.encode

    def spread(self, part, progress=SILENT):
        codes = encode(self, replace(part, wanted=None))
        codes[..., : max(550 - part.origin[2], 0)] = encode(self, patch)[0, 10, 10]
        return codes

    monkeypatch.setattr(Fit, "encode", spread)
    labels = islands.label_islands(fit, blank.Emptiness(found, 0.3), patch, patch.box, SILENT)
    assert labels[0, 200, 540] != found.region == labels[0, 200, 560]
    np.testing.assert_array_equal(labels, label.labels_of(fit, patch))


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_the_measures_of_a_square_are_those_of_its_pixels(dtype):
    plane = np.random.default_rng(0).integers(0, 256, (48, 64, 3)).astype(dtype)
    square = plane[16:32, 48:].astype(float)
    groups = square.reshape(4, 4, 4, 4, 3).mean(axis=(1, 3))
    low, high = square.min(axis=(0, 1)), square.max(axis=(0, 1))
    ends = groups.min(axis=(0, 1)), groups.max(axis=(0, 1))
    expected = [square.mean(axis=(0, 1)), low, high, *ends, high - low]
    np.testing.assert_allclose(blank._measures(plane)[1, 3], expected, rtol=1e-6)


@pytest.mark.slow
def test_a_slide_is_read_once(tmp_path):
    class Counted:
        image, pixels = slide(), 0
        shape, dtype = image.shape, image.dtype

        def __getitem__(self, key):
            self.pixels += self.image[key].size // 3
            return self.image[key]

    options = {"radius": 2, "texture": False, "normalize": False, "even_illumination": False}
    counted = Counted()
    teamseg.fit(counted.image, 4, **options).segment(counted, out=tmp_path / "labels.zarr")
    assert counted.pixels < 1.6 * SIDE**2  # with the tiles' overlap, and a sample
