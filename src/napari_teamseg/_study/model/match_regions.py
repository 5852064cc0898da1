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
    """Gives a new model these regions. A painted one keeps its label; others go by their pixels."""

    regions: Legend
    earlier: ModelData | None
    """The model that last showed where they are."""
    painted: Collection[int]
    spare: int
    """How many of the regions that are found are to be merged into others."""

    def __call__(self, model: ModelData, cache: ImageCache, progress: Progress) -> ModelData:
        k, rows = model.n_regions, len(self.regions)
        wanted = max(min(rows, k), k - self.spare, *self.painted)
        found = [label for label in range(1, k + 1) if label not in self.painted]
        free = [label for label in range(1, rows + 1) if label not in self.painted]
        certain = k == rows and len(free) <= 1 and not any(map(_matters, self._at(free)))
        shared = np.zeros((k + 1, rows + 1)) if certain else self._shared(model, cache, progress)
        alike = shared / np.maximum(shared.sum(0) + shared.sum(1)[:, None] - shared, 1e-12)

        # With nothing to go by, regions keep their order.
        order = 1e-9 * np.square(np.subtract.outer(range(len(found)), range(len(free))))
        pairs = linear_sum_assignment(order - alike[np.ix_(found, free)])
        heirs = {label: label for label in self.painted if label <= rows}
        heirs |= {free[row]: found[index] for index, row in zip(*pairs, strict=True)}
        # What lies least in a merged region is new; the rest goes where most of it was.
        merged = shared * [0, *(len(region.ids) > 1 for region in self.regions)]
        rest = [label for label in found if label not in heirs.values()]
        rest.sort(key=lambda label: merged[label].max() / max(shared[label].sum(), 1e-12))
        n_new = wanted - len(heirs) - sum(label > rows for label in self.painted)
        new, joining = sorted(rest[:n_new]), rest[n_new:]
        if not shared.any():  # there is no telling what they belong to
            new, joining = sorted(rest), []

        unpainted = iter(
            [
                (heirs[row], self._as_found(row, heirs[row], shared, alike))
                for row in sorted(heirs)
                if row in free
            ]
            + [(label, None) for label in new]
        )
        labels, regions = np.zeros(k, np.int64), list[legend.Region]()
        for label in range(1, k - len(joining) + 1):
            own, region = (label, None) if label in self.painted else next(unpainted)
            if label in self.painted and label <= rows:
                region = self.regions[label - 1]
            labels[own - 1] = label
            regions.append(region or legend.new_region([*self.regions, *regions]))
        for label in joining:
            labels[label - 1] = labels[heirs[max(heirs, key=lambda row: shared[label, row])] - 1]

        kept = legend.renumbered(regions)
        kept = legend.ignoring(kept, []) if all(region.ignored for region in kept) else kept
        notes = self._notes(heirs, labels, shared) if not certain else []
        moved = model.regrouped(labels, kept)
        return replace(moved, warnings=(*model.warnings, *notes))

    def _as_found(
        self, row: int, label: int, shared: NDArray[np.float64], alike: NDArray[np.float64]
    ) -> legend.Region:
        """A region with no name or stroke is defined by its pixels. With others it is another."""
        region = self.regions[row - 1]
        is_other = shared[:, row].any() and alike[label, row] < _SAME and len(region.ids) == 1
        if is_other and not _matters(region):
            return replace(region, ids=legend.new_region(()).ids)
        return region

    def _at(self, labels: Collection[int]) -> list[legend.Region]:
        return [self.regions[label - 1] for label in labels]

    def _shared(
        self, model: ModelData, cache: ImageCache, progress: Progress
    ) -> NDArray[np.float64]:
        """(K + 1, regions + 1): the pixels that each new label has of each region."""
        shared, earlier = np.zeros((model.n_regions + 1, len(self.regions) + 1)), self.earlier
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
        self, heirs: dict[int, int], labels: NDArray[np.int64], shared: NDArray[np.float64]
    ) -> list[str]:
        gone, moved, guessed = [], [], []
        for row, region in enumerate(self.regions, 1):
            if not _matters(region) or row in self.painted:
                continue
            if row not in heirs:
                gone.append(region.name)
                continue
            own = shared[1:][labels == labels[heirs[row] - 1]]
            both, before = own[:, row].sum(), shared[:, row].sum()
            if not before:
                guessed.append(region.name)
            elif both < _SAME * (before + own.sum() - both):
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
