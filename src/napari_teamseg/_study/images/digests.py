"""Read an image in order to know it again: digests of its files and of its pixels."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._image.arrays import read_box
from ..._io.images.formats import CORRECTIONS, reader_of
from ..._io.images.joined import read_joined
from ..._io.images.read import ImageFile
from .. import paths
from ..store.records import DIGEST_LENGTH, StudyImage, digest

MOST_DECODED = 2**26
"""Values of a lazy image that are all decoded for its digest: a second or two, and 21 MP of RGB."""

_BAND = 2**22  # values that are digested between two chances to cancel
_SAMPLED_BOXES = 16
_SAMPLED_SIDE = 256  # pixels: about one tile of a slide

# Version 0.3 and earlier knew a file by this many blocks of this many bytes, spread over it.
_OLD_BLOCKS = 64
_OLD_BLOCK = 2**18


@dataclass(frozen=True)
class Digests:
    """What reading an image showed. The fields are those of `Identity` and `PixelVersion`."""

    facts: str
    file_digest: str = ""
    pixel_digest: str = ""
    header: str = ""
    reader: str = ""
    reader_correction: int = 0
    other_files: tuple[str, ...] = ()
    sampled_id: str = ""
    """The fingerprint that version 0.3 would give it, if that was asked for."""


def facts_of(image: StudyImage, other_files: Sequence[str]) -> str:
    """A digest of the cheap facts about an image's files. It reads none of them."""
    if not (other_files or image.scene or image.channel_files or os.path.isdir(image.file)):  # noqa: PTH112
        return digest([paths.facts_of(image.file)])  # paths would take five times as long
    return digest([paths.facts_of(file) for file in _all_files(image, other_files)])


def of_file(image: StudyImage, with_sampled_id: bool, progress: Progress) -> Digests:
    """Read all of an image's files. A file that is damaged still gets a digest of its bytes."""
    if not with_sampled_id and (as_before := _if_only_touched(image, progress)):
        return as_before
    first = Path(image.file)
    digests = Digests(facts="")
    opened = None
    with suppress(InputError):  # it is reported when the image is labelled
        opened = read_joined(image.path, image.channel_files, guess=True)
        others = (Path(os.path.relpath(path, first.parent)) for path in opened.files[1:])
        digests = replace(
            digests,
            header=_header(opened),
            reader=reader_of(first),
            reader_correction=opened.correction,
            other_files=tuple(path.as_posix() for path in others),
        )
    facts, file_digest = _facts_and_digest(image, digests.other_files, progress)
    digests = replace(digests, facts=facts, file_digest=file_digest)
    if with_sampled_id:
        parts = (first, *(first.parent / name for name in digests.other_files))
        digests = replace(digests, sampled_id=" ".join(map(sampled_fingerprint, parts)))

    for version in image.identity.versions:
        if version.file_digest == file_digest and version.pixel_digest:
            return replace(digests, pixel_digest=version.pixel_digest)
    if opened is not None and opened.data.size <= MOST_DECODED:
        with suppress(InputError):
            return replace(digests, pixel_digest=_of_pixels(opened.data, opened.axes, progress))
    return digests


def _if_only_touched(image: StudyImage, progress: Progress) -> Digests | None:
    """What is known of an image, if its bytes are still the same, as after a study was copied.

    That spares opening it, which for a small image takes far longer than reading its bytes.
    """
    known = image.identity
    if not (known.facts and known.header) or known.corrections_known < max(CORRECTIONS):
        return None
    try:
        facts, file_digest = _facts_and_digest(image, known.other_files, progress)
    except OSError:  # it may now have other files
        return None
    present = known.versions[-1]
    if file_digest != present.file_digest:
        return None
    return Digests(
        facts=facts,
        file_digest=file_digest,
        pixel_digest=present.pixel_digest,
        header=known.header,
        reader=known.reader,
        reader_correction=known.reader_correction,
        other_files=known.other_files,
    )


def _facts_and_digest(
    image: StudyImage, other_files: Sequence[str], progress: Progress
) -> tuple[str, str]:
    # The facts come first, so that a change during the reading shows the next time.
    facts = facts_of(image, other_files)
    files = _all_files(image, other_files)
    # In a Zarr folder, a chunk's name says where its pixels lie.
    first = Path(image.file)
    chunks = [file.relative_to(first).as_posix() for file in files if first in file.parents]
    return facts, digest(_digest_of_bytes(files, facts, progress), image.scene, chunks)


