"""Damped Gauss-Newton steps from many points at once, on finite differences.

No one length of difference suits a smooth root, a tangent root and a kink alike, nor one scale a
variable that may be 1e-12 or 1e12. So a point that makes no headway tries the next way of four.
"""

from typing import Any

import numpy as np

from jswarm.solvers.roots.equations import Equations, magnitude, residual
from jswarm.solvers.roots.verdicts import resolution

_MOST_STEPS = 150
_PATIENCE = 6
# Each trial is a multiple of the step and a damping. Twice the step lands on a double root.
_BOLD = np.array([(1, 1e-14), (2, 1e-14)])
_CAREFUL = np.array([(0.5, 1e-14), (0.2, 1e-14), (0.03, 1e-14), (1, 1e-4), (1, 0.03), (0.3, 0.5)])
_SIDEWAYS_DAMPING = 0.01


def refine(
    equations: Equations, x: Any, random: np.random.Generator, *, project: bool = False
) -> tuple[Any, Any]:
    """Move points of shape (n, dim) towards roots: where they end, and their values.

    To ``project`` is to take the shortest way to the zero set, and never to slide along it.
    """
    x = equations.clip(x)
    values, stride = equations(x), np.tile(1e-4 * equations.span, (len(x), 1))
    way, failures = np.zeros(len(x), int), np.zeros(len(x), int)
    for _ in range(_MOST_STEPS):
        length = residual(values)
        rows = np.flatnonzero((length > 0) & (length < np.inf) & (failures < _PATIENCE))
        if not len(rows):
            break
        here, narrow = x[rows], way[rows, None] % 2 == 1
        relative = (way[rows, None] % 4 >= 2) & (here != 0) & (not project)
        scale = np.where(relative, np.minimum(np.abs(here), equations.span), equations.span)
        longest = (stride[rows] / scale).max(axis=1, keepdims=True)
        reach = np.where(
            narrow, 0.1 * np.maximum(stride[rows], 0.01 * longest * scale), 1e-8 * scale
        )
        slopes = _slopes(equations, here, values[rows], reach, random)
        x[rows], values[rows], gained, settled = _step(
            equations, here, values[rows], slopes, scale, project
        )
        shorter = stride[rows] * np.where(narrow, 0.03, 1)
        stride[rows] = np.where(gained[:, None], np.abs(x[rows] - here), shorter)
        way[rows] += ~gained
        failures[rows] = np.where(gained, 0, np.where(settled, _PATIENCE, failures[rows] + 1))
    return x, values


def _slopes(equations: Equations, x: Any, values: Any, reach: Any, random: Any) -> Any:
    """Jacobians of shape (n, width, dim). Each difference takes a random side, for kinks."""
    reach = np.minimum(np.maximum(reach, resolution(equations, x)), 1e-3 * equations.span)
    reach = reach * random.choice([-1, 1], x.shape)
    beside = np.where(equations.clip(x + reach) == x + reach, x + reach, x - reach)
    points = np.where(np.eye(equations.dim, dtype=bool), beside[:, None], x[:, None])
    slopes = (equations(points) - values[:, None]) / (beside - x)[..., None]
    return np.where(np.isfinite(slopes), slopes, 0).swapaxes(1, 2)


def _step(
    equations: Equations, x: Any, values: Any, slopes: Any, scale: Any, project: bool
) -> tuple[Any, Any, Any, Any]:
    """The best trial points, their values, whether they gained much, and whether none can."""
    # Each equation counts by the distance to its own zeros, whatever its units.
    rise = residual(slopes * scale[:, None])
    rise = np.where((rise > 0) & (rise < np.inf), rise, np.maximum(magnitude(values), 1e-300))
    u, singular, vt = np.linalg.svd(
        np.nan_to_num(slopes * scale[:, None] / rise[..., None], posinf=0, neginf=0),
        full_matrices=False,
    )
    miss = np.einsum("nik,ni->nk", u, values / rise)
    rounding = np.einsum("nij,nj->ni", np.abs(slopes), resolution(equations, x)) / 8 + 1e-300

    def moves(trials: Any) -> Any:
        damping = np.maximum(trials[:, 1:], _SIDEWAYS_DAMPING * project)
        along = (singular * miss)[:, None] / (singular[:, None] ** 2 + damping**2)
        move = np.nan_to_num(-along @ vt * scale[:, None])
        share = np.abs(move / equations.span).max(axis=2, keepdims=True)
        return move / np.maximum(2 * share, 1) * trials[:, :1]

    bold = moves(_BOLD)
    # At the very end, one equation's rounding would hide another's progress in a sum of squares.
    ending = (np.abs(bold[:, 0]) <= 1e-10 * scale).all(axis=1, keepdims=True)

    def merit(found: Any) -> Any:
        each = np.log(np.abs(found) + rounding[:, None]).sum(axis=2)
        total = np.where(ending, each, np.log(residual(found / rise[:, None])))
        return np.where(np.isnan(total), np.inf, total)

    points, found = x[:, None], values[:, None]
    wanted = np.ones((len(x), 1), bool)
    settled = (np.abs(values) <= 2 * rounding).all(axis=1)
    for move in (bold, moves(_CAREFUL)):
        trial = equations.clip(x[:, None] + move)
        points = np.concatenate([points, trial], axis=1)
        found = np.concatenate([found, equations(trial, wanted)], axis=1)
        merits = merit(found)
        gain = merits[:, 0] - merits.min(axis=1)
        wanted = (~(gain > 0.5) & ~settled)[:, None]
    best = np.arange(len(x)), merits.argmin(axis=1)
    return points[best], found[best], gain > 0.05, settled
