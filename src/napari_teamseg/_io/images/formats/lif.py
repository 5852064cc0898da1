"""Read Leica LIF files, with liffile."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from liffile import LifFile
from numpy.typing import NDArray
from PIL import ImageColor

from ...._base.errors import InputError
from ...._image.calibration import MICROMETRE, conversion, time_step
from ..contents import Color, Contents, Request, Scene, check_level, cut_short
from .assemble import from_planes, position_name, positions

_SPECTRAL = ("λ", "Λ")  # emission and excitation wavelengths, which are channels to us
_IMAGE_AXES = ("T", "Z", "Y", "X", "C", *_SPECTRAL)
_DESCRIPTION = "Data/Image/ImageDescription/"
_DIMENSIONS = dict(enumerate("XYZTλANQΛML", start=1))  # by Leica's numbers, as liffile calls them
_RGB_TAGS = ["1", "2", "3"]


class _Axis(NamedTuple):
    """How one dimension of an image is laid out in the file."""

    length: int
    stride: int
    """In bytes. That of rows includes the padding at their ends."""


def scenes(path: Path) -> list[Scene]:
    with LifFile(path) as file:
        return [Scene(position_name(image.path, position)) for image, position in _images(file)]


def contents(request: Request) -> Contents:
    check_level(request.level, 1)
    with LifFile(request.path) as file:
        return _contents(request.path, *_images(file)[request.scene])


def _images(file: Any) -> list[tuple[Any, dict[str, int]]]:
    """Each image, and each tile or position of one that has several."""
    images = []
    for image in file.images:
        axes = {} if image.is_flim else _axes(image.xml_element)
        position_lengths = {
            name: axis.length for name, axis in axes.items() if name not in _IMAGE_AXES
        }
        images += [(image, position) for position in positions(position_lengths)]
    return images


def _axes(element: Any) -> dict[str, _Axis]:
    """An image's axes longer than 1, outermost first. A pixel's samples count as one channel."""
    axes: dict[str, _Axis] = {}
    for entry in element.findall(_DESCRIPTION + "Dimensions/DimensionDescription"):
        name = _DIMENSIONS.get(int(entry.get("DimID")), "Q")
        if name in axes:
            name += str(len(axes))
        axes[name] = _Axis(int(entry.get("NumberOfElements")), int(entry.get("BytesInc")))
    starts = [min(offsets) for offsets in _samples(element, axes)]
    if len(starts) > 1:
        axes["C"] = _Axis(len(starts), starts[1] - starts[0])
    longer = [(name, axis) for name, axis in axes.items() if axis.length > 1]
    return dict(sorted(longer, key=lambda pair: -pair[1].stride))


def _channels(element: Any) -> list[Any]:
    entries = element.findall(_DESCRIPTION + "Channels/ChannelDescription")
    return sorted(entries, key=lambda channel: int(channel.get("BytesInc")))


def _samples(element: Any, axes: dict[str, _Axis]) -> list[list[int]]:
    """For each channel where its samples start: one, or a colour camera's red, green and blue."""
    entries = _channels(element)
    pixel_bytes = axes["X"].stride if "X" in axes else 1
    count = max(sum(int(entry.get("BytesInc")) < pixel_bytes for entry in entries), 1)
    groups = [entries[first : first + count] for first in range(0, len(entries), count)]
    for group in groups:
        if sorted(entry.get("ChannelTag", "") for entry in group) == _RGB_TAGS:
            group.sort(key=lambda entry: entry.get("ChannelTag"))
    return [[int(entry.get("BytesInc")) for entry in group] for group in groups]


