"""A cycle that is edited in place, with the stack of nodes around which it has changed."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jswarm.tsp.scalar import Index, choose, get, put, repeat, wrap


class Ring(NamedTuple):
    """A cycle and its inverse: ``order[place[node]] == node``."""

    order: Array
    place: Array

    def node(self, place: Array) -> Array:
        """Return the node at a place, which may be up to one turn out of range."""
        return get(self.order, wrap(place, len(self.order)))

    def swapped(self, left: Array, right: Array, a: Array, b: Array) -> "Ring":
        """Exchange node `a`, which is at place `left`, with node `b` at place `right`."""
        order, place = self
        return Ring(put(put(order, left, b), right, a), put(put(place, b, left), a, right))


class Pending(NamedTuple):
    """The nodes still to be searched from, as a stack that holds each at most once."""

    nodes: Array
    held: Array
    height: Array

    @staticmethod
    def empty(size: int) -> "Pending":
        """Return an empty stack for a cycle of `size` nodes."""
        return Pending(jnp.zeros(size, jnp.int32), jnp.zeros(size, bool), jnp.int32(0))

    def push(self, nodes: Array, count: Index) -> "Pending":
        """Add those of the first `count` nodes that are not there already."""

        def push_one(index: Array, pending: Pending) -> Pending:
            node = get(nodes, index)
            # A loop that runs at most once, since `cond` would copy the arrays.
            return lax.while_loop(
                lambda p: ~get(p.held, node),
                lambda p: Pending(put(p.nodes, p.height, node), put(p.held, node, 1), p.height + 1),
                pending,
            )

        return repeat(count, push_one, self)

    def pop(self) -> tuple[Array, "Pending"]:
        """Remove the newest node."""
        node = get(self.nodes, self.height - 1)
        return node, Pending(self.nodes, put(self.held, node, 0), self.height - 1)


class Draft(NamedTuple):
    """A cycle under repair, and how much longer the edits so far have made it."""

    ring: Ring
    pending: Pending
    change: Array


def reconnect(ring: Ring, starts: Sequence[Array], turned: Sequence[Array], wanted: Array) -> Ring:
    """Cut the cycle into segments and turn some of them round where they lie.

    Every move of the search is of this kind. Turning the longest segment gives the same cycle as
    turning all the rest as one piece, which is what is done. So when every segment is turned, each
    keeps its direction and only their order changes, as asymmetric costs require.

    Args:
        ring: The cycle.
        starts: The place where each segment starts, ascending, within one turn of the first,
            which is itself in range.
        turned: For each segment, whether it is turned.
        wanted: If false, nothing happens.
    """
    size, pieces = len(ring.order), len(starts)
    ends = [*starts[1:], starts[0] + size]
    segments = [(jnp.int32(i), ends[i], ends[i] - starts[i], turned[i]) for i in range(pieces)]
    longest, longest_end, longest_count, longest_turned = functools.reduce(
        lambda old, new: choose(new[2] > old[2], new, old), segments
    )
    firsts = jnp.stack([*starts, longest_end])
    counts = jnp.stack(
        [(ends[i] - starts[i]) * (turned[i] & (longest != i)) for i in range(pieces)]
        + [(size - longest_count) * longest_turned]
    )
    return repeat(
        (pieces + 1) * wanted,
        lambda i, ring: _reverse(ring, wrap(get(firsts, i), size), get(counts, i)),
        ring,
    )


def _reverse(ring: Ring, first: Array, count: Array) -> Ring:
    size = len(ring.order)

    def exchange(
        carry: tuple[Ring, Array, Array, Array, Array],
    ) -> tuple[Ring, Array, Array, Array, Array]:
        ring, i, j, a, b = carry
        ring = ring.swapped(wrap(i, size), wrap(j, size), a, b)
        return ring, i + 1, j - 1, ring.node(i + 1), ring.node(j - 1)

    last = first + count - 1
    carry = ring, first, last, ring.node(first), ring.node(last)
    return lax.while_loop(lambda carry: carry[1] < carry[2], exchange, carry)[0]
