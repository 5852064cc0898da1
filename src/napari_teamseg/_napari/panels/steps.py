"""A page for each step of the work, and one button for the step that comes next."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from qtpy.QtCore import Signal  # type: ignore[attr-defined]
from qtpy.QtWidgets import QPushButton, QTabBar, QWidget

from ..widgets.layout import fill

PRIMARY = (
    "QPushButton { background: #1f77b4; color: white; font-weight: bold; padding: 4px 12px }"
    "QPushButton:hover { background: #2f8fd0 } QPushButton:disabled { background: #707070 }"
)


class Step(NamedTuple):
    """What the Next button says, the page that it turns to, and what it then does."""

    text: str
    page: str
    do: Callable[[], object] | None = None


class StepsPanel(QWidget):
    """Shows one page at a time. `tabs` and `next_button` are laid out apart, to stay in sight."""

    turned = Signal()

    def __init__(self, pages: Mapping[str, QWidget]) -> None:
        super().__init__()
        self._pages = dict(pages)
        self._next: Step | None = None
        self.tabs = QTabBar()
        self.next_button = QPushButton()
        self.tabs.setObjectName("steps")
        self.tabs.setUsesScrollButtons(False)
        self.tabs.setStyleSheet("QTabBar::tab { min-width: 0; padding: 4px 4px; }")
        for number, title in enumerate(pages, 1):
            self.tabs.addTab(f"{number} {title}")
        self.next_button.setObjectName("next")
        self.next_button.setStyleSheet(PRIMARY)
        self.next_button.clicked.connect(self._go)
        self.tabs.currentChanged.connect(self._turn)
        fill(self, *pages.values())
        self._turn()

    @property
    def page(self) -> str:
        return list(self._pages)[self.tabs.currentIndex()]

    def turn_to(self, page: str) -> None:
        self.tabs.setCurrentIndex(list(self._pages).index(page))

    def offer(self, step: Step | None) -> None:
        self._next = step
        self.next_button.setVisible(step is not None)
        self.next_button.setText(f"Next: {step.text}" if step else "")

    def _go(self) -> None:
        step = self._next  # turning the page may offer another
        if step is not None:
            self.turn_to(step.page)
            if step.do is not None:
                step.do()

    def _turn(self, *_: object) -> None:
        for title, page in self._pages.items():
            page.setVisible(title == self.page)
        self.turned.emit()
