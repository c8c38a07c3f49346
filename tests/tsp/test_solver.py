"""Most instances have twelve cities, so that they share one compiled program."""

import itertools
import signal

import jax
import numpy as np
import pytest

import jswarm
from jswarm import tsp

RANDOM = tsp.from_coordinates(np.random.default_rng(0).random((12, 2)))


def optimum(instance):
    """The shortest closed tour, by dynamic programming over subsets."""
    everyone = np.arange(instance.size)
    costs = instance.distance(everyone[:, None], everyone)
    best = np.full((2**instance.size, instance.size), np.inf)
    best[1, 0] = 0
    for subset in range(3, len(best), 2):
        last = everyone[1:][subset >> everyone[1:] & 1 == 1]
        best[subset, last] = (best[subset ^ 1 << last] + costs.T[last]).min(axis=1)
    return (best[-1] + costs[:, 0]).min()


@pytest.mark.parametrize("seed", range(3))
def test_small_instances_are_solved_exactly(seed):
    rng = np.random.default_rng(seed)
    half = np.where(rng.random((12, 12)) < 0.15, np.inf, rng.normal(size=(12, 12)))
    repeated = rng.integers(0, 3, (12, 2))
    for instance in (tsp.from_matrix(half + half.T), tsp.from_coordinates(repeated)):
        result = tsp.solve(instance, seed=seed)
        assert result.fun == instance.length(result.x) == pytest.approx(optimum(instance))
        assert (result.x[0], result.success, result.status.name) == (0, True, "STALLED")


def test_the_scale_changes_nothing():
    angles = np.random.default_rng(0).permutation(12) * np.pi / 6
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    results = [tsp.solve(tsp.from_coordinates(scale * circle)) for scale in (1e-3, 1, 1e3)]
    assert results[0].x.tolist() == results[1].x.tolist() == results[2].x.tolist()
    assert results[0].fun == pytest.approx(24e-3 * np.sin(np.pi / 12), rel=1e-12)


def test_a_seed_repeats_and_jax_is_left_as_it_was():
    def first_tours(seed):
        return tsp.solve(RANDOM, seed=seed, time_limit=0).state.positions.tolist()

    a, b = (tsp.solve(RANDOM, seed=5) for _ in range(2))
    jax.tree.map(np.testing.assert_array_equal, a.state, b.state)
    assert first_tours(5) != first_tours(6)
    assert (type(a.fun), type(a.x), jax.config.jax_enable_x64) == (float, np.ndarray, False)


def test_no_time_still_gives_a_tour_and_x0_is_not_lost():
    best = tsp.solve(RANDOM)
    result = tsp.solve(RANDOM, time_limit=0, x0=np.roll(best.x, 5))
    assert (result.x.tolist(), result.status.name) == (best.x.tolist(), "TIME_LIMIT")


def test_a_target_and_a_budget_end_the_search():
    assert tsp.solve(RANDOM, target=100).status.name == "TARGET"
    result = tsp.solve(RANDOM, max_evals=3000, options={"particles": 32})
    assert (result.nfev, result.status.name) == (32 + 2 * 1024, "MAX_EVALS")


def test_ctrl_c_keeps_the_best_tour_and_a_checkpoint_carries_on(tmp_path):
    def press(_):
        signal.raise_signal(signal.SIGINT)

    broken = tsp.solve(RANDOM, callback=press, checkpoint=tmp_path / "kept")
    assert (broken.status.name, broken.nit, broken.success) == ("INTERRUPTED", 1, False)
    assert broken.fun == RANDOM.length(broken.x)
    finished = tsp.solve(RANDOM, checkpoint=tmp_path / "kept")
    jax.tree.map(np.testing.assert_array_equal, finished.state, tsp.solve(RANDOM).state)
    with pytest.raises(ValueError, match="another search"):
        tsp.solve(tsp.from_coordinates(2 * RANDOM.coordinates), checkpoint=tmp_path / "kept")


def test_forbidden_edges_that_leave_no_tour():
    halves = np.arange(12) < 6
    result = tsp.solve(tsp.from_matrix(np.where(halves[:, None] == halves, 1, np.inf)))
    assert (result.success, result.fun, sorted(result.x)) == (False, np.inf, list(range(12)))
    assert "forbidden edges" in result.message


@pytest.mark.parametrize("costs", [[[7]], [[0, 1], [5, 0]]])
def test_one_or_two_cities(costs):
    result = tsp.solve(tsp.from_matrix(costs))
    assert (result.x.tolist(), result.fun) == ([0, 1][: len(costs)], 6 * (len(costs) - 1))


@pytest.mark.slow
def test_three_cities_go_the_cheap_way_round():
    for costs in itertools.permutations([1, 5]):
        instance = tsp.from_matrix([np.roll([0, *costs], shift) for shift in range(3)])
        assert tsp.solve(instance, x0=[0, 1, 2], options={"particles": 1}).fun == 3


@pytest.mark.slow
def test_five_cities_on_a_line():
    line = tsp.from_coordinates([(x, 0) for x in range(5)])
    assert tsp.solve(line).fun == 8
    assert tsp.solve(line.path(0, 4)).x.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_berlin52(data):
    result = tsp.solve(tsp.load(data / "tsplib" / "berlin52.tsp"), target=7542)
    assert (result.fun, result.status) == (7542, jswarm.Status.TARGET)


@pytest.mark.parametrize(
    ("instance", "options", "message"),
    [
        ("berlin52.tsp", {}, "instance must come from tsp.load"),
        (RANDOM, {"method": "memetic"}, "Did you mean 'memetic_pso'"),
        (RANDOM, {"timelimit": 1}, "Did you mean 'time_limit'"),
        (RANDOM, {"time_limit": -1}, "time_limit"),
        (RANDOM, {"seed": "a"}, "seed"),
        (RANDOM, {"options": ["particles"]}, "options must be a dictionary"),
        (RANDOM, {"x0": range(12), "options": {"x0": range(12)}}, "x0 is given twice"),
        (tsp.from_cost(lambda order: order[0], 3), {"method": "memetic_pso"}, "needs distances"),
    ],
)
def test_mistakes_are_named(instance, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tsp.solve(instance, **options)
