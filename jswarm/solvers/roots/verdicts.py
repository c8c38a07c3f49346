"""Whether a point is a root, and whether two points are the same root.

No fixed tolerance can tell: 1e-20 may be a near miss and 1e4 a root. So each equation is held
against its own rounding. A point is a root if every equation there is no larger than the error
with which it can be computed, and much larger a little way off. A near miss and a jump across
zero fail the first test, and a pole fails the second.

Points have shape (n, dim) and their values (n, width).
"""

from typing import Any, NamedTuple

import numpy as np

from jswarm.solvers.roots.equations import Equations, magnitude

_RUNGS = 2.0 ** np.arange(6)
_AFAR = np.array([1.1e-9, 0.00937])  # Shares of the range; odd ones, which fit no period.
_NODES = np.array([-1, -0.81, -0.587, -0.337, -0.131, 0.103, 0.359, 0.571, 0.793, 1]) / 8
_WINDOWS = np.concatenate([1.125 + _NODES, 1.375 + _NODES])
_QUARTICS = np.linalg.qr(np.vander(8 * _NODES, 5))[0]
_BETWEEN = (np.arange(1, 33) + 0.3 * np.sin(np.arange(1, 33) ** 2)) / 33


class Candidates(NamedTuple):
    """Points, their values, and the rounding error of each value."""

    x: Any
    values: Any
    noise: Any

    @staticmethod
    def none(equations: Equations) -> "Candidates":
        """An empty batch."""
        values = np.zeros((0, equations.width))
        return Candidates(np.zeros((0, equations.dim)), values, values)

    def take(self, index: Any) -> "Candidates":
        """Those at some indices, or under a mask."""
        return Candidates(*(field[index] for field in self))

    def join(self, other: "Candidates") -> "Candidates":
        """These and others."""
        return Candidates(*map(np.concatenate, zip(self, other, strict=True)))


def resolution(equations: Equations, x: Any) -> Any:
    """How finely a root can be placed: to the last bit on a line, and nearly so in a system."""
    if equations.dim == equations.width == 1:
        return np.maximum(np.spacing(np.abs(x)), np.finfo(float).tiny)
    return 4 * np.maximum(np.spacing(np.abs(x)), 1e-22 * np.minimum(equations.span, 1))


def scale_at(equations: Equations, x: Any) -> Any:
    """The size of the numbers that each variable probably meets inside the function."""
    span = equations.span
    return np.maximum(np.abs(x), np.maximum(np.minimum(span, 1), 1e-7 * span))


def _beside(equations: Equations, x: Any, steps: Any, where: Any = True) -> Any:
    """Values of shape (n, dim, 2, k, width), at k steps along each axis to either side."""
    signed = steps * np.array([-1.0, 1.0])[:, None]
    moves = signed[..., None] * np.eye(equations.dim)[:, None, None]
    return equations(x[:, None, None, None] + moves, where)


def judge(equations: Equations, x: Any, values: Any) -> tuple[Any, Candidates]:
    """Which points are roots, and all of them with their rounding errors."""
    size = np.abs(values)
    steps = resolution(equations, x)[..., None, None] * _RUNGS
    close = _beside(equations, x, steps) - values[:, None, None, None]
    # The third largest change, since one or two may be a jump.
    changes = np.sort(magnitude(np.diff(close, axis=3, prepend=0)), axis=3)
    noise = changes[:, :, :, -3].max(axis=2).sum(axis=1)
    around = magnitude(_beside(equations, x, equations.span[None, :, None, None] * _AFAR))
    near, far = np.moveaxis(around.max(axis=(1, 2), initial=0), 1, 0)
    rises = (size <= 1e-3 * near) | (size <= 0.1 * far)
    vanishes = rises & (size <= 4 * noise)
    hopeful = (vanishes | (rises & (size <= 1e-4 * np.maximum(equations.size, far)))).all(axis=1)
    faint = np.minimum(1e-280, 1e-100 * equations.peak)
    fades = (size < faint) & ~(around[:, :, :, 1] > faint).all(axis=2).any(axis=1)
    for i in range(equations.width):
        rows = np.flatnonzero(hopeful & ~vanishes[:, i])
        if len(rows):
            noise[rows, i] = _grain(equations, x[rows], size[rows, i], i)
            hopeful[rows] = size[rows, i] <= 8 * noise[rows, i]
        rows = np.flatnonzero(hopeful & fades[:, i])
        if len(rows):
            hopeful[rows] = (size[rows, i] == 0) & (_shore(equations, x[rows], i) >= faint[i])
    return hopeful, Candidates(x, values, noise)


