"""The formats that File > Save Selected Layers offers for a Labels layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._api.classes import unwrap_model
from ..._base.errors import InputError
from ..._image.axes import letters_of
from ..._image.calibration import PIXELS, is_uncalibrated
from ..._image.metadata import Metadata
from ..._io import model_file
from ..._io.table import write_table
from ..._measure.table import ModelInfo
from ..._model.data import ModelData
from ..layers.images.geometry import Geometry
from ..layers.labels.colormaps import shown_colors
from ..layers.labels.export_info import ExportInfo
from ..layers.labels.result_layer import EXPORT_INFO, MODEL, REMARKS, TableNotes


def write_csv(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Write the table, measured on the labels as they are now."""
    labels = _finest(data)
    info = _export_info(data, meta)
    model = _model(meta)
    n_regions = model.n_regions if model else max(len(info.names), 1)
    measurement = info.measurement(labels, info.count(labels, n_regions), model)
    if model is not None:
        model_info = ModelInfo.of(model, model_file.checksum_of(model))
        measurement = replace(measurement, model=model_info)
    write_table(_remarks(meta).table(measurement), path)
    return [path]


def write_geojson(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Write outlines for QuPath, in the colours that the layer shows."""
    info = _export_info(data, meta)
    model = _model(meta)
    colors = shown_colors(meta["colormap"])
    names = model.names if model else info.names
    info.save_outlines(_finest(data), names, colors, path)
    return [path]


def write_ome_tiff(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Write the labels with their calibration, their model, and the colours the layer shows."""
    colors = shown_colors(meta["colormap"])
    answers = _remarks(meta).answers
    info = _export_info(data, meta)
    info.save_labels(_finest(data), _model(meta), colors, path, check=answers)
    return [path]


def _finest(data: Any) -> Any:
    return data[0] if isinstance(data, Sequence) else data


def _remarks(meta: Mapping[str, Any]) -> TableNotes:
    remarks: TableNotes = meta["metadata"].get(REMARKS, TableNotes(fitted_on_image=True))
    return remarks


def _model(meta: Mapping[str, Any]) -> ModelData | None:
    model = meta["metadata"].get(MODEL)
    return None if model is None else unwrap_model(model)


def _export_info(data: Any, meta: Mapping[str, Any]) -> ExportInfo:
    """The `ExportInfo` that we stored in the layer, or else one made from its attributes."""
    stored: ExportInfo | None = meta["metadata"].get(EXPORT_INFO)
    if stored is not None and stored.describes(_finest(data)):
        return stored
    geometry = Geometry.from_state(meta)
    axes = _axes_of(geometry, meta["name"])
    spatial_axes = [axis for axis, letter in enumerate(axes) if letter != "T"]
    sizes, unit = geometry.calibration(spatial_axes)
    if is_uncalibrated(sizes, unit):
        unit = PIXELS
    return ExportInfo(
        axes=axes,
        hidden=(),
        seen_axes=axes,
        spacing={axes[axis]: size for axis, size in zip(spatial_axes, sizes, strict=True)},
        unit=unit,
        start=(0,) * geometry.ndim,
        factors=(1.0,) * geometry.ndim,
        metadata=Metadata(time_step=geometry.time_step(axes), name=meta["name"]),
    )


def _axes_of(geometry: Geometry, layer_name: str) -> str:
    """A letter for each axis of a layer, from its axis labels if they name all axes."""
    axes = letters_of(geometry.axis_labels)
    are_known_letters = {"Y", "X"} <= set(axes) <= set("TZYX")
    if not are_known_letters or len(set(axes)) < geometry.ndim:
        axes = "TZYX"[-geometry.ndim :]  # as napari itself shows unnamed axes
    if len(axes) < geometry.ndim:
        raise InputError(f"{layer_name!r} has more axes than T, Z, Y and X. Save it as .tif.")
    return axes
