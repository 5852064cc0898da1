"""Time the cut and the whole method against their peers, and check the targets for speed.

    python benchmarks/speed.py DATA
    python benchmarks/speed.py DATA --parts peers threads --cases polsar    # a quick look

DATA holds paper/histology.tif, paper/polsar.png and formats/CMU-1-Small-Region.svs. The peers come
with the extra `benchmark`. Our own calls are timed after compilation, as the median of several;
the peers run once, on costs built beforehand. The exit status is 1 if a target is missed.
"""

from __future__ import annotations

import argparse
import functools
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil
import release
from painting import with_brush

import napari_teamseg as teamseg

OVER_GCO = 15
OVER_SWAP = 30
ENERGY_PERCENT = 0.1  # above gco's, both counted above the sum of each pixel's cheapest cost
SEGMENT_OF_GCO = 1 / 3
OVER_FOREST, UPDATE_OVER_FOREST = 4, 8
CORES_BUSY = 1.3  # CPU time over wall time on two threads; one busy core gives 1
GROWTH = 1.5  # of the time for each pixel, from any size to any larger one
BYTES_A_PIXEL = 60
BYTES_WITH_STROKES = 100  # from 10 megapixels up
IMPORT_OF_NAPARI = 1 / 5
FIRST_OF_RELEASE = 1 / 2  # the first call and the first strokes after installing
SEGMENT_OF_KMEANS = 1

SLIDE = "formats/CMU-1-Small-Region.svs"
TISSUE = np.s_[1000:2000, 700:1700]  # one megapixel of the slide, mirrored to make larger images
# File, box, K and smoothness. The larger crop of the slide holds nearly all of its tissue.
CASES = {
    "histology-1": ("paper/histology.tif", np.s_[:, :], 4, 1),
    "histology-5": ("paper/histology.tif", np.s_[:, :], 4, 5),
    "polsar": ("paper/polsar.png", np.s_[:, :], 3, 2),
    "megapixel": (SLIDE, TISSUE, 4, 1),
    "slide": (SLIDE, np.s_[500:2500, 100:2100], 4, 1),
}
RADIUS = 25  # the paper's, for its real images
REPEATS = 5
GCO_STEP = 1e-3  # gco works in integers; this is what 1 stands for


class Verdicts:
    """Prints figures beside their targets, and counts the misses."""

    def __init__(self) -> None:
        self.missed = 0

    def check(self, what: str, value: float, least: float | None = None, most: float | None = None):
        met = value >= least if most is None else value <= most
        target = f"at least {least:.3g}" if most is None else f"at most {most:.3g}"
        print(f"  {what:<52}{value:9.3f}   {target:<15}{'met' if met else 'MISSED'}", flush=True)
        self.missed += not met

    def note(self, what: str, value: float) -> None:
        print(f"  {what:<52}{value:9.3f}", flush=True)


def timed(call: Callable, repeats: int = 1) -> tuple:
    """The median seconds of ``call``, and its result. With repeats, an untimed call comes first."""
    if repeats > 1:
        call()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def read(path: Path, box: tuple) -> np.ndarray:
    import tifffile
    from PIL import Image

    image = np.asarray(Image.open(path)) if path.suffix == ".png" else tifffile.imread(path)
    return np.ascontiguousarray(image[box][..., :3])


