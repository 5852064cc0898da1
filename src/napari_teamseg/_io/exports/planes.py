"""Read the planes of any sliceable array piece by piece, so that a slide needs little memory."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.progress import SILENT, Progress
from ..._image.arrays import read_box

# Side of the pieces in which a plane is thinned: a few megabytes a channel.
PIECE = 2048


@dataclass(frozen=True)
class Planes:
    """An array seen as Y x X (x C) planes, one for each time and depth."""

    array: Any
    axes: str

    def __post_init__(self) -> None:
        letters = set(self.axes)
        one_per_dimension = len(letters) == len(self.axes) == len(self.array.shape)
        if not one_per_dimension or not set("YX") <= letters <= set("TZCYX"):
            raise ValueError(
                f"The axes {self.axes!r} do not describe an array of shape "
                f"{tuple(self.array.shape)}: give one of T, Z, C, Y and X for each dimension."
            )

    def size(self, axis: str) -> int:
        """The length of an axis; 1 if the array lacks it."""
        return int(self.array.shape[self.axes.index(axis)]) if axis in self.axes else 1

    def read(
        self, t: int, z: int, rows: slice = slice(None), columns: slice = slice(None)
    ) -> NDArray[Any]:
        """A rectangle of one plane."""
        values = np.asarray(read_box(self.array, self.axes, t, (slice(z, z + 1), rows, columns)))[0]
        return np.asarray(values if "C" in self.axes else values[..., 0])

    def thinned(
        self,
        t: int,
        z: int,
        step: int,
        rows: slice = slice(None),
        columns: slice = slice(None),
        progress: Progress = SILENT,
    ) -> NDArray[Any]:
        """Every ``step``-th row and column of a rectangle of one plane."""
        top, bottom, _ = rows.indices(self.size("Y"))
        left, right, _ = columns.indices(self.size("X"))
        side = max(PIECE // step, 1) * step
        bands = []
        for y in range(top, bottom, side):
            pieces = []
            for x in range(left, right, side):
                progress((y - top) / (bottom - top))
                box = slice(y, min(y + side, bottom)), slice(x, min(x + side, right))
                pieces.append(self.read(t, z, *box)[::step, ::step].copy())
            bands.append(np.concatenate(pieces, axis=1))
        return np.concatenate(bands)
