"""Tell a calibration from a print resolution."""

from __future__ import annotations

import math

from ...._image.calibration import MICROMETRE, length_ratio
from ..contents import Sizes

# Print resolutions go up to 1200 dpi and say nothing about the specimen, so a bare resolution
# field counts as a calibration only if its pixels are smaller than that (21.2 µm).
LARGEST_BELIEVED_PIXEL = 21.0
# What screens, cameras and printers write, and converters then pass on as a pixel size.
USUAL_DPI = (72, 96, 120, 144, 150, 180, 300, 600)
_ROUNDED = 0.002  # 300 dpi is stored as 118 pixels a centimetre


def from_resolution(y: float, x: float, per: str) -> Sizes:
    """Pixel sizes from a resolution in pixels ``per`` unit; none if it is only meant for print."""
    if min(y, x) <= 0:
        return {}
    sizes = {"Y": length_ratio(per, MICROMETRE) / y, "X": length_ratio(per, MICROMETRE) / x}
    if max(sizes.values()) > LARGEST_BELIEVED_PIXEL:
        return {}
    return {axis: (size, MICROMETRE) for axis, size in sizes.items()}


def as_dpi(size: float, unit: str) -> int | None:
    """The usual print resolution that this pixel size amounts to, if there is one."""
    inches = size * length_ratio(unit, "in")
    return next((dpi for dpi in USUAL_DPI if math.isclose(inches * dpi, 1, rel_tol=_ROUNDED)), None)
