"""Tours: the travelling salesman problem, its files, and swarms of permutations."""

from jswarm.tsp.files import load, load_tour, save, save_tour
from jswarm.tsp.instance import Instance, from_coordinates, from_matrix

__all__ = ["Instance", "from_coordinates", "from_matrix", "load", "load_tour", "save", "save_tour"]
