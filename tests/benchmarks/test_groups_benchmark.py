import groups
import imageio.v3 as iio
import numpy as np


def test_answers_mend_the_intervals_of_a_model_that_is_always_wrong(tmp_path):
    """Every fourth column looks like class 0, and is class 1."""
    looks = np.tile(np.arange(64)[:, None] // 8 % 2, 64).astype(np.uint8)
    truth = looks | (np.arange(64) % 4 == 0)
    hints = (looks + 1) * (np.arange(64) % 16 == 2) * (np.arange(64)[:, None] % 8 == 4)
    for seed, name in enumerate("ab"):
        image = np.random.default_rng(seed).normal(60 + 120 * looks, 5)
        for ending, array in {"": image, "_gt": truth, "_hints": hints}.items():
            iio.imwrite(tmp_path / f"{name}{ending}.png", array.astype(np.uint8))
    found = groups.main([str(tmp_path), "--trials", "100"]).iloc[0]
    assert found["covered, unchecked"] == 0
    assert found["covered, checked"] > 0.88
    assert found["false, checked"] < 0.12
