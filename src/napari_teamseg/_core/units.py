"""Pixel sizes and their units."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

Spacing = tuple[float, float, float]

PIXELS = "pixels"

_SYMBOLS = {
    **dict.fromkeys(("pixel", "px", "voxel"), PIXELS),
    **dict.fromkeys(("micrometer", "micrometre", "micron", "\u03bcm"), "µm"),
    **dict.fromkeys(("nanometer", "nanometre"), "nm"),
    **dict.fromkeys(("millimeter", "millimetre"), "mm"),
    **dict.fromkeys(("centimeter", "centimetre"), "cm"),
    **dict.fromkeys(("meter", "metre"), "m"),
    **dict.fromkeys(("kilometer", "kilometre"), "km"),
    "angstrom": "Å",
}
_METRES = {
    "Å": 1e-10,
    "nm": 1e-9,
    "um": 1e-6,
    "µm": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "inch": 0.0254,
    "m": 1.0,
    "km": 1e3,
}


def checked_unit(unit: object) -> str | None:
    """The unit's symbol if it is spelt out ("micrometer"), and otherwise as it was written."""
    if unit is None:
        return None
    if not isinstance(unit, str):
        raise TypeError(f'unit must be text such as "µm", not {unit!r}.')
    text = unit.strip()
    return _SYMBOLS.get(text.lower().removesuffix("s"), text) or None


def checked_spacing(spacing: Any, axes: str, depth: int) -> Spacing | None:
    """(z, y, x) from one number, one for each spatial axis in the order of ``axes``, or a dict."""
    if spacing is None:
        return None
    spatial = [letter for letter in axes if letter in "ZYX"]
    needed = [letter for letter in spatial if letter != "Z" or depth > 1]
    if isinstance(spacing, Mapping):
        sizes = {str(letter).upper(): size for letter, size in spacing.items()}
    elif isinstance(spacing, Real):
        sizes = dict.fromkeys(spatial, spacing)
    elif isinstance(spacing, Iterable) and not isinstance(spacing, str):
        given = list(spacing)
        letters = needed if len(given) == len(needed) else spatial
        sizes = dict(zip(letters, given, strict=True)) if len(given) == len(letters) else {}
    else:
        raise TypeError(f"spacing must be a number, or one for each spatial axis, not {spacing!r}.")
    if not set(needed) <= set(sizes) <= set("ZYX"):
        raise ValueError(
            f"spacing needs one pixel size for each spatial axis ({', '.join(spatial)}, in that "
            f"order), or one number for all, not {spacing!r}."
        )
    for size in sizes.values():
        if isinstance(size, bool) or not isinstance(size, Real) or not 0 < float(size) < math.inf:
            raise ValueError(f"spacing must hold positive, finite numbers, not {spacing!r}.")
    y, x = float(sizes["Y"]), float(sizes["X"])
    return float(sizes.get("Z", min(y, x))), y, x


def conversion(unit: str | None, to: str | None) -> float | None:
    """How many of ``to`` make one ``unit``; None if that is not known."""
    if unit == to:
        return 1.0
    if unit in _METRES and to in _METRES:
        return _METRES[unit] / _METRES[to]
    return None
