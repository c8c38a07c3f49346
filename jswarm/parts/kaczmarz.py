"""Kaczmarz's method for ``A w = y``, row by row and in a parallel form that gives the same ``w``.

Each row in turn moves ``w`` towards the plane on which that row's equation holds:

    w <- w + mu (y_j - a_j . w) a_j / (a_j . a_j),      0 < mu < 2

A row of zeros is passed over. If the system has solutions, ``w`` never gets further from any of
them, and from zero it tends to the shortest.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

FORMS = ("auto", "rows", "blocks")
_BLOCK = 128


def solve(matrix: Array, values: Array, sweeps: Any, relaxation: Any, form: str = "auto") -> Array:
    """``w`` after some passes over the rows, from zero. ``"auto"`` takes rows only on a CPU.

    Examples:
        >>> import jax.numpy as jnp
        >>> matrix = jnp.array([[1.0, 0.0], [1.0, 1.0], [0.0, 2.0]])
        >>> solve(matrix, jnp.array([1.0, 3.0, 4.0]), sweeps=20, relaxation=1.0)
        Array([1., 2.], dtype=float32)
    """
    given = matrix, values, jnp.asarray(sweeps, jnp.int32), jnp.asarray(relaxation, matrix.dtype)
    if form == "auto":
        return jax.lax.platform_dependent(*given, cpu=by_rows, default=by_blocks)  # type: ignore[no-any-return]
    return by_rows(*given) if form == "rows" else by_blocks(*given)


def _squared_norms(matrix: Array) -> Array:
    squares = jnp.sum(matrix * matrix, axis=-1)
    return jnp.where(squares > 0, squares, 1)


def _passes(project: Any, parts: Any, sweeps: Any, matrix: Array) -> Array:
    def sweep(_: Array, w: Array) -> Array:
        return jax.lax.scan(lambda w, part: (project(w, *part), None), w, parts)[0]

    zero = jnp.zeros(matrix.shape[1], matrix.dtype)
    return jax.lax.fori_loop(0, sweeps, sweep, zero)  # type: ignore[no-any-return]


def by_rows(matrix: Array, values: Array, sweeps: Any, relaxation: Any) -> Array:
    """The method as it is written: one row after another."""

    def project(w: Array, row: Array, value: Array, weight: Array) -> Array:
        return w + weight * (value - jnp.sum(row * w)) * row

    return _passes(project, (matrix, values, relaxation / _squared_norms(matrix)), sweeps, matrix)


def by_blocks(
    matrix: Array, values: Array, sweeps: Any, relaxation: Any, block: int = _BLOCK
) -> Array:
    """The same passes as matrix work, ``block`` rows at a time.

    With ``G = A A^T``, one pass over the rows of ``A`` is one triangular solve:

        w <- w + A^T solve(strict_lower(G) + diag(G) / mu, y - A w)
    """
    count = -(-len(matrix) // block)
    size = -(-len(matrix) // count)
    spare = count * size - len(matrix)
    blocks = jnp.pad(matrix, ((0, spare), (0, 0))).reshape(count, size, -1)
    targets = jnp.pad(values, (0, spare)).reshape(count, size)
    diagonals = jax.vmap(jnp.diag)(_squared_norms(blocks) / relaxation)
    triangles = jnp.tril(_product(blocks, blocks.mT), -1) + diagonals

    def project(w: Array, rows: Array, target: Array, triangle: Array) -> Array:
        steps = jax.scipy.linalg.solve_triangular(triangle, target - _product(rows, w), lower=True)
        return w + _product(steps, rows)

    return _passes(project, (blocks, targets, triangles), sweeps, matrix)


def _product(a: Array, b: Array) -> Array:
    # An accelerator's default precision for products is less than float32.
    return jnp.matmul(a, b, precision="highest")
