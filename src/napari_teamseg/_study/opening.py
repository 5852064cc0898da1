"""Open a study's folder. Within one program, all who open it share one `StudyData`."""

from __future__ import annotations

import atexit
import os
import weakref
from contextlib import suppress
from pathlib import Path

from .._base.errors import InputError
from . import migrate
from .data import StudyData
from .inputs import RECORDS
from .storage import FILE, StorageError

_OPEN: weakref.WeakSet[StudyData] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_OPEN.clear)


def open_study(folder: str | os.PathLike[str]) -> StudyData:
    """The study in a folder, or a new one that is not yet saved. Nothing is written."""
    path = Path(os.path.abspath(Path(folder).expanduser()))  # noqa: PTH100
    if path.exists() and not path.is_dir():
        raise InputError(f"Cannot write results to {path}: it is a file. Choose another folder.")
    for other in list(_OPEN):
        is_same = os.path.realpath(other.folder) == os.path.realpath(path)
        if other.storage.path.exists() and not is_same:
            continue
        if not other.storage.is_as_left:  # it has been moved, or replaced
            other.storage.unlock()
            _OPEN.discard(other)
        elif is_same and other.storage.path.exists():
            return other
    study = StudyData(path)
    if (contents := study.storage.read() or migrate.read(study)) is not None:
        study.load(contents)
    _OPEN.add(study)
    return study


def claim(study: StudyData) -> None:
    """Keep other programs from changing a study, if it has been saved in today's format."""
    if study.storage.path.exists() and not study.storage.is_locked:
        study.storage.lock()
        study.storage.tidy()


def holds_study(folder: Path) -> bool:
    return (folder / RECORDS / FILE).exists() or migrate.holds_earlier(folder)


def is_open(folder: Path) -> bool:
    """In this program."""
    return any(study.folder == folder for study in _OPEN)


@atexit.register
def _commit_all() -> None:
    """A dock's last change may not have had its turn."""
    for study in list(_OPEN):
        if study.storage.is_locked or study.contents.has_work:
            with suppress(StorageError):
                study.commit()
