"""Checks on arguments. Each error names the argument, what came and what was expected."""

import difflib
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def nearest(name: object, known: Collection[str]) -> str:
    """The end of an error message: the nearest known name, or all of them."""
    close = difflib.get_close_matches(str(name).lower(), known, n=1)
    return f"Did you mean {close[0]!r}?" if close else f"Choose from {', '.join(known)}."


def choice(name: str, value: Any, known: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name}={value!r} is not known. {nearest(value, known)}")
    return value


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number. A float such as ``1e5`` will do."""
    if getattr(value, "shape", None) == () and hasattr(value, "__array__"):
        try:
            value = value.item()
        except TypeError:
            raise TypeError(f"{name} sets a size, so it cannot be a traced value") from None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not math.isfinite(value) or value != math.floor(value) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(math.floor(value))  # noqa: RUF046 (floor may give any integral type)


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, strict: bool = False
) -> Any:
    """A finite number in a range (without its ends if ``strict``), or a traced scalar."""
    shape = getattr(value, "shape", None)
    if shape not in (None, ()) or (shape is None and not isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be one number, got {value!r}")
    try:
        plain = float(value)
    except TypeError:  # Traced, so there is no value to check.
        return value
    if not (math.isfinite(plain) and (low < plain < high if strict else low <= plain <= high)):
        span = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
        where = f" in {span}" if math.isfinite(low) or math.isfinite(high) else ""
        raise ValueError(f"{name} must be a finite number{where}, got {plain!r}")
    return plain


def keywords(function: Callable[..., Any]) -> list[str]:
    """The names of a function's keyword-only arguments."""
    parameters = inspect.signature(function).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


def suggesting(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function answer a misspelt keyword with the nearest one that it takes."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: P.args, **given: P.kwargs) -> R:
        for name in given:
            if name not in known:
                hint = nearest(name, known)
                raise TypeError(f"{function.__name__} has no option {name!r}. {hint}")
        return function(*arguments, **given)

    return checked
