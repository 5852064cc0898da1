"""What each maker's kind of TIFF says about pixel size, time, channels and captions."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import RESUNIT

from ...._base.errors import Message, Setting
from ...._image.calibration import MICROMETRE, conversion, is_pixel_word, symbol, time_step
from ..contents import Color, Contents
from .palette import hex_color
from .resolution import from_resolution

_PER = {
    RESUNIT.INCH: "in",
    RESUNIT.CENTIMETER: "cm",
    RESUNIT.MILLIMETER: "mm",
    RESUNIT.MICROMETER: MICROMETRE,
}
_ZEISS_WIDTH = 1024  # Zeiss's "Pixel Size" is that of an image this wide, whatever was stored
# A caption's frame is a row of one value, nearly from side to side. No scanned row is so even.
_EVEN_SHARE = 0.9


def described(plain: Contents, tiff: Any, image: Any) -> Contents:
    """Add the file's metadata to an image. The most specific source of a pixel size wins."""
    page = image.keyframe
    x, y = page.get_resolution()
    if page.resolutionunit in _PER:
        plain = replace(plain, sizes=from_resolution(y, x, _PER[page.resolutionunit]))
    for applies, dialect in (
        (tiff.is_fei, _fei),
        (tiff.is_sem, _zeiss_sem),
        (tiff.is_imagej, _imagej),
        (tiff.is_lsm, _lsm),
        (tiff.is_qpi, _qptiff),
        (tiff.is_svs, _aperio),
        (tiff.is_ome, _ome),
    ):
        if applies:
            plain = dialect(plain, tiff, image)
    return plain


def _length(contents: Contents, axis: str) -> int:
    return contents.shapes[0][contents.axes.index(axis)] if axis in contents.axes else 1


def _with_channels(contents: Contents, names: Any, colors: Any) -> Contents:
    display = replace(contents.display, colors=tuple(colors))
    return replace(contents, channels=tuple(names), display=display)


