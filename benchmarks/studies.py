"""Time large studies, beside a bare loop and release 0.3.0, and check the targets.

    python benchmarks/studies.py
    python benchmarks/studies.py --only run answer

Each measurement runs in a process of its own; compiling and starting workers are not timed. The
studies of 300 and 3,000 images are copies of one with 30, since the release would take a quarter
of an hour to run them. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import release
import tifffile

import napari_teamseg as teamseg

OVER_BARE = 3  # a study's time for an image, over that of a model that does not normalise
SAME = 1.5  # a ratio of times up to this counts as the same cost
OVER_RELEASE = 10
OF_THREADS = 0.85  # the speed of two workers, over that of two threads

REGIONS = 3
SIDE, N_IMAGES, N_FOR_RELEASE = 512, 48, 8
SMALL_SIDE, FEW, SOME, MANY = 64, 30, 300, 3000
N_POINTS, N_ANSWERS = 300, 25
IDLE = 2  # seconds
PARTS = ("run", "cluster", "draw", "table", "answer")  # answers would add to the table


# The studies


def write_images(folder: Path, count: int, side: int) -> None:
    """Stained tissue, each image turned, shifted and exposed differently."""
    from skimage.data import immunohistochemistry

    tissue = immunohistochemistry()
    tissue = tissue[:: len(tissue) // side, :: len(tissue) // side]
    rng = np.random.default_rng(0)
    folder.mkdir()
    for index in range(count):
        moved = np.roll(np.rot90(tissue, index), rng.integers(side, size=2), (0, 1))
        pixels = (moved * rng.uniform(0.9, 1)).astype(np.uint8)
        tifffile.imwrite(folder / f"image{index:04}.tif", pixels, photometric="rgb")


def fitted_study(folder: Path, count: int, side: int):
    """A study whose model has seen its first eight images."""
    folder.mkdir()
    write_images(folder / "images", count, side)
    files = sorted((folder / "images").iterdir())
    teamseg.Study(folder / "study", files[:8]).fit(REGIONS)
    return teamseg.Study(folder / "study", files)


def enlarge(folder: Path, count: int) -> None:
    """Repeat the images of a closed study under new names, with their records and their files."""
    files = [path for path in folder.glob("*/*") if path.name.startswith("image")]
    with closing(sqlite3.connect(folder / "study/.teamseg/study.sqlite")) as database, database:
        images = [text for (text,) in database.execute("SELECT value FROM images ORDER BY place")]
        has_files = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'files'").fetchone()
        records = database.execute("SELECT * FROM files").fetchall() if has_files else []
        for index in range(len(images), count):
            old = f"image{index % FEW:04}"
            new = f"image{index:04}"
            row = index, images[index % FEW].replace(old, new)
            database.execute("INSERT INTO images VALUES (?, ?)", row)
            for name, record in records:
                if old in name:
                    database.execute(
                        "INSERT INTO files VALUES (?, ?)", (name.replace(old, new), record)
                    )
            for path in files:
                if path.name.startswith(old):
                    os.link(path, path.with_name(path.name.replace(old, new)))


# Jobs, each for a process of its own


def seconds_for(job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def make(folder: Path, count: int) -> dict:
    """Run a study of a few small images, or notice the copies that `enlarge` has added."""
    if folder.exists():
        teamseg.Study(folder / "study").table()
    else:
        fitted_study(folder, count, SMALL_SIDE).run()
    return {}


def run(folder: Path, count: int) -> dict:
    """The seconds for an image in a study, and in a bare loop."""
    study = fitted_study(folder, count, SIDE)
    images = [tifffile.imread(path) for path in sorted((folder / "images").iterdir())[:16]]
    bare = teamseg.fit(images[:2], REGIONS, normalize=False)
    bare.segment(images[0])
    study.model.segment(images[0])
    looped = seconds_for(lambda: [bare.segment(image) for image in images])
    seconds = seconds_for(study.run)
    sizes = [path.stat().st_size for path in (folder / "study").glob("*_labels.ome.tif")]
    return {"study": seconds / count, "bare": looped / len(images), "bytes": np.mean(sizes)}


def cluster(folder: Path, count: int) -> dict:
    """The seconds for an image on two threads and on two workers, and the client's share."""
    import dask
    from distributed import Client, LocalCluster

    study = fitted_study(folder, count, SIDE)
    model = study.model
    image = tifffile.imread(folder / "images/image0000.tif")
    model.segment(image)
    shutil.copytree(folder / "study", folder / "again")
    again = teamseg.Study(folder / "again")
    with dask.config.set(num_workers=2):
        on_threads = seconds_for(study.run)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as workers, Client(workers) as client:
        client.run(compile_for, folder / "study", image)
        start = time.process_time()
        time.sleep(IDLE)
        idle_share = (time.process_time() - start) / IDLE  # what a cluster costs without tasks
        start = time.process_time()
        on_workers = seconds_for(again.run)
        busy = time.process_time() - start  # of the scheduler too, which is in this process
        busy -= idle_share * on_workers
    return {"threads": on_threads / count, "workers": on_workers / count, "client": busy / count}


def compile_for(study: Path, image) -> None:
    warnings.simplefilter("ignore")
    teamseg.Model.load(study / "model.json").segment(image)


def table(folder: Path, count: int) -> dict:
    """The seconds to open a study, and then for its first table."""
    open_study = teamseg.Study  # which imports its modules
    start = time.perf_counter()
    study = open_study(folder / "study")
    opened = time.perf_counter()
    rows = study.table()
    seconds = time.perf_counter() - opened
    assert rows["image"].nunique() == count
    assert not rows.astype(str).eq("out of date").any(axis=None)
    return {"seconds": seconds, "opening": opened - start}


