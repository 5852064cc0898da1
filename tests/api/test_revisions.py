"""A model keeps the way of labelling that it was fitted with, whatever later releases add."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

import napari_teamseg as teamseg
from napari_teamseg._api import image_cache, pipeline
from napari_teamseg._api.classes import unwrap_model, wrap_model
from napari_teamseg._base.revisions import REVISIONS, latest_revision
from napari_teamseg._core import label
from napari_teamseg._image.source import Source
from napari_teamseg._io import model_file

pytestmark = pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")

NEXT = latest_revision() + 1
NEWEST_FORMAT_OF_0_3 = 3


@pytest.fixture
def image(scene):
    return scene()[0]


@pytest.fixture
def model(image):
    return teamseg.fit(image, 3, radius=2)


@pytest.fixture
def upgrade(monkeypatch):
    """From this call on, the package is a later release with one more revision."""
    return lambda: monkeypatch.setitem(REVISIONS, NEXT, "A later way of labelling.")


@pytest.fixture
def revisions_seen(monkeypatch):
    """The revisions with which images are prepared and labelled from now on."""
    seen = {"prepared": [], "labelled": []}
    real_prepare = image_cache.prepare
    real_label = label.label

    def recording_prepare(source, *arguments):
        seen["prepared"].append(source.revision)
        return real_prepare(source, *arguments)

    def recording_label(fit, *arguments, **options):
        seen["labelled"].append(fit.revision)
        return real_label(fit, *arguments, **options)

    monkeypatch.setattr(image_cache, "prepare", recording_prepare)
    monkeypatch.setattr(label, "label", recording_label)
    return seen


def revision_of(model):
    return unwrap_model(model).fit.revision


def with_revision(model, revision):
    data = unwrap_model(model)
    return wrap_model(replace(data, fit=replace(data.fit, revision=revision)))


def content_of(model):
    return json.loads(model_file.as_text(unwrap_model(model)))


@pytest.mark.parametrize("kind", ["unsupervised", "paper", "strokes"])
def test_a_new_fit_gets_the_latest_revision(scene, upgrade, revisions_seen, kind):
    image, truth = scene()
    hints = truth.copy()
    hints[5:] = 0
    options = {"unsupervised": {}, "paper": {"method": "paper"}, "strokes": {"hints": hints}}
    upgrade()
    assert revision_of(teamseg.fit(image, 3, radius=2, **options[kind])) == NEXT
    assert revisions_seen["prepared"] == [NEXT]


@pytest.mark.parametrize("tiled", [False, True], ids=["in memory", "tiled"])
def test_a_released_model_prepares_and_labels_by_the_first_revision(
    released_0_3, image, upgrade, revisions_seen, tiled
):
    upgrade()
    model = teamseg.Model.load(released_0_3 / "models" / "glass" / "model.json")
    model.segment(image, out=released_0_3 / "labels.zarr" if tiled else None)
    assert set(revisions_seen["prepared"]) == {1}
    assert set(revisions_seen["labelled"]) == {1}


def test_a_cached_image_is_prepared_again_for_another_revision(image, model, revisions_seen):
    cache = image_cache.ImageCache(Source.open(image), reused=True)
    for revision in (1, 1, NEXT, 1):
        pipeline.run(cache, unwrap_model(with_revision(model, revision)))
    assert revisions_seen["prepared"] == [1, NEXT, 1]


def test_changing_and_saving_a_model_keep_its_revision(model, upgrade, tmp_path):
    upgrade()
    for revision in (1, NEXT):
        changed = unwrap_model(with_revision(model, revision).merge([1, 2])).with_smoothness(3)
        wrap_model(changed).save(tmp_path / "model.json")
        assert revision_of(teamseg.Model.load(tmp_path / "model.json")) == revision


def test_release_0_3_can_read_the_first_revision_and_no_other(model):
    first = content_of(with_revision(model, 1))
    assert "revision" not in first["fit"]
    assert first["version"] == 2
    second = content_of(with_revision(model, 2))
    assert second["fit"]["revision"] == 2
    assert second["version"] > NEWEST_FORMAT_OF_0_3


def test_models_that_differ_only_in_revision_are_told_apart(image, model, tmp_path):
    later = with_revision(model, NEXT)
    assert not unwrap_model(later).same_fit(unwrap_model(model))
    assert content_of(later)["checksum"] != content_of(model)["checksum"]
    model.segment(image, out=tmp_path / "labels.zarr")
    with pytest.raises(teamseg.InputError, match="labels of another model"):
        later.segment(image, out=tmp_path / "labels.zarr")


def test_a_newer_revision_is_refused(model, tmp_path):
    content = content_of(with_revision(model, NEXT)) | {"package_version": "9.1"}
    del content["fit"]["weights"]  # its other entries need not make sense to this release
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(teamseg.InputError, match=rf"newer .*\(9.1\).*revision {NEXT}.*Upgrade"):
        teamseg.Model.load(tmp_path / "model.json")


@pytest.mark.parametrize("revision", [0, -1, 0.5, "1", None, True, [1]])
def test_an_impossible_revision_is_damage(model, tmp_path, revision):
    content = content_of(model)
    content["fit"]["revision"] = revision
    content["checksum"] = model_file.checksum(content)
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(teamseg.InputError, match=r'damaged.*"revision"'):
        teamseg.Model.load(tmp_path / "model.json")


def test_the_manual_lists_every_revision():
    page = (Path(__file__).parents[2] / "docs" / "stored-formats.md").read_text("utf-8")
    section = page.partition("## Revisions")[2].partition("\n## ")[0]
    listed = [int(number) for number in re.findall(r"^\| (\d+) \|", section, re.MULTILINE)]
    assert listed == list(REVISIONS) == list(range(1, latest_revision() + 1))
