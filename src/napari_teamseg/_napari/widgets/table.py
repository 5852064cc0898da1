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
"""With more rows than this the table scrolls, so that the plot below stays within reach."""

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
_NAME, _ESTIMATE, _IGNORE = 0, 1, 4  # columns
_COLOR = Qt.ItemDataRole.UserRole


class Row(NamedTuple):
    """One region as the table shows it."""

    label: int | None
    """The label that paints the region; None for a region that only an earlier result has."""
    name: str
    color: Sequence[int]
    ignored: bool
    numbers: Mapping[Any, Any]
    """Its row of the result's table; empty if it has none."""
    is_named: bool = True
    """False while it is still called "Region 1" or the like."""


def readable(size: float) -> str:
    """Format a number with four significant digits or more, and never with an exponent."""
    if math.isnan(size):
        return NO_NUMBER
    if size == 0 or abs(size) >= 1000 or float(size).is_integer():
        return f"{size:,.0f}"
    magnitude = math.floor(math.log10(abs(size)))
    decimals = min(12, 3 - magnitude)
    return f"{size:.{decimals}f}"


def percent(share: float) -> str:
    return NO_NUMBER if math.isnan(share) else f"{100 * share:.1f} %"


class RegionTable(QTableWidget):
    """A row for each region. Its signals name a region by its label."""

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
        """Show these rows. Numbers that are not ``current`` are struck through."""
        first_numbers = next((row.numbers for row in rows if row.numbers), {})
        quantity = "volume" if "volume" in first_numbers else "area"
        with QSignalBlocker(self):
            self._labels = [row.label for row in rows]
            self._unnamed_rows = {index for index, row in enumerate(rows) if not row.is_named}
            self.setRowCount(len(rows))
            self.setVerticalHeaderLabels([str(label) if label else "" for label in self._labels])
            self._fill_titles(first_numbers, quantity)
            for index, row in enumerate(rows):
                self._fill_row(index, row, quantity, current)
        self.ensurePolished()
        height = min(len(rows), ROWS_IN_VIEW) * self._rows.defaultSectionSize()
        self.setFixedHeight(self._columns.sizeHint().height() + height + 2 * self.frameWidth())
        self.setVisible(bool(rows))

    def _fill_titles(self, numbers: Mapping[Any, Any], quantity: str) -> None:
        """Title the columns to suit ``numbers``, which may be those of any row."""
        is_checked = "low" in numbers
        estimate = "Checked, %" if is_checked else "Estimated"
        titles = ["Region", estimate, "Measured", numbers.get("unit", "Size"), "Ignore"]
        for column, title in enumerate(titles):
            header = QTableWidgetItem(title)
            header.setToolTip(_TIPS.get(title, f"The region's {quantity}."))
            self.setHorizontalHeaderItem(column, header)
        self.setColumnHidden(_ESTIMATE, not is_checked and "estimated_proportion" not in numbers)

    def _fill_row(self, index: int, row: Row, quantity: str, current: bool) -> None:
        name_cell = self._cell(index, _NAME, row.name)
        color = list(map(int, row.color))
        if name_cell.data(_COLOR) != color:  # any change would wipe a name being typed
            name_cell.setData(_COLOR, color)
            name_cell.setIcon(swatch(color))
        for column, text in enumerate(_number_texts(row.numbers, quantity), _ESTIMATE):
            cell = self._cell(index, column, text)
            font = cell.font()
            font.setStrikeOut(not current and text != NO_NUMBER)
            cell.setFont(font)
        state = Qt.CheckState.Checked if row.ignored else Qt.CheckState.Unchecked
        self._cell(index, _IGNORE, "").setCheckState(state)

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
        index = self.indexAt(event.pos())
        label = self._labels[index.row()] if index.isValid() else None
        if not label:
            return
        is_plain_click = event.modifiers() == Qt.KeyboardModifier.NoModifier
        if index.column() == _IGNORE:  # the whole cell serves as its tick box
            box = self._cell(index.row(), _IGNORE, "")
            self.ticked.emit(label, box.checkState() != Qt.CheckState.Checked)
        elif is_plain_click and self.selected_labels() == [label]:
            on_swatch = event.pos().x() < self.columnViewportPosition(_NAME) + 1.4 * SWATCH
            if on_swatch:
                self.color_asked.emit(label)
            else:
                self.picked.emit(label)

    def _cell(self, row: int, column: int, text: str) -> QTableWidgetItem:
        """Set a cell's text and return its item, which is reused so that typing is not lost."""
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


def _number_texts(numbers: Mapping[Any, Any], quantity: str) -> list[str]:
    """Format a row's checked or estimated share, its measured share and its size."""
    checked = 100 * numbers.get("checked_proportion", np.nan)
    if math.isnan(checked):
        estimate = percent(numbers.get("estimated_proportion", np.nan))
    else:
        low = 100 * numbers.get("low", np.nan)
        high = 100 * numbers.get("high", np.nan)
        estimate = f"{checked:.0f} ({low:.0f}{NO_NUMBER}{high:.0f})"
    measured = percent(numbers.get("measured_proportion", np.nan))
    size = readable(numbers.get(quantity, np.nan))
    return [estimate, measured, size]
