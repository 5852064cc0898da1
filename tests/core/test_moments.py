"""Counted moments against naive loops over every pixel."""

from itertools import combinations, permutations, product

import numpy as np
import pytest

from napari_teamseg._core.paper import moments

L = 5

# shape, radius, steps, and the reach along Z, Y and X that these should give
GRIDS = [
    ((1, 9, 11), 1, (1, 1, 1), (1, 1, 1)),
    ((1, 9, 11), 3, (1, 1, 1), (3, 3, 3)),
    ((1, 9, 11), 4, (1, 2, 1), (4, 2, 4)),
    ((4, 5, 6), 1, (1, 1, 1), (1, 1, 1)),
    ((4, 7, 8), 3, (3, 1, 1), (1, 3, 3)),
    ((7, 5, 6), 2, (0.5, 1, 1), (4, 2, 2)),
    ((3, 6, 7), 1, (5, 1, 1), (0, 1, 1)),
    ((2, 8, 8), 3, (1, 1, 1), (3, 3, 3)),
]


def scene(shape, masked, seed=0):
    rng = np.random.default_rng(seed)
    codes = rng.integers(L, size=shape, dtype=np.uint16)
    if not masked:
        return codes, None
    valid = rng.random(shape) < 0.7
    codes[~valid] = 60000  # pixels left out may hold anything
    return codes, valid


def pixels(codes, valid):
    return {p: codes[p] for p in np.ndindex(codes.shape) if valid is None or valid[p]}


def naive_pair_counts(codes, valid, reach):
    counts = np.zeros((L, L))
    for (p, a), (q, b) in product(pixels(codes, valid).items(), repeat=2):
        apart = [(abs(i - j), r) for i, j, r in zip(p, q, reach, strict=True)]
        if all(d <= r for d, r in apart) and any(d == r > 0 for d, r in apart):
            counts[a, b] += 1
    return counts


def naive_gamma(codes, valid, reach):
    color = pixels(codes, valid)
    gamma = np.zeros((L, L, L))
    arms = [arm for arm in np.diag(reach) if arm.any()]
    for p, (u, v), sign in product(color, combinations(arms, 2), (1, -1)):
        members = [p, tuple(p + sign * u), tuple(p + sign * v)]
        if all(member in color for member in members):
            for order in permutations(members):
                gamma[tuple(color[member] for member in order)] += 1
    return gamma / gamma.sum()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("shape", "radius", "steps", "reach"), GRIDS)
def test_counted_moments_equal_a_naive_loop(shape, radius, steps, reach, masked):
    codes, valid = scene(shape, masked)
    seen = list(pixels(codes, valid).values())
    alpha = moments.frequencies([codes], [valid], L)
    np.testing.assert_allclose(alpha, [seen.count(c) / len(seen) for c in range(L)])

    counts = naive_pair_counts(codes, valid, reach)
    beta = moments.pairs([codes], [valid], L, radius, steps)
    np.testing.assert_allclose(beta, counts / counts.sum())

    gamma = naive_gamma(codes, valid, reach)
    found = moments.triples([codes], [valid], radius, steps)
    w = np.random.default_rng(1).normal(size=(L, 3))
    colors = np.array([3, 0])
    np.testing.assert_allclose(
        moments.whitened_slices(found, w, colors),
        np.einsum("abc,ai,bj->cij", gamma, w, w)[colors],
    )
    np.testing.assert_allclose(
        moments.whitened_tensor(found, w), np.einsum("abc,ai,bj,ck->ijk", gamma, w, w, w)
    )


def test_patches_add_up_and_no_pair_spans_two():
    scenes = [scene((1, 6, 9), False, 1), scene((1, 8, 4), True, 2), scene((1, 2, 2), False, 3)]
    scenes.append((np.zeros((1, 5, 5), np.uint16), np.zeros((1, 5, 5), bool)))
    counts = sum(naive_pair_counts(*each, (2, 2, 2)) for each in scenes)
    codes, valid = zip(*scenes, strict=True)
    np.testing.assert_allclose(moments.pairs(codes, valid, L, 2), counts / counts.sum())


def test_memory_layout_does_not_matter():
    codes, valid = scene((3, 8, 9), True)
    expected = moments.pairs([codes], [valid], L, 2)
    turned = moments.pairs([np.asfortranarray(codes)], [np.asfortranarray(valid)], L, 2)
    np.testing.assert_array_equal(turned, expected)


@pytest.mark.parametrize("shape", [(1, 1, 7), (1, 7, 1), (7, 1, 1)])
def test_a_strip_takes_its_triples_in_a_line(shape):
    codes = np.arange(7, dtype=np.uint16).reshape(shape)
    found = moments.triples([codes], [None], 2)
    assert np.sort(found).tolist() == [[0, 2, 4], [1, 3, 5], [2, 4, 6]]
    assert np.sort(moments.triples([codes], [None], 5)).tolist() == [[0, 3, 6]]


def test_a_strip_narrower_than_the_radius_still_has_pairs():
    codes, _ = scene((1, 3, 30), False)
    counts = naive_pair_counts(codes, None, (6, 6, 6))
    np.testing.assert_allclose(moments.pairs([codes], [None], L, 6), counts / counts.sum())


@pytest.mark.parametrize("radius", [1, 6])
def test_sampling_is_unbiased_on_a_periodic_image_and_follows_the_seed(radius):
    y, x = np.mgrid[:400, :400]
    codes = [(x % 4 + (y >= 300)).astype(np.uint16)[np.newaxis]]
    exact = moments.pairs(codes, [None], L, radius, limit=10**9)
    first, again, other = (
        moments.pairs(codes, [None], L, radius, limit=40_000, seed=seed) for seed in (0, 0, 1)
    )
    np.testing.assert_allclose(first, exact, atol=0.005)
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_the_sample_is_spent_inside_a_small_mask():
    codes, _ = scene((1, 1000, 1000), False)
    valid = np.zeros(codes.shape, bool)
    valid[0, 200:300, 700:800] = True
    assert 4800 < len(moments.triples([codes], [valid], 1, limit=5000)) <= 5001


def test_nothing_to_count_is_an_error():
    codes, _ = scene((1, 6, 6), False)
    with pytest.raises(ValueError, match="smaller radius"):
        moments.pairs([codes], [None], L, 6)
    with pytest.raises(ValueError, match="No pixel"):
        moments.frequencies([codes], [np.zeros(codes.shape, bool)], L)
