import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswarm

BOX = [(-5, 5)] * 2


def bowl(x, centre=0.0):
    return (x[0] - centre) ** 2 + (x[1] - centre) ** 2


def pso(fn, bounds=BOX, **keywords):
    return jswarm.minimize(fn, bounds, method="pso", **keywords)


def test_it_resolves_an_optimum_that_float32_cannot():
    result = pso(bowl, args=(1 + 1e-10,))
    assert result.x == pytest.approx(1 + 1e-10, abs=1e-12, rel=0)
    assert result.nfev < 20_000
    assert not jax.config.jax_enable_x64


def test_float32_on_request_and_one_point_at_a_time():
    result = pso(bowl, dtype="float32", options={"particles": 2}, max_evals=20)
    assert result.x.dtype == np.float32
    assert result.fun == pytest.approx(result.x @ result.x, rel=1e-5)


def test_a_result_of_one_whole_number_in_an_array_is_accepted():
    assert pso(lambda x: jnp.abs(x[:1]).astype(int) + 2).fun == 2


@pytest.mark.parametrize(
    "fn",
    [lambda x: math.cos(x[0]), lambda x: np.cos(x[0]), lambda x: x[0] / 5 if x[0] > 0 else -1.0],
)
def test_an_untraceable_function_runs_on_the_host_with_one_warning(fn):
    with pytest.warns(UserWarning, match="called on the host") as caught:
        assert pso(fn).fun == pytest.approx(-1)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_small_budget_gets_a_small_swarm():
    result = pso(jswarm.blackbox(bowl), max_evals=30)
    assert result.nfev <= 30
    assert result.nit >= 3


def test_a_missed_target_is_no_success():
    result = pso(bowl, args=(0.0,), target=-1)
    assert not result.success
    assert "target was not reached" in result.message


def test_minus_infinity_is_reported_as_unbounded():
    result = pso(jswarm.blackbox(lambda x: -math.inf if x[0] > 0 else 0.0))
    assert not result.success
    assert "unbounded" in result.message


def test_a_problem_stands_for_function_and_bounds():
    problem = jswarm.Problem(bowl, BOX, args=(1.0,))
    assert jswarm.minimize(problem, method="pso").x == pytest.approx([1, 1])
    assert jswarm.maximize(problem, method="pso").fun == 72


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"fn": lambda x: x}, ValueError, r"shape \(2,\); expected one number, \(\)"),
        ({"bounds": None}, TypeError, "function and its bounds"),
        ({"bounds": jswarm.Box([0] * 3, [1] * 4)}, ValueError, "bounds differ in shape"),
        ({"bounds": [(1, 0), (0, 1)]}, ValueError, "bounds need low <= high"),
        ({"bounds": [(0, math.nan), (0, 1)]}, ValueError, "bounds are NaN"),
        ({"bounds": [(0.2, 0.8)] * 2, "integrality": True}, ValueError, "no whole number"),
        ({"method": "hybird"}, ValueError, "Did you mean 'hybrid'"),
        ({"max_eval": 5}, TypeError, "Did you mean 'max_evals'"),
        ({"max_evals": 5, "options": {"particles": 10}}, ValueError, "max_evals=5 is less"),
        ({"seed": 0.5}, ValueError, "seed must be a whole number"),
        ({"dtype": int}, ValueError, "dtype="),
        ({"options": [1]}, TypeError, "options must be a dictionary"),
        ({"callback": 1}, TypeError, "callback must be a function"),
    ],
)
def test_mistakes_are_named(keywords, error, message):
    with pytest.raises(error, match=message):
        jswarm.minimize(**{"fn": bowl, "bounds": BOX} | keywords)
