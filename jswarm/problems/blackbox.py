"""Functions that JAX cannot trace, evaluated in plain Python."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jswarm import checks
from jswarm.problems.layout import Layout


@dataclasses.dataclass(frozen=True, eq=False)
class Blackbox:
    """A function to be called on the host. See ``blackbox``."""

    fn: Callable[..., Any]
    vectorized: bool
    workers: int | Executor
    errors: str

    def __call__(self, *arguments: Any) -> Any:
        """Call the function itself."""
        return self.fn(*arguments)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Hold whatever the evaluations need for the length of a run."""
        yield

    def evaluate(self, points: Any, layout: Layout, args: tuple[Any, ...]) -> Iterator[Any]:
        """The result for each row of ``points`` in turn, or ``None`` for a tolerated error.

        A vectorised function's results come as one array, in one item.
        """
        for item in [points] if self.vectorized else points:
            try:
                yield _checked(self.fn(layout.unflatten(item.copy()), *args))
            except Exception:
                if self.errors == "raise":
                    raise
                yield None


def _checked(result: Any) -> Any:
    return np.asarray(result)


def blackbox(
    fn: Callable[..., Any],
    *,
    vectorized: bool = False,
    workers: int | Executor = 1,
    errors: str = "raise",
) -> Blackbox:
    """Wrap a function that JAX cannot trace: NumPy code, a simulator, a subprocess.

    Args:
        fn: Gets an ordinary writable float64 array, or a pytree of them.
        vectorized: Pass a whole batch, one point in each row, and expect one result per row.
        workers: A number of processes, or any ``concurrent.futures.Executor``.
        errors: ``"raise"`` lets the function's exception out; ``"nan"`` counts that point as NaN.

    Example:
        >>> import math, jswarm
        >>> wave = jswarm.blackbox(lambda x: math.cos(x[0]))
        >>> round(jswarm.minimize(wave, [(0, 6)], method="pso").fun, 6)
        -1.0
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r}")
    return Blackbox(fn, vectorized, workers, checks.choice("errors", errors, ("raise", "nan")))
