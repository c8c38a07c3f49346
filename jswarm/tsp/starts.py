"""The tours that a user gives a swarm to start from."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jswarm.tsp.instance import check_tour


def read_starts(x0: ArrayLike | None, size: int, ends: Any, particles: int) -> Any:
    """Return one tour or a few as an array (tours, size), or None.

    Args:
        x0: What the user gave.
        size: The number of cities.
        ends: The fixed first and last city; -1 for a free one.
        particles: The most tours.
    """
    if x0 is None:
        return None
    try:
        tours = np.stack([check_tour(tour, size) for tour in np.atleast_2d(x0)])
    except (TypeError, ValueError) as error:
        raise type(error)(f"x0: {error}") from None
    if len(tours) > particles:
        raise ValueError(f"x0 has {len(tours)} tours, but there are only {particles} particles")
    for verb, wanted, found in zip(("start", "end"), ends, tours[:, [0, -1]].T, strict=True):
        if wanted >= 0 and (found != wanted).any():
            raise ValueError(f"x0: tour must {verb} at city {wanted}")
    return tours.astype(np.int32)
