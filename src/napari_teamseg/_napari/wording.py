"""Errors and their remedies in the docks' terms."""

from __future__ import annotations

from napari.utils.notifications import show_error

from .._base.errors import InputError, Use, worded
from . import compat

EXISTING = {"refuse": "stop", "resume": "resume", "overwrite": "replace"}
"""What to do about earlier results, as the folder dock offers it."""

_PHRASES = {
    "axes": "type {} under Axes",
    "existing": 'choose "{}" under "If results exist"',
    "images": "press Find images",
    "level": "pick a Resolution",
    "mask": "choose a shape under Only inside",
    "method": 'choose the Method "{}"',
    "n_colors": "set Colours to {}",
    "out": "preview the area in view or segment the whole image to a folder",
    "pretrained": "untick Pretrained features",
    "spacing": "type {} under Pixel size",
    "stains": "fill in Stains",
    "white": "fill in White",
}


def in_dock(message: str) -> str:
    return worded(message, _phrase)


def explained(error: BaseException) -> str:
    if isinstance(error, InputError):
        return in_dock(error.message)
    if isinstance(error, OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Close other layers, or use a coarser level."
    return f"Unexpected {type(error).__name__}: {error}"


def notify(error: BaseException) -> None:
    """Show an error as a notification of napari's. A bug of ours comes with its traceback."""
    if isinstance(error, InputError | OSError | MemoryError):
        show_error(explained(error))
    else:
        compat.show_traceback(error)


def _phrase(use: Use) -> str | None:
    value = " ".join(use.value) if isinstance(use.value, tuple) else str(use.value or "it")
    return _PHRASES.get(use.setting, "").format(EXISTING.get(value, value)) or None
