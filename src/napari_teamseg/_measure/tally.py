"""Count the pixels of each label, in each frame or ROI, and average the image under them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Box, Shape, extent, split, whole
from .._base.progress import SILENT, Progress
from .._image.arrays import read_box
from .._image.rois import Part, Rois
from .._image.source import Source
from .densities import USUAL_COLUMNS
from .intensities import Intensities
from .stains import Staining

Counts = NDArray[np.int64]

_BLOCK = (8, 512, 512)  # pieces are made of these, so that a store's chunks are seldom read twice
_PIECE = 2**20  # bincount holds the GIL and widens its input to 8 bytes a pixel

# While labels are counted, each frame or ROI has an array of sums, with a column for each label
# from 0. Its rows are the pixels, the pixels that have values, and then the sum of each intensity.
_PIXELS_ROW = 0
_VALID_ROW = 1
_FIRST_INTENSITY_ROW = 2
_SumsByFrameAndRoi = dict[tuple[int, int], NDArray[np.float64]]


def count_labels(labels: Any, n_regions: int, progress: Progress = SILENT) -> NDArray[np.int64]:
    """How many pixels of a (Z, Y, X) array have each label from 1 to ``n_regions``."""
    counts = np.zeros(n_regions, np.int64)
    for piece in split(whole(labels.shape), _PIECE):
        progress(0)
        block = np.asarray(labels[piece])
        counts += [np.count_nonzero(block == label) for label in range(1, n_regions + 1)]
    return counts


def pieces(n_frames: int, shape: Shape, progress: Progress) -> Iterator[tuple[int, Box]]:
    """Yield (frame, box) pairs that cover an image. They do not depend on how it is stored."""
    boxes = list(split(whole(shape), _PIECE, _BLOCK))
    for done in range(n_frames * len(boxes)):
        progress(done / n_frames / len(boxes))
        yield done // len(boxes), boxes[done % len(boxes)]


@dataclass(frozen=True, eq=False)
class Tally:
    """The pixel counts and mean intensities of an image's labels.

    The arrays have a row for each frame, or for each ROI in each frame, and a column for each
    label from 0.
    """

    pixels: Counts
    frames: Sequence[int]
    rois: Sequence[str | int] | None = None
    means: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    staining: dict[str, list[str]] = field(default_factory=dict)
    """Columns that say, for each row, which stains and which white gave the densities."""
    notes: tuple[str, ...] = ()
    """Warnings about the intensities."""

    @classmethod
    def of_frames(cls, counts: Counts, source: Source) -> Tally:
        """Make a tally from the pixels of each region, in each frame or in all of them together."""
        left_out = source.n_pixels // len(counts) - counts.sum(axis=1)
        return cls(np.column_stack([left_out, counts]), range(len(counts)))


def tally(
    labels: Any,
    source: Source,
    rois: Rois | None,
    intensities: bool | Staining,
    progress: Progress = SILENT,
) -> Tally:
    """Count labels that have the source's axes, piece by piece. They may be lazy.

    ``intensities`` adds the mean of each channel and stain. True stands for ``Staining()``.
    """
    reader = None
    if intensities:
        staining = intensities if isinstance(intensities, Staining) else Staining()
        reader = Intensities.of(source, staining, progress.span(0, 0.1))
        progress = progress.span(0.1, 1)
    columns = reader.columns if reader else ()
    n_sums = _FIRST_INTENSITY_ROW + len(columns)
    sums_by_key = _sum_by_label(labels, source, rois, reader, n_sums, progress)
    keys, sums = _stack_sums(sums_by_key, n_sums)

    frames = [frame for frame, _ in keys]
    pixels = sums[_PIXELS_ROW].astype(np.int64)
    n_valid = np.where(sums[_VALID_ROW] > 0, sums[_VALID_ROW], np.nan)
    means = dict(zip(columns, sums[_FIRST_INTENSITY_ROW:] / n_valid, strict=True))
    staining_columns = {}
    if reader and reader.densities:
        # The order of the columns is: channels, the usual stains even if empty, other stains.
        channels = {name: means[name] for name in means if name not in reader.densities.columns}
        usual_stains = dict.fromkeys(USUAL_COLUMNS, np.full(pixels.shape, np.nan))
        means = channels | usual_stains | means
        staining_columns = reader.densities.described(frames)
    roi_names = None if rois is None else [rois.name(roi) for _, roi in keys]
    notes = reader.notes if reader else ()
    return Tally(pixels, frames, roi_names, means, staining_columns, notes)


def _sum_by_label(
    labels: Any,
    source: Source,
    rois: Rois | None,
    reader: Intensities | None,
    n_sums: int,
    progress: Progress,
) -> _SumsByFrameAndRoi:
    """Add up each label's pixels and intensities. Without ROIs, a whole frame counts as ROI 0."""
    no_sums = np.zeros((n_sums, 1))
    sums: _SumsByFrameAndRoi = {}
    if rois:
        sums = dict.fromkeys(rois.expected(source.n_frames), no_sums)
    for frame, box in pieces(source.n_frames, source.shape, progress):
        if rois is None:
            parts = [Part(0, whole(extent(box)), np.broadcast_to(True, extent(box)))]
        else:
            parts = list(rois.parts(frame, box))
        if not parts:
            continue
        block = read_box(labels, source.label_axes, frame, box)[..., 0]
        planes: list[NDArray[Any]] = []
        valid = None
        if reader and block.any():
            planes, valid = reader.read(frame, box)
        for part in parts:
            key = (frame, part.roi)
            sums[key] = _add_part(sums.get(key, no_sums), part, block, planes, valid)
    return sums


