"""The many ways in which files and people spell a unit of length."""

from __future__ import annotations

import unicodedata

MICROMETRE = "µm"

# Metres in each unit, by its symbol in the OME schema.
METRES = {
    "pm": 1e-12,
    "Å": 1e-10,
    "nm": 1e-9,
    MICROMETRE: 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "in": 0.0254,
    "m": 1.0,
}

_WORDS = {
    "picometer": "pm",
    "angstrom": "Å",
    "nanometer": "nm",
    "um": MICROMETRE,
    "micron": MICROMETRE,
    "micrometer": MICROMETRE,
    "\\u00b5m": MICROMETRE,  # ImageJ writes the escape itself
    "millimeter": "mm",
    "centimeter": "cm",
    "inch": "in",
    "inche": "in",
    "meter": "m",
}

# Print resolutions go up to 1200 dpi and say nothing about the specimen, so a bare resolution
# field counts as a calibration only if its pixels are smaller than that (21.2 µm).
LARGEST_BELIEVED_PIXEL = 21.0


def symbol(unit: str | None) -> str | None:
    """The symbol of ``unit``, or None if it is not a known length."""
    if unit is None:
        return None
    text = _folded(unit).removesuffix("s").replace("metre", "meter")
    return _WORDS.get(text) or next((known for known in METRES if _folded(known) == text), None)


def ratio(unit: str, target: str) -> float:
    """How many ``target`` make one ``unit``; both are symbols."""
    return float(f"{METRES[unit] / METRES[target]:.12g}")


def from_resolution(y: float, x: float, per: str) -> dict[str, tuple[float, str]]:
    """Pixel sizes from a resolution in pixels ``per`` unit; none if it is only meant for print."""
    if min(y, x) <= 0:
        return {}
    sizes = {"Y": ratio(per, MICROMETRE) / y, "X": ratio(per, MICROMETRE) / x}
    if max(sizes.values()) > LARGEST_BELIEVED_PIXEL:
        return {}
    return {axis: (size, MICROMETRE) for axis, size in sizes.items()}


def _folded(text: str) -> str:
    """One spelling for the micro sign and Greek mu, and for the angstrom sign and its letter."""
    return unicodedata.normalize("NFKC", text).strip().lower()
