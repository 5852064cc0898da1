"""Which specimen and group each of a study's images belongs to."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import pandas as pd

from .._base.errors import InputError, InputTypeError
from .._base.words import plural, some
from .._io import sheet
from .paths import folded, stem_of
from .store.records import Contents, Sheet

_SPECIMEN_TITLE = re.compile(
    r"(specimen|animal|mouse|rat|fish|patient|subject|donor|case|individual|replicate|sample)"
    r"(id|no|nr|number|name)?"
)

_Known = tuple[tuple[str, str, str, str], ...]
"""The name, the stem, the file and the scene of each image."""


class Match(NamedTuple):
    rows: dict[str, int]
    """For each image that has one, its row of the sheet."""

    unused: list[str]
    """What the rows that fit no image call theirs."""

    conflicts: list[str]
    """Names that could mean several images, and images that have several rows."""


def read_sheet(contents: Contents, samples: Any) -> tuple[Sheet, list[str]]:
    """A sheet from a file or a DataFrame, checked against the study's images, and warnings."""
    known = _known(contents)

    def n_images_named(cells: Sequence[str]) -> int:
        index = _index(known)
        return sum(bool(parts) and parts[-1] in index for parts in map(_parts, cells))

    if isinstance(samples, pd.DataFrame):
        table = sheet.from_frame(samples, n_images_named)
    elif isinstance(samples, str | os.PathLike):
        table = sheet.read_sheet(Path(samples).expanduser(), n_images_named)
    else:
        raise InputTypeError(
            f"samples must be the path of a sheet or a DataFrame, not {type(samples).__name__}."
        )
    new = Sheet(tuple(table.columns), tuple(map(tuple, table.rows)))
    matched = _match(new, known)
    if matched.conflicts:
        raise InputError(" ".join(matched.conflicts[:3]))
    if known and not matched.rows:
        raise InputError(
            f"No row of the sheet names an image of the study. The sheet has "
            f"{some(matched.unused)}, and the study has {some(contents.images)}. Give the images' "
            "file names."
        )
    return new, [*table.notes, *problems(with_sheet(contents, new), new.columns[1:])]


def with_sheet(contents: Contents, samples: Sheet | None) -> Contents:
    return replace(contents, samples=samples)


def with_cells(contents: Contents, title: str, cells: Mapping[str, str]) -> Contents:
    """With these images' cells in one column. The column and the rows are added if need be."""
    old = contents.samples or Sheet(("image",), ())
    columns = tuple(dict.fromkeys((*old.columns, title)))
    rows = [[*row, *[""] * (len(columns) - len(row))] for row in old.rows]
    row_of = match(contents).rows
    n_images_of_row = Counter(row_of.values())
    for name, text in cells.items():
        if name not in row_of:
            row = [name, *[""] * (len(columns) - 1)]
            rows.append(row)
        elif n_images_of_row[row_of[name]] > 1:  # the row of a file, which serves all its scenes
            row = [name, *rows[row_of[name]][1:]]
            rows.append(row)
        else:
            row = rows[row_of[name]]
        row[columns.index(title)] = sheet.tidy(text)
    return with_sheet(contents, Sheet(columns, tuple(map(tuple, rows))))


def with_groups_from_subfolders(contents: Contents) -> Contents:
    """The first folder in which images differ gives the group, and the next the specimen."""
    folders = {
        name: PurePosixPath(image.file).parent.parts
        for name, image in contents.images.items()
        if image.file and not image.is_array
    }
    levels = zip(*folders.values(), strict=False)
    n_shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, levels)))
    below = {name: parts[n_shared:] for name, parts in folders.items()}
    if not any(below.values()):
        raise InputError("All images lie in one folder. Load a sheet, or type the groups in.")
    groups = {name: "".join(parts[:1]) for name, parts in below.items()}
    contents = with_cells(contents, "group", groups).with_settings(by="group", specimen="")
    if all(len(parts) > 1 for parts in below.values()):
        specimens = {name: "/".join(parts[:2]) for name, parts in below.items()}
        contents = with_cells(contents, "specimen", specimens).with_settings(specimen="specimen")
    return contents