def _add_part(
    sums: NDArray[np.float64],
    part: Part,
    block: NDArray[Any],
    planes: Sequence[NDArray[Any]],
    valid: NDArray[np.bool_] | None,
) -> NDArray[np.float64]:
    """Return a copy of ``sums`` with one ROI's part of a block of labels added.

    ``planes`` has the block's intensities, and ``valid`` marks the pixels that have any. The copy
    is wider if the part has a higher label than any so far.
    """
    _, where, inside = part
    counts = np.bincount(block[where][inside], minlength=sums.shape[1])
    width = len(counts)
    sums = np.pad(sums, ((0, 0), (0, width - sums.shape[1])))
    sums[_PIXELS_ROW] += counts
    if not planes:
        return sums

    if valid is not None:
        inside = inside & valid[where]
    valid_labels = block[where][inside]
    sums[_VALID_ROW] += np.bincount(valid_labels, minlength=width)
    for row, plane in enumerate(planes, _FIRST_INTENSITY_ROW):
        sums[row] += np.bincount(valid_labels, plane[where][inside], width)
    return sums


def _stack_sums(
    sums: _SumsByFrameAndRoi, n_sums: int
) -> tuple[list[tuple[int, int]], NDArray[np.float64]]:
    """Return the sorted keys, and their sums as one array with the axes (sum, key, label)."""
    keys = sorted(sums)
    width = max((array.shape[1] for array in sums.values()), default=1)
    stacked = np.zeros((n_sums, len(keys), width))
    for index, key in enumerate(keys):
        stacked[:, index, : sums[key].shape[1]] = sums[key]
    return keys, stacked


def shares(amounts: NDArray[Any], ignored: Sequence[int]) -> NDArray[np.float64]:
    """Turn the amounts of each label from 1, along the last axis, into shares that add up to 1.

    An ignored label gets NaN. So does every label if the total is not above 0.
    """
    labels = np.arange(1, amounts.shape[-1] + 1)
    counted = np.where(np.isin(labels, ignored), np.nan, amounts)
    total = np.nansum(counted, axis=-1, keepdims=True)
    return np.asarray(counted / np.where(total > 0, total, np.nan))
