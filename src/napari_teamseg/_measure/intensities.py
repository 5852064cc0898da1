"""The values that are averaged in each region: its channels, and in bright-field its stains."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box
from .._base.progress import Progress
from .._image.source import Source
from .densities import Densities
from .stains import Staining


@dataclass(frozen=True)
class Intensities:
    source: Source
    """As it is stored: with no correction of its light or its exposure."""
    densities: Densities | None
    notes: tuple[str, ...]

    @classmethod
    def of(cls, source: Source, staining: Staining, progress: Progress) -> Intensities:
        raw = replace(source, exclude_glass=False, glass=None, shading=None, exposure=None)
        raw = raw.with_mask(None).with_hints(None)
        densities = Densities.of(raw, staining, progress)
        if densities is None and staining != Staining():
            note = "It gets no stain densities, since it is not a bright-field RGB image."
            return cls(raw, None, (note,))
        return cls(raw, densities, densities.notes if densities else ())

    @property
    def columns(self) -> tuple[str, ...]:
        means = (f"mean_{name}" for name in channel_names(self.source))
        return (*means, *(self.densities.columns if self.densities else ()))

    def read(self, frame: int, box: Box) -> tuple[list[NDArray[Any]], NDArray[np.bool_] | None]:
        """A (Z, Y, X) array for each column, and which pixels have values."""
        patch = self.source.read(frame, box)
        values = patch.values + np.array(self.source.offset, float) if self.source.offset else None
        channels = list(np.moveaxis(patch.values if values is None else values, -1, 0))
        stains = self.densities.unmixed(patch.values, frame) if self.densities else []
        return [*channels, *stains], patch.valid


def channel_names(source: Source) -> tuple[str, ...]:
    count = source.n_channels
    if len(source.metadata.channels or ()) == count:
        return source.metadata.channels or ()
    if count == 3 and source.axes.endswith("C"):
        return ("red", "green", "blue")
    return ("intensity",) if count == 1 else tuple(f"channel_{n + 1}" for n in range(count))
