"""Calls on a pool of threads. That uses every core of a CPU, and no call's loops wait for another's."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any

import jax

from lfpt.models.model_data import ModelData
from lfpt.runtime import hardware, jitted, snapshot
from lfpt.runtime.cache import through_cache
from lfpt.runtime.snapshot import Arrays
from lfpt.runtime.store import Values


class OnThreads:
    """Holds the calls' states as a list."""

    def __init__(self, parts: list[ModelData], chains: int, warmup: int, plan: jitted.Plan) -> None:
        self._data, self._warmup, self._plan = jax.device_put(parts) * chains, warmup, plan

    def start(self, seed: int) -> list[Any]:
        """The states before warm-up."""
        settings = self._warmup, self._plan
        return through_cache(
            lambda: [jitted.start(x, seed, at, *settings) for at, x in enumerate(self._data)]
        )

    def saved(self, states: list[Any]) -> Arrays:
        """A copy of the states, for a snapshot."""
        return snapshot.stacked([snapshot.named_arrays(state) for state in states])

    def restored(self, arrays: Arrays) -> list[Any] | None:
        """The way back, unless they are another sampler's."""
        like = jitted.start.eval_shape(self._data[0], 0, 0, self._warmup, self._plan)
        if not snapshot.suits(arrays, jax.eval_shape(snapshot.named_arrays, like), len(self._data)):
            return None
        own = ({name: x[call] for name, x in arrays.items()} for call in range(len(self._data)))
        return [snapshot.state_from(jax.device_put(each), like) for each in own]

    def run(self, states: list[Any]) -> Generator[tuple[list[Any], list[Values], float], None, None]:
        """Without end: the states before a block, each call's values in it, and the seconds that it took."""
        # Lowered from shapes alone, so that fresh and restored states share a compilation.
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), states[0])
        advance = through_cache(lambda: jitted.advance.lower(self._data[0], like, self._plan).compile())

        def run_one(data: ModelData, state: Any) -> tuple[Any, Values]:
            with jax.enable_x64(True):  # Each thread has its own setting.
                state, values = advance(data, state)
                return state, jax.device_get(values)

        with ThreadPoolExecutor(hardware.cores(), "lfpt") as pool:
            while True:
                started, before = perf_counter(), states
                states, results = map(list, zip(*pool.map(run_one, self._data, states), strict=True))
                yield before, results, perf_counter() - started
