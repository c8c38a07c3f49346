"""Local search by sequential 2-opt and 3-opt moves over neighbour lists, and the kick.

The 3-opt moves include Or-opt: a segment of any length goes elsewhere, either way round. Nodes
are named as by Lin and Kernighan (1973): the edges (t1, t2), (t3, t4), (t5, t6) are cut, and
(t2, t3), (t4, t5), (t6, t1) are joined. With asymmetric costs only the move that reverses nothing
is tried.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jswarm.tsp.graph import Graph
from jswarm.tsp.ring import Draft, Pending, Ring, reconnect
from jswarm.tsp.scalar import choose, get, repeat, wrap

_WALK = 4
KICK_WORDS = 4


class _Move(NamedTuple):
    """Offsets count from t2, away from t1. The segments start at offsets 0, `second`, `third`."""

    gain: Array
    second: Array
    third: Array
    turned: Array  # One bit for each segment.


_Applying = tuple[tuple[Ring, Pending], Array]


def descend(graph: Graph, neighbours: Array, draft: Draft) -> Draft:
    """Make improving moves until none starts at a pending node."""
    size = graph.nodes

    def visit(carry: tuple[Draft, Array]) -> tuple[Draft, Array]:
        (ring, pending, change), visits = carry
        t1, pending = pending.pop()
        origin, direction, move = _first_improvement(graph, neighbours, ring, t1)
        found = move.gain > 0

        def apply(carry: _Applying) -> _Applying:
            (ring, pending), _ = carry
            forward = direction > 0
            start = wrap(jnp.where(forward, origin, origin + 1), size)
            starts = [
                start,
                start + jnp.where(forward, move.second, size - move.third),
                start + jnp.where(forward, move.third, size - move.second),
            ]
            bits = [jnp.where(forward, 1, 4), 2, jnp.where(forward, 4, 1)]
            ends = [ring.node(wrap(at, size) - back) for at in starts for back in (0, 1)]
            pending = pending.push(jnp.stack(ends), 6)
            turned = [move.turned & bit > 0 for bit in bits]
            # The test always holds. It makes the reads above come before the writes.
            ring = reconnect(ring, starts, turned, pending.height > 0)
            return (ring, pending), jnp.bool(False)

        # A loop that runs at most once, since `cond` would copy the arrays.
        (ring, pending), _ = lax.while_loop(lambda c: c[1], apply, ((ring, pending), found))
        return Draft(ring, pending, change - move.gain), visits + 1

    # Rounding could make a circle of moves each look like a gain, so the visits are bounded.
    def unfinished(carry: tuple[Draft, Array]) -> Array:
        return (carry[0].pending.height > 0) & (carry[1] < 50 * size)

    return lax.while_loop(unfinished, visit, (draft, jnp.int32(0)))[0]


def _first_improvement(
    graph: Graph, neighbours: Array, ring: Ring, t1: Array
) -> tuple[Array, Array, _Move]:
    """Return the place of t2, the direction from t1 to t2 and a move, whose gain is 0 if none."""
    zero = jnp.int32(0)
    nothing = _Move(jnp.zeros_like(graph.floor), zero, zero, zero)

    def try_direction(carry: tuple[Array, Array, _Move]) -> tuple[Array, Array, _Move]:
        direction = carry[1] + 2
        origin = wrap(get(ring.place, t1) + direction, graph.nodes)
        return origin, direction, _search(graph, neighbours, ring, t1, origin, direction, nothing)

    return lax.while_loop(
        lambda carry: (carry[1] < 1) & (carry[2].gain <= 0),
        try_direction,
        (zero, jnp.int32(-3), nothing),
    )


def _search(
    graph: Graph,
    neighbours: Array,
    ring: Ring,
    t1: Array,
    origin: Array,
    direction: Array,
    nothing: _Move,
) -> _Move:
    size, width = graph.nodes, neighbours.shape[2]
    symmetric = graph.symmetric
    margin = 1 - 8 * jnp.finfo(graph.floor.dtype).eps

    def cost(a: Array, b: Array) -> Array:
        if symmetric:
            return graph.cost(a, b)
        return graph.cost(jnp.where(direction > 0, a, b), jnp.where(direction > 0, b, a))

    def near(node: Array, rank: Array) -> Array:
        return get(neighbours, 0 if symmetric else direction > 0, node, rank)

    def offset(node: Array) -> Array:
        return wrap(direction * (get(ring.place, node) - origin), size)

    def node_at(offset: Array) -> Array:
        return ring.node(origin + direction * offset)

    def gain(valid: Array, cut: Array, joined: Array) -> Array:
        return jnp.where(valid & (cut * margin > joined), cut - joined, 0)

    t2 = ring.node(origin)
    cut1 = cost(t1, t2)
    sides = 2 if symmetric else 1

    def second_cut(carry: tuple[Array, _Move]) -> tuple[Array, _Move]:
        index, _ = carry
        t3 = near(t2, index >> (sides - 1))
        p = offset(t3)
        # With t4 before t3 the tour can close at once. With t4 after it, t2 to t3 is a loop
        # that the third cut must open.
        before = (index & 1 == 0) & symmetric
        t4 = node_at(jnp.where(before, p - 1, p + 1))
        cut2, joined1 = cut1 + cost(t3, t4), cost(t3, t2)
        valid = (p >= sides) & (p < size - 1)
        two_opt = gain(valid & before, cut2, joined1 + cost(t1, t4))

        def third_cut(carry: tuple[Array, _Move]) -> tuple[Array, _Move]:
            rank, _ = carry
            t5 = near(t4, rank)
            q = offset(t5)
            joined2 = joined1 + cost(t5, t4)

            def close(valid: Array, step: int) -> Array:
                t6 = node_at(q + step)
                return gain(valid, cut2 + cost(t5, t6), joined2 + cost(t1, t6))

            onward = close(q < jnp.where(before, p - 2, p), 1)
            boundary = jnp.where(before, p, p + 1)
            move = _Move(onward, q + 1, boundary, jnp.where(before, 0b110, 0b111).astype(jnp.int32))
            if symmetric:
                back = close(jnp.where(before, q > p, (q > 0) & (q < p)), -1)
                other = _Move(
                    back,
                    jnp.minimum(q, boundary),
                    jnp.maximum(q, boundary),
                    jnp.where(before, 0b101, 0b011).astype(jnp.int32),
                )
                move = choose(back > onward, other, move)
            return rank + 1, move

        def promising(carry: tuple[Array, _Move]) -> Array:
            rank, move = carry
            ahead = cut2 > joined1 + cost(near(t4, rank), t4)
            return valid & (rank < width) & (move.gain <= 0) & ahead

        start = jnp.int32(0), _Move(two_opt, p, p, jnp.int32(0b001))
        return index + 1, lax.while_loop(promising, third_cut, start)[1]

    def promising(carry: tuple[Array, _Move]) -> Array:
        index, move = carry
        ahead = cut1 > cost(near(t2, index >> (sides - 1)), t2)
        return (index < sides * width) & (move.gain <= 0) & ahead

    return lax.while_loop(promising, second_cut, (jnp.int32(0), nothing))[1]


def kick(graph: Graph, neighbours: Array, draft: Draft, words: Array) -> Draft:
    """Make a double bridge, A B C D to A D C B, with four cuts that lie near each other.

    No sequential move undoes it. The cuts are stops on a random walk over the neighbour lists.

    Args:
        graph: The costs.
        neighbours: The neighbour lists.
        draft: The cycle.
        words: Four random non-negative integers.
    """
    ring, pending, change = draft
    # The gap heads every list of a path, and a walk through it would not stay near.
    skipped = int(not graph.closed)
    size, width = graph.nodes, jnp.int32(neighbours.shape[2] - skipped)

    def stride(_: Array, walker: tuple[Array, Array]) -> tuple[Array, Array]:
        node, word = walker
        return get(neighbours, 0, node, skipped + lax.rem(word, width)), lax.div(word, width)

    stops = [lax.rem(words[0], jnp.int32(size))]
    for index in range(1, 4):
        stops.append(repeat(_WALK, stride, (stops[-1], words[index]))[0])
    starts = [get(ring.place, stop) for stop in stops]
    for i, j in ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)):
        starts[i], starts[j] = jnp.minimum(starts[i], starts[j]), jnp.maximum(starts[i], starts[j])
    heads = [ring.node(start) for start in starts]
    tails = [ring.node(start - 1) for start in starts]
    cut = sum(graph.cost(tails[i], heads[i]) for i in range(4))
    joined = sum(graph.cost(tails[i], heads[i - 2]) for i in range(4))
    valid = (starts[0] < starts[1]) & (starts[1] < starts[2]) & (starts[2] < starts[3])
    valid &= cut > -jnp.inf  # A fixed end stays one.
    return Draft(
        reconnect(ring, starts, [valid] * 4, valid),
        pending.push(jnp.stack(heads + tails), 8 * valid),
        change + jnp.where(valid, joined - cut, jnp.inf),
    )
