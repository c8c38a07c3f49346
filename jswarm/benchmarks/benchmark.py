"""A test problem that knows its optimum, and can be moved off the origin and off the axes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm import checks
from jswarm.problems.problem import Problem
from jswarm.pytree import is_key, is_traced, namespace, pytree, static

_CENTRAL_SHARE = 0.8


class Optimum(NamedTuple):
    """A global minimiser and its value."""

    x: Any
    fun: Any


class Frame(NamedTuple):
    """The map ``x -> home + rotation (x - optimum)`` into a formula's own coordinates."""

    home: Any
    optimum: Any
    rotation: Any


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function with its usual range, and the place and value of its minimum."""

    fn: Callable[[Array], Array]
    low: float
    high: float
    home: float | tuple[float, ...] = 0.0
    value_per_variable: float = 0.0

    @property
    def __name__(self) -> str:
        return self.fn.__name__

    def __call__(self, x: Array, frame: Frame | None = None) -> Array:
        """The value at a point, seen through a frame if there is one."""
        x = jnp.asarray(x, float)
        if frame is None:
            return self.fn(x)
        offset = x - jnp.asarray(frame.optimum, x.dtype)
        if frame.rotation is not None:
            offset = jnp.matmul(jnp.asarray(frame.rotation, x.dtype), offset, precision="highest")
        return self.fn(jnp.asarray(frame.home, x.dtype) + offset)


@pytree
class Benchmark(Problem):
    """A ``Problem`` with a known optimum.

    Examples:
        >>> import jax, jswarm
        >>> problem = jswarm.benchmarks.rastrigin(5).shifted(jax.random.key(1)).rotated(2)
        >>> float(problem(problem.optimum.x)), problem.optimum.fun
        (0.0, 0.0)
    """

    formula: Formula = static()

    def __init__(self, formula: Formula, dim: int, frame: Frame | None = None) -> None:
        bounds = np.tile([formula.low, formula.high], (checks.count("dim", dim), 1))
        super().__init__(formula, bounds, args=() if frame is None else (frame,))
        vars(self).update(formula=formula)

    __repr__ = Problem.__repr__

    @property
    def optimum(self) -> Optimum:
        """A global minimiser ``x`` and its value ``fun``."""
        return Optimum(self._frame.optimum, self.formula.value_per_variable * self.dim)

    def shifted(self, key: Array | int) -> "Benchmark":
        """The same function with its optimum at a random point of the box's central 80%."""
        middle, width = (self.formula.high + self.formula.low) / 2, np.ptp(self._range)
        share = _draw(jax.random.uniform, key, (self.dim,))
        place = middle + (share - 0.5) * _CENTRAL_SHARE * width
        return Benchmark(self.formula, self.dim, self._frame._replace(optimum=place))

    def rotated(self, key: Array | int) -> "Benchmark":
        """The same function turned about its optimum by a uniformly random orthogonal matrix."""
        draws = _draw(jax.random.normal, key, (self.dim, self.dim))
        xp = namespace(draws)
        q, r = xp.linalg.qr(draws)
        rotation = q * xp.sign(xp.diagonal(r))[None]
        return Benchmark(self.formula, self.dim, self._frame._replace(rotation=rotation))

    @property
    def _range(self) -> tuple[float, float]:
        return self.formula.low, self.formula.high

    @property
    def _frame(self) -> Frame:
        home = np.full(self.dim, self.formula.home)
        return self.args[0] if self.args else Frame(home, home, None)


def _draw(law: Callable[..., Array], key: Any, shape: tuple[int, ...]) -> Any:
    """Drawn in float32, so that a key means the same problem in either precision."""
    if not is_key(key) and np.ndim(key) == 0:
        key = jax.random.key(key)
    drawn = law(key, shape, jnp.float32)
    return drawn if is_traced(drawn) else np.asarray(drawn, np.float64)
