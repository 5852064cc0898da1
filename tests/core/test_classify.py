"""The learners and their helpers against naive loops and other libraries."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from sklearn.linear_model import LogisticRegression

from napari_teamseg._core.classify import geodesic, margins
from napari_teamseg._core.classify.classifier import Learner, softmax
from napari_teamseg._core.classify.forest import Forest
from napari_teamseg._core.estimate.strokes import examples, learners
from napari_teamseg._image.patch import Patch


@pytest.mark.parametrize("seed", range(4))
def test_a_forest_votes_as_its_trees_descend_and_learns_two_looks(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-900, 900, (3, 1500)).astype(np.float32)
    classes = (np.abs(points[0]) > 400).astype(np.intp)
    forest = Forest.grow(points[:, :800].copy(), classes[:800], np.ones(800), 2, 12, 7, 1, seed)
    votes = np.zeros((1500, 2))
    for splits, thresholds, leaves in zip(
        forest.splits, forest.thresholds, forest.leaves, strict=True
    ):
        node = np.zeros(1500, int)
        for _ in range(7):
            node = 2 * node + 1 + (points[splits[node], np.arange(1500)] > thresholds[node])
        votes += leaves[node - 127] / 255 / 12
    np.testing.assert_allclose(forest.chances(points).T, votes, atol=1e-5)
    assert np.mean(votes.argmax(axis=1)[800:] == classes[800:]) > 0.95


def test_the_regression_is_scikit_learn_s():
    rng = np.random.default_rng(0)
    classes = rng.integers(3, size=600)
    points = (rng.normal(size=(5, 600)) + np.eye(5, 3)[:, classes]).astype(np.float32)
    rule = learners._regression(
        points, classes, np.ones(600), 3, np.zeros(5, "f4"), np.ones(5, "f4")
    )
    theirs = LogisticRegression(C=1 / (600 * learners.RIDGE * 5**0.5)).fit(points.T, classes)
    ours = np.exp(Learner(np.arange(5), rule).scores(points)) - 0.03
    np.testing.assert_allclose(ours.T, theirs.predict_proba(points.T), atol=0.005)


@pytest.mark.parametrize("k", [2, 3, 8, 32])
def test_a_code_keeps_the_best_region_and_the_margins_of_the_next_two(k):
    scores = np.random.default_rng(k).uniform(-3, 0, (k, 2000)).astype(np.float32)
    costs = margins.costs(k)[margins.codes(scores)].T
    np.testing.assert_array_equal(costs.argmin(axis=0), scores.argmax(axis=0))
    top = np.argsort(-scores, axis=0)[:3]
    found, right = (np.take_along_axis(a, top, 0) for a in (costs, scores.max(axis=0) - scores))
    assert np.abs(found - right).max() < (0.2 if k <= 8 else 0.6)
    assert len(margins.costs(k)) + k <= 2**16
    assert softmax(scores).sum(axis=0) == pytest.approx(1, abs=1e-5)


def test_a_stroke_s_pull_follows_the_shortest_path():
    guide = np.random.default_rng(0).normal(0, 0.01, (2, 3, 14, 17)).astype(np.float32)
    guide[:, :, :10, 8] += 0.4  # a wall to go round
    sides, index = (0.1, 0.03, 0.03), np.arange(guide[0].size).reshape(guide.shape[1:])
    graph = sparse.dok_array((index.size, index.size))
    for here in np.ndindex(index.shape):
        for step in [(0, 0, 1), (0, 1, -1), (0, 1, 0), (0, 1, 1), (1, 0, 0)]:
            there = tuple(np.add(here, step))
            if min(there) >= 0 and all(np.less(there, index.shape)):
                change = [*np.multiply(step, sides), *(guide[:, *here] - guide[:, *there])]
                graph[index[here], index[there]] = np.linalg.norm(change)
    distance = sparse.csgraph.dijkstra(graph.tocsr(), False, index[1, 2, 2]).reshape(index.shape)
    distance = ndimage.minimum_filter(distance, (1, 3, 3))
    found = geodesic.pull(index == index[1, 2, 2], index >= 0, geodesic.step_lengths(guide, sides))
    np.testing.assert_allclose(
        found, geodesic.PULL * (1 - distance.clip(0, 1) ** 2) ** 4, atol=0.05
    )


def test_a_dab_counts_beside_a_flood_and_folds_hold_out_whole_strokes():
    hints = np.zeros((1, 600, 600), np.uint8)
    hints[0, :400], hints[0, 500:505, 10:15] = 1, 1
    hints[0, 450, 100:200] = hints[0, 550, 300:400] = 2
    hints[0, 580, 500:560] = 3
    values = np.zeros((1, 600, 600, 1), np.uint8)
    left, right = (np.s_[0:1, 0:600, side] for side in (slice(0, 352), slice(352, 600)))
    patches = [Patch(values, hints=hints).part(box) for box in (left, right)]
    choice = examples.choose(patches)
    found = choice.examples(np.zeros((1, len(choice.classes)), np.float32), 3)
    assert len(np.unique(found.strokes)) == 5  # also those that run from one patch into the next
    assert found.testable.tolist() == [True, True, False]
    weights = np.bincount(found.strokes, found.weights)
    assert sorted(weights) == pytest.approx([0.0101, 0.5, 0.5, 0.9899, 1], abs=0.004)
    for stroke in np.unique(found.strokes[found.classes < 2]):
        assert len(np.unique(found.folds[found.strokes == stroke])) == 1
    assert np.bincount(found.classes)[0] < 1.1 * examples.PER_REGION


@pytest.mark.parametrize("k", [2, 5, 9])
def test_votes_are_those_of_descending_each_tree(k):
    rng = np.random.default_rng(k)
    points = rng.normal(0, 300, (6, 700)).astype(np.float32)
    forest = Forest.grow(points, rng.integers(k, size=700), np.ones(700), k, 5, 7, 3, seed=0)
    node = np.zeros((5, 700), int)
    for _ in range(7):
        feature, limit = (
            np.take_along_axis(a, node, 1) for a in (forest.splits, forest.thresholds)
        )
        node = 2 * node + 1 + (np.take_along_axis(points, feature.astype(int), 0) > limit)
    votes = np.take_along_axis(forest.leaves, node[..., None] - 127, 1)
    np.testing.assert_allclose(forest.chances(points), votes.mean(axis=0).T / 255, atol=1e-6)
