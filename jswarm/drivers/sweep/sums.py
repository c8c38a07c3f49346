"""Short sums written out term by term, which a CPU then adds up for many particles at once.

XLA vectorises a sum along its own terms. An objective's terms lie a row of particles apart, so it
fetches them one by one, and that takes a third of a whole step. The rewritten step does the same
additions, in order.
"""

import functools
import math
import operator
from typing import Any

import jax
from jax.extend import core

from jswarm.drivers import loop
from jswarm.drivers.tuning import SHORT_SUM

_FLOATS = "float32", "float64"
_LEAST_SIZE = 256  # Smaller sums are not worth the time that they add to compiling.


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
    if name != "reduce_sum" or len(params["axes"]) != 1:
        return equation
    terms, (axis,) = equation.invars[0].aval, params["axes"]
    strided = math.prod(terms.shape[axis + 1 :]) >= 8 and terms.size >= _LEAST_SIZE
    if not (strided and terms.shape[axis] <= SHORT_SUM and terms.dtype.name in _FLOATS):
        return equation
    (call,) = jax.make_jaxpr(_added_up, static_argnums=1)(terms, axis).jaxpr.eqns
    return equation.replace(primitive=call.primitive, params=call.params)


@functools.partial(jax.jit, static_argnums=1)
def _added_up(terms: Any, axis: int) -> Any:
    rows = (jax.lax.index_in_dim(terms, i, axis, keepdims=False) for i in range(terms.shape[axis]))
    return functools.reduce(operator.add, rows)
