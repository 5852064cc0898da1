"""The cuts against brute force, against PyMaxflow's own moves, and against geometry."""

import itertools
import math
import tracemalloc
from dataclasses import replace

import maxflow
import numpy as np
import pytest
from scipy import ndimage

from napari_teamseg._base import threads
from napari_teamseg._base.boxes import ALIGN
from napari_teamseg._base.progress import SILENT, Progress
from napari_teamseg._core import cut
from napari_teamseg._core.cut import fast, flow, polish, pyramid, windows
from napari_teamseg._core.paper import graph_cut


def energy_of(codes, costs, weights, labels, diagonal=False):
    return graph_cut.energy(codes, costs, graph_cut.links(weights, codes.shape, diagonal), labels)


def scene(shape, k, size, contrast=0.8, seed=0):
    """Blobs of k regions, each with its own histogram over 32 codes."""
    rng = np.random.default_rng(seed)
    truth = np.argmax([ndimage.gaussian_filter(rng.normal(size=shape), size) for _ in range(k)], 0)
    histograms = np.exp(contrast * rng.normal(size=(k, 32)))
    histograms /= histograms.sum(axis=1, keepdims=True)
    codes = np.zeros(shape, np.uint16)
    for region in range(k):
        inside = truth == region
        codes[inside] = rng.choice(32, inside.sum(), p=histograms[region])
    costs = -np.log(histograms.T)
    return codes, (costs - costs.min(axis=1, keepdims=True)).astype(np.float32)


def naive_energies(codes, costs, weights, labellings, diagonal=False):
    """The energy of each of a stack of labellings, pixel by pixel. Diagonals: square pixels."""
    edges = {(1, 0, 0): weights[0], (0, 1, 0): weights[1], (0, 0, 1): weights[2]}
    if diagonal:
        edges[0, 1, 0] = edges[0, 0, 1] = weights[1] * (math.sqrt(2) - 1)
        edges[0, 1, 1] = edges[0, 1, -1] = weights[1] * (1 - math.sqrt(0.5))
    total = np.zeros(len(labellings))
    for here in np.ndindex(codes.shape):
        own = labellings[:, *here].astype(int)
        total += np.where(own > 0, costs[codes[here], own - 1], 0)
        for offset, weight in edges.items():
            there = np.add(here, offset)
            if (there >= 0).all() and (there < codes.shape).all():
                other = labellings[:, *there]
                total += weight * ((own != other) & (own > 0) & (other > 0))
    return total


def tiny(seed, k, shapes):
    rng = np.random.default_rng(seed)
    shape = shapes[seed % len(shapes)]
    codes = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    costs = rng.random((codes.size, k)).astype(np.float32)
    valid = rng.random(shape) > 0.2 if seed % 3 == 0 else None
    return codes, costs, tuple(rng.uniform(0.02, 0.4, 3)), valid


def every_labelling(shape, k, valid=None):
    labellings = np.array(list(itertools.product(range(1, k + 1), repeat=math.prod(shape))))
    return labellings.reshape(-1, *shape) * (1 if valid is None else valid)


def whole_graph_energy(codes, costs, weights, valid=None, diagonal=False):
    neighbours = graph_cut.links(weights, codes.shape, diagonal)
    start = graph_cut.cheapest(codes, costs, valid)
    labels = graph_cut.solve(codes, costs, neighbours, start, "expansion", SILENT)
    return energy_of(codes, costs, weights, labels, diagonal)


@pytest.fixture
def small_windows(monkeypatch):
    """Many windows on a small grid."""
    monkeypatch.setattr(windows, "FLAT_BYTES", 0)
    monkeypatch.setattr(windows, "VOLUME_BYTES", 0)
    monkeypatch.setattr(windows, "FLAT_WIDTH", 128)
    monkeypatch.setattr(windows, "VOLUME_WIDTH", 64)


@pytest.mark.parametrize("diagonal", [False, True])
def test_energy_equals_a_naive_loop(diagonal):
    codes, costs = scene((3, 5, 6), 3, 1)
    labellings = np.random.default_rng(0).integers(0, 4, (5, *codes.shape), dtype=np.uint8)
    weights = (0.3, 0.7, 0.7 if diagonal else 1.1)
    found = [energy_of(codes, costs, weights, labels, diagonal) for labels in labellings]
    assert found == pytest.approx(naive_energies(codes, costs, weights, labellings, diagonal))


