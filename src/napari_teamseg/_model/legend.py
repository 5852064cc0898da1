"""What the user has said about each region, apart from what it looks like."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import whole_number
from .._base.errors import InputError, InputTypeError
from .colors import distinct_colors

N_LABELS = 255
"""As many as can be painted into an array of bytes."""

Lookup = NDArray[np.uint8]
"""For each label from 0 to `N_LABELS`, the one that it becomes."""


@dataclass(frozen=True)
class Region:
    name: str
    color: tuple[int, ...]
    ids: frozenset[str]
    """By these it is known again after a refit, under any label or name. A merge pools them."""
    ignored: bool = False


Legend = tuple[Region, ...]
"""Entry k - 1 is label k."""


def default_name(label: int) -> str:
    return f"Region {label}"


def default_legend(count: int, origin: str) -> Legend:
    """``origin`` tells these regions from those of any other fit."""
    return tuple(
        Region(default_name(label), tuple(color), frozenset([f"{origin}-{label}"]))
        for label, color in enumerate(distinct_colors(count).tolist(), 1)
    )


def new_region(others: Sequence[Region]) -> Region:
    """One that no fit has given, in a colour that the others do not have."""
    taken = {one.color for one in others}.__contains__
    colors = map(tuple, distinct_colors(len(others) + 1).tolist())
    color = next(filterfalse(taken, colors))
    return Region(default_name(len(others) + 1), color, frozenset([uuid.uuid4().hex[:12]]))


def renamed(legend: Legend, names: Iterable[str]) -> Legend:
    if isinstance(names, str | dict | set) or not isinstance(names, Iterable):
        raise InputTypeError(f"names must be a list with one name for each region, not {names!r}.")
    listed = list(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputTypeError(f"Every name must be text, but names is {listed!r}.")
    if len(listed) != len(legend):
        raise InputError(
            f"The model has {len(legend)} regions, but {len(listed)} names were given."
        )
    if not all(name.strip() for name in listed):
        raise InputError(f"Every region needs a name, but one in {listed!r} is blank.")
    return tuple(replace(one, name=str(name)) for one, name in zip(legend, listed, strict=True))


def ignoring(legend: Legend, labels: Iterable[int]) -> Legend:
    chosen = _checked(legend, labels, "ignore")
    if len(chosen) == len(legend):
        raise InputError("With every region ignored there would be no shares. Leave one in.")
    return tuple(replace(one, ignored=label in chosen) for label, one in enumerate(legend, 1))


def merged(legend: Legend, labels: Iterable[int]) -> Legend:
    """With these regions as one, which is in all else the lowest of them."""
    chosen = _checked(legend, labels, "merge")
    if len(chosen) < 2:
        raise InputError(f"A merge needs at least two different labels, not {chosen}.")
    ids = frozenset().union(*(legend[label - 1].ids for label in chosen))
    kept = renumbered(
        replace(one, ids=ids) if label == chosen[0] else one
        for label, one in enumerate(legend, 1)
        if label not in chosen[1:]
    )
    return ignoring(kept, []) if all(one.ignored for one in kept) else kept


def following(own: Legend, other: Legend) -> Legend:
    """With the names, colours and merges that ``other`` has for any of these regions."""
    heirs = lookup(own, other)[1:]
    found = (other[heir - 1] if heir else one for one, heir in zip(own, heirs, strict=False))
    return renumbered(dict.fromkeys(found))


def starts_with(legend: Legend, first: Legend) -> bool:
    """Whether the regions of ``first`` have the same labels in ``legend``, which may have more."""
    return ids_of(legend[: len(first)]) == ids_of(first)


def share_any(first: Legend, second: Legend) -> bool:
    return any(one.ids & other.ids for one in first for other in second)


def ids_of(legend: Legend) -> list[frozenset[str]]:
    return [region.ids for region in legend]


def renumbered(regions: Iterable[Region]) -> Legend:
    """A name that only gives a region's label follows that label."""
    return tuple(
        one if is_named(one) else replace(one, name=default_name(label))
        for label, one in enumerate(regions, 1)
    )


def is_named(region: Region) -> bool:
    return region.name not in _DEFAULT_NAMES


def lookup(old: Sequence[Region], new: Sequence[Region]) -> Lookup:
    """Each old region's label among the new ones; 0 if it is gone, or is now several.

    Labels beyond the old regions were painted by hand, and stay unless a region has taken them.
    """
    labels = np.arange(N_LABELS + 1, dtype=np.uint8)
    labels[1 : max(len(old), len(new)) + 1] = 0
    for label, region in enumerate(old, 1):
        heirs = [heir for heir, one in enumerate(new, 1) if one.ids & region.ids]
        labels[label] = heirs[0] if len(heirs) == 1 else 0
    return labels


def mapped(table: Lookup, labels: Any) -> Any:
    """Labels, perhaps lazy, through a `lookup`. Those too high for it stay as they are."""
    if not isinstance(labels, np.ndarray):
        return labels.map_blocks(table.take, dtype=table.dtype)
    if labels.dtype == np.uint8:
        return table[labels]
    return np.where(labels < len(table), table.take(labels, mode="clip"), labels)


def pooled(table: Lookup, amounts: NDArray[Any]) -> NDArray[Any]:
    """(N, K) amounts of each label from 1, added up for the labels that a `lookup` gives."""
    heirs = mapped(table, np.arange(1, amounts.shape[1] + 1))
    return np.asarray(amounts @ (heirs[:, None] == np.arange(1, heirs.max(initial=0) + 1)))


def unmerged(values: Sequence[float | None], table: Lookup) -> tuple[float | None, ...]:
    """A value for each region after a `lookup`; None where several regions had one."""
    heirs = table[1 : len(values) + 1].tolist()
    known = (
        [v for v, heir in zip(values, heirs, strict=True) if heir == label and v is not None]
        for label in range(1, max(heirs) + 1)
    )
    return tuple(each[0] if len(each) == 1 else None for each in known)


def lives_on(old: Legend, new: Legend) -> bool:
    """Whether ``new`` has the regions of ``old`` and no others, though some may be merged."""
    return set(lookup(old, new)[1 : len(old) + 1].tolist()) == set(range(1, len(new) + 1))


def ignored_in(legend: Legend) -> list[int]:
    return [label for label, region in enumerate(legend, 1) if region.ignored]


def _checked(legend: Legend, labels: Iterable[int], verb: str) -> list[int]:
    if isinstance(labels, str | dict) or not isinstance(labels, Iterable):
        raise InputTypeError(
            f"Give the labels to {verb} as a list, such as [2, 3], not {labels!r}."
        )
    return sorted({whole_number("A label", label, 1, len(legend)) for label in labels})


_DEFAULT_NAMES = frozenset(map(default_name, range(1, N_LABELS + 1)))
