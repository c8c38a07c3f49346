import math

import numpy as np
import pytest

import jswarm
from jswarm import Constraint

BOX = [(-2, 2), (-5, 5)]


def solve(fn, lower, upper, bounds=BOX, **keywords):
    """Two inequalities on the host, so that all such systems share their programs."""
    box = jswarm.blackbox(lambda x: np.stack(fn(*x.T), axis=1), vectorized=True)
    return jswarm.solve_inequalities(Constraint(box, lower, upper), bounds, **keywords)


def lecture(x, y):
    return x * x + y * y, x + y


def speck(x, y):
    return (x - 1) ** 2 + (y - 3) ** 2, x


@pytest.mark.parametrize("fitness", ["violation", "sign"])
def test_the_lectures_example_is_solved_strictly(fitness):
    for seed in range(5):
        result = solve(lecture, [None, 0], [1, 1], fitness=fitness, seed=seed)
        disc, strip = lecture(*result.x)
        assert disc < 1 and 0 < strip < 1
        assert result.success and result.violation == 0 and "strictly inside" in result.message
        assert result.fun == -1 if fitness == "sign" else -0.5 <= result.fun < -0.1
        assert len(result.history) == result.nit


def test_only_the_graded_fitness_finds_a_speck():
    found = solve(speck, None, [1e-10, 5])
    assert found.success and speck(*found.x)[0] < 1e-10
    lost = solve(speck, None, [1e-10, 5], fitness="sign")
    assert not lost.success and lost.fun == 1
    assert lost.violation == pytest.approx(speck(*lost.x)[0] - 1e-10)


def test_the_answer_keeps_off_the_walls():
    result = solve(lambda x, y: (x, y), [1.999, 4.999], None)
    assert 1.999 < result.x[0] < 2 and 4.999 < result.x[1] < 5


def test_no_solution_gives_the_least_violation():
    result = solve(lambda x, y: (x, x), [None, 1], [-1, None], method="pso")
    assert not result.success and result.violation == pytest.approx(2)
    assert "least violation is 2" in result.message


def test_a_solution_without_an_inside():
    result = solve(lambda x, y: (x, x), [None, 1], [1, None], method="pso")
    assert result.success and result.x[0] == 1 and "on the edge" in result.message


def test_nan_is_no_solution():
    part = solve(lambda x, y: (np.where(x < 1.5, np.nan, -1), y), None, 0)
    assert part.success and part.x[0] >= 1.5
    none = solve(lambda x, y: (np.nan * x, y), None, 0, method="pso")
    assert not none.success and "NaN" in none.message


def test_every_point_is_counted_within_the_budget():
    seen = []

    def fn(x, y):
        seen.extend(x)
        return lecture(x, y)

    result = solve(fn, [None, 0], [1, 1], max_evals=210)
    assert result.nfev == len(seen) - 1 <= 210  # One call finds the constraint's size.


def test_equalities_integers_and_args():
    plane = Constraint(lambda x, total: x.sum() - total, 0, 0)
    ordered = Constraint(lambda x, _: x[1:] - x[:-1], 1, None)
    result = jswarm.solve_inequalities(
        [plane, ordered], [(0, 9)] * 3, args=(7.5,), integrality=[True, False, False]
    )
    assert result.success and result.x[0] in (0, 1)
    assert abs(result.x.sum() - 7.5) <= 1e-6 and np.diff(result.x).min() > 1


def test_one_variable_on_the_host_warns_once():
    with pytest.warns(UserWarning, match="called on the host") as caught:
        result = jswarm.solve_inequalities(Constraint(math.sin, 0.999, None), (0, 3))
    assert math.sin(result.x) > 0.999
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.slow
def test_hybrid_takes_over_where_pso_stalls():
    def needle(x, y):
        return (1e4 * (y - x - 0.1)) ** 2 + (x + y - 1.3) ** 2, x

    assert not solve(needle, None, [1e-10, 5], method="pso").success
    result = solve(needle, None, [1e-10, 5])
    assert result.success and len(result.history) == result.nit


@pytest.mark.parametrize(
    ("constraints", "keywords", "error", "message"),
    [
        ([], {}, ValueError, "at least one Constraint"),
        ([abs], {}, TypeError, r"constraints\[0\] must be a jswarm.Constraint"),
        (Constraint(lambda x: x[0] > 1), {}, TypeError, "True or False"),
        (Constraint(abs), {"fitness": "signs"}, ValueError, "Did you mean 'sign'"),
        (Constraint(abs), {"method": "spo"}, ValueError, "method="),
        (Constraint(abs), {"sead": 1}, TypeError, "Did you mean 'seed'"),
    ],
)
def test_mistakes_are_named(constraints, keywords, error, message):
    with pytest.raises(error, match=message):
        jswarm.solve_inequalities(constraints, BOX, **keywords)
