"""Find an even plateau at one end of an image's range, and tell it from pale tissue."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from .._base.progress import Progress
from .blocks import Blocks
from .glass import Flags, Floats, Plateau, terms

SHADE_STEP = 0.05  # of the contrast: how far a plateau reaches out in one step as it grows
SHADE_SHARE = 0.1  # less glass than this cannot show how the light falls
NEUTRAL = 0.85  # weakest over strongest of R, G and B: glass is above this, pale eosin below
BLACK = 0.17  # of white: a rim lies below this, and glass within this of white padding

_MOST_BLOCKS = 2**15  # plenty for a level, and for a plateau of one block in two hundred
_LEAST_SHARE = 0.005  # a smaller plateau is a highlight or a shadow

# Differences from the glass, as shares of the image's contrast. Within the first it is clear. The
# second is the least that counts as specimen: bright glass is mottled by the mountant, but on dark
# glass faint signal matters.
_CLEAR, _PALE = 0.025, {1: 0.07, -1: 0.025}
_EVEN = 0.01  # noise below this share of the contrast no longer speaks for a plateau
_SMOOTHER = 3.0  # what is this much rougher than the plateau has structure of its own
_TRANSPARENT = 0.6  # if more of the rough blocks are as bright as the glass, nothing is stained

_STEPS, _CAREFUL_STEPS = 10, 40  # from the extreme blocks to the far end of their plateau's shade
_CELLS = 16  # along each side of the image: a careful step reaches as far as the next one
_FAINTEST = 0.015  # of the contrast: a scanner's stripes differ by less, and pale tissue by more
_PALE_SHARE = 0.02  # less pale tissue than this could be the specimen's blurred edge
_VALLEY = 0.35  # blocks halfway to pale tissue are rarer than this, against those at its level
_TINT = 0.2  # of its strongest: the channels of stained tissue fall short by amounts this unequal
_FIBROUS = 1.15  # unstained tissue is at least this much rougher than glass

_TWO_LEVELS = (
    "Beside the glass lies an even area that is nearly as clear, and it was taken for {}. Look at "
    "what was left out, and use a mask if that is wrong."
)


class Found(NamedTuple):
    plateau: Plateau
    members: Flags
    score: float
    doubts: tuple[str, ...] = ()


class _Grown(NamedTuple):
    """A plateau that is yet to be judged."""

    level: Floats  # (C,)
    noise: Floats  # (C,): of its pixels, with its mottling
    surface: Floats  # as in `Plateau`
    bounds: Floats
    short: Floats  # (N, C): how far each block falls short of it
    calm: Flags  # its blocks that are as smooth as glass
    members: Flags  # those, and all that lie on it or beyond


def find_plateau(blocks: Blocks, side: int, progress: Progress) -> Found | None:
    """The plateau at one end, which may lie a little short of pure white or black padding."""
    end = side * (side * blocks.level).max(axis=0)
    padding = np.all((blocks.level == end) & (blocks.noise == 0), axis=1)
    starts = [~padding] if padding.any() and not padding.all() else []
    for among in [*starts, np.ones_like(padding)]:
        wide = _grown(blocks, among, side, progress.span(0, 0.3), careful=False)
        found = wide and _judged(blocks, wide, side, _PALE[side])
        if (
            found is not None
            and np.all(np.abs(found.plateau.bounds - end) <= BLACK * blocks.contrast)
            and found.members[among].mean() >= SHADE_SHARE
        ):
            break
    narrow = _grown(blocks, among, side, progress.span(0.3, 1), careful=True)
    pale = None if narrow is None else _second_level(blocks, narrow)
    if narrow is None or pale is None:
        return found
    if wide and found:
        taken_in = pale & np.all(wide.short <= found.plateau.clear, axis=1)
        if taken_in.mean() < _PALE_SHARE:
            return found
    return _without_pale_tissue(blocks, narrow, pale, side, found)


def is_tinted(level: Floats, neutral: float) -> bool:
    return bool(len(level) == 3 and 0 <= level.min() < neutral * level.max())


def noise_reach(noise: Floats, share: float) -> Floats:
    """The margin that noise exceeds, in any channel, in this share of pixels."""
    return -NormalDist().inv_cdf(share / len(noise)) * noise


def _without_pale_tissue(
    blocks: Blocks, narrow: _Grown, pale: Flags, side: int, found: Found | None
) -> Found | None:
    """The narrow plateau if the second level is tissue, and otherwise what was ``found`` before."""
    # A coverslip's edge parts two levels too, but gives neither a colour nor a texture.
    rough, smooth = (np.median(blocks.roughness[chosen]) for chosen in (pale, narrow.calm))
    is_fibrous = rough > _FIBROUS * smooth
    if _is_coloured(blocks, narrow, pale) or (found and is_fibrous):
        halfway = float(np.median(blocks.relative(narrow.short[pale]).max(axis=1))) / 2
        apart = _judged(blocks, narrow, side, min(halfway, _PALE[side]), pale)
        if apart:
            return apart if is_fibrous else apart._replace(doubts=(_TWO_LEVELS.format("tissue"),))
    return found and found._replace(doubts=(_TWO_LEVELS.format("glass"),))


def _grown(
    blocks: Blocks, among: Flags, side: int, progress: Progress, *, careful: bool
) -> _Grown | None:
    """Move from the most extreme calm blocks to the middle of their plateau, and into its shade.

    Wide steps follow any shade and mottling. ``careful`` ones stop where pale tissue begins: they
    are as short as the noise allows, and only neighbours join, whose surroundings fit too.
    """
    contrast, roughness, places = blocks.contrast, blocks.roughness, terms(blocks.y, blocks.x)
    brightness = side * blocks.relative(blocks.level - blocks.level.min(axis=0)).mean(axis=1)
    if careful:  # a pale stain shows in one channel, and pale fibres have bright specks
        brightness = blocks.relative(side * blocks.around - (side * blocks.level).max(0)).min(1)
    extreme = among & (brightness >= np.quantile(brightness[among], 1 - 2 * _LEAST_SHARE))
    calm = among & (roughness <= 2 * np.quantile(roughness[extreme], 0.25) + _EVEN / 2)
    found = extreme & calm
    steps, stride = (_CAREFUL_STEPS, _FAINTEST / 2) if careful else (_STEPS, SHADE_STEP)
    for step in range(steps):
        progress(step / steps)
        if not found.any():
            return None
        own = np.flatnonzero(found)
        own = own[:: -(-len(own) // _MOST_BLOCKS)]
        level, noise = (np.median(v[own], axis=0) for v in (blocks.level, blocks.noise))
        surface, bounds = np.eye(6, 1) * level, np.array([level, level])
        reach = np.maximum(noise, stride * contrast)
        shows_shade = found.mean() >= SHADE_SHARE / 2 and len(own) > 10 * len(surface)
        if shows_shade or (careful and len(own) > 3 * len(surface)):
            fitted = np.linalg.lstsq(places[own], blocks.level[own], rcond=None)[0]
            seen = np.quantile(places[own] @ fitted, [0, 1], axis=0)
            if np.any(np.ptp(seen, axis=0) > (reach / 2 if careful else _CLEAR * contrast)):
                surface, bounds = fitted.astype(np.float64), seen + np.array([-reach, reach]) / 2
        expected = np.clip(places @ surface, *bounds)
        short = side * (expected - blocks.level)
        before, found = found, calm & np.all(np.abs(short) <= reach, axis=1)
        if careful:
            found &= np.all(np.abs(expected - blocks.around) <= reach, axis=1)
            found &= _beside(blocks, before)
        if np.array_equal(before, found):
            break
    members = np.all(short <= reach, axis=1)
    if not found.any() or members.all():
        return None
    mottling = 1.5 * np.median(np.abs(short[found]), axis=0)
    rounding = 0.5 * np.all(blocks.level[own] % 0.5 == 0, axis=0)  # of whole numbers
    noise = np.maximum(np.hypot(noise, mottling), rounding * (contrast > 1))
    return _Grown(level, noise, surface, bounds, short, found, members)


def _beside(blocks: Blocks, chosen: Flags) -> Flags:
    """The blocks in or next to a cell of a coarse grid that holds a chosen one."""
    y, x = (_CELLS * blocks.y).astype(int), (_CELLS * blocks.x).astype(int)
    held = np.zeros((_CELLS, _CELLS), bool)
    held[y[chosen], x[chosen]] = True
    return np.asarray(maximum_filter(held, 3)[y, x])


def _second_level(blocks: Blocks, glass: _Grown) -> Flags | None:
    """The blocks just short of the glass, if they form a level of their own.

    Shade and blurred edges fall away gradually, so they leave no valley between the two.
    """
    least = np.maximum(1.5 * glass.noise, _FAINTEST * blocks.contrast)
    short = blocks.relative(glass.short)
    pale = np.any(glass.short > least, axis=1) & np.all(short <= 2 * _PALE[1], axis=1)
    if pale.mean() < _PALE_SHARE:
        return None
    typical = np.median(short[pale], axis=0)
    if typical.max() <= 0:
        return None
    way = short @ typical / (typical @ typical)  # 0 on the glass, and 1 on the second level
    counts = np.histogram(way, np.arange(-0.1, 1.2, 0.2))[0]
    return pale if counts[1:4].min() < _VALLEY * min(counts[0], counts[-1]) else None


def _is_coloured(blocks: Blocks, glass: _Grown, pale: Flags) -> bool:
    """Whether these blocks differ from the glass by more in some channels than in others."""
    scale = np.maximum(np.abs(glass.level), blocks.contrast.max())
    short = np.median(glass.short[pale], axis=0) / scale
    return bool(np.ptp(short) > _TINT * short.max())


def _judged(
    blocks: Blocks, grown: _Grown, side: int, least: float, tissue: Flags | None = None
) -> Found | None:
    """The plateau with its margins, if it looks like glass.

    ``least`` is the share of the contrast from which on there is specimen, and ``tissue`` are
    blocks that are known to be some.
    """
    members, roughness, contrast = grown.members, blocks.roughness, blocks.contrast
    clear = np.maximum(noise_reach(grown.noise, 0.03), min(_CLEAR, least) * contrast)
    margin = np.maximum(noise_reach(grown.noise, 0.001), least * contrast)
    pale, faint = (np.all(grown.short <= n * margin, axis=1) for n in (1, 2))
    if tissue is not None:
        pale, faint = pale & ~tissue, faint & ~tissue

    on_rim = members[blocks.on_rim].mean() if blocks.on_rim.any() else members.mean()
    # Bright glass may show only through a lumen; a dark patch inland is a shadow or a halo.
    is_tiny = (max(on_rim, members.mean()) if side > 0 else on_rim) < _LEAST_SHARE

    smooth, others = np.median(roughness[grown.calm]), np.median(roughness[~members])
    is_expected = on_rim or len(grown.level) == 3
    is_rough = smooth > (max(1.5 * others, _CLEAR) if is_expected else others + _EVEN / 2)

    rough = roughness > max(_SMOOTHER * smooth, 2 * _EVEN)
    is_unstained = faint[~members].mean() > _TRANSPARENT or (
        rough.mean() > 2 * _LEAST_SHARE and pale[rough | ~pale].mean() > _TRANSPARENT
    )

    is_lit = grown.level.max() > BLACK * blocks.level.max()
    is_stain = (
        is_lit and is_tinted(grown.level, NEUTRAL) and smooth >= min(others / _SMOOTHER, 2 * _EVEN)
    )
    if is_tiny or is_rough or is_unstained or is_stain:
        return None
    plateau = Plateau(side, grown.surface, grown.bounds, np.minimum(clear, margin), margin)
    score = (members.mean() + 4 * on_rim) / (smooth + 2 * _EVEN)  # the rim counts more than size
    return Found(plateau, members, score)
