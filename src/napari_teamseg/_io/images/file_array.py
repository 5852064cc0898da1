"""An array whose pixels stay in their file until they are asked for."""

from __future__ import annotations

import os
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError, TooLargeError, prefixed
from ..._base.files import atomic_write
from ..._base.lazy import LazyArray, as_slice
from .contents import Contents, Request, UnreadableError
from .formats import format_of
from .formats.ome_zarr import METADATA_FILES

# The most files that a process keeps open: an image, its mask and its hints, and one to spare.
OPEN_FILES = 4


@dataclass(frozen=True)
class Location:
    """All that another process needs in order to open the same pixels."""

    request: Request

    version: tuple[int, ...]
    """Changes when the file does, so that an old open copy is not used for it."""

    @classmethod
    def of(cls, request: Request) -> Location:
        path = request.path
        with decoder_errors(path):
            files = [path / name for name in METADATA_FILES] if path.is_dir() else [path]
            stats = [file.stat() for file in files if file == path or file.exists()]
        version = tuple(n for stat in stats for n in (stat.st_size, stat.st_mtime_ns, stat.st_ino))
        return cls(request._replace(path=path.absolute()), version)

    def contents(self) -> Contents:
        """Open the file, unless an array has it open. It closes when the result is dropped."""
        handle = _handles.get(self)
        if handle and (contents := handle.contents):
            return contents
        with decoder_errors(self.request.path):
            return format_of(self.request.path).contents(self.request)


class _Handle:
    """An open file, shared by the arrays that have read from it. It closes with the last one."""

    contents: Contents | None = None
    last_read = 0


_handles: WeakValueDictionary[Location, _Handle] = WeakValueDictionary()
_lock = threading.RLock()
_clock = count(1)  # numbers the reads, to tell which file was read longest ago


@lru_cache(maxsize=OPEN_FILES)
def _opened(location: Location) -> _Handle:
    """A handle that outlives its arrays, for a worker, which gets a new copy with every task."""
    return _handles.setdefault(location, _Handle())


class FileArray(LazyArray):
    """A read-only view of a file. It pickles to a few hundred bytes, and threads may share it.

    Of the stored dimensions it shows those in ``shown``; the others have length one.
    """

    _handle: _Handle | None = None
    _is_copy = False

    def __init__(self, location: Location, contents: Contents, shown: Collection[int]) -> None:
        shape = contents.shapes[location.request.level]
        super().__init__(shape, contents.dtype, [d for d in range(len(shape)) if d not in shown])
        self.location = location
        self._stored_shape = shape
        self.chunks = tuple(min(contents.chunks[d], shape[d]) for d in sorted(shown))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_handle": None, "_is_copy": True}

    def _read(self, box: list[range]) -> NDArray[Any]:
        contents = self._contents()  # held, because its file closes with it
        with decoder_errors(self.location.request.path):
            if contents.shapes[self.location.request.level] != self._stored_shape:
                raise InputError("it has been replaced by another image. Open it again.")
            values = contents.read(tuple(map(as_slice, box))).reshape([*map(len, box)])
        return np.array(values, self.dtype, order="C")  # a copy: the reader may keep its own

    def _contents(self) -> Contents:
        """Open the file if need be. Only the `OPEN_FILES` most recently read files stay open."""
        with _lock:
            handle = _opened(self.location) if self._is_copy else _Handle()
            handle = self._handle = _handles.setdefault(self.location, handle)
            handle.last_read = next(_clock)
            if (contents := handle.contents) is None:
                contents = handle.contents = self.location.contents()
                newest_first = sorted(_handles.values(), key=lambda other: -other.last_read)
                for old in newest_first[OPEN_FILES:]:
                    old.contents = None
            return contents


def close_files(path: Path | None = None) -> None:
    """Let go of this file, or of all, with any decoded pixels. Arrays reopen them when needed."""
    with _lock:
        for location, handle in list(_handles.items()):
            files = (location.request.path, *(handle.contents.files if handle.contents else ()))
            if path is None or os.path.realpath(path.expanduser()) in map(os.path.realpath, files):
                handle.contents = None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """`atomic_write` for an image. Windows cannot replace a file that is open, so it is closed."""
    with atomic_write(path) as partial:
        yield partial
        close_files(path)  # only now, since what was written may have been read from it


@contextmanager
def decoder_errors(path: Path) -> Iterator[None]:
    """Turn the many exceptions that decoders raise into one error that names the file."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except TooLargeError as error:
        raise TooLargeError(prefixed(f"Cannot read {path}: ", error.message)) from None
    except FileNotFoundError as error:
        raise UnreadableError(path, "there is no such file or folder.") from error
    except PermissionError as error:
        raise UnreadableError(path, "you have no permission to read it.") from error
    except InputError as error:
        raise UnreadableError(path, error.message) from error
    except Exception as error:
        reason = (
            f"it seems damaged ({str(error) or type(error).__name__}). Copy or export it again."
        )
        raise UnreadableError(path, reason) from error
