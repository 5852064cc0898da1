"""What a layer, or the file that it came from, says about its axes and its pixel size."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.errors import InputError, Use
from ..._image.axes import letters_of, resolve_axes
from ..._image.calibration import PIXELS, checked_spacing, checked_unit, conversion, is_uncalibrated
from .from_file import file_of, levels_of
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
        axes = axes.strip() + "C" if len(axes.strip()) == layer.ndim else axes
    names = _names(layer)
    if axes is None and not _is_named(names) and (file := file_of(layer)) is not None:
        declared = iter(letter for letter in file.axes if file.size(letter) > 1)
        names = tuple(next(declared) if length > 1 else "?" for length in data.shape)
    letters = resolve_axes(data.shape, axes, names)
    if layer.rgb and letters[-1] != "C":
        raise InputError(
            f"{layer.name!r} is an RGB layer, so its last axis is C, which {letters} denies. "
            "End the axes with C, or add the image with rgb=False."
        )
    return letters


def guess_axes(layer: Image) -> tuple[str, bool]:
    """The likeliest letters for the layer's data, and whether they are certain."""
    try:
        return layer_axes(layer), True
    except InputError:
        shape = levels_of(layer)[0].shape
    letters = list(letters_of(_names(layer)))
    if "C" not in letters and letters[-1] == "?" and shape[-1] <= USUAL_CHANNELS:
        letters[-1] = "C"
    unnamed = [axis for axis, letter in enumerate(letters) if letter == "?"]
    for letter in "XY":
        if letter not in letters and unnamed:
            letters[unnamed.pop()] = letter
    if "C" not in letters and unnamed:
        shortest = min(reversed(unnamed), key=lambda axis: shape[axis])
        if shape[shortest] <= USUAL_CHANNELS or len(unnamed) > 2:
            letters[shortest] = "C"
            unnamed.remove(shortest)
    for letter in "ZT":
        if letter not in letters and unnamed:
            letters[unnamed.pop()] = letter
    return "".join(letters), False


def pixel_size(
    layer: Image, axes: str, spatial: Sequence[int], spacing: Any = None, unit: str | None = None
) -> tuple[tuple[float, ...], str | None]:
    """The size of a full-resolution pixel along the layer's axes ``spatial``, and its unit.

    The unit is None for a layer that is scaled but does not say in what. ``spacing``, for all of
    the layer's spatial axes, replaces the layer's own; a ``unit`` alone names or converts that.
    """
    grid, unit = Geometry.of(layer), checked_unit(unit)
    sizes, own = grid.calibration(spatial)
    if spacing is not None:
        depth = levels_of(layer)[0].shape[axes.index("Z")] if "Z" in axes else 1
        given = dict(zip("ZYX", checked_spacing(spacing, axes, depth) or (), strict=True))
        return tuple(given[axes[axis]] for axis in spatial), unit
    if not all(grid.is_length(axis) for axis in spatial):
        own = PIXELS if is_uncalibrated(sizes, None) else None
        file = file_of(layer, axes)
        if file is not None and file.spacing is not None:
            declared = dict(zip([a for a in file.axes if a in "ZYX"], file.spacing, strict=True))
            stated = tuple(declared.get(axes[axis], np.nan) for axis in spatial)
            if np.isfinite(stated).all() and (own == PIXELS or np.allclose(sizes, stated)):
                sizes, own = stated, file.unit
    if unit is None or own is None:
        return sizes, unit or own
    ratio = conversion(own, unit)
    if ratio is None:
        raise InputError(
            f"{layer.name!r} is measured in {own}, not {unit}.", Use("spacing", None, "too")
        )
    return tuple(size * ratio for size in sizes), unit


def _names(layer: Image) -> tuple[object, ...]:
    names = (*layer.axis_labels, "c") if layer.rgb else tuple(layer.axis_labels)
    dims = getattr(levels_of(layer)[0], "dims", None)
    return tuple(dims) if dims is not None and not _is_named(names) else names


def _is_named(names: Sequence[object]) -> bool:
    return "?" not in letters_of(names)
