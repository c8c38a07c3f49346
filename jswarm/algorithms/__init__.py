"""The continuous algorithms. Each module here holds one, made by a function of the same name."""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any

from jswarm import checks

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__))


def named(method: str) -> Callable[..., Any]:
    """The function that makes the algorithm of this name."""
    name = checks.choice("method", method, NAMES)
    return getattr(importlib.import_module(f"{__name__}.{name}"), name)  # type: ignore[no-any-return]
