"""An array whose pixels stay in their file until they are asked for."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .contents import Box, Contents, UnreadableError
from .ome_zarr import METADATA_FILES, is_zarr, open_zarr
from .picture import JPEG_START, PNG_START, open_picture
from .tiff import TIFF_STARTS, open_tiff

# Files that a process keeps open: an image, its mask and its hints, and one to spare.
OPEN_FILES = 4


@dataclass(frozen=True)
class Location:
    """All that another process needs in order to open the same pixels."""

    path: Path
    level: int
    indices: bool
    """Read a palette image's numbers, not its colours."""

    version: tuple[int, ...]
    """Changes when the file does, so that an old open copy is not used for it."""

    @classmethod
    def of(cls, path: Path, level: int, indices: bool) -> Location:
        with _explained(path):
            files = [path / name for name in METADATA_FILES] if path.is_dir() else [path]
            stats = [file.stat() for file in files if file == path or file.exists()]
        version = tuple(n for stat in stats for n in (stat.st_size, stat.st_mtime_ns, stat.st_ino))
        return cls(path.absolute(), level, indices, version)

    def contents(self) -> Contents:
        with _explained(self.path):
            return _opened(self)

    def read(self, box: Box) -> NDArray[Any]:
        contents = self.contents()  # held, because its file closes with it
        with _explained(self.path):
            return contents.read(box)


@dataclass(frozen=True, eq=False)
class FileArray:
    """A read-only view of a file. It pickles to a few hundred bytes, and threads may share it."""

    location: Location
    stored_shape: tuple[int, ...]

    dimensions: tuple[int, ...]
    """The stored dimension behind each of the view's; the others have length one."""

    dtype: np.dtype[Any]
    chunks: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored_shape[dimension] for dimension in self.dimensions)

    @property
    def ndim(self) -> int:
        return len(self.dimensions)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        """Index with integers, slices and an ellipsis."""
        ranges, dropped = [range(size) for size in self.stored_shape], []
        for dimension, index in zip(self.dimensions, self._spelled_out(key), strict=True):
            if isinstance(index, slice):
                ranges[dimension] = ranges[dimension][index]
            else:
                at = ranges[dimension][operator.index(index)]
                ranges[dimension] = range(at, at + 1)
                dropped.append(dimension)
        kept = [dimension for dimension in self.dimensions if dimension not in dropped]
        shape = [len(ranges[dimension]) for dimension in kept]
        if 0 in shape:
            return np.empty(shape, self.dtype)

        box = tuple(slice(min(r[0], r[-1]), max(r[0], r[-1]) + 1) for r in ranges)
        values = self.location.read(box)[tuple(slice(None, None, r.step) for r in ranges)]
        values = np.moveaxis(values, kept, range(len(kept))).reshape(shape)
        return np.array(values, self.dtype, order="C")  # a copy: the reader may keep its own

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)

    def _spelled_out(self, key: Any) -> tuple[Any, ...]:
        key = key if isinstance(key, tuple) else (key,)
        at = next((i for i, index in enumerate(key) if index is Ellipsis), len(key))
        before, after = key[:at], key[at + 1 :]
        if len(before) + len(after) > self.ndim:
            raise IndexError(f"Too many indices for an array of shape {self.shape}.")
        return (*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after)


def close_files() -> None:
    """Let go of this process's open files and decoded pixels; arrays reopen them when needed."""
    _opened.cache_clear()


@lru_cache(maxsize=OPEN_FILES)
def _opened(location: Location) -> Contents:
    """Open a file by what it holds, whatever its name says."""
    path = location.path
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError("it is a folder without Zarr metadata. Copy the whole image again.")
        return open_zarr(path, location.level, location.indices)
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith(TIFF_STARTS):
        return open_tiff(path, location.level, location.indices)
    if start.startswith((PNG_START, JPEG_START)):
        return open_picture(path, location.level, location.indices)
    if not start:
        raise ValueError("it is empty. Copy or export it again.")
    raise ValueError("it is not a PNG, JPEG, TIFF, SVS or OME-Zarr image. Export it as OME-TIFF.")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Decoders meet a damaged file with every kind of exception; make them one, with the path."""
    try:
        yield
    except MemoryError:
        raise
    except FileNotFoundError as error:
        raise UnreadableError(path, "there is no such file or folder.") from error
    except PermissionError as error:
        raise UnreadableError(path, "you have no permission to read it.") from error
    except Exception as error:
        reason = str(error)
        if type(error) is not ValueError or not reason.endswith("."):  # a library's, not ours
            reason = (
                f"it seems damaged ({reason or type(error).__name__}). Copy or export it again."
            )
        raise UnreadableError(path, reason) from error
