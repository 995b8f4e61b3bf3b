"""NumPyro's `MCMC`, run a block of iterations at a time.

`MCMC.run` compiles anew on every call, with the data as constants. Here it runs inside one jitted function of
the problem and the state, so one compilation serves warm-up, sampling and every later fit of the same shape.

A GPU takes all chains and stages in one call. On a CPU each chain of each stage is a call of its own, on a
pool of threads: that uses every core, and no chain's loops wait for another's.
"""

import time
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import random
from jaxtyping import Array
from numpyro.infer import MCMC

from lfpt.models.problem import Problem
from lfpt.sampling import hardware
from lfpt.sampling.cache import kept_on_disk
from lfpt.sampling.cursor import Cursor
from lfpt.sampling.samplers import Sampler
from lfpt.sampling.store import Values

LONGEST_BLOCK = 50
# One call's work, in cells of subjects by times: under a tenth of a second of a CPU core. That keeps a block
# small in memory, the progress bar moving, and checkpoints close together.
BLOCK_CELLS = 125_000
# An iteration of NUTS does about this many times the work of a sweep.
NUTS_COST = 20


class Block(NamedTuple):
    """Consecutive iterations of every chain, the time that they took, and each call's state before them."""

    values: Values
    length: int
    seconds: float
    before: list[Any]


class Chains:
    """The calls that advance a sampler's chains. Needs double precision."""

    def __init__(self, sampler: Sampler, problem: Problem, chains: int, warmup: int) -> None:
        width = chains if hardware.is_accelerator() else 1
        parts = problem.separated() if sampler.is_sweep and not hardware.is_accelerator() else [problem]
        self._problems, self._n_parts = jax.device_put(parts) * (chains // width), len(parts)
        self._sampler, self._warmup = sampler, warmup
        # NUTS compiles its schedule of adaptation in; a sweep reads the length of warm-up from its state.
        self._static = sampler, None if sampler.is_sweep else warmup, width
        # From a call's own shape alone, so that other numbers of chains and stages share its compilation.
        n_times, side_by_side = len(problem.times), width * problem.n_processes // len(parts)
        work = max(problem.n_subjects * n_times, len(parts[0].level), n_times**2) * side_by_side
        work *= 1 if sampler.is_sweep else NUTS_COST
        self._length = int(np.clip(BLOCK_CELLS // work, 2, LONGEST_BLOCK))

    def start(self, seed: int) -> list[Any]:
        """Each call's state before warm-up."""
        with kept_on_disk():
            return [
                _start(x, seed, call, self._warmup, *self._static) for call, x in enumerate(self._problems)
            ]

    def restore(self, cursor: Cursor) -> list[Any] | None:
        """A cursor's states, unless they come from other hardware or from another release's sampler."""
        like = _start.eval_shape(self._problems[0], 0, 0, self._warmup, *self._static)
        return cursor.states(like, len(self._problems))

    def blocks(self, states: list[Any]) -> Generator[Block, None, None]:
        """Yield blocks without end."""
        # Lowered from shapes alone, so that fresh and restored states share a compilation.
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), states[0])
        with kept_on_disk():
            advance = _advance.lower(self._problems[0], like, *self._static, self._length).compile()

        def run(problem: Problem, state: Any) -> tuple[Any, Values]:
            with jax.enable_x64(True):  # Each thread has its own setting.
                state, values = advance(problem, state)
                return state, jax.device_get(values)

        with ThreadPoolExecutor(hardware.cores(), "lfpt") as pool:
            while True:
                started, before = time.perf_counter(), states
                states, results = map(list, zip(*pool.map(run, self._problems, states), strict=True))
                values = _joined(results, self._n_parts, self._sampler)
                yield Block(values, self._length, time.perf_counter() - started, before)


def _joined(results: list[Values], n_parts: int, sampler: Sampler) -> Values:
    """Put the calls' values together. They come by chain, and within that by stage."""
    joined = {}
    for name in results[0]:
        values = np.concatenate([result[name] for result in results])
        if n_parts > 1:
            values = np.moveaxis(values.reshape(-1, n_parts, *values.shape[1:]), 1, 2)
        joined[name] = values.mean(axis=2) if n_parts > 1 and name in sampler.statistics else values
    return joined


@partial(jax.jit, static_argnames=("sampler", "schedule", "chains"))
def _start(
    problem: Problem, seed: int, call: int, warmup: int, sampler: Sampler, schedule: int | None, chains: int
) -> Any:
    key = random.fold_in(random.key(seed, impl="threefry2x32"), call)
    keys = random.split(key, chains) if chains > 1 else key
    return sampler.build(problem).init(keys, warmup if schedule is None else schedule, None, (), {})


@partial(jax.jit, static_argnames=("sampler", "schedule", "chains", "length"))
def _advance(
    problem: Problem, state: Any, sampler: Sampler, schedule: int | None, chains: int, length: int
) -> tuple[Any, dict[str, Array]]:
    mcmc = MCMC(
        sampler.build(problem),
        num_warmup=schedule or 0,
        num_samples=length,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key, extra_fields=tuple(sampler.statistics.values()))
    sites, fields = mcmc.get_samples(group_by_chain=True), mcmc.get_extra_fields(group_by_chain=True)
    values = {name: sites[name] for name in problem.quantities}
    return mcmc.last_state, values | {name: fields[field] for name, field in sampler.statistics.items()}
