"""What a black box costs beyond its own time, and what workers gain. Run it on an idle machine."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution

import jswarm
from experiments.report import Report, parser
from experiments.timing import machine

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


def timed(solvers: Sequence[Callable[[], Any]], rounds: int) -> list[tuple[float, Any]]:
    """Each solver's median seconds and its result. They are called in turn."""
    seconds, results = np.zeros((len(solvers), rounds)), {}
    for turn, index in np.ndindex(rounds, len(solvers)):
        began = time.perf_counter()
        results[index] = solvers[index]()
        seconds[index, turn] = time.perf_counter() - began
    return list(zip(np.median(seconds, axis=1).tolist(), results.values(), strict=True))


def ours(box: Any, dim: int, method: str, budget: int) -> Any:
    """One run that spends its budget."""
    return jswarm.minimize(box, [(-5, 5)] * dim, method=method, max_evals=budget, patience=budget)


def scipys(dim: int, budget: int) -> Any:
    """Differential evolution with its defaults, likewise."""
    generations = budget // (15 * dim) - 1
    return differential_evolution(
        quick_function, [(-5, 5)] * dim, maxiter=generations, tol=0, atol=-1, polish=False, rng=0
    )


def overhead(report: Report, dims: list[int], methods: list[str], budget: int, rounds: int) -> None:
    """Each library's time per evaluation, less the function's own."""
    rows, box = [], jswarm.blackbox(quick_function)
    for dim in dims:
        points = np.random.default_rng(0).uniform(-5, 5, (budget, dim))
        own = (
            timed([lambda points=points: list(map(quick_function, points))], rounds)[0][0] / budget
        )
        solvers = [functools.partial(ours, box, dim, method, budget) for method in methods]
        first = [seconds for seconds, _ in timed(solvers, 1)]
        solvers.append(functools.partial(scipys, dim, budget))
        runs = timed(solvers, rounds)
        costs = [f"{1e6 * (seconds / result.nfev - own):.0f}" for seconds, result in runs]
        rows.append(
            [dim, *costs, *(f"{a - b:.1f}" for a, (b, _) in zip(first, runs, strict=False))]
        )
    report.text("## The library's own cost")
    report.text(
        f"Microseconds per evaluation beyond the function's own time, over {budget:,} evaluations "
        f"(the median of {rounds} runs made in turn). jswarm also compiles, once per process for "
        "all black boxes of one size, which scipy does not: the last columns give that in seconds."
    )
    names = [f"`{method}`" for method in methods]
    report.table(["Variables", *names, "scipy DE", *(f"Compiling {n}, s" for n in names)], rows)


def workers(report: Report, dim: int, methods: list[str], budget: int) -> None:
    """One process against two, with their start and their end included."""
    rows = []
    for method in methods:
        ours(jswarm.blackbox(quick_function), dim, method, budget)  # Compiles.
        boxes = (jswarm.blackbox(slow_function, workers=n) for n in (1, 2))
        solvers = [functools.partial(ours, box, dim, method, budget) for box in boxes]
        (one, alone), (two, shared) = timed(solvers, 1)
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
    report.text(machine("scipy"))
    methods = ["pso"] if quick else ["hybrid", "pso"]
    overhead(report, [10] if quick else [2, 10, 30], methods, *((1500, 1) if quick else (6000, 9)))
    workers(report, 10, methods, 160 if quick else 2000)
    report.write()


if __name__ == "__main__":
    main()
