"""Read a mask, hints or an image of ROIs from a file, to lie on an image."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._image.axes import reorder
from .._image.source import Source
from .exports.labels import read_record
from .images.contents import UnreadableError
from .images.read import ImageFile, read_image

# Files up to this size are decoded once when opened, so that a damaged one is known early.
_LARGEST_CHECKED_BYTES = 2**26
# JPEG's ripples seldom reach a quarter of an edge's height. If more than this share of a mask lies
# between that and a half, it had more than two values.
_MOST_IN_DOUBT = 0.05
# For each EXIF orientation, whether the picture as shown is mirrored, and its quarter turns back.
_EXIF_TURNS = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 1), 7: (1, 3), 8: (0, 3)}


def checked_pixels(file: ImageFile) -> Any:
    """The file's lazy pixels. A small file is decoded once, so that damage is reported now."""
    if file.data.size * file.data.dtype.itemsize <= _LARGEST_CHECKED_BYTES:
        np.asarray(file.data)
    return file.data


def read_companion(
    path: Path, kind: str, source: Source, image: ImageFile | None
) -> tuple[Any, tuple[str, ...]]:
    """Read a "mask", "hints" or "rois" in the shape of the source's labels, with any notes.

    One plane of mask serves a stack. ``image`` is the source's file, if it has one.
    """
    axes, shape = source.label_axes, source.label_shape
    try:
        file = read_image(path, indices=True)
    except UnreadableError:
        raise
    except InputError:  # it does not declare its axes, but they can only be the image's
        file = read_image(path, axes=axes, indices=True)
    if image and file.data.shape != shape and 0 < image.level < len(file.shapes):
        file = read_image(path, level=image.level, axes=file.axes, indices=True)
    if kind != "mask" and file.lossy:
        raise InputError(f"JPEG compression has changed the values in {path}. Save it as PNG.")

    data = checked_pixels(file)
    file_axes = file.axes
    notes: tuple[str, ...] = ()
    if file_axes == "YXC":  # paint programs save grey as colour
        data, notes = _as_grey(file, kind)
        file_axes = "YX"
    if file.lossy:
        data = _without_ripples(np.asarray(data), path)
    plane = source.shape[1:]
    if image and file_axes == "YX":
        if image.data_bar and data.shape == (plane[0] + image.data_bar, plane[1]):
            data = data[: plane[0]]
        if image.display.orientation != file.display.orientation:
            data, orientation_notes = _turned(data, kind, image.display.orientation, plane)
            notes += orientation_notes
    # Our own label files, such as the strokes of a saved study, were drawn on the stored rows.
    is_mirrored = source.metadata.bottom_up != file.display.bottom_up
    if is_mirrored and source.metadata.name and not read_record(path):
        notes += (mirror_note(path),)
    if kind == "mask" and file_axes == "YX" and axes != "YX" and data.shape == plane:
        data = np.broadcast_to(reorder(np.asarray(data), "YX", axes), shape)
    return data, notes


def mirror_note(path: Path) -> str:
    """The warning that a file drawn in another program may lie mirrored, because of MRC."""
    return (
        "Fiji, QuPath and IMOD show an MRC file with its first row at the bottom, but "
        f"{path.name} was laid on the rows as they are stored, which is how napari shows them. If "
        "it was drawn in one of those programs it lies mirrored: save the image there as a TIFF "
        "and use that."
    )


def _as_grey(file: ImageFile, kind: str) -> tuple[NDArray[Any], tuple[str, ...]]:
    """Convert a colour picture to grey values, with 0 where it is transparent.

    A warning comes with them if something may have been drawn with 0.
    """
    values = np.asarray(file.data)
    colours = values[..., : values.shape[-1] - file.alpha]
    opaque = values[..., -1] > 0 if file.alpha else np.ones(values.shape[:2], bool)
    if kind != "mask" and (colours != colours[..., :1])[opaque].any():
        raise InputError(f"{file.path} is in colour. Save it as grey values: k for number k.")
    grey: NDArray[Any] = colours.max(axis=-1) * opaque
    if opaque.all() or grey[opaque].all():
        return grey, ()
    palette = file.display.lookup
    if palette is None or not palette[0].any():
        note = (
            f"{file.path.name} has both transparent and black pixels, and both count as 0. If "
            "something was drawn in black, give it another value."
        )
        return grey, (note,)
    if kind == "mask":
        return opaque, ()
    raise InputError(
        f"{file.path} has a transparent background, and something is drawn in the first colour of "
        "its palette, whose number 0 means nothing. Save it as grey values: k for number k."
    )


def _without_ripples(values: NDArray[Any], path: Path) -> NDArray[np.bool_]:
    """Threshold a JPEG mask, in which compression has left small values around every edge."""
    top = float(values.max())
    inside = values > top / 2
    if np.count_nonzero(values > top / 4) > (1 + _MOST_IN_DOUBT) * np.count_nonzero(inside):
        raise InputError(
            f"JPEG compression has blurred which pixels of {path} are 0. Save the mask as PNG."
        )
    return inside


def _turned(
    data: Any, kind: str, orientation: int, plane: tuple[int, int]
) -> tuple[Any, tuple[str, ...]]:
    """Turn a companion back onto a photo's stored pixels, or warn if its shape leaves doubt.

    Photo viewers turn a picture as its EXIF says and napari does not. It may have been drawn in
    either.
    """
    if orientation not in _EXIF_TURNS:
        return data, ()
    mirrored, turns = _EXIF_TURNS[orientation]
    if data.shape != plane:
        return np.rot90(np.asarray(data)[:, :: -1 if mirrored else 1], turns), ()
    if turns % 2 and plane[0] != plane[1]:  # as shown, it would have the other shape
        return data, ()
    note = (
        f"Photo viewers show it turned or mirrored (EXIF), but the {kind} was laid on its pixels "
        "as they are stored, which is how napari shows them. If it was drawn in another program, "
        "save the photo there as a PNG and use that."
    )
    return data, (note,)
