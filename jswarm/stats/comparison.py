"""Which algorithm is better at equal evaluations, and whether the seeds suffice to say so."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jswarm import checks
from jswarm.drivers.result import Result
from jswarm.stats.effort import best_at, reach
from jswarm.stats.samples import Sample, final_values, samples, sign, warn_if_unfinished
from jswarm.stats.spread import quartiles
from jswarm.stats.table import Table


def holm(p_values: Any) -> Any:
    """Holm's adjusted p-values, which bound the chance of any false finding among them.

    Examples:
        >>> from jswarm import stats
        >>> stats.holm([0.01, 0.04, 0.03])
        array([0.03, 0.06, 0.06])
    """
    p = np.asarray(p_values, float)
    if p.ndim != 1 or not ((p >= 0) & (p <= 1)).all():
        raise ValueError(f"p_values must be a list of numbers in [0, 1], got {p_values!r}")
    order, adjusted = np.argsort(p), np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


@checks.suggesting
def compare(
    runs: Any,
    *,
    baseline: Any = None,
    evaluations: int | None = None,
    paired: bool = False,
    alpha: float = 0.05,
    maximize: bool = False,
    names: Sequence[str] | None = None,
) -> Table:
    """Two-sided rank tests between algorithms, with Holm's correction over the whole table.

    A row holds ``a`` and ``b``, the ``evaluations`` at which they were compared, their medians,
    ``a_wins`` (the chance that a run of ``a`` beats one of ``b``, ties counting half), ``p``,
    ``p_holm``, and ``better``: the winner, or ``"undecided"``. It needs ``jswarm[stats]``.

    Args:
        runs: ``{algorithm: runs}``, or ``{function: {algorithm: runs}}`` to compare within each
            function. The cells of a grid compete too. Plain values are taken as they are.
        baseline: Compare the others with this one only, instead of all pairs.
        evaluations: By default, the most that all the results of a group were given.
        paired: Wilcoxon's signed-rank test, seed by seed, instead of Mann and Whitney's.
            ``a_wins`` is then the share of the ranks that goes to ``a``.
        alpha: The accepted chance of any false ``better`` in the table.
        maximize: Whether greater is better, for plain values.
        names: The headings of the labels' columns.

    Examples:
        >>> from jswarm import stats
        >>> table = stats.compare({"old": [5, 6, 7, 8, 9], "new": [0, 1, 2, 3, 4]})
        >>> table["better"], round(table["p_holm"][0], 4)
        (['new'], 0.0079)
    """
    alpha = checks.number("alpha", alpha, 0, 1, strict=True)
    groups: dict[tuple[Any, ...], dict[str, Any]] = {}
    warn_if_unfinished(found := samples(runs, names))
    for sample in found:
        groups.setdefault(tuple(sample.labels.items())[:-1], {})[_title(sample)] = sample.runs
    rows: list[dict[str, Any]] = []
    for group, rivals in groups.items():
        results = [each for each in rivals.values() if isinstance(each, Result)]
        factor = _direction(results, maximize)
        budget = _common_budget(results) if evaluations is None else evaluations
        values = {
            name: best_at(each, budget)
            if budget is not None and isinstance(each, Result)
            else final_values(each, factor < 0)
            for name, each in rivals.items()
        }
        for a, b in _pairs(list(rivals), baseline):
            wins, p = _test(factor * values[a], factor * values[b], paired)
            medians = {"median_a": values[a], "median_b": values[b]}
            row = dict(group) | {"a": a, "b": b, "evaluations": budget}
            row |= {name: float(quartiles(each).median) for name, each in medians.items()}
            rows.append(row | {"a_wins": wins, "p": p})
    for row, p in zip(rows, holm([row["p"] for row in rows]), strict=True):
        winner = row["a" if row["a_wins"] > 0.5 else "b"]
        row |= {"p_holm": float(p), "better": winner if p <= alpha else "undecided"}
    table = {name: [row[name] for row in rows] for name in rows[0]}
    return Table({name: column for name, column in table.items() if column != [None] * len(rows)})


def _title(sample: Sample) -> str:
    settings = [f"{name}={value}" for name, value in sample.cell.items()]
    return " ".join([*map(str, list(sample.labels.values())[-1:]), *settings])


def _direction(results: list[Result], maximize: bool) -> int:
    factors = {sign(result) for result in results} or {sign(None, maximize)}
    if len(factors) > 1:
        raise ValueError("some of these results maximise and others minimise")
    return factors.pop()


def _common_budget(results: list[Result]) -> int | None:
    if not results:
        return None
    most = max(int(np.max(result.nfev)) for result in results)
    if all(most <= reach(result).min() for result in results):
        return most
    return min(int(np.min(r.nfev, initial=most, where=np.isfinite(reach(r)))) for r in results)


def _pairs(rivals: list[str], baseline: Any) -> Iterable[tuple[str, str]]:
    if len(rivals) < 2:
        raise ValueError("compare needs at least two rivals: {'a': runs, 'b': runs}, or a grid")
    if baseline is None:
        return itertools.combinations(rivals, 2)
    baseline = checks.choice("baseline", str(baseline), rivals)
    return [(name, baseline) for name in rivals if name != baseline]


def _test(a: Any, b: Any, paired: bool) -> tuple[float, float]:
    """How often ``a`` is the lower, and the p-value of there being no difference."""
    try:
        from scipy import stats
    except ImportError as error:
        raise ImportError("compare needs scipy: pip install 'jswarm[stats]'") from error
    if not paired:
        # Ranks stand in for the values, which may be infinite.
        ranks = np.unique(np.concatenate([a, b]), return_inverse=True)[1]
        if not ranks.any():
            return 0.5, 1.0
        test = stats.mannwhitneyu(ranks[len(a) :], ranks[: len(a)])
        return float(test.statistic / (len(a) * len(b))), float(test.pvalue)
    if len(a) != len(b):
        raise ValueError(f"paired=True needs the same seeds, got {len(a)} and {len(b)} runs")
    gains = b[a != b] - a[a != b]
    if not len(gains):
        return 0.5, 1.0
    ranks = stats.rankdata(np.abs(gains))
    share = ranks[gains > 0].sum() / ranks.sum()
    return float(share), float(stats.wilcoxon(np.sign(gains) * ranks).pvalue)
