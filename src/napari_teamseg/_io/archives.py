"""Take the files out of gzip and ZIP archives, within what memory allows."""

from __future__ import annotations

import gzip
import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from .._base import memory
from .._base.errors import TooLargeError

_GZIP, _ZIP = b"\x1f\x8b", b"PK"
_DEEPEST = 3  # archives within each other
_GROWTH = 32  # JSON takes up to this many times its size once it is parsed
_PIECE = 2**20


def unpacked(path: Path, is_wanted: Callable[[str], bool]) -> Iterator[tuple[str, bytes]]:
    """The file's content with no name, or the name and content of each wanted file in a ZIP.

    Archives are told by their content. The hidden copies that macOS adds do not count.
    """
    room = memory.available_memory() // _GROWTH

    def files(
        name: str, file: IO[bytes] | gzip.GzipFile, depth: int
    ) -> Iterator[tuple[str, bytes]]:
        nonlocal room
        pieces = []
        while piece := file.read(_PIECE):
            room -= len(piece)
            if room < 0:
                raise TooLargeError(f"{path} is too large for memory. Export fewer objects.")
            pieces.append(piece)
        content = b"".join(pieces)
        if depth < _DEEPEST and content.startswith(_GZIP):
            yield from files(name, gzip.GzipFile(fileobj=io.BytesIO(content)), depth + 1)
        elif depth < _DEEPEST and content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                for entry in archive.infolist():
                    own = PurePosixPath(entry.filename.replace("\\", "/")).name
                    if not entry.is_dir() and not own.startswith("._") and is_wanted(own):
                        with archive.open(entry) as member:
                            yield from files(f"{name}/{entry.filename}", member, depth + 1)
        else:
            yield name, content

    with path.open("rb") as file:
        yield from files("", file, 0)
