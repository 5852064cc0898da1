import imageio.v3 as iio
import labelled
import numpy as np
import pandas as pd
import pytest


def test_a_folder_is_scored_and_drawn(tmp_path, capsys):
    truth = np.zeros((64, 64), np.uint8)
    truth[:, 40:] = 1
    image = (60 + 120 * truth + np.random.default_rng(0).normal(0, 5, truth.shape)).astype(np.uint8)
    hints = np.zeros_like(truth)
    hints[5:60, 10], hints[5:60, 55] = 1, 2
    wrong = truth.copy()
    wrong[:, 32:] = 1  # a truth whose border lies eight columns from the image's
    for name, array in {"a": image, "a_gt": wrong, "a_hints": hints}.items():
        iio.imwrite(tmp_path / f"{name}.png", array)

    out = tmp_path / "out"
    labelled.main([str(tmp_path), "--methods", "k-means", "default", "hints", "--out", str(out)])

    scores = pd.read_csv(out / "scores.csv")
    assert scores["JAC"].tolist() == pytest.approx([(32 / 40 + 24 / 32) / 2] * 3)
    assert scores["proportion error"].tolist() == pytest.approx([8 / 64] * 3)
    assert "| mean of sets | 0.775 | 0.775 | 0.775 |" in capsys.readouterr().out
    assert iio.imread(out / f"{tmp_path.name}.png").std() > 0