def _ome(contents: Contents, tiff: Any, image: Any) -> Contents:
    """Add the pixel size, time step and channels from the OME-XML."""
    entries = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image")
    if len(entries) == len(tiff.series):
        entries = [entries[tiff.series.index(image)]]
    else:  # tifffile has dropped some images, or made them levels of another
        entries = [entry for entry in entries if entry.get("Name", "") == image.name] or entries
    pixels = entries[0].find("{*}Pixels") if entries else None
    if pixels is None:
        return contents
    sizes = {}
    unitless = {}
    for axis in "ZYX":
        size = pixels.get(f"PhysicalSize{axis}")
        unit = pixels.get(f"PhysicalSize{axis}Unit")
        if size and (unit_symbol := symbol(unit or MICROMETRE)):
            sizes[axis] = float(size), unit_symbol
        elif size and unit == "reference frame":
            unitless[axis] = float(size)
    step = time_step(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
    channels = pixels.findall("{*}Channel")
    return _with_channels(
        replace(
            contents,
            sizes=sizes or contents.sizes,
            unitless_sizes=unitless,
            time_step=step or contents.time_step,
        ),
        (channel.get("Name") for channel in channels),
        (_ome_color(channel.get("Color")) for channel in channels),
    )


def _ome_color(number: str | None) -> Color | None:
    """The colour that OME stores as RGBA in one signed integer."""
    if number is None or not number.lstrip("-").isdecimal():
        return None
    return hex_color(f"{int(number) % 2**32 >> 8:06x}")


def _imagej(contents: Contents, tiff: Any, image: Any) -> Contents:
    """Add the time step, channels and pixel size from ImageJ's metadata."""
    metadata = tiff.imagej_metadata or {}
    step = time_step(metadata.get("finterval"), metadata.get("tunit", "s"))
    contents = replace(contents, time_step=step)
    step = time_step(metadata.get("spacing", 1), metadata.get("zunit", "pixel"))
    if step and "T" not in contents.axes:  # a time series saved as a plain stack
        contents = replace(contents, axes=contents.axes.replace("Z", "T"), time_step=step)
    if metadata.get("channels", 1) > 1 and contents.dtype != np.uint8:
        contents = replace(contents, display=replace(contents.display, rgb=False))
    tables = metadata.get("LUTs", [])
    colors = [tuple(lut[:, -1].tolist()) for lut in tables] if isinstance(tables, list) else []
    contents = _with_channels(contents, _slice_labels(contents, metadata.get("Labels")), colors)
    return _with_imagej_sizes(contents, metadata, image)


def _with_imagej_sizes(contents: Contents, metadata: Any, image: Any) -> Contents:
    """Add the pixel size and the slice spacing, if ImageJ's unit is a real calibration."""
    x, y = image.keyframe.get_resolution()
    unit = str(metadata.get("unit", "pixel"))
    # ImageJ turns a print resolution into a calibration in inches.
    if symbol(unit) == "in" or is_pixel_word(unit) or min(x, y) <= 0:
        return contents
    lengths = {"X": 1 / x, "Y": 1 / y}
    if "spacing" in metadata or "Z" in contents.axes:
        lengths["Z"] = abs(float(metadata.get("spacing", 1)))
    units = {axis: symbol(str(metadata.get(f"{axis.lower()}unit", unit))) for axis in lengths}
    sizes = {axis: (lengths[axis], axis_unit) for axis, axis_unit in units.items() if axis_unit}
    contents = replace(contents, sizes=sizes)
    if "Z" in contents.sizes and "spacing" not in metadata:
        note = f"The file gives no slice spacing, which ImageJ reads as 1 {units['Z']}."
        remedy = Setting("spacing", ("Z", "Y", "X"), "if that is wrong")
        return replace(contents, notes=(*contents.notes, Message(note, remedy)))
    return contents


def _slice_labels(contents: Contents, labels: Any) -> list[str]:
    """Channel names from ImageJ's labels of planes, if they repeat at every depth and time."""
    n_channels = _length(contents, "C")
    if not isinstance(labels, list) or n_channels == 1:
        return []
    lines = [str(label).partition("\n")[0] for label in labels]
    names = lines[:n_channels]
    numbered = any(re.match(r"c:\d+", name) for name in names)  # as Bio-Formats labels them
    if not numbered and lines == names * (len(lines) // n_channels):
        return names
    return []


def _lsm(contents: Contents, tiff: Any, image: Any) -> Contents:
    """Add the voxel size, time step and channels of a Zeiss LSM file."""
    metadata = tiff.lsm_metadata
    channels = metadata.get("ChannelColors") or {}
    contents = replace(
        contents,
        sizes={axis: (1e6 * metadata[f"VoxelSize{axis}"], MICROMETRE) for axis in "ZYX"},
        time_step=time_step(metadata.get("TimeIntervall"), "s"),
        alpha=False,
        display=replace(contents.display, rgb=False),
    )
    colors = [tuple(color[:3]) for color in channels.get("Colors", ())]
    return _with_channels(contents, channels.get("ColorNames", ()), colors)


def _qptiff(contents: Contents, tiff: Any, image: Any) -> Contents:
    """Add a QPTIFF's channels, named by their markers if all differ, or else by their filters."""
    if contents.display.rgb:
        return contents
    pages = [ElementTree.fromstring(page.aspage().description) for page in image]
    markers = [page.findtext("Biomarker") for page in pages]
    named = all(markers) and len(set(markers)) == len(markers)
    colors = [re.findall(r"\d+", page.findtext("Color") or "") for page in pages]
    return _with_channels(
        contents,
        markers if named else [page.findtext("Name") for page in pages],
        [tuple(map(int, color)) if len(color) == 3 else None for color in colors],
    )


def _aperio(contents: Contents, tiff: Any, image: Any) -> Contents:
    """Add the pixel size that an Aperio slide gives as MPP, micrometres per pixel."""
    match = re.search(r"\|\s*MPP\s*=\s*(\d*[.,]?\d+)", image.keyframe.description)
    if not match:
        return contents
    size = float(match[1].replace(",", "."))
    return replace(contents, sizes=dict.fromkeys("YX", (size, MICROMETRE)))


def _fei(contents: Contents, tiff: Any, image: Any) -> Contents:
    """Add the pixel size of an FEI electron micrograph, and cut off its data bar."""
    metadata = tiff.fei_metadata or {}
    scan = metadata.get("Scan", {})
    field = metadata.get("Image", {})
    height, width = _length(contents, "Y"), _length(contents, "X")
    if field.get("ResolutionX", width) != width:
        note = "It was resized or cropped, so the microscope's pixel size and data bar are unknown."
        return replace(contents, notes=(*contents.notes, Message(note, Setting("spacing"))))
    rows = field.get("ResolutionY")
    if not rows:
        rows = height - metadata.get("PrivateFei", {}).get("DatabarHeight", 0)
    if 0 < rows < height and len(contents.shapes) == 1:
        shape = [
            rows if a == "Y" else n for a, n in zip(contents.axes, contents.shapes[0], strict=True)
        ]
        contents = replace(contents, shapes=(tuple(shape),), data_bar=height - rows)
    metres = {"Y": scan.get("PixelHeight", scan.get("PixelWidth")), "X": scan.get("PixelWidth")}
    sizes = {axis: (1e6 * m, MICROMETRE) for axis, m in metres.items() if isinstance(m, float)}
    return replace(contents, sizes=sizes or contents.sizes)


def _zeiss_sem(contents: Contents, tiff: Any, image: Any) -> Contents:
    """Add the pixel size of a Zeiss electron micrograph, and warn of its data bar."""
    metadata = tiff.sem_metadata or {}
    keys = {"ap_pixel_size": _ZEISS_WIDTH / _length(contents, "X"), "ap_image_pixel_size": 1}
    for key, factor in keys.items():
        entry = metadata.get(key, ())
        if len(entry) == 3 and conversion(entry[2], MICROMETRE):
            size = entry[1] * factor, str(symbol(entry[2]))
            contents = replace(contents, sizes=dict.fromkeys("YX", size))
    return _with_data_bar_note(contents, image)


def _with_data_bar_note(contents: Contents, image: Any) -> Contents:
    """Warn if the last quarter of an image seems to hold a data bar.

    Zeiss draws its caption over the image, and does not say where.
    """
    values = np.atleast_3d(image.keyframe.asarray())[..., 0]
    even = (values == np.median(values, axis=1, keepdims=True)).mean(axis=1) > _EVEN_SHARE
    start = 3 * len(even) // 4
    if even[start:].any() and not even[:start].any():
        row = start + int(even[start:].argmax())
        note = f"It seems to have a data bar from row {row} on, which is measured as specimen."
        remedy = Setting("mask", None, "to leave it out")
        return replace(contents, notes=(*contents.notes, Message(note, remedy)))
    return contents
