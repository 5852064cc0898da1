"""Plain images: those whose colours fall into groups with a gap between them.

Persistence would prefer something broader there, such as a drift of the background or the colonies
in which small objects lie. Nothing here uses a radius, so no period of a pattern can fool it.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .. import mixtures
from ..fit import Floats
from ..paper import moments
from . import colors, plain_border
from .canvas import Canvas, Labels, Regions
from .clusters import closest, k_means
from .plain_border import RIM
from .sample import PAIRS, Sample, normalised

SEPARATE = 0.88
"""The least `separation` of plain regions. A cut through one bump of colours has about 0.65, and
through an even ramp 0.75."""

BESIDE_NOTHING = 0.8
"""The least where no other regions persist at all, as among small and crowded objects."""

BESIDE_TEXTURE = 0.92
"""The least where a texture is the rival: its brightest grains may stand somewhat apart too."""

WHOLLY_APART = 0.995
"""With this `separation` no colours lie between the regions, so neither is the other's tail."""

COHERENT = 0.3
"""The least `coherence` of plain regions. Lone pixels have 0, and spots of 2 x 2 have 0.4."""

VALLEY = 0.3
"""A further region is counted if colours halfway to any other are this much rarer than its own."""

SCATTERED = 0.975
"""Objects have less `coherence` than this: discs up to about 80 pixels across."""

MOSTLY = 0.55
"""They also explain this share of the variance. Glass beside tissue of several stains does not."""

_LEAST_MIX = 0.1  # of a region, in other plain regions than its commonest
_STEP = 0.7  # of the difference between two regions: how much of it a real border shows
_WINDOW = 128  # pixels: the side of the part in which a lattice is sought
_REPEATED = 0.6  # the least correlation of a lattice with itself
_WITHIN = 0.25  # regions that vary less than this within images only tell images apart
_SIZEABLE = 0.05  # of the pixels: two smaller regions that meet are just two objects
_FAINTEST = 0.2  # standard deviations: a cut that follows the noise makes steps up to this
_STARTS = 16  # of k-means


def find(
    sample: Sample, canvas: Canvas, k: int, radius: int, least: float = SEPARATE
) -> Regions | None:
    """Return K regions of colour with gaps between them, or None if there are none.

    ``least`` is the `separation` that they must have.
    """
    if not 2 <= k <= np.count_nonzero(sample.alpha):
        return None
    for weights in (sample.alpha, colors.recurrence(sample, radius)):
        centres, _ = k_means(sample.colors, weights, k, _STARTS, sample.rng())
        members = _members(closest(sample.colors, centres), k)
        gap = separation(sample, members)
        if gap < least or (gap < WHOLLY_APART and _is_tail(sample, centres, members)):
            continue
        if _within_images(sample, members) < _WITHIN:
            return _pooled_objects(sample) if k == 2 else None
        least_coherence = coherence(sample, members)
        if least_coherence >= COHERENT or (k == 2 and _repeats(canvas, members[0])):
            return plain_border.regions(sample, canvas, centres, members, least_coherence)
    return None


def find_fewer(sample: Sample, canvas: Canvas, k: int, radius: int) -> Regions | None:
    """Return K regions of which some are empty, if fewer leave nothing but noise to part."""
    if k <= 2:
        return None
    most = 1 + np.count_nonzero(colors.evidence(sample, radius) > 1)
    regions = find(sample, canvas, count(sample, min(k - 1, int(most))), radius)
    if regions is None or not _are_flat(sample, canvas, regions):
        return None
    missing = (0, k - len(regions.proportions))
    histograms = np.pad(regions.histograms, (missing, (0, 0)))
    return Regions(histograms, np.pad(regions.proportions, missing))


def count(sample: Sample, most: int) -> int:
    """The largest number of regions, from 2 up to ``most``, that valleys of colours keep apart."""
    for k in range(min(most, int(np.count_nonzero(sample.alpha))), 2, -1):
        centres, _ = k_means(sample.colors, sample.alpha, k, _STARTS, sample.rng())
        members = _members(closest(sample.colors, centres), k)
        if coherence(sample, members) >= 0.5 and _highest_valley(sample, centres, members) < VALLEY:
            return k
    return 2


def _highest_valley(sample: Sample, centres: Floats, members: Floats) -> float:
    """The most pixels halfway between two regions, over those at the lesser one's centre."""
    heights = []
    for first, second in combinations(range(len(centres)), 2):
        step = centres[second] - centres[first]
        along = (sample.colors - centres[first]) @ step / max(step @ step, 1e-300)
        weights = (members[first] + members[second]) * sample.alpha
        start, middle, end = (weights @ (np.abs(along - place) < 0.2) for place in (0, 0.5, 1))
        heights.append(middle / max(min(start, end), 1e-12))
    return float(max(heights))


