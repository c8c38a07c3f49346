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
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl="philox4x32"), index)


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

    def draw(word: Array) -> Array:
        return jax.random.bits(jax.random.wrap_key_data(word, impl="philox2x32"), shape, jnp.uint32)

    return computed_once(draw, jax.random.key_data(key)[:1])  # type: ignore[no-any-return]


def uniform(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform numbers in (0, 1) with 23 random bits each, the same in either precision."""
    return ((random_words(key, shape) >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23


def factor_pair(key: Array, shape: tuple[int, int], dtype: Any) -> tuple[Array, Array]:
    """Two arrays of factors of shape (dim, particles), each uniform in [0, 1) to 24 bits.

    One random word serves four factors. Each factor has a leading byte of its own; its lower 16
    bits are drawn once per particle. So factors are independent to 1 part in 256 of their range,
    and two of one particle have a correlation of 1.5e-5.
    """
    dim, particles = shape
    words = random_words(key, ((dim + 1) // 2 + 1, particles))
    halves = words[None, 1:] >> jnp.array([0, 16], jnp.uint32)[:, None, None]
    halves = halves.reshape(-1, particles)[:dim]

    def factor(leading: Array, trailing: Array) -> Array:
        bits = ((leading & 0xFF) << 16) | (trailing & 0xFFFF)
        return bits.astype(jnp.int32).astype(dtype) * 2.0**-24

    return factor(halves, words[:1]), factor(halves >> 8, words[:1] >> 16)
