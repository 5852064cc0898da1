"""Pass progress and warnings on to the script that called a public function."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable

from .._base.errors import InputTypeError, TeamsegWarning
from .._base.progress import SILENT, Progress

Callback = Callable[[float], object]


def as_progress(callback: Callback | None) -> Progress:
    """Wrap a user's callback so that the fractions it gets never fall."""
    if callback is None:
        return SILENT
    if not callable(callback):
        raise InputTypeError(
            f"progress must be a function that takes the fraction done, not {callback!r}."
        )
    highest = 0.0

    def rising(fraction: float) -> None:
        nonlocal highest
        highest = max(highest, float(fraction))
        callback(highest)

    return Progress(rising)


def warn(messages: Iterable[str]) -> None:
    """Warn on behalf of the public function that calls this, pointing at its caller."""
    for message in dict.fromkeys(messages):
        warnings.warn(str(message), TeamsegWarning, stacklevel=3)
