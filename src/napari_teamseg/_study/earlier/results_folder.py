"""Read a folder of results that the command or the dock of version 0.1 or 0.2 wrote."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..._api.pipeline import ResultData
from ..._base.errors import InputError, Message
from ..._base.progress import SILENT
from ..._core.options import Options
from ..._io import model_file
from ..._io.exports import label_file
from ..._io.exports.labels import read_record
from ..._io.roi_files.read import read_rois
from ..._model.data import ModelData
from .. import paths
from ..images import annotating, identity, listing, side_files
from ..images.run_length import RunLengthLabels
from ..model import history
from ..store import schema
from ..store.records import (
    Contents,
    Identity,
    ImageResult,
    Inputs,
    OpenedImage,
    PixelVersion,
    Reading,
    StudyImage,
    digest,
)
from ..store.writer import Draft
from . import results

RUN = "run.json"
"""The index of such a folder, in its hidden subfolder."""

_MOST_SEARCHED = 50  # folders beside a folder of results in which its images are looked for
_FINGERPRINT_LENGTH = 64  # the image's comes first, and then those of its side files


def read(draft: Draft, folder: Path, run: Mapping[str, Any]) -> None:
    flags = run["settings"]
    flag_of = {field.name: f"--{field.name.replace('_', '-')}" for field in fields(Options)}
    options = Options(**{name: flags[flag] for name, flag in flag_of.items() if flag in flags})
    if flags["--separately"]:
        draft.apply(history.with_model_for_each_image, options)
    else:
        draft.apply(history.with_given_model, model_file.read(folder / paths.RECORDS / paths.MODEL))
    draft.apply(
        Contents.with_settings,
        reading=_reading(flags),
        exclude_glass=flags["--exclude-glass"],
        intensities=bool(flags.get("--intensities")),
        expects=tuple(kind for kind in ("mask", "rois") if flags.get(f"--{kind}")),
        batch_flags=flags,
    )
    for name in (paths.MODEL, paths.TABLE):
        results.list_published(draft, name, folder / paths.RECORDS / name)
    add_images(draft, folder, run, is_linked=False)
    _find_images(draft, folder)

    contents = draft.contents
    fit = replace(contents.fit, flags=tuple(run.get("flags", ())))
    if not flags["--model"]:
        names = list(contents.images)
        made_from = history.fit_inputs(contents, names) if len(names) == 1 else {}
        warnings = _messages(run["warnings"])
        fit = replace(
            fit, options=options, fitted_on=tuple(names), made_from=made_from, warnings=warnings
        )
    draft.apply(lambda contents: replace(contents, fit=fit))


def add_images(draft: Draft, folder: Path, run: Mapping[str, Any], *, is_linked: bool) -> None:
    """Add the new images of a run, with their results, corrections and checks.

    A folder ``is_linked`` if it is not the study's own, but one that a saved study was applied to.
    """
    records = folder / paths.RECORDS
    finished = [stem for stem in run["images"] if (records / f"{stem}.done").exists()]
    names = _names_in(records / paths.TABLE)
    name_of = dict(zip(finished, names, strict=True)) if len(names) == len(finished) else {}
    shared_model = None
    if not run["settings"]["--separately"]:
        shared_model = model_file.read(records / paths.MODEL)
    for stem, fingerprints in run["images"].items():
        done = json.loads((records / f"{stem}.done").read_bytes()) if stem in finished else {}
        name = done.get("name") or name_of.get(stem, stem)
        if name not in draft.contents.images:
            version = PixelVersion(fingerprints[:_FINGERPRINT_LENGTH])
            image = StudyImage(
                name,
                stem,
                reading=_reading(run["settings"]) if is_linked else Reading(),
                identity=Identity((version,), has_sampled_ids=True),
                batch_digest=digest(fingerprints) if done else "",
            )
            draft.apply(with_listed, image)
        if done and draft.contents.image(name).result is None:
            _add_result(draft, name, folder, stem, run, done, shared_model, is_linked)


def with_listed(contents: Contents, image: StudyImage) -> Contents:
    """The command that puts an image at the end of the list."""
    if any(other.stem == image.stem for other in contents.images.values()):
        image = replace(image, stem=f"{image.stem}_2")
    return replace(contents, images={**contents.images, image.name: image})


def look_in(draft: Draft, folder: Path) -> None:
    """Find missing images in a folder, by their names. These versions noted no paths."""
    if listing.missing(draft.contents):
        files = paths.find_images([folder], recursive=False)[0]
        listing.relink_by_name(draft, paths.each_scene(files), SILENT)


def _add_result(
    draft: Draft,
    name: str,
    folder: Path,
    stem: str,
    run: Mapping[str, Any],
    done: Mapping[str, Any],
    shared_model: ModelData | None,
    is_linked: bool,
) -> None:
    flags = run["settings"]
    path = folder / (stem + paths.LABELS)
    record = read_record(path)
    if not record:
        return
    model = shared_model or model_file.read(folder / (stem + paths.IMAGE_MODEL))
    saved, opened = results.read_labels(path, model, record, name)
    mask_name = record.get("mask", "") if flags["--mask"] else None
    _add_mask_and_rois(draft, name, saved, opened, mask_name, done)
    results.add_corrections(draft, name, folder / (stem + paths.EDITS), opened, {})
    if flags["--level"]:
        _allow_for_level(draft, name, round(saved.source.metadata.downsample))
    _add_first_check(draft, name, [path, folder / (stem + paths.CHECKED)], saved)

    fitted_on_image = flags["--separately"] or (len(run["images"]) == 1 and not flags["--model"])
    store = folder / (stem + paths.STORE)
    result = ImageResult(
        Inputs(),
        results.measurement_of(pd.DataFrame(done["table"]), saved, fitted_on_image),
        _messages(done["warnings"]),
        earlier_labels_path=(store if is_linked and store.exists() else path).as_posix(),
    )
    is_current = not is_linked or model.same_fit(draft.contents.model)
    results.add_result(draft, name, result, saved, is_current)


def _add_first_check(draft: Draft, name: str, files: Sequence[Path], saved: ResultData) -> None:
    """Add the check from the first of these label files that holds one."""
    for path in files:
        record = read_record(path)
        if record and record.get("check"):
            regions = label_file.model_in(record, path).legend
            results.add_check(draft, name, record["check"], regions, saved.source)
            return


def _add_mask_and_rois(
    draft: Draft,
    name: str,
    saved: ResultData,
    opened: OpenedImage,
    mask_name: str | None,
    done: Mapping[str, Any],
) -> None:
    image = draft.contents.image(name)
    if mask_name is not None and image.mask is None:  # it was not kept, but the labels show it
        inside = RunLengthLabels.of(saved.labels > 0, saved.source.label_axes)
        mask = replace(annotating.of_pixels(inside, opened.full_shape, mask_name), is_copy=True)
        draft.apply(Contents.with_image, name, mask=mask)
    if done.get("rois") and image.rois is None:
        with suppress(InputError):
            rois = side_files.of_rois(read_rois(Path(done["rois"]), saved.source), opened)
            draft.apply(Contents.with_image, name, rois=replace(rois, is_copy=True))


def _allow_for_level(draft: Draft, name: str, downsample: int) -> None:
    """The full shape was worked out from a pyramid level, and may be off by one of its pixels."""
    image = draft.contents.image(name)
    for role in ("mask", "rois", "corrections"):
        if annotation := getattr(image, role):
            draft.apply(
                annotating.with_annotation, name, role, replace(annotation, tolerance=downsample)
            )


def _find_images(draft: Draft, folder: Path) -> None:
    beside = sorted(path for path in folder.parent.iterdir() if path.is_dir() and path != folder)
    for place in (folder, folder.parent, *beside[:_MOST_SEARCHED]):
        with suppress(OSError, InputError):
            look_in(draft, place)
    # An unfinished run may have noted only the stems of its images.
    images = [_named_after_file(image) for image in draft.contents.images.values()]
    by_name = {image.name: image for image in images}
    if len(by_name) == len(images):
        draft.apply(lambda contents: replace(contents, images=by_name))


def _named_after_file(image: StudyImage) -> StudyImage:
    if not image.file or image.name != image.stem:
        return image
    return identity.renamed(image, image.path.name)


def _reading(flags: Mapping[str, Any]) -> Reading:
    spacing = tuple(flags["--spacing"]) if flags["--spacing"] else None
    return Reading(flags["--axes"], flags["--level"], spacing, flags["--unit"])


def _messages(stored: Sequence[Any]) -> tuple[Message, ...]:
    """Version 0.1 stored a text, and 0.2 a cause followed by remedies."""
    lists = ([message] if isinstance(message, str) else message for message in stored)
    return tuple(
        schema.read_message({"cause": cause, "remedies": remedies}) for cause, *remedies in lists
    )


def _names_in(table: Path) -> list[str]:
    if not table.exists():
        return []
    names = pd.read_csv(table, usecols=["image"], dtype=str)["image"].unique()
    return [name.removeprefix("'") for name in names]
