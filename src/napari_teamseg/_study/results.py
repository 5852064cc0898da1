"""One image's labels in a study: keep them with their rows and files, and read them back."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from .._api import match_channels, pipeline
from .._api.image_cache import ImageCache
from .._api.pipeline import ResultData
from .._base.boxes import Box
from .._base.errors import InputError
from .._base.lazy import LazyArray
from .._base.progress import Progress
from .._image.arrays import read_box
from .._image.axes import reorder
from .._image.crop import Crop
from .._image.metadata import Metadata
from .._image.rois import Rois
from .._image.source import Source
from .._io import label_file
from .._io.labels import read_record
from .._io.model_file import checksum_of
from .._io.read import read_image
from .._measure.table import Measurement, ModelInfo, measure
from .._measure.tally import pieces, tally
from .._model import legend
from .._model.legend import Legend
from .._tiled.layout import Placement
from .._tiled.store import open_store, status
from . import answers, drawings, files, images
from .data import Opened, StudyData
from .inputs import IMAGE_MODEL, LABELS, OUTLINES, OVERLAY, STORE
from .painting import Painting, shape_of
from .records import Drawn, ImageResult, Note, PointSet, StudyImage

MOST_IN_MEMORY = 2**28
"""Pixels of labels that are read whole, and so can be painted on."""

NOT_APPLIED = "corrections not applied"


def keep(study: StudyData, name: str, key: str, raw: ResultData, progress: Progress) -> None:
    """Take a model's labels of an image. ``key`` is the `Contents.labels_key` that they had."""
    with study.writing(progress):
        contents, image = study.contents, study.image(name)
        opened = images.open_image(study, contents, image)
        # A dock's layers may know less of the pixel size than the study does.
        metadata = replace(raw.source.metadata, name=name, mask=opened.source.metadata.mask)
        own: dict[str, Any] = {
            "spacing": opened.source.spacing,
            "unit": opened.source.unit,
            "metadata": metadata,
        }
        raw = replace(raw, source=replace(raw.source, **own))
        if image.result and image.result.labels_key == key and contents.is_labelled(image):
            _finish(study, image, opened, raw, image.result, progress)
            return
        model = ModelInfo.of(raw.model, is_own=contents.is_own(image) or contents.model is None)
        found = replace(Measurement.of_counts(raw.counts, raw.source, model), flags=raw.flags)
        result = ImageResult(key, found, tuple(map(Note.of, raw.warnings)), doubt=raw.doubt)
        _finish(study, image, opened, raw, result, progress)


def refresh(study: StudyData, name: str, progress: Progress) -> None:
    """Bring an image's rows and files up to date from the labels that it has."""
    with study.writing(progress):
        contents, image = study.contents, study.image(name)
        if image.result is not None:
            opened = images.open_image(study, contents, image)
            _finish(study, image, opened, load(study, image, opened), image.result, progress)


def lacking_files(study: StudyData, image: StudyImage) -> list[str]:
    """The endings of the files that are missing, or that show other regions or corrections."""
    assert image.result is not None
    regions = legend.following(image.result.measurement.model.regions, study.contents.regions)
    if image.result.files_key != files.files_key(image, regions):
        outlined = files.path_of(study, image, OUTLINES).exists()
        return list(dict.fromkeys([*files.wanted(study), *([OUTLINES] if outlined else [])]))
    return [e for e in files.wanted(study) if not files.path_of(study, image, e).exists()]


