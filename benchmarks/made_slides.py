"""Make slides of any size from the tissue and the glass of CMU-1-Small-Region.svs."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

TISSUE, GLASS = np.s_[1940:2940, 730:1690], np.s_[100:900, 60:700]
TILE = 256  # pixels, as in the files of many scanners
NOISE = 2.0  # grey levels added to the glass, whose own noise the scanner's JPEG has flattened
LEVELS = (1, 4, 16)
# Three sections: the centre and the relative radius of each, as shares of the slide's side.
SECTIONS = ((0.3, 0.29, 1.0), (0.72, 0.4, 0.8), (0.52, 0.78, 0.7))


def side_for(megapixels: float) -> int:
    return -(-round(1000 * megapixels**0.5) // TILE) * TILE


def is_tissue(rows: np.ndarray, columns: np.ndarray, side: int, glass: float) -> np.ndarray:
    """Sections with wavy outlines, which leave the share ``glass`` of the slide empty."""
    if not glass:
        return np.ones((len(rows), len(columns)), bool)
    unit = ((1 - glass) / (np.pi * sum(radius**2 for *_, radius in SECTIONS))) ** 0.5
    inside = np.zeros((len(rows), len(columns)), bool)
    for top, left, radius in SECTIONS:
        y, x = np.float32(rows[:, None] / side - top), np.float32(columns / side - left)
        if np.abs(y).min() < 1.1 * unit * radius:
            inside |= np.hypot(y, x) < unit * radius * (1 + 0.08 * np.sin(5 * np.arctan2(y, x)))
    return inside


def pixels(region: np.ndarray, rows: np.ndarray, columns: np.ndarray, side: int, glass: float):
    """The slide at these rows and columns."""

    def mirrored(crop: np.ndarray) -> np.ndarray:
        for axis, places in enumerate((rows, columns)):
            turn, place = np.divmod(places, crop.shape[axis])
            crop = crop.take(np.where(turn % 2, -1 - place, place), axis)
        return crop

    found = mirrored(region[TISSUE])
    empty = ~is_tissue(rows, columns, side, glass)
    if empty.any():
        noise = np.random.default_rng(rows[0]).standard_normal(found.shape, np.float32) * NOISE
        noisy = np.rint(mirrored(region[GLASS]) + noise).clip(0, 255).astype(np.uint8)
        np.copyto(found, noisy, where=empty[..., None])
    return found


def write(region_path: str, path: str, megapixels: float, glass: float) -> dict:
    """A tiled JPEG pyramid, of which the share ``glass`` is empty."""
    region, side = tifffile.imread(region_path), side_for(megapixels)

    def tiles(step: int) -> Iterator[np.ndarray]:
        places = np.arange(0, side, step)
        for top in range(0, len(places), TILE):
            band = pixels(region, places[top : top + TILE], places, side, glass)
            yield from (band[:, left : left + TILE] for left in range(0, len(places), TILE))

    draft = Path(f"{path}.partial")
    with tifffile.TiffWriter(draft, bigtiff=True) as tiff:
        for step in LEVELS:
            tiff.write(
                tiles(step),
                shape=(side // step, side // step, 3),
                dtype="u1",
                tile=(TILE, TILE),
                photometric="rgb",
                compression="jpeg",
                compressionargs={"level": 85},
                **({"subifds": len(LEVELS) - 1} if step == 1 else {"subfiletype": 1}),
            )
    draft.rename(path)
    return {}
