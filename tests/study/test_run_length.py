"""Runs of painted pixels, against the arrays that they stand for."""

import numpy as np
import pytest

from napari_teamseg._study.images import run_length
from napari_teamseg._study.images.run_length import RunLengthLabels


def random_array(rng, shape=None):
    shape = shape or tuple(rng.integers(1, [3, 4, 12, 12]))
    return rng.integers(0, 300, shape) * (rng.random(shape) < rng.random())


def dense(one):
    return np.asarray(one.on(one.shape))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_a_painting_is_its_array(seed, monkeypatch):
    monkeypatch.setattr(run_length, "_BAND", 20)
    rng = np.random.default_rng(seed)
    array = random_array(rng)
    one = RunLengthLabels.from_bytes(RunLengthLabels.of(array, "TZYX").to_bytes())
    np.testing.assert_array_equal(dense(one), array)

    order = rng.permutation(4)
    turned = one.on(one.shape, "".join(np.array(list("TZYX"))[order]))
    np.testing.assert_array_equal(turned[..., 1:], array.transpose(order)[..., 1:])

    shape = tuple(int(n) for n in rng.integers(1, 20, 4))
    picks = [
        ((np.arange(n) + 0.5) * own / n).astype(int)
        for n, own in zip(shape, array.shape, strict=True)
    ]
    np.testing.assert_array_equal(dense(one.resized(shape)), array[np.ix_(*picks)])

    other = random_array(rng, array.shape)
    both = one.combined(RunLengthLabels.of(other, "TZYX"), np.maximum)
    np.testing.assert_array_equal(dense(both), np.maximum(array, other))

    margins = rng.integers(0, 3, (4, 2))
    padded = np.pad(array, margins)
    np.testing.assert_array_equal(dense(one.placed(margins[:, 0], padded.shape)), padded)