@pytest.mark.parametrize("form", ["default", "diagonal", "swap", "expansion"])
def test_two_labels_equal_brute_force(form):
    for seed in range(20):
        codes, costs, weights, valid = tiny(seed, 2, [(1, 3, 4), (2, 2, 3), (1, 1, 9), (1, 9, 1)])
        diagonal = form == "diagonal"
        if diagonal:
            weights = (weights[0], weights[1], weights[1])
        if form in ("swap", "expansion"):
            labels = cut.whole_graph(codes, costs, weights, moves=form, valid=valid)
        else:
            labels = cut.minimise(codes, costs, weights, valid=valid, diagonal=diagonal)
        labellings = every_labelling(codes.shape, 2, valid)
        best = naive_energies(codes, costs, weights, labellings, diagonal).argmin()
        np.testing.assert_array_equal(labels, labellings[best])


def test_two_labels_equal_one_grid_cut_of_pymaxflow():
    codes, costs = scene((1, 100, 120), 2, 6, contrast=0.3)
    graph = maxflow.GraphFloat()
    nodes = graph.add_grid_nodes(codes.shape[1:])
    graph.add_grid_edges(nodes, 1.5)
    graph.add_grid_tedges(nodes, costs[codes[0], 1], costs[codes[0], 0])
    labels = cut.minimise(codes, costs, (1.5,) * 3)
    assert energy_of(codes, costs, (1.5,) * 3, labels) == pytest.approx(graph.maxflow(), rel=1e-9)


@pytest.mark.parametrize("moves", ["swap", "expansion"])
def test_moves_end_where_no_move_of_their_kind_helps(moves):
    for seed in range(12):
        codes, costs, weights, valid = tiny(seed, 4, [(1, 3, 3), (2, 2, 2)])
        labels = cut.whole_graph(codes, costs, weights, moves=moves, valid=valid)
        choices = every_labelling(codes.shape, 2) == 2
        reached = energy_of(codes, costs, weights, labels)
        for alpha, beta in itertools.permutations(range(1, 5), 2):
            if moves == "swap":
                others = np.where(
                    np.isin(labels, (alpha, beta)), np.where(choices, alpha, beta), labels
                )
            else:
                others = np.where(choices & (labels > 0), alpha, labels)
            assert reached <= naive_energies(codes, costs, weights, others).min() + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_no_move_raises_the_energy(seed):
    rng = np.random.default_rng(seed)
    codes, costs = scene((1 + seed % 2, 20, 25), 4, 2, seed=seed)
    neighbours = graph_cut.links(tuple(rng.uniform(0.1, 2, 3)), codes.shape, diagonal=seed > 1)
    for alpha, beta in itertools.permutations(np.arange(1, 5, dtype=np.uint8), 2):
        labels = rng.integers(0, 5, codes.shape, dtype=np.uint8)
        pair = np.isin(labels, (alpha, beta))
        swap = np.where(pair, alpha, labels), np.where(pair, beta, labels)
        for off, on in (swap, (labels, np.where(labels > 0, alpha, labels))):
            moved = graph_cut.move(codes, costs, neighbours, off, on)
            before, after = (graph_cut.energy(codes, costs, neighbours, x) for x in (labels, moved))
            assert after < before


@pytest.mark.parametrize("batch", [16, 8192])
@pytest.mark.parametrize("seed", range(6))
def test_polishing_never_raises_the_energy(seed, batch, monkeypatch):
    monkeypatch.setattr(polish, "BATCH", batch)
    rng = np.random.default_rng(seed)
    codes, costs = scene((1 + 2 * (seed % 2), 12, 14), 4, 2, seed=seed)
    level = pyramid.build(codes, costs, (1.0, 1.0, 2.0), None, seed > 2, (0, 0, 0), SILENT)[0]
    rows = np.pad(codes + 1, 1).astype(np.int32)
    neighbours = list(zip(level.offsets, level.weights, strict=True))
    labels = np.pad(rng.integers(1, 5, codes.shape, dtype=np.uint8), 1)
    energies = [graph_cut.energy(rows, level.table, neighbours, labels)]
    for _ in range(30):
        rivals = (labels + rng.integers(0, 3, labels.shape, dtype=np.uint8)) % 4 + 1
        rivals *= (labels > 0) & (rng.random(labels.shape) < 0.8)
        polish.polish(level, rows, labels, rivals)
        energies.append(graph_cut.energy(rows, level.table, neighbours, labels))
    assert (np.diff(energies) <= 0).all()
    assert energies[-1] < 0.7 * energies[0]


