"""The benchmark's scores, generators and baselines, and a small run of its table."""

import baselines
import numpy as np
import paper
import pytest
import scores
import sweeps
import synthetic
import trials
from scipy import stats

TRUTH = np.array([0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 255])


@pytest.mark.parametrize(
    ("labels", "jac", "error"),
    [
        ([2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 2], 1, 0),
        ([2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 2], (3 / 4 + 6 / 7) / 2, 0.1),
        ([1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1], (0 + 6 / 10) / 2, 0.4),
        ([1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3], (1 + 4 / 6) / 2, 0.2),
    ],
    ids=["renamed", "one wrong", "too few", "too many"],
)
def test_scores_of_small_cases(labels, jac, error):
    assert scores.jac(TRUTH, labels) == pytest.approx(jac)
    assert scores.proportion_error(TRUTH, labels) == pytest.approx(error)


def test_an_estimated_region_without_pixels_counts_in_full():
    labels = [3, 3, 3, 3, 1, 1, 1, 1, 1, 1, 1]
    assert scores.proportion_error(TRUTH, labels, [0.55, 0.08, 0.37]) == pytest.approx(0.08)


def test_histograms_are_matched_before_their_distance_is_taken():
    true, found = np.array([[1, 0, 0], [0, 0.5, 0.5]]), np.array([[0, 1, 0], [1, 0, 0]])
    distance, order = scores.histogram_distance(true, found)
    assert order.tolist() == [1, 0]
    assert distance == pytest.approx(-np.log(np.sqrt(0.5)) / 2)


def test_gmm_regions_are_truncated_normals():
    truth = synthetic.mask(3)
    image = synthetic.image(truth, "gmm60", seed=0)
    for label, mean in enumerate([0, 85, 170, 255]):
        normal = stats.truncnorm(-mean / 60, (255 - mean) / 60, mean, 60)
        assert image[truth == label].mean() == pytest.approx(normal.mean(), abs=1.2)
        assert image[truth == label].std() == pytest.approx(normal.std(), abs=1.2)


def test_the_baselines_solve_an_easy_image():
    truth = synthetic.mask(1, 100)
    image = np.random.default_rng(0).normal(80 + 100.0 * truth, 12).round().astype(np.uint8)
    histograms, proportions = baselines.em_gmm(image, 2, seed=0)
    np.testing.assert_allclose(np.sort(histograms @ np.arange(256)), [80, 180], atol=1)
    assert proportions.min() == pytest.approx(truth.mean(), abs=0.002)
    assert scores.jac(truth, baselines.alternate(image, 2, 1.0)[2]) > 0.99


def test_a_missed_target_is_named():
    jac = np.array(paper.PUBLISHED["paper", "JAC"]) / 1000
    jac[[1, 11]] -= 0.03
    [(_, missed)] = paper.targets("paper", {"JAC": jac}, author_masks=True)
    assert missed == ["gmm30 GT2"]


@pytest.mark.parametrize(("process", "mask"), [("gmm30", 4), ("gmm60", 2), ("rand", 1)])
def test_the_published_method_scores_as_published(process, mask, shared_data):
    row = trials.run(trials.Trial("paper", process, mask, 0, shared_data / "paper"))
    cell = paper.CELLS.index((process, mask))
    assert row["JAC"] == pytest.approx(paper.PUBLISHED["paper", "JAC"][cell] / 1000, abs=0.02)
    assert row["D_B"] == pytest.approx(paper.PUBLISHED["paper", "D_B"][cell] / 1000, abs=0.005)


@pytest.mark.slow
def test_the_command_prints_the_table_and_draws_the_sweeps(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sweeps, "SLICES", (4, 86))
    monkeypatch.setattr(sweeps, "SIGMAS", (16,))
    monkeypatch.setattr(sweeps, "SIZES", (50, 100))
    monkeypatch.setattr(sweeps, "COLORS", (100, 300))
    options = "--parts em slices noise size --seeds 1 --sweep-seeds 1 --workers 1 --out"
    assert paper.main([*options.split(), str(tmp_path)]) == 0
    rows = [line.split("|")[1:-1] for line in capsys.readouterr().out.splitlines()]
    ours, published = (row for row in rows if row and row[1].strip() == "JAC")
    assert float(ours[2]) > 0.99
    assert float(published[3]) == 0.971
    assert {file.stem for file in tmp_path.glob("*.png")} == {"slices", "noise", "size"}
