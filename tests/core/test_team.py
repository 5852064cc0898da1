"""TEAM against mixtures whose histograms and proportions are known."""

from itertools import pairwise, product

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from napari_teamseg._core import mixtures
from napari_teamseg._core.paper import graph_cut, moments, team


def estimated(
    codes, valid, n_colors, k, radius, steps=(1, 1, 1), *, balanced=False, limit=moments.LIMIT
):
    if limit == moments.LIMIT and (not balanced or k == 1):
        return team.team(codes, valid, n_colors, k, radius, steps)
    beta = moments.pairs(codes, valid, n_colors, radius, steps, limit=limit)
    triples = moments.triples(codes, valid, radius, steps, limit=limit // 2)
    if balanced:
        return mixtures.factorise_balanced(beta, triples, k)
    return team.factorise(moments.frequencies(codes, valid, n_colors), beta, triples, k)


both_forms = pytest.mark.parametrize("balanced", [False, True])


def exact_mixture(k, seed, n_colors=18):
    """Histograms of whole counts, so that a finite list of triples is exactly gamma."""
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(24, np.full(n_colors, 1 / n_colors), size=k)
    copies = rng.integers(1, 4, size=k)
    bags = [np.repeat(np.arange(n_colors), row) for row in counts]
    triples = np.concatenate(
        [list(product(bag, repeat=3)) * n for bag, n in zip(bags, copies, strict=True)]
    )
    theta, w = counts / 24, copies / copies.sum()
    return theta, w, (theta.T * w) @ theta, triples.astype(np.uint16)


def draw(truth, seed=0, n_colors=24):
    rng = np.random.default_rng(seed)
    theta = rng.dirichlet(np.full(n_colors, 0.5), size=truth.max() + 1)
    codes = np.empty(truth.shape, np.uint16)
    for k, histogram in enumerate(theta):
        codes[truth == k] = rng.choice(n_colors, np.sum(truth == k), p=histogram)
    return codes, theta


def assert_recovers(estimate, theta, w, tolerance):
    histograms, proportions = estimate
    _, order = linear_sum_assignment(np.abs(theta[:, None] - histograms).sum(axis=2))
    np.testing.assert_allclose(histograms[order], theta, atol=tolerance)
    np.testing.assert_allclose(proportions[order], w, atol=tolerance)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("k", [2, 3, 5])
def test_exact_moments_give_back_histograms_and_proportions(k, seed):
    theta, w, beta, triples = exact_mixture(k, seed)
    assert_recovers(team.factorise(w @ theta, beta, triples, k), theta, w, 1e-8)
    assert_recovers(mixtures.factorise_balanced(beta, triples, k), theta, w, 1e-8)


def test_only_the_most_frequent_third_of_the_slices_is_used():
    theta, w, beta, triples = exact_mixture(3, 0)
    rare = np.argsort(-(w @ theta), kind="stable")[6:]
    noise = np.random.default_rng(0).choice(rare[:2], (50_000, 3)).astype(np.uint16)
    spoilt = np.concatenate([triples, noise])
    assert_recovers(team.factorise(w @ theta, beta, spoilt, 3), theta, w, 1e-8)
    with pytest.raises(AssertionError):
        assert_recovers(team.factorise(w @ theta, beta, spoilt, 3, n_slices=7), theta, w, 1e-3)


@both_forms
@pytest.mark.parametrize(
    ("shape", "steps", "limit"),
    [
        ((1, 300, 300), (1, 1, 1), 10**7),
        ((1, 600, 600), (1, 1, 1), 300_000),
        ((12, 40, 300), (2, 1, 1), 10**6),
        ((1, 1, 360_000), (1, 1, 1), 10**6),
    ],
    ids=["flat", "sampled", "volume", "line"],
)
def test_an_image_gives_its_regions(shape, steps, limit, balanced):
    truth = np.broadcast_to(np.digitize(np.arange(shape[2]) / shape[2], [0.2, 0.5]), shape)
    codes, theta = draw(truth)
    estimate = estimated([codes], [None], 24, 3, 1, steps, balanced=balanced, limit=limit)
    assert_recovers(estimate, theta, [0.2, 0.3, 0.5], 0.02)


@both_forms
def test_patches_share_one_model_and_masked_pixels_take_no_part(balanced):
    truth = np.broadcast_to(np.arange(3)[:, None, None], (3, 200, 200))
    codes, theta = draw(truth)
    mixed = np.concatenate([codes[1], codes[2]])[np.newaxis]
    valid = np.zeros(mixed.shape, bool)
    valid[0, :100] = True
    estimate = estimated([codes[:1], mixed], [None, valid], 24, 2, 2, balanced=balanced)
    assert_recovers(estimate, theta[:2], [2 / 3, 1 / 3], 0.02)


@both_forms
@pytest.mark.parametrize("n_colors", [4, 256])
def test_flat_regions_of_equal_size_get_one_colour_each(n_colors, balanced):
    codes = np.kron([[0, 1], [2, 3]], np.ones((100, 100))).astype(np.uint16)[np.newaxis]
    estimate = estimated([codes], [None], n_colors, 4, 1, balanced=balanced)
    assert_recovers(estimate, np.eye(4, n_colors), [0.25] * 4, 0.02)


@both_forms
@pytest.mark.parametrize("seed", range(40))
def test_any_image_gives_distributions(seed, balanced):
    rng = np.random.default_rng(seed)
    shape = (rng.integers(1, 3), rng.integers(2, 9), rng.integers(3, 9))
    codes = rng.integers(rng.integers(2, 7), size=shape, dtype=np.uint16)
    if seed % 4 == 0:  # a checkerboard: beta has negative eigenvalues
        codes = (np.indices(shape).sum(axis=0) % 2).astype(np.uint16)
    k = len(np.unique(codes))
    histograms, proportions = estimated([codes], [None], 8, k, 1, balanced=balanced)
    assert histograms.min() >= 0
    assert proportions.min() >= 0
    np.testing.assert_allclose(histograms.sum(axis=1), np.ones(k))
    np.testing.assert_allclose(proportions.sum(), 1)


def test_one_region_is_the_whole_image_and_too_many_is_an_error():
    codes = np.array([[[0, 0, 0, 2]]], np.uint16)
    assert_recovers(estimated([codes], [None], 3, 1, 1), np.array([[0.75, 0, 0.25]]), [1], 1e-12)
    with pytest.raises(ValueError, match="only 2 distinct colours, too few for 3"):
        estimated([codes], [None], 3, 3, 1)


def test_the_spectrum_has_one_eigenvalue_for_each_region():
    _, _, beta, _ = exact_mixture(4, 0)
    values, vectors = mixtures.spectrum(beta)
    assert values[0] == pytest.approx(1)
    assert np.sum(np.abs(values) > 1e-10) == np.sum(values[:4] > 0.01) == 4
    np.testing.assert_allclose(vectors[:, 0] ** 2, beta.sum(axis=1), atol=1e-12)


def test_polishing_never_lowers_the_likelihood_and_reaches_beta():
    theta, _, beta, _ = exact_mixture(3, 1)
    start = np.roll(theta, 1, axis=1) * 0.4 + theta * 0.6, np.array([0.9, 0.1, 0.0])
    before = start[0].copy()
    fitted = []
    for n_steps in (0, 1, 2, 10, 100, 2000):
        histograms, proportions = mixtures.polish(beta, *start, n_steps)
        fitted.append((histograms.T * proportions) @ histograms)
    likelihoods = [np.sum(beta[beta > 0] * np.log(each[beta > 0])) for each in fitted]
    assert all(b >= a - 1e-12 for a, b in pairwise(likelihoods))
    np.testing.assert_allclose(fitted[-1], beta, atol=1e-4)
    np.testing.assert_array_equal(start[0], before)


def test_costs_are_finite_negative_logarithms():
    costs = graph_cut.code_costs(np.array([[0.5, 0.5, 0.0], [0.0, 0.0, 1.0]]))
    unseen = 8 * np.log(10)
    expected = [[np.log(2), unseen], [np.log(2), unseen], [unseen, 0]]
    np.testing.assert_allclose(costs, expected, atol=1e-5)
