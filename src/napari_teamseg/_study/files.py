"""The visible files of a study's images, and the rule that none of someone else's is lost."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from .._api.pipeline import ResultData
from .._base.errors import InputError
from .._base.progress import Progress
from .._image.axes import reorder
from .._io import label_file, model_file
from .._io.file_array import close_files
from .._io.labels import read_record, write_image
from .._io.outlines import write_outlines
from .._io.overlay import LONGEST_SIDE, write_overlay
from .._io.read import ImageFile, read_image
from .._io.rois import write_rois
from .._model.legend import Legend
from .._tiled.store import status
from . import drawings
from .data import Opened, StudyData
from .inputs import EDITS, IMAGE_MODEL, LABELS, OUTLINES, OVERLAY, STORE
from .records import StudyImage, digest, key_of

REMOVED = "removed"
"""The folder to which a file is moved if it is in the way and may be someone's work."""

MOST_COPIED = 2**31
"""Bytes of an image with no file of its own that are copied into a study."""

_EXPORTS = {
    "strokes": "strokes/{}_hints.ome.tif",
    "mask": "masks/{}_mask.ome.tif",
    "rois": "rois/{}_rois.ome.tif",
    "corrections": "{}" + EDITS,
}


def path_of(study: StudyData, image: StudyImage, ending: str) -> Path:
    return study.folder / (image.stem + ending)


def wanted(study: StudyData) -> list[str]:
    """The endings of the files that each image gets."""
    settings = study.contents.settings
    optional = {OVERLAY: not study.is_temporary, OUTLINES: settings.geojson}
    optional[IMAGE_MODEL] = settings.separately
    return [LABELS, *(ending for ending, is_wanted in optional.items() if is_wanted)]


def files_key(image: StudyImage, regions: Legend) -> str:
    """Of what an image's files show beyond its model's labels."""
    return digest(regions, key_of(image.corrections))


def set_aside(study: StudyData, path: Path) -> Path:
    """Move a file out of the way, unless it is one of the study's images."""
    if any(image.file == path.as_posix() for image in study.contents.images.values()):
        raise InputError(f"The input {path} would be overwritten. Choose another folder.")
    names = (f"{number}_{path.name}" if number > 1 else path.name for number in count(1))
    target = next(p for name in names if not os.path.lexists(p := study.folder / REMOVED / name))
    target.parent.mkdir(exist_ok=True)
    close_files()
    return path.rename(target)


def clear(study: StudyData, image: StudyImage, endings: Iterable[str]) -> None:
    """Remove an image's files. Any that the study did not write are set aside."""
    for path in (path_of(study, image, ending) for ending in endings):
        if not os.path.lexists(path):
            continue
        if path.name.endswith(STORE) and status(path) != "foreign" and not path.is_symlink():
            shutil.rmtree(path)
        elif _is_ours(path, image):
            close_files()
            path.unlink()
        else:
            set_aside(study, path)


def _is_ours(path: Path, image: StudyImage) -> bool:
    """Labels that were saved again from napari or elsewhere lack the study's mark."""
    if image.result is None or not path.is_file():
        return False
    if not path.name.endswith(LABELS):
        return True
    record = read_record(path)
    return record is not None and ("study" in record or bool(image.result.labels_path))


def write_results(
    study: StudyData,
    image: StudyImage,
    opened: Opened,
    result: ResultData,
    endings: list[str],
    progress: Progress,
) -> None:
    source, model, axes = result.source, result.model, result.source.label_axes
    for index, ending in enumerate(endings):
        path, step = path_of(study, image, ending), progress.part(index, len(endings))
        if ending == LABELS:
            if os.path.lexists(path) and not _is_ours(path, image):
                set_aside(study, path)
            more = {"study": image.name}
            label_file.save(result.labels, source, model, path, opened.placement, step, more=more)
        elif ending == OVERLAY:
            pixels, own = opened.source.image, opened.source.axes
            levels = result.levels or [result.labels]
            labels = levels[_enough_for_an_overlay([level.shape for level in levels], axes)]
            write_overlay(
                _coarse_pixels(opened.file) if opened.file else pixels,
                own,
                reorder(labels, axes, opened.source.label_axes),
                model.colors,
                path,
                names=model.names,
                alpha=opened.source.alpha,
                progress=step,
            )
        elif ending == OUTLINES:
            (dz, *scale), (_, depth, *extent) = opened.placement.downsample, opened.full_shape
            write_outlines(
                result.labels,
                model.names,
                model.colors,
                path,
                axes=axes,
                scale=scale,
                extent=extent,
                z_scale=dz,
                depth=depth if "Z" in axes else None,
                progress=step,
            )
        else:
            model_file.write(model, path)


def exports_key(study: StudyData, image: StudyImage) -> str:
    """Empty if the image has nothing to export."""
    own = [getattr(image, kind) for kind in _EXPORTS]
    drawn = [one for one in own if one and not one.is_given and not study.is_temporary]
    regions = study.contents.regions
    return (
        drawn and digest([(key_of(d), drawings.heirs(d, regions).tolist()) for d in drawn])
    ) or ""


def export(study: StudyData, image: StudyImage, opened: Opened, progress: Progress) -> None:
    """Write what a person has drawn as files that other programs, and the command's flags, read."""
    key, contents, source, names = exports_key(study, image), study.contents, opened.source, []
    if key == image.exports_key:
        return
    for kind, pattern in _EXPORTS.items():
        drawn, name = getattr(image, kind), pattern.format(image.stem)
        if not key or drawn is None or drawn.is_given or not drawn.lies_on(opened.full_shape):
            continue
        as_outlines = kind == "rois" and drawn.kind == "shapes"
        names.append(name := name.replace(".ome.tif", ".geojson") if as_outlines else name)
        path = study.folder / name
        path.parent.mkdir(exist_ok=True)
        if path.exists() and name not in image.exports:
            set_aside(study, path)
        study.set_image(image.name, exports=tuple(dict.fromkeys((*image.exports, *names))))
        study.commit()
        if as_outlines:
            write_rois(
                [s.outline for s in drawings.shapes_in(study, drawn, drawn.full_shape)], path
            )
            continue
        values: Any = drawings.mask_on(study, drawn, opened)
        if drawn.regions:
            values = drawings.in_labels(study, drawn, contents.regions).on_source(source)
        label_file.save(values, source, None, path, opened.placement, progress)
    for name in set(image.exports) - set(names):
        (study.folder / name).unlink(missing_ok=True)
    study.set_image(image.name, exports_key=key, exports=tuple(names))


def copy_array(study: StudyData, image: StudyImage, opened: Opened) -> None:
    """Give an image that has no file one in the study, if it is whole and not too large."""
    source = opened.source
    size = source.n_pixels * source.n_stored * source.dtype.itemsize
    if size > MOST_COPIED or (source.n_frames, *source.shape) != opened.full_shape:
        return
    path = study.folder / "images" / f"{image.stem}.ome.tif"
    path.parent.mkdir(exist_ok=True)
    rgb = source.axes.endswith("C") and source.n_stored in (3, 4) and not source.metadata.channels
    write_image(replace(source, image=np.asarray(source.image)), rgb, path)

    def copied(now: StudyImage) -> StudyImage:
        is_same = now.fingerprint == image.fingerprint and now.reading == image.reading
        return replace(now, file=path.as_posix()) if is_same else now

    study.update_image(image.name, copied)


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
