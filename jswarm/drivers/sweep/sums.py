"""Sums written out row by row, which a CPU then adds up for many particles at once.

XLA vectorises a sum along its own terms. An objective's terms lie a row of particles apart, so it
fetches them one by one, and that takes a third of a whole step. The rewritten step adds up the same
terms, in an order that does not depend on the compiler.
"""

import functools
import operator
from typing import Any

import jax
from jax.extend import core

from jswarm.drivers import loop
from jswarm.drivers.tuning import SHORT_SUM, is_strided_sum

_FOLD = 8  # XLA computes up to about so many blocks of terms in the loop that adds them.


def step(algorithm: Any, state: Any) -> Any:
    """``loop.step``, with its sums rewritten."""
    program, like = jax.make_jaxpr(loop.step, return_shape=True)(algorithm, state)
    leaves = core.jaxpr_as_fun(_rewritten(program))(*jax.tree.leaves((algorithm, state)))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _rewritten(closed: Any) -> Any:
    equations = [_replacement(equation) for equation in closed.jaxpr.eqns]
    return core.ClosedJaxpr(closed.jaxpr.replace(eqns=equations), closed.consts)


def _replacement(equation: Any) -> Any:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return equation.replace(params=params | {"jaxpr": _rewritten(params["jaxpr"])})
    if not is_strided_sum(equation):
        return equation
    terms, (axis,) = equation.invars[0].aval, params["axes"]
    (call,) = jax.make_jaxpr(_added_up, static_argnums=1)(terms, axis).jaxpr.eqns
    return equation.replace(primitive=call.primitive, params=call.params)


@functools.partial(jax.jit, static_argnums=1)
def _added_up(terms: Any, axis: int) -> Any:
    def blocks(count: int, size: int, first: int = 0) -> list[Any]:
        starts = range(first, first + count * size, size)
        return [jax.lax.slice_in_dim(terms, i, i + size, axis=axis) for i in starts]

    rows = []
    while (length := terms.shape[axis]) > SHORT_SUM:
        size, rest = divmod(length, _FOLD)
        rows += blocks(rest, 1, length - rest)
        terms = functools.reduce(operator.add, blocks(_FOLD, size))
    return functools.reduce(operator.add, blocks(length, 1) + rows).squeeze(axis)
