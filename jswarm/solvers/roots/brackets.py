"""Many brackets on a line, narrowed side by side to the last bit. Nothing here needs smoothness."""

from collections.abc import Callable
from typing import Any

import numpy as np

_GOLDEN = (3 - 5**0.5) / 2
_SIGN_BIT = np.int64(-(2**63))


def kind(values: Any) -> Any:
    """Negative, zero, positive or NaN, as -1, 0, 1 or 2."""
    return np.where(np.isnan(values), 2, np.sign(values))


def height(values: Any) -> Any:
    """The distance from zero; infinite for NaN."""
    return np.where(np.isnan(values), np.inf, np.abs(values))


def _reflected(bits: Any) -> Any:
    """From a float's bits to its place in the order of all floats, and back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def bisect(f: Callable[[Any], Any], x: Any, values: Any) -> tuple[Any, Any]:
    """Where the ``kind`` of value changes, within ends of shape (2, n): the side nearer to zero.

    Halving the count of floats between the ends takes at most 64 steps at any scale.
    """
    place, values = _reflected(np.ascontiguousarray(x).view(np.int64)), values.copy()
    while len(rows := np.flatnonzero(place[0] + 1 < place[1])):
        low, high = place[:, rows]
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        found = f(_reflected(middle).view(np.float64))
        side = (kind(found) != kind(values[0, rows])).astype(int)
        place[side, rows], values[side, rows] = middle, found
    best = height(values).argmin(axis=0), np.arange(x.shape[1])
    return _reflected(place[best]).view(np.float64), values[best]


def descend(f: Callable[[Any], Any], x: Any, values: Any) -> tuple[Any, Any]:
    """The least ``|f|`` by golden section, from triples of shape (3, n) whose middle is lowest."""
    x, values = x.copy(), values.copy()
    for _ in range(200):
        (left, middle, right), heights = x, height(values)
        side = np.where(right - middle > middle - left, 2, 0)
        end = np.where(side, right, left)
        trial = middle + _GOLDEN * (end - middle)
        flat = heights.max(axis=0) - heights[1] <= 1e-15 * heights[1]
        rows = np.flatnonzero((trial != middle) & (trial != end) & (heights[1] > 0) & ~flat)
        if not len(rows):
            break
        found = f(trial[rows])
        lower = height(found) < heights[1, rows]
        # A lower point becomes the middle, and the old middle the end on the other side.
        slot = np.where(lower, 2 - side[rows], side[rows])
        for known, new in ((x, trial[rows]), (values, found)):
            known[slot, rows] = np.where(lower, known[1, rows], new)
            known[1, rows] = np.where(lower, new, known[1, rows])
    return x[1], values[1]
