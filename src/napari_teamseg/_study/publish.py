"""Put a study's table, model and answers where people look for them."""

from __future__ import annotations

import hashlib
from functools import lru_cache
from pathlib import Path

import pandas as pd

from .._base.errors import InputError
from .._base.files import check_not_held, whole_file
from .._base.progress import Progress
from .._io import model_file
from .._io.table import as_csv
from . import answers, files
from .data import StudyData
from .inputs import ANSWERS, MODEL, TABLE
from .records import Contents
from .storage import StorageError
from .table import table

_model_text = lru_cache(maxsize=1)(model_file.as_text)


def publish(study: StudyData, progress: Progress, *, with_table: bool = True) -> list[str]:
    """Write those that have changed, and return warnings."""
    with study.writing(progress):
        contents = study.contents
        wanted = {MODEL: _model_text(contents.model).encode() if contents.model else None}
        if with_table:
            for name, found in {TABLE: table(study), ANSWERS: _answers(contents)}.items():
                wanted[name] = as_csv(found) if len(found) else None
        return [note for name, text in wanted.items() for note in _write(study, name, text)]


def digest_of(path: Path) -> str | None:
    return _digest(path.read_bytes()) if path.is_file() else None


def was_edited(study: StudyData, name: str) -> bool:
    """Whether a file is there that is not as the study wrote it."""
    found = digest_of(study.folder / name)
    return found is not None and found not in study.contents.settings.published.get(name, ())


def _write(study: StudyData, name: str, content: bytes | None) -> list[str]:
    path, notes, published = study.folder / name, [], study.contents.settings.published
    old, new = digest_of(path), content and _digest(content)
    is_ours = old is None or old in published.get(name, ())
    if new is None and not is_ours:
        return []
    try:
        if old != new:
            check_not_held(path)
        if old != new and not is_ours:
            moved = files.set_aside(study, path).relative_to(study.folder)
            notes.append(f"{name} was not as the study wrote it, and has been moved to {moved}.")
        if new and new not in published.get(name, ()):
            both = (new, old) if old and is_ours else (new,)  # a kill may leave either
            study.set_settings(published={**published, name: both})
            study.commit()
        if content is None:
            path.unlink(missing_ok=True)
        elif old != new:
            with whole_file(path) as partial:
                partial.write_bytes(content)
    except StorageError:
        raise
    except InputError as error:
        notes.append(f"The study is saved, but its {name} is out of date. {error}")
    return notes


def _answers(contents: Contents) -> pd.DataFrame:
    """Every answer that was ever given, with the name that its region had."""
    rows = [
        (
            image.name,
            *place,
            said.regions[label - 1].name,
            "image" if points.order is None else "study",
        )
        for image in (*contents.images.values(), *contents.removed)
        for points in image.checks
        for said in points.said
        for place, label in zip(points.places, said.labels, strict=True)
        if label not in (0, answers.SKIPPED)
    ]
    return pd.DataFrame(rows, columns=["image", "t", "z", "y", "x", "answer", "check"])


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]
