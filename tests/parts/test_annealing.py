import jax
import numpy as np
import pytest

from jswarm.parts.annealing import Cooling, TypicalChange, accept


def test_a_typical_worsening_is_accepted_with_the_stated_chances():
    temperature = jax.jit(lambda cooling, at: cooling.temperature(at, np.float32))
    found = np.array(temperature(Cooling.of(0.7, 0.001, 11), np.array([0, 5, 10, 99])))
    assert np.exp(-1 / found[[0, 2, 3]]) == pytest.approx([0.7, 0.001, 0.001], rel=1e-4)
    assert found[1] ** 2 == pytest.approx(found[0] * found[2], rel=1e-4)


@pytest.mark.parametrize(
    ("mean", "expected"), [(0.0, [1, 1, 1, 0, 0, 1]), (0.1, [1, 1, 0, 0, 0, 1])]
)
def test_a_zero_mean_and_infinite_changes_leave_the_mean_finite(mean, expected):
    delta = np.array([-2, 0, 4, 4, np.inf, -np.inf], np.float32)
    chance = np.array([0.9, 0.9, 0.3, 0.4, 1e-9, 0.9], np.float32)
    accepted, typical = jax.jit(accept)(delta, chance, 1.0, TypicalChange(mean, 1.0))
    assert accepted.tolist() == expected
    sizes = [mean, *np.abs(delta[:4][np.array(expected[:4], bool)])]
    assert (typical.mean, typical.accepted) == pytest.approx((np.mean(sizes), len(sizes)))
