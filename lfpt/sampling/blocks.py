"""NumPyro's `MCMC`, run a block of iterations at a time.

`MCMC.run` compiles anew on every call, with the data as constants. Here it runs inside one jitted function of
the problem and the state, so one compilation serves warm-up, sampling and every later fit of the same shape.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import random
from jaxtyping import Array
from numpyro.infer import MCMC

from lfpt.models.problem import Problem
from lfpt.sampling.samplers import HAMILTONIAN, Sampler

# Arrays by name, each with leading axes chain and iteration.
Values = dict[str, np.ndarray]

LONGEST_BLOCK = 50
# A block holds about this many values of Z, which keeps it small in memory and the progress bar moving.
BLOCK_CELLS = 1_000_000


class Block(NamedTuple):
    """Consecutive iterations of every chain, and the time that they took."""

    values: Values
    length: int
    seconds: float


def blocks(sampler: Sampler, problem: Problem, chains: int, warmup: int, seed: int) -> Iterator[Block]:
    """Yield blocks without end, from the first iteration of warm-up. Needs double precision."""
    cells = chains * problem.n_processes * problem.n_subjects * len(problem.times)
    longest = LONGEST_BLOCK // 5 if sampler is HAMILTONIAN else LONGEST_BLOCK
    length = int(np.clip(BLOCK_CELLS // cells, 2, longest))
    # NUTS compiles its schedule of adaptation in; a sweep reads the length of warm-up from its state.
    schedule = warmup if sampler is HAMILTONIAN else None
    keys = random.split(random.key(seed, impl="threefry2x32"), chains)
    state = _start(problem, keys, warmup, sampler, schedule)
    advance = _advance.lower(problem, state, sampler, schedule, chains, length).compile()
    while True:
        started = time.perf_counter()
        state, values = advance(problem, state)
        yield Block(jax.device_get(values), length, time.perf_counter() - started)


@partial(jax.jit, static_argnames=("sampler", "schedule"))
def _start(problem: Problem, keys: Array, warmup: int, sampler: Sampler, schedule: int | None) -> Any:
    keys = keys if len(keys) > 1 else keys[0]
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
