"""Read the saved studies and the folders of results of versions 0.1 and 0.2 as a study.

Nothing is written here. The study is saved in today's format, beside the old files, when it is
first changed.
"""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._api.pipeline import ResultData
from .._base.errors import InputError, Message, Use
from .._base.progress import SILENT
from .._core.options import Options
from .._image.metadata import Metadata
from .._image.source import Source
from .._io import label_file, model_file
from .._io.labels import read_record
from .._io.read import read_image
from .._io.rois import read_rois
from .._measure.table import OUT_OF_DATE, Measurement, ModelInfo, Rows, measure
from .._model import legend
from .._model.data import ModelData
from .._model.legend import Legend, Region
from .._tiled.layout import Placement
from .._tiled.store import open_store
from . import drawings, files, images, results, side_files
from .data import Opened, StudyData
from .drawings import Drawing
from .fit import take_model
from .inputs import (
    CHECKED,
    EDITS,
    IMAGE_MODEL,
    LABELS,
    MODEL,
    RECORDS,
    STORE,
    TABLE,
    find_images,
)
from .painting import Painting, shape_of
from .publish import digest_of
from .records import (
    Contents,
    FitRecord,
    ImageResult,
    Note,
    PointSet,
    Reading,
    Said,
    Shape4,
    StudyImage,
    digest,
)

INDEX, RUN = "study.json", "run.json"

_MOST_SEARCHED = 50  # folders beside a folder of results in which its images are looked for

_OLD_DENSITIES = Note(
    "Its stain densities are those of version 0.2, which could take eosin for DAB and did not "
    "allow for the lamp. Measure it again before you use them."
)


def holds_earlier(folder: Path) -> bool:
    return (folder / INDEX).is_file() or (folder / RECORDS / RUN).is_file()


def read(study: StudyData) -> Contents | None:
    """Fill a study that is still empty. None if its folder holds nothing of an earlier version."""
    folder = study.folder
    if not holds_earlier(folder):
        return None
    is_saved_study = (folder / INDEX).is_file()
    path = folder / INDEX if is_saved_study else folder / RECORDS / RUN
    try:
        content = json.loads(path.read_bytes())
        if is_saved_study:
            _read_saved_study(study, content)
        else:
            _read_results(study, content)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{path} is damaged ({type(error).__name__}: {error}). Restore it from a copy. The "
            "model, the strokes and the labels can also be opened one by one."
        ) from error
    return study.contents


# A folder of results


def _read_results(study: StudyData, run: Mapping[str, Any]) -> None:
    folder, flags = study.folder, run["settings"]
    named = {field.name: f"--{field.name.replace('_', '-')}" for field in fields(Options)}
    options = Options(**{name: flags[flag] for name, flag in named.items() if flag in flags})
    if flags["--separately"]:
        study.set(fit=FitRecord(digest(options), options))
    else:
        take_model(study, model_file.read(folder / RECORDS / MODEL))
    written = {name: digest_of(folder / RECORDS / name) for name in (MODEL, TABLE)}
    study.set_settings(
        reading=_reading(flags),
        exclude_glass=flags["--exclude-glass"],
        intensities=bool(flags.get("--intensities")),
        separately=flags["--separately"],
        expects=tuple(kind for kind in ("mask", "rois") if flags.get(f"--{kind}")),
        flags=flags,
        published={name: (own,) for name, own in written.items() if own},
    )
    _add_results(study, folder, run)
    beside = sorted(path for path in folder.parent.iterdir() if path.is_dir() and path != folder)
    for place in (folder, folder.parent, *beside[:_MOST_SEARCHED]):
        with suppress(OSError, InputError):  # these versions did not note where the images are
            images.relink(study, find_images([place], recursive=False)[0])
    found = study.contents.images.values()  # an unfinished run may have noted only their stems
    listed = [_named(i, i.path.name) if i.file and i.name == i.stem else i for i in found]
    if len({image.name for image in listed}) == len(listed):
        study.set(images={image.name: image for image in listed})
    fit = replace(study.contents.fit, flags=tuple(run.get("flags", ())))
    if not flags["--model"]:
        fitted_on, notes = tuple(study.contents.images), _notes(run["warnings"])
        own_key = study.contents.pixels_key(study.image(fitted_on[0]))
        fit = replace(fit, options=options, fitted_on=fitted_on, own_key=own_key, warnings=notes)
    study.set(fit=fit)


