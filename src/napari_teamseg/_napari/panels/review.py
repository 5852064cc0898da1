"""The list of a study's images, with their shares and what speaks against them."""

from __future__ import annotations

from functools import partial
from typing import Any, cast

from qtpy.QtCore import QAbstractTableModel, QModelIndex, QPoint, Qt, Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QMenu, QTreeView, QWidget

from ..._base.progress import Progress
from ..._base.words import plural
from ..._model.legend import Legend
from ..._study import images, review, run
from ..._study.data import StudyData
from ..._study.review import Entry
from .. import sight
from ..frame import Frame
from ..jobs import Runner
from ..widgets.layout import button, delayed, fill
from ..widgets.status import banner, show_text
from ..widgets.table import NO_NUMBER, swatch
from ..wording import in_dock

ROWS_IN_VIEW = 5
"""More scroll, so that the table of the open image stays in sight."""

SETTLE_MS, RUNNING_MS = 100, 1000
"""The list follows a change after this long, and a run at this interval."""


class _Rows(QAbstractTableModel):
    """Only what is in view is formatted: a study may have thousands of images."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self._regions: Legend = ()
        self._shown: list[int] = []

    def show(self, entries: list[Entry], regions: Legend) -> None:
        self.beginResetModel()
        self.entries, self._regions = entries, regions
        self._shown = [index for index, region in enumerate(regions) if not region.ignored]
        self.endResetModel()

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return 0 if parent is not None and parent.isValid() else len(self.entries)

    def columnCount(self, parent: object = None) -> int:
        return len(self._shown) + 2

    def headerData(self, section: int, orientation: Any, role: int = 0) -> Any:
        region = (
            self._regions[self._shown[section - 1]] if 0 < section <= len(self._shown) else None
        )
        if role == Qt.ItemDataRole.DisplayRole:
            return "%" if region else "State" if section else "Image"
        if region and role == Qt.ItemDataRole.DecorationRole:
            return swatch(region.color)
        return region.name if region and role == Qt.ItemDataRole.ToolTipRole else None

    def data(self, index: QModelIndex, role: int = 0) -> str | None:
        entry, column = self.entries[index.row()], index.column()
        if role == Qt.ItemDataRole.ToolTipRole:
            return "\n".join([entry.name, *map(in_dock, entry.reasons)])
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        if not 0 < column <= len(self._shown):
            return _state(entry) if column else entry.name
        region = self._shown[column - 1]
        is_known = entry.shares is not None and region < len(entry.shares)
        return f"{100 * cast(Any, entry.shares)[region]:.1f}" if is_known else NO_NUMBER


class ReviewPanel(QWidget):
    listed = Signal()

    def __init__(self, frame: Frame) -> None:
        super().__init__()
        self._frame, self._rows, self._runner = frame, _Rows(), Runner(self)
        self._asked: object = None
        self._order_of: object = None
        self.n_due = 0
        """Images for which a run has something to do."""

        self.has_moved = False
        """Whether any image's file is not where it was."""

        self._banner, self.view = banner("list"), QTreeView()
        self.view.setObjectName("review")
        self.view.setModel(self._rows)
        self.view.setRootIsDecorated(False)
        self.view.setUniformRowHeights(True)
        self.view.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.view.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.view.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.view.setToolTip("Doubtful images come first. Click one to open it with its labels.")
        self.view.clicked.connect(self._on_click)
        self.view.activated.connect(self._on_click)
        self.view.customContextMenuRequested.connect(self._on_menu)
        tip = "Open the image whose shares are likely to be furthest off, at its least sure place."
        self._where = button("Show where to paint", tip, self.show_where_to_paint)
        fill(self, self.view, self._where, self._banner)
        self.hide()
        self._timer = delayed(self, SETTLE_MS, self._list)
        frame.refreshed.connect(self._refresh)
        frame.runner.progressed.connect(lambda *_: self._refresh())
        frame.released.connect(self._runner.abandon)

    @property
    def entries(self) -> list[Entry]:
        return self._rows.entries

    def open(self, name: str) -> None:
        with self._frame.segmenter.reported():
            self._frame.workspace.save_layers()
            self._frame.workspace.open(name)

    def show_where_to_paint(self) -> None:
        workspace = self._frame.workspace
        entry = max((one for one in self.entries if one.place), key=lambda one: one.error)
        with self._frame.segmenter.reported():
            workspace.save_layers()
            image, result = workspace.open(entry.name), workspace.study.image(entry.name).result
            assert entry.place is not None and result is not None
            with workspace.arranging():
                sight.point_at(image, entry.place, result.measurement.image.shape, workspace.viewer)
            advice = "Click a region in the table, and paint what is in the ring."
            self._frame.segmenter.say_when_done(advice, list(entry.reasons))

    def _refresh(self) -> None:
        frame = self._frame
        study = frame.workspace.study
        asked = study.contents, study.is_temporary, frame.segmenter.is_long
        if asked != self._asked and not self._timer.isActive() and not frame.is_blind:
            self._timer.start(RUNNING_MS if frame.segmenter.is_long else SETTLE_MS)
        is_behind = study.contents.model is not None and not frame.segmenter.has_model(study)
        text = "The model has not yet learned the latest strokes or settings."
        show_text(self._banner, text if is_behind and not frame.runner.busy and frame.fits else "")
        self._select()

    def _list(self) -> None:
        if self._frame.is_closed:
            return
        study = self._frame.workspace.study
        self._asked = study.contents, study.is_temporary, self._frame.segmenter.is_long

        def work(progress: Progress) -> tuple[list[Entry], int, bool]:
            entries, due = review.entries(study, progress), 0
            for image in study.contents.images.values():
                progress(0)
                due += not image.failure and run.is_due(study, image)
            return entries, due, any(not image.is_array for image in images.missing(study))

        self._runner.submit(work, partial(self._show, study))

    def _show(self, study: StudyData, found: tuple[list[Entry], int, bool]) -> None:
        """Rows are sorted when a run ends. A stroke must not move them from under the mouse."""
        entries, self.n_due, self.has_moved = found
        order_of = id(study), self._frame.segmenter.n_runs, len(entries)
        if order_of == self._order_of:
            places = {entry.name: place for place, entry in enumerate(self.entries)}
            entries.sort(key=lambda entry: places.get(entry.name, 0))
        self._order_of, model, bar = order_of, study.contents.model, self.view.verticalScrollBar()
        assert bar is not None
        scrolled = bar.value()
        self._rows.show(entries, model.legend if model else ())
        self.setVisible(bool(entries))
        self._where.setVisible(self._frame.fits and any(entry.place for entry in entries))
        columns = cast(QHeaderView, self.view.header())
        columns.setResizeContentsPrecision(50)
        columns.resizeSections(QHeaderView.ResizeMode.ResizeToContents)
        widest = 20 * self.fontMetrics().averageCharWidth()
        columns.resizeSection(0, min(columns.sectionSize(0), widest))
        rows = min(len(entries), ROWS_IN_VIEW) + 1  # and a scroll bar
        line = max(self.view.sizeHintForRow(0), self.fontMetrics().height())
        self.view.setFixedHeight(columns.sizeHint().height() + rows * line)
        self._select()
        bar.setValue(scrolled)
        self.listed.emit()

    def _select(self) -> None:
        image = self._frame.workspace.chosen
        rows = (row for row, one in enumerate(self.entries) if image and one.name == image.name)
        if (row := next(rows, -1)) != self.view.currentIndex().row():
            self.view.setCurrentIndex(self._rows.index(row, 0))

    def _on_click(self, index: QModelIndex) -> None:
        self.open(self.entries[index.row()].name)

    def _on_menu(self, where: QPoint) -> None:
        if (index := self.view.indexAt(where)).isValid() and (area := self.view.viewport()):
            menu, name = QMenu(self), self.entries[index.row()].name
            menu.addAction(
                f"Take {name} out of the study", partial(self._frame.workspace.remove, name)
            )
            menu.popup(area.mapToGlobal(where))


def _state(entry: Entry) -> str:
    parts = [*entry.flags] or (["warning"] if entry.has_warnings else [])
    if entry.is_painted:
        parts.append("painted")
    if entry.n_edited:
        parts.append("corrected")
    if entry.n_checked:
        parts.append(f"checked ({plural(entry.n_checked, 'point')})")
    return "; ".join(parts)
