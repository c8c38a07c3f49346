"""The test functions, written so that rounding does not hide the last digits near the optimum."""

import jax.numpy as jnp
from jax import Array

SCHWEFEL_HOME = 420.9687463599820
_SCHWEFEL_DEPTH = 418.9828872724338


def _index(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def sphere(x: Array) -> Array:
    return jnp.sum(x**2)


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 20 * jnp.sin(jnp.pi * x) ** 2)


def griewank(x: Array) -> Array:
    return jnp.sum(x**2) / 4000 + (1 - jnp.prod(jnp.cos(x / jnp.sqrt(_index(x)))))


def ackley(x: Array) -> Array:
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return -20 * funnel - jnp.e * jnp.expm1(-2 * jnp.mean(jnp.sin(jnp.pi * x) ** 2))


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def two_n_minima(x: Array) -> Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x)


def levy(x: Array) -> Array:
    u = (x - 1) / 4
    middle = jnp.sum(u[:-1] ** 2 * (1 + 10 * jnp.sin(jnp.pi * u[:-1] + 1) ** 2))
    return (
        jnp.sin(jnp.pi * u[0]) ** 2 + middle + u[-1] ** 2 * (1 + jnp.sin(2 * jnp.pi * u[-1]) ** 2)
    )


def zakharov(x: Array) -> Array:
    weighted = jnp.sum(0.5 * _index(x) * x)
    return jnp.sum(x**2) + weighted**2 + weighted**4


def schwefel_2_26(x: Array) -> Array:
    # Past its range the formula has deeper valleys, which a shift would bring into the box.
    inside = jnp.clip(x, -500, 500)
    waves = _SCHWEFEL_DEPTH - inside * jnp.sin(jnp.sqrt(jnp.abs(inside)))
    return jnp.sum(waves + (x - inside) ** 2 / 1000)


def himmelblau(x: Array) -> Array:
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
