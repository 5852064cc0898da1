"""Studies that have no folder of their own yet. They are kept in the user's data directory.

One that holds no strokes, drawings, corrections or answers is deleted at the next start, and any
other `KEPT_DAYS` after its last change.
"""

from __future__ import annotations

import shutil
import time
import uuid
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import platformdirs

from .._base.errors import InputError
from .._base.progress import Progress
from .._io.file_array import close_files
from . import opening
from .data import StudyData
from .inputs import RECORDS
from .records import Contents
from .storage import BusyError, Storage

KEPT_DAYS = 30
SUBFOLDER = "study"


class Unsaved(NamedTuple):
    folder: Path
    changed: float
    """When, in seconds since the epoch."""

    images: list[str]
    """Those that were worked on."""


def root() -> Path:
    return platformdirs.user_data_path("napari-teamseg", appauthor=False) / "unsaved"


def new_study() -> StudyData:
    """Its folder is made when there is something to save."""
    study = reopen(root() / uuid.uuid4().hex)
    study.load(study.contents)
    return study


def reopen(folder: Path) -> StudyData:
    study = opening.open_study(folder)
    study.is_temporary = True
    return study


def left_behind() -> list[Unsaved]:
    """The studies that no program has open, the newest first. Clears those that are due."""
    found = []
    for folder in root().glob("*/"):
        storage = Storage(folder)
        with suppress(BusyError, OSError):
            if opening.is_open(folder):
                continue
            changed = (storage.path if storage.path.exists() else folder).stat().st_mtime
            is_due = time.time() - changed > KEPT_DAYS * 24 * 3600
            storage.lock()
            with suppress(InputError):  # a damaged one waits for its day
                contents = storage.read() or Contents()
                is_due = is_due or not contents.has_work
                worked = [name for name, image in contents.images.items() if image.has_work]
                found += [] if is_due else [Unsaved(folder, changed, worked)]
            storage.unlock()
            if is_due:
                discard(folder)
    return sorted(found, key=lambda one: one.changed, reverse=True)


def discard(folder: Path) -> None:
    close_files()
    shutil.rmtree(folder, ignore_errors=True)


def place_in(chosen: Path) -> Path:
    """A folder that holds other things, such as the images, gets a folder for the study."""
    for folder in (chosen, chosen / SUBFOLDER):
        if opening.holds_study(folder):
            raise InputError(
                f"{folder} already holds a study. Open that, or choose an empty folder."
            )
        if not folder.exists() or all(path.name.startswith(".") for path in folder.iterdir()):
            return folder
    raise InputError(f"{chosen / SUBFOLDER} holds other files. Choose an empty folder.")


def move(study: StudyData, folder: Path, progress: Progress) -> None:
    """Give a study a folder of its own. The old one goes once the new one is complete."""
    with study.writing(progress):
        old, new = study.folder, Storage(folder.absolute())
        new.lock()
        ignored = shutil.ignore_patterns(RECORDS, ".partial-*")
        shutil.copytree(old, new.folder, ignore=ignored, dirs_exist_ok=True)

        def moved(now: Contents) -> Contents:
            images = {
                name: replace(
                    image, file=image.file.replace(old.as_posix(), new.folder.as_posix(), 1)
                )
                for name, image in now.images.items()
            }
            return replace(now, images=images)

        study.move_to(new, moved)
        study.is_temporary = False
        study.touched.update(study.contents.images)
    discard(old)
