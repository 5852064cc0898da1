"""Find the images among a user's paths, and name them and the files in a study's folder."""

from __future__ import annotations

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from .._base.errors import InputError
from .._base.progress import SILENT, Progress
from .._io.contents import Scene
from .._io.formats import EXTENSIONS
from .._io.formats.ome_zarr import is_zarr
from .._io.scenes import scenes

# The hidden folder of a study, and the file in it that holds the records.
RECORDS = ".teamseg"
DATABASE = "study.sqlite"

# The endings of an image's files. Each name begins with the image's stem.
LABELS = "_labels.ome.tif"
OVERLAY = "_overlay.png"
OUTLINES = "_outlines.geojson"
STORE = "_labels.ome.zarr"
IMAGE_MODEL = "_model.json"
ENDINGS = (LABELS, OVERLAY, OUTLINES, STORE, IMAGE_MODEL)
EDITS = "_edits.ome.tif"
CHECKED = "_checked.ome.tif"  # only version 0.2 wrote this

# The files of the study as a whole.
TABLE = "proportions.csv"
MODEL = "model.json"
ANSWERS = "answers.csv"
REPORT = "report.html"
COMPARISON = "comparison"
REPORTED = (REPORT, *(f"{COMPARISON}.{kind}" for kind in ("csv", "svg", "png")))

REMOVED = "removed"
"""The folder to which a file is moved if it is in the way and may be someone's work."""

FOLDERS = ("strokes", "masks", "rois", "labels", REMOVED)

_EXPORTS = {
    "strokes": "strokes/{}_hints.ome.tif",
    "mask": "masks/{}_mask.ome.tif",
    "rois": "rois/{}_rois.ome.tif",
    "corrections": "{}" + EDITS,
}

_EXTENSION = re.compile(rf"(\.ome)?\.({'|'.join(map(re.escape, EXTENSIONS))})$", re.IGNORECASE)
_LITTER = ("thumbs.db", "ehthumbs.db", "desktop.ini", "__macosx", "@eadir", "icon\r", "zarr.json")

_BLOCK = 2**22  # bytes that are read at once: some milliseconds between chances to cancel
# Leaves room for the longest ending within the 255 bytes that a file name may have.
_LONGEST_STEM = 200


@dataclass(frozen=True)
class Input:
    path: Path
    """The file's, followed by a scene's name if it has several."""

    name: str
    """In the table and in messages: the file's name, with as many folders as tell it apart."""

    stem: str
    """How the names of its results begin."""

    file: Path | None = None
    """For a scene, the file or the folder that holds it and others."""


def is_result(name: str) -> bool:
    """Whether a study gives this name to one of its files."""
    return name.endswith((*ENDINGS, EDITS, CHECKED)) or name in (TABLE, MODEL, ANSWERS, *REPORTED)


def export_name(stem: str, role: str, kind: str) -> str:
    """Where in a study's folder an annotation of this role and kind is written."""
    if role == "rois" and kind == "shapes":
        return f"rois/{stem}_rois.geojson"
    return _EXPORTS[role].format(stem)


def find_images(inputs: Sequence[str | Path], recursive: bool) -> tuple[list[Path], list[Path]]:
    """The images, each once, and the other things that their folders hold.

    A path that is named outright counts as an image even if it is missing, so it gets reported.
    """
    images: dict[str, Path] = {}
    others = []
    for given in inputs:
        for path in _expanded(Path(given).expanduser()):
            if path.is_dir() and not _is_image(path):
                found = list(_listed(path, recursive))
            else:
                found = [] if _is_litter(path) else [(path, True)]
            for file, is_image in found:
                if is_image:
                    images.setdefault(os.path.realpath(file), Path(os.path.abspath(file)))  # noqa: PTH100
                else:
                    others.append(file)
    return list(images.values()), others


def each_scene(paths: Sequence[Path]) -> list[Input]:
    """An input for each scene of each file, and only one for an image that spans several files."""
    found: dict[Path, list[str]] = {}
    seen = set()
    for path in paths:
        try:
            listed = scenes(path)
        except (InputError, MemoryError):  # it is reported when it is opened
            listed = [Scene()]
        for scene in listed:
            identity = scene.identity or path / scene.name
            if identity not in seen:
                seen.add(identity)
                found.setdefault(path, []).append(scene.name)
    inputs = {
        file.path / name: (
            f"{file.name}/{name}".rstrip("/"),
            _shortened("_".join(filter(None, [file.stem, *name.split("/")]))),
            file.path if name else None,
        )
        for file in named(list(found))
        for name in found[file.path]
    }
    stems = _distinct(list(inputs), lambda path: [inputs[path][1]], folded)
    pairs = zip(inputs.items(), stems, strict=True)
    return [Input(path, name, stem, file) for (path, (name, _, file)), stem in pairs]


