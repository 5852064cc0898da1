"""Open a saved study of version 0.2, or a folder of results of 0.1 or 0.2, as a study.

Nothing is written here. The study is saved in today's format, beside the old files, when it is
first changed.
"""

from __future__ import annotations

import json
from pathlib import Path

from ..._base.errors import InputError
from .. import paths
from ..store.records import Contents
from ..store.writer import Draft
from . import results_folder, saved_study


def holds_study(folder: Path) -> bool:
    return _index_of(folder).is_file()


def read(folder: Path) -> Contents | None:
    """Read a folder that version 0.1 or 0.2 wrote. None if it holds nothing of those versions."""
    index = _index_of(folder)
    if not index.is_file():
        return None
    draft = Draft(Contents())
    reader = saved_study if index.name == saved_study.INDEX else results_folder
    try:
        reader.read(draft, folder, json.loads(index.read_bytes()))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{index} is damaged ({type(error).__name__}: {error}). Restore it from a copy. The "
            "model, the strokes and the labels can also be opened one by one."
        ) from error
    return draft.contents


def _index_of(folder: Path) -> Path:
    if (folder / saved_study.INDEX).is_file():
        return folder / saved_study.INDEX
    return folder / paths.RECORDS / results_folder.RUN