@pytest.mark.parametrize("seed", range(30))
def test_max_flow_finds_the_smallest_of_the_cheapest_sets(seed):
    rng = np.random.default_rng(seed)
    nodes = np.pad(np.arange(1, 13, dtype=np.int32).reshape(3, 4), 1)
    beside = nodes[1:-1, 2:], nodes[1:-1, :-2], nodes[2:, 1:-1], nodes[:-2, 1:-1]
    heads = np.pad(np.stack(beside, axis=2).reshape(12, 4), [(1, 0), (0, 0)])
    room = rng.integers(0, 4, heads.shape, dtype=np.int32) * (heads > 0)
    excess = np.append(0, rng.integers(-5, 6, 12)).astype(np.int32)
    sets = (2 * np.arange(2**12)[:, None] >> np.arange(13) & 1).astype(bool)
    prices = sets @ excess + (room * (~sets[:, :, None] & sets[:, heads])).sum(axis=(1, 2))
    smallest = sets[prices == prices.min()].all(axis=0)
    np.testing.assert_array_equal(flow.sink_side(excess, heads, room)[1:], smallest[1:])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 700, 900), (12, 150, 300)])
def test_passing_over_absent_pixels_changes_no_label(shape, monkeypatch):
    codes, costs = scene(shape, 3, 10)
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape[1:]), 30)
    valid = np.broadcast_to(field > np.quantile(field, 0.8), shape).copy()
    found = cut.minimise(codes, costs, (3, 3, 3), valid=valid, diagonal=True)
    monkeypatch.setattr(pyramid.Area, "cropped", lambda _, box, cell=1: box)
    everywhere = cut.minimise(codes, costs, (3, 3, 3), valid=valid, diagonal=True)
    np.testing.assert_array_equal(found, everywhere)


def test_polishing_two_labels_everywhere_is_the_exact_cut():
    codes, costs = scene((1, 40, 50), 2, 3)
    level = pyramid.build(codes, costs, (1.0, 1.0, 1.0), None, False, (0, 0, 0), SILENT)[0]
    rows = np.pad(codes + 1, 1).astype(np.int32)
    labels = (rows > 0).astype(np.uint8)
    polish.polish(level, rows, labels, 2 * labels)
    found = energy_of(codes, costs, (1, 1, 1), labels[1:-1, 1:-1, 1:-1])
    assert found == pytest.approx(whole_graph_energy(codes, costs, (1, 1, 1)), rel=1e-5)


@pytest.mark.parametrize("axis", [1, 2])
def test_message_passing_solves_a_chain_as_dynamic_programming_does(axis):
    plain = replace(cut.THOROUGH, final_gains=(1.0,), max_flow=False)
    shape = (1, 250, 1) if axis == 1 else (1, 1, 250)
    codes, costs = scene(shape, 5, 6)
    best = np.zeros(5)
    for code in codes.ravel():
        best = np.minimum(best, best.min() + 1.5) + costs[code]
    labels = cut.minimise(codes, costs, (1.5,) * 3, effort=plain)
    assert energy_of(codes, costs, (1.5,) * 3, labels) == pytest.approx(best.min(), rel=1e-4)


@pytest.mark.parametrize("weight", [1.0, 3.0])
def test_the_fast_cut_is_within_a_thousandth_of_pymaxflows_expansion(weight, small_windows):
    codes, costs = scene((1, 190, 210), 4, 12)
    theirs = maxflow.aexpansion_grid(costs[codes[0]].astype(float), weight * (1 - np.eye(4)))
    weights = (weight,) * 3
    ours = energy_of(codes, costs, weights, cut.minimise(codes, costs, weights))
    assert ours <= 1.001 * energy_of(codes, costs, weights, (theirs[None] + 1).astype(np.uint8))


