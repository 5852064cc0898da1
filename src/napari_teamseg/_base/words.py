"""Put counts and lists of names into words, for messages."""

from __future__ import annotations

from collections.abc import Iterable

_LISTED = 5  # names quoted in a message; more would bury it


def plural(count: int, noun: str) -> str:
    """Such as "1 image" or "3 images"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def short_list(names: Iterable[object], most: int = _LISTED) -> str:
    """The first few names, and how many more there are."""
    listed = [str(name) for name in names]
    text = ", ".join(listed[:most])
    if len(listed) > most:
        text += f" and {len(listed) - most} more"
    return text
