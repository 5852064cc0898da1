import dask.array as da
import numpy as np
import pytest
import zarr

from napari_teamseg._api.image_cache import ImageCache
from napari_teamseg._base.progress import SILENT
from napari_teamseg._image import sampling
from napari_teamseg._image.cells import Cells
from napari_teamseg._image.sampling import budgets, draw_patches
from napari_teamseg._image.source import Source


@pytest.fixture
def small_budget(monkeypatch):
    """64 windows of 32 x 32, so that a modest image stands for a slide."""
    monkeypatch.setattr(sampling, "BUDGET", 2**16)
    monkeypatch.setattr(sampling, "_SIDE", 32)
    monkeypatch.setattr(sampling, "_SMALL_SIDE", 16)
    monkeypatch.setattr(sampling, "_VOLUME_PATCH", (4, 16))


class Slide:
    """NaN but for one square of ones; it counts the pixels that are read."""

    dtype = np.dtype(np.float32)

    def __init__(self, shape, corner, side):
        self.shape, self.corner, self.side, self.n_read = shape, corner, side, 0

    def __getitem__(self, box):
        block = np.full([side.stop - side.start for side in box], np.nan, self.dtype)
        starts = [corner - side.start for corner, side in zip(self.corner, box, strict=True)]
        block[tuple(slice(max(s, 0), max(s + self.side, 0)) for s in starts)] = 1
        self.n_read += block.size
        return block


def sample_each(sources, seed=0):
    shares = zip(sources, budgets(sources), strict=True)
    return [ImageCache(source).sample(budget, seed, 1, SILENT) for source, budget in shares]


def sample_patches(sources, seed=0):
    return [patch for patches in sample_each(sources, seed) for patch in patches]


def analysed(patches):
    return np.concatenate(
        [p.values.ravel() if p.valid is None else p.values[p.valid].ravel() for p in patches]
    )


def test_small_images_are_taken_whole():
    movie = np.arange(3 * 20 * 30, dtype=np.uint16).reshape(3, 20, 30)
    patches = sample_patches([Source.open(movie, axes="TYX")])
    np.testing.assert_array_equal([patch.values[0, ..., 0] for patch in patches], movie)


def test_a_gigantic_image_costs_a_bounded_read():
    slide = Slide((100_000, 190_000), (0, 0), 10**6)
    patches = sample_patches([Source.open(slide)])
    assert sampling.BUDGET <= slide.n_read < 1.02 * sampling.BUDGET
    origins = np.array([patch.origin[1:] for patch in patches])
    quadrants = np.bincount((origins >= (50_000, 95_000)) @ (1, 2))
    assert quadrants.min() >= 14


@pytest.mark.parametrize("seed", range(8))
def test_the_sample_has_the_proportions_of_the_analysed_pixels(small_budget, seed):
    y, x = np.ogrid[:1200, :1500]
    image = (x > 900).astype(np.uint8) + (y > 800)
    mask = np.hypot(y - 700, x - 800) < 450
    values = analysed(sample_patches([Source.open(image, mask=mask)], seed))
    assert 2**16 <= len(values) <= 2**16 + 32 * 32 * 1.1
    shares = np.bincount(values) / len(values)
    np.testing.assert_allclose(shares, np.bincount(image[mask]) / mask.sum(), atol=0.05)


def test_storage_does_not_change_the_sample(small_budget):
    image = np.random.default_rng(0).random((600, 700), np.float32)
    image[:200] = np.nan
    forms = (image, da.from_array(image, (170, 330)), zarr.array(image, chunks=(100, 64)))
    first, *others = (analysed(sample_patches([Source.open(form)], 3)) for form in forms)
    for other in others:
        np.testing.assert_array_equal(other, first)
    assert not np.array_equal(analysed(sample_patches([Source.open(image)], 4))[:99], first[:99])


def test_a_speck_of_tissue_is_found(small_budget):
    slide = Slide((4000, 5000), (3333, 777), 40)
    assert len(analysed(sample_patches([Source.open(slide)]))) == 40 * 40


def test_a_tiny_region_of_interest_is_read_in_one_piece_and_alone(small_budget):
    slide = Slide((3000, 3000), (0, 0), 3000)
    mask = np.zeros(slide.shape, bool)
    mask[2000:2050, 100:170] = True
    (patch,) = sample_patches([Source.open(slide, mask=mask)])
    assert patch.valid.sum() == 50 * 70
    assert slide.n_read < 5 * 50 * 70


def test_nothing_to_analyse_gives_no_patch(small_budget):
    assert sample_patches([Source.open(Slide((1500, 1500), (0, 0), 0))]) == []
    assert sample_patches([Source.open(np.ones((500, 500)), mask=np.zeros((500, 500)))]) == []


def test_images_share_the_budget_equally_unless_they_need_less(small_budget):
    sources = [Source.open(np.zeros((n, n), np.uint8)) for n in (2000, 40, 400)]
    large, tiny, medium = (len(analysed(patches)) for patches in sample_each(sources))
    assert tiny == 40 * 40
    assert large == pytest.approx((2**16 - tiny) / 2, rel=0.05)
    assert medium == pytest.approx(large, rel=0.05)


def test_every_image_of_a_large_cohort_contributes(small_budget):
    sources = [Source.open(np.full((100, 100), n, np.uint16)) for n in range(300)]
    assert set(analysed(sample_patches(sources))) == set(range(300))


def test_frames_are_sampled_alike(small_budget):
    movie = np.broadcast_to(np.arange(8, dtype=np.uint8)[:, None, None], (8, 320, 320))
    shares = np.bincount(analysed(sample_patches([Source.open(movie, axes="TYX")]))) / 2**16
    np.testing.assert_allclose(shares, 1 / 8, atol=1.01 / 64)


def test_a_volume_is_sampled_in_bricks_and_a_large_radius_widens_them(small_budget):
    source = Source.open(np.zeros((40, 160, 160), np.uint8), axes="ZYX")
    assert {window.shape for window in draw_patches(source)} == {(4, 16, 16)}
    assert {window.shape for window in draw_patches(source, radius=10)} == {(20, 40, 40)}


def test_every_stroke_value_is_seen_even_beside_strokes_outside_the_mask(small_budget):
    hints = np.zeros((2000, 2000), np.uint8)
    hints[5, 5], hints[1990, 17], hints[1000:1002, 100:1900] = 1, 2, 3
    hints[1500, :] = hints[700, 700] = 4
    mask = np.ones(hints.shape, bool)
    mask[1500] = False
    painted = sampling.painted_patches(Source.open(hints, mask=mask, hints=hints), 2**16)
    assert {int(v) for patch in painted for v in np.unique(patch.hints)} == {0, 1, 2, 3, 4}
    seen = np.zeros(hints.shape, int)
    for patch in painted:
        seen[patch.box[1:]] += patch.hints[0] > 0
    assert seen.max() == 1
    assert len(painted) <= 100


@pytest.mark.parametrize("shape", [(1, 100, 1000), (9, 77, 31), (1, 5, 5)])
def test_cells_cover_every_pixel_once_in_either_order(shape):
    grid = Cells(2, shape, (4, 16, 16))
    for cells in (grid.spread(np.arange(grid.n_cells), 1), np.concatenate(grid.groups(3000))):
        covered = np.zeros((2, *shape), int)
        for frame, box in map(grid.place, cells):
            covered[frame][box] += 1
        assert (covered == 1).all()
