"""The view in which a study's images are listed."""

from __future__ import annotations

from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QAbstractItemView, QSizePolicy, QTreeView

LEAST_LINES = 6
"""Lines of text, for the titles and a few rows. With less room than this, the dock scrolls."""

_SELECTING_KEYS = Qt.KeyboardModifier.ControlModifier | Qt.KeyboardModifier.ShiftModifier


class ImageList(QTreeView):
    """A list that takes all the height it is offered. Several rows can be selected."""

    def __init__(self) -> None:
        super().__init__()
        self.is_selecting = False
        """True during a click with Ctrl or Shift, which is meant to select and not to open."""

        self.setRootIsDecorated(False)
        self.setUniformRowHeights(True)
        self.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        self.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.setContextMenuPolicy(Qt.ContextMenuPolicy.CustomContextMenu)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.MinimumExpanding)

    def sizeHint(self) -> QSize:
        return QSize(super().sizeHint().width(), LEAST_LINES * self.fontMetrics().height())

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        self.is_selecting = event is not None and bool(event.modifiers() & _SELECTING_KEYS)
        super().mouseReleaseEvent(event)
        self.is_selecting = False
