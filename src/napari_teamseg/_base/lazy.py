"""A read-only array that works out only the box that is asked for."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class LazyArray(ABC):
    """An array whose subclass computes a box when it is indexed.

    It takes integers, slices and an ellipsis. Dask would serve, but copies an array that it wraps.
    The axes in ``hidden`` have length one, and only `_read` sees them.
    """

    def __init__(self, shape: Sequence[int], dtype: DTypeLike, hidden: Sequence[int] = ()) -> None:
        self._full_ndim = len(shape)
        self._shown = [axis for axis in range(len(shape)) if axis not in hidden]
        self.shape = tuple(int(shape[axis]) for axis in self._shown)
        self.dtype = np.dtype(dtype)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)

    @abstractmethod
    def _read(self, box: list[range]) -> NDArray[Any]:
        """The values in a box: for each axis a range with a step of 1, which is not empty."""

    def __getitem__(self, key: Any) -> NDArray[Any]:
        wanted = [range(1)] * self._full_ndim
        shape = []
        for axis, length, item in zip(self._shown, self.shape, self._per_axis(key), strict=True):
            picked = range(length)[item]
            if isinstance(picked, range):
                wanted[axis] = picked
                shape.append(len(picked))
            else:  # an integer, which drops its axis
                wanted[axis] = range(picked, picked + 1)
        if any(len(indices) == 0 for indices in wanted):
            return np.zeros(shape, self.dtype)
        values = self._read([_covering(indices) for indices in wanted])
        steps = tuple(slice(None, None, indices.step) for indices in wanted)
        return values[steps].reshape(shape)

    def _per_axis(self, key: Any) -> list[Any]:
        """An index as one item for each axis. Whole slices stand for those left out."""
        items = list(key) if isinstance(key, tuple) else [key]
        gap = next((i for i, item in enumerate(items) if item is Ellipsis), len(items))
        items = [item for item in items if item is not Ellipsis]
        if len(items) > self.ndim:
            raise IndexError(f"Too many indices for an array of shape {self.shape}.")
        filling = [slice(None)] * (self.ndim - len(items))
        return items[:gap] + filling + items[gap:]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype=dtype)


def _covering(indices: range) -> range:
    """The shortest range with a step of 1 that holds all of ``indices``."""
    ends = indices[0], indices[-1]
    return range(min(ends), max(ends) + 1)


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop, indices.step)