@pytest.mark.parametrize("shape", [(1, 190, 210), (21, 70, 50)])
@pytest.mark.parametrize(
    ("effort", "weight"),
    [
        pytest.param(cut.QUICK, 1.0, id="quick, 1"),
        pytest.param(cut.QUICK, 3.0, id="quick, 3"),
        pytest.param(cut.QUICK_FOR_SCORES, 1.0, id="for scores, 1"),
        pytest.param(cut.QUICK_FOR_SCORES, 1.5, id="for scores, 1.5"),
        pytest.param(cut.QUICK_IN_STEPS, 1.0, id="in steps, 1"),
        pytest.param(cut.QUICK_IN_STEPS, 3.0, id="in steps, 3"),
    ],
)
def test_a_quick_cut_is_within_a_hundredth_of_the_expansion(shape, weight, effort, small_windows):
    codes, costs = scene(shape, 4, 12)
    theirs = maxflow.aexpansion_grid(costs[codes].astype(float), weight * (1 - np.eye(4)))
    weights = (weight,) * 3
    labels = cut.minimise(codes, costs, weights, effort=effort)
    best = energy_of(codes, costs, weights, (theirs + 1).astype(np.uint8))
    assert energy_of(codes, costs, weights, labels) <= 1.01 * best


@pytest.mark.parametrize(
    ("shape", "k", "size", "weights", "diagonal", "masked"),
    [
        ((1, 131, 157), 3, 12, (4, 4, 4), True, False),
        ((1, 131, 157), 3, 8, (1, 0.5, 3), False, True),
        ((1, 131, 157), 3, 8, (1, 3, 0.5), True, True),
        ((1, 131, 157), 2, 8, (1, 1, 1), False, False),
        ((1, 60, 70), 20, 5, (1, 1, 1), True, False),
        ((41, 39, 23), 3, 4, (0.7, 0.7, 0.7), False, True),
        ((7, 45, 67), 3, (1, 6, 6), (0.2, 1.5, 1.5), True, False),
        ((3, 50, 60), 3, (0, 6, 6), (0, 1, 1), False, False),
        ((70, 1, 70), 3, 6, (1, 1, 1), True, False),
    ],
)
def test_volumes_masks_and_unequal_weights(
    shape, k, size, weights, diagonal, masked, small_windows
):
    codes, costs = scene(shape, k, size)
    valid = None
    if masked:
        valid = np.random.default_rng(1).random(shape) > 0.1
        valid[:, 10:20, 5:] = False
        codes[~valid] = 65535
    labels = cut.minimise(codes, costs, weights, valid=valid, diagonal=diagonal)
    np.testing.assert_array_equal(labels > 0, True if valid is None else valid)
    found = energy_of(codes, costs, weights, labels, diagonal)
    assert found <= 1.001 * whole_graph_energy(codes, costs, weights, valid, diagonal)


@pytest.mark.parametrize("seed", range(25))
def test_any_shape_gives_back_clear_regions(seed, small_windows):
    rng = np.random.default_rng(seed)
    depth = rng.choice([1, 1, 2, 5, 45])
    shape = (depth, *rng.choice([1, 2, 31, 60, 61, 62, 63, 64, 65, 124, 125, 141], 2))
    truth = rng.integers(0, 5, shape, dtype=np.uint16)
    valid = rng.random(shape) > 0.3
    costs = (7 * (1 - np.eye(5))).astype(np.float32)  # more than all of a pixel's edges
    origin = tuple(int(place) for place in rng.integers(0, 1000, 3))
    labels = cut.minimise(truth, costs, (1, 1, 1), valid=valid, diagonal=seed % 2, origin=origin)
    np.testing.assert_array_equal(labels, (truth + 1) * valid)


def test_a_line_of_left_out_pixels_separates_its_two_sides():
    codes = np.zeros((1, 80, 300), np.uint16)
    codes[..., 201:] = 1
    valid = np.ones(codes.shape, bool)
    valid[..., 200] = False
    costs = np.array([[0, 1, 1], [0.01, 0, 0.01]], np.float32)
    assert (cut.minimise(codes, costs, (3, 3, 3), diagonal=True) == 1).all()
    labels = cut.minimise(codes, costs, (3, 3, 3), valid=valid, diagonal=True)
    np.testing.assert_array_equal(labels, (codes + 1) * valid)


