"""The table of regions as a working tool, with its buttons and plots."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, cast

import pandas as pd
from magicgui.widgets import ComboBox
from psygnal import SignalInstance
from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QBoxLayout, QCheckBox, QColorDialog, QComboBox, QWidget

from ..._api import tables
from ..._base.errors import InputError
from ..._model import legend
from .. import charts
from ..palette import Palette
from ..regions import Regions
from .check import Checking
from .details import Details
from .exports import Exports
from .layout import button, column, fill, row
from .plots import Chart, Plots
from .status import banner, show_text, wrapped_label
from .table import RegionTable, Row

if TYPE_CHECKING:
    from napari.viewer import ViewerModel


class Results(QWidget):
    add_asked = Signal()
    strokes_asked = Signal(int)
    """With the label to paint."""
    rois_asked = Signal()
    about_to_edit = Signal()
    changed = Signal()
    """The labels, their check or the ROIs may have."""

    def __init__(self, viewer: ViewerModel, rois: ComboBox) -> None:
        super().__init__()
        self._viewer = viewer
        self.regions: Regions | None = None
        self._palette: Palette | None = None
        self._outdated = ""
        self._legend: legend.Legend = ()
        self.title, self.banner = wrapped_label(), banner("outdated")
        self.table, self.plots = RegionTable(), Plots(viewer.theme)
        self.details, self.checking = Details(rois, self.rois_asked.emit), Checking(viewer)
        self.exports = exports = Exports(self, self.details)
        self._add = button(
            "Add region", "Add a row to name and to paint with.", self.add_asked.emit
        )
        tip = "Make one region of those selected: in the labels, the strokes and the model."
        self._merge_button = button("Merge", tip, self._merge)
        self._undo = button("Undo", "Undo the last merge.", partial(self._edit, Palette.undo))
        tip = "Judge random points, which corrects the shares and gives each an error bar."
        self._check = button("Check", tip, self._start_check)
        self.brush = QComboBox()
        self.brush.addItems(["strokes", "corrections"])
        self.brush.setToolTip(
            "What the brush paints after a click on a region. Strokes teach the model.\n"
            "Corrections change only the pixels under them, and are kept through later runs."
        )
        self._alone, self._mean_colors = QCheckBox("show alone"), QCheckBox("mean colours")
        self._alone.setToolTip("Show only the region whose row is selected.")
        self._mean_colors.setToolTip("Show each region in its own average colour.")
        with_result = self._check, exports.copy_button, exports.save_button
        self._tools = column(
            row(self._add, self._merge_button, self._undo, *with_result),
            switches := row(self.brush, self._alone, self._mean_colors),
            self.details,
            exports.status,
        )
        self._of_result = (*with_result, self.details, switches, self.title, self.plots)
        self._below = column(self.banner)
        fill(self, self.title, self.table, self.checking, self._tools, self._below, self.plots)

        self.table.itemSelectionChanged.connect(self._on_selection)
        self.table.picked.connect(self._on_pick)
        self.table.renamed.connect(partial(self._edit, Palette.rename))
        self.table.ticked.connect(partial(self._edit, Palette.ignore))
        self.table.color_asked.connect(self._ask_for_color)
        self.table.copy_asked.connect(exports.copy)
        self.brush.activated.connect(lambda _: self._on_pick(*self.table.selected_labels()[:1]))
        self._alone.toggled.connect(lambda _: self._on_selection())
        self._mean_colors.clicked.connect(self._show_mean_colors)
        self.checking.active_changed.connect(self._on_change)
        self._teaches = self._every_plane = False
        self._plotted: object = None
        self.hide()

    def follow(
        self,
        palette: Palette | None,
        regions: Regions | None,
        *,
        outdated: str = "",
        teaches: bool = False,
        every_plane: bool = False,
    ) -> None:
        """``outdated`` says why the numbers are not current, and ``teaches`` that strokes count."""
        if regions is not self.regions or palette is not self._palette:
            if regions is not self.regions:
                self.checking.stop()
                self._alone.setChecked(False)
            self._disconnect()
            self.exports.status.say("")
            self._palette, self.regions = palette, regions
            for signal in self._signals():
                signal.connect(self._on_change)
            self._every_plane = every_plane
            self.recount()
        self._outdated, self._teaches, self._every_plane = outdated, teaches, every_plane
        self._refresh()

    def add(self, part: QWidget) -> None:
        """Between the buttons and the plots."""
        cast(QBoxLayout, self._below.layout()).addWidget(part)

    def recount(self) -> None:
        self.details.follow(self.regions, self._every_plane)
        self.changed.emit()

    def release(self) -> None:
        """Stop following, without touching Qt."""
        self._disconnect()
        self.details.release()
        self.checking.release()

    def _signals(self) -> list[SignalInstance]:
        return [one.changed for one in (self._palette, self.regions) if one is not None]

    def _disconnect(self) -> None:
        for signal in self._signals():
            signal.disconnect(self._on_change)
        self._palette = self.regions = None
        self.exports.follow(None, True)

    def _on_change(self) -> None:
        checked = self.checking.regions
        if checked is None:
            self.recount()
        elif checked.check is None:  # a new result has come
            self.checking.stop()
        self._refresh()

    def _refresh(self) -> None:
        palette, regions = self._palette, self.regions
        self.setVisible(palette is not None)
        if palette is None:
            self.plots.offer({})
            self._plotted = None
            return
        if not legend.starts_with(palette.legend, self._legend):
            self.table.clearSelection()
            self._alone.setChecked(False)
        self._legend, pooled = palette.legend, None
        if regions is not None:
            pooled, check = regions.last_table(pooled=True), regions.check
            if check is not None and regions.is_checked:
                pooled = tables.with_check(pooled, check, regions.model)
            self._describe(regions, pooled)
        self.table.fill(_rows(palette, regions, pooled), not self._outdated)
        show_text(self.banner, self._outdated)
        self.exports.follow(regions, not self._outdated)
        for part in self._of_result:
            part.setVisible(regions is not None)
        self._tools.setVisible(self.checking.regions is None)
        self._add.setVisible(self._teaches)
        self.brush.setVisible(self._teaches)
        self._undo.setVisible(palette.can_undo)
        self._merge_button.setVisible(len(palette.legend) > 1)
        self._merge_button.setEnabled(len(self.table.selected_labels()) > 1)

    def _describe(self, regions: Regions, pooled: pd.DataFrame) -> None:
        table, model, colors = regions.last_table(), regions.model, regions.colors
        parts = [regions.layer.name, *["all frames added up"] * ("frame" in table)]
        if "left_out_proportion" in pooled:
            parts.append(f"{100 * pooled['left_out_proportion'].iloc[0]:.1f} % left out")
        self.title.setText(", ".join(parts))
        self._mean_colors.setChecked(regions.mean_colors)

        shown = (
            pooled.to_json(),
            table["pixels"].tolist(),
            colors.tolist(),
            regions.run,
            self.checking.regions,
        )
        if shown == self._plotted:  # drawing takes long enough to be felt
            return
        self._plotted = shown
        shares = {"Shares": partial(charts.shares, table=pooled, colors=colors)}
        if self.checking.regions is not None:
            self.plots.offer(shares)
            return
        offered: dict[str, Chart] = dict(shares) if regions.is_checked else {}
        if "frame" in table:
            offered["Over time"] = partial(charts.over_time, table=table, colors=colors)
        evidence = {}
        if support := model.fit.evidence:
            evidence["How many?"] = partial(
                charts.evidence, support=support, chosen=model.n_regions
            )
        offered |= evidence if model.options.n_regions == "auto" else {}
        offered |= shares | {"Colours": partial(charts.histograms, model=model, colors=colors)}
        count, names = model.fit.encoder.n_channels, model.origin.channels
        if count not in (1, 3) or (count > 1 and names):
            names = names or tuple(map(str, range(1, count + 1)))
            offered["Channels"] = partial(charts.channels, model=model, names=names)
        self.plots.offer(offered | evidence)

    def _in_layer(self, label: int) -> int | None:
        """The layer's label for one of the palette's, unless its regions are others."""
        assert self._palette is not None
        same = self.regions and legend.starts_with(self._palette.legend, self.regions.model.legend)
        return label if same else None

    def _on_selection(self) -> None:
        labels = self.table.selected_labels()
        self._merge_button.setEnabled(len(labels) > 1)
        if self.regions is not None and self.regions.is_alive:
            alone = self._alone.isChecked() and len(labels) == 1
            self.regions.show_alone(self._in_layer(labels[0]) if alone else None)

    def _on_pick(self, label: int | None = None) -> None:
        if label is None:
            return
        if self.checking.regions is not None:
            self.table.clearSelection()  # or the last answer would suggest the next
            self.checking.answer(label)
        elif self._teaches and (self.regions is None or self.brush.currentIndex() == 0):
            self.strokes_asked.emit(label)
        elif self.regions is not None and self._is_usable("painted on"):
            layer = self.regions.layer
            if not layer.editable:
                self.exports.status.say("Labels on disk cannot be painted on. Paint strokes.")
                return
            self._viewer.layers.selection.active = layer
            layer.visible, layer.selected_label, layer.mode = True, label, "paint"

    def _is_usable(self, verb: str) -> bool:
        if self._in_layer(1) is None:
            self.exports.status.say("", [f"Labels of earlier regions cannot be {verb}. Run first."])
        return self._in_layer(1) is not None

    def _start_check(self) -> None:
        if self.regions is not None and self._is_usable("checked"):
            self.table.clearSelection()
            self.checking.start(self.regions)

    def _merge(self) -> None:
        self._edit(Palette.merge, self.table.selected_labels())

    def _ask_for_color(self, label: int) -> None:
        if self.checking.regions is not None:
            self._on_pick(label)
        elif self._palette is not None and label <= len(self._palette.legend):
            region = self._palette.legend[label - 1]
            color = QColorDialog.getColor(QColor(*region.color), self, region.name)
            if color.isValid():
                self._show_mean_colors(False)
                self._edit(Palette.recolor, label, color.getRgb()[:3])

    def _show_mean_colors(self, wanted: bool) -> None:
        if self.regions is not None:
            self.regions.show_mean_colors(wanted)

    def _edit(self, change: Callable[..., None], *arguments: object) -> None:
        self.exports.status.say("")
        if self._palette is None:
            return
        try:
            if isinstance(label := next(iter(arguments), 1), int) and not (
                0 < label <= len(self._palette.legend)
            ):
                raise InputError("That row is no region of the model. Press Add region for one.")
            self.about_to_edit.emit()
            self._palette.catch_up()
            change(self._palette, *arguments)
        except InputError as error:
            self.exports.status.fail(error)
            self._refresh()


def _rows(palette: Palette, regions: Regions | None, table: pd.DataFrame | None) -> list[Row]:
    """The palette's regions, and then any that only the layer has."""
    rows = [Row(k, r.name, r.color, r.ignored, {}) for k, r in enumerate(palette.legend, 1)]
    if regions is None or table is None:
        return rows
    heirs = legend.lookup(regions.model.legend, palette.legend)
    same = legend.starts_with(palette.legend, regions.model.legend)
    colors = regions.colors.tolist()
    for numbers in table.to_dict("records"):
        own = numbers["label"]
        label, color = (
            own if same else int(heirs[min(own, len(heirs) - 1)]),
            colors[(own - 1) % len(colors)],
        )
        if 0 < label <= len(palette.legend):
            shown = color if own <= regions.model.n_regions else rows[label - 1].color
            rows[label - 1] = rows[label - 1]._replace(color=shown, numbers=numbers)
        else:
            rows.append(Row(own if same else None, numbers["name"], color, False, numbers))
    return rows
