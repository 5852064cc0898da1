"""Where the border between plain regions lies among the colours, and how soft it is."""

from __future__ import annotations

import numpy as np

from ..fit import Floats
from .canvas import Canvas, Regions
from .sample import PAIRS, Sample, normalised

RIM = 3
"""Pixels beside a border that its blur may reach."""

_SHARPEST = 0.02  # of the distance between two centres: the least noise that is assumed
_NOISIEST = 0.06  # of that distance: with more noise, chance makes false edges
_LEAST_EDGE = 0.2  # of that distance: the least height of an edge
_HIGHEST_FOOT = 0.3  # of that distance: an edge that starts higher lies within an object
_PLACES = np.linspace(0.2, 0.8, 25)  # where the border may lie, from one centre to the other
_PULL = 0.15  # towards halfway, in shares of the edges' pixels for the whole distance
_LEAST_COST = 10.0  # of a centre's colour in another region: enough to keep a lone pixel
_COST_OF_OUTLINE = 160.0  # that cost if all pixels are on an outline
_ROUNDS = 3  # in which the regions' shares settle


def regions(
    sample: Sample, canvas: Canvas, centres: Floats, members: Floats, coherence: float
) -> Regions:
    """Give each colour to its nearest centre, with a soft border.

    ``members`` is (K, L), and 1 where a colour is in a region. The softer the border, the more
    specks the cut removes. So it is at least as soft as the image is noisy, and softer still if
    the objects are large enough to bear it, which a high ``coherence`` shows.
    """
    squared_gap = _least_squared_gap(centres)
    noise = max(_noise(sample, members), _SHARPEST**2 * squared_gap)
    shares = members @ sample.alpha
    if len(centres) == 2 and noise < _NOISIEST**2 * squared_gap:
        background, objects = centres[np.argsort(-shares)]
        place = _half_height(sample, canvas, background, objects)
        centres = centres + (place - 0.5) * (objects - background)

    cost = max(_LEAST_COST, _COST_OF_OUTLINE * (1 - coherence))
    variance = max(noise, squared_gap / (2 * cost))
    squares = ((sample.colors - centres[:, None]) ** 2).sum(axis=-1)
    nearness = np.exp((squares.min(axis=0) - squares) / (2 * variance))
    for _ in range(_ROUNDS):
        # The cut favours a rare region, whose histogram is taller. Softening must not add to that.
        belonging = nearness * shares[:, None] ** (1 - noise / variance)
        counts = belonging / belonging.sum(axis=0) * sample.alpha
        shares = counts.sum(axis=1)
    return Regions(normalised(counts), shares)


def _half_height(sample: Sample, canvas: Canvas, background: Floats, objects: Floats) -> float:
    """The border, from 0 at the background's colour to 1 at the objects', that best fits the edges.

    A pixel on an edge is inside if it is above half of that edge's own height. So dim objects
    count as much as bright ones, which they do not in a mean of colours.
    """
    pixel = (1, 1, 1)
    images = canvas.images(canvas.valid, pixel)
    starts, ends = canvas.pairs(images, pixel, 2 * RIM, PAIRS // 8)
    middles = (starts + ends) // 2
    is_in_one_plane = ends - starts < canvas.valid[0].size
    is_usable = is_in_one_plane & canvas.valid.ravel()[middles]
    codes = canvas.codes.ravel()[np.stack([starts, middles, ends])[:, is_usable]]

    step = objects - background
    heights = ((sample.colors - background) @ step / (step @ step))[codes]
    feet = heights.min(axis=0)
    tops = heights.max(axis=0)
    is_edge = (tops - feet > _LEAST_EDGE) & (np.abs(feet) < _HIGHEST_FOOT)
    if not is_edge.any():
        return 0.5
    on_edges = heights[1, is_edge]
    is_inside = on_edges > (feet + tops)[is_edge] / 2
    wrong = ((on_edges > _PLACES[:, None]) != is_inside).mean(axis=1)
    return float(_PLACES[np.argmin(wrong + _PULL * np.abs(_PLACES - 0.5))])


def _least_squared_gap(centres: Floats) -> float:
    squares = ((centres - centres[:, None]) ** 2).sum(axis=-1)
    return float(squares[squares > 0].min())


def _noise(sample: Sample, members: Floats) -> float:
    """The variance of single pixels, from the median difference of near ones in one region."""
    squares = ((sample.colors - sample.colors[:, None]) ** 2).sum(axis=-1).ravel()
    weights = (sample.pairs(2) * (members.T @ members)).ravel()
    order = np.argsort(squares)
    median = squares[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
    # The median squared difference of two normal values is 0.91 of their variance.
    return float(median / 0.91)
