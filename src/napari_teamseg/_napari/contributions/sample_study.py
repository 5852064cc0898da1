"""A made-up study with known shares: heart muscle in a trichrome stain, from two groups of mice."""

from __future__ import annotations

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import gaussian_filter

from ..._base.files import whole_file
from ..._io.table import write_table

SIZE = 256

COLLAGEN = {
    "control": (0.30, 0.22, 0.34, 0.26, 0.31, 0.25),
    "treated": (0.14, 0.20, 0.11, 0.18, 0.22, 0.11),
}
"""Its share of the tissue in each mouse. The groups' means are 28 % and 16 %."""

_COLORS = np.array([[185, 60, 80], [95, 110, 185], [243, 241, 240]])  # muscle, collagen, glass
_GRAIN, _NOISE = 0.22, 4.0  # how the stain's density varies within a tissue; the camera's noise


def write_sample_study(folder: Path) -> list[Path]:
    """Two fields of each mouse and ``samples.csv``. The true labels go in a folder beside it."""
    truth = folder.with_name(f"{folder.name}_truth")
    for each in (folder, truth):
        each.mkdir(parents=True, exist_ok=True)
    mice = [(group, share) for group, shares in COLLAGEN.items() for share in shares]
    rows = []
    for (mouse, (group, share)), field in product(enumerate(mice, 1), (1, 2)):
        name = f"mouse{mouse:02}_field{field}.png"
        rows.append((name, f"{mouse:02}", group))
        if not (folder / name).exists():
            image, labels = _field(share, np.random.default_rng([mouse, field]))
            for path, values in ((truth / name, labels), (folder / name, image)):
                with whole_file(path) as partial:
                    Image.fromarray(values).save(partial, "PNG")
    if not (folder / "samples.csv").exists():
        write_table(pd.DataFrame(rows, columns=["image", "mouse", "group"]), folder / "samples.csv")
    return [folder / name for name, *_ in rows]


def _field(share: float, rng: np.random.Generator) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    def smooth(*sigmas: float) -> NDArray[np.float64]:
        values = gaussian_filter(rng.normal(size=(SIZE, SIZE)), sigmas)
        return np.asarray(values / values.std())

    scar, is_tissue = smooth(14, 14), smooth(22, 22) + np.linspace(-2, 8, SIZE) > 0
    labels = np.where(is_tissue, 1 + (scar > np.quantile(scar[is_tissue], 1 - share)), 3)
    density = np.log(_COLORS[2] / _COLORS)[labels - 1] * (1 + _GRAIN * smooth(0.8, 2.5))[..., None]
    light = gaussian_filter(_COLORS[2] * np.exp(-density), (1, 1, 0))
    return rng.normal(light, _NOISE).round().clip(0, 255).astype(np.uint8), labels.astype(np.uint8)
