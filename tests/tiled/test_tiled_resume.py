"""A run that stopped goes on where it was, and only with the same image and model."""

import errno
import json
import pickle
import subprocess
import sys
from dataclasses import replace
from functools import partialmethod

import dask
import numpy as np
import pytest
import zarr

from napari_teamseg._base.progress import Progress
from napari_teamseg._io import fit_format
from napari_teamseg._tiled.lease import Lease
from napari_teamseg._tiled.store import Store, open_store, status

N_TILES = 9


@pytest.fixture
def out(tmp_path):
    return tmp_path / "study" / "slide" / "labels.zarr"


def receipts(out):
    return {file.name for file in (out / "unfinished").glob("0-*") if file.read_text()}


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def fill_the_disk(job, out, n_writes):
    """Run until the disk is full, after this many writes of labels."""
    write, calls = Store.write, iter(range(n_writes))

    def limited(*arguments):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(Store, "write", limited)
        with pytest.raises(OSError, match=r"no space left.*will resume") as caught:
            job.run(out)
    assert caught.value.errno == errno.ENOSPC


def assert_resumes(job, out, expected, cuts):
    assert status(out) == "unfinished"
    done = receipts(out)
    assert done
    cuts.clear()
    stored = job.run(out)
    assert len(cuts) == N_TILES - len(done)
    assert done.isdisjoint(cuts)
    np.testing.assert_array_equal(stored.levels[0], expected)
    np.testing.assert_array_equal(stored.levels[1], expected[::2, ::2])
    assert stored.counts.tolist() == [np.bincount(expected.ravel())[1:].tolist()]


@pytest.mark.parametrize("n_writes", [4, N_TILES], ids=["among the tiles", "in the pyramid"])
def test_resume_after_a_full_disk(job, out, expected, cuts, n_writes):
    fill_the_disk(job, out, n_writes)
    assert len(receipts(out)) == n_writes
    assert_resumes(job, out, expected, cuts)


def test_resume_after_a_cancel(job, out, expected, cuts, monkeypatch):
    def cancel(fraction):
        if len(cuts) >= 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("napari_teamseg._tiled.schedule.TILES_PER_THREAD", 2)
    with pytest.raises(KeyboardInterrupt), dask.config.set(num_workers=2):
        job.run(out, progress=Progress(cancel))
    assert len(receipts(out)) < N_TILES
    assert_resumes(job, out, expected, cuts)


KILLED_IN_A_WRITE = """
import pickle, sys, dask, psutil
from napari_teamseg._tiled.store import Store
from napari_teamseg._io.fit_format import digest
from napari_teamseg._tiled import stream

write, written = Store.write, []

def fatal(store, tile, labels):
    written.append(tile)
    if len(written) == 5:
        write(store, tile, labels // 2)
        (store.path / "0" / "c" / "0" / "0.1234.partial").touch()
        psutil.Process().kill()
    write(store, tile, labels)

Store.write = fatal
source, fit, tile = pickle.load(sys.stdin.buffer)
with dask.config.set(num_workers=1):
    stream.choose_tile = lambda *_: tile
    looks = {"names": "abc", "colors": [[0, 0, 0]] * 3}
    sample = [source.read(0)]
    stream.label_to_store(source, fit, sample, sys.argv[1], model_digest=digest(fit), **looks)
"""


@pytest.mark.slow
def test_resume_after_a_kill(job, out, expected, cuts):
    command = [sys.executable, "-c", KILLED_IN_A_WRITE, out]
    child = subprocess.run(command, input=pickle.dumps((job.source, job.fit, job.tile)))
    assert child.returncode != 0
    assert len(receipts(out)) == 4
    # The store's own tiles count, not those that this run would have chosen.
    assert_resumes(replace(job, tile=None), out, expected, cuts)
    assert not list(out.rglob("*.partial"))


def test_tiles_that_a_power_failure_lost_are_done_again(job, out, expected, cuts):
    fill_the_disk(job, out, N_TILES)
    chunks = out / "0" / "c"
    (chunks / "0" / "1").unlink()
    (chunks / "1" / "0").write_bytes(b"")
    (chunks / "1" / "1").write_bytes((chunks / "1" / "1").read_bytes()[:-9])
    (out / "unfinished" / "0-0-256-256").write_bytes(b"\xff\0")
    cuts.clear()
    np.testing.assert_array_equal(job.run(out).levels[0], expected)
    assert sorted(cuts) == ["0-0-0-128", "0-0-128-0", "0-0-128-128", "0-0-256-256"]


def test_an_unfinished_store_opens_nowhere(job, out):
    from napari_ome_zarr._reader import napari_get_reader

    fill_the_disk(job, out, N_TILES)
    with pytest.raises(ValueError, match="unfinished"):
        open_store(out)
    assert napari_get_reader(str(out))(str(out)) == []
    assert zarr.open_group(out, mode="r").attrs["teamseg"]["state"] == "unfinished"
    with pytest.raises(FileNotFoundError):
        zarr.open_array(out / "0", mode="r")


def changed(array, where):
    other = array.copy()
    other[where] ^= True
    return other


