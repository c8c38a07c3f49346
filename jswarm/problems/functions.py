"""The choice between tracing a user's function and calling it on the host."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jswarm.problems.blackbox import Blackbox, blackbox
from jswarm.problems.hosted import HostCall, Hosted
from jswarm.problems.layout import Layout
from jswarm.problems.traced import NotNumbers, PastTheEnd, Traced

Function = Traced | Hosted
_CANNOT_TRACE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


def prepare(
    name: str,
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    fallback: bool,
    probe: Any = None,
) -> tuple[Function, tuple[int, ...]]:
    """A function ready for batches of flat points, and the shape of its result.

    Args:
        name: What messages call the function.
        fn: The user's function or black box.
        args: Its further arguments.
        layout: The structure of a point.
        fallback: Whether to go to the host when tracing fails, instead of raising.
        probe: A point at which a black box may be called to find its size. Without one it is
            taken to return a single number.
    """
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {fn!r}")
    reason = None
    if not isinstance(fn, Blackbox):
        try:
            traced, shape, varies = _trace(name, fn, args, layout)
        except NotNumbers:
            if not fallback:
                raise
        except Exception as error:
            # Any library may choke on a tracer in its own way. A real bug shows again on the host.
            reason = type(error).__name__
            if not fallback and isinstance(error, _CANNOT_TRACE):
                raise TypeError(
                    f"JAX cannot trace {name} ({reason}). Write it with jax.numpy, "
                    "or wrap it in jswarm.blackbox."
                ) from error
            if not fallback or isinstance(error, PastTheEnd):
                raise
        else:
            # One that ignores its point may have swallowed the tracing error in a try block.
            if varies or not fallback:
                return traced, shape
        fn = blackbox(fn)
    call = HostCall(name, fn, args, layout, reason)
    shape = () if probe is None else (call.width_at(probe),)
    return Hosted.of(call, math.prod(shape)), shape


def _trace(
    name: str, fn: Callable[..., Any], args: tuple[Any, ...], layout: Layout
) -> tuple[Traced, tuple[int, ...], bool]:
    traced = Traced.of(fn, args, layout, fixed=None)
    try:
        return traced, *traced.inspect(name)
    except (TypeError, IndexError):
        if not any(type(leaf) is int for leaf in traced.arrays):
            raise
    # A Python int among the arguments may be a size or a loop count.
    traced = Traced.of(fn, args, layout, fixed=int)
    return traced, *traced.inspect(name)
