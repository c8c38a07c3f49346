"""Convergence curves across seeds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jswarm import checks
from jswarm.drivers.result import Result
from jswarm.plot import style
from jswarm.stats.samples import final_values, samples
from jswarm.stats.spread import quartiles

_MOST_POINTS = 2000  # More than a picture has pixels.


@checks.suggesting
def convergence(
    results: Result | Mapping[Any, Result],
    *,
    against: str = "iterations",
    optimum: float | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The median of the best value across seeds, in a band from the lower to the upper quartile.

    A run without a feasible value yet counts as the worst, so a curve starts once half have one.

    Args:
        results: The result of a run or a sweep, or ``{label: result}``. Each cell of a grid gets
            a curve of its own.
        against: ``"iterations"``, or ``"evaluations"``, which is fair between algorithms.
        optimum: Show the distance from this value.
        log: Use a logarithmic scale. By default, when no value is negative and they span more than
            a factor of 20. A curve that reaches zero runs off the bottom.
        ax: Where to draw.

    Examples:
        >>> import jswarm
        >>> problem = jswarm.benchmarks.sphere(2)
        >>> runs = {"pso": jswarm.sweep(jswarm.pso(problem), seeds=8, iterations=20)}
        >>> ax = jswarm.plot.convergence(runs, against="evaluations")
        >>> ax.get_yscale(), int(ax.lines[0].get_xdata()[-1])
        ('log', 840)
    """
    against = checks.choice("against", against, ("iterations", "evaluations"))
    optimum = None if optimum is None else checks.number("optimum", optimum)
    curves = []
    for labels, cell, result in samples(results, None):
        names = [*map(str, labels.values()), *(f"{name}={value}" for name, value in cell.items())]
        curves.append((", ".join(names), *_curve(result, against, optimum)))

    ax = style.axes(ax)
    for label, x, (low, median, high) in curves:
        index = len(ax.lines)
        colour = style.COLOURS[index % len(style.COLOURS)]
        dash = style.DASHES[index % len(style.DASHES)]
        ax.plot(x, median, color=colour, linestyle=dash, label=label or None)
        ax.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
    if log is None:
        log = _suits_log(np.concatenate([band.ravel() for _, _, band in curves]))
    ax.set_yscale("log" if log else "linear")
    ax.set_xlabel("iteration" if against == "iterations" else "evaluations")
    ax.set_ylabel("best value" if optimum is None else "gap to the optimum")
    ax.grid(alpha=0.25)
    if any(label for label, _, _ in curves):
        ax.legend(fontsize="small")
    return ax


def _curve(result: Any, against: str, optimum: float | None) -> tuple[Any, Any]:
    """The places along the x axis, and the three quartiles at each, with NaN for none."""
    if not isinstance(result, Result):
        raise TypeError("results must be the Result of a run or a sweep, or {label: Result}")
    if result.history is None or not np.size(result.history):
        raise ValueError("this result has no history: run some iterations, and keep the history")
    history = np.atleast_2d(final_values(result.history, result.maximize))
    if optimum is not None:
        history = np.maximum(optimum - history if result.maximize else history - optimum, 0)
    if against == "iterations":
        first = 0 if result._first_nit is None else np.min(result._first_nit)
        x = first + result._stride * np.arange(1, history.shape[1] + 1)
        spent = np.broadcast_to(np.minimum(x, np.max(result.nit)), history.shape)
    elif np.any(result.nfev):
        spent = np.atleast_2d(result.nfev_history)
    else:
        raise ValueError("these runs counted no evaluations: plot them against iterations")

    # Seeds may differ in what they have spent, so each is read at the same places.
    x = np.unique(spent.max(axis=0))
    if len(x) > _MOST_POINTS:
        early, even = (f(1, len(x), _MOST_POINTS // 2) for f in (np.geomspace, np.linspace))
        x = x[np.unique(np.concatenate([early, even]).round().astype(int)) - 1]
    rows = [
        row[np.searchsorted(at, x, "right") - 1] for at, row in zip(spent, history, strict=True)
    ]
    band = np.array(quartiles(np.transpose(rows)))
    return x, np.where(np.isfinite(band), band, np.nan)


def _suits_log(values: Any) -> bool:
    positive = values[values > 0]
    return bool(positive.size and not (values < 0).any() and positive.max() > 20 * positive.min())
