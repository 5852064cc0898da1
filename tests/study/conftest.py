"""Small studies of clear-cut images whose true labels are known."""

import gc

import numpy as np
import pytest
import tifffile

import napari_teamseg as teamseg
from napari_teamseg._api import pipeline
from napari_teamseg._base.progress import SILENT
from napari_teamseg._study import opening
from napari_teamseg._study.images.run_length import RunLengthLabels
from napari_teamseg._study.interactive import InteractiveStudy

COLORS = np.array([[40, 30, 90], [180, 80, 120], [240, 230, 220]])


@pytest.fixture
def plain():
    return {"radius": 1, "smoothness": 1, "texture": False}


@pytest.fixture
def write(tmp_path):
    """Writes an image of three bands of these widths, and returns its true labels."""

    def write_image(name, widths=(16, 32, 48), height=48, seed=0, **options):
        truth = np.tile(np.repeat(np.uint8([1, 2, 3]), widths), (height, 1))
        values = np.random.default_rng([seed, *widths]).normal(COLORS[truth - 1], 3)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(tmp_path / name, values.astype(np.uint8), photometric="rgb", **options)
        return truth

    return write_image


@pytest.fixture
def truths(write):
    widths = {"a.tif": (16, 32, 48), "b.tif": (32, 32, 32), "c.tif": (48, 24, 24)}
    return {name: write(f"images/{name}", own) for name, own in widths.items()}


@pytest.fixture
def hints(truths):
    """Two strokes on each region of a.tif."""
    strokes = np.zeros_like(truths["a.tif"])
    for rows in (slice(5, 8), slice(30, 33)):
        strokes[rows, 2:12], strokes[rows, 20:40], strokes[rows, 60:90] = 1, 2, 3
    return strokes


@pytest.fixture
def study(tmp_path, truths, hints, plain):
    """Painted on a.tif, fitted and run."""
    made = teamseg.Study(tmp_path / "study", tmp_path / "images")
    made.paint("a.tif", hints)
    made.fit(3, **plain)
    made.run()
    return made


@pytest.fixture
def reopen():
    """Opens a study from what is on disk, as another program would once this one has ended."""

    def again(*arguments):
        for writer in list(opening._OPEN):
            writer.database.unlock()
        opening._OPEN.clear()
        gc.collect()
        return teamseg.Study(*arguments)

    return again


@pytest.fixture
def labelled(monkeypatch):
    """The names of the images that are labelled from now on."""
    names, real = [], pipeline.run

    def run(cache, *arguments, **options):
        names.append(cache.source.metadata.name)
        return real(cache, *arguments, **options)

    monkeypatch.setattr(pipeline, "run", run)
    return names


@pytest.fixture
def files_in():
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def answer_truly():
    """Checks a study with answers that are simulated from the true labels of its images."""

    def answer(study, truths, n_points):
        points = study.check(n_points)
        places = points[["image", "y", "x"]].to_numpy()
        study.answer(points.assign(answer=[truths[name][y, x] for name, y, x in places]))

    return answer


@pytest.fixture
def correct():
    """Corrects the first four rows of an image to one label, as the dock would."""

    def correct_rows(study, name, label):
        dock = InteractiveStudy(study._writer)
        labelling = dock.load(name, SILENT)
        values = np.zeros_like(labelling.result.labels)
        values[:4] = label
        runs = RunLengthLabels.of(values, "YX")
        dock.set_corrections(name, runs, dock.contents.regions, (1, 1, *values.shape), labelling)
        dock.save(SILENT)

    return correct_rows