def problem(image: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The codes and the histograms that the paper's method hands to its cut."""
    codes, _ = teamseg.quantize(image)
    return codes, teamseg.team(codes, k, radius=RADIUS)[0]


def energy(costs: np.ndarray, smoothness: float, labels: np.ndarray) -> float:
    """For costs (Y, X, K) and labels from 0."""
    borders = sum(np.count_nonzero(np.diff(labels.astype(int), axis=axis)) for axis in (0, 1))
    return np.take_along_axis(costs, labels[..., None], axis=2).sum() + smoothness * borders


def import_gco():
    # gco-wrapper still uses names that NumPy has dropped.
    for name, kind in (("int", int), ("float", float), ("float128", np.longdouble)):
        vars(np).setdefault(name, kind)
    try:
        import gco
    except ImportError:
        sys.exit('The peers are missing. In the checkout, run: pip install -e ".[benchmark]"')
    return gco


def peers(arguments: argparse.Namespace, verdicts: Verdicts) -> None:
    gco = import_gco()
    import maxflow
    from sklearn.cluster import KMeans

    for name in arguments.cases:
        file, box, k, smoothness = CASES[name]
        image = read(arguments.data / file, box)
        codes, histograms = problem(image, k)
        print(f"{name}: {codes.size / 1e6:.2f} megapixels, K = {k}, smoothness {smoothness}")
        costs = -np.log(histograms.T.astype(float) + 1e-8)[codes]
        costs -= costs.min(axis=2, keepdims=True)
        potts = smoothness * (1 - np.eye(k))
        whole = [np.round(array / GCO_STEP).astype(np.int32) for array in (costs, potts)]
        pixels = image.reshape(-1, 3).astype(np.float32)

        cut, ours = timed(
            functools.partial(teamseg.graph_cut, codes, histograms, smoothness), REPEATS
        )
        segment, _ = timed(functools.partial(teamseg.segment, image, k), REPEATS)
        expansion, theirs = timed(functools.partial(gco.cut_grid_graph_simple, *whole, n_iter=-1))
        swap, _ = timed(functools.partial(maxflow.abswap_grid, costs, potts))
        kmeans, _ = timed(functools.partial(KMeans(k, random_state=0).fit_predict, pixels), 2)

        verdicts.note("graph_cut, s", cut)
        verdicts.note("gco's expansion, s", expansion)
        verdicts.note("PyMaxflow's abswap_grid, s", swap)
        verdicts.note("segment, s", segment)
        verdicts.note("scikit-learn's KMeans, s", kmeans)
        verdicts.check("gco / graph_cut", expansion / cut, least=OVER_GCO)
        verdicts.check("abswap_grid / graph_cut", swap / cut, least=OVER_SWAP)
        reference = energy(costs, smoothness, theirs.reshape(codes.shape))
        excess = 100 * (energy(costs, smoothness, ours - 1) / reference - 1)
        verdicts.check("energy above gco's, %", excess, most=ENERGY_PERCENT)
        verdicts.check("segment / gco", segment / expansion, most=SEGMENT_OF_GCO)
        verdicts.check("segment / KMeans", segment / kmeans, most=SEGMENT_OF_KMEANS)


def strokes(arguments: argparse.Namespace, verdicts: Verdicts) -> None:
    from peers import Peers

    from napari_teamseg._api import pipeline
    from napari_teamseg._api.image_cache import ImageCache
    from napari_teamseg._core.options import Options
    from napari_teamseg._image.source import Source

    print("With strokes: one megapixel of H&E, K = 4")
    image = read(arguments.data / SLIDE, TISSUE)
    hints, session = painted(image, 4), ImageCache(Source.open(image), reused=True)
    rows = iter(range(100, 900, 100))

    def update() -> None:
        """What the dock does after one more stroke."""
        hints[next(rows), 500:520] = 1
        session.source = session.source.with_hints(hints)
        pipeline.run(session, Options(4))

    forest, _ = timed(lambda: Peers().segment(image, 4, hints), 2)
    whole, _ = timed(functools.partial(teamseg.segment, image, 4, hints=hints), REPEATS)
    again, _ = timed(update, REPEATS)
    for what, seconds in (("random forest", forest), ("segment", whole), ("update", again)):
        verdicts.note(f"{what}, s", seconds)
    verdicts.check("forest / segment", forest / whole, least=OVER_FOREST)
    verdicts.check("forest / update", forest / again, least=UPDATE_OVER_FOREST)


def painted(image: np.ndarray, k: int) -> np.ndarray:
    """Strokes on the regions that are found without any, in the first megapixel."""
    hints = np.zeros(image.shape[:2], np.uint8)
    hints[:1000, :1000] = with_brush(teamseg.segment(image[:1000, :1000], k).labels - 1, 5)
    return hints


def threads(arguments: argparse.Namespace, verdicts: Verdicts) -> None:
    name = arguments.cases[-1]
    print(f"{name}: one thread against two")
    file, box, k, smoothness = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        save_input(folder, read(arguments.data / file, box), k)
        for call in ("graph_cut", "segment"):
            one, two = (
                in_new_process("measure", call, folder, smoothness, NUMBA_NUM_THREADS=count)
                for count in "12"
            )
            verdicts.note(f"{call}: time on one / time on two", one["seconds"] / two["seconds"])
            verdicts.check(f"{call}: cores busy", two["cores"], least=CORES_BUSY)
            verdicts.check(f"{call}: labels differ", one["labels"] != two["labels"], most=0)


def scaling(arguments: argparse.Namespace, verdicts: Verdicts) -> None:
    print("Time and peak memory beyond the input, K = 4")
    tissue = read(arguments.data / SLIDE, TISSUE)
    rates: dict[str, list[float]] = {"graph_cut": [], "segment": [], "strokes": []}
    for megapixels in sorted(arguments.sizes):
        side = round(1000 * megapixels**0.5)
        with tempfile.TemporaryDirectory() as folder:
            save_input(folder, tissue, 4, side)
            for call, found in rates.items():
                run = in_new_process("measure", call, folder, 1)
                found.append(run["seconds"] / side**2)
                what = f"{call}, {megapixels:g} megapixels"
                verdicts.note(f"{what}: ns a pixel", found[-1] * 1e9)
                most = BYTES_WITH_STROKES if call == "strokes" else BYTES_A_PIXEL
                if call == "strokes" and megapixels < 10:
                    verdicts.note(f"{what}: bytes a pixel", run["bytes"] / side**2)
                else:
                    verdicts.check(f"{what}: bytes a pixel", run["bytes"] / side**2, most=most)
    for call, found in rates.items():
        growths = [later / rate for i, rate in enumerate(found) for later in found[i + 1 :]]
        if growths:
            verdicts.check(f"{call}: growth of the time a pixel", max(growths), most=GROWTH)


def startup(_: argparse.Namespace, verdicts: Verdicts) -> None:
    print("Starting up")
    with tempfile.TemporaryDirectory() as folder:
        sources = {"PYTHONPATH": release.unpacked(Path(folder))}, {}
        # Each run has an empty cache. They take turns, and the quickest of each counts.
        runs = [
            in_new_process("first_run", NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder), **source)
            for source in sources * 3
        ]
        old, new = (min(runs[first::2], key=lambda run: sum(run["seconds"])) for first in (0, 1))
        for name, run in ((release.VERSION, old), ("this version", new)):
            verdicts.note(f"{name}: first call, s", run["seconds"][0])
            verdicts.note(f"{name}: first strokes after it, s", run["seconds"][1])
        ratio = sum(new["seconds"]) / sum(old["seconds"])
        verdicts.check(f"both / those of {release.VERSION}", ratio, most=FIRST_OF_RELEASE)

        copy = Path(folder, "napari_teamseg")
        shutil.copytree(
            Path(teamseg.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
        )
        for package in list(copy.rglob("__init__.py")):
            package.with_name("__pycache__").touch()  # unwritable as a folder, even for root
        where = {
            "PYTHONPATH": folder,
            "HOME": folder,
            "XDG_CACHE_HOME": folder,
            "NUMBA_CACHE_DIR": "",
        }
        first, second = (in_new_process("first_run", **where) for _ in range(2))
    verdicts.note("read-only install: functions compiled at first", first["compiled"])
    verdicts.note("read-only install: first call of a second process, s", second["seconds"][0])
    verdicts.check("read-only install: functions compiled by that", second["compiled"], most=0)
    ours, theirs = (import_seconds(module) for module in ("napari_teamseg", "napari.viewer"))
    verdicts.note("import napari_teamseg, s", ours)
    verdicts.note("import napari.viewer, s", theirs)
    verdicts.check("napari_teamseg / napari.viewer", ours / theirs, most=IMPORT_OF_NAPARI)


def import_seconds(module: str) -> float:
    source = f"from time import perf_counter as t; s = t(); import {module}; print(t() - s)"
    runs = [subprocess.check_output([sys.executable, "-c", source]) for _ in range(3)]
    return statistics.median(map(float, runs))


def save_input(folder: str, image: np.ndarray, k: int, side: int | None = None) -> None:
    """Write what `measure` reads, mirrored or cropped to a square if ``side`` is given."""
    codes, histograms = problem(image, k)
    np.save(Path(folder, "histograms"), histograms)
    for call, array in (("graph_cut", codes), ("segment", image)):
        if side is not None:
            more = [(0, max(0, side - length)) for length in codes.shape] + [(0, 0)]
            array = np.pad(array, more[: array.ndim], "symmetric")[:side, :side]
        np.save(Path(folder, call), array)
    np.save(Path(folder, "strokes"), array)
    np.save(Path(folder, "hints"), painted(array, k))


def in_new_process(function: str, *values: object, **environment: str) -> dict:
    """Call a function of this file in a process whose memory and compiled code are its own."""
    command = [sys.executable, __file__, "--call", json.dumps([function, *values])]
    output = subprocess.check_output(command, env=os.environ | environment)
    return json.loads(output.splitlines()[-1])


def measure(call: str, folder: str, smoothness: float) -> dict:
    import hashlib

    names = call, "histograms", "hints"
    array, histograms, hints = (np.load(Path(folder, f"{name}.npy")) for name in names)

    def run(pixels: np.ndarray) -> np.ndarray:
        if call != "graph_cut":
            own = hints[: len(pixels), : pixels.shape[1]] if call == "strokes" else None
            return teamseg.segment(pixels, len(histograms), hints=own).labels
        return teamseg.graph_cut(pixels, histograms, smoothness)

    run(array[:256, :256])  # loads the libraries and the compiled code
    before = psutil.Process().memory_info().rss
    labels = hashlib.sha256(np.ascontiguousarray(run(array))).hexdigest()
    peak = peak_memory()
    wall, cpu = time.perf_counter(), time.process_time()
    seconds, _ = timed(lambda: run(array).size, 2 if len(array) > 3000 else REPEATS)
    cores = (time.process_time() - cpu) / (time.perf_counter() - wall)
    return {"seconds": seconds, "cores": cores, "bytes": peak - before, "labels": labels}


def peak_memory() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def first_run() -> dict:
    from numba.core import event
    from skimage import data

    image = data.immunohistochemistry()
    with event.install_recorder("numba:compile") as recorder:
        first, result = timed(lambda: teamseg.segment(image, 3))
        hints = with_brush(result.labels - 1)
        second, _ = timed(lambda: teamseg.segment(image, 3, hints=hints))
    for thread in threading.enumerate():  # so that a second process does not slow the next run
        if thread.name == "teamseg-compiling":
            thread.join()
    return {
        "seconds": [first, second],
        "compiled": sum(entry.is_start for _, entry in recorder.buffer),
    }


def main() -> int:
    warnings.simplefilter("ignore", UserWarning)  # doubts about regions are beside the point here
    if sys.argv[1:2] == ["--call"]:
        function, *values = json.loads(sys.argv[2])
        print(json.dumps({"measure": measure, "first_run": first_run}[function](*values)))
        return 0
    parts = {part.__name__: part for part in (peers, strokes, threads, scaling, startup)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of real images")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--cases",
        nargs="+",
        choices=CASES,
        default=list(CASES),
        help="for peers; threads takes the last",
    )
    parser.add_argument(
        "--sizes", nargs="+", type=float, default=[1, 10, 40], help="megapixels, for scaling"
    )
    arguments = parser.parse_args()
    for file in dict.fromkeys(case[0] for case in CASES.values()):
        if not (arguments.data / file).is_file():
            parser.error(f"{arguments.data} holds no {file}")
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    verdicts = Verdicts()
    for name in arguments.parts:
        parts[name](arguments, verdicts)
    print(f"Targets missed: {verdicts.missed}")
    return int(verdicts.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
