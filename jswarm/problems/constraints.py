"""Constraints: their forms, their violation, and the pull onto equalities."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm import checks
from jswarm.problems.functions import Function, prepare
from jswarm.problems.layout import Layout
from jswarm.problems.traced import Traced
from jswarm.pytree import is_traced, namespace, pytree, static

_NEWTON_STEPS = 4
_AIM = 0.9  # Of the tolerance: short of its edge, so that rounding leaves the point inside.


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """``lower <= fn(x, *args) <= upper``, for one number or a vector of them.

    Attributes:
        fn: Gets the same point and ``args`` as the objective. It may be a ``blackbox``.
        lower: A number or one per component.
        upper: Likewise. Where it equals ``lower`` the constraint is an equality.
        tolerance: How far an equality may be missed. Inequalities hold exactly.

    Example:
        >>> import jswarm
        >>> line = jswarm.Constraint(lambda x: x[0] + x[1], 2, 2)
        >>> result = jswarm.minimize(lambda x: x @ x, [(-2, 2)] * 2, constraints=line, method="pso")
        >>> result.x.round(3)
        array([1., 1.])
    """

    fn: Callable[..., Any]
    lower: Any = -math.inf
    upper: Any = 0.0
    tolerance: float = dataclasses.field(default=1e-6, kw_only=True)


@pytree
class Limit:
    """A checked constraint. Its ends have shape (width,), and equalities have their tolerance."""

    function: Function
    lower: Any
    upper: Any
    tolerance: Any
    equalities: tuple[int, ...] = static()

    def violation(self, values: Array) -> Array:
        """The summed distance from the allowed range, for values of shape (width, n)."""
        low = jnp.asarray(self.lower - self.tolerance, values.dtype)[:, None]
        high = jnp.asarray(self.upper + self.tolerance, values.dtype)[:, None]
        inside = (low <= values) & (values <= high)
        return jnp.where(inside, 0, jnp.where(values < low, low - values, values - high)).sum(0)


def _product(x: Any, matrix: Any) -> Any:
    return matrix @ x


def read_constraints(
    constraints: Any, args: tuple[Any, ...], layout: Layout, fallback: bool, probe: Any
) -> tuple[Limit, ...]:
    """Check one constraint or several, ours or scipy's. scipy's do not get ``args``."""
    if constraints is None:
        return ()
    several = hasattr(constraints, "__iter__") and not isinstance(constraints, Mapping | str)
    limits = []
    for index, given in enumerate(constraints if several else [constraints]):
        name, own_args = f"constraints[{index}]", args
        if hasattr(given, "lb") and hasattr(given, "fun"):
            given, own_args = Constraint(given.fun, given.lb, given.ub), ()
        elif hasattr(given, "lb") and hasattr(given, "A"):
            matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
            if not layout.is_vector or matrix.shape[1] != layout.dim:
                raise ValueError(
                    f"{name} has a matrix of shape {matrix.shape}; expected {layout.dim} columns "
                    "and a plain vector of variables"
                )
            given, own_args = Constraint(_product, given.lb, given.ub), (np.array(matrix, float),)
        elif not isinstance(given, Constraint):
            raise TypeError(
                f"{name} must be a jswarm.Constraint(fn, lower, upper), or scipy's "
                f"NonlinearConstraint or LinearConstraint; got {given!r}"
            )
        function, shape = prepare(name, given.fn, own_args, layout, fallback, probe)
        limits.append(_limit(name, given, function, shape))
    return tuple(limits)


def _limit(name: str, given: Constraint, function: Function, shape: tuple[int, ...]) -> Limit:
    xp, width = namespace(given.lower, given.upper), math.prod(shape)
    ends = []
    for end, missing in ((given.lower, -np.inf), (given.upper, np.inf)):
        flat = xp.asarray(missing if end is None else end, float).reshape(-1)
        if flat.size not in (1, width):
            raise ValueError(f"{name} returns shape {shape}, but has {flat.size} limits")
        ends.append(xp.broadcast_to(flat, (width,)))
    lower, upper = ends
    if is_traced(ends):
        equal = np.full(width, given.lower is given.upper)
    else:
        if not (lower <= upper).all():
            raise ValueError(
                f"{name} needs lower <= upper, got {given.lower} and {given.upper}. "
                "upper is 0 unless given: for fn(x) >= lower, pass upper=None."
            )
        equal = lower == upper
    tolerance = checks.number(f"{name}.tolerance", given.tolerance, 0) * equal
    return Limit(function, lower, upper, tolerance, tuple(np.flatnonzero(equal).tolist()))


def project(limits: tuple[Limit, ...], x: Array, ends: Array, movable: Array) -> Array:
    """Move points of shape (dim, n) onto the equalities by a few Gauss-Newton steps.

    A swarm almost never hits a surface by chance, nor slides along one. The steps call only the
    constraints, stay in the box, and leave a point alone once it is within the tolerance.
    """
    limits = tuple(limit for limit in limits if limit.equalities)
    if not limits:
        return x
    low, high = ends[:, :, None]
    span = jnp.where(jnp.isfinite(high - low), high - low, 1) * movable[:, None]
    rows = [np.array(limit.equalities) for limit in limits]
    goal, tolerance = (
        jnp.concatenate(
            [jnp.asarray(getattr(c, field), x.dtype)[r] for c, r in zip(limits, rows, strict=True)]
        )[:, None]
        for field in ("lower", "tolerance")
    )

    def newton(_: Array, x: Array) -> Array:
        values = jnp.concatenate(
            [c.function.batch(x)[0][r] for c, r in zip(limits, rows, strict=True)]
        )
        miss = values - goal
        off = (jnp.abs(miss) > tolerance).any(axis=0)
        slopes = jnp.concatenate(
            [_slopes(c, x, span, high, off)[r] for c, r in zip(limits, rows, strict=True)]
        )
        miss -= jnp.clip(miss, -_AIM * tolerance, _AIM * tolerance)
        move = span * jax.vmap(_least_move, (2, 1, 1, 1), 1)(slopes, miss, x <= low, x >= high)
        return jnp.where(off[None] & jnp.isfinite(move), jnp.clip(x + move, low, high), x)

    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, x)  # type: ignore[no-any-return]


def _slopes(limit: Limit, x: Array, span: Array, high: Array, wanted: Array) -> Array:
    """The Jacobian per unit of each range, shape (width, dim, n)."""
    (dim, n), function = x.shape, limit.function
    if isinstance(function, Traced):
        for mode, jacobian in (("reverse", jax.jacrev), ("forward", jax.jacfwd)):
            if function.differentiable(mode):
                exact = jax.vmap(jacobian(function), 1, -1)(x)
                return exact.reshape(-1, dim, n) * span[None]  # type: ignore[no-any-return]
    share = math.sqrt(jnp.finfo(x.dtype).eps)
    step = jnp.where(x + share * span > high, -share, share)
    shifted = (
        x[:, None]
        + jnp.eye(dim, dim + 1, dtype=x.dtype)[..., None]
        * (jnp.concatenate([step * span, x[:1]])[None])
    )
    values = function.batch(shifted.reshape(dim, -1), jnp.tile(wanted, dim + 1))[0]
    values = values.reshape(-1, dim + 1, n)
    return (values[:, :-1] - values[:, -1:]) / step[None]


def _least_move(slopes: Array, miss: Array, at_low: Array, at_high: Array) -> Array:
    """The shortest move that cancels ``miss``, without variables that it would push out."""

    def solve(slopes: Array) -> Array:
        size = jnp.linalg.norm(slopes, axis=1)
        size = jnp.where(size > 0, size, 1)
        unit = slopes / size[:, None]
        if len(miss) == 1:
            return -unit[0] * miss[0] / size[0]
        ridge = 10 * jnp.finfo(miss.dtype).eps * jnp.eye(len(miss), dtype=miss.dtype)
        return -unit.T @ jnp.linalg.solve(unit @ unit.T + ridge, miss / size)  # type: ignore[no-any-return]

    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    move = solve(slopes)
    blocked = (at_low & (move < 0)) | (at_high & (move > 0))
    return solve(jnp.where(blocked[None], 0, slopes))
