"""Sample images for File > Open Sample. None needs a download."""

from __future__ import annotations

import numpy as np
import platformdirs
from numpy.typing import NDArray

from ..._study.paths import each_scene
from ..layers.images.file_layers import LayerData, image_layers
from .sample_study import write_sample_study

MOSAIC_SIZE = 384
"""Large enough for every region to show its mix of colours, small enough to run in a moment."""

_COLORS = np.array([[70, 40, 120], [205, 90, 150], [240, 185, 205], [245, 240, 235]])
_MIXES = np.array(
    [
        [0.70, 0.20, 0.05, 0.05],
        [0.10, 0.70, 0.15, 0.05],
        [0.05, 0.15, 0.70, 0.10],
        [0.02, 0.03, 0.15, 0.80],
    ]
)
"""Row k is region k + 1's share of each colour: no colour belongs to one region alone."""

_NOISE = 6.0
"""Grey levels of camera-like noise, well below the distance between the colours."""


def stained_tissue() -> list[LayerData]:
    """Colon glands stained for FHL2 (DAB) with haematoxylin, from scikit-image's wheel."""
    from skimage.data import immunohistochemistry

    return [(immunohistochemistry(), {"name": "stained tissue", "rgb": True}, "image")]  # type: ignore[no-untyped-call]


def small_study() -> list[LayerData]:
    """The first image of a made-up study of fibrosis, which is put in a folder."""
    folder = platformdirs.user_cache_path("napari-teamseg") / "fibrosis"
    paths = write_sample_study(folder)
    return image_layers(each_scene(paths[:1]))


def mosaic() -> list[LayerData]:
    """Four regions that hold the same four colours in different mixes."""
    rng = np.random.default_rng(0)
    # Each pixel draws a colour from its region's mix, by inverting the cumulative distribution.
    cumulative_mix = _MIXES.cumsum(axis=1)[mosaic_regions() - 1]
    uniform = rng.random((MOSAIC_SIZE, MOSAIC_SIZE, 1))
    color_index = (uniform > cumulative_mix[..., :-1]).sum(axis=-1)
    image = rng.normal(_COLORS[color_index], _NOISE).round().clip(0, 255).astype(np.uint8)
    return [(image, {"name": "mosaic", "rgb": True}, "image")]


def mosaic_regions() -> NDArray[np.uint8]:
    """The true regions of the mosaic, numbered from darkest to brightest."""
    y, x = np.mgrid[:MOSAIC_SIZE, :MOSAIC_SIZE] / MOSAIC_SIZE
    regions = np.full(y.shape, 4, dtype=np.uint8)
    regions[y > 0.55 + 0.08 * np.sin(9 * x)] = 3
    regions[x < 0.3 + 0.06 * np.sin(7 * y)] = 2
    regions[np.hypot(y - 0.42, x - 0.58) < 0.2] = 1
    return regions
