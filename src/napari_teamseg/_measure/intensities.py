"""The values that are averaged in each region: its channels, and in bright-field its stains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box
from .._image.sampling import draw_patches, some_pixels
from .._image.source import Source

STAINS = ("haematoxylin", "eosin", "dab")
RGB = ("red", "green", "blue")

_SAMPLE = 2**18  # pixels from which bright-field is told
# Of white. In a quarter of a bright-field image even the weakest channel is brighter than this; in
# fluorescence one channel or another is dark nearly everywhere.
_LIT = 0.15
_PEDESTAL = 0.15  # of the range: a median this near its floor is a camera's offset, not light
_LEAST_LIGHT = 1 / 255  # black would have no finite density


@dataclass(frozen=True)
class Intensities:
    source: Source
    """As it is stored: with no correction of its light or its exposure."""
    columns: tuple[str, ...]
    white: float | None
    """The value of full light, if this is a bright-field RGB image."""

    @classmethod
    def of(cls, source: Source) -> Intensities:
        raw = replace(source, exclude_glass=False, glass=None, shading=None, exposure=None)
        raw = raw.with_mask(None).with_hints(None)
        names = channel_names(source)
        white = (
            _white(raw) if tuple(name.lower() for name in names) in (RGB, tuple("rgb")) else None
        )
        stains = [f"od_{stain}" for stain in STAINS if white]
        return cls(raw, (*(f"mean_{name}" for name in names), *stains), white)

    def read(self, frame: int, box: Box) -> tuple[list[NDArray[Any]], NDArray[np.bool_] | None]:
        """A (Z, Y, X) array for each column, and which pixels have values."""
        patch = self.source.read(frame, box)
        values = patch.values + np.array(self.source.offset, float) if self.source.offset else None
        channels = list(np.moveaxis(patch.values if values is None else values, -1, 0))
        return [*channels, *self._densities(patch.values)], patch.valid

    def _densities(self, rgb: NDArray[Any]) -> Iterator[NDArray[np.float32]]:
        if self.white is None:
            return
        from skimage.color import rgb2hed

        light = np.clip(np.nan_to_num(rgb.astype(np.float32)) / self.white, _LEAST_LIGHT, 1)
        # scikit-image's unit is the density of a millionth of the light, which is 6.
        yield from np.moveaxis(6 * rgb2hed(light), -1, 0)


def channel_names(source: Source) -> tuple[str, ...]:
    count = source.n_channels
    if len(source.metadata.channels or ()) == count:
        return source.metadata.channels or ()
    if count == 3 and source.axes.endswith("C"):
        return RGB
    return ("intensity",) if count == 1 else tuple(f"channel_{n + 1}" for n in range(count))


def _white(source: Source) -> float | None:
    patches = draw_patches(source, _SAMPLE)
    if not patches or source.offset:
        return None
    pixels = some_pixels(patches)
    low, middle, high = np.quantile(pixels.mean(axis=1), [0.01, 0.5, 0.99])
    white = 255.0
    if source.dtype != np.uint8:  # the scale that holds them: 0 to 1, or 8, 10, ... 16 bits
        top = np.quantile(pixels, 0.99)
        white = next((w for w in (1, 255, 1023, 4095, 16383, 65535) if top <= w), 0)
        if middle - low < _PEDESTAL * (high - low):
            return None
    is_lit = white and np.quantile(pixels.min(axis=1), 0.75) > _LIT * white
    return white if is_lit and np.ptp(pixels, axis=1).any() else None