OTHERS = {
    "a pixel of a finished tile": lambda job, image: job.on(changed(image, (5, 5, 0))),
    "a pixel of a tile to come": lambda job, image: job.on(changed(image, (-1, -1, 2))),
    "shape": lambda job, image: job.on(image[1:]),
    "axes": lambda job, image: job.on(image.transpose(1, 0, 2), axes="XYC"),
    "mask": lambda job, image: job.on(image, mask=changed(np.ones((300, 370), bool), (290, 9))),
    "hints": lambda job, image: job.on(image, hints=np.eye(300, 370, 369, np.uint8)),
    "pixel proportions": lambda job, image: job.on(image, spacing=(1, 2)),
    "smoothness": lambda job, _: replace(job, fit=replace(job.fit, smoothness=1.01)),
    "merged model": lambda job, _: replace(job, fit=job.fit.regrouped(np.array([1, 1, 2]))),
}


@pytest.mark.parametrize("finished", [False, True])
def test_another_image_or_model_is_refused(job, image, out, finished):
    if finished:
        job.run(out)
    else:
        fill_the_disk(job, out, 2)
    before = contents(out)
    for difference, other in OTHERS.items():
        cause = "model" if difference in ("smoothness", "merged model") else "image"
        with pytest.raises(ValueError, match=f"labels of another {cause}"):
            other(job, image).run(out)
        assert contents(out) == before, difference


def test_a_model_resumes_after_being_saved_and_on_another_kind_of_array(
    job, image, out, expected, cuts
):
    fill_the_disk(job, out, 7)
    loaded = fit_format.read(json.loads(json.dumps(fit_format.write(job.fit))))
    assert_resumes(replace(job.on(zarr.array(image)), fit=loaded), out, expected, cuts)


def test_tiles_of_two_releases_are_not_mixed(job, out, monkeypatch):
    fill_the_disk(job, out, 1)
    monkeypatch.setattr("napari_teamseg._tiled.stream.__version__", "99.0")
    with pytest.raises(ValueError, match="begun by napari-teamseg"):
        job.run(out)


def test_a_finished_store_is_reopened_and_takes_new_names(job, out, cuts):
    first = job.run(out)
    before = contents(out / "0")
    cuts.clear()
    again = job.run(out, names=["a", "b", "c"])
    assert (cuts, again.names, contents(out / "0")) == ([], ["a", "b", "c"], before)
    np.testing.assert_array_equal(again.counts, first.counts)


def test_edits_to_a_finished_store_are_kept_and_not_miscounted(job, out, expected):
    job.run(out)
    zarr.open_array(out / "0", mode="r+")[7, 7] = expected[7, 7] % 3 + 1
    before = contents(out)
    with pytest.raises(ValueError, match="edited or damaged"):
        job.run(out)
    assert contents(out) == before


def test_a_run_stops_when_another_takes_its_store_over(job, out, cuts, monkeypatch):
    def take_over(fraction):
        if cuts:
            Lease.take(out)

    monkeypatch.setattr("napari_teamseg._tiled.schedule.TILES_PER_THREAD", 2)
    with pytest.raises(ValueError, match="another run has taken"), dask.config.set(num_workers=1):
        job.run(out, progress=Progress(take_over))
    assert status(out) == "unfinished"


def test_a_large_image_is_known_by_the_pixels_that_its_tiles_were_made_from(job, image, out):
    """Its sample shows next to nothing of it, and the rest has not been read yet."""
    sample = [job.source.read(0, np.s_[0:1, 200:208, 200:208])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(job), "run", partialmethod(type(job).run, sample=sample))
        patch.setattr("napari_teamseg._tiled.schedule.TILES_PER_THREAD", 1)
        fill_the_disk(job, out, 1)
    assert receipts(out) == {"0-0-0-0"}
    before, mask = contents(out), np.indices((300, 370))[1] > 250
    for other in (
        job.on(changed(image, (5, 5, 0))),
        job.on(changed(image, (140, 140, 0))),  # in the finished tile's overlap
        job.on(image, mask=mask),  # which leaves that tile out
    ):
        with pytest.raises(ValueError, match="labels of another image"):
            other.run(out, sample=sample)
        assert contents(out) == before

    later = image.copy()
    later[270:, 300:] = image[:30, :70]
    stored = job.on(later).run(out, sample=sample)
    np.testing.assert_array_equal(
        stored.levels[0], job.on(later).run(out.parent / "b.zarr").levels[0]
    )
    with pytest.raises(ValueError, match="labels of another image"):
        job.run(out)


def test_labels_without_a_receipt_do_not_outlive_a_change_of_mask(job, image, out, monkeypatch):
    sample, write = [job.source.read(0, np.s_[0:1, 200:208, 300:308])], Store.write

    def fatal(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr("napari_teamseg._tiled.schedule.TILES_PER_THREAD", 1)
    with monkeypatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(Store, "write", fatal)
        with pytest.raises(KeyboardInterrupt):
            job.run(out, sample=sample)
    mask = np.indices((300, 370))[1] > 250
    stored = job.on(image, mask=mask).run(out, sample=sample)
    np.testing.assert_array_equal(stored.levels[0] > 0, mask)
