"""What a descent has learned of the inverse Hessian: BFGS, or L-BFGS with many variables."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.parts.matrices import MOST_DENSE, product

_PAIRS = 10
# BFGS soon corrects a model whose steps are too long, and only slowly one whose steps are too
# short. So it starts long, and grows whenever a step finds less curvature than it expected.
_FIRST_SCALE = 30.0
_MOST_GROWTH = 10.0


def _limited() -> Any:
    import optax  # Only large problems wait for this import.

    return optax.scale_by_lbfgs(_PAIRS)


def blank(slope: Array) -> Any:
    """No knowledge. All its entries are zero."""
    dim = len(slope)
    return jnp.zeros((dim, dim), slope.dtype) if dim <= MOST_DENSE else _limited().init(slope)


def solve(memory: Any, move: Array, change: Array, slope: Array) -> tuple[Any, Array]:
    """Learn that ``move`` changed the slope by ``change``; apply the inverse Hessian to ``slope``.

    A pair without positive curvature teaches nothing. With no knowledge, the product is zero.
    """
    bend = jnp.sum(move * change)
    if len(slope) > MOST_DENSE:
        primed = memory._replace(params=-move, updates=slope - change, count=memory.count + 1)
        step, learned = _limited().update(slope, primed, jnp.zeros_like(move))
        learned = learned._replace(count=primed.count)
        memory = jax.tree.map(lambda new: jnp.where(bend > 0, new, jnp.zeros_like(new)), learned)
        return memory, jnp.where(bend > 0, step, 0)
    first = _FIRST_SCALE * jnp.sum(move**2) / bend * jnp.eye(len(move), dtype=move.dtype)
    known = jnp.where(memory[0, 0] > 0, memory, first)
    expected = product(known, change)
    ratio = jnp.sum(change * expected) / bend
    growth = jnp.clip(1 / ratio, 1, _MOST_GROWTH)
    half = ((1 + growth * ratio) / 2 * move - growth * expected) / bend
    learned = growth * known + half[:, None] * move[None] + move[:, None] * half[None]
    memory = jnp.where(bend > 0, learned, memory)
    return memory, product(memory, slope)
