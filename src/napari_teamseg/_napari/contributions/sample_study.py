"""A made-up study with known shares: heart muscle in a trichrome stain, from two groups of mice."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import gaussian_filter

from ..._base.files import atomic_write
from ..._io.table import write_table

SIZE = 256

COLLAGEN = {
    "control": (0.30, 0.22, 0.34, 0.26, 0.31, 0.25),
    "treated": (0.14, 0.20, 0.11, 0.18, 0.22, 0.11),
}
"""Collagen's share of the tissue in each mouse. The groups' means are 28 % and 16 %."""

# A fit numbers regions from dark to bright, and shows the first in blue, as trichrome shows
# collagen.
_COLLAGEN_LABEL = 1
_MUSCLE_LABEL = 2
_GLASS_LABEL = 3
_COLORS = np.array([[60, 80, 165], [205, 85, 100], [243, 241, 240]])  # in the order of the labels
_GRAIN = 0.22  # how much the stain's density varies within a tissue
_NOISE = 4.0  # the camera's noise, in grey levels


def write_sample_study(folder: Path) -> list[Path]:
    """Write two fields of each mouse and ``samples.csv``, and return the images' paths.

    The true labels go in a folder beside ``folder``. Images that are already there are kept.
    """
    truth_folder = folder.with_name(f"{folder.name}_truth")
    folder.mkdir(parents=True, exist_ok=True)
    truth_folder.mkdir(parents=True, exist_ok=True)
    mice = [(group, share) for group, shares in COLLAGEN.items() for share in shares]
    rows = []
    for mouse, (group, share) in enumerate(mice, 1):
        for field in (1, 2):
            name = f"mouse{mouse:02}_field{field}.png"
            rows.append((name, f"{mouse:02}", group))
            if not (folder / name).exists():
                rng = np.random.default_rng([mouse, field])
                labels = _random_labels(share, rng)
                image = _stained_image(labels, rng)
                _write_png(labels, truth_folder / name)
                _write_png(image, folder / name)
    sample_sheet = folder / "samples.csv"
    if not sample_sheet.exists():
        write_table(pd.DataFrame(rows, columns=["image", "mouse", "group"]), sample_sheet)
    return [folder / name for name, *_ in rows]


def _write_png(pixels: NDArray[np.uint8], path: Path) -> None:
    with atomic_write(path) as partial:
        Image.fromarray(pixels).save(partial, "PNG")


def _random_labels(collagen_share: float, rng: np.random.Generator) -> NDArray[np.uint8]:
    """Patches of collagen in muscle, with glass towards the left edge."""
    scarring = _smooth_noise((14, 14), rng)
    is_tissue = _smooth_noise((22, 22), rng) + np.linspace(-2, 8, SIZE) > 0
    is_collagen = scarring > np.quantile(scarring[is_tissue], 1 - collagen_share)
    tissue_labels = np.where(is_collagen, _COLLAGEN_LABEL, _MUSCLE_LABEL)
    return np.where(is_tissue, tissue_labels, _GLASS_LABEL).astype(np.uint8)


def _stained_image(labels: NDArray[np.uint8], rng: np.random.Generator) -> NDArray[np.uint8]:
    """An RGB image of these labels, with a grainy stain, a slight blur and the camera's noise."""
    white = _COLORS[_GLASS_LABEL - 1]
    density_of_region = np.log(white / _COLORS)
    grain = 1 + _GRAIN * _smooth_noise((0.8, 2.5), rng)
    density = density_of_region[labels - 1] * grain[..., None]
    light = gaussian_filter(white * np.exp(-density), (1, 1, 0))
    return np.asarray(rng.normal(light, _NOISE).round().clip(0, 255), np.uint8)


def _smooth_noise(sigmas: tuple[float, float], rng: np.random.Generator) -> NDArray[np.float64]:
    """Gaussian noise, blurred along Y and X and scaled to a standard deviation of 1."""
    values = gaussian_filter(rng.normal(size=(SIZE, SIZE)), sigmas)
    return np.asarray(values / values.std())
