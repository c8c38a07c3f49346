"""What a black box costs beyond its own time, and what workers gain. Run it on an idle machine."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

import jswarm
from experiments.report import Report, parser

SLOW_SECONDS = 0.02


def quick_function(x: Any) -> float:
    """Nearly free, and rugged enough that no solver finishes early."""
    return float(np.cos(x @ x) + np.cos(9 * x[0]) * x[1])


def slow_function(x: Any) -> float:
    """Keeps a core busy, as a simulator does and a sleep does not."""
    end = time.process_time() + SLOW_SECONDS
    while time.process_time() < end:
        pass
    return float(x @ x)


def timed(solve: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The median seconds of some calls, and the result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = solve()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def ours(box: Any, dim: int, method: str, budget: int) -> Any:
    """One run that spends its budget."""
    return jswarm.minimize(box, [(-5, 5)] * dim, method=method, max_evals=budget, patience=budget)


def scipys(dim: int, budget: int) -> Any:
    """Differential evolution with its defaults, likewise."""
    generations = budget // (15 * dim) - 1
    return differential_evolution(
        quick_function, [(-5, 5)] * dim, maxiter=generations, tol=0, atol=-1, polish=False, rng=0
    )


def overhead(report: Report, dims: list[int], methods: list[str], budget: int) -> None:
    """Each library's time per evaluation, less the function's own."""
    rows, box = [], jswarm.blackbox(quick_function)
    for dim in dims:
        points = np.random.default_rng(0).uniform(-5, 5, (budget, dim))
        own = timed(lambda points=points: list(map(quick_function, points)), 3)[0] / budget
        solvers = [functools.partial(ours, box, dim, method, budget) for method in methods]
        first = [timed(solve, 1)[0] for solve in solvers]
        runs = [timed(solve, 3) for solve in [*solvers, functools.partial(scipys, dim, budget)]]
        costs = [f"{1e6 * (seconds / result.nfev - own):.0f}" for seconds, result in runs]
        rows.append(
            [dim, *costs, *(f"{a - b:.1f}" for a, (b, _) in zip(first, runs, strict=False))]
        )
    report.text("## The library's own cost")
    report.text(
        f"Microseconds per evaluation beyond the function's own time, over {budget:,} evaluations "
        "(median of three runs). jswarm also compiles, once per process for all black boxes of one "
        "size, which scipy does not: the last columns give that in seconds."
    )
    names = [f"`{method}`" for method in methods]
    report.table(["Variables", *names, "scipy DE", *(f"Compiling {n}, s" for n in names)], rows)


def workers(report: Report, dim: int, methods: list[str], budget: int) -> None:
    """One process against two, with their start and their end included."""
    rows = []
    for method in methods:
        ours(jswarm.blackbox(quick_function), dim, method, budget)  # Compiles.
        (one, alone), (two, shared) = (
            timed(functools.partial(ours, box, dim, method, budget), 1)
            for box in (jswarm.blackbox(slow_function, workers=n) for n in (1, 2))
        )
        same = alone.nfev == shared.nfev and np.array_equal(alone.history, shared.history)
        rows.append(
            [f"`{method}`", alone.nfev, one, two, f"{one / two:.2f}", "yes" if same else "no"]
        )
    report.text("## Workers")
    report.text(
        f"A function of {dim} variables that computes for {1000 * SLOW_SECONDS:.0f} ms, on "
        f"{os.cpu_count()} cores. The times include starting and ending the processes."
    )
    header = ["Method", "Evaluations", "1 worker, s", "2 workers, s", "Speed-up", "Same result"]
    report.table(header, rows)


def main() -> None:
    """Time both and write their page."""
    quick = parser(__doc__).parse_args().quick
    report = Report("host", "Black boxes", quick)
    methods = ["pso"] if quick else ["hybrid", "pso"]
    overhead(report, [10] if quick else [2, 10, 30], methods, 1500 if quick else 6000)
    workers(report, 10, methods, 160 if quick else 1000)
    report.write()


if __name__ == "__main__":
    main()
