"""Read a sample sheet as people keep it: CSV in any usual separator and encoding, or Excel.

Every cell is text, so that an identifier such as 007 stays what it is.
"""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._base.errors import InputError
from .._base.words import short_list
from .table import FORMULA_STARTS

Grid = list[list[str]]
Score = Callable[[Sequence[str]], int]
"""How many of these cells name an image. It tells which of several readings is meant."""

_IMAGE_TITLE = re.compile(r"(image|file|imagefile)(name|path)?s?")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# What Excel's plain "CSV" is in Western Europe and America, on an older Mac, and elsewhere.
_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp932", "gb18030")
# No word has these in the right code page: a sign within letters, or three accents in a row.
_GARBLED = re.compile(r"[a-z][ŠŽŒŸ€†‡ˆ‰‹›•™˜ƒ„…§]|[À-ÿ]{3}")  # noqa: RUF001
_MOST_BYTES = 2**26


class Table(NamedTuple):
    """A sample sheet as text, with the column of images first."""

    columns: list[str]
    rows: Grid
    notes: list[str]


def read_sheet(path: Path, score: Score) -> Table:
    """Read a CSV or Excel file, in whichever way makes it name the most images."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError(
                f"{path} is too large to be a sample sheet. Choose a CSV or Excel file."
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if content.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".numbers"):
        raise InputError(f"{path.name} is in a format that is not read. Save it as .xlsx or CSV.")
    is_excel = content.startswith(b"PK\x03\x04")
    grids = list(_worksheets(path, content) if is_excel else _splittings(content))
    candidates = [(*best, grid) for grid in grids if (best := _header(grid, score))]
    if not candidates:
        raise InputError(
            f"{path.name} has no column called image, file or filename with another beside it. "
            "Put such titles in one row, above the images' names."
        )
    _, row, column, grid = max(candidates, key=lambda candidate: candidate[0])
    table = _table(grid[row], grid[row + 1 :], column, path.name)
    if is_excel and sum(merit[0] > 0 for merit, *_ in candidates) > 1:
        table.notes.append(f"Several worksheets of {path.name} name images. The fullest was used.")
    cells = [cell for line in (table.columns, *table.rows) for cell in line]
    if garbled := [cell for cell in cells if _is_garbled(cell, content)]:
        table.notes.append(
            f"{path.name} does not say its encoding, and {garbled[0]!r} may have been misread. "
            'Save it as "CSV UTF-8", or as .xlsx.'
        )
    return table


def from_frame(frame: pd.DataFrame, score: Score) -> Table:
    if any(map(_is_image_title, map(str, frame.index.names))):
        frame = frame.reset_index()
    grid = [list(map(_text, row)) for row in (list(frame), *frame.astype(object).to_numpy())]
    columns = [index for index, title in enumerate(grid[0]) if _is_image_title(title)]
    if not columns:
        raise InputError(
            "The samples need a column called image, but have only "
            f"{short_list(grid[0]) or 'none'}."
        )
    column = max(columns, key=lambda index: score([row[index] for row in grid[1:]]))
    return _table(grid[0], grid[1:], column, "the samples")


def _is_image_title(cell: str) -> bool:
    return bool(_IMAGE_TITLE.fullmatch(re.sub(r"[\W_]", "", cell.casefold())))


def _header(grid: Grid, score: Score) -> tuple[tuple[int, int, int], int, int] | None:
    """Find the best title for the column of images: its merit, its row and its column.

    It need not be in the first row. The merit is the score of the cells below it, then the number
    of titles in its row, then that row.
    """
    candidates = []
    for row, cells in enumerate(grid):
        for column in (index for index, cell in enumerate(cells) if _is_image_title(cell)):
            below = [tidy(other[column]) for other in grid[row + 1 :] if len(other) > column]
            if (width := sum(map(bool, map(tidy, cells)))) > 1:
                candidates.append(((score(below), width, row), row, column))
        if len(candidates) > 20:  # the header is repeated on every page
            break
    return max(candidates, key=lambda candidate: candidate[0], default=None)


def _table(header: list[str], body: Grid, image: int, name: str) -> Table:
    """Build the table, without empty rows and columns and with no spaces around any cell."""
    titles = list(map(tidy, header))
    notes = []
    body = [row for row in body if any(map(tidy, row)) and list(map(tidy, row)) != titles]
    columns = [list(cells) for cells in zip_longest(titles, *body, fillvalue="")]
    columns.insert(0, ["image", *columns.pop(image)[1:]])
    if untitled := [tidy(c) for title, *cells in columns if not title for c in cells if tidy(c)]:
        notes.append(f"A column of {name} has no title, so {short_list(untitled)} went unused.")
    columns = [cells for cells in columns if cells[0]]
    for cells in columns[1:]:
        if cells[0] == "image":
            cells[0] = "image name"
        spellings = Counter(map(tidy, set(cells[1:])))
        if merged := [repr(value) for value, count in spellings.items() if value and count > 1]:
            notes.append(
                f"In the column {cells[0]!r}, {short_list(merged)} is written with and without "
                "spaces around it, which was taken to be the same."
            )
    titles, *rows = ([tidy(cell) for cell in row] for row in zip(*columns, strict=True))
    if twice := [title for title, count in Counter(titles).items() if count > 1]:
        raise InputError(f"There are two columns {twice[0]!r} in {name}. Rename one of them.")
    return Table(titles, rows, notes)


def tidy(cell: str) -> str:
    """Strip a cell of spaces, and of the marks that keep a spreadsheet from converting it."""
    text = re.sub(r"^[\s\u200b\ufeff]+|[\s\u200b\ufeff]+$", "", unicodedata.normalize("NFC", cell))
    if text.startswith("'") and text[1:].startswith(FORMULA_STARTS):
        return text[1:]
    return re.sub(r'^="(.*)"$', r"\1", text)


def _splittings(content: bytes) -> Iterator[Grid]:
    """The text under each encoding and separator that it could have."""
    for text in dict.fromkeys(_decodings(content)):
        for separator in ",;\t|":
            if separator in text:
                lines = io.StringIO(text.rstrip("\x1a\x00"), newline="")
                try:
                    yield list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
                except csv.Error:  # a quotation mark that is never closed
                    continue


def _decodings(content: bytes) -> Iterator[str]:
    """Yield the text in each encoding that it could have."""
    names = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    if not names and b"\x00" in content.rstrip(b"\x00"):
        names = ["utf-16-le" if content.index(b"\x00") % 2 else "utf-16-be"]
    if not names:
        names = ["utf-8"] if _is_utf8(content) else list(_CODE_PAGES)
    for name in names:
        try:
            yield content.decode(name)
        except UnicodeDecodeError:
            continue


def _is_utf8(content: bytes) -> bool:
    return content.decode("utf-8", "ignore").encode() == content


def _is_garbled(cell: str, content: bytes) -> bool:
    is_declared = content.startswith((b"PK", *(mark for mark, _ in _BYTE_ORDER_MARKS)))
    return bool(_GARBLED.search(cell)) and not is_declared and not _is_utf8(content)


def _worksheets(path: Path, content: bytes) -> Iterator[Grid]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and the like
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:  # a damaged workbook can raise anything
        raise InputError(f"{path} cannot be read as an Excel workbook. Save it again.") from error
    for sheet in book.worksheets:
        # Only cells that exist: a format on the last row would otherwise make a billion.
        cells = {place: _shown(cell) for place, cell in sheet._cells.items()}
        for merged in sheet.merged_cells.ranges:  # one group's name beside all its rows
            for row in range(merged.min_row + 1, merged.max_row + 1):
                cells[row, merged.min_col] = cells.get((merged.min_row, merged.min_col), "")
        rows, columns = (sorted({p[axis] for p, text in cells.items() if text}) for axis in (0, 1))
        yield [[cells.get((row, column), "") for column in columns] for row in rows]


def _shown(cell: Any) -> str:
    """An Excel cell as text, with the leading zeros of a number that is formatted to have them."""
    text = _text(cell.value)
    pattern = cell.number_format or ""
    if text.isdigit() and set(pattern) == {"0"}:
        return text.zfill(len(pattern))
    return text


def _text(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)
