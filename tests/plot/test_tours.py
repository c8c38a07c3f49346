import numpy as np
import pytest
from matplotlib.figure import Figure

from jswarm import plot, tsp

CORNERS = tsp.from_coordinates([(0, 0), (3, 0), (3, 4)], names=["$a^", "b$", "c"], name="corners")


def draw(*arguments, **options):
    ax = Figure().subplots()
    assert plot.tour(*arguments, ax=ax, **options) is ax
    return ax


def test_a_closed_tour_comes_back_and_a_path_does_not():
    closed, path = draw(CORNERS, [1, 2, 0]), draw(CORNERS.path(), [1, 2, 0])
    assert closed.lines[1].get_xydata().tolist() == [[3, 0], [3, 4], [0, 0], [3, 0]]
    assert path.lines[1].get_xydata().tolist() == [[3, 0], [3, 4], [0, 0]]
    assert (closed.get_title(), path.get_title()) == ("corners: length 12", "corners: length 9")


def test_names_are_plain_text_and_optional():
    label = draw(CORNERS).texts[0]
    assert (label.get_text(), label.get_parse_math()) == ("$a^", False)
    assert not draw(CORNERS, names=False).texts


def test_longitude_runs_across_and_a_leg_may_leave_the_map():
    world = tsp.from_coordinates([(10, 170), (30, -170), (0, -50), (0, 60)], metric="great_circle")
    route = draw(world, range(4)).lines[1].get_xydata()
    np.testing.assert_array_equal(
        route[:5], [(170, 10), (180, 20), (np.nan,) * 2, (-180, 20), (-170, 30)]
    )
    pacific = tsp.from_coordinates(world.coordinates[:2], metric="great_circle")
    assert draw(pacific).lines[0].get_xdata().tolist() == [170, 190]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="no coordinates"):
        draw(tsp.from_matrix(np.ones((3, 3))))
    with pytest.raises(ValueError, match="must list 3"):
        draw(CORNERS, [0, 1])
