"""A study's records in one SQLite file, which a kill at any moment leaves whole.

A lock file keeps a second program from writing. Where a file system has no locks, the revision
that each write checks does the same. The format is described in docs/study-format.md.
"""

from __future__ import annotations

import json
import os
import posixpath
import sqlite3
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, get_type_hints

from filelock import FileLock, Timeout
from pydantic import TypeAdapter

from .._base.errors import InputError
from .._base.version import __version__
from .._io import model_file
from .inputs import RECORDS
from .records import Contents, StudyImage, plain

FILE, VERSION = "study.sqlite", 2

_TABLES = (
    "CREATE TABLE IF NOT EXISTS records (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE IF NOT EXISTS images (place INTEGER PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE IF NOT EXISTS blobs (key TEXT PRIMARY KEY, value BLOB NOT NULL)",
)
_RECORDS = ("settings", "regions", "fit", "removed", "samples")


class StorageError(InputError):
    """The study cannot be read or saved, which is no single image's fault."""


class BusyError(StorageError):
    """Another program has the study."""


class Storage:
    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / RECORDS / FILE
        self._lock = FileLock(folder / RECORDS / "lock", timeout=0, thread_local=False)
        self._revision: str | None = None
        self._saved: Contents | None = None

    @property
    def is_locked(self) -> bool:
        """By this object."""
        return self._lock.is_locked

    @property
    def is_as_left(self) -> bool:
        """Whether the file is as this object last read or wrote it."""
        if not self.path.exists():
            return self._revision is None
        with suppress(InputError), self._connected() as connection:
            return _revision(connection) == self._revision
        return False

    def lock(self) -> None:
        if self._revision is not None and not self.path.exists():
            raise self._changed()
        if self.is_locked:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(NotImplementedError):  # this file system has no locks
                self._lock.acquire()
        except Timeout:
            raise BusyError(
                f"The study in {self.folder} is open in another program, so it cannot be changed "
                "here. Close it there, or work on a copy."
            ) from None
        except OSError as error:
            raise StorageError(
                f"Cannot write the study to {self.folder}: {error.strerror}. Choose another "
                "folder, or work on a copy."
            ) from error

    def unlock(self) -> None:
        self._lock.release(force=True)

    def read(self) -> Contents | None:
        """None if no study has been saved here."""
        if not self.path.exists():
            return None
        with self._connected() as connection:
            connection.execute("BEGIN")
            self._revision = _revision(connection)
            if self._revision is None:  # its first write was cut short
                return None
            texts = dict(connection.execute("SELECT key, value FROM records"))
            images = connection.execute("SELECT value FROM images ORDER BY place").fetchall()
        try:
            about = json.loads(texts["about"])
            if about["version"] > VERSION:
                raise StorageError(
                    f"The study in {self.folder} was saved by napari-teamseg "
                    f"{about['package_version']}, in a newer format. Upgrade the plugin."
                )
            fields = {
                name: _adapter(name).validate_python(json.loads(texts[name]))
                for name in _RECORDS
                if name in texts
            }
            listed = json.loads(f"[{','.join(text for (text,) in images)}]")
            fields["images"] = {i.name: i for i in _adapter("images").validate_python(listed)}
            model = json.loads(texts["model"])
            contents = Contents(**fields, model=model and model_file.from_content(model, self.path))
        except InputError:
            raise
        except (ValueError, KeyError, TypeError) as error:
            raise self._damaged(type(error).__name__) from error
        self._saved = contents
        return _moved(contents, about["folder"], self.folder)

    def write(self, contents: Contents, blobs: Mapping[str, bytes]) -> None:
        """Save what differs from the last time, all of it or none."""
        self.lock()
        saved, revision = self._saved, uuid.uuid4().hex
        about = {"version": VERSION, "package_version": __version__}
        texts = {"revision": revision, "about": _text(about | {"folder": self.folder.as_posix()})}
        for name in _RECORDS:
            if saved is None or getattr(contents, name) is not getattr(saved, name):
                texts[name] = _text(getattr(contents, name))
        if saved is None or contents.model is not saved.model:
            texts["model"] = model_file.as_text(contents.model) if contents.model else "null"
        before = list(saved.images.values()) if saved else []
        images = [
            (place, _text(image))
            for place, image in enumerate(contents.images.values())
            if place >= len(before) or image is not before[place]
        ]
        with self._connected() as connection:
            connection.execute("BEGIN IMMEDIATE")
            if _revision(connection) != self._revision:
                self.unlock()
                raise self._changed()
            for table in _TABLES:
                connection.execute(table)
            connection.executemany("REPLACE INTO records VALUES (?, ?)", texts.items())
            connection.executemany("REPLACE INTO images VALUES (?, ?)", images)
            connection.execute("DELETE FROM images WHERE place >= ?", [len(contents.images)])
            connection.executemany("INSERT OR IGNORE INTO blobs VALUES (?, ?)", blobs.items())
            connection.execute("COMMIT")
        self._saved, self._revision = contents, revision

    def blob(self, key: str) -> bytes:
        with self._connected() as connection:
            found = connection.execute("SELECT value FROM blobs WHERE key = ?", [key]).fetchone()
        if found is None:
            raise self._damaged("something that was drawn is missing")
        return bytes(found[0])

    def tidy(self) -> None:
        """Drop the blobs of earlier strokes. No job may be under way that could still read one."""
        if self._saved is None or not self.is_locked or not self.is_as_left:
            return
        used = self._saved.blobs
        with self._connected() as connection:
            keys = connection.execute("SELECT key FROM blobs").fetchall()
            if unused := [key for key in keys if key[0] not in used]:
                connection.execute("BEGIN IMMEDIATE")
                connection.executemany("DELETE FROM blobs WHERE key = ?", unused)
                connection.execute("COMMIT")

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        """For as short as can be, so that no handle keeps the folder from being moved."""
        try:
            with closing(sqlite3.connect(self.path, timeout=30, isolation_level=None)) as opened:
                yield opened
        except sqlite3.OperationalError as error:
            raise StorageError(
                f"Cannot use {self.path}: {error}. Check that its disk is connected, has room "
                "and can be written to."
            ) from error
        except sqlite3.DatabaseError as error:
            raise self._damaged(str(error)) from error

    def _changed(self) -> BusyError:
        return BusyError(
            f"The study in {self.folder} has been changed or moved by another program since it "
            "was opened here. Open it again."
        )

    def _damaged(self, cause: str) -> InputError:
        return StorageError(
            f"{self.path} is damaged ({cause}). Restore it from a copy. The study's model, labels "
            "and strokes can also be opened one by one."
        )


def _revision(connection: sqlite3.Connection) -> str | None:
    if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
        return None
    found = connection.execute("SELECT value FROM records WHERE key = 'revision'").fetchone()
    return found and str(found[0])


def _text(value: object) -> str:
    return json.dumps(value, default=plain)


@cache
def _adapter(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(list[StudyImage] if name == "images" else get_type_hints(Contents)[name])


def _moved(contents: Contents, old: str, folder: Path) -> Contents:
    """With the paths of files that have moved or been copied together with the study."""
    if old == folder.as_posix():
        return contents

    def found(path: str) -> str:
        if not path:
            return path
        moved = Path(os.path.normpath(folder / posixpath.relpath(f"/{path}", f"/{old}")))
        return moved.as_posix() if moved.exists() else path

    def image(one: StudyImage) -> StudyImage:
        result = one.result and replace(one.result, labels_path=found(one.result.labels_path))
        return replace(one, file=found(one.file), result=result)

    images = {name: image(one) for name, one in contents.images.items()}
    return replace(contents, images=images, removed=tuple(map(image, contents.removed)))