def _named(image: StudyImage, name: str) -> StudyImage:
    if result := image.result:
        found = result.measurement
        result = replace(result, measurement=replace(found, image=replace(found.image, name=name)))
    return replace(image, name=name, result=result)


def _add_results(study: StudyData, folder: Path, run: Mapping[str, Any]) -> None:
    """The images of a run, with their results, corrections and checks, if they are new."""
    flags, names = run["settings"], _names_in(folder / RECORDS / TABLE)
    is_linked = folder != study.folder
    shared = None if flags["--separately"] else model_file.read(folder / RECORDS / MODEL)
    stems = [stem for stem in run["images"] if (folder / RECORDS / f"{stem}.done").exists()]
    in_table = dict(zip(stems, names, strict=True)) if len(names) == len(stems) else {}
    for stem, prints in run["images"].items():
        done = json.loads((folder / RECORDS / f"{stem}.done").read_bytes()) if stem in stems else {}
        name = done.get("name") or in_table.get(stem, stem)
        image = study.contents.images.get(name)
        if image is None:
            taken = any(other.stem == stem for other in study.contents.images.values())
            image = StudyImage(
                name,
                f"{stem}_2" if taken else stem,
                fingerprint=prints[:64],
                given=digest(prints) if done else "",
            )
            image = replace(image, reading=_reading(flags)) if is_linked else image
            study.set(images={**study.contents.images, name: image})
        path, store = folder / (stem + LABELS), folder / (stem + STORE)
        if not done or image.result or not (record := read_record(path)):
            continue
        model = shared or model_file.read(folder / (stem + IMAGE_MODEL))
        raw, opened = _labels_in(path, model, record, name)
        if flags["--mask"] and image.mask is None:  # they were not kept, but the labels show them
            mask = Painting.of(raw.labels > 0, raw.source.label_axes)
            about = {"name": record.get("mask", ""), "is_given": True}
            study.set_image(name, mask=drawings.as_pixels(study, mask, opened.full_shape, **about))
        if done.get("rois") and image.rois is None:
            with suppress(InputError):
                rois = read_rois(Path(done["rois"]), raw.source)
                drawn = side_files.as_drawn(study, rois, opened, is_given=True)
                study.set_image(name, rois=drawn)
        _add_corrections(study, name, folder / (stem + EDITS), opened, {})
        if flags["--level"]:
            now, leeway = study.image(name), round(raw.source.metadata.downsample)
            known = {kind: getattr(now, kind) for kind in ("mask", "rois", "corrections")}
            study.set_image(name, **{k: d and replace(d, leeway=leeway) for k, d in known.items()})
        for own in (path, folder / (stem + CHECKED)):
            if (checked := read_record(own)) and checked.get("check"):
                regions = label_file.model_in(checked, own).legend
                _add_check(study, name, checked["check"], regions, raw.source)
                break
        is_own = shared is None or (len(run["images"]) == 1 and not flags["--model"])
        found = _from_rows(pd.DataFrame(done["table"]), raw, is_own)
        current = not is_linked or model.same_fit(study.contents.model)
        where = store if is_linked and store.exists() else path
        result = ImageResult("", found, _notes(done["warnings"]))
        _add_result(study, name, replace(result, labels_path=where.as_posix()), raw, current)
        if store.exists() and not is_linked:
            study.set_image(name, store_key=study.contents.labels_key(study.image(name)))


def _reading(flags: Mapping[str, Any]) -> Reading:
    spacing = flags["--spacing"] and tuple(flags["--spacing"])
    return Reading(flags["--axes"], flags["--level"], spacing, flags["--unit"])


def _notes(warnings: Sequence[Any]) -> tuple[Note, ...]:
    listed = ([one] if isinstance(one, str) else one for one in warnings)
    return tuple(
        Note.of(Message(cause, *(r if isinstance(r, str) else Use(*r) for r in remedies)))
        for cause, *remedies in listed
    )


def _names_in(table: Path) -> list[str]:
    if not table.exists():
        return []
    names = pd.read_csv(table, usecols=["image"], dtype=str)["image"].unique()
    return [name.removeprefix("'") for name in names]