def of_array(image: StudyImage, progress: Progress) -> Digests:
    """Read the pixels of a layer that has no file."""
    assert image.array is not None
    source = image.array.full_resolution or image.array.source
    return Digests(facts="array", pixel_digest=_of_pixels(source.image, source.axes, progress))


def sampled_fingerprint(path: Path) -> str:
    """The fingerprint of version 0.3 and earlier. Their answers and corrections carry it."""
    sha = hashlib.sha256()
    if path.is_dir():
        files = paths.files_in(path)
        for file in files:
            sha.update(os.fsencode(f"{file.relative_to(path).as_posix()} {file.stat().st_size}"))
        for file in files[:: len(files) // _OLD_BLOCKS + 1]:
            with file.open("rb") as opened:
                sha.update(opened.read(_OLD_BLOCK))
        return sha.hexdigest()
    size = path.stat().st_size
    sha.update(str(size).encode())
    step = max(size // _OLD_BLOCKS, _OLD_BLOCK)
    with path.open("rb") as opened:
        for start in (*range(0, size, step), max(size - _OLD_BLOCK, 0)):
            opened.seek(start)
            sha.update(opened.read(_OLD_BLOCK))
    return sha.hexdigest()


def is_sampled_whole(size: int) -> bool:
    """Whether `sampled_fingerprint` reads all of a file of this many bytes."""
    return size // _OLD_BLOCKS <= _OLD_BLOCK


def _all_files(image: StudyImage, other_files: Sequence[str]) -> list[Path]:
    first = Path(image.file)
    main = image.path if image.path.is_dir() else first  # a well of a plate has its own folder
    parts = dict.fromkeys((main, *image.paths[1:], *(first.parent / name for name in other_files)))
    return [file for part in parts for file in paths.files_in(part)]


_last_read: dict[str, str] = {}


def _digest_of_bytes(files: list[Path], facts: str, progress: Progress) -> str:
    """Digest the files. The last digest is kept, as a file's scenes come one after another."""
    known = _last_read.get(facts)
    if known is None:
        known = paths.digest_of_files(files, progress)
        _last_read.clear()
        _last_read[facts] = known
    return known


def _header(file: ImageFile) -> str:
    return digest(
        file.axes, file.shapes, file.spacing, file.unit, file.channels, file.alpha, file.time_step
    )


def _of_pixels(array: Any, axes: str, progress: Progress) -> str:
    """A digest of the pixels that does not depend on a file's axis order or compression."""
    length = dict.fromkeys("TZYXC", 1) | dict(zip(axes, map(int, array.shape), strict=True))
    dtype = np.dtype(array.dtype).newbyteorder("<")
    sha = hashlib.sha256(f"{dtype.str} {length['Y']} {length['X']} {length['C']}".encode())
    is_in_memory = isinstance(array, np.ndarray)
    if is_in_memory or np.prod(array.shape, dtype=np.int64) <= MOST_DECODED:
        blocks = _bands(np.asarray(array), axes, length)
    else:
        blocks = _sampled_boxes(array, axes, length)
    for block in blocks:
        sha.update(np.ascontiguousarray(block, dtype).data)
        progress(0)
    return sha.hexdigest()[:DIGEST_LENGTH]


def _bands(array: NDArray[Any], axes: str, length: dict[str, int]) -> Iterator[NDArray[Any]]:
    n_rows = max(_BAND // (length["X"] * length["C"]), 1)
    for t, z, y in product(range(length["T"]), range(length["Z"]), range(0, length["Y"], n_rows)):
        yield read_box(array, axes, t, (slice(z, z + 1), slice(y, y + n_rows), slice(None)))


def _sampled_boxes(array: Any, axes: str, length: dict[str, int]) -> Iterator[NDArray[Any]]:
    """Boxes along the diagonal through all axes."""
    for fraction in np.linspace(0, 1, _SAMPLED_BOXES, endpoint=False):
        t, z, y, x = (int(fraction * length[axis]) for axis in "TZYX")
        box = slice(z, z + 1), slice(y, y + _SAMPLED_SIDE), slice(x, x + _SAMPLED_SIDE)
        yield read_box(array, axes, t, box)
