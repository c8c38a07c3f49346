"""What every algorithm promises, on the sizes that the docstrings' examples compile anyway."""

import jax
import numpy as np
import pytest

import jswarm
from jswarm import tsp
from jswarm.pytree import to_host

KEY = jax.random.key(3)
POINTS = np.random.default_rng(0).random((12, 2))
SIZES = {tsp.memetic_pso: 12, tsp.swap_pso: 5, tsp.swap_pso_sa: 5}
each_algorithm = pytest.mark.parametrize("make", SIZES)


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, to_host(a), to_host(b))


@each_algorithm
def test_the_best_is_a_true_tour_that_never_gets_worse(make):
    instance = tsp.from_coordinates(POINTS[: SIZES[make]])
    algorithm = make(instance)
    result = to_host(jswarm.run(algorithm, KEY, 6))
    assert result.fun.dtype == np.float32
    assert result.fun == pytest.approx(instance.length(result.x), rel=1e-6)
    assert (np.diff(result.history) <= 0).all()
    assert result.nfev == algorithm.init_cost + 6 * algorithm.step_cost
    assert (np.sort(result.state.positions) == np.arange(instance.size)).all()


@each_algorithm
def test_a_saved_state_carries_on_as_if_unbroken(make, tmp_path):
    algorithm = make(tsp.from_coordinates(POINTS[: SIZES[make]]))
    jswarm.save(tmp_path / "state", jswarm.run(algorithm, KEY, 2).state)
    resumed = jswarm.resume(algorithm, jswarm.load(tmp_path / "state", algorithm), 3)
    assert_same(resumed.state, jswarm.run(algorithm, KEY, 5).state)


@each_algorithm
def test_other_cities_and_coefficients_share_the_program(make):
    def signature(algorithm):
        return jax.tree.structure(algorithm), list(map(jax.typeof, jax.tree.leaves(algorithm)))

    a, b = (tsp.from_coordinates(scale * POINTS) for scale in (1, 7))
    assert signature(make(a)) == signature(make(b, social=0.25))


@pytest.mark.parametrize("make", [tsp.memetic_pso, tsp.swap_pso_sa])
def test_the_pair_lowers_for_accelerators(make):
    algorithm = make(tsp.from_coordinates(POINTS[: SIZES[make]]))
    first_step = jax.jit(lambda key: algorithm.step(algorithm.init(key)).best_value)
    program = jax.export.export(first_step, platforms=["cuda", "tpu"])(KEY).mlir_module()
    assert "stablehlo.while" in program
    assert "xla_cpu" not in program


@pytest.mark.slow
@pytest.mark.parametrize("make", [tsp.memetic_pso, tsp.swap_pso_sa])
def test_a_sweep_equals_single_runs(make):
    algorithm = make(tsp.from_coordinates(POINTS[: SIZES[make]]))
    keys = jax.random.split(KEY, 2)
    many = to_host(jswarm.sweep(algorithm, keys, 3))
    one = jswarm.run(algorithm, keys[1], 3)
    np.testing.assert_array_equal(many.state.positions[1], to_host(one.state).positions)
    np.testing.assert_allclose(many.history[1], one.history, rtol=1e-6)
