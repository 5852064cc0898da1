"""The table of regions in the dock, which is also the palette: colour, name, shares and size."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from qtpy.QtCore import QItemSelectionModel, QSignalBlocker, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtGui import QColor, QIcon, QKeyEvent, QKeySequence, QMouseEvent, QPixmap
from qtpy.QtWidgets import (
    QAbstractItemDelegate,
    QAbstractItemView,
    QHeaderView,
    QTableWidget,
    QTableWidgetItem,
    QWidget,
)

ROWS_IN_VIEW = 8
"""More scroll, so that the plot below stays within reach."""

SWATCH = 14
"""Pixels; the height of a line of text."""

NO_NUMBER = "\N{EN DASH}"

_TIPS = {
    "Region": "Click a region to paint with it, and its square to change its colour.\n"
    "Double-click to rename it; Enter or Tab goes on to the next name.\n"
    "Ctrl-click (Cmd on a Mac) several to merge them.",
    "Estimated": "The share that the model estimated on this image, before labelling it.",
    "Checked, %": "The share as your answers correct it, with its 95 % interval.",
    "Measured": "The share of the analysed pixels that carry this label.",
    "Ignore": "Leave the region out of the shares: glass, a pen mark, a fold.",
}
_TICKS = "QTableView::indicator:unchecked { border: 1px solid #909090 }"  # or it cannot be seen
_NAME, _IGNORE = 0, 4
_COLOR = Qt.ItemDataRole.UserRole


class Row(NamedTuple):
    label: int | None
    """In the palette; None for a region that only an earlier result has."""
    name: str
    color: Sequence[int]
    ignored: bool
    numbers: Mapping[Any, Any]
    """Its row of the result's table; empty if it has none."""
    is_named: bool = True
    """False while it is still called "Region 1" or the like."""


def readable(size: float) -> str:
    """Four significant digits or more, and never an exponent for a large number."""
    if math.isnan(size):
        return NO_NUMBER
    if size == 0 or abs(size) >= 1000 or float(size).is_integer():
        return f"{size:,.0f}"
    return f"{size:.{min(12, 3 - math.floor(math.log10(abs(size))))}f}"


def percent(share: float) -> str:
    return NO_NUMBER if math.isnan(share) else f"{100 * share:.1f} %"


