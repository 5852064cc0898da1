"""The parts that keep a dock small."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from magicgui.widgets import Container
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import (
    QApplication,
    QBoxLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

WIDTH = 390
"""Pixels; the least in which the table's columns can be read."""

LEAST_HEIGHT = 60
"""Pixels; enough to show that there is something to scroll."""

SPACING = 3
"""Pixels between controls; with more, the table would start below a laptop's screen."""

_CLOSED, _OPEN = "\N{BLACK RIGHT-POINTING SMALL TRIANGLE}", "\N{BLACK DOWN-POINTING SMALL TRIANGLE}"


def delayed(parent: QObject, milliseconds: int, callback: Callable[[], object]) -> QTimer:
    """Calls back that long after it was last started, unless its parent is gone by then."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(callback)
    return timer


def button(text: str, tooltip: str, callback: Callable[[], object]) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tooltip)
    made.clicked.connect(lambda: callback())
    return made


def row(*parts: QWidget) -> QWidget:
    return _box(QHBoxLayout(), parts)


def column(*parts: QWidget) -> QWidget:
    return _box(QVBoxLayout(), parts)


def fill(parent: QWidget, *parts: QWidget) -> None:
    """With these, one below the other."""
    _box(QVBoxLayout(), parts, parent)


def _box(layout: QBoxLayout, parts: Iterable[QWidget], parent: QWidget | None = None) -> QWidget:
    parent = parent or QWidget()
    parent.setLayout(layout)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING)
    for part in parts:
        layout.addWidget(part)
    return parent


def line_up(form: QWidget, captions: Collection[str]) -> None:
    """Give a form's captions one width once it is docked; magicgui measures in another font."""

    def widen() -> None:
        labels = [
            label for label in form.findChildren(QLabel) if label.text() in set(captions) - {""}
        ]
        for label in labels:
            label.setMinimumWidth(max(other.sizeHint().width() for other in labels))

    delayed(form, 0, widen).start()


def as_form(fields: Container[Any]) -> QWidget:
    """The fields with their captions lined up, to go into a fold."""
    fields.margins = (0, 2, 0, 4)
    line_up(fields.native, {field.label for field in fields})
    form: QWidget = fields.native
    return form


class Scroll(QScrollArea):
    """It takes the height that is left, and is never too narrow for its parts."""

    def __init__(self) -> None:
        super().__init__()
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        content = QWidget()
        self._column = QVBoxLayout(content)
        self._column.setContentsMargins(0, 0, 0, 0)
        self._column.addStretch()
        self.setWidget(content)

    def add(self, part: QWidget, before: QWidget | None = None) -> None:
        place = self._column.count() - 1 if before is None else self._column.indexOf(before)
        self._column.insertWidget(place, part)

    def let_grow(self, part: QWidget, wanted: bool) -> None:
        """Give a part the height that is left over, or leave that blank at the foot."""
        self._column.setStretchFactor(part, int(wanted))

    def minimumSizeHint(self) -> QSize:
        bar = self.verticalScrollBar()
        needed = self._column.minimumSize().width() + (bar.sizeHint().width() if bar else 0)
        return QSize(max(WIDTH, needed), LEAST_HEIGHT)

    def sizeHint(self) -> QSize:
        height = screen.availableSize().height() if (screen := self.screen()) else LEAST_HEIGHT
        return QSize(self.minimumSizeHint().width(), height * 3 // 4)

    def event(self, event: QEvent | None) -> bool:
        if event and event.type() == QEvent.Type.LayoutRequest:
            self.updateGeometry()
        return bool(super().event(event))


class Folds(QWidget):
    """A row of buttons that each unfold one panel, so that closed they take a single line."""

    def __init__(self, panels: Mapping[str, QWidget], beside: Sequence[QWidget] = ()) -> None:
        """The controls ``beside`` share that line, to the left of the buttons."""
        super().__init__()
        self.buttons = {title: QPushButton() for title in panels}
        self._panels = dict(panels)
        for title, one in self.buttons.items():
            one.setCheckable(True)
            one.clicked.connect(partial(self._on_click, title))
        fill(self, row(*beside, *self.buttons.values()), *panels.values())
        self.unfold(None)

    def unfold(self, wanted: str | None) -> None:
        for title, one in self.buttons.items():
            if (focus := QApplication.focusWidget()) and self._panels[title].isAncestorOf(focus):
                one.setFocus()  # or Qt would pass it on, and scroll to wherever that is
            one.setChecked(title == wanted)
            one.setText(f"{_OPEN if title == wanted else _CLOSED} {title}")
            self._panels[title].setVisible(title == wanted)

    def _on_click(self, title: str, *_: object) -> None:
        self.unfold(title if self.buttons[title].isChecked() else None)