def _grain(equations: Equations, x: Any, size: Any, i: int) -> Any:
    """Rounding that shows only over many floats, as after a cancellation or in float32.

    It is what a quartic fails to fit, in both of two windows that lie where the equation has
    clearly risen. One jump spoils only one window.
    """
    reach = np.minimum(1e-4 * scale_at(equations, x), 1e-3 * equations.span)
    steps = reach[..., None, None] * 4.0 ** np.arange(-55, 1)
    usable = steps >= resolution(equations, x)[..., None, None]
    risen = (
        magnitude(_beside(equations, x, steps, usable)[..., i]) >= 16 * size[:, None, None, None]
    )
    first = np.argsort(~risen, axis=3, kind="stable")[..., :6]
    steps = np.take_along_axis(np.broadcast_to(steps, risen.shape), first, 3)[..., None] * _WINDOWS
    wanted = np.repeat(np.take_along_axis(risen, first, 3), len(_WINDOWS), axis=3)
    seen = _beside(equations, x, steps.reshape(wanted.shape), wanted)[..., i]
    seen = seen.reshape(len(x), -1, 2, len(_NODES))
    rough = np.abs(seen - seen @ _QUARTICS @ _QUARTICS.T).max(axis=3).min(axis=2)
    # Less than this is the fit's own error, and more is a feature of the function.
    plausible = (rough >= 1e-3 * np.abs(seen).max(axis=(2, 3))) & (
        rough <= 1e-3 * equations.size[i]
    )
    return np.where(plausible, rough, 0).max(axis=1)


def _shore(equations: Equations, x: Any, i: int) -> Any:
    """An equation's size at the edge of a region where it is zero. After underflow it is minute."""
    wet, dry, size = np.zeros(len(x)), np.ones(len(x)), np.full(len(x), equations.peak[i])
    for _ in range(55):
        share = (wet + dry) / 2
        value = np.abs(equations(x + share[:, None] * (equations.loudest[i] - x))[:, i])
        wet, dry = np.where(value == 0, share, wet), np.where(value == 0, dry, share)
        size = np.where(value > 0, value, size)
    return size


def same_root(equations: Equations, a: Candidates, b: Candidates) -> Any:
    """Pair by pair, whether nothing but rounding lies between two roots.

    Between distinct roots, however close, the function rises in a smooth hump.
    """
    gap, noise = b.x - a.x, 8 * np.maximum(a.noise, b.noise)
    noise = np.maximum(noise, np.maximum(np.abs(a.values), np.abs(b.values)))
    same = (np.abs(gap) <= 32 * resolution(equations, a.x)).all(axis=1)
    slight = 1e-4 * equations.size
    middle = np.abs(equations(a.x + 0.4371 * gap, ~same))
    rows = np.flatnonzero((middle <= np.maximum(noise, slight)).all(axis=1))
    path = equations(a.x[rows, None] + _BETWEEN[:, None] * gap[rows, None])
    hump, usual = np.abs(path).max(axis=1), np.quantile(np.abs(path), 0.5, 1, method="lower")
    leaps = np.abs(np.diff(path, axis=1, prepend=0, append=0)) / hump[:, None]
    # Rounding leaps all the way, or over a short way at least once, and unlike a pole has no spike.
    short = (np.abs(gap) <= 1e-4 * scale_at(equations, a.x)).all(axis=1)[rows, None]
    tooth = short & (leaps > 0.6).any(axis=1) & ~((usual > 0) & (hump > 8 * usual))
    jagged = tooth | ((leaps > 0.3).sum(axis=1) >= 6)
    same[rows] = ((hump <= noise[rows]) | (jagged & (hump <= slight))).all(axis=1)
    return same


def rounded(x: Any, grain: Any) -> Any:
    """The nearest multiples of the power of ten just above ``grain``."""
    power = np.clip(np.ceil(np.log10(grain)), -300, 300)
    unit = 10.0 ** np.abs(power)
    return np.where(power < 0, np.round(x * unit) / unit, np.round(x / unit) * unit) + 0.0
