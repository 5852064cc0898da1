"""Offer the work that was left without a folder when napari last closed or crashed."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

from qtpy.QtWidgets import QMessageBox, QWidget

from ..._base.words import some
from ..._study import recovery
from ..controller import Controller
from ..jobs import Runner
from ..widgets.layout import button, fill, row
from ..widgets.status import banner, show_text


class RecoveryPanel(QWidget):
    def __init__(self, controller: Controller, open_study: Callable[[Path], None]) -> None:
        super().__init__()
        self._controller, self._open, self._text = controller, open_study, banner("recovery")
        self._found: list[recovery.Unsaved] = []
        tip = f"It is offered again until it is {recovery.KEPT_DAYS} days old."
        buttons = row(
            button("Reopen it", "With its images, strokes and model.", self._reopen),
            button("Not now", tip, self._next),
            button("Delete it", "For good.", self._delete),
        )
        fill(self, self._text, buttons)
        self.hide()
        self._runner = Runner(self)
        self._runner.submit(lambda _: recovery.left_behind(), self._offer)
        controller.segmenter.started.connect(lambda: self.hide())

    def _offer(self, found: list[recovery.Unsaved]) -> None:
        self._found = found
        self.setVisible(bool(found))
        if found:
            when = time.strftime("%Y-%m-%d at %H:%M", time.localtime(found[0].changed))
            images = some(found[0].images, 2) or "a study"
            show_text(self._text, f"Your work on {images} of {when} was kept.")

    def _next(self) -> None:
        self._offer(self._found[1:])

    def _reopen(self) -> None:
        with self._controller.segmenter.reported():
            self._open(self._found[0].folder)
            self.hide()

    def _delete(self) -> None:
        answer = QMessageBox.question(self, "Delete it", f"{self._text.text()} Delete it for good?")
        if answer == QMessageBox.StandardButton.Yes:
            recovery.discard(self._found[0].folder)
            self._next()
