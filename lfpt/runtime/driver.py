"""Run chains for a given number of draws, or until they have converged."""

import math
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import Any

import numpy as np
from tqdm import tqdm

from lfpt._util.messages import listing
from lfpt._util.sharing import one_blas_thread
from lfpt.runtime.blocks import Block, Chains
from lfpt.runtime.checkpoint import Checkpoint
from lfpt.runtime.interrupts import Interrupted, uninterrupted
from lfpt.runtime.progress import move_end, open_bar, show
from lfpt.runtime.snapshot import Snapshot
from lfpt.runtime.store import Run, Store, Values

REVIEW, FIRST_CHECK = 100, 250
# Each check of convergence comes this much later than the last.
CHECK_GROWTH = 1.15

# Judges draws: how many times as long the run should be, at most 1 once converged; and a few words on it.
Judge = Callable[[Values], tuple[float, str]]


class SamplingError(RuntimeError):
    """A chain reached a value that is not a finite number."""


def run_chains(
    chains: Chains,
    *,
    draws: int | None,
    seed: int,
    draw_bytes: int,
    progress: bool,
    judge: Judge,
    earlier: Run | None = None,
    checkpoint: Checkpoint | None = None,
    review: Callable[[Run], None] | None = None,
) -> Run:
    """Warm up, then make `draws` iterations or, given None, go on until `judge` is content or to the cap.

    The iterations of an `earlier` run count among `draws`, and its end is where a new cap counts from.
    `review` sees the run before its first check, and may end it by raising. Needs double precision.
    """

    def judged(values: Values) -> tuple[float, str]:
        return judge({name: values[name] for name in chains.data.quantities})

    done, warmup = earlier.iterations if earlier else 0, chains.warmup
    last = draws or done + chains.sampler.cap
    least = draws or (2 * done if earlier and judged(earlier.values)[0] <= 1 else done + 1)
    with open_bar(warmup + max(least, min(FIRST_CHECK, last)), progress) as bar, one_blas_thread():
        store = Store.planned(draw_bytes, chains.count, draws, earlier)
        feeder = _Feeder(chains, seed, store, bar, checkpoint)
        feeder.resume(earlier)
        chains.require_agreement({"checkpoint": [store.iterations, feeder.skip]})
        try:
            with closing(feeder):
                if review and store.iterations <= min(REVIEW, last):
                    feeder.advance_to(min(REVIEW, last))
                    review(feeder.run())
                for check in _checks(max(least, store.iterations), last):
                    move_end(bar, max(bar.total or 0, warmup + check))
                    feeder.advance_to(check)
                    shortfall, status = judged(store.values)
                    expected = check if shortfall <= 1 else math.ceil(min(check * shortfall, last))
                    move_end(bar, warmup + expected, status)
                    if shortfall <= 1:
                        break
        except KeyboardInterrupt:
            run = feeder.finish()
            if run.iterations:
                raise Interrupted(run) from None
            raise
        return feeder.finish()


def _checks(least: int, last: int) -> Iterator[int]:
    """The iterations at which to judge. They do not depend on where a run was stopped and resumed."""
    check = FIRST_CHECK
    while check < last:
        if check >= least:
            yield check
        check = math.ceil(check * CHECK_GROWTH)
    yield last


class _Feeder:
    """Feeds blocks to a store, and can say at any moment where to go on from."""

    def __init__(
        self, chains: Chains, seed: int, store: Store, bar: tqdm, checkpoint: Checkpoint | None
    ) -> None:
        self._chains, self._warmup, self._seed = chains, chains.warmup, seed
        self._store, self._bar, self._checkpoint = store, bar, checkpoint
        self._source: Generator[Block, None, None] | None = None
        self._block: Block | None = None
        self._snapshot: Snapshot | None = None
        # How far past the start of the block, or of the snapshot, the next iteration to store is.
        self._skip, self._seconds = chains.warmup, 0.0

    def resume(self, earlier: Run | None) -> None:
        """Take over what the checkpoint has stored, or else what an earlier run has."""
        saved = self._checkpoint.load(self._store) if self._checkpoint else None
        if earlier and not saved:
            self._store.fill(earlier.iterations, earlier.thinning, [earlier.values])
        if run := saved or earlier:
            self._snapshot, self._seconds = run.snapshot, run.seconds

    def advance_to(self, iterations: int) -> None:
        """Sample until the store has been offered so many iterations. Compiles only if it must sample."""
        store = self._store
        while store.iterations < iterations:
            if (block := self._block) is None or self._skip >= block.length:
                self._source = self._source or self._chains.blocks(self._first_states())
                block = next(self._source)
                _require_finite(block, self._warmup + store.iterations - self._skip + self._length)
            with uninterrupted():
                if block is not self._block:
                    self._skip, self._block = self._skip - self._length, block
                while self._skip < block.length and store.iterations < iterations:
                    store.add(block.values, self._skip)
                    self._skip += 1
                    self._seconds += block.seconds / block.length
                if self._checkpoint and self._checkpoint.is_due:
                    self._checkpoint.save(self.run())
            ahead = max(self._skip - block.length, 0)
            show(self._bar, self._warmup + store.iterations - ahead, "Warming up" if ahead else "Sampling")

    def close(self) -> None:
        """Stop the threads."""
        if self._source:
            self._source.close()

    def finish(self) -> Run:
        """The run so far, saved in any checkpoint."""
        with uninterrupted():
            self._store.trim()
            run = self.run()
            if self._checkpoint and self._block:
                self._checkpoint.save(run)
        return run

    def run(self) -> Run:
        """The run so far."""
        store, block = self._store, self._block
        snapshot = self._chains.snapshot(block.before, self._skip) if block else self._snapshot
        return Run(store.values, store.iterations, store.thinning, self._seconds, snapshot)

    @property
    def skip(self) -> int | None:
        """The iterations that a resumed run has to make again."""
        return self._snapshot.skip if self._snapshot else None

    @property
    def _length(self) -> int:
        return self._block.length if self._block else 0

    def _first_states(self) -> Any:
        if self._snapshot and (states := self._chains.restore(self._snapshot)):
            self._skip = self._snapshot.skip
            return states
        if not (done := self._store.iterations):
            return self._chains.start(self._seed)
        warnings.warn(
            "The chains' last state was not saved, or is from another release or for other shards=. "
            "The earlier draws are kept, and the chains warm up again before they add to them.",
            stacklevel=2,
        )
        return self._chains.start(int(np.random.default_rng([self._seed, done]).integers(2**63)))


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
            "stopped being finite, as when a covariance matrix cannot be factored. This happens when the "
            "priors allow extreme values that the data do not rule out. "
            "Narrow the priors of sigma2, nu and noise, or use a coarser grid=."
        )
