"""Tell a slide's empty glass from the specimen, given what the glass looks like.

Glass starts where a wide patch is as clear as glass, and spreads from there over pale pixels to the
specimen's edge. Pale stroma is as bright in places, but nowhere over a whole patch. Each pixel is
judged by its place and its neighbourhood alone, so a slide can be read in any tiles.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import convolve1d

from .._base.boxes import Shape
from .._base.jit import greater, kernel, lesser
from .._base.progress import SILENT, Progress
from .outside import Outside

_REACH = 6  # gaps narrower than 2 * 6 + 1 pixels, as between fibres, belong to the tissue
_LEAST_CLEAR = 150  # of the 169 pixels around; the rest may be dust or noise
_SPREAD = 8  # steps, which take it to the corners of that square
_RIM_SPREAD = 42  # the edge of an eyepiece's field is out of focus over up to this many pixels
_UNSTAINED = 0.06  # where the field fades, all channels keep the same share of the light to this
_FADED = 0.8  # of the light: pale stroma is brighter than this
_BAND = 2**19  # pixels judged in one go

# From the wide glass to the very edge of the tissue.
_NOTCH = 16  # steps into a clear notch that is too narrow to be glass on its own
_NOTCH_SIDES = 2  # and from there over pale pixels
_MARGIN_REACH = 24  # a thin margin is clear for this far each way along the frame's border,
_MARGIN_SHARE = 0.9  # in this share of its pixels
_BLUR = 3  # steps up a blurred edge
_HALFWAY = 0.55  # of the way from the glass to the specimen, with a little room for noise

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


class Areas(NamedTuple):
    """What the pixels of a plane are, before the edge of the tissue is looked at closely."""

    empty: Flags  # wide glass, and all that is unseen
    unseen: Flags  # absent, or in the black around the field
    clear: Flags
    pale: Flags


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
    has_pale_tissue: bool = False
    """Whether some tissue is so near its level that only a wide patch tells the two apart."""

    def level_at(self, y: Floats, x: Floats) -> Floats:
        """The (N, C) level at N places, which are given as shares of the frame's size."""
        # Term by term, since a matrix product may round differently in another tile.
        terms = quadratic_terms(y, x)
        level = sum(terms[:, [index]] * row for index, row in enumerate(self.surface))
        return np.asarray(np.clip(level, *self.bounds))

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
    reaches_edge: bool = False
    """Whether it goes on into notches and thin margins, and halfway up a blurred edge."""
    outside: Outside | None = None
    """If given, only the glass around the tissue is left out, and the holes in it are not."""

    @property
    def wide_halo(self) -> int:
        """The distance in pixels over which one pixel can affect `wide_areas` at another."""
        return _REACH + (_SPREAD if self.surround is None else _RIM_SPREAD)

    @property
    def halo(self) -> int:
        """The distance in pixels over which one pixel can affect whether another is glass."""
        if not self.reaches_edge:
            return self.wide_halo
        to_start = max(self.wide_halo + self._steps_from_cells, _MARGIN_REACH)
        return to_start + _NOTCH + _NOTCH_SIDES + _REACH + 2 * _BLUR

    @property
    def _steps_from_cells(self) -> int:
        """How far the glass around the tissue can lie from a cell that it fills."""
        return 0 if self.outside is None else 2 * self.outside.cell + _SPREAD

    def tissue(
        self,
        values: NDArray[Any],
        valid: Flags | None,
        frame: int,
        corner: tuple[int, int, int],
        progress: Progress = SILENT,
    ) -> Flags:
        """The valid pixels that are not glass, in a box of a frame that begins at ``corner``.

        The answer is final at least `halo` from where the box cuts through the frame.
        """
        depth, height, width, _ = values.shape
        tissue = np.empty((depth, height, width), bool)
        n_rows = max(_BAND // width, 8 * self.halo)
        columns = corner[2] + np.arange(width)
        for z in range(depth):
            for top in range(0, height, n_rows):
                first = max(top - self.halo, 0)
                band = (z, slice(first, top + n_rows + self.halo))
                plane = values[band]
                rows = corner[1] + first + np.arange(len(plane))
                absent = np.zeros(plane.shape[:2], bool) if valid is None else ~valid[band]
                areas = self.wide_areas(plane, absent, rows, columns)
                empty = areas.empty
                if self.outside is not None:
                    cells = self.outside.at(frame, corner[0] + z, rows, columns)
                    in_view = empty & ~areas.unseen
                    empty = areas.unseen | _spread(cells, in_view, self._steps_from_cells)
                if self.reaches_edge and not self.plateau.has_pale_tissue:
                    empty = self._up_to_tissue(empty, areas, plane, rows, columns)
                tissue[z, top : top + n_rows] = ~empty[top - first :][:n_rows]
                progress((z + min(top + n_rows, height) / height) / depth)
        return tissue

    def wide_areas(
        self, plane: NDArray[Any], absent: Flags, rows: Indices, columns: Indices
    ) -> Areas:
        """Find the wide glass and the surround in these rows and columns of a plane."""
        y = rows / self.frame[1]
        x = columns / self.frame[2]
        clear, pale = self.plateau.judge(plane, y, x)
        is_lit = pale
        if self.surround is not None:
            black, dark = self.surround.judge(plane, y, x)
            clear = clear | black
            pale = pale | black
        # What is absent counts neither way, so glass beside it needs no wider a patch.
        wide = _count_around(clear | absent) >= _LEAST_CLEAR
        empty = absent | _spread(wide & ~absent, pale, _SPREAD)
        if self.surround is None:
            return Areas(empty, absent, clear, pale)

        # The surround spreads further, over the blurred edge of the field.
        beyond = wide & black
        if beyond.any():
            unstained = black
            if plane.shape[2] == 3:
                light_share = plane / self.plateau.bounds[1].astype(np.float32)
                unstained = np.ptp(light_share, axis=-1) <= _UNSTAINED
                dark |= unstained & (light_share[..., 1] < _FADED)
            beyond = _spread(beyond, dark, _RIM_SPREAD - _REACH)
            beyond = _spread(beyond, unstained, _REACH)
        return Areas(empty | beyond, absent | (beyond & ~is_lit) | (empty & black), clear, pale)

    def _up_to_tissue(
        self, empty: Flags, areas: Areas, plane: NDArray[Any], rows: Indices, columns: Indices
    ) -> Flags:
        """Add to ``empty`` the glass beside it that is too narrow or too blurred to be wide."""
        if empty.all():
            return empty
        glass = empty & ~areas.unseen
        clear = areas.clear & ~areas.unseen
        margins = self._margins(clear, rows, columns) & ~areas.empty
        if not (glass.any() or margins.any()):
            return empty
        notches = _spread(glass | margins, _mostly(clear), _NOTCH) & ~glass
        glass |= _spread(notches, areas.pale & ~areas.unseen, _NOTCH_SIDES)

        is_specimen = ~(glass | areas.unseen)
        near = _spread(glass, is_specimen, _BLUR) & is_specimen
        blurred = self._nearer_to_glass(near, is_specimen & ~near, plane, rows, columns)
        return areas.unseen | _spread(glass, blurred, _BLUR)

    def _margins(self, clear: Flags, rows: Indices, columns: Indices) -> Flags:
        """The pixels on the frame's border that lie in a long clear stretch of it."""
        margins = np.zeros_like(clear)
        lines = (
            (np.s_[0, :], rows[0] == 0),
            (np.s_[-1, :], rows[-1] == self.frame[1] - 1),
            (np.s_[:, 0], columns[0] == 0),
            (np.s_[:, -1], columns[-1] == self.frame[2] - 1),
        )
        stretch = np.ones(2 * _MARGIN_REACH + 1, int)
        for line, is_on_border in lines:
            if is_on_border:
                n_clear = convolve1d(clear[line].astype(int), stretch)
                margins[line] |= clear[line] & (n_clear >= _MARGIN_SHARE * len(stretch))
        return margins

    def _nearer_to_glass(
        self, near: Flags, behind: Flags, plane: NDArray[Any], rows: Indices, columns: Indices
    ) -> Flags:
        """The ``near`` pixels that are more like glass than like the specimen ``behind`` them."""
        y, x = np.divmod(np.flatnonzero(near), near.shape[1])  # far quicker than np.nonzero
        side = self.plateau.side
        level = self.plateau.level_at(rows[y] / self.frame[1], columns[x] / self.frame[2])
        count, mean, palest = _values_around(y, x, behind, plane, side)
        specimen = np.where(count > 0, side * (level - mean), 0)
        least = side * (level - palest)
        if self.outside is None:
            # No region looks like glass, so losing pale tissue is a worse mistake than a rim.
            # Allow for tissue that is as much paler again as the palest that was seen.
            specimen = 2 * least - specimen
        allowed = np.maximum(_HALFWAY * specimen, self.plateau.clear)
        nearer = np.zeros_like(near)
        own = side * (level - plane[y, x])
        is_paler = np.any((own < _HALFWAY * specimen) & (count > 0), axis=1)
        nearer[y, x] = is_paler & np.all(own <= allowed, axis=1)
        return nearer


def _values_around(
    y: Indices, x: Indices, counted: Flags, plane: NDArray[Any], side: int
) -> tuple[Indices, Floats, Floats]:
    """Of the ``counted`` pixels around N places: their number, mean and nearest to the plateau.

    Every third pixel within `_REACH` is looked at. The results are (N, 1), (N, C) and (N, C).
    """
    count = np.zeros(len(y), np.intp)
    sums = np.zeros((len(y), plane.shape[2]))
    highest = np.full(sums.shape, -np.inf)
    counted = np.ascontiguousarray(counted)
    _add_up_around(y, x, counted, np.ascontiguousarray(plane), float(side), count, sums, highest)
    return count[:, None], sums / np.maximum(count, 1)[:, None], side * highest


@kernel
def _add_up_around(
    y: Indices,
    x: Indices,
    counted: Flags,
    plane: NDArray[Any],
    side: float,
    count: Indices,
    sums: Floats,
    highest: Floats,
) -> None:
    """The loop of `_values_around`. ``highest`` is of the values times ``side``."""
    height, width, n_channels = plane.shape
    for i in range(len(y)):
        for down in range(-_REACH, _REACH + 1, 3):
            row = lesser(greater(y[i] + down, 0), height - 1)
            for across in range(-_REACH, _REACH + 1, 3):
                column = lesser(greater(x[i] + across, 0), width - 1)
                if counted[row, column]:
                    count[i] += 1
                    for c in range(n_channels):
                        value = np.float64(plane[row, column, c])
                        sums[i, c] += value
                        highest[i, c] = greater(side * value, highest[i, c])


def _mostly(flags: Flags) -> Flags:
    """The set flags with at least five of their eight neighbours set, which noise seldom gives."""
    total = np.pad(flags.view(np.uint8), 1, mode="symmetric")
    total = total[:-2] + total[1:-1] + total[2:]
    total = total[:, :-2] + total[:, 1:-1] + total[:, 2:]
    return flags & (total >= 6)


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
    packed = _packed(start)
    pitch = packed.shape[1]
    bits = packed.ravel()
    allowed = _packed(over).ravel() | bits
    for step in range(steps):
        wider = bits.copy()
        wider[pitch:] |= bits[:-pitch]
        wider[:-pitch] |= bits[pitch:]
        if step % 2:  # a square: what has just grown up and down grows sideways too
            bits = wider.copy()
        wider |= bits << 1 | bits >> 1
        # Carry over between the words of a row.
        wider[1:] |= bits[:-1] >> 63
        wider[:-1] |= bits[1:] << 63
        bits = wider & allowed
    rows = bits.reshape(packed.shape).view(np.uint8)
    return np.unpackbits(rows, axis=1, count=start.shape[1], bitorder="little").view(bool)


def _packed(flags: Flags) -> NDArray[np.uint64]:
    """Pack each row into 64-bit words, so that 64 pixels are handled at once.

    A row ends with at least one unset bit, which keeps it apart from the next.
    """
    height, width = flags.shape
    words = np.zeros((height, width // 64 + 1), "<u8")
    words.view(np.uint8)[:, : -(-width // 8)] = np.packbits(flags, axis=1, bitorder="little")
    return words