def load(study: StudyData, image: StudyImage, opened: Opened) -> ResultData:
    """An image's labels as its model gave them, with the study's names and merges."""
    result, source = image.result, opened.source
    assert result is not None
    source = _sliced(source, result)
    path, store = files.path_of(study, image, LABELS), files.path_of(study, image, STORE)
    if image.store_key.startswith(result.labels_key) and status(store) == "finished":
        path = store if open_store(store).definition else path
    elif result.labels_path:
        path = Path(result.labels_path)

    levels, record = None, None
    if path.is_dir():
        stored = open_store(path)
        levels = [reorder(level, stored.axes, source.label_axes) for level in stored.levels]
        labels, record = levels[0], {"model": stored.definition}
    else:
        labels, record = labels_on(path, source.label_axes), read_record(path)
    if record is None:
        raise InputError(f"{path} has been saved by another program. Move it, and run again.")
    if labels.shape != source.label_shape:
        raise InputError(f"{path} does not have the shape of {image.name}. Run the study again.")
    model = label_file.model_in(record, path) if record.get("model") else study.contents.model
    if model is None:
        raise InputError(f"{path} holds no model. Fit the study again.")
    if not record.get("model"):  # version 0.1, whose labels have no merges
        labels = legend.mapped(
            legend.lookup(result.measurement.model.regions, model.legend), labels
        )
    if levels is None and labels.size <= MOST_IN_MEMORY:
        labels = np.array(labels)
    if levels is None and result.covered is not None:
        under = drawings.in_labels(study, result.covered, model.legend)
        labels = drawings.corrected(labels, _like(under, source, labels), False)[0]

    found = result.measurement
    notes = tuple(note.message for note in result.warnings)
    flags = tuple(flag for flag in found.flags if flag != NOT_APPLIED)
    source, counts = match_channels.for_model(source, model), np.zeros((0, 0), np.int64)
    raw = ResultData(model, source, labels, counts, notes, levels, flags=flags)
    return following(raw, study.contents.regions)


def reopened(study: StudyData, name: str, progress: Progress) -> tuple[ResultData, Opened]:
    """`load`, as if the labels had just been found. Without the image, nothing can be read."""
    contents, image = study.contents, study.image(name)
    opened = opened_or_not(study, image)
    raw = load(study, image, opened)
    assert image.result is not None
    if raw.levels is not None and image.corrections is None:
        counts = np.array(image.result.measurement.following(contents.regions).whole.pixels)[:, 1:]
    else:
        counts = counted(raw, progress.span(0, 0.5))
    if not isinstance(opened.source.image, _Absent):
        cache = ImageCache(raw.source)
        own = image.result.measurement.model.is_own
        raw = replace(raw, source=pipeline.prepared(cache, raw.model, own, progress.span(0.5, 1)))
    return replace(raw, counts=counts), opened


def counted(result: ResultData, progress: Progress) -> NDArray[np.int64]:
    """(T, K), with further columns for any labels that were painted above the model's."""
    counts = tally(result.labels, result.source, None, False, progress).pixels[:, 1:]
    return np.pad(counts, ((0, 0), (0, max(result.model.n_regions - counts.shape[1], 0))))


def following(result: ResultData, regions: Legend) -> ResultData:
    """With the names, colours and merges that ``regions`` have for any of its own."""
    model = result.model.following(regions)
    if model.n_regions == result.model.n_regions:
        return replace(result, model=model)
    lookup = legend.lookup(result.model.legend, model.legend)
    levels = result.levels and [legend.mapped(lookup, level) for level in result.levels]
    counts = legend.pooled(lookup, result.counts)
    labels = levels[0] if levels else legend.mapped(lookup, result.labels)
    return replace(result, model=model, labels=labels, levels=levels, counts=counts)


def with_corrections(
    study: StudyData, image: StudyImage, raw: ResultData, opened: Opened
) -> tuple[ResultData, Any]:
    """The result with those corrections that apply, and these in its shape, or None.

    Its counts stay as they were.
    """
    made, is_all = drawings.corrections_of(study, image, raw.model.legend, opened.full_shape)
    if not is_all:
        raw = replace(raw, flags=(*raw.flags, NOT_APPLIED))
    if made is None or (image.result and image.result.only_slice):  # those are in its labels
        return raw, None
    masked = image.mask is not None
    labels, edits = drawings.corrected(raw.labels, _like(made, raw.source, raw.labels), masked)
    return replace(raw, labels=labels, levels=None), edits