def color_labels(regions: Regions) -> NDArray[np.intp]:
    """(L,): the region that each colour is mostly in, from 0."""
    return np.asarray((regions.histograms * regions.proportions[:, None]).argmax(axis=0))


def are_objects(sample: Sample, regions: Regions) -> bool:
    """Whether the regions are small objects and their background, with little else to tell."""
    members = _members(color_labels(regions), len(regions.proportions))
    return coherence(sample, members) < SCATTERED and explained(sample, members) > MOSTLY


def misses_objects(sample: Sample, regions: Regions, other: Regions, radius: int) -> bool:
    """Whether the ``other`` regions add whole dim objects to the plain ones, and not just rims."""
    is_object = color_labels(regions) != regions.proportions.argmax()
    is_added = (color_labels(other) != other.proportions.argmax()) & ~is_object
    added = sample.alpha @ is_added
    if len(regions.proportions) != 2 or not 0 < added < sample.alpha @ is_object:
        return False
    recurring = is_added @ sample.pairs(radius) @ is_added / added
    return bool(recurring - added > COHERENT * (1 - added))


def mixes(labels: NDArray[np.intp], plain_labels: NDArray[np.intp]) -> Floats:
    """The shares of the plain regions within each region of ``labels`` that is a mix of them."""
    table = np.zeros((labels.max() + 1, plain_labels.max() + 1))
    np.add.at(table, (labels, plain_labels), 1)
    return normalised(table[table.max(axis=1) < (1 - _LEAST_MIX) * table.sum(axis=1)])


