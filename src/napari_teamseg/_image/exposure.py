"""Bring an image's exposure, lamp colour, stain strength and background level to a model's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.jit import kernel

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Drift:
    """A correction that makes the frames of a series alike: ``gain * value + shift``."""

    frames: tuple[int, ...]
    """The frames on which it was measured, in order. For the others it is interpolated."""
    gains: tuple[tuple[float, ...], ...]
    shifts: tuple[tuple[float, ...], ...]
    """Like ``gains``, a row for each of ``frames``, with a value for each channel."""
    unmatched: tuple[int, ...] = ()
    """The frames that could not be made like the others, and have a neighbour's values."""

    def __str__(self) -> str:
        gains = np.mean(self.gains, axis=1)
        return f"drift between frames, contrast x {gains.min():.2f} to {gains.max():.2f}"

    def of(self, values: NDArray[Any], frame: int) -> Floats:
        """Correct (..., C) values of a frame."""
        gain = [np.interp(frame, self.frames, channel) for channel in np.transpose(self.gains)]
        shift = [np.interp(frame, self.frames, channel) for channel in np.transpose(self.shifts)]
        return np.asarray(values * gain + shift)


@dataclass(frozen=True)
class Exposure:
    """A correction of each channel: ``gain * value + shift``, on values or their logarithms."""

    gain: tuple[float, ...] = ()
    """Empty if only the drift is corrected."""
    shift: tuple[float, ...] = ()
    pedestal: float | None = None
    """For stains that absorb light: what is added before the logarithm. None: there is none."""
    typical: tuple[float, ...] = ()
    """The image's median, at which the correction is described."""
    drift: Drift | None = None
    """Corrected first. All frames then share the rest."""

    def __str__(self) -> str:
        parts = [] if self.drift is None else [str(self.drift)]
        if self.gain:
            before = np.array(self.typical)
            step = 1e-6 * (np.abs(before) + 1e-6)
            after, above = self._shared(np.stack([before, before + step]))
            slope = np.mean((above - after) / step)
            parts.append(
                f"median {before.mean():.4g} to {after.mean():.4g}, contrast x {slope:.2f}"
            )
        return "; ".join(parts)

    def of(self, values: NDArray[Any], frame: int = 0) -> Floats:
        """Correct (..., C) values of a frame."""
        steady = values if self.drift is None else self.drift.of(values, frame)
        return self._shared(steady) if self.gain else steady

    def _shared(self, values: NDArray[Any]) -> Floats:
        """Apply the part of the correction that all frames share."""
        if self.pedestal is None:
            return np.asarray(values * self.gain + self.shift)
        logs = np.log(np.maximum(values, 0) + self.pedestal)
        return np.asarray(np.exp(logs * self.gain + self.shift) - self.pedestal)

    def applied(
        self, values: NDArray[Any], origin: tuple[int, int, int], frame: int = 0
    ) -> NDArray[Any]:
        """Correct (Z, Y, X, C) pixels whose first lies at ``origin``, and keep their type."""
        if values.dtype.kind == "f":
            with np.errstate(all="ignore"):  # pixels that are left out may hold anything
                return self.of(values, frame).astype(values.dtype)
        most = np.iinfo(values.dtype).max
        # The whole number v stands for the step from v - 0.5 to v + 0.5.
        ends = self.of(np.arange(most + 2)[:, None] - 0.5, frame)
        channel_ends = np.ascontiguousarray(ends.T + 0.5, np.float32).clip(0, most)
        out = np.empty_like(values)
        _dither(values, channel_ends, origin, out)
        return out


@kernel
def _dither(
    values: NDArray[Any], ends: NDArray[np.float32], origin: tuple[int, int, int], out: NDArray[Any]
) -> None:
    """Map each whole number to a pseudo-random point between the corrected ends of its step.

    If it were only stretched and rounded, an image would lack some values, and could be known by
    that. The point depends on the pixel's place alone, so it is the same in any tile.
    """
    depth, height, width, n_channels = values.shape
    for z in range(depth):
        for y in range(height):
            row = np.uint64((origin[0] + z) << 42) + np.uint64((origin[1] + y) << 21)
            for x in range(width):
                state = row + np.uint64(origin[2] + x)
                for c in range(n_channels):
                    # A multiplicative hash; its top bits are the good ones.
                    state = (state ^ (state >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
                    state = (state ^ (state >> np.uint64(32))) * np.uint64(0x94D049BB133111EB)
                    state = state + np.uint64(1)
                    share = np.float32(np.int32(state >> np.uint64(48))) * np.float32(2**-16)
                    low = ends[c, values[z, y, x, c]]
                    high = ends[c, values[z, y, x, c] + 1]
                    out[z, y, x, c] = np.int32(low + (high - low) * share)
