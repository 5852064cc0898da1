"""Tell a slide's empty glass from the specimen, given what the glass looks like.

Glass starts where a wide patch is as clear as glass, and spreads from there over pale pixels to the
specimen's edge. Pale stroma is as bright in places, but nowhere over a whole patch. Each pixel is
judged by its place and its neighbourhood alone, so a slide can be read in any tiles.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.boxes import Shape
from .._base.jit import greater, kernel, lesser
from .._base.progress import SILENT, Progress

_REACH = 6  # gaps narrower than 2 * 6 + 1 pixels, as between fibres, belong to the tissue
_LEAST_CLEAR = 150  # of the 169 pixels around; the rest may be dust or noise
_SPREAD = 8  # steps, which take it to the corners of that square
_RIM_SPREAD = 42  # the edge of an eyepiece's field is out of focus over up to this many pixels
_UNSTAINED = 0.06  # where the field fades, all channels keep the same share of the light to this
_FADED = 0.8  # of the light: pale stroma is brighter than this
_BAND = 2**19  # pixels judged in one go

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Plateau:
    """An even level at the bright (``side`` = 1) or the dark (-1) end of an image's range."""

    side: int
    surface: Floats
    """(6, C): the level, as coefficients of `quadratic_terms`."""
    bounds: Floats
    """(2, C): the levels that were seen. Beyond them a quadratic is not to be trusted."""
    clear: Floats
    """(C,): how far short of the level its own pixels fall."""
    pale: Floats
    """(C,): how far short of it a pixel must fall to be specimen."""

    def judge(self, plane: NDArray[Any], y: Floats, x: Floats) -> tuple[Flags, Flags]:
        """Mark the clear pixels and the pale pixels of a (Y, X, C) plane.

        ``y`` and ``x`` place its rows and columns, as shares of the frame's size.
        """
        flags = np.ones((2, *plane.shape[:2]), bool)
        level_bounds = self.bounds if self.surface[1:].any() else self.surface[[0, 0]]
        rules = np.vstack([self.surface, level_bounds, self.clear, self.pale])
        planar = np.array(np.moveaxis(plane, 2, 0), order="C")
        _judge(planar, np.ravel(y), np.ravel(x), rules, float(self.side), flags)
        return flags[0], flags[1]


@kernel
def _judge(
    planes: NDArray[Any], y: Floats, x: Floats, rules: Floats, side: float, flags: Flags
) -> None:
    """Unset the ``flags`` (clear, pale) of pixels that fall too far short of a plateau.

    ``rules`` has a column for each channel: the plateau's surface, bounds, clear and pale.
    """
    for c in range(len(planes)):
        constant, by_y, by_x, by_yy, by_xx, by_yx = rules[:6, c]
        least, most, clear_margin, pale_margin = rules[6:, c]
        for row in range(len(y)):
            values = planes[c, row]
            clear = flags[0, row]
            pale = flags[1, row]
            row_level = constant + y[row] * (by_y + y[row] * by_yy)
            tilt = y[row] * by_yx
            for i in range(len(x)):
                level = row_level + x[i] * (by_x + x[i] * by_xx + tilt)
                level = lesser(greater(level, least), most)
                clear[i] &= side * values[i] >= side * level - clear_margin
                pale[i] &= side * values[i] >= side * level - pale_margin


def quadratic_terms(y: Floats, x: Floats) -> Floats:
    """The (N, 6) terms of a quadratic surface at N places."""
    return np.stack([np.ones_like(y), y, x, y * y, x * x, y * x], axis=1)


def flat_surface(level: Floats) -> tuple[Floats, Floats]:
    """The ``surface`` and the ``bounds`` of a `Plateau` that has one level everywhere."""
    return np.eye(6, 1) * level, np.array([level, level])


