import answers
import imageio.v3 as iio
import numpy as np
import pandas as pd
import pytest


@pytest.mark.slow
def test_answers_from_a_plain_truth_leave_little_error_for_any_method(tmp_path):
    for seed, border in enumerate((20, 44)):
        truth = (np.indices((64, 64))[1] >= border).astype(np.uint8)
        image = np.random.default_rng(seed).normal(60 + 120 * truth, 5).astype(np.uint8)
        for end, array in {"": image, "_gt": truth, "_hints": 0 * truth}.items():
            iio.imwrite(tmp_path / f"{seed}{end}.png", array)
    answers.main([str(tmp_path), "--out", str(tmp_path / "out")])
    table = pd.read_csv(tmp_path / "out" / "scores.csv")
    errors = table[table["answers an image"] == 40].set_index("method")["error"]
    assert len(errors) == 4
    assert errors["chosen points"] < 0.005 and errors.max() < 0.05
    assert iio.imread(tmp_path / "out" / "errors.png").std() > 0
