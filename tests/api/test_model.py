import numpy as np
import pytest

import napari_teamseg as teamseg
from napari_teamseg._api import fitting
from napari_teamseg._api.classes import unwrap_model
from napari_teamseg._api.image_cache import ImageCache
from napari_teamseg._core.options import Options
from napari_teamseg._image import sampling
from napari_teamseg._image.source import Source


@pytest.fixture
def model(scene):
    return teamseg.fit(scene()[0], 3, spacing=0.5, unit="µm")


def warnings_of(call):
    with pytest.warns(teamseg.TeamsegWarning) as caught:
        call()
    return " ".join(str(warning.message) for warning in caught)


def test_a_label_means_the_same_in_images_that_lack_a_region(scene):
    cohort = [scene(cuts=(0.5, 2)), scene((50, 60), 1, (-1, 0.4)), scene((90, 70), 2, (0.3, 0.3))]
    model = teamseg.fit((image for image, _ in cohort), 3)
    for image, truth in cohort:
        assert (model.segment(image).labels == truth).mean() >= 0.99


def test_an_image_of_one_region_raises_no_alarm(scene, model):
    for label, cuts in ((1, (2, 2)), (2, (-1, 2)), (3, (-1, -1))):
        assert (model.segment(scene(seed=5, cuts=cuts)[0]).labels == label).all()


@pytest.mark.slow
def test_fitting_reads_only_a_sample_of_images_too_large_to_hold(scene, monkeypatch):
    monkeypatch.setattr(sampling, "BUDGET", 2**17)
    tile, truth = scene((128, 128))

    class Slide:
        shape, dtype, n_read = (128_000, 256_000, 3), tile.dtype, 0

        def __getitem__(self, box):
            y, x = (np.arange(side.start, side.stop) % 128 for side in box[:2])
            Slide.n_read += len(y) * len(x)
            return tile[np.ix_(y, x)]

    model = teamseg.fit([Slide(), Slide()], 3)
    assert Slide.n_read <= 1.3 * 2**17
    assert (model.segment(tile).labels == truth).mean() >= 0.99


def test_masks_and_hints_go_with_their_images(scene):
    (first, truth), (second, _) = scene(), scene((60, 60), 1)
    second[:30] = (0, 255, 0)
    hints = np.zeros_like(truth)
    hints[10:60, 4:7], hints[10:60, 30:33], hints[10:60, 70:73] = 3, 1, 2
    masks = [None, np.indices((60, 60))[0] >= 30]
    model = teamseg.fit([first, second], 3, mask=masks, hints=[hints, None])
    assert (model.segment(first).labels == np.array([0, 3, 1, 2])[truth]).mean() >= 0.99


def test_mistakes_in_a_cohort_name_the_image(scene):
    image, truth = scene()
    for images, options, cause in (
        ([], {}, "no image"),
        ([image, image[..., 0]], {}, "image 2 has 1 channel"),
        ([image, image[..., :2]], {}, "Image 2: .*ambiguous"),
        ([image, image[:9]], {"mask": truth}, "Image 2: The mask"),
        ([image, image], {"mask": [truth]}, "2 images, but mask has 1"),
        ([image, image], {"hints": truth}, "hints must be a list"),
    ):
        with pytest.raises(ValueError, match=cause):
            teamseg.fit(images, 3, **options)


def test_a_cohort_that_does_not_match_gives_warnings(scene):
    image, _ = scene()
    assert "differ in value range" in warnings_of(lambda: teamseg.fit([image, image / 255], 3))
    assert "differ in value range" in warnings_of(lambda: teamseg.fit([image / 255, image], 3))
    assert "Image 2: Nothing" in warnings_of(lambda: teamseg.fit([image, image * np.nan], 3))


def test_files_of_different_pixel_sizes_give_a_warning(scene):
    def notes(*sizes):
        sources = [Source.open(scene()[0], spacing=size, unit=unit) for size, unit in sizes]
        return " ".join(fitting.fit(list(map(ImageCache, sources)), Options(3)).models[0].warnings)

    assert "Image 3: The image's pixel size (0.25 x 0.25 µm) is not" in notes(
        (None, None), (0.5, "µm"), (0.25, "µm")
    )
    assert not notes((0.5, "µm"), (505, "nm"), (None, None))


def test_huge_integers_keep_one_scale_across_images(scene, tmp_path):
    cohort = [scene(cuts=(0.8, 0.9)), scene(seed=1, cuts=(0.1, 0.2))]
    images = [image + np.uint64(2**63) for image, _ in cohort]
    teamseg.fit(images, 3).save(tmp_path / "model.json")
    model = teamseg.Model.load(tmp_path / "model.json")
    for image, (_, truth) in zip(images, cohort, strict=True):
        assert (model.segment(image).labels == truth).mean() >= 0.99


