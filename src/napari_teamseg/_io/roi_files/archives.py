"""Take the files out of gzip and ZIP archives, within what memory allows."""

from __future__ import annotations

import gzip
import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from ..._base import memory
from ..._base.errors import TooLargeError

# The first bytes of each kind of archive.
_GZIP = b"\x1f\x8b"
_ZIP = b"PK"
_DEEPEST = 3  # archives within each other
_GROWTH = 32  # JSON takes up to this many times its size once it is parsed
_PIECE_BYTES = 2**20


def unpacked(path: Path, is_wanted: Callable[[str], bool]) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each wanted file in an archive.

    A file that is not in a ZIP is yielded with an empty name. Archives are recognised by their
    content. The hidden copies that macOS adds are skipped.
    """
    bytes_left = memory.available_memory() // _GROWTH

    def files(
        name: str, file: IO[bytes] | gzip.GzipFile, depth: int
    ) -> Iterator[tuple[str, bytes]]:
        nonlocal bytes_left
        pieces = []
        while piece := file.read(_PIECE_BYTES):
            bytes_left -= len(piece)
            if bytes_left < 0:
                raise TooLargeError(f"{path} is too large for memory. Export fewer objects.")
            pieces.append(piece)
        content = b"".join(pieces)
        if depth < _DEEPEST and content.startswith(_GZIP):
            yield from files(name, gzip.GzipFile(fileobj=io.BytesIO(content)), depth + 1)
        elif depth < _DEEPEST and content.startswith(_ZIP):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                for entry in archive.infolist():
                    base_name = PurePosixPath(entry.filename.replace("\\", "/")).name
                    is_hidden = base_name.startswith("._")
                    if not entry.is_dir() and not is_hidden and is_wanted(base_name):
                        with archive.open(entry) as member:
                            yield from files(f"{name}/{entry.filename}", member, depth + 1)
        else:
            yield name, content

    with path.open("rb") as file:
        yield from files("", file, 0)
