"""Label an image into a store: digest the pixels, label the missing tiles, build the pyramid."""

from __future__ import annotations

import errno
import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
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
from .._image.source import Source
from . import tasks
from .budget import choose_tile
from .inputs import Pixels
from .layout import Layout, Placement, ome_metadata
from .lease import Lease
from .manifest import Manifest
from .schedule import Scheduler
from .store import Store, Stored, check_target, open_store, status
from .tasks import EMPTY, TileSummary
from .tiles import Tile, tiles

# Where the digests, the check of earlier tiles and the labelling end on the progress bar: roughly
# their shares of the time on an RGB slide. The pyramid takes the rest.
DIGESTED, CHECKED, LABELLED = 0.06, 0.07, 0.97
MASK_SHARE = 0.25  # of the digests: one byte for each pixel beside three
STEP_DIGITS = 7  # a pixel size that was converted between units differs beyond these

CHOOSE_ANOTHER = "Choose another folder, or delete this one to start again."


def label_to_store(
    source: Source,
    fit: Fit,
    out: str | os.PathLike[str],
    *,
    model_digest: str,
    names: Sequence[str],
    colors: Any,
    definition: str | None = None,
    progress: Progress = SILENT,
    placement: Placement | None = None,
) -> Stored:
    """Label a prepared ``source`` tile by tile into the OME-Zarr ``out``, or resume."""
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
        if status(path) == "absent":
            manifest = _begin(path, source, fit, model_digest)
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
            _complete(store, manifest, source, fit, ome_of(store.layout), definition, progress)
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


def _begin(path: Path, source: Source, fit: Fit, model_digest: str) -> Manifest:
    size = choose_tile(source, fit)
    layout = Layout.plan(source.label_axes, source.n_frames, source.shape, size, source.steps)
    manifest = Manifest(__version__, layout, model_digest)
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
    digests = _digests(scheduler, grid, source, progress.span(0, 0.8))
    _check_same_image(store.path, manifest, _image_digest(digests, source))
    found = scheduler.map(partial(tasks.audit, store, fit.n_regions), grid, progress.span(0.8, 1))
    if _joined(tally.digest if tally else "damaged" for tally in found) != manifest.labels:
        raise InputError(
            f"The labels in {store.path} were edited or damaged after they were finished, so they "
            f"are left untouched. {CHOOSE_ANOTHER}"
        )


def _check_same_image(path: Path, manifest: Manifest, digest: str) -> None:
    if manifest.image not in (None, digest):
        raise InputError(
            f"{path} holds the labels of another image: its pixels, its mask, its hints or the "
            f"proportions of its pixels differ. {CHOOSE_ANOTHER}"
        )


def _complete(
    store: Store,
    manifest: Manifest,
    source: Source,
    fit: Fit,
    ome: dict[str, Any],
    definition: str | None,
    progress: Progress,
) -> None:
    scheduler = Scheduler.active()
    grid = tiles(source.n_frames, source.shape, store.layout.tile)
    try:
        digests = _digests(scheduler, grid, source, progress.span(0, DIGESTED))
    except InputError:
        store.discard_if_unused()
        raise
    image = _image_digest(digests, source)
    # Read again: the digests take long, and another run may have used the store meanwhile.
    model_digest, manifest = manifest.model, Manifest.read(store.path)
    _check_same_job(store.path, manifest, source, model_digest)
    _check_same_image(store.path, manifest, image)
    if manifest.finished:
        return

    lease = Lease.take(store.path)
    scheduler = replace(scheduler, on_stop=lease.release)
    try:
        manifest = replace(manifest, image=image)
        manifest.write(store.path)
        wanted = [tile for tile, digest in zip(grid, digests, strict=True) if digest != EMPTY]
        done = _finished_tiles(scheduler, store, wanted, fit, progress.span(DIGESTED, CHECKED))

        todo = [tile for tile in wanted if tile.name not in done]
        halo = label.halo(fit, source.steps)
        tallies = scheduler.map(
            partial(tasks.label_tile, store, lease, fit, halo),
            todo,
            progress.span(CHECKED, LABELLED),
            Pixels(source, store.layout.tile, halo, shared_memory=scheduler.shares_memory),
        )
        done |= {tile.name: tally for tile, tally in zip(todo, tallies, strict=True)}
        _build_pyramid(scheduler, store, lease, wanted, progress.span(LABELLED, 1))

        counts = np.zeros((source.n_frames, fit.n_regions), np.int64)
        for tile in wanted:
            counts[tile.frame] += done[tile.name].counts
        labels = _joined(done[t.name].digest if t.name in done else EMPTY for t in grid)
        lease.check()
        manifest = replace(manifest, labels=labels, counts=counts.tolist(), definition=definition)
        store.finish(manifest, ome)
    finally:
        lease.release()


def _digests(
    scheduler: Scheduler, grid: list[Tile], source: Source, progress: Progress
) -> list[str]:
    """Read the image once, to know it again later and to learn which tiles need no cut."""
    pixels = partial(Pixels, source, grid[0].shape, shared_memory=scheduler.shares_memory)
    inside = grid
    if source.mask is not None:
        # A small region of interest on a large slide should not cost a read of the slide.
        mask = pixels(roles=["mask"])
        covered = scheduler.map(tasks.mask_covers, grid, progress.span(0, MASK_SHARE), mask)
        inside = [tile for tile, keep in zip(grid, covered, strict=True) if keep]
        progress = progress.span(MASK_SHARE, 1)
    found = scheduler.map(tasks.digest, inside, progress, pixels())
    if all(digest == EMPTY for digest in found):
        raise InputError(
            "Nothing is left to analyse: every pixel is masked, transparent, glass or not a "
            "number. Check the mask and the image."
        )
    by_name = {tile.name: digest for tile, digest in zip(inside, found, strict=True)}
    return [by_name.get(tile.name, EMPTY) for tile in grid]


def _finished_tiles(
    scheduler: Scheduler, store: Store, wanted: list[Tile], fit: Fit, progress: Progress
) -> dict[str, TileSummary]:
    """The tiles of earlier runs whose labels on disk are those that their receipts promise."""
    receipts = store.receipts()
    claimed = [tile for tile in wanted if tile.name in receipts]
    found = scheduler.map(partial(tasks.audit, store, fit.n_regions), claimed, progress)
    return {
        tile.name: tally
        for tile, tally in zip(claimed, found, strict=True)
        if tally and tally.digest != EMPTY and tally.digest == receipts[tile.name]
    }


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


def _joined(digests: Iterable[str]) -> str:
    return hashlib.sha256(",".join(digests).encode()).hexdigest()


def _image_digest(digests: list[str], source: Source) -> str:
    # The steps weigh the borders, so the same pixels with other steps get other labels.
    steps = [f"{step:.{STEP_DIGITS}g}" for step in source.steps]
    return _joined([*steps, *digests])
