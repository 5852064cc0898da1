"""Report how far a job has come; the same hook is how a job is cancelled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One step's share of a job.

    The callback gets the fraction of the whole job that is done. Whatever it raises stops the
    job and reaches the caller, so steps report often, and only from the calling thread.
    """

    callback: Callable[[float], object] | None = None
    start: float = 0.0
    stop: float = 1.0

    def __call__(self, fraction: float) -> None:
        """Report that ``fraction`` of this step is done."""
        if self.callback is not None:
            self.callback(self._at(fraction))

    def span(self, start: float, stop: float) -> Progress:
        """The part of this step between two fractions."""
        return Progress(self.callback, self._at(start), self._at(stop))

    def part(self, index: int, count: int) -> Progress:
        """One of ``count`` equal parts of this step."""
        return self.span(index / count, (index + 1) / count)

    def _at(self, fraction: float) -> float:
        return min(self.start + (self.stop - self.start) * fraction, self.stop)


SILENT = Progress()
"""Reports to nobody, and never cancels."""
