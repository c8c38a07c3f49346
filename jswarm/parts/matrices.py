"""The little linear algebra that the hybrid's parts share."""

import jax.numpy as jnp
from jax import Array

MOST_DENSE = 100
"""Past this many variables, nothing keeps a matrix of dim x dim."""


def product(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def length(vector: Array) -> Array:
    """The Euclidean length."""
    return jnp.sqrt(jnp.sum(vector**2))


def finite(array: Array) -> Array:
    """The array with zero for every entry that is not finite."""
    return jnp.where(jnp.isfinite(array), array, 0)
