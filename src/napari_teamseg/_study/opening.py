"""Open a study's folder. Within one program, all who open it share one `Writer`."""

from __future__ import annotations

import atexit
import os
import sys
import threading
import weakref
from pathlib import Path

from .._base.errors import InputError
from .._base.progress import SILENT
from . import paths, run
from .earlier import reading as earlier
from .store.database import Database, StorageError
from .store.records import Contents
from .store.writer import Writer
from .tables.publish import publish

_OPEN: weakref.WeakSet[Writer] = weakref.WeakSet()
_opening = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_OPEN.clear)


def open_study(folder: str | os.PathLike[str]) -> Writer:
    """The study in a folder, or a new one that is not yet saved. Nothing is written."""
    path = Path(os.path.abspath(Path(folder).expanduser()))  # noqa: PTH100
    if path.exists() and not path.is_dir():
        raise InputError(f"Cannot write results to {path}: it is a file. Choose another folder.")
    with _opening:
        if writer := _already_open(path):
            return writer
        database = Database(path)
        contents = database.read() or earlier.read(path)
        return register(Writer(database, contents or Contents(), is_saved=contents is not None))


def register(writer: Writer) -> Writer:
    """Let others in this program find a writer by its folder."""
    with _opening:
        _OPEN.add(writer)
    return writer


def claim(writer: Writer) -> None:
    """Keep other programs from changing a study that has a database."""
    database = writer.database
    if database.path.exists() and not database.is_locked:
        database.lock()
        writer.drop_unused_blobs()


def holds_study(folder: Path) -> bool:
    return (folder / paths.RECORDS / paths.DATABASE).exists() or earlier.holds_study(folder)


def is_open(folder: Path) -> bool:
    """Whether this program has the study in this folder open."""
    with _opening:
        return any(writer.folder == folder for writer in _OPEN)


def _already_open(folder: Path) -> Writer | None:
    """Also lets go of studies whose folders have been moved or replaced."""
    for writer in list(_OPEN):
        has_file = writer.database.path.exists()
        is_same = os.path.realpath(writer.folder) == os.path.realpath(folder)
        if has_file and not is_same:
            continue
        if not writer.is_as_left:
            writer.database.unlock()
            _OPEN.discard(writer)
        elif has_file:
            return writer
    return None


@atexit.register
def _save_all() -> None:
    """A dock's last change may not have had its turn."""
    for writer in list(_OPEN):
        if writer.database.is_locked or run.holds_work(writer.contents):
            try:
                was_saved = writer.is_saved
                writer.save()
                if not was_saved and paths.TABLE in writer.contents.files:
                    publish(writer, SILENT)
            except StorageError as error:
                print(f"napari-teamseg: your latest work is NOT saved. {error}", file=sys.stderr)
