"""The list of a folder's images, with their shares and flags."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from qtpy.QtCore import Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTreeWidget, QTreeWidgetItem, QWidget

from ..._batch.review import Entry
from ..._model.data import ModelData
from ..wording import in_dock
from .layout import fill
from .status import banner, wrapped_label
from .table import NO_NUMBER, swatch

ROWS_IN_VIEW = 5
"""More scroll, so that the table of the open image stays in sight."""


class ReviewList(QWidget):
    chosen = Signal(object)

    def __init__(self) -> None:
        super().__init__()
        self._entries: list[Entry] = []
        self.title, self.banner, self.tree = wrapped_label(), banner("folder"), QTreeWidget()
        self.tree.setObjectName("review")
        self.tree.setRootIsDecorated(False)
        self.tree.setUniformRowHeights(True)
        self.tree.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.tree.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.tree.setToolTip("Doubtful images come first. Click one to open it with its labels.")
        self.tree.itemClicked.connect(self._on_click)
        self.tree.itemActivated.connect(self._on_click)
        self.title.setMinimumHeight(self.banner.fontMetrics().height() + 5)  # they take turns
        fill(self, self.title, self.banner, self.tree)
        self.hide()

    def show_entries(self, entries: Sequence[Entry], model: ModelData, keep_order: bool) -> None:
        """With ``keep_order``, a correction does not move rows from under the mouse."""
        tree, before = self.tree, [entry.image for entry in self._entries]
        current = tree.indexOfTopLevelItem(tree.currentItem())
        if keep_order and set(before) == {entry.image for entry in entries}:
            entries = sorted(entries, key=lambda entry: before.index(entry.image))
        self._entries = list(entries)
        shown = [index for index, region in enumerate(model.legend) if not region.ignored]
        header = QTreeWidgetItem(["Image", *["%"] * len(shown), "Look at"])
        for column, index in enumerate(shown, 1):
            header.setIcon(column, swatch(model.legend[index].color))
            header.setToolTip(column, model.names[index])
        tree.clear()
        tree.setColumnCount(header.columnCount())
        tree.setHeaderItem(header)
        for entry in entries:
            own = entry.shares
            shares = [NO_NUMBER if own is None else f"{100 * own[i]:.1f}" for i in shown]
            item = QTreeWidgetItem(tree, [entry.image.name, *shares, _remark(entry)])
            for column in range(item.columnCount()):
                item.setToolTip(column, "\n".join([entry.image.name, *map(in_dock, entry.notes)]))
        if keep_order and current >= 0:
            tree.setCurrentItem(tree.topLevelItem(current))
        columns = cast(QHeaderView, tree.header())
        columns.resizeSections(QHeaderView.ResizeMode.ResizeToContents)
        columns.resizeSection(
            0, min(columns.sectionSize(0), 20 * self.fontMetrics().averageCharWidth())
        )
        rows = min(len(entries), ROWS_IN_VIEW) + 1  # and a scroll bar
        tree.setFixedHeight(columns.sizeHint().height() + rows * max(tree.sizeHintForRow(0), 1))
        self.show()

    def _on_click(self, item: QTreeWidgetItem) -> None:
        self.chosen.emit(self._entries[self.tree.indexOfTopLevelItem(item)])


def _remark(entry: Entry) -> str:
    if entry.shares is None:
        return "failed"
    parts = [entry.flags or "warning" * bool(entry.notes), "corrected" * entry.edited]
    return "; ".join(filter(None, [*parts, f"{entry.unsure:.0%} unsure" * bool(entry.unsure)]))
