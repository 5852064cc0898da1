import imageio.v3 as iio
import labelled
import numpy as np
import painting
import pandas as pd
import pytest
import scores
from sklearn.metrics import roc_auc_score


@pytest.mark.slow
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

    out, tracks = tmp_path / "out", ["--tracks", "auto", "strokes"]
    for peers in ([], ["--peers"]):
        labelled.main([str(tmp_path), *tracks, *peers, "--out", str(out)])
        row = pd.read_csv(out / "scores.csv").iloc[0]
        assert row["auto"] == pytest.approx((32 / 40 + 24 / 32) / 2)
        assert row["corrected"] > row["strokes"] + 0.1
    assert "| mean of sets | 0.775 |" in capsys.readouterr().out
    assert iio.imread(out / f"{tmp_path.name}.png").std() > 0


def test_scores_of_named_classes_and_a_correction():
    truth = np.uint8([[0, 0, 0, 1, 1, 1, 1, 1, 255]] * 5)
    labels = np.uint8([[1, 1, 1, 1, 1, 2, 2, 3, 3]] * 5)
    assert scores.class_jac(truth, labels) == pytest.approx((3 / 5 + 2 / 5) / 2)
    assert scores.class_share_error(truth, labels) == 3 / 8
    assert scores.merged(truth, labels)[0].tolist() == [1, 1, 1, 1, 1, 2, 2, 2, 2]
    hints = painting.with_corrections(truth, labels, np.zeros_like(truth), count=1)
    assert set(hints[truth == 1]) == {0, 2} and not hints[truth != 1].any()
    assert hints[:, 3].all()


def test_the_auc_is_that_of_scikit_learn():
    rng = np.random.default_rng(0)
    positive = rng.random(50) < 0.4
    values = rng.integers(0, 6, 50) + positive
    assert scores.auc(values, positive) == pytest.approx(roc_auc_score(positive, values))


def test_an_error_that_nothing_shows_counts_as_silent(tmp_path):
    truth = (np.indices((64, 64))[1] >= 32).astype(np.uint8)
    hints = (truth + 1) * (np.indices(truth.shape)[0] % 30 == 10).astype(np.uint8)
    for seed, (name, known) in enumerate({"a": truth, "b": truth * 0}.items()):
        image = np.random.default_rng(seed).normal(60 + 120 * truth, 5).astype(np.uint8)
        for end, array in {"": image, "_gt": known, "_hints": hints}.items():
            iio.imwrite(tmp_path / f"{name}{end}.png", array)
    labelled.main([str(tmp_path), "--tracks", "transfer", "view", "--out", str(tmp_path / "out")])
    row = pd.read_csv(tmp_path / "out" / "scores.csv").iloc[0]
    assert row[["t-error", "silent", "needless", "view"]].tolist() == [0.5, 1, 0, 0]
