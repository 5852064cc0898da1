"""The grid of regions in the dock: colour, name, shares and size."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from qtpy.QtCore import QSignalBlocker, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QIcon, QKeyEvent, QKeySequence, QPixmap
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

ROWS_IN_VIEW = 8
"""More scroll, so that the plot below stays within reach."""

SWATCH = 14
"""Pixels; the height of a line of text."""

_TIPS = (
    "Click a region to show it alone, and again to show all. Double-click to rename it.\n"
    "Ctrl-click (Cmd on a Mac) several to merge them.",
    "The region's share in the fitted model; a check on the measured share.",
    "The share of the analysed pixels that carry this label. This is the figure to report.",
    "The region's size.",
)


def readable(size: float) -> str:
    """Four significant digits or more, and never an exponent for a large number."""
    if size == 0 or size >= 1000 or float(size).is_integer():
        return f"{size:,.0f}"
    return f"{size:.{min(12, 3 - math.floor(math.log10(size)))}f}"


class RegionTable(QTableWidget):
    renamed = Signal(int, str)
    copy_asked = Signal()

    def __init__(self) -> None:
        super().__init__(0, len(_TIPS))
        self._labels: list[int] = []
        self._columns = cast(QHeaderView, self.horizontalHeader())
        self._rows = cast(QHeaderView, self.verticalHeader())
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        triggers = QAbstractItemView.EditTrigger
        self.setEditTriggers(triggers.DoubleClicked | triggers.EditKeyPressed)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWordWrap(False)
        self.setCornerButtonEnabled(False)
        self.setToolTip(_TIPS[0])
        self._columns.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self._columns.setSectionResizeMode(0, QHeaderView.ResizeMode.Stretch)
        self._rows.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self._rows.setDefaultSectionSize(self.fontMetrics().height() + 8)
        self.itemChanged.connect(self._on_item)

    def fill(self, table: pd.DataFrame, colors: NDArray[np.uint8]) -> None:
        """``table`` has one row for each region."""
        quantity = "volume" if "volume" in table else "area"
        with QSignalBlocker(self):
            if self._labels != table["label"].tolist():
                self.clearSelection()
            self._labels = table["label"].tolist()
            self.setRowCount(len(table))
            self.setVerticalHeaderLabels(list(map(str, self._labels)))
            titles = ["Region", "Estimated", "Measured", str(table["unit"].iloc[0])]
            for column, (title, tip) in enumerate(zip(titles, _TIPS, strict=True)):
                header = QTableWidgetItem(title)
                header.setToolTip(tip.replace("size", quantity))
                self.setHorizontalHeaderItem(column, header)
            for row, region in enumerate(table.to_dict("records")):
                color = colors[(region["label"] - 1) % len(colors)]
                self._cell(row, 0, region["name"]).setIcon(_swatch(color))
                self._cell(row, 1, f"{100 * region['estimated_proportion']:.1f} %")
                self._cell(row, 2, f"{100 * region['measured_proportion']:.1f} %")
                self._cell(row, 3, readable(region[quantity]))
        self.ensurePolished()
        rows = min(len(table), ROWS_IN_VIEW) * self._rows.defaultSectionSize()
        header_height = self._columns.sizeHint().height()
        self.setFixedHeight(header_height + rows + 2 * self.frameWidth())

    def selected_labels(self) -> list[int]:
        return sorted({self._labels[index.row()] for index in self.selectedIndexes()})

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event and event.matches(QKeySequence.StandardKey.Copy):
            self.copy_asked.emit()
        else:
            super().keyPressEvent(event)

    def _cell(self, row: int, column: int, text: str) -> QTableWidgetItem:
        """Items are reused, so that a name being typed survives an update."""
        item = self.item(row, column)
        if item is None:
            item = QTableWidgetItem()
            if column:
                item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            self.setItem(row, column, item)
        item.setText(text)
        return item

    def _on_item(self, item: QTableWidgetItem) -> None:
        self.renamed.emit(self._labels[item.row()], item.text())


def _swatch(color: NDArray[np.uint8]) -> QIcon:
    pixmap = QPixmap(SWATCH, SWATCH)
    pixmap.fill(QColor(*map(int, color)))
    icon = QIcon(pixmap)
    icon.addPixmap(pixmap, QIcon.Mode.Selected)  # or Qt tints it in a selected row
    return icon
