"""From pixel values to the codes whose histograms describe a region."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base import threads
from ..._base.area import Area
from ..._base.boxes import Box, extent, grown, split, whole
from ..._base.progress import SILENT, Progress
from ..._image.patch import Patch
from ..paper.quantizer import Tree
from . import texture
from .scaling import Scaling

PIECE = 2**17
"""Pixels of a three-channel image handled at once: small enough for the cache and for Cancel."""

UNFAMILIAR_SPREADS = 3.0
"""A colour is unfamiliar this many times farther from its code's colour than the model's were."""

_PIECE_STEP = (1, 16, 512)  # pieces are narrow enough to leave out most of what is not needed
_WORTH_REMEMBERING = 2**16  # pixels, below which a table of all colours costs more than it saves
_TEXTURE_SIDE = 320  # wide enough that the halos of such boxes cost little
# In shares of the range. A hot pixel beyond would pass for strong texture around it.
_BRIGHTNESS_LIMITS = (-0.25, 1.25)
_SAMPLE_PIXELS = 2**14  # pixels that suffice to measure a share


@dataclass(frozen=True)
class Encoder:
    """Turns pixel values into codes: a colour, and a texture if it has ``textures``."""

    scaling: Scaling
    colors: Tree
    spread: float
    """How far from its code's colour a scaled pixel of the fitted images could lie."""
    seen: NDArray[np.bool_]
    """(L,): the colours that the fitted images had."""
    value_range: NDArray[np.float64]
    """(C, 2): where the values of the fitted images began and ended."""
    even_illumination: bool
    """Whether uneven illumination is removed first."""
    textures: Tree | None = None

    @property
    def texture(self) -> bool:
        return self.textures is not None

    @property
    def n_textures(self) -> int:
        return 0 if self.textures is None else len(self.textures.centres)

    @property
    def n_channels(self) -> int:
        return len(self.scaling.low)

    @property
    def palette(self) -> NDArray[np.float64]:
        """(L, C): each code's colour, in the image's own values."""
        return self.scaling.undo(self.colors.centres)

    def encode(self, patch: Patch, progress: Progress = SILENT) -> NDArray[np.uint16]:
        """Each pixel's colour code; with texture, ``colour * n_textures + texture``."""
        textures = self.textures
        if textures is None:
            return self.color_codes(patch, progress)
        codes = self.color_codes(patch, progress.span(0, 0.4))

        def work(box: Box) -> None:
            texture_codes = upsampled(textures.codes(self.texture_features(patch, box)), box)
            codes[box] = self.paired(codes[box], texture_codes)

        threads.parallel_map(work, patch.area.among(texture_boxes(patch)), progress.span(0.4, 1))
        return codes

    def paired(
        self, colors: NDArray[np.uint16], textures: NDArray[np.uint16]
    ) -> NDArray[np.uint16]:
        """One code for a colour code and a texture code."""
        return colors * np.uint16(self.n_textures) + textures

    def color_codes(
        self, patch: Patch, progress: Progress = SILENT, area: Area | None = None
    ) -> NDArray[np.uint16]:
        """Each pixel's colour code.

        Codes may be 0 outside ``area``, which by default is the patch's area.
        """
        codes = np.zeros(patch.shape, np.uint16)
        known = self._known_codes(patch)

        def work(box: Box) -> None:
            if known is None:
                codes[box] = self.colors.codes(self.scaled(patch, box))
                return
            pixels = patch.values[box].reshape(-1, self.n_channels)
            keys = _as_numbers(pixels)
            codes_plus_one = known.take(keys)
            new = np.flatnonzero(codes_plus_one == 0)
            if len(new):
                points = self.scaling.apply(pixels.take(new, axis=0))
                codes_plus_one[new] = known[keys[new]] = self.colors.codes(points) + 1
            codes[box] = codes_plus_one.reshape(extent(box)) - 1

        pieces = split(whole(patch.shape), 3 * PIECE // max(self.n_channels, 3), _PIECE_STEP)
        threads.parallel_map(work, (patch.area if area is None else area).among(pieces), progress)
        return codes

    def _known_codes(self, patch: Patch) -> NDArray[np.uint16] | None:
        """The table that caches each colour's code, or None if the patch does not suit one.

        An image has far fewer colours than pixels, so each need go down the tree only once.
        """
        n_bytes = patch.values.itemsize * self.n_channels
        by_place = patch.shading is not None and self.even_illumination
        if by_place or n_bytes > 3 or patch.n_pixels < _WORTH_REMEMBERING:
            return None
        rules = *astuple(self.scaling), self.colors.planes, self.colors.children
        return _table(256**n_bytes, patch.values.dtype.str, *(each.tobytes() for each in rules))

    def texture_features(self, patch: Patch, box: Box) -> NDArray[np.float32]:
        """The texture of each 2 x 2 pixels of a box that starts at even positions."""
        wider = grown(box, (0, texture.HALO, texture.HALO))
        valid = None if patch.valid is None else patch.valid[wider]
        brightness = self.scaled(patch, wider).mean(axis=0).clip(*_BRIGHTNESS_LIMITS)
        features = texture.describe(brightness, None if valid is None or valid.all() else valid)
        rows, columns = (
            slice((inner.start - outer.start) // 2, (inner.stop - outer.start + 1) // 2)
            for inner, outer in zip(box[1:], wider[1:], strict=True)
        )
        return features[:, :, rows, columns]

    def unfamiliar(self, patch: Patch) -> float:
        """The share of the pixels whose colour is far from any that the model has seen."""
        places = patch.some_places(_SAMPLE_PIXELS, np.random.default_rng(0))
        if not len(places):
            return 0.0
        points = self.scaling.apply(patch.at(places, self.even_illumination))
        seen_colors = self.colors.centres[self.seen]
        limit = (UNFAMILIAR_SPREADS * self.spread) ** 2
        # Nearly all are close to their own code's colour, and need no search among the others.
        codes = self.colors.codes(points)
        squared_distances = ((points - self.colors.centres[codes].T) ** 2).sum(axis=0)
        close = self.seen[codes] & (squared_distances <= limit)
        points = points[:, ~close]
        squares = (seen_colors**2).sum(axis=1) - 2 * points.T @ seen_colors.T
        nearest = squares.min(axis=1) + (points**2).sum(axis=0)
        return np.count_nonzero(nearest > limit) / len(places)

    def scaled(self, patch: Patch, box: Box) -> NDArray[np.float32]:
        """The scaled values of a box, (C, Z, Y, X)."""
        return self.scaling.apply(patch.within(box, self.even_illumination))


@lru_cache(maxsize=1)
def _table(size: int, *coding: object) -> NDArray[np.uint16]:
    """For each colour, 1 more than its code, or 0 until it is met.

    ``coding`` is only the cache's key, so that tiles with the same encoder share the table.
    """
    return np.zeros(size, np.uint16)


def _as_numbers(pixels: NDArray[Any]) -> NDArray[np.intp]:
    """One number for each of (N, C) pixels of up to four bytes."""
    n_bytes = pixels.itemsize * pixels.shape[1]
    padded = np.concatenate([pixels.reshape(-1).view(np.uint8), np.zeros(4, np.uint8)])
    words = np.ndarray(len(pixels), "<u4", padded, strides=n_bytes)
    return np.asarray(np.bitwise_and(words, 256**n_bytes - 1, dtype=np.intp))


def texture_boxes(patch: Patch) -> Iterator[Box]:
    """Boxes that cover a patch, and start at even positions."""
    _, height, width = patch.shape
    planes = max(1, _TEXTURE_SIDE**2 // (min(height, _TEXTURE_SIDE) * min(width, _TEXTURE_SIDE)))
    return split(whole(patch.shape), 1, (planes, _TEXTURE_SIDE, _TEXTURE_SIDE))


def upsampled(codes: NDArray[np.uint16], box: Box) -> NDArray[np.uint16]:
    """The code of each 2 x 2 pixels of a box, for each of its pixels."""
    _, height, width = extent(box)
    return codes.repeat(2, axis=2).repeat(2, axis=1)[:, :height, :width]
