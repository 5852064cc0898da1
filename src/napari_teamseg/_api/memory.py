"""Refuse a job that would not fit in memory, before a pixel of it is read."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._base import memory
from .._base.errors import TooLargeError, Use
from .._base.progress import Progress
from .._core import cut
from .._core.classify.classifier import PIECE_BYTES
from .._core.options import Options
from .._image.arrays import load
from .._image.source import Source

_LIKELY_REGIONS = 6  # stands in for "auto"; the check is repeated once the number is known
_USABLE = 0.85  # of the available memory: the viewer and the system need some too
_PER_PIXEL = 8  # bytes beside the cut's: codes and a working copy, validity, hints and labels
_FEATURE_BYTES = 60  # for each pixel in the feature pyramid, beside those for its channels
_SHORT_MOVIE = 2**28  # bytes; a longer time series stays lazy, and is read frame by frame

TILE_BY_TILE = Use("out", "labels.zarr", "to work tile by tile")
SMALLER = "use a coarser pyramid level or a crop"


def bytes_needed(source: Source, options: Options | None = None) -> int:
    """Peak memory beyond the input. Frames are cut one at a time; labels and codes add up."""
    options = options or Options()
    n_regions = _LIKELY_REGIONS if options.n_regions == "auto" else options.n_regions
    pixels = math.prod(source.shape)
    copy = 0 if source.is_viewed else pixels * source.n_channels * source.patch_dtype.itemsize
    if _is_worth_loading(source):
        as_it_is = not (source.alpha or source.picks) and source.dtype == source.patch_dtype
        copy = _size(source) + (0 if as_it_is else copy)
    cutting = cut.bytes_needed(source.shape, n_regions, whole_graph=options.method == "paper")
    # A model learned from strokes needs its features before the cut; any model may be one.
    cutting = max(cutting, min(pixels * (_FEATURE_BYTES + 6 * source.n_channels), PIECE_BYTES))
    return copy + pixels * _PER_PIXEL + cutting + 3 * (source.n_pixels - pixels)


def fits_in_memory(source: Source, options: Options | None = None) -> bool:
    return _fits(bytes_needed(source, options))


def check_memory(source: Source, options: Options | None = None) -> None:
    require(bytes_needed(source, options), source.label_shape, TILE_BY_TILE, SMALLER)


def require(needed: int, shape: tuple[int, ...], *remedies: str | Use) -> None:
    """Raise ``TooLargeError`` unless there is room for ``needed`` bytes."""
    if not _fits(needed):
        raise TooLargeError(
            f"An image of {' x '.join(f'{size:,}' for size in shape)} pixels is too large for "
            f"memory: it needs about {_gigabytes(needed)}, and "
            f"{_gigabytes(_USABLE * memory.available_memory())} can be used.",
            *remedies,
        )


def loaded(source: Source, progress: Progress) -> Source:
    """With a lazy image read once, since every window of a sample may cost a whole chunk."""
    if not _is_worth_loading(source):
        return source
    return replace(source, image=load(source.image, source.axes, progress))


def _is_worth_loading(source: Source) -> bool:
    is_lazy = not isinstance(source.image, np.ndarray)
    return is_lazy and (source.n_frames == 1 or _size(source) <= _SHORT_MOVIE)


def _size(source: Source) -> int:
    return math.prod(map(int, source.image.shape)) * source.dtype.itemsize


def _fits(needed: int) -> bool:
    return needed <= memory.SMALL or needed <= _USABLE * memory.available_memory()


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.{0 if count >= 1e10 else 2}f} GB"
