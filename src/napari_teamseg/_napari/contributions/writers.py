"""The formats that File > Save Selected Layers offers for a Labels layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..._api.classes import data_of
from ..._base.errors import InputError
from ..._image.axes import letters_of
from ..._image.calibration import PIXELS, is_uncalibrated
from ..._image.metadata import Metadata
from ..._io import model_file
from ..._io.table import write_table
from ..._measure.table import ModelInfo
from ..._model.data import ModelData
from ..layers.colormaps import shown_colors
from ..layers.export_info import ExportInfo
from ..layers.geometry import Geometry
from ..layers.result_layer import EXPORT_INFO, MODEL, REMARKS, Remarks


def write_csv(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """The table, measured on the labels as they are now."""
    labels, info, model = _finest(data), _export_info(data, meta), _model(meta)
    n_regions = model.n_regions if model else max(len(info.names), 1)
    found = info.measurement(labels, info.count(labels, n_regions), model)
    if model is not None:
        found = replace(found, model=ModelInfo.of(model, model_file.checksum_of(model)))
    write_table(_remarks(meta).table(found), path)
    return [path]


def write_geojson(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Outlines for QuPath, in the colours that the layer shows."""
    info, model, colors = _export_info(data, meta), _model(meta), shown_colors(meta["colormap"])
    info.save_outlines(_finest(data), model.names if model else info.names, colors, path)
    return [path]


def write_ome_tiff(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """The labels with their calibration, their model, and the colours that the layer shows."""
    colors = shown_colors(meta["colormap"])
    check = _remarks(meta).answers
    _export_info(data, meta).save_labels(_finest(data), _model(meta), colors, path, check=check)
    return [path]


def _finest(data: Any) -> Any:
    return data[0] if isinstance(data, Sequence) else data


def _remarks(meta: Mapping[str, Any]) -> Remarks:
    found: Remarks = meta["metadata"].get(REMARKS, Remarks(is_own=True))
    return found


def _model(meta: Mapping[str, Any]) -> ModelData | None:
    model = meta["metadata"].get(MODEL)
    return None if model is None else data_of(model)


def _export_info(data: Any, meta: Mapping[str, Any]) -> ExportInfo:
    """Our own, or for any other Labels layer what its attributes say."""
    own: ExportInfo | None = meta["metadata"].get(EXPORT_INFO)
    if own is not None and own.describes(_finest(data)):
        return own
    grid = Geometry.from_state(meta)
    axes = letters_of(grid.axis_labels)
    if not {"Y", "X"} <= set(axes) <= set("TZYX") or len(set(axes)) < grid.ndim:
        axes = "TZYX"[-grid.ndim :]  # as napari itself shows unnamed axes
    if len(axes) < grid.ndim:
        raise InputError(f"{meta['name']!r} has more axes than T, Z, Y and X. Save it as .tif.")
    spatial = [axis for axis, letter in enumerate(axes) if letter != "T"]
    sizes, unit = grid.calibration(spatial)
    spacing = {axes[axis]: size for axis, size in zip(spatial, sizes, strict=True)}
    unit = PIXELS if is_uncalibrated(sizes, unit) else unit
    start, factors = (0,) * grid.ndim, (1.0,) * grid.ndim
    metadata = Metadata(time_step=grid.time_step(axes), name=meta["name"])
    return ExportInfo(axes, (), axes, spacing, unit, start, factors, metadata=metadata)
