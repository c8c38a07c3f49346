"""What all pictures share: their axes, and colours that colour-blind readers can tell apart."""

from matplotlib import pyplot
from matplotlib.axes import Axes

_OKABE_ITO = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9"
COLOURS = (*_OKABE_ITO, "#999933", "#882255")  # Their yellow hardly shows, so two of Tol's follow.
BLUE, VERMILION = COLOURS[:2]
DASHES = ("-", "--", "-.")


def axes(ax: Axes | None, size: tuple[float, float] = (6, 4)) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is None:
        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, got {type(ax).__name__}")
    return ax
