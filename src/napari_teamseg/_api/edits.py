"""Corrections made by hand, kept apart from the labels so that they can be laid on later ones."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._model import legend
from .._model.legend import N_LABELS, Legend

Edits = NDArray[np.uint8]
"""In the labels' shape: 0 where untouched, `ERASED`, or the label that was painted."""

ERASED = N_LABELS


def made(now: NDArray[Any], before: NDArray[Any], earlier: Edits | None) -> Edits | None:
    """What turned ``before`` into ``now``, on top of any earlier edits; None if nothing did."""
    changed = now != before
    if not changed.any():
        return earlier
    edits = np.zeros(now.shape, np.uint8) if earlier is None else earlier.copy()
    edits[changed] = np.where(now[changed] > 0, now[changed], ERASED)
    return edits


def combined(later: Edits | None, earlier: Edits | None) -> Edits | None:
    if later is None or earlier is None:
        return earlier if later is None else later
    return np.where(later > 0, later, earlier)


def translated(edits: Edits, old: Legend, new: Legend) -> Edits | None:
    """In the labels of ``new``; None if that lacks a region that was painted."""
    moved: Edits = legend.lookup(old, new)[edits]
    return moved if np.count_nonzero(moved) == np.count_nonzero(edits) else None


def applied(labels: Any, edits: Edits) -> Any:
    """New labels, which are lazy if these are."""
    return labels * (edits == 0) + edits * (edits != ERASED)
