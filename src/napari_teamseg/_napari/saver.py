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
from .wording import error_text

_NOT_SAVED = "Your latest work is NOT saved."


class Saver:
    """Saves studies in two background jobs: one for the user's work, and one for the files.

    The user's work goes into the database at once. The rows of the table and the files can take
    minutes, so they follow in a job of their own.
    """

    warnings_changed = Signal(list)
    """Warnings, or an empty list once all is saved."""

    finished = Signal()
    """A job that wrote files has ended without an error."""

    def __init__(self, parent: Any) -> None:
        self._records_runner = Runner(parent)
        self._files_runner = Runner(parent)
        self._records_runner.on_failure = self._on_failure
        self._files_runner.on_failure = self._on_failure
        # The two dicts are used as ordered sets.
        self._unsaved: dict[InteractiveStudy, None] = {}
        self._awaiting_files: dict[InteractiveStudy, None] = {}
        self._being_written: list[InteractiveStudy] = []
        self._warnings: list[str] = []

    def save(self, studies: Iterable[InteractiveStudy], *, with_files: bool) -> None:
        """Save these studies and any that are still unsaved. Their files can be left for later."""
        changed = dict.fromkeys(studies)
        candidates = self._unsaved | changed
        self._unsaved = {study: None for study in candidates if not study.is_saved}
        self._awaiting_files |= changed
        if changed and self._unsaved:
            self._records_runner.submit(partial(_save_records, list(self._unsaved)), lambda _: None)
        if with_files and self._awaiting_files and not self._files_runner.busy:
            self._warnings = []
            self._write_files()

    def release(self, studies: Iterable[InteractiveStudy]) -> None:
        """Save the user's work now and the files in the background, then unlock the studies."""
        self._records_runner.abandon()
        self._files_runner.abandon()
        unfinished = [*self._unsaved, *self._being_written, *self._awaiting_files]
        to_save = list(dict.fromkeys([*unfinished, *studies]))
        self._unsaved = {}
        self._awaiting_files = {}
        self._being_written = []
        for study in to_save:
            try:
                study.save_records()
            except Exception as error:
                _log_and_show(f"{_NOT_SAVED} {error_text(error)}")
        Job(partial(_save_before_closing, to_save)).start()

    def _write_files(self) -> None:
        self._being_written = list(self._awaiting_files)
        self._awaiting_files = {}
        self._files_runner.submit(partial(_save_all, self._being_written), self._on_written)

    def _on_written(self, warnings: list[str]) -> None:
        self._being_written = []
        self._warnings += warnings
        self.warnings_changed.emit(list(dict.fromkeys(self._warnings)))
        if self._awaiting_files:
            self._write_files()
        self.finished.emit()

    def _on_failure(self, error: BaseException) -> None:
        studies = [*self._unsaved, *self._being_written]
        if all(study.is_saved for study in studies):
            state = "Your work is saved, but the study's files and tables may be out of date."
        else:
            state = _NOT_SAVED
        self.warnings_changed.emit([f"{state} The next change tries again. {error_text(error)}"])


def _save_records(studies: list[InteractiveStudy], _: Progress) -> None:
    for study in studies:
        study.save_records()


def _save_all(studies: list[InteractiveStudy], progress: Progress) -> list[str]:
    return [warning for study in studies for warning in study.save(progress)]


def _save_before_closing(studies: list[InteractiveStudy], progress: Progress) -> None:
    """Save the studies of a dock that has closed. A failure is shown by napari itself."""
    for study in studies:
        try:
            study.save_before_closing(progress)
        except Cancelled:
            continue  # Python is ending, and the next run writes what is missing
        except Exception as error:
            _log_and_show(
                f"The study in {study.folder} could not be saved in full. {error_text(error)}"
            )


def _log_and_show(text: str) -> None:
    """Show an error in napari, and on the terminal too, since napari's window may be closing."""
    logging.getLogger("napari_teamseg").error(text)
    show_error(text)
