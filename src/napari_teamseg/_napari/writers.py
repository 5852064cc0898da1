"""The formats that File > Save Selected Layers offers for a Labels layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._core.axes import letters_of
from .._core.units import PIXELS
from .._io.table import write_table
from .grid import Grid
from .palette import shown_colors
from .regions import MODEL, SHEET
from .sheet import Sheet


def write_csv(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """The table, measured on the labels as they are now."""
    labels, sheet, model = _finest(data), _sheet(data, meta), meta["metadata"].get(MODEL)
    table = sheet.table(labels, sheet.count(labels, model.n_regions if model else 1), model)
    write_table(table if model else table.drop(columns="estimated_proportion"), path)
    return [path]


def write_geojson(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Outlines for QuPath, in the colours that the layer shows."""
    colors = shown_colors(meta["colormap"])
    _sheet(data, meta).save_outlines(_finest(data), _names(meta), colors, path)
    return [path]


def write_ome_tiff(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """The labels with their axes and pixel size."""
    _sheet(data, meta).save_labels(_finest(data), _names(meta), path)
    return [path]


def _finest(data: Any) -> Any:
    return data[0] if isinstance(data, Sequence) else data


def _names(meta: Mapping[str, Any]) -> list[str]:
    model = meta["metadata"].get(MODEL)
    return [] if model is None else list(model.names)


def _sheet(data: Any, meta: Mapping[str, Any]) -> Sheet:
    """Our own, or for any other Labels layer what its attributes say."""
    own: Sheet | None = meta["metadata"].get(SHEET)
    if own is not None and own.describes(_finest(data)):
        return own
    grid = Grid.from_state(meta)
    axes = letters_of(grid.axis_labels)
    if not {"Y", "X"} <= set(axes) <= set("TZYX") or len(set(axes)) < grid.ndim:
        axes = "TZYX"[-grid.ndim :]  # as napari itself shows unnamed axes
    if len(axes) < grid.ndim:
        raise ValueError(f"{meta['name']!r} has more axes than T, Z, Y and X. Save it as .tif.")
    spatial = [axis for axis, letter in enumerate(axes) if letter != "T"]
    sizes, unit = grid.calibration(spatial)
    spacing = {axes[axis]: size for axis, size in zip(spatial, sizes, strict=True)}
    unit = unit or (PIXELS if set(sizes) == {1.0} else None)
    return Sheet(axes, (), axes, spacing, unit, (0,) * grid.ndim, (1.0,) * grid.ndim)
