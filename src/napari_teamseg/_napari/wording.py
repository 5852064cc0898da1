"""Remedies in the docks' terms."""

from __future__ import annotations

from .._base.errors import Use, worded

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


def _phrase(use: Use) -> str | None:
    value = " ".join(use.value) if isinstance(use.value, tuple) else str(use.value or "it")
    return _PHRASES.get(use.setting, "").format(EXISTING.get(value, value)) or None