def touched(folder: Path, count: int) -> dict:
    """As `table`, when every image has a new date, as after the study was copied."""
    for path in (folder / "images").iterdir():
        path.touch()
    return table(folder, count)


def draw(folder: Path, count: int) -> dict:
    study = teamseg.Study(folder / "study")
    return {"seconds": seconds_for(lambda: study.check(N_POINTS))}


def answer(folder: Path, count: int) -> dict:
    """The median seconds for an answer in a script, and for a key in the dock with its saving."""
    from napari_teamseg._base.progress import SILENT
    from napari_teamseg._study.images import teaching
    from napari_teamseg._study.interactive import InteractiveStudy

    study = teamseg.Study(folder / "study")
    rows = study.check(N_POINTS).assign(answer=1)
    study.answer(rows[3 * N_ANSWERS :])
    in_script = [seconds_for(lambda i=i: study.answer(rows[i : i + 1])) for i in range(N_ANSWERS)]

    dock = InteractiveStudy.open(folder / "study", SILENT)[0]
    regions = dock.contents.regions
    points = [point for point in dock.check_all(N_POINTS, SILENT) if not point.answer]

    def check_key(point) -> None:
        dock.answer_point(point._replace(answer=2), regions)
        dock.save(SILENT)

    def question_key(index: int) -> None:
        shape = 1, 1, SMALL_SIDE, SMALL_SIDE
        question = teaching.Question(study.images[index], (0, 0, 1, 1), shape, shape, 1)
        dock.teach_points([question], regions)
        teaching.summary(dock.contents)
        dock.save(SILENT)

    of_check = [seconds_for(lambda point=point: check_key(point)) for point in points[:N_ANSWERS]]
    of_question = [seconds_for(lambda i=i: question_key(i)) for i in range(N_ANSWERS)]
    times = {
        "Study.answer": in_script,
        "a key of a check": of_check,
        "a key of a question": of_question,
    }
    return {name: statistics.median(seconds) for name, seconds in times.items()}


JOBS = {job.__name__: job for job in (make, run, cluster, table, touched, draw, answer)}


# The comparison


class Bench:
    """Runs jobs with today's source or the release's, in one temporary folder."""

    def __init__(self, folder: Path) -> None:
        from speed import Verdicts

        self.folder = folder
        self.verdicts = Verdicts()
        self.released = release.unpacked(folder)

    def job(self, name: str, study: str, count: int, *, old: bool = False) -> dict:
        environment = os.environ | ({"PYTHONPATH": self.released} if old else {})
        command = [sys.executable, __file__, "--job", name, str(self.place(study, old)), str(count)]
        printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
        return json.loads(printed.stdout.splitlines()[-1])

    def place(self, study: str, old: bool) -> Path:
        return self.folder / f"{study}-{'release' if old else 'today'}"

    def on_small(self, name: str, count: int, *, old: bool = False) -> dict:
        """Run a job on a study of so many small images."""
        few = self.place("few", old)
        if not few.exists():
            self.job("make", "few", FEW, old=old)
        study = f"small{count}"
        if not self.place(study, old).exists():
            shutil.copytree(few, self.place(study, old))
            self.job("make", study, FEW, old=old)
            enlarge(self.place(study, old), count)
            self.job("make", study, count, old=old)
        return self.job(name, study, count, old=old)

    def run(self) -> None:
        now = self.job("run", "run", N_IMAGES)
        old = self.job("run", "run", N_FOR_RELEASE, old=True)
        for title, times in (("today", now), (release.VERSION, old)):
            print(
                f"{title}: {times['study']:.3f} s an image in a study, {times['bare']:.3f} s in a "
                f"bare loop; label files of {times['bytes'] / 1000:.0f} kB"
            )
        self.verdicts.check("a study over a bare loop", now["study"] / now["bare"], most=OVER_BARE)
        self.verdicts.note("the same in the release", old["study"] / old["bare"])
        self.verdicts.note("speed over the release's", old["study"] / now["study"])

    def cluster(self) -> None:
        times = self.job("cluster", "cluster", N_IMAGES)
        print(
            f"{times['threads']:.3f} s an image on two threads, {times['workers']:.3f} s on two "
            f"workers. Client and scheduler: {times['client'] * 1000:.1f} ms a task, the limit at "
            f"{2 * times['workers'] / times['client']:.0f} workers"
        )
        ratio = times["threads"] / times["workers"]
        self.verdicts.check("speed of two workers over two threads", ratio, least=OF_THREADS)

    def answer(self) -> None:
        few = self.on_small("answer", FEW)
        many = self.on_small("answer", MANY)
        for name in few:
            print(f"{name}: {few[name]:.4f} s with {FEW} images, {many[name]:.4f} s with {MANY}")
            self.verdicts.check(f"{MANY} images over {FEW}", many[name] / few[name], most=SAME)

    def draw(self) -> None:
        self.beside_release(f"Drawing {N_POINTS} points in {SOME} images", "draw", SOME)

    def table(self) -> None:
        self.beside_release(f"The first table of {MANY} images", "table", MANY)
        self.beside_release("The same after copying the study", "touched", MANY)

    def beside_release(self, title: str, name: str, count: int) -> None:
        now = self.on_small(name, count)["seconds"]
        old = self.on_small(name, count, old=True)["seconds"]
        print(f"{title}: {now:.2f} s, and {old:.2f} s in {release.VERSION}")
        self.verdicts.check("speed over the release's", old / now, least=OVER_RELEASE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        warnings.simplefilter("ignore")
        name, folder, count = arguments.job
        print(json.dumps(JOBS[name](Path(folder), int(count))))
        return 0
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for part in PARTS:
            if part in arguments.only:
                getattr(bench, part)()
    return int(bench.verdicts.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
