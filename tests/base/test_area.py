"""An area holds every pixel of its mask, and cropping to it loses none."""

import numpy as np
import pytest

from napari_teamseg._base.area import SIDE, Area
from napari_teamseg._base.boxes import split, whole


@pytest.mark.parametrize("seed", range(20))
def test_cropped_boxes_cover_the_mask(seed):
    rng = np.random.default_rng(seed)
    shape, cell = (2, *rng.integers(1, 300, 2).tolist()), 2 ** int(rng.integers(7))
    mask = rng.random(shape) < 3e-4
    area, (_, y, x) = Area.of(mask), np.nonzero(mask)
    assert set(zip(*area.squares.nonzero(), strict=True)) == set(
        zip(y // SIDE, x // SIDE, strict=True)
    )
    assert area.mask(whole(shape))[0, y, x].all()

    covered = np.zeros((1, -(-shape[1] // cell), -(-shape[2] // cell)), bool)
    for box in area.among(split(whole(covered.shape), 1, (1, 40, 70)), cell):
        assert box[1].start % 2 == box[2].start % 2 == 0
        covered[box] = True
    assert covered[0, y // cell, x // cell].all()
