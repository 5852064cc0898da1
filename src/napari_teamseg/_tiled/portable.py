"""Describe an array so that a worker can read it for itself, where that is possible."""

from __future__ import annotations

import mmap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import LocalStore, StorePath

# Anything that pickles larger than this holds pixels, rather than the way to find them.
RECIPE_BYTES = 2**20
# Values compared to tell that a mapped file has not been replaced under its name.
PROBES = 64


@dataclass(frozen=True)
class MappedFile:
    """A memory-mapped array that maps its file anew for each read.

    A memmap would be pickled with all its pixels, and the pages it has read count as the
    process's memory for as long as it is open.
    """

    path: Path
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, key: Any) -> NDArray[Any]:
        content = np.memmap(self.path, np.uint8, "r")
        return np.array(np.ndarray(self.shape, self.dtype, content, self.offset, self.strides)[key])


def portable(array: Any) -> Any:
    """The same pixels, in the form that is cheapest to hand to a worker."""
    if hasattr(array, "dims") and getattr(array, "chunks", None) is not None:
        return array.data if isinstance(array.data, da.Array) else array  # an xarray
    if isinstance(array, np.ndarray) and not np.ma.isMaskedArray(array):
        return _mapped_file(array) or array
    if isinstance(array, zarr.Array) and type(array.store) is LocalStore:
        # Workers have their own working directories, and Zarr reads a missing folder as zeros.
        return _ZarrFolder(array)
    return array


class _ZarrFolder:
    """A local Zarr array that is read by its absolute path, and fails if its folder is gone."""

    def __init__(self, array: Any) -> None:
        self._root = array.store.root.absolute()
        place = StorePath(LocalStore(self._root, read_only=True), array.path)
        self._array = zarr.Array(zarr.AsyncArray(array.metadata, place))
        self.shape = array.shape
        self.dtype = array.dtype
        self.chunks = array.chunks

    def __getitem__(self, key: Any) -> Any:
        if not self._root.is_dir():
            raise FileNotFoundError(
                f"{self._root} is gone, or a worker cannot see it. On a cluster, keep the image "
                "in a folder that all workers share."
            )
        return self._array[key]


def _mapped_file(array: NDArray[Any]) -> MappedFile | None:
    """The array as a `MappedFile`, if it is a view of a file that still holds the same values."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    if not isinstance(root, np.memmap) or not isinstance(root.base, mmap.mmap):
        return None
    if root.filename is None or root.mode == "c":  # changes to a private copy are not in the file
        return None
    if root.flags.writeable:
        root.flush()  # for workers on other machines
    offset = root.offset + array.ctypes.data - root.ctypes.data
    mapped = MappedFile(Path(root.filename), offset, array.shape, array.strides, array.dtype)
    probes = tuple(np.random.default_rng(0).integers(0, size, PROBES) for size in array.shape)
    try:
        return mapped if mapped[probes].tobytes() == array[probes].tobytes() else None
    except (OSError, TypeError, ValueError):  # the file has been deleted or shortened
        return None


def is_recipe(array: Any) -> bool:
    """Whether ``array`` can be sent to another process without its pixels."""
    if isinstance(array, da.Array):
        keys = [(array.name,) + (0,) * array.ndim]
        array = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
    try:
        _Pickler(_Counter(), protocol=5).dump(array)
    except Exception:  # too large, or an open file or a lock: each library raises its own error
        return False
    return True


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that gives up at the first NumPy array larger than `RECIPE_BYTES`."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.nbytes > RECIPE_BYTES:
            raise OverflowError  # before NumPy copies it for the pickle
        return super().reducer_override(value)


class _Counter:
    """A file that keeps nothing, and fails once more than `RECIPE_BYTES` are written."""

    size = 0

    def write(self, data: Any) -> None:
        self.size += memoryview(data).nbytes
        if self.size > RECIPE_BYTES:
            raise OverflowError
