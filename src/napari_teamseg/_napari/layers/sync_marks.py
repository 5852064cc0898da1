"""Tell whether an image's layers or its study have changed since the two were last in sync.

The study holds the work, and a layer only shows it: closing a layer takes nothing away.

A mark is a value that changes whenever a part of an image does. Each part (its reading, mask,
strokes, ROIs, corrections and answers) has one mark for the layers and one for the study. If the
layers' mark has changed, `to_study` carries the change over. If the study's has, `to_layers` does.
"""

from __future__ import annotations

from collections.abc import Hashable

from napari.layers import Shapes

from ..._model import legend
from . import changes
from .images import rois
from .open_image import ANSWERS, CORRECTIONS, STROKES, OpenImage

READING = "reading"
"""The part that says how the image is read. The others are the roles of its annotations."""


def set_in_sync(image: OpenImage, part: str) -> None:
    """Record that the layers and the study now agree on this part."""
    image.layer_marks[part] = _in_layers(image, part)
    image.study_marks[part] = _in_study(image, part)


def has_changed_in_layers(image: OpenImage, part: str) -> bool:
    return part not in image.layer_marks or image.layer_marks[part] != _in_layers(image, part)


def has_changed_in_study(image: OpenImage, part: str) -> bool:
    return part not in image.study_marks or image.study_marks[part] != _in_study(image, part)


def forget(image: OpenImage, part: str) -> None:
    image.layer_marks.pop(part, None)
    image.study_marks.pop(part, None)


def _in_layers(image: OpenImage, part: str) -> Hashable:
    if part == READING:
        return image.reading_key()
    if part == CORRECTIONS:
        return None if image.result is None else image.result.counted_checksum
    layer = image.layer(part)
    if part == ANSWERS:
        return changes.version(layer)
    shapes = (image.every_plane, *rois.names_of(layer)) if isinstance(layer, Shapes) else None
    return changes.version(layer), shapes, changes.version(image.image), image.axes


def _in_study(image: OpenImage, part: str) -> Hashable:
    assert image.study is not None
    contents = image.study.contents
    record = contents.images.get(image.name)
    if record is None:
        return None
    if part == READING:
        return contents.reading(record)
    if part == ANSWERS:
        return record.teaching and record.teaching.key, record.identity.pixels_id, contents.regions
    annotation = getattr(record, part)
    labels: tuple[Hashable, ...] = ()
    if part == STROKES and annotation is not None:
        labels = tuple(annotation.labels_among(contents.regions).tolist())
    if part == CORRECTIONS and image.displayed is not None:
        regions = legend.with_regions_of(image.displayed.result.model.legend, contents.regions)
        labels = tuple(legend.ids_of(regions))
    key = None if annotation is None else annotation.key
    return key, labels
