"""The sample's cells on one level of the feature pyramid, and the directions in which they persist.

TEAM's pair moment shows what two pixels of one region have in common. The same moment of the
histograms of whole cells, a radius apart, parts what persists from a region's own grain.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ..._base.boxes import Shape
from .. import filters
from ..filters import Stack
from ..fit import Floats
from .canvas import Canvas, Labels
from .clusters import closest, k_means, spread_over
from .sample import Sample

LAG = 3
"""Cells between the two of a pair: the nearest whose surroundings do not overlap."""

GROUPS = {False: 12, True: 64}
"""Groups of colours in a cell's histogram, without and with texture, which needs finer ones."""

RIDGE = {False: 4.0, True: 0.2}
"""Times the mean grain, added in every direction, so that one with no contrast comes late. Colours
alone need more: textures differ in many faint ways, but a faint colour is only a shade."""

SPARE = 2
"""Directions used beyond K: the K - 1 that separate the regions are not always the first."""

_DIMENSIONS = 24  # principal components among which directions are sought
_CELLS_PER_DIMENSION = 40  # with fewer, chance alone would make some direction persist
_CELLS = 6000  # on which the moments are taken; the clusters use every second
# All at once would take most of a fit's memory.
_BLURRED_AT_ONCE = 4  # groups
_PARTS = 8  # in which the pairs are compared
_STARTS = 8  # of k-means; with fewer, the regions change with the seed


class LevelCells(NamedTuple):
    """The cells of one level, as points along the directions that persist most."""

    cell: Shape
    images: NDArray[np.intp]
    """(Z, Y, X): the number of each cell's image, or -1 if it holds no analysed pixel."""
    points: Stack
    """(D, Z, Y, X): each cell along the directions, the most persistent first."""
    persistence: Floats
    """(D,): the variance within images over that within `LAG` cells."""


def cells_of(sample: Sample, canvas: Canvas, level: int) -> LevelCells:
    """Describe each cell by the histogram around it, and find the directions that persist."""
    cell = sample.pyramid.cell(level, sample.steps)
    textured = canvas.n_textures > 0
    groups = sample.groups(GROUPS[textured])
    counts = canvas.histograms(cell, groups)
    images = canvas.images(counts.sum(axis=0) > 0, cell)
    for start in range(0, len(counts), _BLURRED_AT_ONCE):
        some = counts[start : start + _BLURRED_AT_ONCE]
        some[...] = filters.blurred(some, len(images) > 1)
    roots = counts.reshape(len(counts), -1)
    roots /= np.maximum(roots.sum(axis=0), 1e-9)
    np.sqrt(roots, out=roots)

    first, second = canvas.pairs(images, cell, LAG, _CELLS)
    present = np.flatnonzero(images >= 0)
    subset = present[spread_over(len(present), _CELLS)]
    chosen = roots.take(subset, axis=1)
    overall = _covariance_within_images(chosen, images.ravel()[subset])
    count = min(max(len(present) // _CELLS_PER_DIMENSION, 4), _DIMENSIONS)
    basis = linalg.eigh(overall)[1][:, -count:]
    overall = basis.T @ overall @ basis
    # What differs between two cells `LAG` apart is a region's own grain.
    parts = zip(np.array_split(first, _PARTS), np.array_split(second, _PARTS), strict=True)
    differences = (roots.take(here, axis=1) - roots.take(there, axis=1) for here, there in parts)
    jumps = np.hstack([basis.T @ difference for difference in differences])
    grain = jumps @ jumps.T / (2 * len(first)) if len(first) else overall
    mean_grain = (np.trace(grain) / len(grain) + 1e-6) * np.eye(len(grain))
    axes = linalg.eigh(overall, grain + RIDGE[textured] * mean_grain)[1][:, ::-1]
    overall_variance = np.einsum("fd,fg,gd->d", axes, overall, axes)
    grain_variance = np.einsum("fd,fg,gd->d", axes, grain + RIDGE[True] * mean_grain, axes)
    axes = (basis @ axes).T.astype(np.float32)
    points = axes @ roots
    points -= axes @ chosen.mean(axis=1, keepdims=True)
    points *= (images >= 0).ravel()
    return LevelCells(
        cell, images, points.reshape(-1, *images.shape), overall_variance / grain_variance
    )


def clustered(cells: LevelCells, k: int, rng: np.random.Generator) -> Labels:
    """K-means along the most persistent directions."""
    present = cells.images >= 0
    points = filters.blurred(cells.points[: k + SPARE], len(present) > 1)[:, present].T
    # Drawn in towards the middle, an extreme but varied region is not split before others part.
    points = points / np.sqrt(np.linalg.norm(points, axis=1, keepdims=True) + 1e-9)
    subset = points[spread_over(len(points), _CELLS // 2)]
    centres, _ = k_means(subset, np.ones(len(subset)), k, _STARTS, rng)
    labels = np.zeros(present.shape, np.uint8)
    labels[present] = closest(points, centres) + 1
    return labels


def _covariance_within_images(values: Stack, images: NDArray[np.intp]) -> Floats:
    """That of (F, N) values less their image's mean: a region varies within images."""
    _, owners, sizes = np.unique(images, return_inverse=True, return_counts=True)
    members = (owners == np.arange(len(sizes))[:, None]).astype(np.float32)
    means = values @ members.T / sizes.astype(np.float32)
    centred = (values - means @ members).astype(np.float64)
    return np.asarray(centred @ centred.T / len(images))
