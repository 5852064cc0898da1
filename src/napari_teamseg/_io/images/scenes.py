"""List the separate images in a file, and address each by a path: the file's, then its name."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from ..._base.errors import InputError
from ..._base.words import short_list
from .contents import Request, Scene, UnreadableError
from .file_array import Location, decoder_errors
from .formats import format_of

_LONGEST_NAME = 80  # characters; the name becomes part of the names of results


def scenes(path: Path) -> list[Scene]:
    """List the images in a file. Each is addressed as ``path / name``; a single one has no name."""
    if _is_in_file(path):
        return [_listed(path.parent)[request_for(path).scene]._replace(name="")]
    file_scenes = _listed(path)
    return list(file_scenes) if len(file_scenes) > 1 else [file_scenes[0]._replace(name="")]


def request_for(path: Path) -> Request:
    """The file and the number of the one image that ``path`` means."""
    file = path.parent if _is_in_file(path) else path
    names = [scene.name for scene in _listed(file)]
    if file == path and len(names) == 1:
        return Request(path)
    if file != path and path.name in names:
        return Request(file, names.index(path.name))
    if len(names) == 1:
        raise UnreadableError(path, "there is no such file or folder.")
    raise InputError(f"{file.name} holds {len(names)} images.", name_one(file, names))


def name_one(file: Path, names: Sequence[str]) -> str:
    """The remedy for a file of several images where one is needed."""
    others = short_list(names[1:])
    return f"name one as in {file / names[0]} (the others: {others})"


def _is_in_file(path: Path) -> bool:
    """Whether the path names a scene within a file."""
    return not os.path.lexists(path) and path.parent.is_file()


def _listed(file: Path) -> tuple[Scene, ...]:
    # A folder gains images with no change to its own metadata, so its list is not kept.
    read_scenes = _read if file.is_dir() else _kept
    return read_scenes(Location.of(Request(file)))


def _read(location: Location) -> tuple[Scene, ...]:
    """Read the list of scenes. Those of a file get distinct names that can serve in a path."""
    path = location.request.path
    with decoder_errors(path):
        file_scenes = format_of(path).scenes(path)
        if not file_scenes:
            raise InputError("it holds no image. Copy or export it again.")
    if path.is_dir():
        return tuple(file_scenes)
    names = [re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", scene.name) for scene in file_scenes]
    names = [name[-_LONGEST_NAME:].strip(". ") or "Image" for name in names]
    if max(Counter(map(str.casefold, names)).values()) > 1:
        names = [f"{name} #{number}" for number, name in enumerate(names, start=1)]
    return tuple(scene._replace(name=name) for scene, name in zip(file_scenes, names, strict=True))


_kept = lru_cache(maxsize=8)(_read)
