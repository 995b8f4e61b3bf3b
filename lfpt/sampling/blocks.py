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
from lfpt.sampling.samplers import Sampler

# Arrays by name, each with leading axes chain and iteration.
Values = dict[str, np.ndarray]

LONGEST_BLOCK = 50
# A call gives about this many values of Z, which keeps a block small in memory and the progress bar moving.
BLOCK_CELLS = 500_000


class Block(NamedTuple):
    """Consecutive iterations of every chain, and the time that they took."""

    values: Values
    length: int
    seconds: float


def blocks(
    sampler: Sampler, problem: Problem, chains: int, warmup: int, seed: int
) -> Generator[Block, None, None]:
    """Yield blocks without end, from the first iteration of warm-up. Needs double precision."""
    width = chains if hardware.is_accelerator() else 1
    parts = problem.separated() if sampler.is_sweep and not hardware.is_accelerator() else [problem]
    problems = jax.device_put(parts) * (chains // width)
    cells = width * parts[0].n_processes * problem.n_subjects * len(problem.times)
    length = int(np.clip(BLOCK_CELLS // cells, 2, LONGEST_BLOCK if sampler.is_sweep else LONGEST_BLOCK // 5))
    # NUTS compiles its schedule of adaptation in; a sweep reads the length of warm-up from its state.
    schedule = None if sampler.is_sweep else warmup
    with kept_on_disk():
        states = [
            _start(own, seed, call, warmup, sampler, schedule, width) for call, own in enumerate(problems)
        ]
        advance = _advance.lower(problems[0], states[0], sampler, schedule, width, length).compile()

    def run(problem: Problem, state: Any) -> tuple[Any, Values]:
        with jax.enable_x64(True):  # Each thread has its own setting.
            state, values = advance(problem, state)
            return state, jax.device_get(values)

    with ThreadPoolExecutor(hardware.cores(), "lfpt") as pool:
        while True:
            started = time.perf_counter()
            states, results = map(list, zip(*pool.map(run, problems, states), strict=True))
            yield Block(_joined(results, len(parts), sampler), length, time.perf_counter() - started)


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
