"""The report's methods paragraph cites the algorithms that ran, and no others."""

import maxflow
import numpy as np
import pytest
import tifffile

import napari_teamseg as teamseg
from napari_teamseg._cli.command import main
from napari_teamseg._core.paper import team
from napari_teamseg._study.groups.methods import methods
from napari_teamseg._study.store.records import Contents

TRUTH = np.indices((48, 96))[1] // 32
IMAGE = np.random.default_rng(0).normal(60 + 60 * TRUTH, 10).astype(np.uint8)
STROKES = ((TRUTH + 1) * (np.indices(TRUTH.shape)[0] % 16 == 8)).astype(np.uint8)


@pytest.fixture
def ran(monkeypatch):
    """The names of the published estimator and of PyMaxflow's graph, once they are called."""
    names = set()

    def watch(module, name):
        original = getattr(module, name)

        def call(*arguments):
            names.add(name)
            return original(*arguments)

        monkeypatch.setattr(module, name, call)

    watch(team, "factorise")
    watch(maxflow, "GraphFloat")
    return names


@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
@pytest.mark.parametrize(
    ("n_regions", "options", "words", "authors"),
    [
        (1, {"method": "paper"}, "1 region", []),
        (2, {"method": "paper"}, "a graph cut", ["Rocha Neto JFS", "Boykov Y, Kolmogorov"]),
        (
            3,
            {"method": "paper"},
            "swaps",
            ["Rocha Neto JFS", "Boykov Y, Kolmogorov", "Boykov Y, Veksler"],
        ),
        (3, {}, "message passing", ["Kolmogorov V"]),
        (3, {"smoothness": 0}, "without smoothing", []),
        (3, {"hints": STROKES}, "classifier", ["Kolmogorov V"]),
    ],
)
def test_it_cites_what_ran(ran, n_regions, options, words, authors):
    model = teamseg.fit(IMAGE, n_regions, radius=1, normalize=False, **options)
    model.segment(IMAGE)

    text, references = methods(Contents(model=model._data), None)

    assert words in text
    assert len(references) == len(authors)
    assert all(map(str.startswith, references, authors))
    assert ("TEAM" in text) == ("factorise" in ran)
    assert ("Boykov and Kolmogorov" in text) == ("GraphFloat" in ran)


@pytest.mark.parametrize("method", ["paper", "refined"])
def test_a_model_for_each_image_is_described_by_its_method(tmp_path, method):
    tifffile.imwrite(tmp_path / "a.tif", IMAGE)
    flags = ["-k", "3", "--radius", "1", "--method", method, "--separately", "-q"]
    assert main(["segment", str(tmp_path / "a.tif"), "-o", str(tmp_path / "out"), *flags]) == 0

    text, _ = methods(teamseg.Study(tmp_path / "out")._writer.contents, None)

    assert "Each image had its own model" in text
    assert ("TEAM" in text) == (method == "paper")
    assert ("message passing" in text) == (method == "refined")
