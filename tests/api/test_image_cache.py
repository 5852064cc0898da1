from collections import Counter
from dataclasses import asdict

import numpy as np
import pytest

import napari_teamseg as teamseg
from napari_teamseg._api import pipeline
from napari_teamseg._api.classes import wrap_result
from napari_teamseg._api.image_cache import ImageCache
from napari_teamseg._base.progress import SILENT, Progress
from napari_teamseg._core import estimate
from napari_teamseg._core.options import Options
from napari_teamseg._core.quantize.encoder import Encoder
from napari_teamseg._image import sampling
from napari_teamseg._image.source import Source


@pytest.fixture
def calls(monkeypatch):
    """Counts the reads, the fits and the quantising."""
    counts = Counter()

    def count(owner, name):
        original = getattr(owner, name)

        def counted(*args, **kwargs):
            counts[name] += 1
            return original(*args, **kwargs)

        monkeypatch.setattr(owner, name, counted)

    count(Source, "read")
    count(estimate, "_estimate")
    count(Encoder, "encode")
    return counts


class Reruns:
    """Runs one image again and again, as the dock does."""

    def __init__(self, source):
        self.cache = ImageCache(source, reused=True)

    def run(self, options, hints=None, progress=SILENT):
        self.cache.source = self.cache.source.with_hints(hints)
        return wrap_result(pipeline.run(self.cache, options, progress))


def assert_same(result, expected):
    np.testing.assert_array_equal(result.labels, expected.labels)
    assert result.table.equals(expected.table)
    assert result._data.warnings == expected._data.warnings
    assert result.model.smoothness == expected.model.smoothness


def test_only_what_a_change_requires_is_redone(scene, calls):
    image, truth = scene()
    cache = Reruns(Source.open(image))
    cache.run(Options(3, texture=False, even_illumination=False))
    assert calls["read"] == 1

    calls.clear()
    assert (
        cache.run(Options(3, texture=False, even_illumination=False, smoothness=7)).model.smoothness
        == 7
    )
    assert not calls
    assert cache.run(Options(2, texture=False, even_illumination=False)).labels.max() == 2
    assert calls == {"_estimate": 1}

    calls.clear()
    hints = truth * (np.indices(truth.shape)[0] == 9)
    for smoothness in (1, 2):
        cache.run(
            Options(3, texture=False, even_illumination=False, smoothness=smoothness), hints.copy()
        )
    assert calls == {"_estimate": 1}


@pytest.mark.filterwarnings("ignore::napari_teamseg.TeamsegWarning")
@pytest.mark.parametrize("kind", ["whole", "sampled", "movie"])
@pytest.mark.slow
def test_any_history_gives_what_a_fresh_call_gives(scene, monkeypatch, kind):
    if kind == "sampled":
        monkeypatch.setattr(sampling, "BUDGET", 2**12)
        monkeypatch.setattr(sampling, "_SMALL_SIDE", 24)
    image, truth = scene((2, 50, 60) if kind == "movie" else (90, 110), noise=30)
    axes = "TYXC"[-image.ndim :]
    hints = np.zeros_like(truth)
    cache = Reruns(Source.open(image, axes=axes))
    rng = np.random.default_rng(0)
    settings = asdict(Options(3))
    for change in (
        {},
        {"smoothness": 0.3},
        {"n_regions": 4},
        "stroke",
        {"smoothness": "auto"},
        {"radius": 8},
        "stroke",
        {"texture": True},
        {"n_colors": 32},
        {"seed": 1},
        "erase",
        {"n_regions": "auto", "texture": "auto", "radius": "auto"},
    ):
        if change == "stroke":  # painted in place, as napari does
            stroke = np.s_[..., rng.integers(45), rng.integers(30) :]
            hints[stroke] = truth[stroke]
        elif change == "erase":
            hints[...] = 0
        else:
            settings |= change
        expected = teamseg.segment(image, axes=axes, hints=hints, **settings)
        assert_same(cache.run(Options(**settings), hints), expected)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [0.02, 0.06, 0.2, 0.35, 0.9])
def test_a_cancelled_run_leaves_the_session_usable(scene, stop):
    image, _ = scene()
    cache = Reruns(Source.open(image))
    with pytest.raises(ZeroDivisionError):
        cache.run(Options(3), progress=Progress(lambda fraction: 1 / (fraction < stop)))
    assert_same(cache.run(Options(3)), teamseg.segment(image, 3))


def test_results_do_not_share_their_labels(scene):
    cache = Reruns(Source.open(scene()[0]))
    first = cache.run(Options(3))
    first.labels[:] = 9
    assert cache.run(Options(3)).labels.max() == 3
    assert (first.labels == 9).all()
