"""Match the regions of a new fit to a study's, so that names, merges and answers still hold."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from ..._api import pipeline
from ..._api.image_cache import ImageCache
from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._image.sampling import draw_patches
from ..._model import legend
from ..._model.data import ModelData
from ..._model.legend import Legend

_COMPARED_PIXELS = 2**17  # eight small patches, which take a tenth of a second to label twice
_SAME = 0.5  # a region that shares less of its pixels than this with its forerunner is another


@dataclass(frozen=True, eq=False)
class MatchRegions:
    """Gives a new model these regions. A painted one keeps its label; others go by their pixels.

    Here a "label" numbers a region of the new fit, and a "row" one of ``regions``. Both are from 1.
    """

    regions: Legend
    earlier: ModelData | None
    """The model that last showed where they are."""
    painted: Collection[int]
    n_to_merge: int
    """How many of the regions that are found are to be merged into others."""

    def __call__(self, model: ModelData, cache: ImageCache, progress: Progress) -> ModelData:
        n_labels = model.n_regions
        n_rows = len(self.regions)
        free_labels = [label for label in range(1, n_labels + 1) if label not in self.painted]
        free_rows = [row for row in range(1, n_rows + 1) if row not in self.painted]
        is_certain = (
            n_labels == n_rows
            and len(free_rows) <= 1
            and not any(map(_matters, self._at(free_rows)))
        )
        if is_certain:
            shared = np.zeros((n_labels + 1, n_rows + 1))
        else:
            shared = self._shared(model, cache, progress)
        jaccard = shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1e-12)

        label_of_row = self._paired(free_labels, free_rows, jaccard)
        new, joining = self._new_and_joining(n_labels, free_labels, label_of_row, shared)
        unpainted: list[tuple[int, legend.Region | None]] = [
            (label, self._as_found(row, label, shared, jaccard))
            for row, label in sorted(label_of_row.items())
            if row in free_rows
        ]
        unpainted += [(label, None) for label in new]
        labels, regions = self._numbered(n_labels, n_labels - len(joining), unpainted)
        for label in joining:
            closest_row = max(label_of_row, key=lambda row: shared[label, row])
            labels[label - 1] = labels[label_of_row[closest_row] - 1]

        notes = [] if is_certain else self._notes(label_of_row, labels, shared)
        moved = model.regrouped(labels, regions)
        return replace(moved, warnings=(*model.warnings, *notes))

    def _paired(
        self, free_labels: list[int], free_rows: list[int], jaccard: NDArray[np.float64]
    ) -> dict[int, int]:
        """For each of the study's regions that goes on, the label that it has in the new fit."""
        # With nothing to go by, regions keep their order.
        order = 1e-9 * np.square(np.subtract.outer(range(len(free_labels)), range(len(free_rows))))
        pairs = linear_sum_assignment(order - jaccard[np.ix_(free_labels, free_rows)])
        label_of_row = {label: label for label in self.painted if label <= len(self.regions)}
        label_of_row |= {free_rows[j]: free_labels[i] for i, j in zip(*pairs, strict=True)}
        return label_of_row

    def _new_and_joining(
        self,
        n_labels: int,
        free_labels: list[int],
        label_of_row: dict[int, int],
        shared: NDArray[np.float64],
    ) -> tuple[list[int], list[int]]:
        """Split the unpaired labels into new regions, and those to merge into other regions.

        What lies least in a merged region is new; the rest goes where most of it was.
        """
        rest = [label for label in free_labels if label not in label_of_row.values()]
        if not shared.any():  # there is no telling what they belong to
            return rest, []
        in_merged = shared * [0, *(len(region.ids) > 1 for region in self.regions)]
        rest.sort(key=lambda label: in_merged[label].max() / max(shared[label].sum(), 1e-12))
        n_rows = len(self.regions)
        n_wanted = max(min(n_rows, n_labels), n_labels - self.n_to_merge, *self.painted)
        n_new = n_wanted - len(label_of_row) - sum(label > n_rows for label in self.painted)
        return sorted(rest[:n_new]), rest[n_new:]

    def _numbered(
        self, n_labels: int, n_kept: int, unpainted: list[tuple[int, legend.Region | None]]
    ) -> tuple[NDArray[np.int64], Legend]:
        """The final label of each label of the fit, or 0 if it is to be merged, and the legend.

        Painted labels stay as they are, and the ``unpainted`` fill the gaps in their order.
        """
        waiting = iter(unpainted)
        labels = np.zeros(n_labels, np.int64)
        regions: list[legend.Region] = []
        for label in range(1, n_kept + 1):
            if label in self.painted:
                fitted_label = label
                region = self.regions[label - 1] if label <= len(self.regions) else None
            else:
                fitted_label, region = next(waiting)
            if region is None:
                region = legend.new_region([*self.regions, *regions])
            labels[fitted_label - 1] = label
            regions.append(region)
        kept = legend.renumbered(regions)
        if all(region.ignored for region in kept):
            kept = legend.ignoring(kept, [])
        return labels, kept

    def _as_found(
        self, row: int, label: int, shared: NDArray[np.float64], jaccard: NDArray[np.float64]
    ) -> legend.Region:
        """A row's region. One with no name or stroke gets a new id if its pixels are others now."""
        region = self.regions[row - 1]
        is_other = shared[:, row].any() and jaccard[label, row] < _SAME and len(region.ids) == 1
        if is_other and not _matters(region):
            return replace(region, ids=legend.new_region(()).ids)
        return region

    def _at(self, labels: Collection[int]) -> list[legend.Region]:
        return [self.regions[label - 1] for label in labels]

    def _shared(
        self, model: ModelData, cache: ImageCache, progress: Progress
    ) -> NDArray[np.float64]:
        """(K + 1, regions + 1): the pixels that each new label has of each region."""
        shared = np.zeros((model.n_regions + 1, len(self.regions) + 1))
        earlier = self.earlier
        if earlier is None:
            return shared
        rows = legend.lookup(earlier.legend, self.regions)
        if np.array_equal(earlier.fit.components, model.fit.components):  # only cut again
            np.add.at(
                shared, (model.fit.regions, rows[earlier.fit.regions]), model.fit.weights + 1e-9
            )
        else:
            patches = draw_patches(cache.source, _COMPARED_PIXELS, progress=progress)
            try:
                old = pipeline.sampled_labels(cache.source, earlier, patches, progress)
            except InputError:  # it has other channels
                return shared
            new = pipeline.sampled_labels(cache.source, model, patches, progress)
            np.add.at(shared, (new, rows[old]), 1)
        shared[0] = shared[:, 0] = 0
        return shared

    def _notes(
        self, label_of_row: dict[int, int], labels: NDArray[np.int64], shared: NDArray[np.float64]
    ) -> list[str]:
        gone = []
        moved = []
        guessed = []
        for row, region in enumerate(self.regions, 1):
            if not _matters(region) or row in self.painted:
                continue
            if row not in label_of_row:
                gone.append(region.name)
                continue
            in_new_region = shared[1:][labels == labels[label_of_row[row] - 1]]
            n_in_both = in_new_region[:, row].sum()
            n_before = shared[:, row].sum()
            if not n_before:
                guessed.append(region.name)
            elif n_in_both < _SAME * (n_before + in_new_region.sum() - n_in_both):
                moved.append(region.name)
        return [
            text.format(", ".join(map(repr, names)))
            for names, text in (
                (gone, "There are fewer regions now, and none is left for {}."),
                (moved, "{}: mostly other pixels than before. Check that the name still fits."),
                (guessed, "{}: not painted, so this is a guess. Paint a stroke on each."),
            )
            if names
        ]


def _matters(region: legend.Region) -> bool:
    return legend.is_named(region) or region.ignored
