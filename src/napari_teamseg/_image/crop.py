"""A box of one or more layers as one lazy array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.lazy import LazyArray, as_slice


class Crop(LazyArray):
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
        self._arrays = list(arrays)
        self._box = list(box)
        self._stacked = channel_axis is None and len(arrays) > 1
        self._channel_axis = channel_axis
        shape = [len(indices) for indices in box]
        if self._stacked:
            shape = [len(arrays), *shape]
            hidden = [axis + 1 for axis in hidden]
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
        all_channels = [*box[:axis], range(len(self._box[axis])), *box[axis + 1 :]]
        joined = np.concatenate([self._crop(array, all_channels) for array in self._arrays], axis)
        return joined[(slice(None),) * axis + (as_slice(box[axis]),)]

    def _crop(self, array: Any, box: Sequence[range]) -> NDArray[Any]:
        """Read a box of one array. ``box`` is counted from the crop's corner."""
        inside = (outer[as_slice(inner)] for outer, inner in zip(self._box, box, strict=True))
        return np.asarray(array[tuple(map(as_slice, inside))])
