"""Read a study that the dock of version 0.2 saved: study.json, format 1."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..._base.errors import InputError
from ..._core.options import Options
from ..._io import model_file
from ..._io.exports import label_file
from ..._io.exports.labels import read_record
from ..._io.images.read import read_image
from ..._measure.table import ModelInfo, measure
from ..._model import legend
from ..._tiled.store import open_store
from .. import paths
from ..images import annotating, digests, reading
from ..images.annotating import Shape
from ..images.run_length import RunLengthLabels, shape_of
from ..model import history
from ..results import labels
from ..store import schema
from ..store.records import (
    Contents,
    Identity,
    ImageResult,
    Inputs,
    PixelVersion,
    Reading,
    Shape4,
    StudyImage,
)
from ..store.writer import Draft
from . import results, results_folder

INDEX = "study.json"

# An array had no fingerprint. It keeps this empty id, which its result and its answers carry.
_ARRAY = Identity((PixelVersion(""),))

_SAVING_SECONDS = 2  # a file that is newer than the index by more than this has been edited

Entry = Mapping[str, Any]
"""What the index says about one image."""


def read(draft: Draft, folder: Path, index: Mapping[str, Any]) -> None:
    if index["format"] != "napari-teamseg study" or index["version"] != 1:
        raise ValueError("it is not the index of a study")
    if paths.MODEL in index["files"]:
        draft.apply(history.with_given_model, model_file.read(folder / paths.MODEL))
    draft.apply(lambda contents: replace(contents, regions=schema.read_regions(index["regions"])))
    draft.apply(
        Contents.with_settings,
        exclude_glass=index["exclude_glass"],
        intensities=index["intensities"],
        reading=Reading(spacing=_sizes(index["file_pixel_size"])),
    )
    _list_unedited_files(draft, folder)

    table = None
    if (folder / paths.TABLE).exists():
        table = pd.read_csv(folder / paths.TABLE, dtype={"image": str})
    names = [_add_image(draft, folder, entry, table) for entry in index["images"]]
    in_view = names[index["in_view"]] if names else ""
    draft.apply(Contents.with_settings, in_view=in_view)
    _add_linked_results(draft, _existing(folder, index["folders"]["results"]))
    if images_folder := _existing(folder, index["folders"]["images"]):
        results_folder.look_in(draft, images_folder)
    fitted_on = draft.contents.painted
    if not fitted_on and names:
        fitted_on = [in_view]
    draft.apply(_with_fit_record, index, fitted_on)


def _list_unedited_files(draft: Draft, folder: Path) -> None:
    """List the model and the table as the study's own, unless they were edited after saving."""
    saved_at = (folder / INDEX).stat().st_mtime
    for path in (folder / paths.MODEL, folder / paths.TABLE):
        if path.exists() and path.stat().st_mtime <= saved_at + _SAVING_SECONDS:
            results.list_published(draft, path.name, path)


def _with_fit_record(
    contents: Contents, index: Mapping[str, Any], fitted_on: list[str]
) -> Contents:
    made_from = history.fit_inputs(contents, fitted_on)
    if not index["model_is_current"]:
        made_from = {name: inputs._replace(strokes="earlier") for name, inputs in made_from.items()}
    fit = replace(
        contents.fit,
        options=Options(**index["options"]),
        fitted_on=tuple(fitted_on),
        made_from=made_from,
        learned_from=index["taught"],
        alternative=index["alternative"],
        n_merged=index["merged"],
        n_merged_unpainted=index["spare"],
    )
    return replace(contents, fit=fit)


def _add_linked_results(draft: Draft, folder: Path | None) -> None:
    """Take in the folder that the study was applied to, if that still has its regions."""
    if folder is None:
        return
    run = folder / paths.RECORDS / results_folder.RUN
    if not run.is_file():
        return
    with suppress(InputError):
        model = model_file.read(folder / paths.RECORDS / paths.MODEL)
        if legend.share_any(draft.contents.regions, model.legend):
            results_folder.add_images(draft, folder, json.loads(run.read_bytes()), is_linked=True)


def _add_image(draft: Draft, folder: Path, entry: Entry, table: pd.DataFrame | None) -> str:
    """Add an image with all the work on it, and return its name in the study."""
    is_array = "copy" in entry or not entry["path"]
    path = _existing(folder, entry["path"])
    if path is None:
        path = Path(entry["path"][-1] if entry["path"] else "")
    is_scene = path.parent.is_file()
    file = path.parent if is_scene else path
    name = entry["name"] if is_array else path.name
    if name in draft.contents.images:
        name = entry["stem"]
    image = StudyImage(
        name,
        entry["stem"],
        file=file.as_posix() if entry["path"] else "",
        scene=path.name if is_scene else "",
        is_array=is_array,
        reading=_reading(entry, path, is_array),
        identity=_ARRAY if is_array else _identity(file),
    )
    draft.apply(results_folder.with_listed, image)

    axes = entry["setup"]["axes"].upper().replace("C", "")
    lengths = dict(zip(axes, entry["shape"], strict=True))
    t, z, y, x = (lengths.get(axis, 1) for axis in "TZYX")
    _add_annotations(draft, folder, name, entry, (t, z, y, x))
    results.list_exports(draft, name)
    if entry.get("result") is not None:
        _add_result(draft, folder, name, entry, table, (t, z, y, x))
    return name


