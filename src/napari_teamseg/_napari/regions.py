"""Keep a Labels layer, its model and its table in step through edits, merges and reruns."""

from __future__ import annotations

import sys
import weakref
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from napari.layers import Labels, Layer
from numpy.typing import NDArray
from psygnal import Signal

from .._api import edits, tables
from .._api.classes import data_of, model_of
from .._api.edits import Edits
from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._image.rois import Rois
from .._image.source import Source
from .._io import model_file
from .._measure.check import Points
from .._measure.tally import Counts
from .._model import legend
from .._model.data import ModelData
from .._model.legend import Legend, Lookup
from .colormaps import colormap, shown_colors
from .export_info import ExportInfo
from .from_file import levels_of
from .rasterize import Target

if TYPE_CHECKING:
    from .runner import Runner

MODEL, EXPORT_INFO, CHECK = "teamseg_model", "_teamseg_export_info", "_teamseg_check"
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


def set_data(layer: Labels, data: Any) -> None:
    """Replace a layer's labels by ones of another meaning, which its undo must not paint over."""
    mode = layer.mode
    layer.data = data
    editable, layer.editable = layer.editable, False  # on which napari forgets the strokes
    layer.editable, layer.mode = editable, mode


class State(NamedTuple):
    """All that a layer of regions is at one moment."""

    data: Any
    counts: Counts
    model: ModelData
    info: ExportInfo
    edits: Edits | None = None
    check: Points | None = None

    @property
    def labels(self) -> Any:
        """The finest, with the core's axes."""
        return self.info.to_core_axes(
            self.data[0] if isinstance(self.data, Sequence) else self.data
        )

    def table(
        self, source: Source, rois: Rois | None, intensities: bool, progress: Progress
    ) -> tuple[pd.DataFrame, list[str]]:
        """All that is asked for, with where it came from, and warnings. Any thread can run it."""
        notes: list[str] = []
        if rois is not None or intensities:
            table, notes = tables.reported(
                self.labels, self.model, source, rois, intensities, self.check, progress
            )
        else:
            table = tables.counted(self.counts, self.model, source)
            if self.check is not None and self.check.n_answered:
                table = tables.with_check(table, self.check, self.model)
        table = tables.with_origin(table, source, model_file.checksum_of(self.model))
        if self.edits is not None:
            table["edited_pixels"] = np.count_nonzero(self.edits)
        return table, notes


