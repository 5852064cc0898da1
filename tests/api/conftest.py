import numpy as np
import pytest

COLORS = np.array([(50, 35, 95), (160, 85, 145), (228, 210, 225)])


@pytest.fixture
def scene():
    """Make a clear-cut RGB image of three regions and its true labels, darkest first."""

    def make(shape=(72, 90), seed=0, cuts=(0.2, 0.5), noise=6.0):
        y, x = np.indices(shape)[-2:]
        across = (x + 0.04 * shape[-1] * np.sin(y / 9)) / shape[-1]
        truth = (1 + np.digitize(across, cuts)).astype(np.uint8)
        image = COLORS[truth - 1] + np.random.default_rng(seed).normal(0, noise, (*shape, 3))
        return np.clip(image, 0, 255).round().astype(np.uint8), truth

    return make


@pytest.fixture
def unreadable():
    """Make an array of any shape that fails the test if a pixel of it is read."""

    class Unreadable:
        dtype = np.dtype(np.uint8)

        def __init__(self, shape):
            self.shape = shape

        def __getitem__(self, key):
            raise AssertionError("a pixel was read")

    return Unreadable
