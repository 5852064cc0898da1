"""Keep a Labels layer, its model and its table in step through renames, merges and painting."""

from __future__ import annotations

import copy
import sys
import weakref
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from napari.layers import Labels, Layer
from numpy.typing import NDArray
from psygnal import Signal

from .._api.model import Model
from .._core.progress import SILENT, Progress
from .palette import N_LABELS, colormap, shown_colors
from .sheet import Counts, Sheet

if TYPE_CHECKING:
    from .runner import Runner

MODEL, SHEET = "teamseg_model", "_teamseg_sheet"
"""Names in ``layer.metadata``, which is what writers and duplicated layers receive."""

AT_ONCE_PIXELS = 2**22
"""Labels up to this size are counted in the event loop, in some 20 ms; larger ones beside it."""


def finest(layer: Labels) -> Any:
    return layer.data[0] if layer.multiscale else layer.data


def checksum(data: Any) -> tuple[tuple[int, ...], int] | None:
    """Changes when an array in memory does; None for a lazy one."""
    if not isinstance(data, np.ndarray):
        return None
    return data.shape, zlib.crc32(np.ascontiguousarray(data.ravel(order="K")).data)


class Regions:
    """There is one for each of our Labels layers, and it lives as long as the layer."""

    changed = Signal()

    _all: ClassVar[weakref.WeakKeyDictionary[Labels, Regions]] = weakref.WeakKeyDictionary()

    def __init__(self, layer: Labels, counts: Counts) -> None:
        self._layer = weakref.ref(layer)
        self._counts = counts
        self._counted: object = checksum(finest(layer))
        self._original: object = self._counted
        self._given_names = list(self.model.names)
        self._merged = self._mean_colors = self._updating = False
        self._counter: Runner | None = None
        # Undo and redo emit no event of their own, only the redraw that follows them.
        layer.events.set_data.connect(self._on_edit)
        layer.events.data.connect(self._on_edit)
        layer.events.colormap.connect(self._on_colormap)
        self._painted = False
        layer.events.paint.connect(self._on_paint)
        layer.events.labels_update.connect(self._on_drawn)

    @classmethod
    def adopt(cls, layer: Labels, counts: Counts) -> Regions:
        regions = cls._all[layer] = cls(layer, counts)
        regions._publish(recolor=True)
        return regions

    @classmethod
    def of(cls, layer: Layer | None) -> Regions | None:
        """None for a layer that is not ours. A duplicate of ours gets regions of its own."""
        if not isinstance(layer, Labels) or not {MODEL, SHEET} <= set(layer.metadata):
            return None
        sheet, model = layer.metadata[SHEET], layer.metadata[MODEL]
        if not sheet.describes(finest(layer)):
            return None
        if layer in cls._all:
            return cls._all[layer]
        return cls.adopt(layer, sheet.count(finest(layer), model.n_regions))

    @property
    def layer(self) -> Labels:
        layer = self._layer()
        if layer is None:
            raise ValueError("The layer of these regions has been deleted.")
        return layer

    @property
    def model(self) -> Model:
        model: Model = self.layer.metadata[MODEL]
        return model

    @property
    def sheet(self) -> Sheet:
        sheet: Sheet = self.layer.metadata[SHEET]
        return sheet

    @property
    def colors(self) -> NDArray[np.uint8]:
        """(255, 3) as they are shown; row k - 1 is label k."""
        return shown_colors(self.layer.colormap)

    @property
    def mean_colors(self) -> bool:
        return self._mean_colors

    @mean_colors.setter
    def mean_colors(self, wanted: bool) -> None:
        self._mean_colors = wanted
        self._publish(recolor=True)

    def table(self) -> pd.DataFrame:
        """The labels as they are this moment, with a row for each frame and region."""
        self._take(self._recount(finest(self.layer), self.sheet, self.model.n_regions))
        return self.last_table()

    def last_table(self, *, pooled: bool = False) -> pd.DataFrame:
        """As last counted; ``pooled`` adds up the frames."""
        counts = self._counts.sum(axis=0, keepdims=True) if pooled else self._counts
        return self.sheet.table(finest(self.layer), counts, self.model)

    def rename(self, label: int, name: str) -> None:
        if label > self.model.n_regions:
            raise ValueError(f"Label {label} was painted by hand; only the model's can be named.")
        model = copy.copy(self.model)
        model.names = [name.strip() if k == label else n for k, n in enumerate(model.names, 1)]
        self.layer.metadata[MODEL] = model
        self._publish()

    def merge(self, labels: Sequence[int]) -> None:
        """Make one region of several, in the pixels and in the model."""
        layer, before = self.layer, self.model.n_regions
        if max(labels) > before:
            raise ValueError(f"Label {max(labels)} was painted by hand. Use napari's fill on it.")
        model = self.model.merge(labels)
        self.table()
        lookup = np.arange(max(N_LABELS, self._counts.shape[1]) + 1, dtype=finest(layer).dtype)
        lookup[list(labels)] = min(labels)
        lookup[: before + 1] = np.unique(lookup[: before + 1], return_inverse=True)[1]
        counts = np.zeros_like(self._counts)
        np.add.at(counts.T, lookup[1 : counts.shape[1] + 1] - 1, self._counts.T)
        sheet = self.sheet
        if sheet.stored_counts is None:
            data = lookup[layer.data]
        else:
            sheet = replace(sheet, stored_counts=counts)
            levels = layer.data if layer.multiscale else [layer.data]
            data = [level.map_blocks(lookup.take, dtype=lookup.dtype) for level in levels]
            data = data if layer.multiscale else data[0]
        layer.show_selected_label = False
        self._merged = True
        self._replace(data, counts, model, sheet)

    def can_take(self, model: Model) -> bool:
        """Whether a result of this model could replace the labels with no work of the user lost."""
        if self._merged or checksum(finest(self.layer)) != self._original:
            return False
        return not self._renamed or self._means_the_same(model)

    def take(self, data: Any, counts: Counts, model: Model, sheet: Sheet) -> None:
        """Show a new result in this layer."""
        renamed, self._given_names = self._renamed, list(model.names)
        if renamed:
            model = copy.copy(model)
            model.names = self.model.names
        if self.layer.selected_label > model.n_regions:
            self.layer.show_selected_label = False
        self._replace(data, counts, model, sheet)
        self._original = self._counted

    def show_alone(self, label: int | None) -> None:
        """None shows all."""
        if label is not None:
            self.layer.selected_label = label
        self.layer.show_selected_label = label is not None

    @property
    def _renamed(self) -> bool:
        return self.model.names != self._given_names

    def _means_the_same(self, model: Model) -> bool:
        return np.array_equal(model.histograms, self.model.histograms)

    def _replace(self, data: Any, counts: Counts, model: Model, sheet: Sheet) -> None:
        layer = self.layer
        if self._counter is not None:
            self._counter.cancel()
        layer.metadata.update({MODEL: model, SHEET: sheet})
        self._updating = True
        try:
            layer.data = data
        finally:
            self._updating = False
        layer.editable = layer.editable and sheet.stored_counts is None
        # napari keeps the old strokes, and undoing one would paint back labels of another meaning.
        layer._reset_history()
        self._counts, self._counted = counts, checksum(finest(layer))
        self._publish(recolor=True)

    def _on_colormap(self, _: object) -> None:
        """The table shows the layer's colours, also after napari's button has shuffled them."""
        if not self._updating and self.sheet.describes(finest(self.layer)):
            self.changed.emit()

    def _on_paint(self, event: object) -> None:
        """napari announces a mouse stroke after it is made, but a scripted one before."""
        self._painted = True
        self._on_edit(event)

    def _on_drawn(self, event: object) -> None:
        """This comes at every step of a drag too, when counting would make the brush lag."""
        if self._painted:
            self._painted = False
            self._on_edit(event)

    def _on_edit(self, _: object) -> None:
        data, sheet, n_regions = finest(self.layer), self.sheet, self.model.n_regions
        if self._updating or sheet.stored_counts is not None or not sheet.describes(data):
            return
        if data.size <= AT_ONCE_PIXELS or not _qt_is_running():
            self._take(self._recount(data, sheet, n_regions))
            return
        if self._counter is None:
            from .runner import Runner  # segment_layer must work without a Qt binding

            self._counter = Runner()
        self._counter.submit(lambda p: self._recount(data, sheet, n_regions, p), self._take)

    def _recount(
        self, data: Any, sheet: Sheet, n_regions: int, progress: Progress = SILENT
    ) -> tuple[Any, Counts] | None:
        """None if nothing has changed."""
        before = checksum(data)
        if before == self._counted:
            return None
        counts = sheet.count(data, n_regions, progress)
        return before if checksum(data) == before else "painted while it was counted", counts

    def _take(self, counted: tuple[Any, Counts] | None) -> None:
        if counted is not None and self._layer() is not None:
            self._counted, self._counts = counted
            self._publish()

    def _publish(self, *, recolor: bool = False) -> None:
        layer = self.layer
        layer.features = _features(self.last_table(pooled=True))
        if recolor:
            alone = layer.show_selected_label
            colors = self.model._mean_colors if self._mean_colors else self.model._colors
            self._updating = True
            try:
                layer.colormap = colormap(colors)
                if alone:  # a new colormap forgets this
                    layer.show_selected_label = True
            finally:
                self._updating = False
        self.changed.emit()


def _features(table: pd.DataFrame) -> pd.DataFrame:
    """napari finds a label's row by the column "index", and needs a row for 0."""
    zero = dict.fromkeys(table.columns, 0) | {"name": "not analysed", "unit": table["unit"][0]}
    features = pd.concat([pd.DataFrame([zero]), table], ignore_index=True)
    features.insert(0, "index", features["label"])
    return features


def _qt_is_running() -> bool:
    core = sys.modules.get("qtpy.QtCore")
    return core is not None and core.QCoreApplication.instance() is not None
