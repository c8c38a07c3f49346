import jax
import numpy as np
import optax

from jswarm.parts import descent_step

GRADIENT = np.array([[3.0, 0.3, np.inf], [4.0, 0.4, 1.0]], np.float32)


@jax.jit
def two_moves(descent, first, second):
    memory = descent_step.fresh_memory(descent, first)
    _, memory = descent_step.downhill(descent, memory, first, first, np.int32(0))
    return descent_step.downhill(descent, memory, first, second, np.int32(1))[0]


def test_a_schedule_acts_as_sgd():
    rate = optax.linear_schedule(0.4, 0.0, 2)
    for descent in (rate, optax.sgd(rate)):
        move = two_moves(descent_step.checked(descent, 2), np.ones((2, 3)), GRADIENT)
        np.testing.assert_allclose(move, [[-0.6, -0.06, 0], [-0.8, -0.08, 0]], rtol=1e-6)


def test_a_norm_is_each_particles_own_and_no_momentum_moves_one_without_a_gradient():
    descent = optax.chain(optax.clip_by_global_norm(1.0), optax.sgd(1.0, momentum=0.5))
    move = two_moves(descent_step.checked(descent, 2), np.full((2, 3), 0.2), GRADIENT)
    np.testing.assert_allclose(move, [[-0.7, -0.4, 0], [-0.9, -0.5, 0]], rtol=1e-6)
