"""Save a dock's studies in the background whenever they change."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from functools import partial
from typing import Any

from napari.utils.notifications import show_error
from psygnal import Signal

from .._base.progress import Progress
from .._study.interactive import InteractiveStudy
from .jobs import Cancelled, Job, Runner
from .wording import explained

_NOT_SAVED = "Your latest work is NOT saved."


class Saver:
    """A person's work is written at once. Rows and files, which can take minutes, follow apart."""

    said = Signal(list)
    """Warnings, or an empty list once all is saved."""

    finished = Signal()

    def __init__(self, parent: Any) -> None:
        self._records = Runner(parent)
        self._files = Runner(parent)
        self._records.on_failure = self._on_failure
        self._files.on_failure = self._on_failure
        self._unsaved: dict[InteractiveStudy, None] = {}
        self._waiting: dict[InteractiveStudy, None] = {}
        self._being_written: list[InteractiveStudy] = []
        self._warnings: list[str] = []

    def save(self, studies: Iterable[InteractiveStudy], *, with_files: bool) -> None:
        """Save these, and any that are still owed a save. Their files can be left for later."""
        changed = dict.fromkeys(studies)
        self._unsaved = {study: None for study in self._unsaved | changed if not study.is_saved}
        self._waiting |= changed
        if changed and self._unsaved:
            self._records.submit(partial(_save_records, list(self._unsaved)), lambda _: None)
        if with_files and self._waiting and not self._files.busy:
            self._warnings = []
            self._write_files()

    def release(self, studies: Iterable[InteractiveStudy]) -> None:
        """Save a person's work now and the rest soon, and then let other programs in."""
        self._records.abandon()
        self._files.abandon()
        owed = list(dict.fromkeys([*self._unsaved, *self._being_written, *self._waiting, *studies]))
        self._unsaved = {}
        self._waiting = {}
        self._being_written = []
        for study in owed:
            try:
                study.save_records()
            except Exception as error:
                _complain(f"{_NOT_SAVED} {explained(error)}")
        Job(partial(_finish, owed)).start()

    def _write_files(self) -> None:
        self._being_written = list(self._waiting)
        self._waiting = {}
        self._files.submit(partial(_save_all, self._being_written), self._on_written)

    def _on_written(self, warnings: list[str]) -> None:
        self._being_written = []
        self._warnings += warnings
        self.said.emit(list(dict.fromkeys(self._warnings)))
        if self._waiting:
            self._write_files()
        self.finished.emit()

    def _on_failure(self, error: BaseException) -> None:
        studies = [*self._unsaved, *self._being_written]
        if all(study.is_saved for study in studies):
            state = "Your work is saved, but the study's files and tables may be out of date."
        else:
            state = _NOT_SAVED
        self.said.emit([f"{state} The next change tries again. {explained(error)}"])


def _save_records(studies: list[InteractiveStudy], _: Progress) -> None:
    for study in studies:
        study.save_records()


def _save_all(studies: list[InteractiveStudy], progress: Progress) -> list[str]:
    return [warning for study in studies for warning in study.save(progress)]


def _finish(studies: list[InteractiveStudy], progress: Progress) -> None:
    """The dock is gone by now, so a failure goes to napari itself."""
    for study in studies:
        try:
            study.save_before_closing(progress)
        except Cancelled:
            continue  # Python is ending, and the next run writes what is missing
        except Exception as error:
            _complain(f"The study in {study.folder} could not be saved in full. {explained(error)}")


def _complain(text: str) -> None:
    """Also on the terminal, since napari's window may be closing."""
    logging.getLogger("napari_teamseg").error(text)
    show_error(text)
