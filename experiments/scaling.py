"""How a sweep's time and memory grow with its sizes, and shrink with a second process."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jswarm
from experiments import report
from experiments.timing import Job, cores, machine, race, with_jswarm

SIZES = "seeds", "particles", "dim", "iterations"


def growth(page: report.Report, job: Job, sizes: tuple[str, ...], rounds: int) -> None:
    """Ten times each size in turn."""
    jobs = {"": job} | {size: job._replace(**{size: 10 * getattr(job, size)}) for size in sizes}
    times = race({size: with_jswarm(each) for size, each in jobs.items()}, rounds, patience=6)
    page.text("## Time at ten times the size")
    rows = [
        [size.replace("dim", "variables"), jobs[size].sizes, t.warm * 1e3, t.warm / times[""].warm]
        for size, t in times.items()
    ]
    header = "ten times the", "seeds x particles x variables x iterations", "warm, ms", "growth"
    page.table(header, rows)


def memory(page: report.Report, counts: list[int]) -> None:
    """The peak of a fresh process."""
    page.text("## Memory")
    page.text(
        "`pso` with 20 particles on the sphere in 5 variables, for 50 iterations. The peak is that "
        "of the whole process, JAX included, and the time includes compiling."
    )
    calls = [(count, True) for count in counts] + [(counts[-1], False)]
    rows = [[n, keep, *_answer(_start("peak", n, keep))] for n, keep in calls]
    rows = [
        [f"{n:,}", "the defaults" if keep else "`history=False`", *rest] for n, keep, *rest in rows
    ]
    page.table(["seeds", "settings", "peak, MB", "the result, MB", "seconds"], rows)


def peak(seeds: int, history: bool) -> list[float]:
    """In a process of its own."""
    algorithm, began = jswarm.pso(jswarm.benchmarks.sphere(5), particles=20), time.perf_counter()
    result = jswarm.sweep(algorithm, seeds, 50, history=history, progress=False)
    seconds = time.perf_counter() - began
    # Unlike getrusage, this does not count what the parent held when it forked.
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    kept = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
    return [int(status["VmHWM"].split()[0]) * 1024 / 1e6, kept / 1e6, seconds]


def processes(page: report.Report, seeds: int, rounds: int) -> None:
    """One process on one core, against two on a core each."""
    page.text("## Two processes")
    page.text(
        f"A warm sweep of {Job(seeds=seeds).sizes} on Rosenbrock, the median of {rounds}. Each "
        "process is held to one core, and they meet through `jax.distributed` on this machine."
    )
    rows = []
    for count in (1, 2):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{free.getsockname()[1]}"
        team = [
            _start("member", address, count, rank, seeds, rounds, core=core)
            for rank, core in enumerate(cores()[:count])
        ]
        try:
            rows.append([count, *max(map(_answer, team))])
        finally:
            for member_process in team:
                member_process.kill()
    rows = [[n, seconds, rows[0][1] / seconds, best == rows[0][2]] for n, seconds, best in rows]
    page.table(["processes", "seconds", "speed-up", "the same values, bit for bit"], rows)


def member(address: str, count: int, rank: int, seeds: int, rounds: int) -> list[Any]:
    """One of the processes."""
    if count > 1:
        jax.distributed.initialize(address, count, rank, coordinator_bind_address=address)
    sweep = with_jswarm(Job(seeds=seeds))
    best = np.asarray(sweep()).tolist()
    return [race({"": sweep}, rounds, patience=np.inf)[""].warm, best]


def _start(function: str, *arguments: Any, core: int | None = None) -> subprocess.Popen[str]:
    pinning = "" if core is None else f"import os; os.sched_setaffinity(0, [{core}]); "
    call = f"import json, experiments.scaling as s; print(json.dumps(s.{function}(*{arguments})))"
    command = [sys.executable, "-c", pinning + call]
    return subprocess.Popen(command, cwd=report.ROOT, stdout=subprocess.PIPE, text=True)


def _answer(process: subprocess.Popen[str]) -> Any:
    printed = process.communicate()[0]
    if process.returncode:
        sys.exit("A process of the experiment failed.")
    return json.loads(printed.splitlines()[-1])


def main() -> None:
    """Write the page."""
    quick = report.parser(__doc__).parse_args().quick
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("This experiment needs Linux, to pin processes and read their memory.")
    page = report.Report("scaling", "Scaling", quick)
    page.text(machine())
    if quick:
        growth(page, Job(seeds=4, particles=16, dim=5, iterations=20), ("iterations",), 1)
        memory(page, [1000])
    else:
        growth(page, Job(), SIZES, 5)
        memory(page, [1000, 100_000, 1_000_000])
        if len(cores()) > 1:
            processes(page, 2048, 3)
    page.write()


if __name__ == "__main__":
    main()