# A saved study


def _read_saved_study(study: StudyData, content: Mapping[str, Any]) -> None:
    folder = study.folder
    if content["format"] != "napari-teamseg study" or content["version"] != 1:
        raise ValueError("it is not the index of a study")
    if MODEL in content["files"]:
        take_model(study, model_file.read(folder / MODEL))
    regions = tuple(
        Region(one["name"], tuple(one["color"]), frozenset(one["ids"]), one["ignored"])
        for one in content["regions"]
    )
    study.set(regions=regions)
    saved_at = (folder / INDEX).stat().st_mtime
    unedited = (folder / name for name in (MODEL, TABLE) if (folder / name).exists())
    study.set_settings(
        exclude_glass=content["exclude_glass"],
        intensities=content["intensities"],
        reading=Reading(spacing=_sizes(content["file_pixel_size"])),
        published={p.name: (digest_of(p),) for p in unedited if p.stat().st_mtime <= saved_at + 2},
    )
    table = pd.read_csv(folder / TABLE, dtype={"image": str}) if (folder / TABLE).exists() else None
    names = [_add_saved_image(study, entry, table, content["files"]) for entry in content["images"]]
    shown = names[content["in_view"]] if names else ""
    study.set_settings(in_view=shown)

    linked = _existing(folder, content["folders"]["results"])
    if linked and (linked / RECORDS / RUN).is_file():
        with suppress(InputError):
            other = model_file.read(linked / RECORDS / MODEL)
            if legend.share_any(regions, other.legend):
                _add_results(study, linked, json.loads((linked / RECORDS / RUN).read_bytes()))
    if place := _existing(folder, content["folders"]["images"]):
        images.relink(study, find_images([place], recursive=False)[0])

    contents = study.contents
    fitted_on = tuple(contents.painted or [shown][: len(names)])
    is_current = content["model_is_current"]
    inputs = {n: contents.inputs_key(study.image(n)) if is_current else "" for n in fitted_on}
    fit = replace(
        contents.fit,
        options=Options(**content["options"]),
        fitted_on=fitted_on,
        inputs=inputs,
        own_key=contents.pixels_key(study.image(fitted_on[0])) if fitted_on else "",
        taught=content["taught"],
        choice=content["alternative"],
        n_merged=content["merged"],
        n_spare=content["spare"],
    )
    study.set(fit=fit)


def _add_saved_image(
    study: StudyData, entry: Mapping[str, Any], table: pd.DataFrame | None, written: Sequence[str]
) -> str:
    folder, about, stem = study.folder, entry.get("result"), entry["stem"]
    is_array = "copy" in entry or not entry["path"]
    path = _existing(folder, entry["path"]) or Path(entry["path"][-1] if entry["path"] else "")
    file, scene = (path.parent, path.name) if path.parent.is_file() else (path, "")
    name = entry["name"] if is_array else path.name
    name = stem if name in study.contents.images else name
    image = StudyImage(name, stem, file.as_posix() if entry["path"] else "", scene, is_array)
    image = replace(image, reading=_reading_of(entry, path, is_array))
    image = replace(
        image, exports=tuple(n for n in written if f"/{stem}_" in n and "labels/" not in n)
    )
    study.set(images={**study.contents.images, name: image})
    images.look(study, [name])

    axes = "".join(a for a in entry["setup"]["axes"].upper() if a != "C")
    sides = dict(zip(axes, entry["shape"], strict=True))
    t, z, y, x = (sides.get(axis, 1) for axis in "TZYX")
    full_shape = grid = t, z, y, x
    with suppress(InputError):
        grid = shape_of(images.open_plain(study, study.contents, image).source)
    for role in ("mask", "rois", "strokes"):
        if role not in entry:
            continue
        own, drawn = entry[role], None
        if own.get("shapes"):
            shapes = [Drawing(n, kind, [ring], z, t) for n, kind, ring, z, t in own["shapes"]]
            drawn = drawings.as_shapes(study, shapes, grid, full_shape, name=own["name"])
        elif "file" in own:
            painting = Painting.of(results.labels_on(folder / own["file"], "TZYX"), "TZYX")
            drawn = drawings.as_pixels(study, painting, full_shape, name=own["name"])
            if role == "strokes":
                drawings.set_strokes(study, name, painting, full_shape, name=own["name"])
                continue
        study.set_image(name, **{role: drawn})
    if about is None:
        return name

    where = _existing(folder, about.get("store") or [about["labels"]])
    if where is None:
        return name
    record = {"model": open_store(where).definition} if where.is_dir() else read_record(where) or {}
    model, fixed = label_file.model_in(record, where), about.get("slice", {})
    fixed = {axis: index for axis, index in fixed.items() if axis != "C"}
    raw, opened = _labels_in(where, model, record, name)
    raw, opened = (
        results.following(raw, study.contents.regions),
        opened._replace(full_shape=full_shape),
    )
    if "edits" in about:
        _add_corrections(study, name, folder / about["edits"], opened, fixed)
    if "check" in about and not fixed:
        _add_check(study, name, about["check"], raw.model.legend, raw.source)
    rows = None if table is None else table[table["image"].isin([name, f"'{name}", stem])]
    if rows is None or rows.empty:
        found = measure(raw.labels, raw.source, ModelInfo.of(raw.model))[0]
    else:
        found = _from_rows(rows, raw, study.contents.painted in ([], [name]))
    result = ImageResult("", found, labels_path=where.as_posix(), only_slice=fixed)
    _add_result(study, name, result, raw, about["current"] and not fixed)
    return name


