"""Write a file so that it appears whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError, Setting

# Enough of the name to keep a double extension such as ".ome.tif", and short enough that the
# temporary name is legal whenever the real one is.
_NAME_TAIL = 40
# Windows ends paths here, unless long ones have been turned on.
_LONGEST_PATH = 259

# The endings by which other programs choose how to open a file.
_FORMATS = {
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".jpg", ".jpeg"), "JPEG"),
    **dict.fromkeys((".xls", ".xlsx"), "Excel"),
    ".csv": "CSV",
    ".geojson": "GeoJSON",
    ".npy": "NumPy",
    ".png": "PNG",
    ".tsv": "TSV",
    ".zarr": "Zarr",
    ".zip": "ZIP",
}


def check_ending(path: str | os.PathLike[str], ending: str, *remedies: str | Setting) -> Path:
    """Refuse a file name whose ending promises another format than the one being written.

    ``ending`` is the usual ending of that format. An ending that is not known is accepted.
    """
    target = Path(path)
    written = _FORMATS[ending]
    promised = _FORMATS.get(target.suffix.lower(), written)
    if promised != written:
        raise InputError(
            f"{target.name} would hold {written}, not {promised}.",
            f"end the name with {ending}",
            *remedies,
        )
    return target


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path to write to, and move it to ``path`` if the block succeeds.

    The temporary name ends as the real one does, since writers choose a format by extension.
    """
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if not target.parent.is_dir():
        raise InputError(f"The folder {target.parent} does not exist. Create it or choose another.")
    partial = _partial_path(target)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())  # or a power cut could leave the new name on an empty file
        try:
            partial.replace(target)
        except PermissionError as error:
            raise _in_use_error(target) from error
    except OSError as error:
        _refuse_if_too_long(partial, error)
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def check_can_create(path: Path) -> None:
    """Raise if `atomic_write` could not create ``path``, by creating a file with as long a name.

    This avoids ``tempfile``, which on Windows takes "access denied" for a name that is in use,
    and tries two billion others.
    """
    probe = _partial_path(path)
    probe = probe.with_name(probe.name.ljust(len(path.name), "_"))
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        _refuse_if_too_long(probe, error)
        raise
    probe.unlink()


def check_not_held(path: Path) -> None:
    """Refuse a file that could not be replaced, as on Windows one that is open in Excel."""
    if os.access(path, os.W_OK) and path.is_file():
        try:
            path.open("rb+").close()
        except PermissionError as error:
            raise _in_use_error(path) from error


def _partial_path(target: Path) -> Path:
    """A hidden, random name beside ``target``, for the file while it is being written."""
    return target.with_name(f".partial-{secrets.token_hex(4)}-{target.name[-_NAME_TAIL:]}")


def _in_use_error(path: Path) -> InputError:
    return InputError(
        f"{path} cannot be replaced: it is open in another program, such as Excel, or protected. "
        "Close it there and try again."
    )


def _refuse_if_too_long(path: Path, error: OSError) -> None:
    """Raise a clear error if ``error`` came from the length of ``path``.

    Windows reports a path that is too long as one that does not exist.
    """
    if error.filename is None or Path(error.filename).name != path.name:
        return
    if len(str(path)) > _LONGEST_PATH and error.errno in (errno.ENOENT, errno.ENAMETOOLONG):
        raise InputError(
            f"Writing in {path.parent} takes a path of {len(str(path))} characters, which is too "
            "long for this system. Choose a folder with a shorter path, or shorten the name."
        ) from error
