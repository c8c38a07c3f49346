"""A sweep's compiled programs, spread over this process's devices, and kept for later calls."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from jswarm.drivers import loop
from jswarm.drivers.keys import kind_of
from jswarm.drivers.stopping import Rules
from jswarm.drivers.sweep import lanes, sums
from jswarm.drivers.sweep.grid import Variants
from jswarm.drivers.tuning import KNOWN_JAX, Footprint, quick_to_compile, quick_to_run, size_of
from jswarm.pytree import is_key, pytree, static

_HISTORY_ENTRIES = 16_384  # Of all lanes together, in one call.
_PLACED_BYTES = 1 << 16  # A smaller NumPy array is passed faster than it is placed.


class Survey:
    """What tracing one run has shown, and the programs made for it so far.

    Attributes:
        carry: One run's, with shapes for leaves.
        blank_state: A batch of one state in NumPy, all zeros.
        key_kinds: For each leaf of its state, the generator if it is a typed key.
    """

    def __init__(
        self, variants: Variants, rules: Rules | None, cell: Any, words: Any, kind: str
    ) -> None:
        algorithm = variants.algorithm(variants.varying(cell))
        carry = loop.start(algorithm, rules, jax.random.wrap_key_data(words, impl=kind))
        self.key_kinds = [kind_of(leaf) for leaf in jax.tree.leaves(carry.state)]
        self.carry = jax.eval_shape(lambda: carry)
        self.kind = kind
        words_only = jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, carry.state)
        self.blank_state = jax.tree.map(
            lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), (1, *leaf.shape)),
            jax.eval_shape(lambda: words_only),
        )
        self.footprint = Footprint.of(loop.step.trace(algorithm, carry.state).jaxpr.jaxpr)
        self.state_bytes = size_of(self.carry.state)
        self._programs: dict[Any, Programs] = {}

    def programs(
        self, shared: Any, axes: int, words: int, width: int, devices: Sequence[Any]
    ) -> "Programs":
        """The programs that run ``width`` runs on each device."""
        key = width, *devices
        if key not in self._programs:
            self._programs[key] = Programs(self, shared, axes, words, width, devices)
        return self._programs[key]


@pytree
class _Found:
    survey: Survey = static()


@functools.partial(jax.jit, static_argnums=4)
def _surveyed(variants: Variants, rules: Rules | None, cell: Any, words: Any, kind: str) -> _Found:
    return _Found(Survey(variants, rules, cell, words, kind))


def survey(variants: Variants, rules: Rules | None, cell: Any, words: Any, kind: str) -> Survey:
    """The same ``Survey`` for as long as ``jit`` would reuse a program, whose cache holds it."""
    return _surveyed(variants, rules, cell, words, kind).survey  # type: ignore[no-any-return]


class Programs:
    """``lanes.start`` and ``lanes.advance``, compiled ahead, so that any thread may call them.

    Each device has a loop of its own, and none waits for another within a call.

    Attributes:
        capacity: The most steps of one call.
        stretch: The steps of a call that took about the right time last.
    """

    def __init__(
        self, survey: Survey, shared: Any, axes: int, words: int, width: int, devices: Sequence[Any]
    ) -> None:
        self.capacity = min(max(_HISTORY_ENTRIES // width, 16), loop.CAPACITY)
        self.stretch = 1
        mesh = Mesh(np.array(devices), ("runs",), axis_types=(AxisType.Auto,))
        whole, split = PartitionSpec(), PartitionSpec("runs")

        def sharding(spec: PartitionSpec) -> Any:
            return NamedSharding(mesh, spec) if len(devices) > 1 else SingleDeviceSharding(*devices)

        def compiled(function: Callable[..., Any], specs: Any, options: Any, *like: Any) -> Any:
            if len(devices) > 1:
                function = jax.shard_map(
                    function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
                )
            placed = {"in_shardings": tuple(map(sharding, specs)), "out_shardings": sharding(split)}
            return jax.jit(function, **placed).lower(*like).compile(options)

        def start(shared: Any, cells: Any, words: Any) -> Any:
            return lanes.start(*shared, cells, words, survey.kind)

        def advance(shared: Any, cells: Any, carry: Any, steps: Any) -> Any:
            return lanes.advance(*shared, cells, carry, steps, self.capacity, step)

        self._whole, self._split = sharding(whole), sharding(split)
        platform, runs = devices[0].platform, width * len(devices)
        step = sums.step if platform == "cpu" and KNOWN_JAX else loop.step
        shared, cells = self.place(shared), np.zeros((runs, axes), np.int32)
        keys = np.zeros((runs, words), np.uint32)
        brief, tuned = (
            quick_to_compile(platform),
            quick_to_run(platform, survey.footprint.short_sums),
        )
        self.start = compiled(start, (whole, split, split), brief, shared, cells, keys)
        self.advance = compiled(
            advance,
            (whole, split, split, whole),
            brief if survey.footprint.calls_host else tuned,
            *(shared, cells, self.start.out_info, np.int32(0)),
        )

    def place(self, shared: Any) -> Any:
        """What all runs share, moved to the devices once, not at every call."""

        def placed(leaf: Any) -> Any:
            small = not isinstance(leaf, jax.Array) and np.asarray(leaf).nbytes < _PLACED_BYTES
            return leaf if small else jax.device_put(leaf, self._whole)

        return jax.tree.map(placed, shared)

    def spread(self, carry: Any) -> Any:
        """A stored carry, with each lane on its device."""
        return jax.device_put(carry, self._split)
