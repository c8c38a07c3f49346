import jax
import numpy as np
import pytest

from jswarm.tsp import swaps


def test_the_papers_worked_example():
    sequence = swaps.difference([2, 4, 5, 1, 3], [3, 1, 2, 5, 4])
    assert (np.array(sequence) + 1).tolist() == [[1, 3], [2, 5], [3, 4], [4, 5]]
    velocity = swaps.join(sequence, np.array([[1, 5], [2, 4]]) - 1)
    assert swaps.apply([4, 2, 5, 1, 3], velocity).tolist() == [4, 2, 1, 3, 5]


def test_adding_the_difference_arrives():
    p, q = np.random.default_rng(0).random((2, 300, 7)).argsort(axis=-1)
    q[0] = p[0]

    def arrive(p, q):
        sequence = swaps.difference(p, q)
        return swaps.apply(q, sequence), sequence

    arrived, sequences = map(np.array, jax.jit(jax.vmap(arrive))(p, q))
    np.testing.assert_array_equal(arrived, p)
    assert (sequences[0, :, 0] == sequences[0, :, 1]).all()
    assert (sequences[..., 0] <= sequences[..., 1]).all()


def test_a_coefficient_is_the_chance_of_each_swap():
    sequence = np.tile([0, 1], (4000, 1))
    scale = jax.jit(swaps.scale)
    shares = [np.mean(np.array(scale(jax.random.key(0), c, sequence))[:, 1]) for c in (0.3, 1.5)]
    assert shares == [pytest.approx(0.3, abs=0.03), 1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: swaps.difference([0, 1], [0, 1, 2]), "one length"),
        (lambda: swaps.difference([0, 0], [0, 0]), "each once"),
        (lambda: swaps.apply([0, 1], [[1, 2]]), "from 0 to 1"),
        (lambda: swaps.join([1, 2]), r"shape \(capacity, 2\)"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
