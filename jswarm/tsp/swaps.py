"""The algebra of swap sequences, in fixed shapes, so that it works under ``jit`` and ``vmap``.

A sequence is an integer array of shape (capacity, 2). Each row names two positions, counted from
0, whose entries are exchanged. A row with the same position twice is an empty slot.

Example:
    >>> from jswarm.tsp import swaps
    >>> p, q = [1, 3, 4, 0, 2], [2, 0, 1, 4, 3]
    >>> swaps.difference(p, q).tolist()
    [[0, 2], [1, 4], [2, 3], [3, 4]]
    >>> swaps.apply(q, swaps.difference(p, q)).tolist() == p
    True
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jswarm import checks
from jswarm.tsp.scalar import get, put, repeat

__all__ = ["apply", "difference", "join", "scale"]


def difference(p: Any, q: Any) -> Array:
    """Return ``P - Q``: the swaps that turn Q into P, fixing positions from left to right.

    Both are permutations of 0 to n - 1. The result has n - 1 slots.

    Example:
        >>> from jswarm.tsp import swaps
        >>> swaps.difference([0, 2, 1], [0, 1, 2]).tolist()
        [[0, 0], [1, 2]]
    """
    p, q = jnp.asarray(p, jnp.int32), jnp.asarray(q, jnp.int32)
    if p.ndim != 1 or p.shape != q.shape or not p.size:
        raise ValueError(f"p and q must be permutations of one length, got {p.shape} and {q.shape}")
    places = jnp.arange(len(p), dtype=jnp.int32)

    # Entries left of `place` are final and never read again, so only the displaced one is moved.
    def fix(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        order, where = carry
        displaced, source = get(order, place), get(where, get(p, place))
        return put(order, source, displaced), put(where, displaced, source)

    _, where = repeat(len(p) - 1, fix, (q, jnp.zeros_like(q).at[q].set(places)))
    return jnp.stack([places, where[p]], axis=1)[:-1]


def join(*sequences: Any, capacity: int | None = None) -> Array:
    """Return the sum: one sequence after the other.

    Args:
        *sequences: What to join.
        capacity: The slots of the result. If more swaps come, the earliest are dropped. By default
            there is room for all.

    Example:
        >>> from jswarm.tsp import swaps
        >>> swaps.join([[0, 1], [1, 2]], [[3, 3], [0, 2]], capacity=2).tolist()
        [[1, 2], [0, 2]]
    """
    joined = jnp.concatenate([_sequence(sequence) for sequence in sequences])
    if capacity is None:
        return joined
    capacity = checks.count("capacity", capacity, 0)
    filled = joined[:, 0] != joined[:, 1]
    slots = jnp.cumsum(filled) - 1 - jnp.maximum(filled.sum() - capacity, 0)
    slots = jnp.where(filled & (slots >= 0), slots, capacity)
    return jnp.zeros((capacity, 2), jnp.int32).at[slots].set(joined, mode="drop")


def scale(key: Array, coefficient: Any, sequence: Any) -> Array:
    """Return the product: each swap is kept with probability `coefficient`, or always above 1.

    Example:
        >>> import jax
        >>> from jswarm.tsp import swaps
        >>> swaps.scale(jax.random.key(0), 0.0, [[0, 1], [1, 2]]).tolist()
        [[0, 0], [0, 0]]
    """
    sequence = _sequence(sequence)
    return keep(jax.random.uniform(key, (len(sequence),)) < coefficient, sequence)


def keep(wanted: Array, sequence: Array) -> Array:
    """Empty the slots that are not wanted."""
    return jnp.where(wanted[..., None], sequence, 0)


def apply(x: Any, sequence: Any) -> Array:
    """Return ``X + V``: `x` after each swap in turn.

    Example:
        >>> from jswarm.tsp import swaps
        >>> swaps.apply([10, 20, 30], [[0, 1], [1, 2]]).tolist()
        [20, 30, 10]
    """
    x, sequence = jnp.asarray(x), _sequence(sequence)
    if x.ndim != 1:
        raise ValueError(f"x must be one permutation, got shape {x.shape}")

    def swap(x: Array, pair: Array) -> tuple[Array, None]:
        return x.at[pair].set(x[pair[::-1]]), None

    return lax.scan(swap, x, sequence)[0]


def _sequence(sequence: Any) -> Array:
    pairs = jnp.asarray(sequence, jnp.int32)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"a swap sequence must have shape (capacity, 2), got {pairs.shape}")
    return pairs
