"""Label one image of a batch and write its files."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._api import edits, pipeline, tables
from .._api.edits import Edits
from .._api.image_cache import ImageCache
from .._api.memory import fits_in_memory
from .._api.pipeline import ResultData
from .._base.errors import InputError
from .._base.progress import Progress
from .._core.options import Options
from .._image.source import Source
from .._io import label_file, model_file
from .._io.labels import read_record
from .._io.outlines import write_outlines
from .._io.overlay import LONGEST_SIDE, write_overlay
from .._io.read import ImageFile, read_image
from .._measure.check import Points
from .._measure.tally import tally
from .._model.data import ModelData
from .._tiled.layout import Placement
from .folder import Folder
from .inputs import CHECKED, EDITS, LABELS, OUTLINES, OVERLAY, STORE, Input, fingerprint
from .opening import Opened

# Larger images go tile by tile even where memory would do: about 2 GB is all that a batch should
# take, and a run of minutes should be resumable within an image.
MOST_PIXELS_IN_MEMORY = 2**25


def label_image(
    image: Opened,
    model: Options | ModelData,
    own: bool,
    folder: Folder,
    tiled: bool,
    progress: Progress,
) -> ResultData:
    source, store = image.source, folder.result(image.input, STORE)
    tiled = (
        tiled
        or store.exists()
        or source.n_pixels > MOST_PIXELS_IN_MEMORY
        or not fits_in_memory(source, model if isinstance(model, Options) else model.chosen_options)
    )
    out, placement = store if tiled else None, Placement(image.file.downsample, image.file.origin)
    return pipeline.run(ImageCache(source), model, progress, out=out, placement=placement, own=own)


def keep_edits(
    image: Input, folder: Folder, made: Edits | None, source: Source, model: ModelData
) -> None:
    """For later runs to lay on their labels. They are in the labels of ``model``."""
    path = folder.result(image, EDITS)
    if made is None:
        path.unlink(missing_ok=True)
        return
    folder.path.mkdir(parents=True, exist_ok=True)
    more = {"fingerprint": fingerprint(image.file or image.path)}
    label_file.save(made, source, model, path, more=more)


def stored_edits(
    image: Input, folder: Folder, model: ModelData, shape: tuple[int, ...]
) -> Edits | None:
    """In the labels of ``model``; None unless there are some of its regions and this image."""
    path = folder.result(image, EDITS)
    record = read_record(path)
    if record is None or record.get("fingerprint") != fingerprint(image.file or image.path):
        return None
    values = np.asarray(read_image(path, indices=True).data)
    if values.shape != tuple(length for length in shape if length > 1):
        return None
    return edits.translated(
        values.reshape(shape), label_file.model_in(record, path).legend, model.legend
    )


def with_edits(image: Opened, result: ResultData, folder: Folder) -> tuple[ResultData, int]:
    """With any corrections that were made by hand to earlier labels, and their number."""
    path = folder.result(image.input, EDITS)
    if not path.exists():
        return result, 0
    made = stored_edits(image.input, folder, result.model, result.labels.shape)
    if made is None:
        note = (
            f"The corrections in {path.name} were made on other regions or another image, so they "
            "were not applied. Apply the model that they were made with, or remove that file."
        )
        return replace(result, flags=(*result.flags, "corrections not applied")).warning(note), 0
    if image.source.mask is not None:  # what was painted outside it does not count
        made = made * (np.asarray(result.labels) > 0)
    labels = edits.applied(result.labels, made)
    return replace(result, labels=labels, levels=None), int(np.count_nonzero(made))


def record_of(
    image: Opened,
    result: ResultData,
    intensities: bool,
    edited: int,
    progress: Progress,
    check: Points | None = None,
) -> dict[str, Any]:
    """What a folder keeps about a finished image: its rows of the table, and its warnings."""
    model, source, counts = result.model, result.source, result.counts
    if edited:
        counts = tally(result.labels, source, None, False).pixels[:, 1:]
    if image.rois or intensities or edited or check is not None:
        table, notes = tables.reported(
            result.labels, model, source, image.rois, intensities, check, progress
        )
    else:
        table, notes = tables.counted(counts, model, source), []
    table = tables.with_origin(table, source, model_file.checksum_of(model))
    if result.flags:
        table["flag"] = "; ".join(result.flags)
    if edited:
        table["edited_pixels"] = edited
    pixels = np.pad(counts.sum(axis=0), (0, model.n_regions))[: model.n_regions]
    return {
        "name": image.input.name,
        "table": table.to_dict("list"),
        "pixels": pixels.tolist(),
        "rois": image.rois_path and str(image.rois_path),
        "warnings": [*result.warnings, *notes],
    }


def write_files(
    image: Opened,
    result: ResultData,
    paths: dict[str, Path],
    progress: Progress,
    check: Points | None = None,
) -> None:
    """Write the files in ``paths``, which are keyed by their endings."""
    source, file = image.source, image.file
    names, colors = result.model.names, result.model.colors
    axes = source.label_axes
    steps = {ending: progress.part(i, len(paths)) for i, ending in enumerate(paths)}
    for ending in paths.keys() & {LABELS, CHECKED}:
        placement = Placement(file.downsample, file.origin)
        label_file.save(
            result.labels,
            source,
            result.model,
            paths[ending],
            placement,
            steps[ending],
            check=check,
        )
    if OVERLAY in paths:
        levels = result.levels or [result.labels]
        write_overlay(
            _coarse_pixels(file),
            file.axes,
            levels[_enough_for_an_overlay([level.shape for level in levels], axes)],
            colors,
            paths[OVERLAY],
            names=names,
            alpha=file.alpha,
            progress=steps[OVERLAY],
        )
    if OUTLINES in paths:
        write_outlines(
            result.labels,
            names,
            colors,
            paths[OUTLINES],
            axes=axes,
            scale=file.downsample[1:],
            extent=[file.shapes[0][file.axes.index(axis)] for axis in "YX"],
            z_scale=file.downsample[0],
            depth=file.shapes[0][file.axes.index("Z")] if "Z" in file.axes else None,
            progress=steps[OUTLINES],
        )


def _coarse_pixels(file: ImageFile) -> Any:
    """A level of the file's own pyramid, if one spares reading the whole slide again."""
    level = _enough_for_an_overlay(list(file.shapes), file.axes)
    if level > file.level:
        with suppress(InputError):  # the results do not depend on that level
            coarse = read_image(file.path, level=level, axes=file.axes)
            if coarse.axes == file.axes:
                return coarse.data
    return file.data


def _enough_for_an_overlay(shapes: list[tuple[int, ...]], axes: str) -> int:
    """The coarsest level that fills an overlay."""
    sides = [max(shape[axes.index("Y")], shape[axes.index("X")]) for shape in shapes]
    return max((level for level, side in enumerate(sides) if side >= LONGEST_SIDE), default=0)
