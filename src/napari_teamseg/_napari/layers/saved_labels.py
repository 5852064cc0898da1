"""Reopen our label files and stores as Labels layers, with all that they hold."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels

from ..._api.classes import model_of
from ..._base.errors import InputError, TeamsegWarning
from ..._image.axes import reorder
from ..._image.metadata import Metadata
from ..._io import label_file
from ..._io.labels import read_record
from ..._io.read import ImageFile, read_image
from ..._measure.tally import Counts
from ..._model.data import ModelData
from ..._study.earlier.label_files import model_beside
from ..._study.paths import stem_of
from ..._tiled.layout import Placement
from ..._tiled.store import open_store, status
from .. import compat
from .colormaps import OPACITY, colormap
from .export_info import ExportInfo
from .file_layers import geometry, lazy, sizes_of
from .result_layer import (
    EXPORT_INFO,
    MODEL,
    REMARKS,
    Remarks,
    ResultLayer,
    checksum,
    features,
    finest,
)

MOST_IN_MEMORY = 2**29
"""Bytes of labels that one opening loads, so that they can be painted. The rest stay on disk."""


class _Saved(NamedTuple):
    levels: list[Any]
    counts: Counts | None
    record: dict[str, Any]
    """As `read_record` gives it. Only the names are always there."""


def is_saved_labels(path: Path) -> bool:
    return status(path) in ("finished", "unfinished") if path.is_dir() else bool(read_record(path))


def labels_layers(paths: Sequence[Path]) -> list[Labels]:
    """Only the last, which napari selects, is shown: those of several images lie on each other."""
    layers: list[Labels] = []
    room, failures = MOST_IN_MEMORY, []
    for path in paths:
        try:
            layers.append(_layer(path, room))
        except InputError as error:
            failures.append(error)
            continue
        room -= finest(layers[-1]).nbytes * layers[-1].editable
    if failures and not layers:
        raise failures[0]
    for layer in layers[:-1]:
        layer.visible = False
    for failure in failures:
        warnings.warn(str(failure), TeamsegWarning, stacklevel=2)
    return layers


def _layer(path: Path, room: int) -> Labels:
    file, (levels, counts, record) = _stored(path) if path.is_dir() else _tiff(path, room)
    axes, names = file.axes, tuple(record["names"])
    sizes, unit, placement = sizes_of(file), file.unit, Placement(origin=file.origin)
    if "origin" in record:
        sizes, unit = dict(zip("ZYX", record["spacing"] or (), strict=False)), record["unit"]
        placement = Placement(tuple(record["downsample"]), tuple(record["origin"]))
    z, y, x = (sizes.get(axis, 1.0) for axis in "ZYX")
    scale, shift = placement.grid((z, y, x) if sizes else None)
    steps = dict(zip("ZYX", placement.downsample, strict=True))
    info = ExportInfo(
        axes,
        (),
        axes,
        {axis: sizes.get(axis, 1.0) for axis in axes if axis != "T"},
        unit,
        start=(0,) * len(axes),
        factors=tuple(steps.get(axis, 1.0) for axis in axes),
        origin=placement.origin,
        names=names,
        metadata=Metadata(
            time_step=file.time_step,
            name=record.get("image", path.name),
            mask=record.get("mask", ""),
        ),
        exclude_glass=bool(record.get("exclude_glass")),
    )
    model = _model(path, record)
    counts = info.count(levels[0], max(len(names), 1)) if counts is None else counts
    on_disk = not isinstance(levels[0], np.ndarray)
    layer = Labels(
        levels if len(levels) > 1 else levels[0],
        multiscale=len(levels) > 1,
        name=stem_of(path),
        opacity=OPACITY,
        colormap=colormap(),
        metadata={EXPORT_INFO: replace(info, stored_counts=counts if on_disk else None)},
        **geometry(axes, dict(zip("ZYX", scale, strict=True)), unit, shift, file.time_step),
    )
    layer.editable = layer.editable and not on_disk
    if model is None:
        _keep_table(layer, counts)
    else:
        remarks = Remarks(answers=label_file.check_in(record))
        layer.metadata.update({MODEL: model_of(model), REMARKS: remarks})
        ResultLayer.adopt(layer, counts)
    if record["colors"] is not None:
        layer.colormap = colormap(record["colors"][: counts.shape[1]])
    return layer


def _tiff(path: Path, room: int) -> tuple[ImageFile, _Saved]:
    file, record = read_image(path, indices=True), read_record(path)
    if record is None:
        raise InputError(f"{path} has been saved by another program. Open it as an image.")
    if file.data.size * file.data.dtype.itemsize <= room:
        return file, _Saved([np.asarray(file.data)], None, record)
    files = (read_image(path, level=level, indices=True) for level in range(len(file.shapes)))
    return file, _Saved([lazy(each.data, file.axes) for each in files], None, record)


def _stored(path: Path) -> tuple[ImageFile, _Saved]:
    stored, file = open_store(path), read_image(path)
    levels = [reorder(level, stored.axes, file.axes) for level in stored.levels]
    record = {"names": stored.names, "colors": stored.colors, "model": stored.definition}
    return file, _Saved(levels, stored.counts, record)


def _model(path: Path, record: dict[str, Any]) -> ModelData | None:
    if not record.get("model"):
        return model_beside(path, record["names"])
    try:
        return label_file.model_in(record, path)
    except ValueError as error:
        warnings.warn(f"The labels are opened without their model. {error}", TeamsegWarning, 2)
        return None


def _keep_table(layer: Labels, counts: Counts) -> None:
    """Without a model there is no `ResultLayer`, but the table must still follow the brush."""
    info, counted = layer.metadata[EXPORT_INFO], [checksum(finest(layer))]

    def publish(layer: Labels, counts: Counts) -> None:
        layer.features = features(
            info.measurement(finest(layer), counts.sum(0, keepdims=True), None)
        )

    def on_edit(event: Any) -> None:
        data = finest(event.source)
        if info.describes(data) and (now := checksum(data)) != counted[0]:
            counted[0] = now
            publish(event.source, info.count(data, counts.shape[1]))

    publish(layer, counts)
    compat.on_labels_edited(layer, on_edit)
