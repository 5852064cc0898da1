"""What the file behind a layer says, whether our reader made the layer or napari's own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._base.errors import InputError
from ..._image.metadata import Metadata
from ..._io.read import ImageFile, asks_for, read_image
from ..._io.scenes import scenes
from ..compat import is_from_builtin_reader

if TYPE_CHECKING:
    from napari.layers import Image, Layer

FROM_FILE = "_teamseg_from_file"
"""In ``layer.metadata``, marks the layers of our reader."""

TIFF_SUFFIXES = (".tif", ".tiff", ".svs")
"""Other plugins too may drop the axes and the pixel size of these files."""

_REOPEN = "For the command's numbers, open it with File > IO Utilities > Open image... (TEAMSEG)."


@dataclass(frozen=True, eq=False)
class FromFile:
    """Travels with a layer of our reader."""

    image: str
    """The same for all channels of one image, as it was opened once."""

    channel: int
    metadata: Metadata
    """With this layer's channel alone."""

    path: Path
    guessed: str
    """The axes that the file does not declare."""

    shape: tuple[int, ...] = ()
    """Of the layer's data. napari copies metadata to what is split or projected from a layer."""

    array_name: str = ""
    """Dask's name for the layer's data, which any operation on that changes."""

    alpha: bool = False
    """Whether the layer's own last channel is opacity."""

    opacity: Sequence[Any] | None = None
    """For a layer of one channel, the levels of an array that is 0 where nothing was scanned."""


def from_file(layer: Layer) -> FromFile | None:
    found: FromFile | None = layer.metadata.get(FROM_FILE)
    return found if found and found.shape == levels_of(layer)[0].shape else None


def levels_of(layer: Layer) -> list[Any]:
    """The layer's arrays, finest first."""
    return list(layer.data) if layer.multiscale else [layer.data]


def opacity_of(file: ImageFile, notes: tuple[str, ...]) -> tuple[bool, tuple[str, ...]]:
    """Whether the viewer takes the last channel for opacity, and the notes that then apply.

    Four planes that are marked so are as often four stains, and only the command has a flag to
    say that.
    """
    others = tuple(note for note in notes if not asks_for(note, "axes"))
    if not file.alpha or others == notes:
        return file.alpha, notes
    note = (
        "The file marks its last plane as opacity. Here it is a channel like the others, as it is "
        f"for the command with --axes {file.axes}."
    )
    return False, (*others, note)


def file_of(layer: Image, axes: str | None = None) -> ImageFile | None:
    """The header of the file that the layer was opened from, if it describes the layer's data.

    ``axes`` are the layer's, and serve if the file does not declare its own.
    """
    file, shape = _header_of(layer), levels_of(layer)[0].shape
    if file is None or _long(shape) != _long(stored_shape(file)):
        return None
    if not file.guessed:
        return file
    if axes is None:
        return None
    letters = "".join(a for a, n in zip(axes, shape, strict=True) if n > 1 or a in "YX")
    return _header(file.path, _modified(file.files[0]), letters)


def stored_shape(file: ImageFile) -> tuple[int, ...]:
    """The shape as a plain reader gives it, with any data bar."""
    sides = zip(file.axes, file.shapes[0], strict=True)
    return tuple(n + file.data_bar * (axis == "Y") for axis, n in sides)


def differences(layer: Image) -> list[str]:
    """Warnings if napari's own reader has given the layer other pixels than the command reads."""
    file, data = _header_of(layer), levels_of(layer)[0]
    if file is None or not is_from_builtin_reader(layer):
        return []
    shape, own = _long(data.shape), _long(stored_shape(file))
    in_colour = layer.rgb and "C" not in file.axes
    whole = shape == own or (shape[-len(own) :] == own and not file.data_bar)  # or one of a stack
    cause = None
    if file.converted:
        cause = "the file's stored numbers, not the colours that they stand for"
    elif in_colour and file.display.lookup is not None:
        cause = "the colours of the file's lookup table, not its values"
    elif data.dtype.itemsize < file.data.dtype.itemsize:
        cause = "fewer bits than the file has"
    elif not whole and not (in_colour and math.prod(shape[:-1]) % math.prod(own) == 0):
        cause = "other pixels than the command takes from the file"
    elif file.path != Path(layer.source.path or ""):
        cause = "only the first of the file's images"
    return [f"napari's own reader gave {layer.name!r} {cause}. {_REOPEN}"] if cause else []


def _header_of(layer: Image) -> ImageFile | None:
    if own := from_file(layer):  # its layer says all, unless the axes were left open
        path = own.path if own.guessed else None
    elif layer.source.path:
        path = Path(layer.source.path)
        if not is_from_builtin_reader(layer) and path.suffix.lower() not in TIFF_SUFFIXES:
            return None
    else:
        return None
    return None if path is None else _header(path, _modified(path), None)


@lru_cache(maxsize=32)
def _header(path: Path, modified: int, axes: str | None) -> ImageFile | None:
    try:
        return read_image(path / scenes(path)[0].name, axes=axes, guess=axes is None)
    except InputError:  # it is gone, or only another reader knows it
        return None


def _modified(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns
    except OSError:
        return 0


def _long(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(int(n) for n in shape if n > 1)
