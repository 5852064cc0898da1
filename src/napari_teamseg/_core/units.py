"""Pixel sizes and their units."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

Spacing = tuple[float, float, float]

PIXELS = "pixels"
MICROMETRE = "µm"

# By its symbol in the OME schema: each unit's name in OME-Zarr, and its length in metres.
LENGTHS = {
    "pm": ("picometer", 1e-12),
    "Å": ("angstrom", 1e-10),
    "nm": ("nanometer", 1e-9),
    MICROMETRE: ("micrometer", 1e-6),
    "mm": ("millimeter", 1e-3),
    "cm": ("centimeter", 1e-2),
    "in": ("inch", 0.0254),
    "m": ("meter", 1.0),
    "km": ("kilometer", 1e3),
}
_WORDS = {name: known for known, (name, _) in LENGTHS.items()} | {
    "um": MICROMETRE,
    "micron": MICROMETRE,
    "\\u00b5m": MICROMETRE,  # ImageJ writes the escape itself
    "inche": "in",
}


def symbol(unit: str | None) -> str | None:
    """The symbol of ``unit``, or None if it is not a known length."""
    if unit is None:
        return None
    text = _folded(unit).replace("metre", "meter")
    return _WORDS.get(text) or next((known for known in LENGTHS if _folded(known) == text), None)


def ratio(unit: str, target: str) -> float:
    """How many ``target`` make one ``unit``; both are symbols."""
    return float(f"{LENGTHS[unit][1] / LENGTHS[target][1]:.12g}")


def conversion(unit: str | None, to: str | None) -> float | None:
    """How many of ``to`` make one ``unit``, however they are spelt; None if that is not known."""
    if unit == to:
        return 1.0
    own, other = symbol(unit), symbol(to)
    return ratio(own, other) if own and other else None


def checked_unit(unit: object) -> str | None:
    """The unit's symbol if it is spelt out ("micrometer"), and otherwise as it was written."""
    if unit is None:
        return None
    if not isinstance(unit, str):
        raise TypeError(f'unit must be text such as "µm", not {unit!r}.')
    if _folded(unit) in ("pixel", "px", "voxel"):
        return PIXELS
    text = unit.strip()
    return text if text == "um" else symbol(text) or text or None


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


def _folded(text: str) -> str:
    """Singular, with one spelling for the micro sign and mu, and for the two angstrom signs."""
    return unicodedata.normalize("NFKC", text).strip().lower().removesuffix("s")
