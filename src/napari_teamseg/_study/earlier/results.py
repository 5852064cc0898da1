"""Take in one image's labels, rows, corrections and check, as versions 0.1 and 0.2 wrote them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._api.pipeline import ResultData
from ..._image.metadata import Metadata
from ..._image.source import Source
from ..._io import model_file
from ..._io.exports import label_file
from ..._io.exports.labels import read_record
from ..._io.images.read import read_image
from ..._measure.table import OUT_OF_DATE, Measurement, ModelInfo, Rows, measure
from ..._model.data import ModelData
from ..._model.legend import Legend
from ..._tiled.layout import Placement
from .. import paths
from ..images import annotating
from ..images.run_length import RunLengthLabels, shape_of
from ..results import labels, measuring
from ..store import freshness, own_files
from ..store.records import (
    ROLES,
    Contents,
    ImageResult,
    OpenedImage,
    PointAnswers,
    PointSample,
    Shape4,
    WrittenFile,
)
from ..store.writer import Draft

_OLD_DENSITIES = (
    "Its stain densities are those of version 0.2, which could take eosin for DAB and did not "
    "allow for the lamp. Measure it again before you use them."
)


def read_labels(
    path: Path, model: ModelData, record: Mapping[str, Any], name: str
) -> tuple[ResultData, OpenedImage]:
    """Open saved labels, as a result and as a stand-in for their image."""
    file = read_image(path, indices=True)
    values = labels.read_lazily(path, file.axes)
    dz, dy, dx = record.get("downsample", (1, 1, 1))
    source = Source.open(values, axes=file.axes, spacing=file.spacing, unit=file.unit)
    if "spacing" in record:
        spacing = tuple(record["spacing"]) if record["spacing"] else None
        source = replace(source, spacing=spacing, unit=record["unit"])
    metadata = Metadata(name=name, mask=record.get("mask", ""), downsample=dx)
    source = replace(source, metadata=metadata, exclude_glass=bool(record.get("exclude_glass")))
    t, z, y, x = shape_of(source)
    opened = OpenedImage(source, (t, round(z * dz), round(y * dy), round(x * dx)), Placement())
    return ResultData(model, source, values, np.zeros((0, 0), np.int64), ()), opened


def measurement_of(rows: pd.DataFrame, saved: ResultData, fitted_on_image: bool) -> Measurement:
    """The measurement that these rows of a table were made from."""
    first = rows.iloc[0].dropna()
    source = saved.source
    whole_name = source.metadata.mask or "whole image"
    is_whole = rows["roi"].isin([whole_name, "mask"]) if "roi" in rows else rows["label"] > 0
    checksum = first.get("model_checksum") or model_file.checksum_of(saved.model)
    model = ModelInfo.of(saved.model, checksum, fitted_on_image)
    if is_whole.any():
        measurement = Measurement.of_counts(np.zeros((1, 1), np.int64), source, model)
        measurement = replace(measurement, whole=_rows(rows[is_whole], model, source, by_roi=False))
    else:
        measurement = measure(saved.labels, source, model)[0]
    scenes = tuple(rows.groupby("frame")["scene"].first()) if "scene" in first else ()
    flags = (flag for flag in first.get("flag", "").split("; ") if flag not in ("", OUT_OF_DATE))
    image = replace(measurement.image, normalization=first.get("normalization", ""), scenes=scenes)
    return replace(
        measurement,
        image=image,
        by_roi=None if is_whole.all() else _rows(rows[~is_whole], model, source, by_roi=True),
        flags=tuple(flags),
        edited=int(first.get("edited_pixels", 0)),
        version=first.get("package_version", "0.1.0"),
    )


def add_corrections(
    draft: Draft, name: str, path: Path, opened: OpenedImage, only_slice: Mapping[str, int]
) -> None:
    record = read_record(path)
    image = draft.contents.image(name)
    if record is None or image.corrections is not None or only_slice.keys() & {"Y", "X"}:
        return
    painted = RunLengthLabels.of(labels.read_lazily(path, "TZYX"), "TZYX")
    shape: Shape4 = (*opened.full_shape[:2], *painted.shape[2:]) if only_slice else painted.shape
    painted = painted.placed([only_slice.get(axis, 0) for axis in "TZYX"], shape)
    regions = label_file.model_in(record, path).legend
    pixels_id = record.get("fingerprint", image.identity.pixels_id)
    draft.apply(annotating.with_corrections, name, painted, regions, opened.full_shape, pixels_id)


def add_check(
    draft: Draft, name: str, check: Mapping[str, Any], regions: Legend, source: Source
) -> None:
    image = draft.contents.image(name)
    places = np.zeros((len(check["places"]), 4), np.int64)
    places[:, ["TZYX".index(axis) for axis in source.label_axes]] = check["places"]
    sample = PointSample(
        id=f"earlier {name}",
        area_key=freshness.area_key(draft.contents, image, in_rois=False),
        shape=shape_of(source),
        places=tuple((t, z, y, x) for t, z, y, x in places.tolist()),
        strata=tuple(check["strata"]),
        stratum_sizes=tuple(check["sizes"]),
        answers=(PointAnswers(regions, tuple(check["answers"])),),
    )
    draft.apply(Contents.with_image, name, checks=image.checks or (sample,))


def add_result(
    draft: Draft, name: str, result: ImageResult, saved: ResultData, is_current: bool
) -> None:
    """Give an image its result, and list the files that the earlier version wrote for it."""
    contents = draft.contents
    image = contents.image(name)
    made_from = freshness.inputs_of(contents, image)._replace(reader_revision=1)
    if not is_current:
        made_from = made_from._replace(model="earlier")
    rows = result.measurement.by_roi or result.measurement.whole
    at_points = {
        sample.id: measuring.labels_at(sample, saved.labels, saved.source, None)
        for sample in image.checks
    }
    result = replace(
        result,
        made_from=made_from,
        row_warnings=(_OLD_DENSITIES,) if "od_dab" in rows.means else (),
        labels_at_points=at_points,
    )
    draft.apply(Contents.with_image, name, result=result)

    key = freshness.picture_key(made_from, saved.model.legend, image.corrections)
    file = WrittenFile(key, freshness.labels_key(made_from))
    for ending in paths.ENDINGS:
        draft.apply(own_files.with_file, image.stem + ending, file)
    list_exports(draft, name)


def list_exports(draft: Draft, name: str) -> None:
    """List the files in which an earlier version wrote what was drawn on an image."""
    contents = draft.contents
    image = contents.image(name)
    for role in ROLES:
        annotation = getattr(image, role)
        if annotation is not None and not annotation.is_copy:
            file = WrittenFile(freshness.export_key(annotation, contents.regions))
            draft.apply(
                own_files.with_file, paths.export_name(image.stem, role, annotation.kind), file
            )


def list_published(draft: Draft, name: str, as_written: Path) -> None:
    """List the table or the model, of which ``as_written`` has the bytes that were written."""
    if as_written.is_file():
        digest = own_files.digest_of(as_written)
        draft.apply(own_files.with_file, name, WrittenFile(digest, digest=digest))


def _rows(rows: pd.DataFrame, model: ModelInfo, source: Source, *, by_roi: bool) -> Rows:
    """Turn rows of a table into `Rows`. Each frame or ROI has its labels there in rising order."""
    group = (rows["label"].diff().fillna(0) <= 0).cumsum().to_numpy() - 1
    firsts = rows.groupby(group).first()

    def by_label(column: str, filler: float) -> Any:
        values = np.full((len(firsts), rows["label"].max() + 1), filler)
        values[group, rows["label"]] = rows[column]
        return values

    pixels = by_label("pixels", 0)
    if not by_roi:
        pixels[:, 0] = source.n_pixels // len(pixels) - pixels.sum(axis=1)
    elif "left_out_pixels" in firsts:
        pixels[:, 0] = np.maximum(firsts["left_out_pixels"] - pixels[:, model.ignored].sum(1), 0)
    means = (
        name for name in rows.columns if name.startswith(("mean_", "od_")) and rows[name].any()
    )
    return Rows(
        pixels.tolist(),
        firsts["frame"].tolist() if "frame" in firsts else [0] * len(firsts),
        firsts["roi"].tolist() if by_roi else None,
        {name: by_label(name, np.nan).tolist() for name in means},
    )
