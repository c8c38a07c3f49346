"""Many seeds of one algorithm."""

from typing import Any

import jax
import numpy as np

from jswarm import checks
from jswarm.drivers import loop
from jswarm.drivers.pacing import Plan, drive
from jswarm.drivers.protocol import Algorithm, as_argument
from jswarm.drivers.result import Result, on_device
from jswarm.pytree import is_key


def _keys(seeds: Any) -> Any:
    """Seed ``i`` has the key ``jax.random.key(i)``, so ``run`` can repeat any one of them."""
    if np.ndim(seeds) == 0 and not is_key(seeds):
        index = np.arange(checks.count("seeds", seeds), dtype=np.uint32)
        return np.stack([np.zeros_like(index), index], axis=1)
    raw = getattr(seeds, "dtype", None) == np.uint32 and seeds.shape[1:] == (2,)
    if not (raw or (is_key(seeds) and seeds.ndim == 1)) or not len(seeds):
        raise TypeError(
            f"seeds must be a count or an array of keys, as from jax.random.split; got {seeds!r}"
        )
    return seeds


@checks.suggesting
def sweep(
    algorithm: Algorithm,
    seeds: Any,
    iterations: int | None = None,
    *,
    max_evals: int | None = None,
    target: float | None = None,
    patience: int | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    record: int | None = None,
) -> Result:
    """Run an algorithm once for each seed. The stop rules are those of ``run``, seed by seed.

    Example:
        >>> import jswarm
        >>> many = jswarm.sweep(jswarm.pso(jswarm.benchmarks.sphere(3)), seeds=8, iterations=50)
        >>> many.fun.shape, many.history.shape
        ((8,), (8, 50))
    """
    algorithm, keys = as_argument(algorithm), _keys(seeds)
    plan = Plan.of(
        algorithm,
        iterations,
        max_evals=max_evals,
        target=target,
        patience=patience,
        time_limit=time_limit,
        progress=progress,
        record=record,
    )
    placed = jax.device_put((algorithm, plan.rules))
    return drive(
        algorithm,
        plan,
        lambda: loop.compiled(loop.start, (None, None, 0))(*placed, keys),
        lambda carry, n: loop.compiled(loop.advance, (None, None, 0, None))(*placed, carry, n),
        on_device,
    )
