"""The settings of a fit, with their one set of defaults."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

import numpy as np

from .limits import MAX_COLORS, MAX_REGIONS

Auto = Literal["auto"]
Method = Literal["refined", "paper"]

METHODS = ("refined", "paper")
# Far above the point where one region takes the whole image, and low enough that a pixel's
# cost still registers beside it in float32.
MAX_SMOOTHNESS = 10_000.0


@dataclass(frozen=True)
class Options:
    """Checked on creation; NumPy scalars become plain Python numbers."""

    n_regions: int | Auto = "auto"
    method: Method = "refined"
    radius: int | Auto = "auto"
    smoothness: float | Auto = "auto"
    texture: bool | Auto = "auto"
    n_colors: int = 256
    seed: int = 0
    even_illumination: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.method, str) or self.method not in METHODS:
            raise ValueError(f'method must be "refined" or "paper", not {self.method!r}.')
        checked: dict[str, object] = {
            "n_colors": whole_number("n_colors", self.n_colors, 2, MAX_COLORS),
            "seed": whole_number("seed", self.seed, 0),
            "even_illumination": yes_or_no("even_illumination", self.even_illumination),
        }
        if not _is_auto("n_regions", self.n_regions):
            checked["n_regions"] = whole_number("n_regions", self.n_regions, 1, MAX_REGIONS)
        if not _is_auto("radius", self.radius):
            checked["radius"] = whole_number("radius", self.radius, 1)
        if not _is_auto("smoothness", self.smoothness):
            checked["smoothness"] = checked_smoothness(self.smoothness)
        if not _is_auto("texture", self.texture):
            checked["texture"] = yes_or_no("texture", self.texture)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.n_regions != "auto" and self.n_regions > self.n_colors:
            raise ValueError(
                f"{self.n_colors} colours cannot tell {self.n_regions} regions apart. "
                "Raise n_colors or ask for fewer regions."
            )


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """``value`` as an int, or an error that names the setting and its range."""
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    message = f"{name} must be a whole number {span}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    if not isinstance(value, Integral) and not float(value).is_integer():
        raise ValueError(message)
    number = int(value) if isinstance(value, Integral) else int(float(value))
    if number < least or (most is not None and number > most):
        raise ValueError(message)
    return number


def checked_smoothness(value: object) -> float:
    message = f"smoothness must be a number from 0 to {MAX_SMOOTHNESS:g}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(message)
    number = float(value)
    if not (math.isfinite(number) and 0 <= number <= MAX_SMOOTHNESS):
        raise ValueError(message)
    return number


def yes_or_no(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _is_auto(name: str, value: object) -> bool:
    if isinstance(value, str) and value != "auto":
        raise ValueError(f'The only word that {name} takes is "auto", not {value!r}.')
    return isinstance(value, str)