@pytest.mark.parametrize("effort", [cut.THOROUGH, cut.QUICK], ids=["thorough", "quick"])
def test_weak_evidence_and_a_large_weight_give_a_round_disc(effort):
    y, x = np.mgrid[:700, :700] - 349.5
    disc = np.hypot(y, x) < 250
    evidence = np.where(disc, 0.25, -0.25) * 1.6 + np.random.default_rng(0).normal(size=disc.shape)
    costs = np.stack([evidence.ravel(), np.zeros(disc.size)], axis=1).astype(np.float32)
    codes = np.arange(disc.size, dtype=np.int32).reshape(1, 700, 700)

    def worst_error(diagonal):
        labels = cut.minimise(codes, costs, (30, 30, 30), diagonal=diagonal, effort=effort)
        return np.abs(np.hypot(y, x) - 250)[(labels[0] == 2) != disc].max()

    assert worst_error(diagonal=True) < 6 < worst_error(diagonal=False)


def test_a_straight_border_costs_its_length():
    y, x = np.mgrid[:400, :400] - 199.6
    codes, costs = np.zeros((1, 400, 400), np.uint16), np.zeros((1, 2), np.float32)
    for degrees in range(0, 180, 15):
        sin, cos = math.sin(math.radians(degrees)), math.cos(math.radians(degrees))
        labels = (1 + (y * cos + x * sin > 0.1)).astype(np.uint8)[None]
        for high in (1.0, 3.0):  # a pixel's height; edges weigh as much as the side they cross
            length = 400 / max(abs(sin), abs(cos)) * math.hypot(cos, high * sin)
            ratio = energy_of(codes, costs, (0, 1, high), labels, diagonal=True) / length
            assert 0.99 < ratio < (1.01 if degrees % 45 == 0 else 1.09 if high == 1 else 1.25)


@pytest.mark.parametrize("weight", [0.5, 30, 1000])
def test_single_pixels_with_a_huge_cost_keep_their_label(weight):
    codes, costs = scene((1, 150, 400), 3, 20)
    hints = np.random.default_rng(0).integers(-400, 3, codes.shape)
    codes[hints >= 0] = 32 + hints[hints >= 0]
    costs = np.vstack([costs, 1e6 * (1 - np.eye(3))]).astype(np.float32)
    labels = cut.minimise(codes, costs, (weight,) * 3, diagonal=True)
    np.testing.assert_array_equal(labels[hints >= 0], hints[hints >= 0] + 1)


@pytest.mark.parametrize("weight", [0, 1e-320, 1e-9, 1e3, 1e6, 1e300])
def test_extreme_weights(weight):
    codes, costs = scene((1, 200, 230), 3, 20, seed=3)
    costs = np.roll(costs, 2 - costs[codes].sum(axis=(0, 1, 2)).argmin(), axis=1)
    expected = costs.argmin(axis=1)[codes] + 1 if weight < 1 else 3
    np.testing.assert_array_equal(cut.minimise(codes, costs, (weight,) * 3), expected)


def test_one_label_equal_costs_and_nothing_valid():
    codes, costs = scene((1, 50, 60), 3, 5)
    assert (cut.minimise(codes, costs[:, :1], (1, 1, 1)) == 1).all()
    assert (cut.whole_graph(codes, costs[:, :1], (1, 1, 1)) == 1).all()
    assert (cut.minimise(codes, 0 * costs, (1, 1, 1)) == 1).all()
    for solve in (cut.minimise, cut.whole_graph):
        assert not solve(codes, costs, (1, 1, 1), valid=np.zeros(codes.shape, bool)).any()


@pytest.mark.parametrize("solve", [cut.minimise, cut.whole_graph])
def test_byte_order_and_strides_do_not_matter(solve):
    codes, costs = scene((1, 50, 60), 3, 5)
    odd = np.asfortranarray(codes.astype(">i8"))
    odd.flags.writeable = False
    found = solve(odd, np.asfortranarray(costs.astype(">f8")), (1, 1, 1))
    np.testing.assert_array_equal(found, solve(codes, costs, (1, 1, 1)))


@pytest.mark.parametrize("solve", [cut.minimise, cut.whole_graph])
def test_bad_input_is_refused(solve):
    codes, costs = scene((1, 50, 60), 3, 5)
    for wrong in (codes + 1, codes.astype(int) - 1):
        with pytest.raises(ValueError, match="from 0 to 31"):
            solve(wrong, costs, (1, 1, 1))
    with pytest.raises(ValueError, match="finite"):
        solve(codes, costs * np.nan, (1, 1, 1))
    for weight in (-1, np.nan, np.inf):
        with pytest.raises(ValueError, match="smoothness"):
            solve(codes, costs, (1, weight, 1))
    with pytest.raises(ValueError, match="mask"):
        solve(codes, costs, (1, 1, 1), valid=np.ones((1, 60, 50), bool))


