"""Label pixels with a fitted model, and say how sure each label is."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._base import threads
from .._base.boxes import Box, Shape, Steps, grown, split, whole, within
from .._base.progress import SILENT, Progress
from .._image.patch import Patch
from . import cut
from .fit import Fit

NEIGHBOUR_VOTES = 6
"""In the confidence, a pixel's surroundings count as this many pixels beside itself."""

_HIGH_SMOOTHNESS = 1.5  # for a classifier, which by default has less
_WIDEST_WINDOW = 24  # pixels to either side that the confidence looks, at most
_PIECE = (32, 512, 512)  # the confidence is worked out in boxes of this size


def halo(fit: Fit, steps: Steps) -> Shape:
    """The overlap that a tile needs to get the labels and the confidence of the whole image."""
    cutting = np.maximum(cut_halo(fit, steps), _window(fit, steps))
    coding = np.array(fit.reach(steps))
    # A classifier's features fade long before their reach, so the cut's overlap adds only a little.
    both = np.maximum(cutting, coding + cutting // 4) if fit.classifier else cutting + coding
    z, y, x = both.tolist()
    return z, y, x


def cut_halo(fit: Fit, steps: Steps) -> Shape:
    """The part of `halo` that needs codes, and takes part in the cut."""
    return cut.reach(_weights(fit, steps))


def label(
    fit: Fit, codes: NDArray[np.uint16], patch: Patch, progress: Progress = SILENT
) -> NDArray[np.uint8]:
    """1..K for each pixel, and 0 where it is left out. Painted pixels keep their value."""
    rows: NDArray[Any] = codes
    costs = fit.costs()
    weights = _weights(fit, patch.steps)
    if patch.hints is not None:
        rows, costs = _pin_strokes(fit, codes, costs, weights, patch.hints)
    if fit.method == "paper":
        labels = cut.whole_graph(rows, costs, weights, valid=patch.needed, progress=progress)
    else:
        labels = cut.minimise(
            rows,
            costs,
            weights,
            valid=patch.needed,
            diagonal=True,
            effort=_effort(fit),
            origin=patch.origin,
            progress=progress,
        )
    if np.any(fit.regions != np.arange(1, len(fit.regions) + 1)):
        merged = np.concatenate([[0], fit.regions]).astype(np.uint8)
        for box in split(whole(patch.shape), 2**20):
            labels[box] = merged[labels[box]]
    return labels


def labels_of(fit: Fit, patch: Patch, progress: Progress = SILENT) -> NDArray[np.uint8]:
    """`label`, for a patch whose codes are not needed otherwise."""
    return label(fit, fit.encode(patch, progress), patch, progress)


def confidence(
    fit: Fit,
    codes: NDArray[np.uint16],
    labels: NDArray[np.uint8],
    patch: Patch,
    progress: Progress = SILENT,
) -> NDArray[np.float32]:
    """0..1: how strongly a pixel and its surroundings favour its label over the others.

    It ignores the labels around it, so it falls where the smoothness rather than the image
    decided. Painted pixels have 1, and pixels left out 0.
    """
    costs = fit.costs()
    chances = np.exp(costs.min(axis=1, keepdims=True) - costs).T
    chances = fit.members @ chances
    chances = (chances / chances.sum(axis=0)).astype(np.float32)
    window = _window(fit, patch.steps)
    if patch.shape[0] == 1:  # a mean over missing planes would only scale all regions alike
        window = 0, window[1], window[2]
    votes = NEIGHBOUR_VOTES if fit.classifier is None else 1  # a classifier has looked around
    result = np.empty(patch.shape, np.float32)

    def work(box: Box) -> None:
        wider = grown(box, window)
        inner = within(box, wider)
        wider_labels = labels[wider]
        total, label_support = np.full((2, *wider_labels[inner].shape), 1e-30, np.float32)
        wider_codes = codes[wider].astype(np.intp)
        is_labelled = wider_labels > 0
        for number, chance in enumerate(chances, 1):
            here = chance.take(wider_codes) * is_labelled
            around = ndimage.uniform_filter(here, [2 * w + 1 for w in window], mode="constant")
            support = here[inner] * np.maximum(around[inner], 0) ** votes
            total += support
            np.copyto(label_support, support, where=wider_labels[inner] == number)
        result[box] = label_support / total * (wider_labels[inner] > 0)
        if patch.hints is not None:
            result[box][(patch.hints[box] > 0) & (wider_labels[inner] > 0)] = 1

    threads.parallel_map(work, split(whole(patch.shape), 1, _PIECE), progress)
    return result


def _pin_strokes(
    fit: Fit,
    codes: NDArray[np.uint16],
    costs: NDArray[np.float32],
    weights: Steps,
    hints: NDArray[Any],
) -> tuple[NDArray[Any], NDArray[np.float32]]:
    """Codes and costs under which painted pixels keep their value.

    Each stroke value becomes a code that no border and no colour can pull elsewhere.
    """
    pinned = (costs.max() + 8 * sum(weights) + 1) * ~fit.members
    rows: NDArray[Any] = codes.astype(np.uint16 if len(costs) + len(pinned) <= 2**16 else np.int32)
    painted = hints > 0
    rows[painted] = hints[painted].astype(np.int32) + (len(costs) - 1)
    return rows, np.vstack([costs, pinned]).astype(np.float32)


def _effort(fit: Fit) -> cut.Effort:
    if fit.revision < 2:
        return cut.THOROUGH
    if fit.classifier is None:
        return cut.QUICK
    if fit.smoothness * fit.zoom > _HIGH_SMOOTHNESS:
        return cut.QUICK_IN_STEPS
    return cut.QUICK_FOR_SCORES


def _weights(fit: Fit, steps: Steps) -> Steps:
    """The cut's weight along each axis.

    A face costs in proportion to its area, so less between voxels that are far apart.
    """
    # On finer pixels than the model's, an area gains more pixels than its border does.
    z, y, x = (fit.smoothness * fit.zoom / step for step in steps)
    return z, y, x


def _window(fit: Fit, steps: Steps) -> Shape:
    """How many pixels to either side the confidence looks, along each axis."""
    z, y, x = (
        math.floor(min(fit.auto_smoothness * fit.zoom, _WIDEST_WINDOW) / step + 0.5)
        for step in steps
    )
    return z, y, x
