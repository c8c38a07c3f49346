"""Reuse of compiled programs, without stale data.

JAX bakes whatever a function reads from outside into the compiled program. Someone who fits the
same function to new global data would get the old answer in silence. So a function is known by a
``Version``, which is renewed when the numbers that the function can reach have changed.
"""

import functools
import sys
import threading
import types
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_DEPTH = 8
_MOST_ITEMS = 20_000
_REMEMBERED = 256
_LIBRARIES = {"jax", "jaxlib", "jswarm", "numpy", "optax", "scipy", *sys.stdlib_module_names}


class Version:
    """An object as it was when it was traced. Equal only to itself, so it can be static."""

    def __init__(self, subject: Any) -> None:
        self.subject = subject
        self._seen = _snapshot(subject)
        self._own: set[Hashable] = set()

    def __repr__(self) -> str:
        return getattr(self.subject, "__name__", type(self.subject).__name__)

    def traced(self) -> None:
        """Note what tracing itself changed, such as a call counter, to ignore it from now on."""
        now = _snapshot(self.subject)
        self._own.update(path for path, _ in self._seen.items() ^ now.items())

    def is_current(self) -> bool:
        """Whether everything else that the object can reach is as it was."""
        changed = self._seen.items() ^ _snapshot(self.subject).items()
        return all(
            any(path[:depth] in self._own for depth in range(len(path) + 1)) for path, _ in changed
        )


_versions: dict[Hashable, Version] = {}
_lock = threading.Lock()


def version_of(subject: Any) -> Version:
    """The same ``Version`` for as long as the object and the data that it reads stay the same."""
    # A bound method is a new object at each access.
    bound = isinstance(subject, types.MethodType)
    key = (id(subject.__self__), subject.__func__) if bound else id(subject)
    with _lock:
        version = _versions.pop(key, None)
        if version is None or not version.is_current():
            version = Version(subject)
        _versions[key] = version
        if len(_versions) > _REMEMBERED:
            del _versions[next(iter(_versions))]
    return version


def _snapshot(subject: Any) -> dict[tuple[Hashable, ...], Hashable]:
    found: dict[tuple[Hashable, ...], Hashable] = {}
    visited: set[int] = set()
    queue: list[tuple[tuple[Hashable, ...], Any]] = [((), subject)]
    for path, item in queue:
        if item is None or isinstance(item, int | float | complex | str | bytes | np.generic):
            found[path] = repr(item) if isinstance(item, float | np.generic) else item
        elif isinstance(item, jax.Array):
            found[path] = Identity(item)
        elif isinstance(item, np.ndarray) and not item.dtype.hasobject:
            found[path] = item.shape, item.dtype.str, zlib.crc32(item.tobytes())
        elif hasattr(type(item), "to_numpy") and hasattr(type(item), "columns"):  # A data frame.
            queue.extend(((*path, str(name)), item[name].to_numpy()) for name in item.columns)
        elif hasattr(type(item), "to_numpy") and hasattr(type(item), "dtype"):
            queue.append((path, item.to_numpy()))
        else:
            found[path] = len(item) if type(item) in (list, tuple) else type(item)
            if isinstance(item, types.FunctionType):
                found[path] = item.__code__
            if id(item) not in visited and len(path) < _DEPTH:
                visited.add(id(item))
                for name, part in _parts(item):
                    if len(queue) > _MOST_ITEMS:
                        break
                    queue.append(((*path, name), part))
    return found


class Identity:
    """Makes any object static. It holds the object, so that no other can take its ``id``."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.item is self.item


def _in_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _parts(item: Any) -> Iterator[tuple[Hashable, Any]]:
    """What an object can reach in one step."""
    if isinstance(item, dict):
        yield from item.items()
    elif isinstance(item, list | tuple):
        yield from enumerate(item)
    elif isinstance(item, functools.partial):
        yield from enumerate((item.func, item.args, item.keywords))
    elif isinstance(item, types.MethodType):
        yield from enumerate((item.__func__, item.__self__))
    elif isinstance(item, types.FunctionType):
        yield from _function_parts(item)
    elif isinstance(item, type):
        if not _in_library(item.__module__):
            yield from vars(item).items()
            yield from enumerate(item.__bases__)
    elif isinstance(item, types.SimpleNamespace) or not _in_library(type(item).__module__):
        yield from getattr(item, "__dict__", {}).items()
        yield "__class__", type(item)
    elif type(item).__name__ == "Namespace":  # Parsed command-line arguments.
        yield from vars(item).items()


def _function_parts(function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
    for index, cell in enumerate(function.__closure__ or ()):
        try:
            yield index, cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    if _in_library(function.__globals__.get("__name__")):
        return
    yield "__defaults__", (function.__defaults__, function.__kwdefaults__)
    names = dict.fromkeys(_names(function.__code__))
    for name in names:
        value = function.__globals__.get(name)
        if not isinstance(value, types.ModuleType):
            if value is not None:
                yield name, value
        elif not _in_library(value.__name__):  # Such as ``settings.RATE``.
            yield from (((name, each), vars(value)[each]) for each in names if each in vars(value))
