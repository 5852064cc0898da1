"""Save a workspace's studies in the background whenever they change."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from psygnal import Signal

from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._study import run
from .._study.data import StudyData
from .jobs import Job, Runner
from .workspace import Workspace


class Saver:
    said = Signal(list)
    """Warnings, or an empty list once all is saved."""

    def __init__(self, workspace: Workspace, parent: Any) -> None:
        self._workspace, self._runner = workspace, Runner(parent)
        self._tried: list[object] = []
        self._studies: list[StudyData] = []
        self._runner.failed.connect(self._on_failure)
        workspace.changed.connect(self._save_soon)

    def release(self) -> None:
        """Save a person's work now and the rest soon, and then let other programs in."""
        self._workspace.changed.disconnect(self._save_soon)
        self._runner.abandon()
        studies = list(dict.fromkeys([*self._studies, *self._workspace.studies]))
        for study in studies:
            with suppress(InputError, OSError):
                study.commit()

        def finish(progress: Progress) -> None:
            for study in studies:
                try:
                    run.copy_arrays(study, SILENT)
                    run.save(study, progress)
                finally:
                    study.storage.unlock()

        Job(finish).start()

    def _save_soon(self) -> None:
        """A newer job cancels the slow part of an older one, but never its commit."""
        # A study that the workspace has just let go of is still owed its last save.
        self._studies = [
            study
            for study in dict.fromkeys([*self._studies, *self._workspace.studies])
            if not study.is_saved or study.unsaved or study.touched or study.closed
        ]
        studies = self._studies
        state = [(s.contents, *map(id, s.unsaved.values()), *s.closed) for s in studies]
        if not studies or state == self._tried:
            return
        self._tried = list(state)

        def save(progress: Progress) -> list[str]:
            for study in studies:
                study.commit()
            return [note for study in studies for note in run.save(study, progress)]

        self._runner.submit(save, self._on_saved)

    def _on_saved(self, notes: list[str]) -> None:
        self.said.emit(notes)
        self._workspace.update()

    def _on_failure(self, error: BaseException) -> None:
        why = error.message if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        self.said.emit([f"Your latest work is NOT saved, but the next change tries again. {why}"])