def _reading_of(entry: Mapping[str, Any], path: Path, is_array: bool) -> Reading:
    """What was set for a layer, as a way to read its file."""
    setup, (sizes, unit) = entry["setup"], entry["calibration"]
    how = Reading(level=None if is_array else entry["level"], spacing=_sizes(setup["pixel_size"]))
    with suppress(InputError):
        file = read_image(path, guess=True)
        scaled = tuple(sizes[axis] for axis in "ZYX" if axis in sizes)
        if how.spacing is None and unit != "pixels" and (scaled, unit) != (file.spacing, file.unit):
            how = replace(how, spacing=scaled, unit=unit or "")
        if not is_array:
            used = entry.get("channels", ()) if "C" not in setup["axes"] else ()
            channels = tuple(used) if 0 < len(used) < file.size("C") - file.alpha else None
            how = replace(how, axes=images.axes_for(file, setup["axes"]), channels=channels)
    return how


def _sizes(typed: str) -> tuple[float, ...] | None:
    return tuple(float(word.rstrip(",").replace(",", ".")) for word in typed.split()) or None


def _existing(folder: Path, paths: Sequence[str]) -> Path | None:
    """The first that leads somewhere. A path may end in the name of a scene."""
    found = (Path(os.path.normpath(folder / path)) for path in paths)
    return next((path for path in found if path.exists() or path.parent.is_file()), None)


# Either


def _labels_in(
    path: Path, model: ModelData, record: Mapping[str, Any], name: str
) -> tuple[ResultData, Opened]:
    """Saved labels, which stand in for their image."""
    file = read_image(path, indices=True)
    labels, (dz, dy, dx) = results.labels_on(path, file.axes), record.get("downsample", (1, 1, 1))
    source = Source.open(labels, axes=file.axes, spacing=file.spacing, unit=file.unit)
    if "spacing" in record:
        spacing = record["spacing"] and tuple(record["spacing"])
        source = replace(source, spacing=spacing, unit=record["unit"])
    metadata = Metadata(name=name, mask=record.get("mask", ""), downsample=dx)
    source = replace(source, metadata=metadata, exclude_glass=bool(record.get("exclude_glass")))
    t, z, y, x = shape_of(source)
    opened = Opened(source, (t, round(z * dz), round(y * dy), round(x * dx)), Placement())
    return ResultData(model, source, labels, np.zeros((0, 0), np.int64), ()), opened


