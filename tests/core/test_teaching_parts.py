"""Calibration, the choice of questions, and the trust in learners, on data of known make-up."""

import numpy as np
import pytest

from napari_teamseg._core.classify.classifier import softmax
from napari_teamseg._core.classify.familiarity import Familiarity
from napari_teamseg._core.estimate import questions
from napari_teamseg._core.estimate.strokes.calibration import SLIPS, Calibration


def drawn(chances, rng):
    return (rng.random(chances.shape[1]) > chances.cumsum(axis=0)[:-1]).sum(axis=0)


@pytest.mark.parametrize("seed", range(3))
def test_calibration_finds_the_true_chances_from_answers_chosen_by_doubt(seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(3, 20_000)).astype(np.float32)
    true_chances = softmax(2 * scores + np.float32([[1], [0], [-1]]))
    asked = rng.random(20_000) < (1 - true_chances.max(axis=0)) / 2
    answers = drawn((1 - SLIPS) * true_chances[:, asked] + SLIPS / 3, rng)
    found = Calibration.fitted(scores[:, asked], answers)
    assert np.abs(found.chances(scores) - true_chances).mean() < 0.02


def test_offsets_give_a_rare_unsure_region_its_share():
    scores = np.random.default_rng(0).normal(size=(2, 20_000)).astype(np.float32)
    scores[1] -= 2.5
    calibration = Calibration(1.0, np.zeros(2))
    expected = softmax(scores)[1].mean()
    assert np.mean(scores.argmax(axis=0)) < expected - 0.08
    labels = (scores + calibration.offsets_for(scores)).argmax(axis=0)
    assert labels.mean() == pytest.approx(expected, abs=0.015)


def candidates(chance_of_first, images, looks):
    chances = np.float32([chance_of_first, 1 - chance_of_first])
    places = np.zeros((len(images), 4), np.int64)
    none = np.zeros(0, np.intp)
    return questions.Candidates(images, places, looks, chances, none, looks[:, :0])


def chosen(pool, head_starts, count):
    is_open = np.ones(len(pool.images), bool)
    rng = np.random.default_rng(0)
    indices, is_even = np.transpose(questions.choose(pool, is_open, head_starts, count, rng))
    return indices, is_even.astype(bool)


def test_doubtful_images_are_asked_about_and_a_quarter_is_drawn_evenly():
    images = np.repeat(np.arange(100), 50)
    looks = np.random.default_rng(0).normal(size=(3, 5000)).astype(np.float32)
    pool = candidates(np.where(images < 10, 0.6, 0.999), images, looks)
    indices, is_even = chosen(pool, np.zeros(100), 40)
    assert len(set(indices)) == 40
    assert set(images[indices[~is_even]]) == set(range(10))
    assert len(set(images[indices[is_even]])) == is_even.sum() == 10
    assert np.mean(images[indices[is_even]] >= 10) > 0.6


def test_questions_are_unlike_each_other():
    kinds = np.repeat(np.arange(4), [1000, 1000, 1000, 1000])
    looks = 10 * np.eye(4, dtype=np.float32)[:, kinds]
    pool = candidates(np.full(4000, 0.5), np.zeros(4000, np.intp), looks)
    indices, _ = chosen(pool, np.zeros(1), 5)
    assert set(kinds[indices]) == {0, 1, 2, 3}


def test_only_a_learner_whose_features_have_moved_loses_trust():
    rng = np.random.default_rng(0)
    fitted, other = rng.normal(0, 500, (2, 6, 4000)).astype(np.float32)
    features = [np.arange(3), np.arange(3, 6)]
    familiarity = Familiarity.of(fitted, np.zeros(4000, np.intp), features)
    assert familiarity.trust(other, features) == (1, 1)
    other[:3] += 1500
    moved, unmoved = familiarity.trust(other, features)
    assert moved < 0.01 and unmoved == 1
