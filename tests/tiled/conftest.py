"""Clear-cut scenes, their labels from one cut of the whole image, and a record of tiles cut."""

from dataclasses import dataclass, replace
from unittest import mock

import numpy as np
import pytest
from scipy import ndimage

from napari_teamseg._core import label
from napari_teamseg._core.estimate import estimate
from napari_teamseg._core.fit import Fit
from napari_teamseg._core.options import Options
from napari_teamseg._image.prepare import prepare
from napari_teamseg._image.sampling import draw_patches
from napari_teamseg._image.source import Source
from napari_teamseg._io import fit_format
from napari_teamseg._tiled import stream, tasks
from napari_teamseg._tiled.budget import choose_tile
from napari_teamseg._tiled.stream import label_to_store

COLORS = np.array([[60, 40, 120], [190, 90, 150], [120, 190, 110]])


@dataclass(frozen=True)
class Job:
    source: Source
    fit: Fit
    tile: tuple[int, int, int] | None

    def on(self, image, **reading):
        """The same model on other pixels."""
        return replace(self, source=prepare(Source.open(image, **reading)))

    def run(self, out, tile=None, sample=None, **options):
        k = self.fit.n_regions
        defaults = {
            "names": [f"region {i + 1}" for i in range(k)],
            "colors": COLORS[:k],
            "model_digest": fit_format.digest(self.fit),
        }
        size = tile or self.tile
        with mock.patch.object(stream, "choose_tile", (lambda *_: size) if size else choose_tile):
            return label_to_store(
                self.source,
                self.fit,
                sample or draw_patches(self.source, 2**18),
                out,
                **defaults | options,
            )

    def untiled(self):
        patches = [self.source.read(frame) for frame in range(self.source.n_frames)]
        frames = [label.label(self.fit, self.fit.encode(p), p) for p in patches]
        return self.source.arrange(np.stack(frames))


@pytest.fixture(scope="session")
def scene():
    def make(shape, noise=25, blob=12, seed=0):
        """An RGB image of three regions."""
        rng = np.random.default_rng(seed)
        fields = [ndimage.gaussian_filter(rng.normal(size=shape), blob) for _ in COLORS]
        truth = np.argmax([(field - field.mean()) / field.std() for field in fields], axis=0)
        return np.clip(rng.normal(COLORS[truth], noise), 0, 255).astype(np.uint8)

    return make


@pytest.fixture(scope="session")
def make_job():
    def make(image, tile=(1, 128, 128), options=None, **reading):
        source = prepare(Source.open(image, **reading))
        given = {"n_regions": 3, "radius": 2, "smoothness": 1, "texture": False, "n_colors": 32}
        fit = estimate(draw_patches(source), [], Options(**given | (options or {}))).fits[0]
        return Job(source, fit, tile)

    return make


@pytest.fixture(scope="session")
def image(scene):
    """Three by three tiles, the last row and column of them cut short."""
    pixels = scene((300, 370))
    pixels.flags.writeable = False
    return pixels


@pytest.fixture(scope="session")
def job(make_job, image):
    return make_job(image)


@pytest.fixture(scope="session")
def expected(job, tmp_path_factory):
    """The labels of an undisturbed run."""
    return np.asarray(job.run(tmp_path_factory.mktemp("plain") / "labels.zarr").levels[0])


@pytest.fixture
def cuts(monkeypatch):
    """The names of the tiles that this process labels from now on."""
    names = []
    original = tasks.label_tile

    def recording(*arguments):
        receipt = original(*arguments)
        if receipt.pixels != tasks.EMPTY:
            names.append(arguments[-2].name)
        return receipt

    monkeypatch.setattr(tasks, "label_tile", recording)
    return names
