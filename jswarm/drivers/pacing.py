"""The host's side of a run: compiled chunks, and between them the clock, callback and bar."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswarm import checks
from jswarm.drivers.interrupts import held
from jswarm.drivers.loop import CAPACITY, Carry
from jswarm.drivers.progress import progress_bar
from jswarm.drivers.protocol import host_calls, maximizes
from jswarm.drivers.result import Result, conclude, first_counts
from jswarm.drivers.stopping import Rules, Status
from jswarm.pytree import replace, to_host

_CHUNK_SECONDS = 0.1
_GROWTH = 32


@dataclasses.dataclass(frozen=True)
class Plan:
    """How long to run and what to do on the way. See ``run``."""

    rules: Rules | None
    iterations: int | None
    max_evals: int | None
    time_limit: float | None
    callback: Callable[[Result], Any] | None
    progress: bool | None
    record: int | None
    began: float

    @staticmethod
    def of(
        algorithm: Any,
        iterations: Any = None,
        *,
        max_evals: Any = None,
        target: Any = None,
        patience: Any = None,
        converge: bool = False,
        time_limit: Any = None,
        callback: Any = None,
        progress: bool | None = None,
        record: Any = None,
        began: float | None = None,
    ) -> "Plan":
        """Check the arguments. The clock starts now unless it ``began`` earlier."""
        rules = Rules.of(algorithm, max_evals, target, patience, converge)
        if rules is None and iterations is None and time_limit is None and callback is None:
            raise TypeError("nothing would end this run: give iterations, max_evals or time_limit")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of the result so far, got {callback!r}")
        return Plan(
            rules,
            None if iterations is None else checks.count("iterations", iterations, 0),
            None if max_evals is None else int(max_evals),
            None if time_limit is None else checks.number("time_limit", time_limit, 0),
            callback,
            progress,
            None if record in (None, False) else checks.count("record", record + 0),
            time.monotonic() if began is None else began,
        )

    @property
    def seconds_left(self) -> float:
        """Until the time limit."""
        limit = math.inf if self.time_limit is None else self.time_limit
        return self.began + limit - time.monotonic()

    def share(self, steps: int, state: Any) -> float:
        """How near the run is to the first of its limits."""
        shares = [steps / self.iterations] if self.iterations else [0.0]
        if self.max_evals:
            shares.append(np.min(getattr(state, "evaluations", 0)) / self.max_evals)
        if self.time_limit:
            shares.append(1 - self.seconds_left / self.time_limit)
        return max(shares)


class _History:
    """A buffer that doubles, so that a callback at every step costs no copy of all the steps."""

    def __init__(self, like: Any) -> None:
        self._buffer = np.empty((*np.shape(like), CAPACITY), like.dtype)
        self.length = 0

    def extend(self, entries: Any) -> None:
        end = self.length + entries.shape[-1]
        if end > self._buffer.shape[-1]:
            self._buffer = np.concatenate([self._buffer, self._buffer], axis=-1)
        self._buffer[..., self.length : end] = entries
        self.length = end

    @property
    def entries(self) -> Any:
        return self._buffer[..., : self.length]


def drive(
    algorithm: Any,
    plan: Plan,
    begin: Callable[[], Carry],
    advance: Callable[[Carry, Any], tuple[Carry, Any, Any]],
    present: Callable[[Result], Result],
) -> Result:
    """Run one carry, or a batch of them, to its end.

    Args:
        algorithm: What is run.
        plan: For how long.
        begin: Makes the first carry.
        advance: ``loop.advance``, compiled, for a carry and a number of steps.
        present: Turns a result in NumPy into what the caller and the callback get.
    """
    with held(host_calls(algorithm)) as interrupted, progress_bar(plan.progress) as show:
        carry = jax.block_until_ready(begin())
        history = _History(np.asarray(_best_values(carry.state)))
        first = first_counts(to_host(carry.state))
        frames = [_frame(carry.state)] if plan.record else []

        def result(reason: Status) -> Result:
            status = np.asarray(carry.status)
            status = np.where(status == Status.RUNNING, np.int32(reason), status)
            state = to_host(carry.state)
            found = conclude(algorithm, plan.rules, state, status, history.entries, history.length)
            ended = reason != Status.RUNNING
            return present(
                replace(
                    found, positions=np.stack(frames, -3) if frames and ended else None, **first
                )
            )

        chunk = 1
        while True:
            left = math.inf if plan.iterations is None else plan.iterations - history.length
            if interrupted():
                return result(Status.INTERRUPTED)
            if not left or np.all(np.asarray(carry.status) != Status.RUNNING):
                return result(Status.ITERATIONS)
            if plan.seconds_left <= 0:
                return result(Status.TIME_LIMIT)
            to_frame = plan.record - history.length % plan.record if plan.record else math.inf
            steps = int(min(chunk, left, to_frame))
            before = time.monotonic()
            carry, entries, made = advance(carry, np.int32(steps))
            history.extend(np.asarray(entries)[..., : np.max(np.asarray(made))])
            each = max(time.monotonic() - before, 1e-9) / steps
            if plan.record and history.length % plan.record == 0:
                frames.append(_frame(carry.state))
            if show:
                values = history.entries[..., -1]
                best = values.max() if maximizes(algorithm) else values.min()
                show(plan.share(history.length, carry.state), f"best {best:.8g}")
            if plan.callback is None:
                fitting = min(_CHUNK_SECONDS, plan.seconds_left) / each
                chunk = int(max(1, min(fitting, chunk * _GROWTH, CAPACITY)))
            elif not interrupted() and _asks_to_stop(plan.callback, result(Status.RUNNING)):
                return result(Status.CALLBACK)


def _best_values(state: Any) -> Any:
    return to_host(state).best_value


def _frame(state: Any) -> Any:
    if not hasattr(state, "positions"):
        raise TypeError("record needs a state with positions, of shape (particles, dim)")
    return np.asarray(state.positions)


def _asks_to_stop(callback: Callable[[Result], Any], so_far: Result) -> bool:
    try:
        answer = callback(so_far)
    except StopIteration:
        return True
    # Only a truth value counts: a lambda that writes to a file returns a length.
    truth = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    return truth and bool(np.all(answer))