def with_likely_columns(contents: Contents) -> Contents:
    """Choose the columns to compare by: the groups are the one with the fewest values above one."""
    assert contents.samples is not None
    specimen = specimen_column(contents)
    titles = [title for title in contents.samples.columns[1:] if title != specimen]
    counts = {title: len(set(column(contents, title).values())) for title in titles}
    by = contents.settings.by
    if by not in titles:
        by = min(titles, key=lambda title: (counts[title] < 2, counts[title]), default="")
    return contents.with_settings(by=by, specimen=specimen or "")


def following_renames(before: Contents, after: Contents, new_names: Mapping[str, str]) -> Contents:
    """``after``, in which each renamed image that the sheet no longer names has its old row."""
    if before.samples is None:
        return after
    old_rows = match(before).rows
    new_rows = match(after).rows
    still_used = set(new_rows.values())
    rows = list(before.samples.rows)
    for old_name, new_name in new_names.items():
        if old_name not in old_rows or new_name in new_rows:
            continue
        index = old_rows[old_name]
        renamed = (new_name, *rows[index][1:])
        if index in still_used:
            rows.append(renamed)
        else:
            rows[index] = renamed
            still_used.add(index)
    return with_sheet(after, replace(before.samples, rows=tuple(rows)))


def match(contents: Contents) -> Match:
    return _match(contents.samples, _known(contents)) if contents.samples else Match({}, [], [])


def as_frame(contents: Contents) -> pd.DataFrame | None:
    """The sheet, with the study's own name for each image."""
    if (samples := contents.samples) is None:
        return None
    names = defaultdict[int, list[str]](list)
    for name, row in match(contents).rows.items():
        names[row].append(name)
    rows = [(name, *row[1:]) for i, row in enumerate(samples.rows) for name in names[i] or row[:1]]
    return pd.DataFrame(rows, columns=list(samples.columns))


def column(contents: Contents, title: object) -> dict[str, str]:
    """Each image's cell in a column, in the order of the sheet. Empty ones are left out."""
    assert contents.samples is not None
    index, rows = contents.samples.columns.index(titled(contents, title)), contents.samples.rows
    listed = sorted(match(contents).rows.items(), key=lambda pair: pair[1])
    return {name: rows[row][index] for name, row in listed if rows[row][index]}


def titled(contents: Contents, title: object) -> str:
    """A column's title as the sheet spells it."""
    if contents.samples is None:
        raise InputError("The study has no samples. Give it a sheet that has each image's group.")
    titles = contents.samples.columns
    alike = [
        own for own in titles if isinstance(title, str) and folded(own) == folded(title.strip())
    ]
    if title not in titles and len(alike) != 1:
        raise InputError(f"The samples have no column {title!r}. They have {some(titles, 20)}.")
    return str(title) if title in titles else alike[0]


def problems(contents: Contents, titles: Sequence[str]) -> list[str]:
    """Warnings about the sheet as a whole, and about the values of these columns."""
    found = match(contents)
    notes = list(found.conflicts)
    if missing := [name for name in contents.images if name not in found.rows]:
        notes.append(
            f"The sheet has no row for {plural(len(missing), 'image')}: {some(missing, 20)}."
        )
    if found.unused:
        notes.append(
            f"The study has no image for these rows of the sheet: {some(found.unused, 20)}."
        )
    for title in titles:
        spellings = defaultdict[str, set[str]](set)
        for value in column(contents, title).values():
            spellings["".join(folded(value).split())].add(value)
        if alike := [" and ".join(map(repr, sorted(s))) for s in spellings.values() if len(s) > 1]:
            notes.append(
                f"In the column {title!r}, {some(alike)} differ only in case or spaces, and are "
                "kept apart. If they are the same, spell them alike."
            )
    return notes


