import math

import numpy as np
import pytest

from jswarm import tsp
from jswarm.tsp.instance import MAX_CITIES, MAX_MATRIX_CITIES

LINE = [(x, 0) for x in range(5)]


@pytest.mark.parametrize(
    ("metric", "point", "distance"),
    [
        ("EUC_2D", (10, 0), 10),
        ("ATT", (10, 0), 4),
        ("EUC_2D", (1.5, 2), 3),  # A half goes up, not to the even neighbour.
        ("CEIL_2D", (1, 1), 2),
        ("MAN_2D", (1.3, -1.3), 3),
        ("MAX_2D", (1.3, -4.6), 5),
        ("EUC_3D", (2, 3, 6), 7),
        ("MAN_3D", (2, -3, 6), 11),
        ("MAX_3D", (2, -9, 6), 9),
        ("XRAY1", (350, 3, 6), 1000),
        ("XRAY2", (1, 3, 1), 200),
        ("GEO", (0, -0.30), 56),  # Thirty minutes west.
        ("euclidean", (3e-4, 4e-4), 5e-4),
        ("manhattan", (0.25, -0.5), 0.75),
        ("chebyshev", (0.25, -0.5), 0.5),
        ("great_circle", (90, 17), 6371.0088 * math.pi / 2),
    ],
)
def test_distance_from_the_origin(metric, point, distance):
    pair = tsp.from_coordinates([np.zeros(len(point)), point], metric=metric)
    assert pair.distance([0, 1, 1], [1, 0, 1]) == pytest.approx([distance, distance, 0], rel=1e-12)


def test_great_circle_crosses_the_date_line():
    pair = tsp.from_coordinates([(0, 179.5), (0, -179.5)], metric="great_circle")
    assert pair.distance(0, 1) == pytest.approx(111.195, abs=1e-3)


def test_a_path_leaves_out_the_way_home_and_keeps_its_ends():
    line = tsp.from_coordinates(LINE, names="abcde")
    assert line.length(range(5)) == 8
    assert line.path("A", 4).length(range(5)) == 4
    with pytest.raises(ValueError, match="must start at city 1, but starts at 0"):
        line.path(start=1).length(range(5))


def test_an_instance_keeps_its_own_copy():
    costs = np.full((2, 2), 7.0)
    instance = tsp.from_matrix(costs)
    costs[0, 1] = 0
    assert (instance.length([0, 1]), costs[0, 0]) == (14, 7)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: tsp.from_coordinates([]), "at least one city"),
        (lambda: tsp.from_coordinates([1, 2]), "one row per city"),
        (lambda: tsp.from_coordinates(np.zeros((2, 9))), r"got shape \(2, 9\)"),
        (lambda: tsp.from_coordinates([(0, 0), (1,)]), "equally long"),
        (lambda: tsp.from_coordinates([(0, 0), (1, np.nan)]), "row 1"),
        (lambda: tsp.from_coordinates([(120, 30)], metric="great_circle"), "swapped"),
        (lambda: tsp.from_coordinates(LINE, metric="euclidian"), "'euclidean'"),
        (lambda: tsp.from_coordinates(LINE, names="ab"), "2 entries for 5"),
        (lambda: tsp.from_coordinates(np.broadcast_to(0, (MAX_CITIES + 1, 2))), "limit"),
        (lambda: tsp.from_matrix(np.broadcast_to(0, (MAX_MATRIX_CITIES + 1,) * 2)), "limit"),
        (lambda: tsp.from_matrix(np.zeros((2, 3))), "square"),
        (lambda: tsp.from_matrix([[0, np.nan], [1, 0]]), r"d\[0, 1\] is nan"),
        (lambda: tsp.from_coordinates(LINE).length([1, 2, 3, 4, 5]), "city 5, outside 0 to 4"),
        (lambda: tsp.from_coordinates(LINE).length([0, 1, 1, 3, 4]), "repeats city 1 and misses"),
        (lambda: tsp.from_coordinates(LINE).length([0, 1]), "must list 5"),
        (lambda: tsp.from_coordinates(LINE).path(2, 2), "closed tour"),
        (lambda: tsp.from_coordinates(LINE).path("Rome"), "no cities are named 'Rome'"),
        (lambda: tsp.from_coordinates(LINE).path(end=5), "end must be from 0 to 4"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
