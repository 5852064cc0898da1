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


def count_labels(labels: Any, n_regions: int, progress: Progress = SILENT) -> NDArray[np.int64]:
    """How many pixels of a (Z, Y, X) array have each label from 1 to ``n_regions``."""
    counts = np.zeros(n_regions, np.int64)
    for piece in split(whole(labels.shape), _PIECE):
        progress(0)
        own = np.asarray(labels[piece])
        counts += [np.count_nonzero(own == label) for label in range(1, n_regions + 1)]
    return counts


def pieces(n_frames: int, shape: Shape, progress: Progress) -> Iterator[tuple[int, Box]]:
    """Boxes that cover every frame, the same wherever the labels are kept."""
    boxes = list(split(whole(shape), _PIECE, _BLOCK))
    for done in range(n_frames * len(boxes)):
        progress(done / n_frames / len(boxes))
        yield done // len(boxes), boxes[done % len(boxes)]


@dataclass(frozen=True, eq=False)
class Tally:
    """A row for each frame, or for each ROI in each frame, and a column for each label from 0."""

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
        """From the pixels of each region, in each frame or in all of them together."""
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
    values = None
    if intensities:
        staining = intensities if isinstance(intensities, Staining) else Staining()
        values = Intensities.of(source, staining, progress.span(0, 0.1))
        progress = progress.span(0.1, 1)
    columns = values.columns if values else ()
    # For each label: its pixels, those of them that have values, and the sum of each column.
    none = np.zeros((2 + len(columns), 1))
    sums = dict.fromkeys(rois.expected(source.n_frames) if rois else (), none)
    for frame, box in pieces(source.n_frames, source.shape, progress):
        everything = [Part(0, whole(extent(box)), np.broadcast_to(True, extent(box)))]
        parts = everything if rois is None else list(rois.parts(frame, box))
        if not parts:
            continue
        block = read_box(labels, source.label_axes, frame, box)[..., 0]
        planes, valid = values.read(frame, box) if values and block.any() else ([], None)
        for roi, where, inside in parts:
            own, before = block[where][inside], sums.get((frame, roi), none)
            counts = np.bincount(own, minlength=before.shape[1])
            total = sums[frame, roi] = np.pad(before, ((0, 0), (0, len(counts) - before.shape[1])))
            total[0] += counts
            if planes:
                inside = inside if valid is None else inside & valid[where]
                own = block[where][inside]
                for row, weights in enumerate([None, *(p[where][inside] for p in planes)], 1):
                    total[row] += np.bincount(own, weights, len(counts))
    keys, width = sorted(sums), max((each.shape[1] for each in sums.values()), default=1)
    found = np.zeros((len(none), len(keys), width))
    for row, key in enumerate(keys):
        found[:, row, : sums[key].shape[1]] = sums[key]
    frames = [frame for frame, _ in keys]
    means = dict(zip(columns, found[2:] / np.where(found[1] > 0, found[1], np.nan), strict=True))
    densities = values.densities if values else None
    if densities:
        channels = {name: means[name] for name in means if name not in densities.columns}
        means = channels | dict.fromkeys(USUAL_COLUMNS, np.full(found[0].shape, np.nan)) | means
    return Tally(
        found[0].astype(np.int64),
        frames,
        None if rois is None else [rois.name(roi) for _, roi in keys],
        means,
        densities.described(frames) if densities else {},
        values.notes if values else (),
    )


def shares(amounts: NDArray[Any], ignored: Sequence[int]) -> NDArray[np.float64]:
    """Along the last axis, of the regions that count. NaN for the others, and if there is none."""
    counted = np.where(np.isin(np.arange(1, amounts.shape[-1] + 1), ignored), np.nan, amounts)
    total = np.nansum(counted, axis=-1, keepdims=True)
    return np.asarray(counted / np.where(total > 0, total, np.nan))