@dataclass(frozen=True, eq=False)
class Glass:
    """What an image's empty glass looks like, in frames of the shape ``frame``."""

    plateau: Plateau
    frame: Shape
    share: float
    """How much of the sample in which it was found is glass."""
    surround: Plateau | None = None
    """The black around a bright field: an eyepiece's rim, or a scanner's padding."""

    @property
    def halo(self) -> int:
        """The distance in pixels over which one pixel can affect whether another is glass."""
        return _REACH + (_SPREAD if self.surround is None else _RIM_SPREAD)

    def tissue(
        self,
        values: NDArray[Any],
        valid: Flags | None,
        corner: tuple[int, int],
        progress: Progress = SILENT,
    ) -> Flags:
        """The valid pixels that are not glass, in a box whose first row and column are ``corner``.

        The answer is final at least `halo` from where the box cuts through the frame.
        """
        depth, height, width, _ = values.shape
        tissue = np.empty((depth, height, width), bool)
        rows = max(_BAND // width, 8 * self.halo)
        x = (corner[1] + np.arange(width)) / self.frame[2]
        for z in range(depth):
            for top in range(0, height, rows):
                first = max(top - self.halo, 0)
                band = (z, slice(first, top + rows + self.halo))
                y = (corner[0] + first + np.arange(len(values[band])))[:, None] / self.frame[1]
                absent = np.zeros((len(y), width), bool) if valid is None else ~valid[band]
                empty = self._empty(values[band], absent, y, x)
                tissue[z, top : top + rows] = ~empty[top - first :][:rows]
                progress((z + min(top + rows, height) / height) / depth)
        return tissue

    def _empty(self, plane: NDArray[Any], absent: Flags, y: Floats, x: Floats) -> Flags:
        """Mark the pixels of a plane that are glass, surround or ``absent``."""
        clear, pale = self.plateau.judge(plane, y, x)
        if self.surround is not None:
            black, dark = self.surround.judge(plane, y, x)
            clear = clear | black
            pale = pale | black
        # What is absent counts neither way, so glass beside it needs no wider a patch.
        wide = _count_around(clear | absent) >= _LEAST_CLEAR
        empty = absent | _spread(wide & ~absent, pale, _SPREAD)
        if self.surround is None:
            return empty

        # The surround spreads further, over the blurred edge of the field.
        outside = wide & black
        if outside.any():
            unstained = black
            if plane.shape[2] == 3:
                light_share = plane / self.plateau.bounds[1].astype(np.float32)
                unstained = np.ptp(light_share, axis=-1) <= _UNSTAINED
                dark |= unstained & (light_share[..., 1] < _FADED)
            outside = _spread(outside, dark, _RIM_SPREAD - _REACH)
            empty |= _spread(outside, unstained, _REACH)
        return empty


def _count_around(flags: Flags) -> NDArray[np.uint8]:
    """Count the set flags in the square around each pixel; in integers, so alike in any tile."""
    total = np.pad(flags.view(np.uint8), _REACH, mode="symmetric")
    for _ in range(2):  # 13 = 8 + 4 + 1, down the columns and then along the rows
        twos = total[:-1] + total[1:]
        fours = twos[:-2] + twos[2:]
        total = (fours[:-9] + fours[4:-5] + fours[8:-1] + total[12:]).T
    return total


def _spread(start: Flags, over: Flags, steps: int) -> Flags:
    """Dilate ``start`` by ``steps`` pixels, but only into pixels of ``over``.

    The steps are a cross and a square in turn, which keeps the front round.
    """
    if start.all() or not start.any():
        return start
    bits = _packed(start)
    allowed = _packed(over | start)
    for step in range(steps):
        wider = bits.copy()
        wider[1:] |= bits[:-1]
        wider[:-1] |= bits[1:]
        if step % 2:  # a square: what has just grown up and down grows sideways too
            bits = wider.copy()
        wider |= bits << 1 | bits >> 1
        # Carry over between the words of a row.
        wider[:, 1:] |= bits[:, :-1] >> 63
        wider[:, :-1] |= bits[:, 1:] << 63
        bits = wider & allowed
    width = start.shape[1]
    return np.unpackbits(bits.view(np.uint8), axis=1, count=width, bitorder="little").view(bool)


def _packed(flags: Flags) -> NDArray[np.uint64]:
    """Pack each row into 64-bit words, so that 64 pixels are handled at once."""
    missing_bytes = -flags.shape[1] % 64 // 8
    packed = np.packbits(flags, axis=1, bitorder="little")
    return np.pad(packed, [(0, 0), (0, missing_bytes)]).view("<u8")