def labels_at(labels: Any, source: Source, points: PointSet, rois: Rois | None) -> tuple[int, ...]:
    """The label under each point; 0 for a point of the whole study's check outside the ROIs."""
    found = []
    for t, z, y, x in answers.places_on(points, shape_of(source)).tolist():
        at = dict(zip("TZYX", (t, z, y, x), strict=True))
        box: Box = slice(z, z + 1), slice(y, y + 1), slice(x, x + 1)
        counts = rois is None or points.order is None or drawings.inside(rois, t, box).all()
        found.append(int(labels[tuple(at[axis] for axis in source.label_axes)]) if counts else 0)
    return tuple(found)


def in_rois(labels: Any, source: Source, rois: Rois, progress: Progress) -> tuple[int, ...]:
    """The pixels of each label from 1 that lie in any ROI. Overlaps count once."""
    counts = np.zeros(legend.N_LABELS + 1, np.int64)
    for frame, box in pieces(source.n_frames, source.shape, progress):
        if (inside := drawings.inside(rois, frame, box)).any():
            block = read_box(labels, source.label_axes, frame, box)[..., 0]
            counts += np.bincount(block[inside], minlength=len(counts))
    return tuple(np.trim_zeros(counts[1:], "b").tolist())


def labels_on(path: Path, axes: str) -> Any:
    """A label file's values with these axes, and lazy."""
    file = read_image(path, indices=True)
    return reorder(_lazy(file.data), file.axes, axes)


def opened_or_not(study: StudyData, image: StudyImage) -> Opened:
    """The image of a result, or a stand-in if that is missing or no longer has its shape."""
    contents, result = study.contents, image.result
    if result is None:
        why = f" {image.failure.message}" if image.failure else " Run the study first."
        raise InputError(f"{image.name} has no result.{why}")
    with suppress(InputError):
        opener = images.open_image if contents.is_labelled(image) else images.open_plain
        opened = opener(study, contents, image)
        if shape_of(_sliced(opened.source, result)) == result.measurement.image.shape:
            return opened
    return _stand_in(study, image)


def _stand_in(study: StudyData, image: StudyImage) -> Opened:
    """What is known of an image from its result. Reading a pixel is an error that says why."""
    assert image.result is not None
    info, model = image.result.measurement.image, study.contents.model
    sides = {a: n for a, n in zip("TZYX", info.shape, strict=True) if n > 1 or a in "YX"}
    sides["C"] = model.fit.encoder.n_channels if model else 1
    absent = _Absent(list(sides.values()), images.not_found([image]))
    metadata = Metadata(name=image.name, mask=info.whole, scenes=info.scenes)
    source = Source(absent, "".join(sides), spacing=info.spacing, unit=info.unit, metadata=metadata)
    drawn = image.corrections or image.rois or image.mask or image.strokes
    full_shape = drawn.full_shape if drawn else info.shape
    return Opened(replace(source, exclude_glass=info.exclude_glass), full_shape, Placement())


def _finish(
    study: StudyData,
    image: StudyImage,
    opened: Opened,
    raw: ResultData,
    result: ImageResult,
    progress: Progress,
) -> None:
    """Whenever a kill comes, each file that exists is of the labels that the record names."""
    contents, is_new = study.contents, result is not image.result
    raw = following(raw, contents.regions)
    final, edits = with_corrections(study, image, raw, opened)
    if is_new or not contents.is_current(image):
        result = _measured(study, image, opened, final, edits, result, progress.span(0, 0.4))
    else:
        result = replace(result, measurement=result.measurement.following(contents.regions))
    if edits is not None and raw.levels is None:
        result = replace(result, covered=_covered(study, raw, edits, result, opened))
    key = files.files_key(image, raw.model.legend)

    if is_new:
        stale = [] if image.store_key.startswith(result.labels_key) else [STORE]
        files.clear(study, image, [LABELS, OVERLAY, OUTLINES, IMAGE_MODEL, *stale])
        image = replace(image, result=replace(result, files_key=key))
    elif image.result is not None:
        image = replace(image, result=replace(image.result, covered=result.covered))
    study.set_image(image.name, result=image.result)
    study.commit()

    endings = lacking_files(study, image)
    files.write_results(study, image, opened, final, endings, progress.span(0.4, 0.95))
    files.export(study, image, opened, progress.span(0.95, 1))
    labels_path = "" if LABELS in endings and raw.levels is None else result.labels_path
    result = replace(result, files_key=key, labels_path=labels_path)
    study.set_image(image.name, result=result, failure=None)
    study.commit()


