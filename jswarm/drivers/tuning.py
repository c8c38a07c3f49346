"""What a step costs, and the compiler's settings that follow from that on a CPU."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.extend import core

SHORT_SUM = 32  # XLA adds up longer rows in a tree, which does not fuse with anything.
_UNKNOWN_TRIPS = 32
_WIDE = {"xla_cpu_prefer_vector_width": 512}
KNOWN_JAX = jax.__version_info__ < (0, 13)
"""Whether the experimental settings and interfaces used for speed are known to exist."""


def size_of(tree: Any) -> int:
    """The bytes of a tree of arrays, or of their descriptions."""
    leaves = jax.tree.leaves(tree)
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves)


class Footprint(NamedTuple):
    """One run's step, read off its jaxpr.

    Attributes:
        largest: The bytes of its largest intermediate array.
        work: The bytes that all its operations produce: a rough measure of its time.
        short_sums: Whether its largest sum runs over only a few terms at a time.
        calls_host: Whether it calls back into Python.
    """

    largest: int
    work: int
    short_sums: bool
    calls_host: bool

    @staticmethod
    def of(program: Any) -> "Footprint":
        """Survey a jaxpr."""
        largest, work, longest, calls_host = 0, 0, (0, 0), False
        for equation, trips in _equations(program, 1):
            made = size_of([v.aval for v in equation.outvars if hasattr(v.aval, "shape")])
            largest, work = max(largest, made), work + trips * made
            calls_host |= equation.primitive.name.endswith(("callback", "debug_print"))
            if equation.primitive.name == "reduce_sum":
                shape = equation.invars[0].aval.shape
                terms = max((shape[axis] for axis in equation.params["axes"]), default=0)
                longest = max(longest, (trips * math.prod(shape), terms))
        return Footprint(largest, max(work, 1), longest[1] <= SHORT_SUM, calls_host)


def _equations(program: Any, trips: int) -> Iterator[tuple[Any, int]]:
    """The innermost operations, each with how often it runs."""
    for equation in program.eqns:
        inner = list(core.jaxprs_in_params(equation.params))
        loops = {"scan": equation.params.get("length"), "while": _UNKNOWN_TRIPS}
        for each in inner:
            yield from _equations(each, trips * (loops.get(equation.primitive.name) or 1))
        if not inner:
            yield equation, trips


def quick_to_compile(platform: str) -> dict[str, Any]:
    """Settings for a program that runs for less time than it takes to compile."""
    if platform != "cpu":
        return {}
    # The older code generator takes half the time. From 0.11 on there is no choice.
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return _WIDE | older


def quick_to_run(platform: str, short_sums: bool = False) -> dict[str, Any]:
    """Settings for a program that does much work."""
    if platform != "cpu":
        return {}
    if not KNOWN_JAX:
        return dict(_WIDE)
    # Without the analysis, the loop copies the personal bests at every step.
    options: dict[str, Any] = _WIDE | {"xla_cpu_copy_insertion_use_region_analysis": True}
    if short_sums:  # XLA's own loop then takes in the objective; the library keeps matrix products.
        kept = (f"LIBRARY_FUSION_TYPE_INDIVIDUAL_{kind}" for kind in ("DOT", "CONVOLUTION"))
        options["xla_cpu_experimental_ynn_fusion_type"] = ",".join(kept)
    return options
