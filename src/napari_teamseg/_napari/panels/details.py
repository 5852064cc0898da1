"""The second table of a dock: rows for each ROI, and mean intensities."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import pandas as pd
from magicgui.widgets import ComboBox
from napari.layers import Layer, Shapes
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtWidgets import QCheckBox, QHeaderView, QLabel, QLineEdit, QTableView, QWidget

from ..._base.errors import InputError
from ..._base.progress import Progress
from ..._measure.stains import Staining, parse_white, stains_text, white_text
from ..controller import Controller
from ..jobs import Runner
from ..layers import changes, rois, to_study
from ..layers.export_info import ExportInfo
from ..layers.making import layer_name
from ..layers.open_image import ROIS
from ..layers.result_layer import ResultLayer
from ..widgets.layout import button, column, delayed, fill, row
from ..widgets.status import Status
from ..widgets.table import ROWS_IN_VIEW, percent, readable

SETTLE_MS = 150
"""Rows are counted this long after the last change, so that dragging a shape costs one count."""

Measuring = Callable[[Progress], tuple[pd.DataFrame, list[str]]]

_TITLES = {"roi": "ROI", "frame": "Frame", "name": "Region", "measured_proportion": "Measured"}
_TITLES["left_out_proportion"] = "Left out"


class _Rows(QAbstractTableModel):
    """Only what is in view is formatted: a Labels layer may have thousands of ROIs."""

    def __init__(self, rename: Callable[[str, str], None]) -> None:
        super().__init__()
        self._rename, self._table, self._unit = rename, pd.DataFrame(), ""
        self._names: list[str] = []

    def show(self, table: pd.DataFrame, names: list[str]) -> None:
        """``names`` are those of the ROIs that can be renamed."""
        *first, last = _TITLES
        means = [name for name in table if str(name).startswith(("mean_", "od_"))]
        self.beginResetModel()
        self._table = table[[n for n in (*first, "area", "volume", *means, last) if n in table]]
        self._unit, self._names = table["unit"].iloc[0] if len(table) else "", names
        self.endResetModel()

    def rowCount(self, parent: object = None) -> int:
        return len(self._table)

    def columnCount(self, parent: object = None) -> int:
        return self._table.shape[1]

    def headerData(self, section: int, orientation: Any, role: int = 0) -> str | None:
        if role != Qt.ItemDataRole.DisplayRole or orientation != Qt.Orientation.Horizontal:
            return None
        name = self._table.columns[section]
        return self._unit if name in ("area", "volume") else _TITLES.get(name, name)

    def data(self, index: QModelIndex, role: int = 0) -> Any:
        name = self._table.columns[index.column()]
        value: Any = self._table.iat[index.row(), index.column()]
        is_text = name in ("roi", "name", "frame")
        if role == Qt.ItemDataRole.TextAlignmentRole and not is_text:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        if role not in (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.EditRole):
            return None
        return str(value) if is_text else (percent if "proportion" in name else readable)(value)

    def flags(self, index: QModelIndex) -> Qt.ItemFlag:
        is_name = self._table.columns[index.column()] == "roi" and self.data(index) in self._names
        return super().flags(index) | (Qt.ItemFlag.ItemIsEditable if is_name else Qt.ItemFlag(0))

    def setData(self, index: QModelIndex, value: Any, role: int = 0) -> bool:
        self._rename(self.data(index), str(value))
        return True


class DetailsPanel(QWidget):
    """The rows themselves. The `fields` that ask for them are laid out apart, in a fold."""

    def __init__(self, controller: Controller, menu: ComboBox) -> None:
        super().__init__()
        self._controller, self._menu = controller, menu
        self._result: ResultLayer | None = None
        self._counted: object = None
        self._runner = Runner(self)
        self._status, self._rows, self.view = (
            Status(self._runner),
            _Rows(self._rename),
            QTableView(),
        )
        self._timer = delayed(self, SETTLE_MS, self._count)
        self.intensities = QCheckBox("intensities")
        self.intensities.setToolTip(
            "Add each region's mean in each channel, and for bright-field RGB the optical\n"
            "densities of its stains. Copy and Save then have them too."
        )
        self.stains, self.white = QLineEdit(), QLineEdit()
        self.stains.setToolTip("auto, H&E, H-DAB, or vectors: haematoxylin=0.65,0.70,0.29; red=…")
        self.white.setToolTip("glass, or the red, green and blue where nothing absorbs.")
        self._staining = row(QLabel("Stains"), self.stains, QLabel("White"), self.white)
        self._staining.hide()
        self._typed: Staining | None = None
        for field in (self.stains, self.white):
            field.editingFinished.connect(self._on_staining)
        self.view.setObjectName("details")
        self.view.setModel(self._rows)
        self.view.setWordWrap(False)
        self._lines = cast(QHeaderView, self.view.verticalHeader())
        self._lines.setDefaultSectionSize(self.fontMetrics().height() + 8)
        self._lines.hide()
        self.view.hide()
        caption = QLabel(menu.label)
        caption.setToolTip(menu.tooltip)
        new = button(
            "Draw", "Add a layer to draw the ROIs in, and take up the rectangle.", self._draw
        )
        self.fields = column(row(caption, menu.native, new, self.intensities), self._staining)
        fill(self, self._status, self.view)
        self.intensities.toggled.connect(self._on_intensities)
        controller.refreshed.connect(self._refresh)
        controller.released.connect(self._release)
        self._status.cancel_button.clicked.connect(lambda: self._runner.cancel())
        self._runner.on_failure = self._on_failure

    @property
    def is_wanted(self) -> bool:
        return self._menu.value is not None or self.intensities.isChecked()

    def measuring(self, result: ResultLayer) -> Measuring:
        """The whole table as it is this moment, to be worked out in any thread."""
        workspace, source = self._controller.workspace, result.measured_on
        means = workspace.study.contents.settings.wanted_intensities
        if means and result.source is None:
            raise InputError(
                f"It is not known which image {result.layer.name!r} belongs to. Untick "
                "intensities, or segment the image in this dock."
            )
        image, found = workspace.chosen, None
        if image is not None and self._menu.value is not None:
            workspace.restore(image)
            found = rois.rois_from(image.layer(ROIS), result.target, source, image.every_plane)
        return partial(result.state().table, source, found, means)

    def _refresh(self) -> None:
        """Count again shortly. Until then the rows are greyed, or hidden if they are of others."""
        workspace, layer = self._controller.workspace, self._menu.value
        result, image = workspace.result, workspace.chosen
        settings = workspace.study.contents.settings
        self.intensities.setChecked(settings.intensities)
        self._staining.setVisible(settings.intensities)
        if settings.staining != self._typed:
            self._typed = settings.staining
            self.stains.setText(stains_text(settings.staining.stains))
            self.white.setText(white_text(settings.staining.white))
        drawn = (
            (changes.version(layer), rois.names_of(layer)) if isinstance(layer, Layer) else layer
        )
        about = result and (result.counted, result.model.legend, result.info)
        counted = result, about, drawn, image and image.every_plane, settings.wanted_intensities
        if counted == self._counted:
            return
        self._runner.cancel()
        self._status.say("")
        self.view.setEnabled(False)
        if result is not self._result or not self.is_wanted:
            self.view.hide()
        self._result, self._counted = result, counted
        if result is not None and self.is_wanted:
            self._timer.start()

    def _on_failure(self, error: BaseException) -> None:
        self.view.hide()
        self._status.fail(error)

    def _release(self) -> None:
        self._result = self._counted = None
        self._runner.abandon()

    def _on_intensities(self, wanted: bool) -> None:
        self._controller.study.set_settings(intensities=wanted)

    def _on_staining(self) -> None:
        with self._controller.segmenter.reported():
            staining = Staining(self.stains.text(), parse_white(self.white.text()))
            self._controller.study.set_settings(staining=staining)

    def _draw(self) -> None:
        workspace, viewer = self._controller.workspace, self._controller.viewer
        with self._controller.segmenter.reported():
            workspace.restore(image := workspace.needed())
            if not isinstance(image.layer(ROIS), Shapes):
                full = image.full()
                grid, axes = full.label_geometry()[0], ExportInfo.of(full).axes
                shapes = rois.shapes_layer([], layer_name(full, "ROIs"), grid, axes)
                to_study.use_layer(image, ROIS, viewer.add_layer(shapes))
                self._controller.workspace.save_layers()
            viewer.layers.selection.active = layer = image.layer(ROIS)
            layer.visible, layer.mode = True, "add_rectangle"

    def _count(self) -> None:
        if self._result is None or not self._result.is_alive or not self.is_wanted:
            return
        try:
            self._runner.submit(self.measuring(self._result), self._show)
        except InputError as error:
            self.view.hide()
            self._status.say("", [error.message])

    def _show(self, found: tuple[pd.DataFrame, list[str]]) -> None:
        table, notes = found
        layer = self._menu.value
        if not isinstance(layer, Layer):
            table = table.drop(columns="roi")
        elif isinstance(layer, Shapes) and not layer.nshapes:
            notes = [f"Draw a rectangle, an ellipse or a polygon in {layer.name!r}."]
        self._rows.show(table, rois.names_of(layer))
        used = table.reindex(columns=["stains", "white", "white_from"]).dropna().head(1).to_numpy()
        self._status.say(
            "".join("Unmixed as {}, with white {} ({}).".format(*r) for r in used), notes
        )
        self.view.resizeColumnsToContents()
        lines = min(len(table), ROWS_IN_VIEW) + 2  # with the titles and a scroll bar
        self.view.setFixedHeight(lines * self._lines.defaultSectionSize())
        self.view.setEnabled(True)
        self.view.show()

    def _rename(self, old: str, new: str) -> None:
        if isinstance(self._menu.value, Shapes):
            rois.rename(self._menu.value, old, new)
