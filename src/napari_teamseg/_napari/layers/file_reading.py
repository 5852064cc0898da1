"""Say how a study can read from a file what some layers show, and set layers to such a reading."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._image.calibration import PIXELS, conversion
from ..._image.source import Source
from ..._io.read import read_image
from ..._study.images import reading
from ..._study.images.run_length import shape_of
from ..._study.store.records import Reading
from .from_file import from_file
from .open_image import OpenImage
from .result_layer import checksum
from .selection import Selection

_COMPARED = 64  # pixels along the side of the box on which a lazy layer is compared with its file
_MOST_BYTES = 2**27  # that are checked before each live update, in about a tenth of a second


def as_file(selection: Selection) -> tuple[Path | None, Reading]:
    """The file of a whole image and how to read it. None if no file has just these pixels."""
    sizes, unit = selection.at_level(0).calibration()
    spacing = tuple(sizes[axis] for axis in "ZYX" if axis in sizes)
    own = Reading(selection.axes, selection.level)
    own = own if unit == PIXELS else replace(own, spacing=spacing, unit=unit or "")
    with suppress(InputError):
        if (path := selection.path) is not None:
            file = read_image(path, guess=True)
            how = replace(own, axes=reading.axes_for(file, selection.axes))
            same_unit = conversion(file.unit, unit) or np.nan
            if file.spacing and np.allclose(
                sorted(np.multiply(file.spacing, same_unit)), sorted(spacing)
            ):
                how = replace(how, spacing=None, unit=None)
            split = [one.channel for one in map(from_file, selection.layers) if one]
            if "C" not in selection.axes and 0 < len(split) < file.size("C") - file.alpha:
                how = replace(how, channels=tuple(split))
            with suppress(ValueError):
                if _same_pixels(selection, reading.open_file(path, how).source):
                    return Path(path).absolute(), how
    return None, own


def data_mark(selection: Selection) -> Hashable:
    """Changes when a layer is given other data, or when data in memory is changed in place.

    It only says when to look again. The study knows an image by all of its content.
    """
    return tuple(_mark(levels[0], selection.axes) for levels in selection.arrays)


def set_reading(image: OpenImage, how: Reading) -> None:
    if how.axes and image.guess:
        is_split = len(how.axes) > image.image.data.ndim
        image.axes, image.guess = how.axes.replace("C", "") if is_split else how.axes, ""
    image.level = (how.level or 0) if image.image.multiscale else None
    image.pixel_size = ""
    if factor := conversion(how.unit if how.unit is not None else "µm", "µm"):
        sizes = (how.spacing or ())[0 if "Z" in image.axes else -2 :]
        image.pixel_size = " ".join(f"{size * factor:.9g}" for size in sizes)
    elif how.spacing:
        along = dict(
            zip(
                "XYZ",
                reversed(how.spacing * 2 if len(how.spacing) == 1 else how.spacing),
                strict=False,
            )
        )
        for layer in (image.image, *image.channels):
            layer.units = ("pixel",) * layer.ndim
            layer.scale = [along.get(axis, 1.0) for axis in image.axes[: layer.ndim]]
    if how.channels:
        family = [image.image, *image.candidates]
        used = [one for one in family if (own := from_file(one)) and own.channel in how.channels]
        image.channels = used


def _mark(data: Any, axes: str) -> Hashable:
    if not isinstance(data, np.ndarray):
        return id(data)
    step = data.nbytes // _MOST_BYTES + 1
    return checksum(data[tuple(slice(None, None, step if axis == "Y" else 1) for axis in axes)])


def _same_pixels(selection: Selection, file: Source) -> bool:
    """A script may have given a layer other data than its file's."""
    layers = selection.source()
    if shape_of(layers) != shape_of(file) or layers.n_channels != file.n_channels:
        return False
    finest = [levels[0] for levels in selection.arrays]
    if all(isinstance(data, np.ndarray) for data in finest):
        frames = range(layers.n_frames)
        box = None
    else:
        origins = zip(map(from_file, selection.layers), finest, strict=True)
        if any(
            origin and origin.array_name != getattr(data, "name", "") for origin, data in origins
        ):
            return False
        frames = range(1)
        z, y, x = (length // 2 for length in layers.shape)
        box = slice(z, z + 1), slice(y, y + _COMPARED), slice(x, x + _COMPARED)
    return all(
        np.array_equal(layers.read(t, box).values, file.read(t, box).values, equal_nan=True)
        for t in frames
    )