def _shortened(stem: str) -> str:
    return stem if len(os.fsencode(stem)) <= _LONGEST_STEM else stem[-_LONGEST_STEM // 4 :]


def named(paths: Sequence[Path]) -> list[Input]:
    """Names that stay distinct also where the file system ignores case and accents' encoding."""

    def names(path: Path) -> list[str]:
        return ["/".join(path.parts[-n:]) for n in range(1, len(path.parts))]

    def stems(path: Path) -> list[str]:
        folders, stem = path.parts[1:-1], stem_of(path)
        choices = [stem]
        for depth in range(len(folders) + 1):
            start = folders[len(folders) - depth :]
            choices.append("_".join([*start, stem]))
            choices.append("_".join([*start, stem + path.name[len(stem) :].replace(".", "_")]))
        return [choice for choice in choices if len(os.fsencode(choice)) <= _LONGEST_STEM] or [
            stem[: _LONGEST_STEM // 4]
        ]

    chosen = zip(paths, _distinct(paths, names, str), _distinct(paths, stems, folded), strict=True)
    return [Input(*each) for each in chosen]


def stem_of(path: Path) -> str:
    """The name without its extension, of which ".ome.tif" is one."""
    return _EXTENSION.sub("", path.name) or path.name


def file_stem(layer_name: str) -> str:
    """A layer's name with what no file name may hold replaced."""
    return re.sub(r'[\\/:*?"<>|\x00-\x1f]', "_", layer_name).strip(". ")[:100] or "image"


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def facts_of(path: Path) -> tuple[int, ...]:
    """What the file system says about a file: its size, its two times of change, and its number."""
    stat = path.stat()
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino


def files_in(path: Path) -> list[Path]:
    """The file itself, or those of a Zarr folder without what other programs add to it."""
    if not path.is_dir():
        return [path]
    return sorted(
        file
        for file in path.rglob("*")
        if file.is_file()
        and not file.name.startswith(("._", ".DS_Store"))
        and file.relative_to(path).parts[0] != "labels"
    )


def digest_of_files(files: Iterable[Path], progress: Progress = SILENT) -> str:
    """The SHA-256 of all their bytes, which is that of the file itself if there is only one."""
    digest = hashlib.sha256()
    for file in files:
        with file.open("rb") as opened:
            while block := opened.read(_BLOCK):
                digest.update(block)
                progress(0)
    return digest.hexdigest()


def _distinct(
    paths: Sequence[Path], choices_of: Callable[[Path], list[str]], key: Callable[[str], str]
) -> list[str]:
    """For each path its first choice that is no other's choice; failing that, a numbered one."""
    choices = [choices_of(path) for path in paths]
    firsts = Counter(key(each[0]) for each in choices)
    claims = Counter(name for each in choices for name in set(map(key, each)))
    chosen = []
    for each in choices:
        name = each[0]
        if firsts[key(name)] > 1:
            name = next((choice for choice in each if claims[key(choice)] == 1), "")
            number = 0
            while not name:
                number += 1
                name = "" if claims[key(f"{each[0]}_{number}")] else f"{each[0]}_{number}"
            claims[key(name)] += 1
        chosen.append(name)
    return chosen


def _expanded(path: Path) -> list[Path]:
    """Windows shells leave wildcards to the program."""
    if os.path.lexists(path) or not re.search(r"[*?]", str(path)):
        return [path]
    root = Path(path.anchor)
    return in_order(root.glob(str(path.relative_to(root)))) or [path]


def _listed(folder: Path, recursive: bool) -> Iterator[tuple[Path, bool]]:
    """What a folder holds, apart from litter and our own results, and whether it is an image."""
    holds_results = (folder / RECORDS).is_dir()
    for path in in_order(folder.iterdir()):
        if path.name.startswith(".") or _is_litter(path) or (path / RECORDS).is_dir():
            continue
        if holds_results and (is_result(path.name) or path.name in FOLDERS):
            continue
        if _is_image(path):
            yield path, True
        elif recursive and path.is_dir() and not path.is_symlink():
            yield from _listed(path, recursive)
        else:
            yield path, False


def _is_image(path: Path) -> bool:
    if path.is_dir():
        return is_zarr(path) or path.suffix.lower() == ".zarr"
    return bool(_EXTENSION.search(path.name))


def _is_litter(path: Path) -> bool:
    name = path.name.lower()
    return name.startswith(("._", ".ds_store")) or name in _LITTER


def in_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=_natural)


def _natural(path: Path) -> tuple[list[str | int], str]:
    """Sorts frame2 before frame10."""
    parts = re.split(r"([0-9]+)", folded(str(path)))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(path)
