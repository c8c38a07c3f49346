"""The compiled loop: pure functions that start a run and advance it by some steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.drivers.protocol import Standing, as_key, host_calls, maximizes
from jswarm.drivers.stopping import Rules, Status, Watch

CAPACITY = 1024
"""The most steps of one call from the host, which is the length of its history buffer."""


class Carry(NamedTuple):
    """An algorithm's state, with what the stop rules remember and have decided."""

    state: Any
    watch: Watch | None
    status: Array


def _judged(algorithm: Any, rules: Rules | None, state: Any, watch: Watch | None) -> Carry:
    status = jnp.zeros((), jnp.int32)
    if rules is not None and watch is not None:
        status = rules.verdict(algorithm, state, watch)
    if host_calls(algorithm) and hasattr(state, "cut_short"):
        status = jnp.where(state.cut_short, np.int32(Status.INTERRUPTED), status)
    return Carry(state, watch, status)


def start(algorithm: Any, rules: Rules | None, key: Any) -> Carry:
    """A new run."""
    state = algorithm.init(as_key(key))
    Standing.of(algorithm, state)  # Refuses a state without a best point.
    return _judged(algorithm, rules, state, None if rules is None else Watch.of(algorithm, state))


def take_up(algorithm: Any, rules: Rules | None, state: Any) -> Carry:
    """A run that carries on from a state, however that one had ended."""
    if rules is None:
        return Carry(state, None, jnp.zeros((), jnp.int32))
    watch = Watch.of(algorithm, state)
    return Carry(state, watch, rules.verdict(algorithm, state, watch))


def _shown(algorithm: Any, state: Any) -> Array:
    """A run's entry in ``history``: its best value, or the worst there is while infeasible."""
    value, violation = Standing.of(algorithm, state)
    if jnp.issubdtype(value.dtype, jnp.floating):
        value = jnp.where(violation == 0, value, jnp.inf)
    return -value if maximizes(algorithm) else value  # type: ignore[no-any-return]


def advance(
    algorithm: Any, rules: Rules | None, carry: Carry, steps: Any, capacity: int = CAPACITY
) -> tuple[Carry, Array, Array]:
    """Make up to ``steps`` steps: the carry, ``capacity`` entries of history, and the steps made.

    Entries past the last step repeat its value.
    """

    def step(loop: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        carry, history, done = loop
        state = algorithm.step(carry.state)
        watch = None if carry.watch is None else carry.watch.after(algorithm, state)
        history = jax.lax.dynamic_update_index_in_dim(history, _shown(algorithm, state), done, 0)
        return _judged(algorithm, rules, state, watch), history, done + 1

    def going(loop: tuple[Carry, Array, Array]) -> Array:
        return (loop[2] < steps) & (loop[0].status == Status.RUNNING)  # type: ignore[no-any-return]

    shown = jax.eval_shape(_shown, algorithm, carry.state)
    loop = carry, jnp.zeros(max(capacity, 1), shown.dtype), jnp.zeros((), jnp.int32)
    if rules is None and not host_calls(algorithm):
        # No seed stops before another, so under vmap nothing has to be masked.
        carry, history, done = jax.lax.fori_loop(0, steps, lambda _, loop: step(loop), loop)
    else:
        carry, history, done = jax.lax.while_loop(going, step, loop)
    made = jnp.arange(len(history), dtype=jnp.int32) < done
    return carry, jnp.where(made, history, _shown(algorithm, carry.state))[:capacity], done


@functools.cache
def compiled(function: Callable[..., Any], in_axes: Any = None) -> Callable[..., Any]:
    """One shared ``jit`` of a function, under ``vmap`` if there are axes, tuned for a CPU."""
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        options["xla_cpu_prefer_vector_width"] = 512
        if jax.__version_info__ < (0, 11):  # Half the compile time; later versions have no choice.
            options["xla_cpu_use_fusion_emitters"] = False
    if in_axes is not None:
        function = jax.vmap(function, in_axes)
    return jax.jit(function, compiler_options=options)


def inside_transformation(*trees: Any) -> bool:
    """Whether the caller is being traced, even if all that it passed is constant."""
    leaves = [*jax.tree.leaves(trees), jax.device_put(np.int32(0))]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