def has_inner_border(sample: Sample, canvas: Canvas, regions: Regions, labels: Labels) -> bool:
    """Whether the pixels' ``labels`` part a plain region along a step in colour.

    Bands of a drift meet without a step, objects of varied brightness hardly meet, and the rims of
    objects are too thin to count.
    """
    pixel = (1, 1, 1)
    ends = np.array(canvas.pairs(canvas.images(labels > 0, pixel), pixel, 2 * RIM, PAIRS // 8))
    codes = canvas.codes.ravel()[ends]
    plain_here, plain_there = color_labels(regions)[codes]
    here, there = labels.ravel()[ends]
    jumps = sample.colors[codes[1]] - sample.colors[codes[0]]
    sizeable = np.flatnonzero(np.bincount(here) > _SIZEABLE * len(here))
    for first, second in combinations(sizeable, 2):
        signs = 1 * ((here == first) & (there == second)) - ((here == second) & (there == first))
        crosses = (signs != 0) & (plain_here == plain_there)
        inner = [(here == label) & (there == label) for label in (first, second)]
        outer = [(here == label) != (there == label) for label in (first, second)]
        is_thin = any(a.sum() <= b.sum() / 2 for a, b in zip(inner, outer, strict=True))
        if is_thin or crosses.sum() <= min(each.sum() for each in outer) / 3:
            continue
        start, end = (sample.colors[codes[0, each]].mean(axis=0) for each in inner)
        step = signs[crosses] @ jumps[crosses] / crosses.sum()
        square = (end - start) @ (end - start)
        if square > _FAINTEST**2 * _variance(sample) and step @ (end - start) > _STEP * square:
            return True
    return False


def separation(sample: Sample, members: Floats) -> float:
    """How well the worst region is still told from the rest once shades are mixed, from 0 to 1."""
    joint = (members * sample.alpha) @ sample.kernel(colors.SHADE)
    same = (joint * normalised(joint.T).T).sum(axis=1)
    return _least_beyond_chance(same, joint.sum(axis=1))


def coherence(sample: Sample, members: Floats) -> float:
    """How much likelier than by chance a neighbour is in the same region, for the worst region."""
    table = members @ sample.pairs(1) @ members.T
    return _least_beyond_chance(table.diagonal(), table.sum(axis=1))


def explained(sample: Sample, members: Floats) -> float:
    """The share of the colours' variance that lies between the regions."""
    centred = sample.colors - sample.alpha @ sample.colors
    means = normalised(members * sample.alpha) @ centred
    between = members @ sample.alpha @ (means**2).sum(axis=1)
    return float(between / _variance(sample))


def _variance(sample: Sample) -> float:
    return float(sample.alpha @ ((sample.colors - sample.alpha @ sample.colors) ** 2).sum(axis=1))


def _are_flat(sample: Sample, canvas: Canvas, regions: Regions) -> bool:
    """Whether the regions hold only noise away from their borders, so that there are no more."""
    labels = color_labels(regions).astype(np.uint8)[canvas.codes]
    window = (min(len(labels), 3), 2 * RIM + 1, 2 * RIM + 1)
    inner = ndimage.minimum_filter(labels, window) == ndimage.maximum_filter(labels, window)
    inner &= canvas.valid
    if inner.sum() < canvas.valid.sum() / 10:
        return False
    pairs = moments.pairs([canvas.codes], [inner], sample.n_colors, 2, sample.steps, limit=PAIRS)
    kernel = sample.kernel(colors.SHADE / 4)
    spectrum = mixtures.spectrum(kernel.T @ pairs @ kernel)[0]
    return bool(np.all(spectrum[len(regions.proportions) :] < colors.PERSISTENCE / 2))


def _is_tail(sample: Sample, centres: Floats, members: Floats) -> bool:
    """Whether the rarest region is one tail of colours that spread both ways, as halos do."""
    shares = members @ sample.alpha
    rarest = shares.argmin()
    commonest = shares.argmax()
    step = centres[rarest] - centres[commonest]
    is_opposite = (sample.colors - centres[commonest]) @ step < -(step @ step) / 4
    n_opposite = (members[commonest] * sample.alpha) @ is_opposite
    return bool(n_opposite > shares[rarest] and explained(sample, members) < 0.5)


def _by_image(sample: Sample) -> Floats:
    """(images, L): the share of the sample that has each colour and lies in each image."""

    def make() -> Floats:
        counts = np.zeros((max(patch.image for patch in sample.patches) + 1, sample.n_colors))
        for patch, codes in zip(sample.patches, sample.codes, strict=True):
            analysed = codes.ravel() if patch.valid is None else codes[patch.valid]
            counts[patch.image] += np.bincount(analysed, minlength=sample.n_colors)
        return np.asarray(counts[counts.any(axis=1)] / counts.sum())

    return sample.cached("by image", make)


def _within_images(sample: Sample, members: Floats) -> float:
    """How much the regions vary within images, over how much they vary in all."""
    table = _by_image(sample) @ members.T
    within = 1 - np.sum(table * normalised(table))
    return float(within / (1 - np.sum(table.sum(axis=0) ** 2)))


def _pooled_objects(sample: Sample) -> Regions | None:
    """The objects and the backgrounds of images whose backgrounds differ more than those do.

    Each image is split in two by itself, and its smaller part is its objects. The result is None
    unless one rule of colours gives them all.
    """
    counts = np.zeros((2, sample.n_colors))
    for alpha in _by_image(sample):
        centres, _ = k_means(sample.colors, alpha, 2, _STARTS, sample.rng())
        parts = _members(closest(sample.colors, centres), 2) * alpha
        counts += parts[np.argsort(parts.sum(axis=1))]
    members = _members(counts.argmax(axis=0), 2)
    agreement = (members * counts).sum(axis=1) / np.maximum(counts.sum(axis=1), 1e-300)
    if agreement.min() < SEPARATE or coherence(sample, members) < BESIDE_NOTHING:
        return None
    # No colour is ruled out, so that the cut can still overrule a stray pixel.
    return Regions(normalised(normalised(counts) + 1e-3 * sample.alpha), counts.sum(axis=1))


def _repeats(canvas: Canvas, is_member: Floats) -> bool:
    """Whether a region matches itself after some shift, as thin lines and fine lattices do."""
    z, y, x = np.unravel_index(canvas.valid.argmax(), canvas.valid.shape)
    box = np.s_[z, y : y + _WINDOW, max(x - _WINDOW // 2, 0) : x + _WINDOW]
    valid = canvas.valid[box]
    inside = is_member[canvas.codes[box]]
    if min(inside[valid].sum(), (1 - inside[valid]).sum()) < _WINDOW:
        return False
    centred = (inside - inside[valid].mean()) * valid
    power = np.abs(np.fft.rfft2(centred, (2 * len(centred), 2 * centred.shape[1]))) ** 2
    matches = np.fft.irfft2(power).ravel()
    return bool(matches[1:].max() > _REPEATED * matches[0])


def _members(labels: NDArray[np.intp], k: int) -> Floats:
    return np.asarray(labels == np.arange(k)[:, None], np.float64)


def _least_beyond_chance(same: Floats, shares: Floats) -> float:
    return float(np.min((same - shares**2) / np.maximum(shares * (1 - shares), 1e-12)))
