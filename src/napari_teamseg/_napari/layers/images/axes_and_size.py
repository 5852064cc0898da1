"""What a layer, or the file that it came from, says about its axes and its pixel size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._base.errors import InputError, Setting
from ...._image.axes import letters_of, resolve_axes
from ...._image.calibration import (
    PIXELS,
    checked_spacing,
    checked_unit,
    conversion,
    is_uncalibrated,
)
from .file_origin import file_of, levels_of
from .geometry import Geometry

if TYPE_CHECKING:
    from napari.layers import Image

USUAL_CHANNELS = 4
"""An unnamed axis up to this long is guessed to hold channels, a longer one planes."""


def layer_axes(layer: Image, axes: str | None = None) -> str:
    """A letter for each axis of the layer's data, or an error if that would take a guess.

    The C of an RGB layer may be left out of ``axes``, since napari does not count it.
    """
    data = levels_of(layer)[0]
    if layer.rgb and isinstance(axes, str) and "C" not in axes.upper():
        stripped = axes.strip()
        if len(stripped) == layer.ndim:
            axes = stripped + "C"
    names = _names(layer)
    if axes is None and not _is_named(names):
        file = file_of(layer)
        if file is not None:
            declared = (letter for letter in file.axes if file.size(letter) > 1)
            names = tuple(next(declared) if length > 1 else "?" for length in data.shape)
    letters = resolve_axes(data.shape, axes, names)
    if layer.rgb and letters[-1] != "C":
        raise InputError(
            f"{layer.name!r} is an RGB layer, so its last axis is C, but the axes are {letters}. "
            "End the axes with C, or add the image with rgb=False."
        )
    return letters


def guess_axes(layer: Image) -> tuple[str, bool]:
    """The likeliest letters for the layer's data, and whether they are certain."""
    try:
        return layer_axes(layer), True
    except InputError:
        shape = levels_of(layer)[0].shape
    return _fill_in_axes(list(letters_of(_names(layer))), shape), False


def _fill_in_axes(letters: list[str], shape: Sequence[int]) -> str:
    """Guess a letter for each "?": a short last axis is C, then come X and Y, C, Z and T."""
    if "C" not in letters and letters[-1] == "?" and shape[-1] <= USUAL_CHANNELS:
        letters[-1] = "C"
    unnamed = [axis for axis, letter in enumerate(letters) if letter == "?"]
    _name_last_axes("XY", letters, unnamed)
    if "C" not in letters and unnamed:
        shortest = min(reversed(unnamed), key=lambda axis: shape[axis])
        if shape[shortest] <= USUAL_CHANNELS or len(unnamed) > 2:
            letters[shortest] = "C"
            unnamed.remove(shortest)
    _name_last_axes("ZT", letters, unnamed)
    return "".join(letters)


def _name_last_axes(wanted: str, letters: list[str], unnamed: list[int]) -> None:
    """Give each wanted letter that is still missing to the last unnamed axis, in place."""
    for letter in wanted:
        if letter not in letters and unnamed:
            letters[unnamed.pop()] = letter


def pixel_size(
    layer: Image, axes: str, spatial: Sequence[int], spacing: Any = None, unit: str | None = None
) -> tuple[tuple[float, ...], str | None]:
    """The size of a full-resolution pixel along the layer's axes ``spatial``, and its unit.

    The unit is None for a layer that is scaled but does not say in what. ``spacing``, for all of
    the layer's spatial axes, replaces the layer's own; a ``unit`` alone names or converts that.
    """
    grid = Geometry.of(layer)
    unit = checked_unit(unit)
    sizes, layer_unit = grid.calibration(spatial)
    if spacing is not None:
        depth = levels_of(layer)[0].shape[axes.index("Z")] if "Z" in axes else 1
        by_axis = dict(zip("ZYX", checked_spacing(spacing, axes, depth) or (), strict=True))
        return tuple(by_axis[axes[axis]] for axis in spatial), unit
    if not all(grid.is_length(axis) for axis in spatial):
        sizes, layer_unit = _size_of_unitless_layer(layer, axes, spatial, sizes)
    if unit is None or layer_unit is None:
        return sizes, unit or layer_unit
    ratio = conversion(layer_unit, unit)
    if ratio is None:
        raise InputError(
            f"{layer.name!r} is measured in {layer_unit}, not {unit}.",
            Setting("spacing", None, "too"),
        )
    return tuple(size * ratio for size in sizes), unit


def _size_of_unitless_layer(
    layer: Image, axes: str, spatial: Sequence[int], sizes: tuple[float, ...]
) -> tuple[tuple[float, ...], str | None]:
    """The file's pixel size and unit, unless the layer has been scaled to other ``sizes``."""
    is_unscaled = is_uncalibrated(sizes, None)
    file = file_of(layer, axes)
    if file is not None and file.spacing is not None:
        file_axes = [letter for letter in file.axes if letter in "ZYX"]
        by_axis = dict(zip(file_axes, file.spacing, strict=True))
        file_sizes = tuple(by_axis.get(axes[axis], np.nan) for axis in spatial)
        if np.isfinite(file_sizes).all() and (is_unscaled or np.allclose(sizes, file_sizes)):
            return file_sizes, file.unit
    return sizes, PIXELS if is_unscaled else None


def _names(layer: Image) -> tuple[object, ...]:
    """The layer's axis labels, or its array's ``dims`` if the labels do not name all axes."""
    names = (*layer.axis_labels, "c") if layer.rgb else tuple(layer.axis_labels)
    dims = getattr(levels_of(layer)[0], "dims", None)
    return tuple(dims) if dims is not None and not _is_named(names) else names


def _is_named(names: Sequence[object]) -> bool:
    return "?" not in letters_of(names)
