"""The bridge from a compiled program to a black box on the host: one round trip per batch."""

import contextlib
import itertools
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jswarm.problems.blackbox import Blackbox
from jswarm.problems.layout import Layout
from jswarm.problems.traced import NotNumbers
from jswarm.pytree import is_traced, pytree, static

SKIPPED, EVALUATED, CUT_SHORT = 0, 1, 2

_handles = itertools.count(1)
_calls: "weakref.WeakValueDictionary[int, HostCall]" = weakref.WeakValueDictionary()


class HostCall:
    """A black box with its arguments, and the exception that it may be holding for the driver.

    A program finds it by a handle, which is data. So all black boxes of one size share a compiled
    program, and for the same reason all calls compare equal.

    Attributes:
        name: What messages call the function.
        reason: Why it could not be traced, if the user did not ask for a black box.
    """

    def __init__(
        self, name: str, box: Blackbox, args: tuple[Any, ...], layout: Layout, reason: str | None
    ) -> None:
        self.name, self.box, self.args, self.layout, self.reason = name, box, args, layout, reason
        self.handle = next(_handles)
        self.failure: BaseException | None = None
        self._busy_thread: int | None = None
        self._watchers = 0
        _calls[self.handle] = self

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HostCall)

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """Hold an exception in ``failure``, since one must not cross a compiled program."""
        self._watchers += 1
        try:
            with self.box.running():
                yield
        finally:
            self._watchers -= 1
            if not self._watchers:
                self.failure = None

    def interrupt(self) -> bool:
        """Begin no more evaluations, and say whether this thread is inside one now."""
        self.failure = self.failure or KeyboardInterrupt()
        return self._busy_thread == threading.get_ident()

    def arguments(self, traced: list[Any]) -> tuple[Any, ...]:
        """The user's own objects, with values in place of those that were traced."""
        if not traced:
            return self.args
        values = iter(traced)
        return jax.tree.map(lambda a: next(values) if is_traced(a) else a, self.args)  # type: ignore[no-any-return]

    def width_at(self, point: Any) -> int:
        """How many numbers the function returns, found by calling it once."""
        with self.box.running():
            result, *_ = self.box.evaluate(point[None], self.layout, self.args)
        if result is None:
            raise ValueError(f"{self.name} failed at {point}, where its size was to be found")
        return int(np.size(result))

    def fill(self, points: Any, args: tuple[Any, ...], values: Any) -> int:
        """Write a row of values for each point, and return how many were evaluated."""
        done = 0
        if self.failure is not None or not len(points):
            return done
        rows = len(points) if self.box.vectorized else 1
        try:
            try:
                self._busy_thread = threading.get_ident()
                for result in self.box.evaluate(points, self.layout, args):
                    if result is not None:
                        values[done : done + rows] = self._shaped(result, rows, values.shape[1])
                    done += rows
                    if self.failure is not None:
                        break
            finally:
                self._busy_thread = None
        except BaseException as error:
            if not self._watchers:
                raise
            self.failure = error
        return done

    def _shaped(self, result: Any, rows: int, width: int) -> Any:
        if result.dtype.kind not in "biuf":
            raise NotNumbers(f"{self.name} must return real numbers, got {result.tolist()!r}")
        if result.size != rows * width or (self.box.vectorized and result.shape[:1] != (rows,)):
            expected = ((rows,) if self.box.vectorized else ()) + ((width,) if width > 1 else ())
            raise ValueError(f"{self.name} returned shape {result.shape}; expected {expected}")
        return result.reshape(rows, width)


@pytree
class Hosted:
    """A black box as a map from a batch of flat points to values."""

    handle: Any
    traced_args: list[Any]
    call: HostCall = static()
    width: int = static()

    @classmethod
    def of(cls, call: HostCall, width: int = 1) -> "Hosted":
        """The arguments stay on the host, apart from any that are being traced."""
        traced = [leaf for leaf in jax.tree.leaves(call.args) if is_traced(leaf)]
        return cls(np.uint32(call.handle), traced, call, width)

    @property
    def fn(self) -> Blackbox:
        """The user's function."""
        return self.call.box

    @property
    def args(self) -> tuple[Any, ...]:
        """The user's arguments."""
        return self.call.args

    def batch(self, x: Array, where: Array | None = None) -> tuple[Array, Array]:
        """Values of shape (width, n), NaN if not evaluated, and what became of each point."""
        # The callback's thread may have float64 turned off, so numbers travel as 32-bit words.
        n, words, dtype = x.shape[1], x.dtype.itemsize // 4, np.dtype(x.dtype)
        wanted = jnp.ones(n, bool) if where is None else where
        handles = jnp.where(wanted, self.handle, 0).astype(jnp.uint32)
        request = jnp.concatenate([_to_words(x.T).reshape(n, -1), handles[:, None]], axis=1)
        kinds = [np.dtype(leaf.dtype) for leaf in map(jnp.asarray, self.traced_args)]
        owner, width = self.call, self.width

        def respond(request: Any, *extra: Any, _keep_alive: HostCall = owner) -> Any:
            with jax.enable_x64(words == 2):  # For a function that uses jax.numpy inside.
                return _respond(np.asarray(request), extra, kinds, dtype, width)

        shape = jax.ShapeDtypeStruct((n, width * words + 1), jnp.uint32)
        extra = [_to_words(jnp.asarray(leaf)) for leaf in self.traced_args]
        reply = jax.pure_callback(respond, shape, request, *extra, vmap_method="broadcast_all")
        bits = reply[:, :-1].reshape((n, width, 2) if words == 2 else (n, width))
        return jax.lax.bitcast_convert_type(bits, dtype).T, reply[:, -1]


def _to_words(array: Array) -> Array:
    return array if array.dtype.itemsize < 4 else jax.lax.bitcast_convert_type(array, jnp.uint32)


def _from_words(words: Any, dtype: np.dtype[Any]) -> Any:
    array = np.array(words).view(dtype)
    return array[..., 0] if dtype.itemsize == 8 else array


def _respond(request: Any, extra: Any, kinds: list[Any], dtype: np.dtype[Any], width: int) -> Any:
    """Answer a request of shape (..., n, words). Batches under ``vmap`` go to the box together."""
    rows = request.reshape(-1, request.shape[-1])
    handles = rows[:, -1]
    points = np.ascontiguousarray(rows[:, :-1]).view(dtype).astype(np.float64, copy=False)
    values = np.full((len(rows), width), np.nan)
    fate = np.where(handles, CUT_SHORT, SKIPPED).astype(np.uint32)
    batch = np.arange(len(rows)) // request.shape[-2] if extra else np.zeros(len(rows), int)
    for member, handle in sorted(set(zip(batch.tolist(), handles.tolist(), strict=True))):
        if handle:
            call = _calls[handle]
            place = np.unravel_index(member, request.shape[:-2])
            given = [
                _from_words(np.asarray(a)[place], k) for a, k in zip(extra, kinds, strict=True)
            ]
            chosen = np.flatnonzero((handles == handle) & (batch == member))
            answers = values[chosen]
            done = call.fill(points[chosen], call.arguments(given), answers)
            values[chosen] = answers
            fate[chosen[:done]] = EVALUATED
    with np.errstate(over="ignore"):
        bits = values.astype(dtype).view(np.uint32)
    return np.column_stack([bits, fate]).reshape(*request.shape[:-1], -1)
