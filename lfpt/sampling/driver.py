"""Run chains for a given number of draws, or until they have converged."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from lfpt.data.messages import listing
from lfpt.models.problem import Problem
from lfpt.sampling.blocks import Block, Values, blocks
from lfpt.sampling.progress import move_end, open_bar
from lfpt.sampling.samplers import Sampler
from lfpt.sampling.store import Store

# Stored draws, over all chains. Thinning may leave half as many, which is still room for an ESS of 400.
MOST_STORED = 4_000
LEAST_STORED = 2_000
# R-hat cannot settle below 1.01 on much shorter chains than half of this, however many there are.
LEAST_STORED_PER_CHAIN = 500
STORAGE_BYTES = 2**30
FIRST_CHECK = 250
# Each check of convergence comes this much later than the last.
CHECK_GROWTH = 1.15

# Judges draws: how many times as long the run should be, at most 1 once converged; and a few words on it.
Judge = Callable[[Values], tuple[float, str]]


class SamplingError(RuntimeError):
    """A chain reached a value that is not a finite number."""


@dataclass(frozen=True)
class Run:
    """What was stored. `iterations` and `seconds` count from the end of warm-up."""

    draws: Values
    statistics: Values
    iterations: int
    thinning: int
    seconds: float


def run_chains(
    sampler: Sampler,
    problem: Problem,
    *,
    chains: int,
    warmup: int,
    draws: int | None,
    seed: int,
    progress: bool,
    judge: Judge,
) -> Run:
    """Warm up, then make `draws` iterations or, given None, go on until `judge` is content or to the cap."""
    store = _empty_store(problem, chains, draws)
    last = draws or sampler.cap
    next_check = draws or min(FIRST_CHECK, last)
    seconds = 0.0
    source = closing(blocks(sampler, problem, chains, warmup, seed))
    # The matrices are small: BLAS threads only wait for each other, and compete with the chains.
    with (
        open_bar(warmup + next_check, progress) as bar,
        jax.enable_x64(True),
        _one_blas_thread(),
        source as made,
    ):
        for done, (block, position) in enumerate(_iterations(made)):
            if done == 0:
                bar.reset()  # Or compilation would count in the estimate of the time left.
            if done in (0, warmup):
                bar.set_description("Warming up" if done < warmup else "Sampling")
            bar.update()
            if done < warmup:
                continue
            store.add(block.values, position)
            seconds += block.seconds / block.length
            if store.iterations < next_check:
                continue
            shortfall, status = judge(_model_draws(store, problem))
            if shortfall <= 1 or store.iterations == last:
                move_end(bar, warmup + store.iterations, status)
                break
            next_check = min(math.ceil(next_check * CHECK_GROWTH), last)
            expected = min(max(store.iterations * shortfall, next_check), last)
            move_end(bar, warmup + math.ceil(expected), status)
    store.trim()
    statistics = {name: store.values[name] for name in sampler.statistics}
    return Run(_model_draws(store, problem), statistics, store.iterations, store.thinning, seconds)


def _model_draws(store: Store, problem: Problem) -> Values:
    return {name: store.values[name] for name in problem.quantities}


def _empty_store(problem: Problem, chains: int, draws: int | None) -> Store:
    draw_bytes = 8 * problem.n_processes * (problem.n_subjects + 2) * len(problem.times)
    least = max(LEAST_STORED // chains, LEAST_STORED_PER_CHAIN)
    room = max(STORAGE_BYTES // (draw_bytes * chains), least)
    if draws is None:
        return Store(min(room, max(MOST_STORED // chains, least)))
    thinning = math.ceil(draws / room)
    return Store(math.ceil(draws / thinning), thinning)


def _one_blas_thread() -> threadpool_limits:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, and only a loaded library can be limited.

    return threadpool_limits(1, user_api="blas")


def _iterations(source: Iterator[Block]) -> Iterator[tuple[Block, int]]:
    for number, block in enumerate(source):
        _require_finite(block, number * block.length)
        for position in range(block.length):
            yield block, position


def _require_finite(block: Block, first: int) -> None:
    wrong = {
        name: np.argwhere(~np.isfinite(x))[:, :2]
        for name, x in block.values.items()
        if not np.isfinite(x).all()
    }
    if wrong:
        position, chain = min((place, chain) for places in wrong.values() for chain, place in places)
        raise SamplingError(
            f"Chain {chain} lost numerical precision at iteration {first + position + 1}: {listing(wrong)} "
            "stopped being finite. This happens when the priors allow extreme values that the data "
            "do not rule out. Narrow the priors of sigma2, nu and noise, or use a coarser grid=."
        )
