"""Random keys and the factors of a velocity update, which are the dearest part of a PSO step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jswarm.pytree import is_key


def key_words(key: Any) -> Array:
    """The two 32-bit words by which a state holds a key of any kind."""
    if not is_key(key):
        if getattr(key, "dtype", None) != jnp.uint32 or key.shape != (2,):
            raise TypeError(f"key must be one key, such as jax.random.key(0); got {key!r}")
        return jnp.asarray(key)
    if key.shape:
        raise TypeError(f"key must be one key, got shape {key.shape}. For several, use sweep.")
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def key_at(words: Array, index: Array | int) -> Array:
    """The key of one step. Philox is several times faster than JAX's default on a CPU."""
    # With a key that changes at every step, XLA does not compile each round's key on its own.
    index = jnp.asarray(index).astype(jnp.uint32)
    return jax.random.fold_in(jax.random.wrap_key_data(words + index, impl="philox4x32"), index)


def computed_once(compute: Callable[..., Any], *operands: Any) -> Any:
    """``compute(*operands)``, kept in memory.

    XLA's CPU backend takes hashing for cheap, and repeats it inside every loop that reads the
    result. It does not move work across a branch whose outcome it cannot see.
    """

    def fenced(*operands: Any) -> Any:
        def never(*operands: Any) -> Any:
            shapes = jax.eval_shape(compute, *operands)
            return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)

        return jax.lax.cond(jax.lax.optimization_barrier(True), compute, never, *operands)

    return jax.lax.platform_dependent(*operands, cpu=fenced, default=compute)


def random_words(key: Array, shape: tuple[int, ...]) -> Array:
    """Random 32-bit words from a step's key, by the faster two-word Philox."""

    def draw(words: Array) -> Array:
        # Its key is one word, which two of 100,000 seeds would share. The other tells them apart.
        short = jax.random.wrap_key_data(words[:1], impl="philox2x32")
        return jax.random.bits(short, shape, jnp.uint32) ^ words[-1]

    return computed_once(draw, jax.random.key_data(key))  # type: ignore[no-any-return]


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform numbers in (0, 1) with 23 random bits each, the same in either precision."""
    return ((random_words(key, shape) >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def factor_pair(key: Array, shape: tuple[int, int], dtype: Any) -> tuple[Array, Array]:
    """Two arrays of factors of shape (dim, particles), each uniform in [0, 1) to 24 bits.

    A factor is the top of the product, modulo 2**32, of two random odd words: one of its row and
    one of its particle. Multiplying by an odd word only permutes the odd words. So all factors of
    one particle are exactly independent, as are all those of one row, while Philox runs
    ``2 dim + particles`` times instead of ``2 dim particles``.
    """
    dim, particles = shape
    odd = random_words(key, (2 * dim + particles,)) | 1

    def factors(rows: Array) -> Array:
        products = rows[:, None] * odd[None, 2 * dim :]
        return (products >> 8).astype(jnp.int32).astype(dtype) * 2.0**-24

    return factors(odd[:dim]), factors(odd[dim : 2 * dim])
