"""The distinct roots of a system, gathered from the points at which Newton's method ends."""

from typing import Any

import numpy as np

from jswarm.solvers.roots.equations import Equations, residual
from jswarm.solvers.roots.newton import refine
from jswarm.solvers.roots.verdicts import (
    Candidates,
    judge,
    resolution,
    rounded,
    same_root,
    scale_at,
)

_MOST_SAMPLES = 100  # Of roots that are not isolated.
_NUDGES = 8
_NEAR = 0.02  # Of each range. Points further apart are never taken for one root.
_GRAINS = (1e-3, 1e-6, 1e-10)


class Collection:
    """Roots, each held once.

    Attributes:
        isolated: Whether each stands alone, and is not a sample of a curve or a region of roots.
    """

    def __init__(self, equations: Equations, random: np.random.Generator) -> None:
        self._equations, self._random = equations, random
        self._roots, self.isolated = Candidates.none(equations), np.zeros(0, bool)

    @property
    def x(self) -> Any:
        """The roots, shape (n, dim)."""
        return self._roots.x

    @property
    def values(self) -> Any:
        """The equations' values there."""
        return self._roots.values

    def add(self, x: Any, values: Any) -> tuple[int, Any]:
        """Keep the new roots among some points: how many were at a root, and the new isolated."""
        equations = self._equations
        known = self._nearest(x, self.x)[1] if len(self.x) else np.zeros(len(x), bool)
        rows = np.flatnonzero(~known & (residual(values) < np.inf))
        rows = rows[np.argsort(residual(values[rows] / equations.size), kind="stable")]
        # Many starts end on the same point, which is judged once.
        keys = rounded(x[rows], 1e-13 * np.abs(x[rows]) + resolution(equations, x[rows]))
        _, first, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
        rows, counts = rows[np.sort(first)], counts[np.argsort(first)]
        roots, candidates = self._judged(x[rows], values[rows])
        new = self._distinct(candidates.take(roots))
        alone = ~self._spread(new.x)
        if not (alone.all() and self.isolated.all()):  # Among such company, look again.
            alone[alone] = ~self._spread(new.x[alone])
        kept = alone | (np.cumsum(~alone) + np.sum(~self.isolated) <= _MOST_SAMPLES)
        self._roots = self._roots.join(new.take(kept))
        self.isolated = np.concatenate([self.isolated, alone[kept]])
        return int(known.sum() + counts[roots].sum()), new.x[alone]

    def tidy(self) -> None:
        """Move each root to a round number, if that is the same root and no worse."""
        equations, rows = self._equations, np.flatnonzero(self.isolated)
        for grain in _GRAINS:
            roots = self._roots.take(rows)
            x, values, good = self._rounding(roots.x, roots.values, grain)
            neat = Candidates(x, values, roots.noise).take(good)
            good[good] = same_root(equations, roots.take(good), neat)
            self.x[rows[good]], self.values[rows[good]] = x[good], values[good]
            rows = rows[~good]

    def _rounding(self, x: Any, values: Any, grain: float) -> tuple[Any, Any, Any]:
        equations = self._equations
        scale = np.maximum(np.abs(x), np.minimum(equations.span, 1))
        neat = equations.clip(rounded(x, grain * scale))
        found = equations(neat)
        return neat, found, (np.abs(found) <= np.abs(values)).all(axis=1)

    def _judged(self, x: Any, values: Any) -> tuple[Any, Candidates]:
        """``judge``, with a second chance at round numbers: Newton only creeps up on some roots."""
        roots, candidates = judge(self._equations, x, values)
        for grain in _GRAINS:
            rows = np.flatnonzero(~roots)
            neat, found, good = self._rounding(x[rows], values[rows], grain)
            good &= residual(found) < 0.5 * residual(values[rows])
            roots[rows[good]], again = judge(self._equations, neat[good], found[good])
            for field, new in zip(candidates, again, strict=True):
                field[rows[good]] = new
        return roots, candidates

    def _nearest(self, x: Any, others: Any) -> tuple[Any, Any]:
        """For each point the index of the nearest other, and whether only last digits differ."""
        span = self._equations.span
        index = np.array([(((others - row) / span) ** 2).sum(axis=1).argmin() for row in x], int)
        slack = 1e-13 * np.abs(x) + resolution(self._equations, x)
        return index, (np.abs(others[index] - x) <= slack).all(axis=1)

    def _distinct(self, pending: Candidates) -> Candidates:
        """Those that are neither a known root nor one earlier in the batch."""
        span, new = self._equations.span, Candidates.none(self._equations)
        distance = np.full(len(pending.x), np.inf)
        if len(self.x):
            nearest = self._roots.take(self._nearest(pending.x, self.x)[0])
            distance = residual((pending.x - nearest.x) / span)
            other = ~self._same(pending, nearest, distance < _NEAR)
            pending, distance = pending.take(other), distance[other]
        while len(pending.x):
            new = new.join(pending.take([0]))
            latest, pending = (
                pending.take(np.zeros(len(distance) - 1, int)),
                pending.take(slice(1, None)),
            )
            gap = residual((pending.x - latest.x) / span)
            other = ~self._same(pending, latest, gap < np.minimum(distance[1:], _NEAR))
            pending, distance = pending.take(other), np.minimum(distance[1:], gap)[other]
        return new

    def _same(self, a: Candidates, b: Candidates, wanted: Any) -> Any:
        """Whether pairs are one root. Where curves touch, the blur of rounding is bent too."""
        equations, same = self._equations, np.zeros(len(a.x), bool)
        if not wanted.any():
            return same
        same[wanted] = same_root(equations, a.take(wanted), b.take(wanted))
        gap = residual((b.x - a.x) / equations.span)
        rows = np.flatnonzero(wanted & ~same & (gap < 1e-3))
        for share in (0.382, 0.707):
            between = a.x[rows] + share * (b.x - a.x)[rows]
            landed, roots = self._projected(between)
            rows = rows[roots & (residual((landed - between) / equations.span) < 0.1 * gap[rows])]
        same[rows] = True
        return same

    def _projected(self, x: Any) -> tuple[Any, Any]:
        landed, values = refine(self._equations, x, self._random, project=True)
        return landed, judge(self._equations, landed, values)[0]

    def _spread(self, x: Any) -> Any:
        """Whether roots run on from each: points nudged off it drop squarely onto others."""
        equations, (n, dim) = self._equations, x.shape
        if not dim:
            return np.zeros(n, bool)
        home = np.repeat(x, _NUDGES, axis=0)
        scale = np.minimum(equations.span, scale_at(equations, home).max(axis=1, keepdims=True))
        nudged = equations.clip(home + 1e-3 * scale * self._random.normal(size=home.shape))
        landed, roots = self._projected(nudged)
        along, drop = (landed - home) / equations.span, (nudged - landed) / equations.span
        moved, nudge = residual(along), residual(along + drop)
        square = np.abs((along * drop).sum(axis=1)) <= 0.05 * moved * nudge
        onward = roots & square & (moved > 0.3 * nudge / np.sqrt(dim))
        return onward.reshape(n, _NUDGES).sum(axis=1) >= 2
