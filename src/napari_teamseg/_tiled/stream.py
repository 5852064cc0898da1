"""Label an image into a store: check any tiles it has, label the others, build the pyramid."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._base.version import __version__
from .._core import label
from .._core.fit import Fit
from .._image.patch import Patch
from .._image.source import Source
from . import tasks
from .blank import Emptiness
from .budget import choose_tile
from .inputs import Pixels
from .layout import Layout, Placement, ome_metadata
from .lease import Lease
from .manifest import Manifest
from .schedule import Scheduler
from .store import Store, Stored, check_target, open_store, status
from .tasks import EMPTY, Receipt, joined
from .tiles import Tile, tiles

# Where the search for tiles to label, and the labelling, end on the progress bar. The pyramid takes
# the rest.
CHECKED, LABELLED = 0.05, 0.97
STEP_DIGITS = 7  # a pixel size that was converted between units differs beyond these

CHOOSE_ANOTHER = "Choose another folder, or delete this one to start again."


def label_to_store(
    source: Source,
    fit: Fit,
    sample: Sequence[Patch],
    out: str | os.PathLike[str],
    *,
    model_digest: str,
    names: Sequence[str],
    colors: Any,
    definition: str | None = None,
    progress: Progress = SILENT,
    placement: Placement | None = None,
) -> Stored:
    """Label a prepared ``source`` tile by tile into the OME-Zarr ``out``, or resume.

    ``sample`` shows its glass, and is what it is known by until all of it has been read.
    """
    path = check_target(out)
    source = replace(source, max_hint=fit.n_regions)
    ome_of = partial(
        ome_metadata,
        spacing=source.spacing,
        unit=source.unit,
        placement=placement or Placement(origin=source.metadata.origin),
        time_step=source.metadata.time_step,
        names=names,
        colors=colors,
    )
    with _explaining_a_full_disk(path):
        sampled = _image_digest([tasks.digest_of(source.hinted(each)) for each in sample], source)
        if status(path) == "absent":
            manifest = _begin(path, source, fit, model_digest, sampled)
        else:
            manifest = Manifest.read(path)
            _check_same_job(path, manifest, source, model_digest)
        store = Store(path, manifest.layout)
        if manifest.finished:
            _check_finished(store, manifest, source, fit, progress)
            if (ome_of(store.layout), definition) != (store.ome(), manifest.definition):
                replace(manifest, definition=definition).write(path, ome_of(store.layout))
            store.tidy()
        else:
            _check_same_image(path, manifest.image == sampled)
            manifest = replace(manifest, definition=definition)
            emptiness = Emptiness.of(fit, sample, progress.span(0, 0))
            _complete(store, manifest, source, fit, emptiness, ome_of(store.layout), progress)
    return open_store(path)


@contextmanager
def _explaining_a_full_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise OSError(
            error.errno,
            f"There is no space left for {path}. Free some and repeat the run: it will resume, "
            "and keep the tiles that are finished.",
        ) from error


def _begin(path: Path, source: Source, fit: Fit, model_digest: str, sampled: str) -> Manifest:
    size = choose_tile(source, fit)
    layout = Layout.plan(source.label_axes, source.n_frames, source.shape, size, source.steps)
    manifest = Manifest(__version__, layout, model_digest, sampled)
    path.mkdir(parents=True, exist_ok=True)
    manifest.write(path)
    return manifest


def _check_same_job(path: Path, manifest: Manifest, source: Source, model_digest: str) -> None:
    """Refuse what can be refused without reading a pixel."""
    layout = manifest.layout
    extent = source.label_axes, source.n_frames, source.shape
    if (layout.axes, layout.n_frames, layout.shape) != extent:
        raise InputError(
            f"{path} holds the labels of another image, of another shape. {CHOOSE_ANOTHER}"
        )
    if manifest.model != model_digest:
        raise InputError(
            f"{path} holds the labels of another model: one fitted to another image, or with "
            f"other settings. {CHOOSE_ANOTHER}"
        )
    if not manifest.finished and manifest.release != __version__:
        raise InputError(
            f"{path} was begun by napari-teamseg {manifest.release}, whose tiles may not match "
            f"this version's. Finish it with that version. Or else: {CHOOSE_ANOTHER}"
        )


def _check_finished(
    store: Store, manifest: Manifest, source: Source, fit: Fit, progress: Progress
) -> None:
    """Make sure that a finished store is what this run would have written."""
    scheduler = Scheduler.active()
    grid = tiles(source.n_frames, source.shape, store.layout.tile)
    inside = _inside_mask(scheduler, grid, source, progress.span(0, 0.1))
    pixels = Pixels(source, store.layout.tile, shared_memory=scheduler.shares_memory)
    read = scheduler.map(tasks.digest, inside, progress.span(0.1, 0.8), pixels)
    digests = {tile.name: digest for tile, digest in zip(inside, read, strict=True)}
    image = _image_digest([digests.get(tile.name, EMPTY) for tile in grid], source)
    _check_same_image(store.path, manifest.image == image)
    found = scheduler.map(partial(tasks.audit, store, fit.n_regions), grid, progress.span(0.8, 1))
    if joined(tally.digest if tally else "damaged" for tally in found) != manifest.labels:
        raise InputError(
            f"The labels in {store.path} were edited or damaged after they were finished, so they "
            f"are left untouched. {CHOOSE_ANOTHER}"
        )


def _check_same_image(path: Path, same: bool) -> None:
    if not same:
        raise InputError(
            f"{path} holds the labels of another image: its pixels, its mask, its hints or the "
            f"proportions of its pixels differ. {CHOOSE_ANOTHER}"
        )


def _complete(
    store: Store,
    manifest: Manifest,
    source: Source,
    fit: Fit,
    emptiness: Emptiness,
    ome: dict[str, Any],
    progress: Progress,
) -> None:
    scheduler = Scheduler.active()
    grid = tiles(source.n_frames, source.shape, store.layout.tile)
    halo = label.halo(fit, source.steps)
    pixels = Pixels(source, store.layout.tile, halo, shared_memory=scheduler.shares_memory)
    inside = _inside_mask(scheduler, grid, source, progress.span(0, CHECKED / 2))

    # An earlier run's tiles count if they were made from these very pixels, and are still whole.
    receipts = store.receipts()
    claimed = [tile for tile in grid if tile.name in receipts]
    check = partial(tasks.check_tile, store, fit.n_regions, halo)
    checked = scheduler.map(check, claimed, progress.span(CHECKED / 2, CHECKED), pixels)
    _check_same_image(store.path, "another image" not in checked)
    done = {t.name: r for t, r in zip(claimed, checked, strict=True) if isinstance(r, Receipt)}
    if status(store.path) == "finished":  # by another run, meanwhile
        _check_finished(store, Manifest.read(store.path), source, fit, progress.span(CHECKED, 1))
        return

    lease = Lease.take(store.path)
    scheduler = replace(scheduler, on_stop=lease.release)
    try:
        begun = receipts | {tile.name for tile in inside}
        todo = [tile for tile in grid if tile.name in begun and tile.name not in done]
        work = partial(tasks.label_tile, store, lease, fit, emptiness, halo)
        made = scheduler.map(work, todo, progress.span(CHECKED, LABELLED), pixels)
        done |= {tile.name: receipt for tile, receipt in zip(todo, made, strict=True)}
        filled = [tile for tile in grid if tile.name in done and done[tile.name].pixels != EMPTY]
        _build_pyramid(scheduler, store, lease, filled, progress.span(LABELLED, 1))

        counts = np.zeros((source.n_frames, fit.n_regions), np.int64)
        for tile in filled:
            counts[tile.frame] += done[tile.name].labels.counts
        every = [done.get(tile.name) for tile in grid]
        image = _image_digest([each.pixels if each else EMPTY for each in every], source)
        labels = joined(each.labels.digest if each else EMPTY for each in every)
        lease.check()
        store.finish(replace(manifest, image=image, labels=labels, counts=counts.tolist()), ome)
    finally:
        lease.release()


def _inside_mask(
    scheduler: Scheduler, grid: list[Tile], source: Source, progress: Progress
) -> list[Tile]:
    """A small region of interest on a large slide should not cost a read of the slide."""
    if source.mask is None:
        return grid
    mask = Pixels(source, grid[0].shape, shared_memory=scheduler.shares_memory, roles=["mask"])
    covered = scheduler.map(tasks.mask_covers, grid, progress, mask)
    return [tile for tile, keep in zip(grid, covered, strict=True) if keep]


def _build_pyramid(
    scheduler: Scheduler, store: Store, lease: Lease, labelled: list[Tile], progress: Progress
) -> None:
    levels = range(1, len(store.layout.strides))
    chunks = {level: store.layout.chunks_over(labelled, level) for level in levels}
    done, total = 0, sum(map(len, chunks.values()))
    for level, boxes in chunks.items():
        step = progress.span(done / total, (done + len(boxes)) / total)
        scheduler.map(partial(tasks.shrink, store, lease, level), boxes, step)
        done += len(boxes)


def _image_digest(digests: list[str], source: Source) -> str:
    # The steps weigh the borders, so the same pixels with other steps get other labels.
    steps = [f"{step:.{STEP_DIGITS}g}" for step in source.steps]
    return joined([*steps, *digests])