def specimen_column(contents: Contents) -> str | None:
    """The one that was chosen, or else the one that looks like it: only to share out points.

    That is one with a telling title, or else the finest that lies within the groups of another.
    """
    if contents.samples is None:
        return None
    titles = contents.samples.columns[1:]
    if contents.settings.specimen in titles:
        return contents.settings.specimen
    values = {title: column(contents, title) for title in titles}
    counts = {title: len(set(own.values())) for title, own in values.items()}

    def lies_within(title: str, other: str) -> bool:
        pairs = {(value, values[other].get(name)) for name, value in values[title].items()}
        return 1 < counts[other] < counts[title] == len(pairs)

    nested = [title for title in titles if any(lies_within(title, other) for other in titles)]
    telling = [t for t in nested if _SPECIMEN_TITLE.fullmatch(re.sub(r"[\W_]", "", t.casefold()))]
    return max(telling or nested, key=counts.__getitem__, default=None)


def _known(contents: Contents) -> _Known:
    return tuple(
        (i.name, i.stem, "" if i.is_array else i.file, i.scene) for i in contents.images.values()
    )


def _parts(text: str) -> list[str]:
    return [
        part.strip() for part in re.split(r"[\\/]", folded(text)) if part.strip() not in ("", ".")
    ]


@lru_cache(maxsize=2)
def _index(known: _Known) -> dict[str, list[tuple[str, list[str], str]]]:
    """By their last part, the paths that can mean an image: its name, the path, what it is of."""
    index = defaultdict[str, list[tuple[str, list[str], str]]](list)
    for name, stem, file, scene in known:
        paths = [(name, name), (stem, name)]
        for own in (
            (file, f"{file.removesuffix(Path(file).name)}{stem_of(Path(file))}") if file else ()
        ):
            paths += [(f"{own}/{scene}", name), *([(own, file)] if scene else [])]
        for path, whole in paths:
            if parts := _parts(path):
                index[parts[-1]].append((name, parts, whole))
    return dict(index)


@lru_cache(maxsize=2)
def _match(samples: Sheet, known: _Known) -> Match:
    """A row means the image whose path ends most like it. A file means all of its scenes."""
    index, names = _index(known), {name for name, *_ in known}
    folders = {parts[-2] for _, _, file, _ in known if len(parts := _parts(file)) > 1}
    claims, conflicts = defaultdict[str, list[tuple[tuple[bool, int], int]]](list), []
    for row, (text, *_) in enumerate(samples.rows):
        parts, fits = _parts(text), defaultdict[int, dict[str, str]](dict)
        for name, path, whole in index.get(parts[-1], ()) if parts else ():
            pairs = zip(reversed(parts), reversed(path), strict=False)
            fits[len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))][name] = whole
        depth = max(fits, default=0)
        meant = {text: text} if text in names else fits[depth]
        if depth == 1 and len(parts) > 1 and parts[-2] in folders:
            continue  # it is in another of the study's folders
        if len(set(meant.values())) > 1:
            conflicts.append(
                f"The sheet's {text!r} fits several images ({some(meant)}). Give its folder or "
                "its extension too."
            )
            continue
        for name, whole in meant.items():
            claims[name].append(((name == whole, depth), row))
    rows, used = {}, set[int]()
    for name, own in claims.items():
        best = [row for merit, row in own if merit == max(own)[0]]
        if len({samples.rows[row][1:] for row in best}) > 1:
            conflicts.append(f"The sheet has rows for {name} that differ. Keep one of them.")
        else:
            rows[name] = best[0]
        used.update(best)
    unused = [
        row[0] or f"the row {some(filter(None, row))}"
        for i, row in enumerate(samples.rows)
        if i not in used
    ]
    return Match(rows, unused, conflicts)
