"""Read-only arrays that work out only the pixels that are asked for."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


class LazyArray(ABC):
    """Takes integers and forward slices, like a Zarr array.

    Dask would serve, but it copies a NumPy array that it wraps. The axes in ``hidden`` have
    length one and are seen only by :meth:`_read`.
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
        """The pixels at these indices, one range for each axis; none is empty."""

    def __getitem__(self, key: Any) -> NDArray[Any]:
        keys = list(key) if isinstance(key, tuple) else [key]
        gap = next((i for i, item in enumerate(keys) if item is Ellipsis), len(keys))
        keys = [item for item in keys if item is not Ellipsis]
        keys[gap:gap] = [slice(None)] * (self.ndim - len(keys))
        box, shape = [range(1)] * self._full_ndim, []
        for axis, length, item in zip(self._shown, self.shape, keys, strict=True):
            picked = range(length)[item]
            if isinstance(picked, range):
                shape.append(len(picked))
            box[axis] = picked if isinstance(picked, range) else range(picked, picked + 1)
        return self._read(box).reshape(shape) if all(box) else np.zeros(shape, self.dtype)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype=dtype)


class Window(LazyArray):
    """The same box of several arrays, joined along their channel axis.

    With ``channel_axis=None`` the arrays have none, and several of them get a new first axis.
    """

    def __init__(
        self,
        arrays: Sequence[Any],
        box: Sequence[range],
        hidden: Sequence[int] = (),
        channel_axis: int | None = None,
    ) -> None:
        self._arrays, self._box = list(arrays), list(box)
        self._stacked = channel_axis is None and len(arrays) > 1
        self._channel_axis = channel_axis
        shape = [len(indices) for indices in box]
        if self._stacked:
            shape, hidden = [len(arrays), *shape], [axis + 1 for axis in hidden]
        elif channel_axis is not None:
            shape[channel_axis] *= len(arrays)
        super().__init__(shape, np.result_type(*(array.dtype for array in arrays)), hidden)

    def _read(self, box: list[range]) -> NDArray[Any]:
        if self._stacked:
            parts = [self._crop(self._arrays[i], box[1:]) for i in box[0]]
            return np.stack(parts).astype(self.dtype, copy=False)
        if self._channel_axis is None or len(self._arrays) == 1:
            return self._crop(self._arrays[0], box)
        axis = self._channel_axis
        every = [*box[:axis], range(len(self._box[axis])), *box[axis + 1 :]]
        joined = np.concatenate([self._crop(array, every) for array in self._arrays], axis)
        return joined[(slice(None),) * axis + (as_slice(box[axis]),)]

    def _crop(self, array: Any, box: Sequence[range]) -> NDArray[Any]:
        inside = (outer[as_slice(inner)] for outer, inner in zip(self._box, box, strict=True))
        return np.asarray(array[tuple(map(as_slice, inside))])


def as_slice(indices: range) -> slice:
    return slice(indices.start, indices.stop, indices.step)
