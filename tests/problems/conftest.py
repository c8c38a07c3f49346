import contextlib

import jax
import numpy as np
import pytest


@jax.jit
def _evaluate(problem, x, where):
    return problem.evaluate(x, where)


@pytest.fixture
def evaluate():
    """``Problem.evaluate`` on rows of points in float64, raising as a driver would."""

    def evaluate(problem, rows, where=None):
        with jax.enable_x64(True), contextlib.ExitStack() as stack:
            for call in problem.host_calls:
                stack.enter_context(call.watched())
            found = jax.device_get(_evaluate(problem, np.array(rows, float).T, where))
            for call in problem.host_calls:
                if call.failure is not None:
                    raise call.failure
        return found

    return evaluate
