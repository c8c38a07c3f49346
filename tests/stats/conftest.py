import numpy as np
import pytest

from jswarm import Result, Status
from jswarm.pytree import replace


@pytest.fixture
def made():
    """A sweep's result from its histories: 10 evaluations to begin with, then ``cost`` a step."""

    def make(history, cost=10, **changes):
        history = np.array(history, float)
        fun, none = history[..., -1], np.zeros(history.shape[:-1], int)
        nit = none + np.asarray(changes.pop("nit", history.shape[-1]))
        counts = nit, 10 + cost * nit, none
        status = none + Status.ITERATIONS
        result = Result(fun[..., None], fun, none == 0, status, *counts, none, history, None)
        return replace(result, _first_nit=none, _first_nfev=none + 10, **changes)

    return make
