"""The paper's synthetic images: masks of 2 to 5 regions, filled with independent pixels."""

from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.special import ndtr

MASKS = (1, 2, 3, 4)  # the paper's GT1..GT4; mask n has n + 1 regions
PROCESSES = ("gmm30", "gmm60", "rand")

# Stand-ins for the author's masks, which may not be redistributed. Discs (y, x, radius) on the
# unit square, painted in turn, give regions of unequal size with curved, partly concave borders.
_DISCS = {
    1: [(0.42, 0.60, 0.22)],
    2: [(1.10, 0.00, 0.95), (0.40, 0.72, 0.30)],
    3: [(0.50, -0.75, 1.25), (1.55, 0.75, 0.95), (0.10, 0.45, 0.33)],
    4: [(0.00, 0.00, 0.80), (1.20, 0.10, 0.62), (0.25, 0.88, 0.25), (0.62, 0.50, 0.19)],
}


@cache
def mask(number, size=300, folder=None):
    """Classes 0..number, (size, size): ``gt<number>.png`` of ``folder``, or a generated mask."""
    if folder is None:
        y, x = (np.mgrid[:size, :size] + 0.5) / size
        truth = np.zeros((size, size), np.uint8)
        for label, (row, column, radius) in enumerate(_DISCS[number], start=1):
            truth[np.hypot(y - row, x - column) < radius] = label
    else:
        with Image.open(Path(folder) / f"gt{number}.png") as file:
            grey = np.asarray(file.convert("L").resize((size, size), Image.Resampling.NEAREST))
        truth = np.searchsorted(np.unique(grey), grey).astype(np.uint8)
    truth.flags.writeable = False  # every caller shares the cached array
    return truth


def histograms(process, n_regions, n_colors, rng):
    """The (K, L) distributions of a process: "rand", or "gmm" followed by its sigma."""
    if process == "rand":
        weights = rng.random((n_regions, n_colors))
    else:  # normals with evenly spaced means, truncated to the range and rounded
        sigma = float(process.removeprefix("gmm"))
        edges = np.clip(np.arange(n_colors + 1) - 0.5, 0, n_colors - 1)
        means = np.linspace(0, n_colors - 1, n_regions)[:, np.newaxis]
        weights = np.diff(ndtr((edges - means) / sigma))
    return weights / weights.sum(axis=1, keepdims=True)


def image(truth, process, seed, n_colors=256):
    """A grey image on the mask ``truth``: uint8, or uint16 with more than 256 colours."""
    n_regions = int(truth.max()) + 1
    rng = np.random.default_rng([seed, n_regions])
    pixels = np.empty(truth.shape, np.uint8 if n_colors <= 256 else np.uint16)
    for label, histogram in enumerate(histograms(process, n_regions, n_colors, rng)):
        inside = truth == label
        pixels[inside] = rng.choice(n_colors, np.count_nonzero(inside), p=histogram)
    return pixels


def region_counts(codes, regions, n_regions, n_colors):
    """How many pixels of each region 0..K-1 have each colour; (K, L)."""
    cells = regions.astype(np.intp).ravel() * n_colors + codes.ravel()
    return np.bincount(cells, minlength=n_regions * n_colors).reshape(n_regions, n_colors)