class RegionTable(QTableWidget):
    renamed = Signal(int, str)
    ticked = Signal(int, bool)
    picked = Signal(int)
    color_asked = Signal(int)
    copy_asked = Signal()

    def __init__(self) -> None:
        super().__init__(0, _IGNORE + 1)
        self._labels: list[int | None] = []
        self._unnamed_rows: set[int] = set()
        self._columns = cast(QHeaderView, self.horizontalHeader())
        self._rows = cast(QHeaderView, self.verticalHeader())
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        triggers = QAbstractItemView.EditTrigger
        self.setEditTriggers(triggers.DoubleClicked | triggers.EditKeyPressed)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setWordWrap(False)
        self.setCornerButtonEnabled(False)
        self.setToolTip(_TIPS["Region"])
        self.setStyleSheet(_TICKS)
        self._columns.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self._columns.setSectionResizeMode(_NAME, QHeaderView.ResizeMode.Stretch)
        self._columns.setHighlightSections(False)
        self._rows.setSectionResizeMode(QHeaderView.ResizeMode.Fixed)
        self._rows.setDefaultSectionSize(self.fontMetrics().height() + 8)
        self.itemChanged.connect(self._on_item)

    def fill(self, rows: Sequence[Row], current: bool) -> None:
        """Numbers that are not ``current`` are struck through."""
        some = next((row.numbers for row in rows if row.numbers), {})
        quantity, checked = "volume" if "volume" in some else "area", "low" in some
        titles = ["Region", "Checked, %" if checked else "Estimated", "Measured"]
        titles += [some.get("unit", "Size"), "Ignore"]
        with QSignalBlocker(self):
            self._labels = [row.label for row in rows]
            self._unnamed_rows = {index for index, row in enumerate(rows) if not row.is_named}
            self.setRowCount(len(rows))
            self.setVerticalHeaderLabels([str(label or "") for label in self._labels])
            for column, title in enumerate(titles):
                header = QTableWidgetItem(title)
                header.setToolTip(_TIPS.get(title, f"The region's {quantity}."))
                self.setHorizontalHeaderItem(column, header)
            self.setColumnHidden(1, not checked and "estimated_proportion" not in some)
            for index, row in enumerate(rows):
                name, color = self._cell(index, _NAME, row.name), list(map(int, row.color))
                if name.data(_COLOR) != color:  # any change would wipe a name being typed
                    name.setData(_COLOR, color)
                    name.setIcon(swatch(color))
                for column, text in enumerate(_texts(row.numbers, quantity), 1):
                    font = (cell := self._cell(index, column, text)).font()
                    font.setStrikeOut(not current and text != NO_NUMBER)
                    cell.setFont(font)
                state = Qt.CheckState.Checked if row.ignored else Qt.CheckState.Unchecked
                self._cell(index, _IGNORE, "").setCheckState(state)
        self.ensurePolished()
        height = min(len(rows), ROWS_IN_VIEW) * self._rows.defaultSectionSize()
        self.setFixedHeight(self._columns.sizeHint().height() + height + 2 * self.frameWidth())
        self.setVisible(bool(rows))

    def selected_labels(self) -> list[int]:
        labels = (self._labels[index.row()] for index in self.selectedIndexes())
        return sorted({label for label in labels if label})

    def closeEditor(self, editor: QWidget | None, hint: QAbstractItemDelegate.EndEditHint) -> None:
        """Tab goes on to the next name. So does Enter, if that region has no name yet."""
        hints = QAbstractItemDelegate.EndEditHint
        row = self.currentRow()
        is_enter = hint == hints.SubmitModelCache
        super().closeEditor(editor, hints.NoHint)
        if hint == hints.EditNextItem or (is_enter and row + 1 in self._unnamed_rows):
            self._edit_name(row + 1)
        elif hint == hints.EditPreviousItem:
            self._edit_name(row - 1)

    def _edit_name(self, row: int) -> None:
        if 0 <= row < self.rowCount() and self._labels[row]:
            self.setCurrentCell(row, _NAME, QItemSelectionModel.SelectionFlag.NoUpdate)
            self.editItem(self.item(row, _NAME))

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event and event.matches(QKeySequence.StandardKey.Copy):
            self.copy_asked.emit()
        else:
            super().keyPressEvent(event)

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        super().mouseReleaseEvent(event)
        if event is None or event.button() != Qt.MouseButton.LeftButton:
            return
        index, plain = (
            self.indexAt(event.pos()),
            event.modifiers() == Qt.KeyboardModifier.NoModifier,
        )
        label = self._labels[index.row()] if index.isValid() else None
        if label and index.column() == _IGNORE:  # the whole cell serves as its tick box
            box = self._cell(index.row(), _IGNORE, "")
            self.ticked.emit(label, box.checkState() != Qt.CheckState.Checked)
        elif label and plain and self.selected_labels() == [label]:
            on_swatch = event.pos().x() < self.columnViewportPosition(_NAME) + 1.4 * SWATCH
            (self.color_asked if on_swatch else self.picked).emit(label)

    def _cell(self, row: int, column: int, text: str) -> QTableWidgetItem:
        """Items are reused, so that a name being typed survives an update."""
        item = self.item(row, column)
        if item is None:
            item = QTableWidgetItem()
            if column != _NAME:
                item.setFlags(Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable)
                item.setTextAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            self.setItem(row, column, item)
        item.setText(text)
        return item

    def _on_item(self, item: QTableWidgetItem) -> None:
        label = self._labels[item.row()] or 0
        if item.column() == _IGNORE:
            self.ticked.emit(label, item.checkState() == Qt.CheckState.Checked)
        else:
            self.renamed.emit(label, item.text())


def swatch(color: Sequence[int]) -> QIcon:
    pixmap = QPixmap(SWATCH, SWATCH)
    pixmap.fill(QColor(*map(int, color)))
    icon = QIcon(pixmap)
    icon.addPixmap(pixmap, QIcon.Mode.Selected)  # or Qt tints it in a selected row
    return icon


def _texts(numbers: Mapping[Any, Any], quantity: str) -> list[str]:
    share, low, high = (100 * numbers.get(n, np.nan) for n in ("checked_proportion", "low", "high"))
    first = percent(numbers.get("estimated_proportion", np.nan))
    if not math.isnan(share):
        first = f"{share:.0f} ({low:.0f}{NO_NUMBER}{high:.0f})"
    measured, size = (numbers.get(name, np.nan) for name in ("measured_proportion", quantity))
    return [first, percent(measured), readable(size)]
