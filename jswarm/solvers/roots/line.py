"""The roots of one equation in one variable.

On a line, a scan sees more than a swarm can. Every change of sign and every dip of ``|f|`` among
the samples is narrowed down and judged. Each place found is then ringed with samples at all
scales, which shows the roots that hid beside it, until no more turn up.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jswarm.solvers.roots import brackets
from jswarm.solvers.roots.equations import Equations, magnitude
from jswarm.solvers.roots.verdicts import (
    Candidates,
    judge,
    resolution,
    rounded,
    same_root,
    scale_at,
)

_SAMPLES = 2048
_RING = np.outer([-1, 1], 3 / 1.4 ** np.arange(105)).ravel()
_WINDOW = 12
_COST = 150  # About the evaluations that it takes to narrow down and judge one bracket.


class Line:
    """A search on a line.

    Attributes:
        x: The best place for each distinct root so far, shape (n, 1); ``values`` likewise.
        isolated: Whether each stands alone, and not for a stretch of roots.
        unresolved: Whether the function varies faster somewhere than the samples can follow.
    """

    def __init__(self, equations: Equations, random: np.random.Generator) -> None:
        self._equations, self._random = equations, random
        self._samples, self._seen, self._stops = np.zeros(0), np.zeros(0), np.zeros(0)
        self._members = Candidates.none(equations)  # Several may stand for one root.
        self._same: dict[tuple[float, float], bool] = {}
        self._starts = np.zeros(0, int)
        self.x, self.values, _ = self._members
        self.isolated, self.unresolved = np.zeros(0, bool), False

    def rounds(self) -> Iterator[None]:
        """Search, pausing after each round."""
        self._scan()
        for generation in itertools.count():
            before = self._members.x[:, 0]
            stops, widths, notable = self._narrow()
            yield
            # One ring for each new root, and at first for poles, jumps and near misses too.
            firsts, lasts = self._extents()
            new = np.searchsorted(before, firsts) == np.searchsorted(before, lasts, "right")
            ringed = np.isin(stops, firsts[new]) | (notable & (generation == 0))
            if not ringed.any():
                break
            self._add((stops[ringed, None] + widths[ringed, None] * _RING).ravel())
        self._centre()

    def _f(self, x: Any) -> Any:
        return self._equations(x[..., None])[..., 0]

    def _add(self, x: Any) -> None:
        x = np.setdiff1d(self._equations.clip(x) + 0.0, self._samples)
        seen = np.concatenate([self._seen, self._f(x)])
        self._samples, order = np.unique(np.concatenate([self._samples, x]), return_index=True)
        self._seen = seen[order]

    def _scan(self) -> None:
        """Sample the range, at every order of magnitude, and densely where the function swings."""
        equations = self._equations
        (low,), (high,) = equations.low, equations.high
        n = int(np.clip(equations.left // 8, 2, _SAMPLES))
        # The jitter keeps a periodic function from looking flat.
        shares = (np.arange(n) + self._random.uniform(0.2, 0.8, n)) / n
        self._samples = np.unique(equations.clip(low + shares * (high - low)))
        self._seen = equations.survey(self._samples[:, None])[:, 0]
        largest, smallest = max(-low, high), max(low, -high, 0)
        small = np.zeros(0)
        if smallest < largest / 100:
            least = smallest or max(1e-20 * min(largest, 1), 1e-307)
            count = min(int(3 * (np.log(largest) - np.log(least))), n // 4)
            small = np.geomspace(least, largest / 20, count)
        self._add(np.concatenate([[low, 0, high], small, -small]))
        rough = np.zeros(0)
        for level in range(30):
            rows, swing = self._crowded(level)
            fresh = ~np.isin(self._samples[rows], rough)
            rows, swing = rows[fresh], swing[fresh]
            if not len(rows) or len(self._samples) + len(rows) > equations.max_evals // 20:
                self.unresolved |= bool(len(rows))
                return
            x, gap = self._samples[rows], np.diff(self._samples)[rows]
            # Rounding noise looks the same at any magnification, so more samples would not help.
            noisy = np.abs(self._f(x + 1e-3 * gap) - self._seen[rows]) > 0.1 * swing
            self.unresolved |= bool((swing[noisy] > 1e-3 * equations.size).any())
            rough = np.concatenate([rough, x[noisy]])
            self._add((x + self._random.uniform(0.4, 0.6, len(x)) * gap)[~noisy])

    def _crowded(self, level: int) -> tuple[Any, Any]:
        """The gaps around which the samples keep turning, and may reach zero; and their swing."""
        padded = np.pad(self._seen, _WINDOW // 2 - 1, "edge")
        if len(padded) < _WINDOW:
            return np.zeros(0, int), np.zeros(0)
        slope = np.sign(np.diff(padded))
        turns = sliding_window_view(slope[1:] * slope[:-1] < 0, _WINDOW - 2).sum(axis=1)
        windows = sliding_window_view(padded, _WINDOW)
        swing = magnitude(np.ptp(windows, axis=1))
        crowded = (turns >= 3) & (np.abs(windows).min(axis=1) < 4 * swing)
        crowded &= np.diff(self._samples) > 1e4 * np.spacing(np.abs(self._samples[1:]))
        crowded &= (level < 4) | (swing > 1e-6 * self._equations.size)
        return np.flatnonzero(crowded), swing[crowded]

    def _brackets(self) -> Iterator[tuple[Any, Any]]:
        """Each way of narrowing, with the indices of the samples that it starts from."""
        x, kinds, heights = self._samples, brackets.kind(self._seen), brackets.height(self._seen)
        changes = np.flatnonzero(kinds[1:] != kinds[:-1])
        left, right = np.r_[np.inf, heights[:-1]], np.r_[heights[1:], np.inf]
        dips = (heights <= np.minimum(left, right)) & (heights < np.maximum(left, right))
        crossings = changes[np.maximum(kinds[changes], kinds[changes + 1]) < 2]
        dips[crossings] = dips[crossings + 1] = False
        dips[[0, -1]] |= heights[[0, -1]] == 0
        dips = np.flatnonzero(dips)
        for narrow, index in (
            (brackets.bisect, changes + np.arange(2)[:, None]),
            (brackets.descend, dips[np.argsort(heights[dips])] + np.arange(-1, 2)[:, None]),
        ):
            index = np.clip(index, 0, len(x) - 1)
            first, last = x[index[[0, -1]]]
            new = np.searchsorted(self._stops, first) == np.searchsorted(self._stops, last, "right")
            index = index[:, new]
            while index.size:  # In portions, so that a budget that ends leaves some roots found.
                portion = int(np.clip(self._equations.left // _COST, 1, 2048))
                yield narrow, index[:, :portion]
                index = index[:, portion:]

    def _narrow(self) -> tuple[Any, Any, Any]:
        """Follow each new bracket: where it ends, its width, and whether roots may hide there."""
        found = [(np.zeros(0), np.zeros(0), np.zeros(0, bool))]
        for narrow, index in self._brackets():
            x, seen = self._samples[index], self._seen[index]
            stops, values = narrow(self._f, x, seen)
            roots, candidates = judge(self._equations, stops[:, None], values[:, None])
            self._admit(candidates.take(roots))
            deep = np.abs(values) < 0.1 * magnitude(seen).max(axis=0)
            found.append((stops, x[-1] - x[0], ~roots & (deep | (narrow is brackets.bisect))))
        stops, widths, notable = map(np.concatenate, zip(*found, strict=True))
        self._stops = np.union1d(self._stops, stops)
        return stops, widths, notable

    def _admit(self, roots: Candidates) -> None:
        """Sort new roots in, and group neighbours that are one and the same."""
        members = self._members.join(roots)
        members = members.take(np.unique(members.x[:, 0], return_index=True)[1])
        if not len(members.x):
            return
        pairs = list(itertools.pairwise(members.x[:, 0].tolist()))
        rows = np.flatnonzero([pair not in self._same for pair in pairs])
        verdicts = same_root(self._equations, members.take(rows), members.take(rows + 1))
        self._same.update(zip([pairs[row] for row in rows], verdicts, strict=True))
        opens = np.array([True] + [not self._same[pair] for pair in pairs])
        self._members, self._starts, group = members, np.flatnonzero(opens), np.cumsum(opens) - 1
        firsts, lasts = self._extents()
        off_centre = np.abs(members.x[:, 0] - (firsts / 2 + lasts / 2)[group])
        best = np.lexsort((off_centre, np.abs(members.values[:, 0]), group))[self._starts]
        self.x, self.values, _ = members.take(best)
        scale = np.minimum(self._equations.span, scale_at(self._equations, self.x[:, 0]))
        self.isolated = lasts - firsts <= 0.01 * scale

    def _extents(self) -> tuple[Any, Any]:
        """The first and the last member of each root."""
        x = self._members.x[:, 0]
        return x[self._starts], np.r_[x[self._starts[1:] - 1], x[-1:]]

    def _centre(self) -> None:
        """Where rounding blurs a root, take the middle of the blur, or a round number in it."""
        if not len(self.x):
            return
        x, zero = self._members.x[:, 0], self._members.values[:, 0] == 0
        # The outermost exact zeros lie evenly about the root, if there are two.
        zeros = np.add.reduceat(zero.astype(int), self._starts)
        x = np.where(zero | np.repeat(zeros < 2, np.diff(self._starts, append=len(x))), x, np.nan)
        firsts, lasts = np.fmin.reduceat(x, self._starts), np.fmax.reduceat(x, self._starts)
        middle, width = firsts / 2 + lasts / 2, lasts - firsts
        blurred = width > 1000 * resolution(self._equations, middle)
        noise = np.maximum.reduceat(self._members.noise[:, 0], self._starts)
        allowed = np.maximum(np.abs(self.values[:, 0]), np.where(blurred, noise, 0))
        # Much rounder than the blur is wide, or it would often lie there by chance.
        neat = rounded(middle, 100 * width)
        central = self.isolated & (firsts <= neat) & (neat <= lasts)
        for trial, wanted in ((middle, width > 0), (neat, central & (width > 0))):
            values = self._equations(trial[:, None], wanted)
            good = np.abs(values[:, 0]) <= allowed
            self.x[good, 0], self.values[good] = trial[good], values[good]
