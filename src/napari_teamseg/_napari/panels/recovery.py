"""Offer the work that was left without a folder when napari last closed or crashed."""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path

from qtpy.QtWidgets import QMessageBox, QWidget

from ..._base.words import short_list
from ..._study import recovery
from ..controller import Controller
from ..jobs import Runner
from ..widgets.layout import button, fill, row
from ..widgets.status import banner, show_text


class RecoveryPanel(QWidget):
    """Offers each unsaved study in turn, until the user reopens one or starts a run."""

    def __init__(self, controller: Controller, open_study: Callable[[Path], None]) -> None:
        super().__init__()
        self._controller = controller
        self._open_study = open_study
        self._text = banner("recovery")
        self._unsaved: list[recovery.Unsaved] = []
        tip = f"It is offered again until it is {recovery.KEPT_DAYS} days old."
        buttons = row(
            button("Reopen it", "With its images, strokes and model.", self._reopen),
            button("Not now", tip, self._next),
            button("Delete it", "This cannot be undone.", self._delete),
        )
        fill(self, self._text, buttons)
        self.hide()
        self._runner = Runner(self)
        self._runner.submit(lambda _: recovery.left_behind(), self._offer)
        controller.segmenter.started.connect(lambda: self.hide())

    def _offer(self, unsaved: list[recovery.Unsaved]) -> None:
        self._unsaved = unsaved
        self.setVisible(bool(unsaved))
        if unsaved:
            when = time.strftime("%Y-%m-%d at %H:%M", time.localtime(unsaved[0].changed))
            images = short_list(unsaved[0].images, 2) or "a study"
            show_text(self._text, f"Your work on {images} of {when} was kept.")

    def _next(self) -> None:
        self._offer(self._unsaved[1:])

    def _reopen(self) -> None:
        with self._controller.segmenter.reporting_errors():
            self._open_study(self._unsaved[0].folder)
            self.hide()

    def _delete(self) -> None:
        question = f"{self._text.text()} Delete it? This cannot be undone."
        answer = QMessageBox.question(self, "Delete it", question)
        if answer == QMessageBox.StandardButton.Yes:
            recovery.discard(self._unsaved[0].folder)
            self._next()
