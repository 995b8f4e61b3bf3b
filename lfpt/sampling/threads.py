"""Calls on a pool of threads. That uses every core of a CPU, and no call's loops wait for another's."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from typing import Any

import jax

from lfpt.models.problem import Problem
from lfpt.sampling import calls, cursor, hardware
from lfpt.sampling.cache import kept_on_disk
from lfpt.sampling.cursor import Arrays
from lfpt.sampling.store import Values


class OnThreads:
    """Holds the calls' states as a list."""

    def __init__(self, parts: list[Problem], chains: int, warmup: int, plan: calls.Plan) -> None:
        self._problems, self._warmup, self._plan = jax.device_put(parts) * chains, warmup, plan

    def start(self, seed: int) -> list[Any]:
        """The states before warm-up."""
        with kept_on_disk():
            return [
                calls.start(x, seed, call, self._warmup, self._plan) for call, x in enumerate(self._problems)
            ]

    def saved(self, states: list[Any]) -> Arrays:
        """A copy of the states, for a cursor."""
        return cursor.stacked([cursor.named_arrays(state) for state in states])

    def restored(self, arrays: Arrays) -> list[Any] | None:
        """The way back, unless they are another sampler's."""
        like = calls.start.eval_shape(self._problems[0], 0, 0, self._warmup, self._plan)
        if not cursor.suits(arrays, jax.eval_shape(cursor.named_arrays, like), len(self._problems)):
            return None
        own = ({name: x[call] for name, x in arrays.items()} for call in range(len(self._problems)))
        return [cursor.state_from(jax.device_put(each), like) for each in own]

    def run(self, states: list[Any]) -> Generator[tuple[list[Any], list[Values], float], None, None]:
        """Without end: the states before a block, each call's values in it, and the seconds that it took."""
        # Lowered from shapes alone, so that fresh and restored states share a compilation.
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), states[0])
        with kept_on_disk():
            advance = calls.advance.lower(self._problems[0], like, self._plan).compile()

        def run_one(problem: Problem, state: Any) -> tuple[Any, Values]:
            with jax.enable_x64(True):  # Each thread has its own setting.
                state, values = advance(problem, state)
                return state, jax.device_get(values)

        with ThreadPoolExecutor(hardware.cores(), "lfpt") as pool:
            while True:
                started, before = perf_counter(), states
                states, results = map(list, zip(*pool.map(run_one, self._problems, states), strict=True))
                yield before, results, perf_counter() - started
