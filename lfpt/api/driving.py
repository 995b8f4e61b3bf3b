"""What runs of one response and of several share: the checkpoint, Ctrl-C, and the move to a finer grid."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np

from lfpt._util.messages import count
from lfpt.api.run_options import RunOptions
from lfpt.inference.samplers import Sampler
from lfpt.posterior.draws import Settings
from lfpt.runtime import hardware
from lfpt.runtime.blocks import Chains
from lfpt.runtime.checkpoint import open_checkpoint
from lfpt.runtime.driver import Judge, run_chains
from lfpt.runtime.interrupts import Interrupted
from lfpt.runtime.store import Run

# A specification and its posterior, of one response or of several.
Spec = TypeVar("Spec")
Draws = TypeVar("Draws")


class Stopped(KeyboardInterrupt):
    """Ctrl-C after warm-up, with the posterior of what had been drawn."""

    def __init__(self, posterior: Any) -> None:
        super().__init__()
        self.posterior = posterior


class TooCoarseError(Exception):
    """A run's first draws call for a finer grid."""


@dataclass(frozen=True)
class Job(Generic[Draws]):
    """A run that is ready to start. Its `identity` is that of the data and the model."""

    identity: dict[str, Any]
    sampler: Sampler
    warmup: int
    mesh: np.ndarray | None
    chains: Callable[[], Chains]
    draw_bytes: int
    judge: Judge
    posterior: Callable[[Run, Settings], Draws]
    is_former: bool = False

    def run(
        self,
        how: RunOptions,
        folder: Path | None,
        earlier: Run | None,
        review: Callable[[Draws], None] | None,
    ) -> Draws:
        """From any checkpoint in `folder`. `review` sees the first draws, and may find them too coarse."""
        draws, seed = None if how.draws is None else int(how.draws), int(how.seed)
        identity = self.identity | {"chains": int(how.chains), "warmup": self.warmup, "draws": draws}
        identity |= {"seed": seed, "sampler": self.sampler.name, "start": earlier and earlier.iterations}
        hardware.require_agreement(self.mesh, identity | {"shards": int(how.shards)})
        is_leader, opened = hardware.is_leader(self.mesh), None
        with jax.enable_x64(True), ExitStack() as stack:
            if folder:
                opened = stack.enter_context(open_checkpoint(folder, identity, is_leader, self.is_former))
            try:
                run = run_chains(
                    self.chains(),
                    draws=draws,
                    seed=seed,
                    draw_bytes=self.draw_bytes,
                    progress=how.progress and is_leader,
                    judge=self.judge,
                    earlier=earlier,
                    checkpoint=opened,
                    review=review and (lambda run: review(self._posterior_of(run, seed))),
                )
            except Interrupted as stop:
                raise Stopped(self._posterior_of(stop.run, seed)) from None
            except TooCoarseError:
                if opened:
                    opened.discard()
                raise
        return self._posterior_of(run, seed, until_converged=draws is None)

    def _posterior_of(self, run: Run, seed: int, until_converged: bool = False) -> Draws:
        settings = Settings(
            sampler=self.sampler.name,
            seed=seed,
            warmup=self.warmup,
            iterations=run.iterations,
            thinning=run.thinning,
            seconds=run.seconds,
            until_converged=until_converged,
        )
        return self.posterior(run, settings)


def on_finer_grids(
    specs: Sequence[Spec], sizes: Sequence[int], run: Callable[[Spec, Spec | None], Draws], progress: bool
) -> Draws:
    """The first run that is not too coarse. `run` takes a specification, and the next if there is one."""
    for pair, both in zip(pairwise(specs), pairwise(sizes), strict=True):
        try:
            return run(*pair)
        except TooCoarseError:
            if progress:
                message = "A grid of {} points is too coarse for these data. Taking {}."
                print(message.format(*both), file=sys.stderr)
    return run(specs[-1], None)


def keeping_draws(run: Callable[[], Draws]) -> Draws:
    """What a run gives or, after Ctrl-C, what it had drawn."""
    try:
        return run()
    except Stopped as stop:
        done = count(stop.posterior.settings.iterations, "iteration")
        warnings.warn(
            f"Stopped by Ctrl-C. The fit holds the {done} made so far; extend() goes on.", stacklevel=3
        )
        return cast(Draws, stop.posterior)
