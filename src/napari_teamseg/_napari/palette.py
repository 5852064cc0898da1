"""The regions of a study, as its user has named, coloured and merged them.

One palette serves all the images that share a model, and their layers of results and of strokes
follow it.
"""

from __future__ import annotations

import weakref
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from napari.layers import Labels
from numpy.typing import NDArray
from psygnal import Signal

from .._base.errors import InputError
from .._base.limits import MAX_REGIONS
from .._core.options import Auto
from .._model import legend
from .._model.colors import distinct_colors
from .._model.data import ModelData
from .._model.legend import Legend, Region
from . import changes
from .colormaps import colormap
from .regions import Regions, State, set_data

MOST_UNDONE = 5
"""Merges that can be undone. Each keeps a copy of the labels."""


class _Merge(NamedTuple):
    """What is needed to undo one."""

    legend: Legend
    model: ModelData | None
    counts: tuple[int, int]
    results: weakref.WeakKeyDictionary[Regions, tuple[State, object]]
    strokes: weakref.WeakKeyDictionary[Labels, tuple[NDArray[np.intp], NDArray[Any]]]
    """Where each layer had the labels that were merged, and which."""


class Palette:
    changed = Signal()

    _of: ClassVar[weakref.WeakKeyDictionary[Regions, Palette]] = weakref.WeakKeyDictionary()

    def __init__(self) -> None:
        self.legend: Legend = ()
        self.model: ModelData | None = None
        """The newest. It lacks any regions that have been added since."""
        self.question: object = None
        """What a dock was asked when it fitted that."""
        self.taught = ""
        """What it was learned from, in words."""
        self.asked: int | Auto = "auto"
        """How many regions the user has asked for."""
        self.n_merged = 0
        """Of those, how many have been merged into others."""
        self.n_spare = 0
        """And of these, how many must still be found, since no stroke stands for them."""
        self.n_channels: int | None = None
        """Of its images."""
        self.is_kept = False
        """Whether a study rests on it, even if nothing has been named or painted."""
        self.strokes: weakref.WeakSet[Labels] = weakref.WeakSet()
        self._merges: list[_Merge] = []

    @classmethod
    def of(cls, regions: Regions) -> Palette:
        """The one that a layer follows. A layer that no dock has made has one of its own."""
        if regions not in cls._of:
            cls().take(regions)
        return cls._of[regions]

    @classmethod
    def from_data(cls, data: Mapping[str, Any], model: ModelData | None) -> Palette:
        palette = cls()
        palette.legend = tuple(
            Region(one["name"], tuple(one["color"]), frozenset(one["ids"]), one["ignored"])
            for one in data["regions"]
        )
        palette.n_merged, palette.n_spare = int(data["merged"]), int(data["spare"])
        palette.model, palette.is_kept, palette.taught = model, True, str(data["taught"])
        return palette

    @classmethod
    def around(cls, model: ModelData) -> Palette:
        palette = cls()
        palette.legend, palette.model, palette.is_kept = model.legend, model, True
        palette.n_merged = palette.n_spare = len(model.fit.regions) - model.n_regions
        return palette

    def as_data(self) -> dict[str, Any]:
        regions = [asdict(region) | {"ids": sorted(region.ids)} for region in self.legend]
        counts = {"merged": self.n_merged, "spare": self.n_spare}
        return {"regions": regions, **counts, "taught": self.taught}

    @property
    def is_in_use(self) -> bool:
        """Whether there is anything that a new fit should keep."""
        if self.is_kept or not all(map(changes.is_blank, self.strokes)):
            return True
        usual = map(tuple, distinct_colors(len(self.legend)).tolist())
        return any(
            legend.is_named(one) or one.ignored or len(one.ids) > 1 or one.color != color
            for one, color in zip(self.legend, usual, strict=True)
        )

    @property
    def can_undo(self) -> bool:
        return bool(self._merges)

    def knows(self, model: ModelData) -> bool:
        return legend.share_any(self.legend, model.legend)

    def lead(self, regions: Regions) -> None:
        self._of[regions] = self

    def take(self, regions: Regions, asked: int | Auto | None = None) -> None:
        """Go on from a layer's model, which was fitted for ``asked`` regions."""
        model = regions.model
        if not self.knows(model):
            self._merges.clear()
            for follower in self._followers():
                del self._of[follower]
        self.lead(regions)
        self.model, self.n_spare = model, len(model.fit.regions) - model.n_regions
        self.asked = len(model.fit.regions) if asked is None else asked
        self.n_merged = self.n_spare if self.asked == "auto" else self.asked - model.n_regions
        self._show(model.legend)

    def to_fit(self, asked: int | Auto, painted: bool) -> tuple[int | Auto, int]:
        """How many regions to find when this many are asked for, and how many of them to merge."""
        spare, rows = self.n_spare if painted else self.n_merged, len(self.legend)
        if asked == "auto":  # strokes must not take rows from under the brush
            return (min(rows + spare, MAX_REGIONS) if painted and rows else "auto"), spare
        wanted = max(min(rows, asked), asked - self.n_merged)
        return min(asked, wanted + spare), min(asked - wanted, spare)

    def catch_up(self) -> None:
        """Take over names and ticks that a script has given to the model of one of its layers."""
        for regions in self._followers():
            own = regions.model.legend
            if own != legend.following(own, self.legend):
                self.edit(legend.following(self.legend, own))

    def ask_for(self, asked: int | Auto) -> None:
        """Give that many regions a row. Which of those that were found go is for a fit to say."""
        self.asked, found = asked, self.model.n_regions if self.model else 0
        self.resize(found if asked == "auto" else max(asked - self.n_merged, found, 1))

    def resize(self, count: int) -> None:
        """Add regions, or drop the last ones as far as no work has gone into them."""
        regions = list(self.legend)
        painted = self._painted() if count < len(regions) else set()
        while len(regions) < count:
            regions.append(legend.new_region(regions))
        while len(regions) > max(count, *painted, 0) and not legend.is_named(regions[-1]):
            regions.pop()
        if len(regions) != len(self.legend):
            self.edit(tuple(regions))

    def rename(self, label: int, name: str) -> None:
        names = [name.strip() if k == label else one.name for k, one in enumerate(self.legend, 1)]
        self.edit(legend.renamed(self.legend, names))

    def recolor(self, label: int, color: Sequence[int]) -> None:
        regions = list(self.legend)
        regions[label - 1] = replace(regions[label - 1], color=tuple(color))
        self.edit(tuple(regions))

    def ignore(self, label: int, wanted: bool) -> None:
        ignored = {k for k, one in enumerate(self.legend, 1) if one.ignored} - {label}
        self.edit(legend.ignoring(self.legend, [*ignored, *[label] * wanted]))

    def merge(self, labels: Collection[int]) -> None:
        """Make one region of several: in the model, in its results and in the strokes."""
        new, painted = legend.merged(self.legend, labels), self._painted()
        lookup = legend.lookup(self.legend, new)
        undo = _Merge(
            self.legend,
            self.model,
            (self.n_merged, self.n_spare),
            weakref.WeakKeyDictionary({r: (r.state(), r.run) for r in self._followers()}),
            weakref.WeakKeyDictionary(),
        )
        for layer in self.strokes:
            data = np.asarray(layer.data)
            places = np.flatnonzero(np.isin(data, list(labels)))
            undo.strokes[layer] = places, data.flat[places]
            _relabel(layer, lookup.take(data, mode="clip").astype(data.dtype))
        self._merges = [*self._merges, undo][-MOST_UNDONE:]
        self.n_merged += len(labels) - 1
        self.n_spare += len(labels) - max(len(painted & set(labels)), 1)
        self.edit(new)

    def undo(self) -> None:
        """Part the regions of the last merge. Results that came since are then out of date."""
        if not self._merges:
            raise InputError("There is no merge to undo.")
        merge, now = self._merges.pop(), self.legend
        heirs = legend.lookup(merge.legend, now)[1 : len(merge.legend) + 1].tolist()
        old = [
            now[heir - 1] if heir and heirs.count(heir) == 1 else region
            for region, heir in zip(merge.legend, heirs, strict=True)
        ]
        added = [label for label in range(1, len(now) + 1) if label not in heirs]
        back = np.arange(legend.N_LABELS + 1)
        for label, heir in reversed(list(enumerate([*heirs, *added], 1))):
            back[heir] = label * bool(heir)
        for layer in self.strokes:
            data = back.take(np.asarray(layer.data), mode="clip").astype(layer.data.dtype)
            places, values = merge.strokes.get(layer, (np.empty(0, np.intp), np.empty(0)))
            if len(places) and places[-1] < data.size:
                still = data.flat[places] == back[heirs[int(values[0]) - 1]]
                data.flat[places[still]] = values[still]
            _relabel(layer, data)
        for regions, (state, run) in list(merge.results.items()):
            answered = (c.n_answered if c else 0 for c in (state.check, regions.check))
            if regions.run is run and len(set(answered)) == 1:
                regions.unmerge(state)
        if merge.model is None or not merge.model.same_fit(self.model):
            self.question = None
        self.model, (self.n_merged, self.n_spare) = merge.model, merge.counts
        self.edit(legend.renumbered([*old, *(now[label - 1] for label in added)]))

    def edit(self, new: Legend) -> None:
        self.model = self.model and self.model.following(new)
        for regions in self._followers():
            regions.follow(new)
        self._show(new)

    def add_strokes(self, layer: Labels) -> None:
        self.strokes.add(layer)
        self._color([layer])

    def _show(self, new: Legend) -> None:
        recolored = [one.color for one in new] != [one.color for one in self.legend]
        self.legend = new
        self._color(self.strokes if recolored else ())
        self.changed.emit()

    def _color(self, strokes: Iterable[Labels]) -> None:
        for layer in strokes:
            layer.colormap = colormap(np.array([one.color for one in self.legend], np.uint8))

    def _followers(self) -> list[Regions]:
        return [
            regions for regions, palette in self._of.items() if palette is self and regions.is_alive
        ]

    def _painted(self) -> set[int]:
        arrays = (np.asarray(layer.data) for layer in self.strokes)
        return {int(value) for data in arrays for value in np.unique(data[data > 0])}


def _relabel(layer: Labels, data: NDArray[Any]) -> None:
    changes.look(layer)
    with layer.events.data.blocker(), layer.events.set_data.blocker():
        set_data(layer, data)
    changes.look(layer, same_meaning=True)
    layer.refresh()
