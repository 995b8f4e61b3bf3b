"""From a specification to a record: a new run of the chains, or more of an earlier one."""

import hashlib
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from lfpt.data.messages import DataError, count, whole_number
from lfpt.models.kernel_choice import Absent, is_built_in
from lfpt.models.kernels import psi_matrix
from lfpt.models.problem import Layout, problem_of
from lfpt.models.specification import Specification
from lfpt.posterior import diagnostics
from lfpt.posterior.record import Record, Settings
from lfpt.sampling.checkpoint import open_checkpoint
from lfpt.sampling.driver import run_chains
from lfpt.sampling.footprint import draw_bytes, require_room
from lfpt.sampling.interrupts import Interrupted
from lfpt.sampling.samplers import GIBBS, HYBRID, choose_sampler
from lfpt.sampling.store import Run

# JAX takes a seed of 64 bits, and counts iterations in 32.
LARGEST_SEED = 2**63 - 1
MOST_ITERATIONS = 10**9
MOST_CHAINS = 4_096


class ConvergenceWarning(UserWarning):
    """The chains have not converged, so the fit's results are not to be trusted."""


class Stopped(KeyboardInterrupt):
    """Ctrl-C after warm-up, with the record of what had been drawn."""

    def __init__(self, record: Record) -> None:
        super().__init__()
        self.record = record


@dataclass(frozen=True)
class Running:
    """The options of `fit` that say how to run the chains."""

    sampler: str = "auto"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    seed: int = 0
    progress: bool = True

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, LARGEST_SEED)
        whole_number("chains", self.chains, 1, MOST_CHAINS)
        for name, least in ("warmup", 0), ("draws", 1):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least, MOST_ITERATIONS)


def sample(
    spec: Specification,
    how: Running,
    layout: Layout | None = None,
    *,
    checkpoint: Any = None,
    earlier: Run | None = None,
) -> Record:
    """Run the chains. Parts of one data set share a compilation if given its `layout`."""
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise DataError(f"checkpoint= must be the path of a folder; got {checkpoint!r}.")
    chains, draws, seed = int(how.chains), None if how.draws is None else int(how.draws), int(how.seed)
    require_room(spec, chains, draws, earlier)
    problem = problem_of(spec)
    method = choose_sampler(how.sampler, problem)
    warmup = method.warmup if how.warmup is None else int(how.warmup)
    options: dict[str, Any] = {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed}

    def record_of(run: Run, until_converged: bool) -> Record:
        settings = Settings(
            sampler=method.name,
            seed=seed,
            warmup=warmup,
            iterations=run.iterations,
            thinning=run.thinning,
            seconds=run.seconds,
            until_converged=until_converged,
        )
        kept, statistics = (
            {k: run.values[k] for k in names} for names in (spec.quantities, method.statistics)
        )
        return Record(
            **_fields(spec), settings=settings, draws=kept, statistics=statistics, cursor=run.cursor
        )

    kept: Any = nullcontext()
    if checkpoint is not None:
        identity = (
            _identity(spec) | options | {"sampler": method.name, "start": earlier and earlier.iterations}
        )
        kept = open_checkpoint(Path(checkpoint).expanduser(), identity)
    try:
        with kept as opened:
            run = run_chains(
                method,
                problem.packed(layout) if method.is_sweep else problem,
                **options,
                draw_bytes=draw_bytes(spec),
                progress=how.progress,
                judge=partial(diagnostics.judge, spec=spec),
                earlier=earlier,
                checkpoint=opened,
            )
    except Interrupted as stop:
        raise Stopped(record_of(stop.run, until_converged=False)) from None
    return record_of(run, until_converged=draws is None)


def extended(record: Record, draws: Any, progress: bool, checkpoint: Any) -> Record:
    """The record with so many more iterations or, given None, with enough more to converge."""
    if isinstance(record.kernel, Absent):
        raise DataError(
            f"This fit's kernel, {record.kernel!r}, is your own. Give it to lfpt.load as kernel=."
        )
    settings = record.settings
    total = None if draws is None else settings.iterations + whole_number("draws", draws, 1, MOST_ITERATIONS)
    how = replace(running_of(record), sampler=settings.sampler, draws=total, progress=progress)
    values = record.draws | record.statistics
    earlier = Run(values, settings.iterations, settings.thinning, settings.seconds, record.cursor)
    return sample(specification_of(record), how, checkpoint=checkpoint, earlier=earlier)


def keeping_draws(run: Callable[[], Record]) -> Record:
    """What a run gives or, after Ctrl-C, what it had drawn."""
    try:
        return run()
    except Stopped as stop:
        done = count(stop.record.settings.iterations, "iteration")
        warnings.warn(
            f"Stopped by Ctrl-C. The fit holds the {done} made so far; extend() goes on.", stacklevel=3
        )
        return stop.record


def specification_of(record: Record) -> Specification:
    """A fit's data, model and priors, without its draws."""
    return Specification(**_fields(record))


def running_of(record: Record) -> Running:
    """The options that would run a fit's chains again."""
    settings = record.settings
    # Other priors may rule the sweeps out, which "auto" finds.
    sampler = "auto" if settings.sampler in (GIBBS.name, HYBRID.name) else settings.sampler
    draws = None if settings.until_converged else settings.iterations
    return Running(sampler, record.shape[0], settings.warmup, draws, settings.seed)


def _fields(spec: Specification) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in fields(Specification)}


def _identity(spec: Specification) -> dict[str, Any]:
    """What settles the posterior, in parts that a message can name. A change here is a change of format."""
    panel, kernel = spec.panel, repr(spec.kernel)
    if not is_built_in(spec.kernel):  # Its code may have been edited.
        medians = {name: spec.laws[name].scipy().median() for name in spec.hyperparameters}
        with jax.enable_x64(True):
            kernel += _digest(np.asarray(psi_matrix(spec.kernel, panel.grid, medians)).round(6))
    sizes = np.array([len(panel.subjects), len(panel.levels)])
    return {
        "data": _digest(sizes, panel.subject, panel.level, panel.time),
        "grid": _digest(panel.grid),
        "covariates": _digest(panel.x.round(6)),
        "model": asdict(spec.structure),
        "kernel": kernel,
        "priors": {name: str(law) for name, law in spec.laws.items()},
    }


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join((x + 0.0).astype("<f8").tobytes() for x in arrays)).hexdigest()