def _from_rows(rows: pd.DataFrame, raw: ResultData, is_own: bool) -> Measurement:
    """The measurement that these rows of a table were made from."""
    first, model, source = rows.iloc[0].dropna(), raw.model, raw.source
    whole_name = source.metadata.mask or "whole image"
    is_whole = rows["roi"].isin([whole_name, "mask"]) if "roi" in rows else rows["label"] > 0
    info = ModelInfo.of(model, first.get("model_checksum") or model_file.checksum_of(model), is_own)
    if is_whole.any():
        found = Measurement.of_counts(np.zeros((1, 1), np.int64), source, info)
        found = replace(found, whole=_as_rows(rows[is_whole], info, source, by_roi=False))
    else:
        found = measure(raw.labels, source, info, progress=SILENT)[0]
    scenes = tuple(rows.groupby("frame")["scene"].first()) if "scene" in first else ()
    flags = (flag for flag in first.get("flag", "").split("; ") if flag not in ("", OUT_OF_DATE))
    return replace(
        found,
        image=replace(found.image, normalization=first.get("normalization", ""), scenes=scenes),
        by_roi=None if is_whole.all() else _as_rows(rows[~is_whole], info, source, by_roi=True),
        flags=tuple(flags),
        edited=int(first.get("edited_pixels", 0)),
        version=first.get("package_version", "0.1.0"),
    )


def _as_rows(rows: pd.DataFrame, model: ModelInfo, source: Source, *, by_roi: bool) -> Rows:
    group = (rows["label"].diff().fillna(0) <= 0).cumsum().to_numpy() - 1
    firsts = rows.groupby(group).first()

    def wide(name: str, filler: float) -> Any:
        values = np.full((len(firsts), rows["label"].max() + 1), filler)
        values[group, rows["label"]] = rows[name]
        return values

    pixels = wide("pixels", 0)
    if not by_roi:
        pixels[:, 0] = source.n_pixels // len(pixels) - pixels.sum(axis=1)
    elif "left_out_pixels" in firsts:
        pixels[:, 0] = np.maximum(firsts["left_out_pixels"] - pixels[:, model.ignored].sum(1), 0)
    measured = (
        name for name in rows.columns if name.startswith(("mean_", "od_")) and rows[name].any()
    )
    return Rows(
        pixels.tolist(),
        firsts["frame"].tolist() if "frame" in firsts else [0] * len(firsts),
        firsts["roi"].tolist() if by_roi else None,
        {name: wide(name, np.nan).tolist() for name in measured},
    )


def _add_corrections(
    study: StudyData, name: str, path: Path, opened: Opened, fixed: Mapping[str, int]
) -> None:
    record, image = read_record(path), study.image(name)
    if record is None or image.corrections is not None or fixed.keys() & {"Y", "X"}:
        return
    made = Painting.of(results.labels_on(path, "TZYX"), "TZYX")
    shape: Shape4 = (*opened.full_shape[:2], *made.shape[2:]) if fixed else made.shape
    made = made.placed([fixed.get(axis, 0) for axis in "TZYX"], shape)
    regions = label_file.model_in(record, path).legend
    if drawn := drawings.repainted(study, None, made, regions, opened.full_shape):
        drawn = replace(drawn, fingerprint=record.get("fingerprint", image.fingerprint))
        own = [path.name] if path.parent == study.folder else []
        study.set_image(name, corrections=drawn, exports=(*image.exports, *own))


def _add_check(
    study: StudyData, name: str, check: Mapping[str, Any], regions: Legend, source: Source
) -> None:
    image = study.image(name)
    places = np.zeros((len(check["places"]), 4), np.int64)
    places[:, ["TZYX".index(axis) for axis in source.label_axes]] = check["places"]
    points = PointSet(
        "earlier",
        study.contents.area_key(image, in_rois=False),
        shape_of(source),
        tuple((t, z, y, x) for t, z, y, x in places.tolist()),
        tuple(check["strata"]),
        tuple(check["sizes"]),
        (Said(regions, tuple(check["answers"])),),
    )
    study.set_image(name, checks=image.checks or (points,))


def _add_result(
    study: StudyData, name: str, result: ImageResult, raw: ResultData, is_current: bool
) -> None:
    contents, image = study.contents, study.image(name)
    if "od_dab" in (result.measurement.by_roi or result.measurement.whole).means:
        result = replace(result, row_warnings=(*result.row_warnings, _OLD_DENSITIES))
    result = replace(
        result,
        labels_key=contents.labels_key(image) if is_current else "earlier",
        rows_key=contents.rows_key(image),
        files_key=files.files_key(image, raw.model.legend),
        at_points={p.id: results.labels_at(raw.labels, raw.source, p, None) for p in image.checks},
    )
    study.set_image(name, result=result, exports_key=files.exports_key(study, image))