@pytest.mark.parametrize("shape", [(1, 500, 600), (50, 60, 70)])
def test_labels_do_not_depend_on_the_threads(shape, small_windows, monkeypatch):
    codes, costs = scene(shape, 4, 5, contrast=0.6)
    found = []
    for count in "1", "2", "5":
        monkeypatch.setenv("NUMBA_NUM_THREADS", count)
        found.append(cut.minimise(codes, costs, (1, 1, 1), diagonal=True))
    assert len(np.unique(found[0])) == 4
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)


@pytest.mark.parametrize(
    ("shape", "size", "contrast", "weight", "axis"),
    [
        ((1, 600, 700), 8, 0.5, 1, 1),
        ((1, 600, 700), 25, 0.8, 8, 2),
        ((1, 700, 700), 50, 1.2, 30, 1),
        ((128, 60, 70), 6, 0.8, 1, 0),
    ],
)
@pytest.mark.slow
def test_tiles_with_their_reach_get_the_labels_of_the_whole(shape, size, contrast, weight, axis):
    codes, costs = scene(shape, 3, size, contrast)
    weights, step = (weight,) * 3, ALIGN[axis]
    border, reach = shape[axis] // 2 // step * step, cut.reach(weights)[axis]
    start = (border - reach) // step * step

    def part(first, stop):
        tile = codes.take(range(first, stop), axis)
        origin = tuple(first * (axis == other) for other in range(3))
        labels = cut.minimise(tile, costs, weights, diagonal=True, origin=origin)
        return np.moveaxis(labels, axis, 0)

    whole = part(0, shape[axis])
    tiled = [part(0, border + reach)[:border], part(start, shape[axis])[border - start :]]
    same = np.concatenate(tiled) == whole
    assert len(np.unique(whole[border])) > 1
    assert same.mean() >= 0.999
    assert same[border - 8 : border + 8].mean() >= 0.999


def test_up_to_weight_12_the_overlap_of_a_large_tile_is_under_a_fifth_of_its_work():
    assert (2048 / (2048 + 2 * cut.reach((12, 12, 12))[1])) ** 2 >= 0.8
    assert max(cut.reach((1e6, 1e6, 1e6))) == 512


@pytest.mark.parametrize(
    ("shape", "k"), [((1, 2000, 2000), 4), ((1, 700, 700), 32), ((60, 130, 130), 4)]
)
@pytest.mark.slow
def test_memory_stays_within_its_estimate(shape, k):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 32, shape, dtype=np.uint16)
    costs = rng.random((32, k), dtype=np.float32)
    with threads.single_threaded():
        cut.minimise(codes[:, :40, :40], costs, (0.1,) * 3, diagonal=True)  # compiles
        tracemalloc.start()
        try:
            cut.minimise(codes, costs, (0.1,) * 3, diagonal=True)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert peak <= cut.bytes_needed(shape, k) <= 2 * peak
        assert cut.bytes_needed((1, 3000, 3000), 4) < 15 * 3000**2


def test_graphs_stay_small_however_much_is_in_doubt(monkeypatch):
    sizes = []

    def spy(excess, heads, room):
        sizes.append(len(excess) - 1)
        return flow.sink_side(excess, heads, room)

    monkeypatch.setattr(polish, "sink_side", spy)
    monkeypatch.setattr(fast, "DOUBT", 2.0)
    codes, costs = scene((1, 200, 200), 3, 10)
    cut.minimise(codes, costs, (2, 2, 2))
    assert sum(sizes) > 0.9 * codes.size
    assert max(sizes) == polish.BATCH


def test_progress_rises_to_one_and_can_cancel(small_windows):
    codes, costs = scene((1, 400, 400), 3, 10)
    seen = []
    with threads.single_threaded():
        cut.minimise(codes, costs, (1, 1, 1), progress=Progress(seen.append))
    assert np.diff(seen).min() > -1e-12
    assert np.diff(seen).max() < 0.1
    assert seen[-1] == 1

    def cancel(fraction):
        if fraction > 0.2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cut.minimise(codes, costs, (1, 1, 1), progress=Progress(cancel))