def _identity(file: Path) -> Identity:
    """Version 0.2 did not note which pixels a saved study was of, so they are taken to be these."""
    try:
        return Identity((PixelVersion(digests.sampled_fingerprint(file)),), has_sampled_ids=True)
    except OSError:
        return Identity()


def _add_annotations(
    draft: Draft, folder: Path, name: str, entry: Entry, full_shape: Shape4
) -> None:
    level_shape = full_shape
    with suppress(InputError):
        opened = reading.open_plain(draft.contents, draft.contents.image(name))
        level_shape = shape_of(opened.source)
    for role in ("mask", "rois", "strokes"):
        layer = entry.get(role, {})
        if layer.get("shapes"):
            shapes = [
                Shape(title, kind, [ring], z, t) for title, kind, ring, z, t in layer["shapes"]
            ]
            annotation = annotating.of_shapes(shapes, level_shape, full_shape, layer["name"])
            draft.apply(annotating.with_annotation, name, role, annotation)
        elif "file" in layer:
            pixels = RunLengthLabels.of(labels.read_lazily(folder / layer["file"], "TZYX"), "TZYX")
            if role == "strokes":
                regions = draft.contents.regions
                draft.apply(
                    annotating.painting_strokes(name, pixels, regions, full_shape, layer["name"])
                )
            else:
                annotation = annotating.of_pixels(pixels, full_shape, layer["name"])
                draft.apply(annotating.with_annotation, name, role, annotation)


def _add_result(
    draft: Draft,
    folder: Path,
    name: str,
    entry: Entry,
    table: pd.DataFrame | None,
    full_shape: Shape4,
) -> None:
    stored = entry["result"]
    path = _existing(folder, stored.get("store") or [stored["labels"]])
    if path is None:
        return
    record = _record_of(path)
    saved, opened = results.read_labels(path, label_file.model_in(record, path), record, name)
    saved = labels.with_regions_of(saved, draft.contents.regions)
    opened = opened._replace(full_shape=full_shape)
    only_slice = {axis: index for axis, index in stored.get("slice", {}).items() if axis != "C"}
    if "edits" in stored:
        results.add_corrections(draft, name, folder / stored["edits"], opened, only_slice)
    if "check" in stored and not only_slice:
        results.add_check(draft, name, stored["check"], saved.model.legend, saved.source)

    rows = None if table is None else table[table["image"].isin([name, f"'{name}", entry["stem"]])]
    if rows is None or rows.empty:
        measurement = measure(saved.labels, saved.source, ModelInfo.of(saved.model))[0]
    else:
        fitted_on_image = draft.contents.painted in ([], [name])
        measurement = results.measurement_of(rows, saved, fitted_on_image)
    result = ImageResult(
        Inputs(), measurement, earlier_labels_path=path.as_posix(), only_slice=only_slice
    )
    results.add_result(draft, name, result, saved, stored["current"] and not only_slice)


def _record_of(path: Path) -> Mapping[str, Any]:
    """What a label file or a store says about its labels."""
    if path.is_dir():
        return {"model": open_store(path).definition}
    return read_record(path) or {}


def _reading(entry: Entry, path: Path, is_array: bool) -> Reading:
    """What was set for a layer, as a way to read its file."""
    setup = entry["setup"]
    sizes, unit = entry["calibration"]
    chosen = Reading(
        level=None if is_array else entry["level"], spacing=_sizes(setup["pixel_size"])
    )
    try:
        file = read_image(path, guess=True)
    except InputError:
        return chosen
    layer_spacing = tuple(sizes[axis] for axis in "ZYX" if axis in sizes)
    differs_from_file = (layer_spacing, unit) != (file.spacing, file.unit)
    if chosen.spacing is None and unit != "pixels" and differs_from_file:
        chosen = replace(chosen, spacing=layer_spacing, unit=unit or "")
    if is_array:
        return chosen
    used = entry.get("channels", ()) if "C" not in setup["axes"] else ()
    channels = tuple(used) if 0 < len(used) < file.size("C") - file.alpha else None
    return replace(chosen, axes=reading.axes_for(file, setup["axes"]), channels=channels)


def _sizes(typed: str) -> tuple[float, ...] | None:
    """Parse a typed pixel size, which may have decimal commas. None if it is empty."""
    return tuple(float(word.rstrip(",").replace(",", ".")) for word in typed.split()) or None


def _existing(folder: Path, choices: Sequence[str]) -> Path | None:
    """The first of these paths that exists. A path may end in the name of a scene."""
    candidates = (Path(os.path.normpath(folder / choice)) for choice in choices)
    return next((path for path in candidates if path.exists() or path.parent.is_file()), None)
