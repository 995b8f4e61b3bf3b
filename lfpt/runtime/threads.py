"""Calls on a pool of threads. That uses every core of a CPU, and no call's loops wait for another's."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import jax

from lfpt.models.model_data import ModelData
from lfpt.runtime import hardware, jitted, snapshot
from lfpt.runtime.programs import programs_for
from lfpt.runtime.snapshot import Arrays
from lfpt.runtime.store import Values


class OnThreads:
    """Holds the calls' states as a list of their named arrays."""

    def __init__(self, parts: list[ModelData], chains: int, warmup: int, plan: jitted.Plan) -> None:
        parts = jax.device_put(parts)
        self._data, self._warmup = [*map(jax.tree.leaves, parts)] * chains, warmup
        self._programs = programs_for(parts[0], plan)

    def start(self, seed: int) -> list[Arrays]:
        """The states before warm-up."""
        start = self._programs.start
        return [start(data, seed, call, self._warmup) for call, data in enumerate(self._data)]

    def saved(self, states: list[Arrays]) -> Arrays:
        """A copy of the states, for a snapshot."""
        return snapshot.stacked(states)

    def restored(self, arrays: Arrays) -> list[Arrays] | None:
        """The way back, unless they are another sampler's."""
        if not snapshot.suits(arrays, self._programs.state, len(self._data)):
            return None
        return [{name: x[call] for name, x in arrays.items()} for call in range(len(self._data))]

    def run(self, states: list[Arrays]) -> Generator[tuple[list[Arrays], list[Values], float], None, None]:
        """Without end: the states before a block, each call's values in it, and the seconds that it took."""
        advance = self._programs.advance

        def run_one(data: list[jax.Array], state: Arrays) -> tuple[Arrays, Values]:
            with jax.enable_x64(True):  # Each thread has its own setting.
                state, values = advance(data, state)
                return state, jax.device_get(values)

        with ThreadPoolExecutor(hardware.cores(), "lfpt") as pool:
            while True:
                started, before = perf_counter(), states
                states, results = map(list, zip(*pool.map(run_one, self._data, states), strict=True))
                yield before, results, perf_counter() - started
