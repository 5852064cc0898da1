"""The confidence of stored labels, worked out for the tiles that are asked for."""

from __future__ import annotations

import sys
import uuid
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from .._base import threads
from .._base.boxes import ALIGN
from .._base.lazy import LazyArray, as_slice
from .._core import label
from .._core.fit import Fit
from .._image.arrays import read_box
from .._image.source import Source
from .budget import choose_tile
from .inputs import ROLES
from .portable import portable
from .tiles import Tile

# The cut is not repeated, so small chunks cost little, and a viewer waits less for one.
LONGEST_SIDE = 1024


def lazy_confidence(source: Source, fit: Fit, labels: Any) -> da.Array:
    """Confidence from 0 to 1 for ``labels``, in their shape and order of axes."""
    arrays = {role: getattr(source, role) for role in ROLES}
    readable = {role: _readable(array) for role, array in arrays.items() if array is not None}
    confidence = da.from_array(  # type: ignore[no-untyped-call]
        _Confidence(replace(source, **readable), fit, _readable(labels)),
        chunks=(1, *(min(side, LONGEST_SIDE) for side in choose_tile(source, fit))),
        name=f"teamseg-confidence-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0, 0, 0, 0), np.float32),
    )
    arranged: da.Array = source.arrange(confidence)
    return arranged


def _readable(array: Any) -> Any:
    """The array in a form that a task can read while it runs."""
    array = portable(array)
    if isinstance(array, da.Array) and not _is_persisted(array):
        return _Inline(array)
    return array


def _is_persisted(array: da.Array) -> bool:
    """Whether an array's chunks lie on a cluster's workers, where only the scheduler finds them."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and bool(distributed.futures_of(array))


class _Inline:
    """A Dask array that a task computes for itself, rather than wait for other workers."""

    def __init__(self, array: da.Array) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = array.dtype
        self.chunks = array.chunks

    def __getitem__(self, key: Any) -> Any:
        return self._array[key].compute(scheduler="synchronous")


class _Confidence(LazyArray):
    """A (T, Z, Y, X) array whose boxes are computed when they are read."""

    def __init__(self, source: Source, fit: Fit, labels: Any) -> None:
        super().__init__((source.n_frames, *source.shape), np.float32)
        self.source = source
        self.fit = fit
        self.labels = labels

    def _read(self, box: list[range]) -> NDArray[np.float32]:
        z, y, x = map(as_slice, box[1:])
        return np.stack([self._read_tile(Tile(frame, (z, y, x))) for frame in box[0]])

    def _read_tile(self, tile: Tile) -> NDArray[np.float32]:
        source = self.source
        fit = self.fit
        outer = tile.grown(label.halo(fit, source.steps), source.shape, ALIGN)
        labels = read_box(self.labels, source.label_axes, outer.frame, outer.box)[..., 0]
        if not labels.any():
            return np.zeros(tile.shape, np.float32)
        with threads.single_threaded():
            patch = source.read(outer.frame, outer.box)
            codes = fit.encode(patch)
            confidence = label.confidence(fit, codes, np.ascontiguousarray(labels), patch)
        return confidence[tile.within(outer)].astype(np.float32, copy=False)