class Regions:
    """There is one for each of our Labels layers, and it lives as long as the layer."""

    changed = Signal()

    _all: ClassVar[weakref.WeakKeyDictionary[Labels, Regions]] = weakref.WeakKeyDictionary()

    def __init__(self, layer: Labels, counts: Counts) -> None:
        self._layer = weakref.ref(layer)
        self._counts = counts
        self._counted: object = checksum(finest(layer))
        self._unedited = _copy(finest(layer))
        self._edits: Edits | None = None
        self.run = object()
        """Is replaced with each result."""
        self.question: tuple[object, object] | None = None
        """If a dock gave these labels: what it was asked about the model, and about the pixels."""
        self.source: Source | None = None
        """Their image, if that is known."""
        self.store: Path | None = None
        """Where they are, if they are on disk."""
        self.mean_colors = self._updating = False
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
        if not isinstance(layer, Labels) or not {MODEL, EXPORT_INFO} <= set(layer.metadata):
            return None
        info, model = layer.metadata[EXPORT_INFO], layer.metadata[MODEL]
        if not info.describes(finest(layer)):
            return None
        if layer in cls._all:
            return cls._all[layer]
        return cls.adopt(layer, info.count(finest(layer), model.n_regions))

    @property
    def layer(self) -> Labels:
        layer = self._layer()
        if layer is None:
            raise InputError("The layer of these regions has been deleted.")
        return layer

    @property
    def is_alive(self) -> bool:
        """Whether the layer still exists, and has not been given an array with other axes."""
        layer = self._layer()
        return layer is not None and self.info.describes(finest(layer))

    @property
    def model(self) -> ModelData:
        return data_of(self.layer.metadata[MODEL])

    @property
    def info(self) -> ExportInfo:
        info: ExportInfo = self.layer.metadata[EXPORT_INFO]
        return info

    @property
    def target(self) -> Target:
        """For bringing ROIs onto these labels."""
        return Target.of(self.layer, self.info.axes, self.info.hidden)

    @property
    def measured_on(self) -> Source:
        """Their image, or if that is not known a stand-in with no pixels."""
        return self.source or self.info.empty_source(finest(self.layer))

    @property
    def check(self) -> Points | None:
        found: Points | None = self.layer.metadata.get(CHECK)
        return found

    @check.setter
    def check(self, points: Points | None) -> None:
        self.layer.metadata[CHECK] = points
        self.changed.emit()

    @property
    def is_checked(self) -> bool:
        return self.check is not None and self.check.n_answered > 0

    @property
    def edits(self) -> Edits | None:
        """What has been painted on the labels by hand, in this run or an earlier one."""
        data = finest(self.layer)
        if self._unedited is None or data.shape != self._unedited.shape:
            return None
        return edits.made(data, self._unedited, self._edits)

    @property
    def colors(self) -> NDArray[np.uint8]:
        """(255, 3) as they are shown; row k - 1 is label k."""
        return shown_colors(self.layer.colormap)

    def show_mean_colors(self, wanted: bool) -> None:
        self.mean_colors = wanted
        self._publish(recolor=True)

    def table(self) -> pd.DataFrame:
        """The labels as they are this moment, with a row for each frame and region."""
        self._take(self._recount(finest(self.layer), self.info, self.model.n_regions))
        return self.last_table()

    def last_table(self, *, pooled: bool = False) -> pd.DataFrame:
        """As last counted; ``pooled`` adds up the frames."""
        counts = self._counts.sum(axis=0, keepdims=True) if pooled else self._counts
        return self.info.table(finest(self.layer), counts, self.model)

    def state(self) -> State:
        """A copy, which later painting does not change."""
        self.table()
        data = self.layer.data if self.info.stored_counts is not None else np.array(self.layer.data)
        return State(data, self._counts, self.model, self.info, self.edits, self.check)

    def follow(self, other: Legend) -> None:
        """Take on the names, colours and merges that ``other`` has for any of these regions."""
        layer, before = self.layer, self.model
        model = before.following(other)
        if model.n_regions == before.n_regions:
            layer.metadata[MODEL] = model_of(model)
            self._publish(recolor=not np.array_equal(model.colors, before.colors))
            return
        data, counts, _, info, made, check = self.state()
        lookup = legend.lookup(before.legend, model.legend)
        merged = np.zeros_like(counts)
        np.add.at(merged.T, _mapped(lookup, np.arange(1, counts.shape[1] + 1)) - 1, counts.T)
        if info.stored_counts is None:
            data = _mapped(lookup, data)
        else:
            info = replace(info, stored_counts=merged)
            data = [level.map_blocks(lookup.take, dtype=lookup.dtype) for level in levels_of(layer)]
            data = data if layer.multiscale else data[0]
        made = None if made is None else lookup[made]
        self._become(State(data, merged, model, info, made, check and check.relabelled(lookup)))

    def unmerge(self, before: State) -> None:
        """Go back to a state before a merge, but keep what has been painted since."""
        lookup, now = legend.lookup(before.model.legend, self.model.legend), finest(self.layer)
        if before.info.stored_counts is None:
            since = edits.made(now, _mapped(lookup, before.data), None)
            if since is not None:
                back = np.arange(len(lookup), dtype=np.uint8)
                back[lookup[::-1]] = np.arange(len(lookup))[::-1]  # the lowest of those merged
                before = _with_edits(before, back[since])
        self._become(before)

    def edits_for(self, new: State) -> Edits | None:
        """The hand edits in the labels of a new result; None if there are none that fit it."""
        made, info = self.edits, self.info
        same = (info.start, info.factors) == (new.info.start, new.info.factors)
        if made is None or not same or not isinstance(new.data, np.ndarray):
            return None
        if made.shape != new.data.shape:
            return None
        if new.info.metadata.mask and (new.data[(made > 0) & (made != edits.ERASED)] == 0).any():
            return None  # they would count, though they lie outside what is now analysed
        # A label beyond the model's that a new region has was painted for that region.
        old = self.model.legend
        if legend.starts_with(new.model.legend, old):
            old += new.model.legend[len(old) :]
        return edits.translated(made, old, new.model.legend)

    def can_take(self, new: State) -> bool:
        """Whether a new result could replace the labels with no work of the user lost."""
        reshaped = self._unedited is not None and self._unedited.shape != finest(self.layer).shape
        if self.is_checked or reshaped:
            return False
        return self.edits is None or self.edits_for(new) is not None

    def take(self, new: State) -> None:
        """Show a new result in this layer, with its edits laid on it."""
        self.run = object()
        self._become(new if new.edits is None else _with_edits(new._replace(edits=None), new.edits))

    def show_alone(self, label: int | None) -> None:
        """None shows all."""
        if label is not None:
            self.layer.selected_label = label
        self.layer.show_selected_label = label is not None

    def _become(self, state: State) -> None:
        layer = self.layer
        if self._counter is not None:
            self._counter.cancel()
        if not legend.starts_with(state.model.legend, self.model.legend):
            layer.show_selected_label = False
        layer.metadata.update({MODEL: model_of(state.model), EXPORT_INFO: state.info})
        layer.metadata[CHECK] = state.check
        self._updating = True
        try:
            set_data(layer, state.data)
        finally:
            self._updating = False
        layer.editable = layer.editable and state.info.stored_counts is None
        self._counts, self._counted = state.counts, checksum(finest(layer))
        self._unedited, self._edits = _copy(finest(layer)), state.edits
        self._publish(recolor=True)

    def _on_colormap(self, _: object) -> None:
        """The table shows the layer's colours, also after napari's button has shuffled them."""
        if not self._updating and self.info.describes(finest(self.layer)):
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
        data, info, n_regions = finest(self.layer), self.info, self.model.n_regions
        if self._updating or info.stored_counts is not None or not info.describes(data):
            return
        if data.size <= AT_ONCE_PIXELS or not _qt_is_running():
            self._take(self._recount(data, info, n_regions))
            return
        if self._counter is None:
            from .runner import Runner

            self._counter = Runner()
        self._counter.submit(lambda p: self._recount(data, info, n_regions, p), self._take)

    def _recount(
        self, data: Any, info: ExportInfo, n_regions: int, progress: Progress = SILENT
    ) -> tuple[Any, Counts] | None:
        """None if nothing has changed."""
        before = checksum(data)
        if before == self._counted:
            return None
        counts = info.count(data, n_regions, progress)
        return before if checksum(data) == before else "painted while it was counted", counts

    def _take(self, counted: tuple[Any, Counts] | None) -> None:
        if counted is not None and self._layer() is not None:
            self._counted, self._counts = counted
            self._publish()

    def _publish(self, *, recolor: bool = False) -> None:
        layer = self.layer
        layer.features = features(self.last_table(pooled=True))
        if recolor:
            alone = layer.show_selected_label
            colors = self.model.mean_colors if self.mean_colors else self.model.colors
            self._updating = True
            try:
                layer.colormap = colormap(colors)
                if alone:  # a new colormap forgets this
                    layer.show_selected_label = True
            finally:
                self._updating = False
        self.changed.emit()


def features(table: pd.DataFrame) -> pd.DataFrame:
    """napari finds a label's row by the column "index", and needs a row for 0."""
    zero = {name: type(value)() for name, value in table.to_dict("records")[0].items()}
    zero |= {"name": "not analysed", "unit": table["unit"][0]}
    features = pd.concat([pd.DataFrame([zero]), table], ignore_index=True)
    features.insert(0, "index", features["label"])
    return features


def _copy(data: Any) -> NDArray[Any] | None:
    return data.copy() if isinstance(data, np.ndarray) else None


def _mapped(lookup: Lookup, labels: NDArray[Any]) -> NDArray[Any]:
    """Labels too high for the lookup stay as they are."""
    if labels.dtype == np.uint8:
        return np.asarray(lookup[labels])
    return np.where(labels < len(lookup), lookup.take(labels, mode="clip"), labels)


def _with_edits(state: State, made: Edits) -> State:
    data = edits.applied(state.data, made)
    counts = state.info.count(data, state.model.n_regions)
    return state._replace(data=data, counts=counts, edits=edits.combined(made, state.edits))


def _qt_is_running() -> bool:
    core = sys.modules.get("qtpy.QtCore")
    return core is not None and core.QCoreApplication.instance() is not None