def _contents(path: Path, image: Any, position: dict[str, int]) -> Contents:
    """Describe the image at one position, whose planes are mapped straight from the file."""
    if image.is_flim:
        raise InputError("it holds raw FLIM photon counts. Export an intensity image from LAS X.")
    axes = _axes(image.xml_element)
    dtype = image.dtype
    row_axis = "Y" if "Y" in axes else "Z"  # an XZ scan is a flat image too
    if row_axis not in axes or "X" not in axes:
        raise InputError("it is a line or a point scan, and no image.")
    stored = {name: axis.length for name, axis in axes.items()}
    spectrum = {name: n for name, n in stored.items() if name == "C" or name in _SPECTRAL}
    channels = positions(spectrum)
    samples = _samples(image.xml_element, axes)
    side, strides = zip(axes[row_axis], axes["X"], strict=True)
    outer = {name: axis.stride for name, axis in axes.items() if name not in (row_axis, "X", "C")}

    start, size = image.memory_block.offset, image.memory_block.size
    last = sum((axis.length - 1) * axis.stride for name, axis in axes.items() if name != "C")
    spare_bytes = size - (last + max(map(max, samples)) + dtype.itemsize)
    if spare_bytes < 0 or start + size > path.stat().st_size:
        raise cut_short()

    # Not liffile's arrays, which take most rows to follow each other without padding.
    def plane(t: int, z: int, c: int, rows: slice, columns: slice) -> NDArray[Any]:
        at = {**position, **channels[c], "T": t, "Z": z}
        corner = sum(at[name] * stride for name, stride in outer.items())
        block = np.memmap(path, np.uint8, "r", start, size)
        offsets = (corner + offset for offset in samples[at.get("C", 0)])
        planes = (np.ndarray(side, dtype, block, offset, strides) for offset in offsets)
        return np.stack([each[rows, columns] for each in planes], axis=-1)

    steps = _steps(image.xml_element)
    step = steps.pop("T", (0, None))
    steps["Y"] = steps.get(row_axis, (0, None))
    channel_entries = _channels(image.xml_element)
    notes = []
    if "M" in position and image.tilescan is not None:
        notes.append(
            "It is one tile of a mosaic that was not merged, so overlaps count in both tiles."
        )
    if spare_bytes >= side[0] and strides[0] == side[1] * strides[1] and strides[0] % 4:
        notes.append(
            "Its rows may have padding that the file does not declare. If the image looks "
            "sheared, export it as a TIFF from LAS X."
        )
    return from_planes(
        plane,
        {
            **stored,
            "S": len(samples[0]),
            "C": math.prod(spectrum.values()),
            "Z": stored.get("Z", 1) if row_axis == "Y" else 1,
        },
        [(stored[row_axis], stored["X"])],
        dtype,
        sizes={
            axis: (size * factor, MICROMETRE)
            for axis, (size, unit) in steps.items()
            if (factor := conversion(unit, MICROMETRE))
        },
        time_step=time_step(*step),
        channels=_names(image, list(spectrum), channel_entries),
        colors=[_color(channel.get("LUTName")) for channel in channel_entries],
        notes=tuple(notes),
    )


def _steps(element: Any) -> dict[str, tuple[float, str | None]]:
    """The step and its unit along each of X, Y, Z and T.

    A dimension's length runs from the middle of its first pixel to that of its last.
    """
    steps = {}
    for entry in element.findall(_DESCRIPTION + "Dimensions/DimensionDescription"):
        gaps = int(entry.get("NumberOfElements")) - 1
        name = _DIMENSIONS.get(int(entry.get("DimID")))
        if name in ("X", "Y", "Z", "T") and gaps:
            steps[str(name)] = abs(float(entry.get("Length"))) / gaps, entry.get("Unit") or None
    return steps


def _names(image: Any, axes: list[str], channel_entries: list[Any]) -> tuple[str | None, ...]:
    """Channel names from wavelengths or dyes. The names of lookup tables are not used."""
    if len(axes) == 1 and axes[0] in _SPECTRAL and axes[0] in image.coords:
        return tuple(f"{1e9 * metres:.5g} nm" for metres in image.coords[axes[0]])
    dyes = (channel.findtext("ChannelProperty[Key='DyeName']/Value") for channel in channel_entries)
    return tuple(dye and dye.removeprefix("Leica/") for dye in dyes)


def _color(name: str | None) -> Color | None:
    """The colour that a Leica lookup table is named after, if any."""
    plain = {"green": "lime", "gray": "white"}.get(str(name).lower(), str(name).lower())
    if plain not in ImageColor.colormap:
        return None
    red, green, blue, *_ = ImageColor.getrgb(plain)
    return red, green, blue