def _measured(
    study: StudyData,
    image: StudyImage,
    opened: Opened,
    final: ResultData,
    edits: Any,
    result: ImageResult,
    progress: Progress,
) -> ImageResult:
    contents, source, before = study.contents, final.source, result.measurement
    rois = drawings.rois_of(study, image, opened)
    model = ModelInfo.of(final.model, checksum_of(final.model), before.model.is_own)
    intensities, step = contents.settings.means, progress.span(0, 0.8)
    if rois or intensities or edits is not None or not final.counts.size:
        found, notes = measure(final.labels, source, model, rois, intensities, step)
    else:
        found, notes = Measurement.of_counts(final.counts, source, model), []
    notes += [note.message for note in image.rois.notes] if image.rois else []
    if rois is None and "rois" in contents.settings.expects:
        notes.append("It has no ROIs, so it was measured as a whole.")
    if NOT_APPLIED in final.flags:
        notes.append(
            "Some corrections were made on other regions or on another image, so they were not "
            "applied. They are kept in the study."
        )
    edited = 0 if edits is None else int((edits > 0).sum())
    found = replace(
        found, image=before.image, flags=final.flags, edited=edited, version=before.version
    )
    return replace(
        result,
        measurement=found,
        rows_key=contents.rows_key(image),
        row_warnings=tuple(map(Note.of, notes)),
        in_rois=in_rois(final.labels, source, rois, progress.span(0.8, 1)) if rois else None,
        at_points={p.id: labels_at(final.labels, source, p, rois) for p in image.checks},
    )


def _covered(
    study: StudyData, raw: ResultData, edits: Any, result: ImageResult, opened: Opened
) -> Drawn | None:
    """The model's labels under these corrections, and under any that the file may still show."""
    where = edits > 0
    if result.covered is not None:
        where |= _like(drawings.painting_in(study, result.covered), raw.source, edits) > 0
    under = where * (raw.labels + (raw.labels == 0) * np.uint8(drawings.ERASED))
    painting = Painting.of(under, raw.source.label_axes)
    return drawings.repainted(study, None, painting, raw.model.legend, opened.full_shape)


def _sliced(source: Source, result: ImageResult) -> Source:
    if not result.only_slice or isinstance(source.image, _Absent):
        return source
    at = [result.only_slice.get(axis) for axis in source.axes]
    sides = zip(at, source.image.shape, strict=True)
    box = [range(length) if i is None else range(i, i + 1) for i, length in sides]
    hidden = [n for n, axis in enumerate(source.axes) if at[n] is not None and axis in "TZ"]
    axes = "".join(axis for n, axis in enumerate(source.axes) if n not in hidden)
    plain = source.with_mask(None).with_hints(None)
    return replace(plain, image=Crop([source.image], box, hidden), axes=axes)


def _like(painting: Painting, source: Source, labels: Any) -> Any:
    """A painting on an image's pixels, and lazy if its labels are."""
    values = painting.on_source(source)
    return np.asarray(values) if isinstance(labels, np.ndarray) else _lazy(values, labels.chunks)


def _lazy(array: Any, chunks: Any = None) -> Any:
    chunks = chunks or (*[1] * (array.ndim - 2), 2048, 2048)
    empty = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, chunks, name=False, fancy=False, meta=empty)  # type: ignore[no-untyped-call]


class _Absent(LazyArray):
    def __init__(self, shape: list[int], why: str) -> None:
        super().__init__(shape, np.uint8)
        self._why = why

    def _read(self, box: list[range]) -> NDArray[Any]:
        raise InputError(self._why)
