"""Read MRC files from electron microscopy, with mrcfile."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile.utils import data_dtype_from_header, data_shape_from_header
from numpy.typing import NDArray

from ...._base.errors import Message, Setting
from ..contents import UNDECLARED, Contents, Display, Request, Scene, check_level, cut_short

# IMOD marks its files in this word of the header. The next is odd if their bytes are signed.
_IMOD_WORD, _IMOD_STAMP = 38, 1146047817
_SIGNED_SINCE = 20140  # the version of the format that settled on signed bytes
_SAMPLE = 2**20  # bytes from which their sign is told, if the header does not say


def scenes(path: Path) -> list[Scene]:
    return [Scene()]


def contents(request: Request) -> Contents:
    check_level(request.level, 1)
    path = request.path
    header = _read_header(path)
    shape = tuple(map(int, data_shape_from_header(header)))
    dtype = data_dtype_from_header(header)
    start = header.nbytes + int(header.nsymbt)
    if min(shape) < 1 or start + math.prod(shape) * dtype.itemsize > path.stat().st_size:
        raise cut_short()
    notes: list[str] = []
    if dtype.kind == "i" and (unsigned := _is_unsigned(header, dtype)) is not False:
        if unsigned is None:
            stored = np.memmap(path, np.uint8, "r", start, math.prod(shape))
            unsigned, notes = _guess_unsigned(np.array(stored[len(stored) // 2 :][:_SAMPLE]))
        if unsigned:
            dtype = np.dtype(dtype.str.replace("i", "u"))
    if header.exttyp == b"AGAR":
        doubt = (
            "Its pixel size is read in ångströms, but FEI's programs may have meant micrometres."
        )
        notes.append(Message(doubt, Setting("spacing", None, "if so")))

    axes = "TZYX"[-len(shape) :]
    if axes == "ZYX" and header.ispg == 0:  # meant for separate images, but tomograms have it too
        axes = UNDECLARED + "YX"
    return Contents(
        # Mapped anew for each read, so that the pages of earlier reads are given back.
        read=lambda box: np.array(np.memmap(path, dtype, "r", start, shape)[box]),
        shapes=(shape,),
        dtype=dtype.newbyteorder("="),
        chunks=(*[1] * (len(shape) - 2), *shape[-2:]),
        axes=axes,
        sizes={axis: (size, "Å") for axis, size in _sizes(header).items()},
        display=Display(bottom_up=True),
        notes=tuple(notes),
    )


def _read_header(path: Path) -> Any:
    # Many programs leave out the format's stamps. What matters is checked against the size.
    try:
        with (
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
            mrcfile.open(path, header_only=True, permissive=True) as file,
        ):
            header = file.header
    except MemoryError:  # for an extended header that claims to be gigabytes long
        raise cut_short() from None
    return header


def _is_unsigned(header: Any, dtype: np.dtype[Any]) -> bool | None:
    """Whether integers that the format now calls signed are not; None if the header is silent."""
    words = np.frombuffer(header.tobytes(), header.mode.dtype)
    if dtype.itemsize == 1 and words[_IMOD_WORD] == _IMOD_STAMP:
        return not words[_IMOD_WORD + 1] & 1
    low, high = float(header.dmin), float(header.dmax)
    signed_max = np.iinfo(dtype).max
    if low >= 0 and signed_max < high <= 2 * signed_max + 1:
        return True
    is_settled = dtype.itemsize > 1 or _SIGNED_SINCE <= header.nversion < 2 * _SIGNED_SINCE
    if is_settled or low < min(high, 0):
        return False
    return None


def _guess_unsigned(stored: NDArray[np.uint8]) -> tuple[bool, list[str]]:
    """Guess whether bytes are unsigned, and give any note for the user.

    The wrong reading wraps around, so the right one is that in which neighbours differ less.
    """
    if stored.max() < 128:
        return True, []
    as_signed, as_unsigned = (np.abs(np.diff(stored.view(t).astype(int))).sum() for t in "bB")
    unsigned = bool(as_unsigned <= as_signed)
    note = (
        "The file does not say whether its bytes are signed, and they were read as "
        f"{'unsigned' if unsigned else 'signed'}. If the image looks wrong, export it as a TIFF."
    )
    return unsigned, [note]


def _sizes(header: Any) -> dict[str, float]:
    """The pixel size along X, Y and Z, in ångströms.

    The header measures along the specimen's axes, and says which of them columns follow.
    """
    cell = zip(header.cella.item(), (header.mx, header.my, header.mz), strict=True)
    sizes = [float(f"{length / count:.7g}") if count > 0 else 0.0 for length, count in cell]
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    if sorted(order) != [1, 2, 3]:
        order = [1, 2, 3]
    return {axis: sizes[number - 1] for axis, number in zip("XYZ", order, strict=True)}