def test_the_same_values_in_another_type_get_the_same_labels(scene, model):
    image, _ = scene(seed=3)
    for dtype in ("u2", "i4", "f4"):
        labels = model.segment(image.astype(dtype)).labels
        np.testing.assert_array_equal(labels, model.segment(image).labels)


def test_other_channels_are_an_error(model, unreadable):
    with pytest.raises(ValueError, match=r"fitted on 3 channels.*has 1 channel"):
        model.segment(unreadable((40, 40)))


def test_another_pixel_size_gives_a_warning_and_another_unit_does_not(scene, model):
    image, _ = scene()
    text = warnings_of(lambda: model.segment(image, spacing=0.25, unit="um"))
    assert "pixel size (0.25 x 0.25 um) is not the model's (0.5 x 0.5 µm)" in text
    assert "pixel size" in warnings_of(lambda: model.segment(image, spacing=0.5, unit="mm"))
    assert model.segment(image, spacing=499, unit="nm").table["unit"][0] == "nm²"
    assert model.segment(image).table["unit"][0] == "pixels"


@pytest.mark.parametrize(("fitted", "applied"), [(1, 257), (257, 1), (1, 1 / 255), (256, 16)])
def test_another_value_range_gives_a_warning(scene, fitted, applied):
    image = scene()[0].astype(np.float32)
    model = teamseg.fit(image * fitted, 3)
    assert "value range" in warnings_of(lambda: model.segment(image * applied))


def test_ten_bits_reduced_to_eight_gives_a_warning(scene):
    image = scene()[0][..., 1]
    image -= image.min()
    model = teamseg.fit(image * np.uint16(4), 3)
    assert "value range" in warnings_of(lambda: model.segment(image))


def test_another_stain_gives_a_warning(scene, model):
    assert "hardly seen" in warnings_of(lambda: model.segment(scene()[0][..., [1, 0, 2]]))


def test_smoothness_can_be_set_for_one_image(scene, model):
    image, _ = scene()
    image[30:33, 70:73] = image[30:33, 2:5]
    before = model.smoothness
    rough, smooth = (model.segment(image, smoothness=s) for s in (0, 40))
    assert (rough.labels[31, 71], smooth.labels[31, 71]) == (1, 3)
    assert (smooth.model.smoothness, model.smoothness) == (40, before)
    assert smooth.model.segment(image, smoothness="auto").model.smoothness == before


def test_a_merge_holds_on_the_next_image_and_in_the_file(scene, model, tmp_path):
    model.names = ["nuclei", "Region 2", "Region 3"]
    merged = model.merge([2, 1])
    merged.save(tmp_path / "model.json")
    image, truth = scene(seed=4, cuts=(0.5, 0.6))
    for form in (merged, teamseg.Model.load(tmp_path / "model.json")):
        assert form.names == ["nuclei", "Region 2"]
        np.testing.assert_array_equal(unwrap_model(form).colors, unwrap_model(model).colors[[0, 2]])
        assert (form.segment(image).labels == 1 + (truth == 3)).mean() >= 0.99
    shares = model.proportions
    np.testing.assert_allclose(merged.proportions, [shares[:2].sum(), shares[2]])
    np.testing.assert_allclose(merged.proportions @ merged.histograms, shares @ model.histograms)
    assert model.n_regions == 3
    assert (merged.merge((1, 2)).segment(image).labels == 1).all()


@pytest.mark.parametrize("labels", [[1], [2, 2], [0, 1], [1, 4], 2, "12"])
def test_a_wrong_merge(model, labels):
    with pytest.raises((ValueError, TypeError), match="label"):
        model.merge(labels)


@pytest.mark.parametrize("names", [["a", "b"], "abc", ["a", "b", 3], ["a", " ", "c"], None])
def test_wrong_names_are_refused_and_the_old_ones_stay(model, names):
    with pytest.raises((ValueError, TypeError), match="name"):
        model.names = names
    assert model.names == ["Region 1", "Region 2", "Region 3"]


def test_nothing_but_the_names_can_change(model):
    model.histograms[:] = 0
    model.proportions[:] = 0
    assert model.histograms.any() and model.proportions.any()
    for name in ("smoothness", "radius", "n_regions", "nmaes"):
        with pytest.raises(AttributeError):
            setattr(model, name, 2)


def test_a_blank_image_in_a_cohort_gives_a_warning(scene):
    image, _ = scene()
    assert "Image 2: It is blank" in warnings_of(lambda: teamseg.fit([image, 0 * image], 3))


def test_any_collection_of_images_is_a_cohort(scene):
    images = {"a": scene()[0], "b": scene((50, 60), 1)[0]}
    masks = {name: image[..., 0] > 40 for name, image in images.items()}
    listed = teamseg.fit(list(images.values()), 3, mask=list(masks.values()))
    model = teamseg.fit(images.values(), 3, mask=masks.values())
    np.testing.assert_array_equal(model.histograms, listed.histograms)
