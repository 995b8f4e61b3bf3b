"""Calls on a mesh of devices, as one program. A row of the mesh takes some calls, and a column one shard.

Rows never wait for each other within a block. Along a row, only the sums of `Target.total` are exchanged.
"""

from collections.abc import Callable, Generator
from functools import partial
from time import perf_counter
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lfpt._util import device_memory, lapack
from lfpt.inference.state import SHARDS
from lfpt.models.model_data import ModelData
from lfpt.runtime import hardware, jitted, snapshot
from lfpt.runtime.cache import through_cache
from lfpt.runtime.snapshot import Arrays
from lfpt.runtime.store import SUBJECT_AXES, Values

AXES = ("call", SHARDS)


class OnMesh:
    """Holds the calls' states as arrays by call and shard. Rows that are short of calls get spare ones."""

    def __init__(
        self, parts: list[list[ModelData]], chains: int, warmup: int, plan: jitted.Plan, devices: np.ndarray
    ) -> None:
        """`parts` are by stage and shard, and `devices` by row and shard."""
        self._mesh, self._warmup, self._plan = Mesh(devices, AXES), warmup, plan
        self._count, self._shards = chains * len(parts), devices.shape[1]
        self._calls = np.arange(self._count + -self._count % len(devices))
        self._data = self._spread(snapshot.stacked([each for shards in parts for each in shards]))

    def start(self, seed: int) -> Arrays:
        """The states before warm-up."""
        return through_cache(lambda: _start(*self._starting(seed)))

    def saved(self, states: Arrays) -> Arrays:
        """A copy of the states, for a snapshot."""
        size = self._count * self._shards
        return {
            name: x[: self._count].reshape(size, *x.shape[2:]) for name, x in jax.device_get(states).items()
        }

    def restored(self, arrays: Arrays) -> Arrays | None:
        """The way back, unless they are another sampler's."""
        shapes = _start.eval_shape(*self._starting(0))
        like = {name: jax.ShapeDtypeStruct(x.shape[2:], x.dtype) for name, x in shapes.items()}
        return self._spread(arrays) if snapshot.suits(arrays, like, self._count * self._shards) else None

    def run(self, states: Arrays) -> Generator[tuple[Arrays, list[Values], float], None, None]:
        """Without end: the states before a block, each call's values in it, and the seconds that it took."""
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self._sharding), states)
        advance = through_cache(lambda: _advance.lower(self._data, like, self._plan, self._mesh).compile())
        device_memory.require_room(advance, self._mesh.local_devices)
        # JAX gives an array with no entries back unsharded, and then refuses it.
        size = self._count * self._shards
        empty = self._spread(
            {name: np.empty((size, *x.shape[2:]), x.dtype) for name, x in like.items() if not x.size}
        )
        while True:
            # A process saves by its own clock, when it could not ask the others for their states.
            started, before = perf_counter(), self._within_reach(states)
            states, values = advance(self._data, states | empty)
            values = jax.device_get(self._within_reach(values))
            yield before, [_of_call(values, call) for call in range(self._count)], perf_counter() - started

    @property
    def _sharding(self) -> NamedSharding:
        return NamedSharding(self._mesh, PartitionSpec(*AXES))

    def _starting(self, seed: int) -> tuple[Any, ...]:
        numbers = self._spread(self._calls.repeat(self._shards))
        return self._data, numbers, seed, self._warmup, self._plan, self._mesh

    def _spread(self, tree: Any) -> Any:
        """Send each device its own part of arrays that lead with call and shard as one axis. Calls repeat."""

        def spread(array: Any) -> jax.Array:
            array = array.reshape(len(array) // self._shards, self._shards, *array.shape[1:])

            def part(at: Any) -> np.ndarray:
                return array[self._calls[at[0]] % len(array), at[1]]

            return jax.make_array_from_callback((len(self._calls), *array.shape[1:]), self._sharding, part)

        return jax.tree.map(spread, tree)

    def _within_reach(self, tree: Any) -> Any:
        return process_allgather(tree, tiled=True) if hardware.spans_processes(self._mesh.devices) else tree


def _of_call(values: Values, call: int) -> Values:
    """Every shard has the same values, but for its subjects' curves."""
    return {
        name: np.concatenate(x[call], SUBJECT_AXES[name]) if name in SUBJECT_AXES else x[call, 0]
        for name, x in values.items()
    }


@partial(jax.jit, static_argnames=("plan", "mesh"))
def _start(
    all_data: ModelData, numbers: Any, seed: int, warmup: int, plan: jitted.Plan, mesh: Mesh
) -> Arrays:
    def start_one(data: ModelData, call: Any) -> Arrays:
        return snapshot.named_arrays(jitted.start(data, seed, call, warmup, plan))

    return _mapped(start_one, mesh)(all_data, numbers)


@partial(jax.jit, static_argnames=("plan", "mesh"))
def _advance(all_data: ModelData, states: Arrays, plan: jitted.Plan, mesh: Mesh) -> tuple[Arrays, Values]:
    return _mapped(partial(jitted.advance_arrays, plan=plan), mesh)(all_data, states)


def _mapped(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    """Map over the devices and then over each one's calls: side by side on a GPU, and in turn on a CPU."""

    def on_device(*blocks: Any) -> Any:
        own = jax.tree.map(lambda x: x[:, 0], blocks)
        # The moves choose their algorithms by the default device, which is among the keys of JAX's traces.
        with jax.default_device(mesh.local_devices[0]):
            is_batched = lapack.is_accelerator()
            found = jax.vmap(function)(*own) if is_batched else lax.map(lambda x: function(*x), own)
        return jax.tree.map(lambda x: x[:, None], found)

    both = PartitionSpec(*AXES)
    return jax.shard_map(on_device, mesh=mesh, in_specs=both, out_specs=both, check_vma=False)
