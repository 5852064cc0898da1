"""Turn painted strokes into a bounded, balanced set of examples, in folds of whole strokes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...._base.limits import MAX_REGIONS
from ...._image.patch import Patch
from ...filters import Stack
from ..clusters import GOLDEN

Numbers = NDArray[np.intp]

N_FOLDS = 3
"""Each learner is fitted once more for each fold, so there are few."""

PER_REGION = 800
"""Examples of a region. Neighbours are so alike that more add time and nothing else."""

_CELL = 8  # pixels: paint of one value in cells that touch is one stroke


@dataclass(frozen=True)
class Examples:
    """The pixels that the learners are trained on, with their regions, weights and folds."""

    points: Stack
    """(F, N): their features."""
    classes: Numbers
    """(N,): the region of each, from 0."""
    weights: NDArray[np.float64]
    strokes: Numbers
    """(N,): examples with one number are not independent of each other."""
    folds: Numbers
    testable: NDArray[np.bool_]
    """(K,): whether a region has two strokes or more, so that one can be held out whole."""
    answers: Numbers = field(default_factory=lambda: np.zeros(0, np.intp))
    """(A,): the example at each answered pixel. Its neighbours have the same ``strokes``."""
    answer_colors: NDArray[np.uint16] = field(default_factory=lambda: np.zeros(0, np.uint16))
    """(A,): the codes of those pixels."""

    @property
    def n_answers(self) -> int:
        return len(self.answers)

    def with_only_answers(self, is_kept: NDArray[np.bool_]) -> Examples:
        """The strokes and some answers, each with all its weight on the answered pixel itself."""
        answer_units = self.strokes[self.answers]
        weights = self.weights * ~np.isin(self.strokes, answer_units)
        weights[self.answers] = np.bincount(self.strokes, self.weights)[answer_units] * is_kept
        return replace(self, weights=weights)


def balanced(weights: NDArray[np.float64], classes: Numbers) -> NDArray[np.float64]:
    """Weights that add up to 1 in each class."""
    return np.asarray(weights / np.maximum(np.bincount(classes, weights), 1e-300)[classes])


@dataclass(frozen=True)
class Choice:
    """The painted pixels that serve as examples."""

    places: list[Numbers]
    """Flat positions in each patch. The other fields run over all of them in turn."""
    classes: Numbers
    weights: NDArray[np.float64]
    strokes: Numbers
    images: Numbers

    def examples(self, points: Stack, k: int) -> Examples:
        """Make examples of the chosen pixels, given their features, and divide them into folds.

        Folds hold out whole images if they can, else whole strokes, else parts of the stroke.
        """
        folds = np.zeros(len(self.classes), np.intp)
        testable = np.zeros(k, bool)
        for region in np.unique(self.classes):
            in_region = self.classes == region
            folds[in_region] = np.arange(in_region.sum()) * N_FOLDS // in_region.sum()
            for units in (self.strokes[in_region], self.images[in_region]):
                if units.min() < units.max():
                    folds[in_region] = np.unique(units, return_inverse=True)[1] % N_FOLDS
                    testable[region] = True
        return Examples(points, self.classes, self.weights, self.strokes, folds, testable)


def choose(patches: Sequence[Patch]) -> Choice:
    """Choose about `PER_REGION` painted pixels of each region, at most, and weigh them.

    A stroke weighs as the root of its area, so a dab still counts beside a flooded field.
    """
    painted, cell_of, cells = zip(*map(_painted_cells, patches), strict=True)
    firsts = np.cumsum([0, *map(len, cells)])
    table = np.concatenate(cells)
    # Doubling the value, image and frame keeps cells that differ in one of them from touching.
    pairs = KDTree(table * [2, 2, 2, 1, 1, 1]).query_pairs(1, p=np.inf, output_type="ndarray")
    touching = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(len(table),) * 2)
    strokes = connected_components(touching, directed=False)[1].astype(np.intp)
    sizes = np.concatenate([np.bincount(indices) for indices in cell_of])
    classes = table[:, 0] - 1
    weights = balanced(sizes / np.sqrt(np.bincount(strokes, sizes))[strokes], classes) / sizes

    places = []
    rows = []
    for where, cell_rows, first in zip(painted, cell_of, firsts, strict=False):
        # By place, so that the same pixels are kept when a stroke is added.
        kept = where * GOLDEN % 1 < PER_REGION * weights[first:][cell_rows]
        places.append(where[kept])
        rows.append(cell_rows[kept] + first)
    chosen = np.concatenate(rows)
    weights = balanced(np.maximum(weights[chosen], 1 / PER_REGION), classes[chosen])
    return Choice(places, classes[chosen], weights, strokes[chosen], table[chosen, 1])


def _painted_cells(patch: Patch) -> tuple[Numbers, Numbers, Numbers]:
    """The painted pixels, the row of each, and rows of (value, image, frame, cell's Z, Y, X)."""
    assert patch.hints is not None
    painted = np.flatnonzero(patch.hints)
    where = np.unravel_index(painted, patch.shape)
    cells = [(along + start) // _CELL for along, start in zip(where, patch.origin, strict=True)]
    first = [start // _CELL for start in patch.origin]
    shape = (MAX_REGIONS + 1, *(n // _CELL + 2 for n in patch.shape))
    local_cells = (along - start for along, start in zip(cells, first, strict=True))
    keys = np.ravel_multi_index((patch.hints.ravel()[painted], *local_cells), shape)
    used = np.bincount(keys) > 0
    value, *place = np.unravel_index(np.flatnonzero(used), shape)
    image_and_frame = np.tile([patch.image, patch.frame], (len(value), 1))
    return (
        painted,
        (np.cumsum(used) - 1)[keys],
        np.column_stack([value, image_and_frame, np.transpose(place) + first]),
    )
