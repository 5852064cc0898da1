"""Put pixel values of any type and range on one scale, so that only the scene matters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import InputError
from ..._base.jit import greater, kernel, lesser

TAIL = 0.001
"""Share of the pixels at each end that sets no range: hot and dead pixels are rarer."""

OVERHANG = 3
"""Values count up to this many ranges beyond either end: a rare bright phase stays apart from
the rest, yet a hot pixel cannot outweigh it."""

GAIN_GAP = 2.0
"""Channels share one scale, as colours should, but none stays more than this much weaker than
the strongest, so that a dim fluorescence channel counts."""

FINE_STEPS = 4093
"""Steps across the range of finely graded values; a prime, so that no integer is a rounding tie."""

OWN_LEVELS = range(16, 257)
"""A channel with this many distinct, evenly spaced values is counted in its own steps: it came
from 8 bits, and there are enough of them to show the spacing."""


@dataclass(frozen=True)
class Scaling:
    """Maps each channel's values to a common scale.

    The formula is ``clip(round((value - low) / step), floor, ceiling) * gain``. Rounding to whole
    steps makes the same scene give the very same numbers in every type.
    """

    low: NDArray[np.float64]
    step: NDArray[np.float64]
    floor: NDArray[np.float64]
    ceiling: NDArray[np.float64]
    gain: NDArray[np.float64]

    @classmethod
    def fit(cls, pixels: NDArray[Any]) -> Scaling:
        """Scale a sample of pixels, (N, C), so that the widest channel spans about 0 to 1."""
        low, step, count = np.array([_steps(channel) for channel in pixels.T]).T
        span = step * count
        unit = np.minimum(span.max(), GAIN_GAP * span)
        gain = np.divide(step, unit, out=np.zeros_like(step), where=unit > 0)
        overhang = np.ceil(OVERHANG * count)
        return cls(low, step, -overhang, count + overhang, gain)

    @classmethod
    def of_bytes(cls) -> Scaling:
        """One channel, with each of the values 0 to 255 as a step."""
        return cls(*np.array([[0], [1], [0], [255], [1 / 255]]))

    def apply(self, values: NDArray[Any]) -> NDArray[np.float32]:
        """Scale (..., C) values; the result has the channels first. NaN becomes the floor."""
        flat = np.array(np.moveaxis(values, -1, 0), order="C").reshape(values.shape[-1], -1)
        scaled = np.empty(flat.shape, np.float32)
        rules = np.array([self.low, 1 / self.step, self.floor, self.ceiling, self.gain])
        _scale(flat, rules, scaled)
        return scaled.reshape(values.shape[-1], *values.shape[:-1])

    def undo(self, scaled: NDArray[np.floating[Any]]) -> NDArray[np.float64]:
        """The image's own values for scaled colours, (N, C)."""
        steps = np.divide(scaled, self.gain, out=np.zeros(scaled.shape), where=self.gain > 0)
        # Colours are kept in single precision; one that lies on a step is exactly that value.
        steps = np.where(np.abs(steps - np.rint(steps)) < 1e-3, np.rint(steps), steps)
        return np.asarray(self.low + steps * self.step)


def _steps(channel: NDArray[Any]) -> tuple[float, float, float]:
    """The start of a channel's range, the size of its steps, and how many span the range."""
    ordered = np.sort(channel).astype(np.float64)
    tail = int(TAIL * len(ordered))
    if ordered[tail] < ordered[-1 - tail]:
        ordered = ordered[tail : len(ordered) - tail]
    low = ordered[0]
    span = float(ordered[-1]) - float(ordered[0])
    if span == 0:
        return low, 1.0, 0
    if not 1e-290 < span < 1e290:
        raise InputError(
            f"The image's values span {span:.3g}, which is at the limit of floating point. "
            "Multiply the image by a constant that brings it nearer to 1."
        )
    gaps = np.diff(ordered)
    gaps = gaps[gaps > 0]
    if len(gaps) + 1 in OWN_LEVELS:
        multiples = gaps / gaps.min()
        count = np.rint(multiples).sum()
        if count < FINE_STEPS and np.allclose(gaps * count / span, np.rint(multiples), atol=0.25):
            return low, span / count, count
    return low, span / FINE_STEPS, FINE_STEPS


@kernel
def _scale(values: NDArray[Any], rules: NDArray[np.float64], out: NDArray[np.float32]) -> None:
    """Apply `Scaling`'s formula to (C, N) values. ``rules`` has a column for each channel."""
    for c in range(len(values)):
        start = rules[0, c]
        per_step = rules[1, c]
        least = rules[2, c]
        most = rules[3, c]
        factor = rules[4, c]
        for i in range(values.shape[1]):
            steps = np.rint((values[c, i] - start) * per_step)
            out[c, i] = lesser(greater(steps, least), most) * factor
