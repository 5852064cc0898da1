"""Tiles run on the active scheduler, in small graphs, with progress and cancel."""

import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.local import get_sync

from napari_teamseg._base.boxes import ALIGN, whole
from napari_teamseg._base.progress import Progress
from napari_teamseg._core import label
from napari_teamseg._tiled.portable import MappedFile, is_recipe, portable

# Only a test that has already failed waits this long.
PATIENCE = 60


class CancelError(Exception):
    pass


def test_progress_rises_to_one_on_the_calling_thread(job, tmp_path):
    seen, callers = [], set()

    def note(fraction):
        seen.append(fraction)
        callers.add(threading.current_thread())

    job.run(tmp_path / "out.zarr", progress=Progress(note))
    assert seen == sorted(seen)
    assert seen[0] < 0.1
    assert seen[-1] == 1
    assert callers == {threading.current_thread()}


def test_cancel_reaches_a_tile_in_the_middle_of_its_cut(job, tmp_path, monkeypatch):
    started, ended = threading.Event(), threading.Event()

    def endless(fit, codes, patch, progress):
        started.set()
        try:
            for _ in range(PATIENCE * 100):
                progress(0.5)
                time.sleep(0.01)
        except ValueError:
            ended.set()
            raise

    def cancel(fraction):
        if started.is_set():
            raise CancelError

    monkeypatch.setattr(label, "label", endless)
    with pytest.raises(CancelError):
        job.run(tmp_path / "out.zarr", progress=Progress(cancel))
    assert ended.wait(PATIENCE)
    assert not (tmp_path / "out.zarr" / "0").exists()


def test_a_read_error_reaches_the_caller(job, image, tmp_path):
    def unreadable(block):
        raise OSError("bad sector")

    lazy = da.from_array(image, chunks=(150, 150, 3)).map_blocks(unreadable, meta=image[:0])
    broken = replace(job, source=replace(job.source, image=lazy))
    with pytest.raises(OSError, match="bad sector"):
        broken.run(tmp_path / "out.zarr")


def test_an_executor_serves_as_the_scheduler(job, expected, tmp_path):
    with ThreadPoolExecutor(2) as executor, dask.config.set(scheduler=executor):
        stored = job.run(tmp_path / "out.zarr")
    np.testing.assert_array_equal(stored.levels[0], expected)


def test_a_viewers_cache_is_kept_out_of_the_run(job, tmp_path):
    from dask.cache import Cache
    from dask.diagnostics import Profiler

    with Cache(1e9) as cache, Profiler() as profiler:
        job.run(tmp_path / "out.zarr")
    assert not cache.cache.data
    assert len(profiler.results) >= 9  # one for each tile


def first_graph(job, out):
    """The first graph that a scheduler in other processes would be sent."""
    graphs = []

    def remote(graph, keys, **_):
        graphs.append(graph)
        raise CancelError

    sample = [job.source.read(0, whole((1, 64, 64)))]
    with pytest.raises(CancelError), dask.config.set(scheduler=remote, num_workers=2):
        job.run(out, sample=sample)
    return graphs[0]


@pytest.mark.parametrize("kind", ["zarr", "dask"])
def test_graphs_stay_small_for_a_whole_slide(job, tmp_path, kind):
    slide = zarr.create_array(
        tmp_path / "in.zarr", shape=(100_000, 190_000, 3), chunks=(512, 512, 3), dtype="u1"
    )
    source = replace(job.source, image=slide if kind == "zarr" else da.from_zarr(slide) // 2)
    graph = first_graph(replace(job, source=source, tile=None), tmp_path / "out.zarr")
    assert len(graph) < 2000  # the slide has 72,912 chunks
    assert len(cloudpickle.dumps(graph)) < 1e6


@pytest.mark.parametrize("kind", ["memmap", "numpy", "zarr in memory", "dask of a memmap"])
def test_a_task_carries_no_more_than_its_own_pixels(job, tmp_path, kind):
    pixels = np.random.default_rng(0).integers(0, 256, (1500, 1500, 3), np.uint8)
    np.save(tmp_path / "in.npy", pixels)
    mapped = np.load(tmp_path / "in.npy", mmap_mode="r")
    array = {
        "memmap": mapped,
        "numpy": pixels,
        "zarr in memory": zarr.array(pixels),
        "dask of a memmap": da.from_array(mapped, chunks=(500, 500, 3)),
    }[kind]
    graph = first_graph(replace(job, source=replace(job.source, image=array)), tmp_path / "out")
    side = 128 + 2 * label.halo(job.fit, (1, 1, 1))[2] + ALIGN[2]
    own = len(cloudpickle.dumps(job.fit)) + (0 if kind == "memmap" else side**2 * 3)
    assert max(len(cloudpickle.dumps(task)) for task in graph.values()) < own + 10_000


def test_pixels_that_cannot_be_pickled_travel_with_their_tasks(job, image, expected, tmp_path):
    class OpenFile:
        def __init__(self):
            self.shape, self.dtype, self.lock = image.shape, image.dtype, threading.Lock()

        def __getitem__(self, key):
            return image[key]

    def remote(graph, keys, **_):
        return get_sync(pickle.loads(cloudpickle.dumps(graph)), keys)

    with dask.config.set(scheduler=remote):
        stored = job.on(OpenFile()).run(tmp_path / "out.zarr")
    np.testing.assert_array_equal(stored.levels[0], expected)


def test_views_of_a_memmap_are_found_again_in_the_file(tmp_path):
    np.arange(6000, dtype=">u2").tofile(tmp_path / "raw")
    mapped = np.memmap(tmp_path / "raw", ">u2", "r", offset=5000, shape=(10, 20, 6), order="F")
    for view in (mapped, mapped[3:, ::-2, 1], np.asarray(mapped).T[1:]):
        recipe = pickle.loads(pickle.dumps(portable(view)))
        assert isinstance(recipe, MappedFile)
        np.testing.assert_array_equal(recipe[1:4, 2:], view[1:4, 2:])


def test_a_memmap_that_differs_from_its_file_is_read_from_memory(tmp_path):
    for name, value in (("a.npy", 1), ("b.npy", 2)):
        np.save(tmp_path / name, np.full((50, 50), value))
    private = np.load(tmp_path / "a.npy", mmap_mode="c")
    private[7, 7] = 9
    assert portable(private)[7, 7] == 9
    replaced = np.load(tmp_path / "a.npy", mmap_mode="r")
    (tmp_path / "b.npy").replace(tmp_path / "a.npy")
    assert portable(replaced)[0, 0] == 1


def test_a_zarr_array_is_found_from_another_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recipe = portable(zarr.create_array("in.zarr", data=np.full((4, 4), 7)))
    assert is_recipe(recipe)
    monkeypatch.chdir(tmp_path.parent)
    assert pickle.loads(pickle.dumps(recipe))[0, 0] == 7
    (tmp_path / "in.zarr").rename(tmp_path / "moved.zarr")
    with pytest.raises(FileNotFoundError, match="cannot see it"):
        recipe[0, 0]
