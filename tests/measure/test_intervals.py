"""The interval of a check, for a small region that the labels have partly missed."""

import numpy as np
import pytest

from napari_teamseg._measure.check import Answers


@pytest.mark.parametrize("hidden", [0.005, 0.01, 0.02, 0.03, 0.05])
@pytest.mark.parametrize("n_regions", [2, 4])
@pytest.mark.slow
def test_a_region_that_hides_in_a_large_one_is_covered(hidden, n_regions):
    rng, pixels = np.random.default_rng(0), np.array([9700, *[100] * (n_regions - 1)])
    labels = np.repeat(np.arange(1, n_regions + 1), [70, *[10] * (n_regions - 1)])
    weights = (pixels / np.bincount(labels)[1:])[labels - 1]
    real, covered = (100 + hidden * 9700) / pixels.sum(), []
    for _ in range(300):
        given = np.where((labels == 1) & (rng.random(len(labels)) < hidden), 2, labels)
        found = Answers.of(pixels, labels, given, weights).intervals(n_regions, [])
        covered.append(found["low"][1] <= real <= found["high"][1])
    assert np.mean(covered) >= 0.93
