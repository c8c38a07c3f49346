"""One step down the gradient for each of several particles, by a step size or by optax."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.parts.velocity import coefficient, value_at
from jswarm.pytree import working_dtype


def _is_optax(descent: Any) -> bool:
    return hasattr(descent, "init") and hasattr(descent, "update")


def checked(descent: Any, dim: int) -> Any:
    """Check a step size, a schedule or an optax transformation, and make it fit to be a field."""
    expected = "descent must be a step size, a schedule, or a transformation like optax.adam(0.01)"
    try:
        if not _is_optax(descent):
            return coefficient("descent", descent)
        point = jax.ShapeDtypeStruct((dim,), working_dtype())
        jax.eval_shape(lambda x: descent.update(x, descent.init(x), x), point)
    except TypeError as error:
        raise TypeError(f"{expected} that needs only the gradient ({error})") from None
    return jax.tree.map(jax.tree_util.Partial, descent)


def fresh_memory(descent: Any, position: Array) -> Any:
    """The optax state of each particle, along the last axis."""
    return jax.vmap(descent.init, 1, -1)(position) if _is_optax(descent) else ()


def downhill(
    descent: Any, memory: Any, position: Array, gradient: Array, iteration: Array
) -> tuple[Array, Any]:
    """``-alpha grad f``, or optax's update, and the new memory.

    A particle whose gradient is not finite gets no move, and its memory sees a zero.
    """
    finite = jnp.isfinite(gradient).all(axis=0, keepdims=True)
    gradient = jnp.where(finite, gradient, 0)
    if _is_optax(descent):
        # Particle by particle, so that a norm, as in clipping, is each one's own.
        move, memory = jax.vmap(descent.update, -1, -1)(gradient, memory, position)
    else:
        move = -value_at(descent, iteration, gradient.dtype) * gradient
    return jnp.where(finite & jnp.isfinite(move), move, 0).astype(position.dtype), memory
