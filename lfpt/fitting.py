"""`fit` and `load`."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from lfpt.data.messages import DataError, listing, whole_number
from lfpt.data.panel import Panel
from lfpt.data.reading import read
from lfpt.models.kernels import Kernel
from lfpt.models.priors import Priors, chosen_laws
from lfpt.models.problem import Layout, problem_of
from lfpt.models.specification import Specification, specify
from lfpt.models.structures import choose_structure
from lfpt.posterior import diagnostics, verdict
from lfpt.posterior.record import Record, Settings
from lfpt.posterior.storage import read_record
from lfpt.results import Fit
from lfpt.sampling.driver import run_chains
from lfpt.sampling.samplers import GIBBS, HYBRID, choose_sampler

# JAX takes a seed of 64 bits, and counts iterations in 32.
LARGEST_SEED = 2**63 - 1
MOST_ITERATIONS = 10**9


class ConvergenceWarning(UserWarning):
    """The chains have not converged, so the fit's results are not to be trusted."""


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
        whole_number("chains", self.chains, 1)
        for name, least in ("warmup", 0), ("draws", 1):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least, MOST_ITERATIONS)


def fit(
    data: Any,
    *,
    subject: str = "subject",
    time: str = "time",
    response: str = "response",
    levels: Sequence[Any] | None = None,
    trials: str | None = None,
    covariates: str | Sequence[str] | None = None,
    varying: str | Sequence[str] | None = None,
    stages: str = "separate",
    trend: str = "constant",
    model: str | Callable[..., None] = "nonparametric",
    knots: int | None = None,
    kernel: Kernel | str | None = None,
    priors: Priors | None = None,
    grid: int | Sequence[Any] | None = None,
    sampler: str = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit a binary or an ordinal response over time.

    Args:
        data: A CSV file's path, a pandas or polars frame, or a `Panel`.
        subject, time, response, levels, trials, grid: As for `lfpt.read`.
        covariates: A formula such as "age + sex", whose effects are constant in time.
        varying: A formula such as "treatment", whose effects are curves in time.
        stages: For an ordinal response, "separate" fits each stage alone, as the paper does, and "shared"
            gives each subject one curve for all stages, which suits few responses for each subject.
        trend: What the mean curve is shrunk towards, and returns to far from the data: a "constant",
            a "linear" trend or a "spline".
        model: "nonparametric", or one to compare it with: "constant_mean", "parametric_covariance"
            or "glmm". The function of that name in `lfpt.models` will do too.
        knots: For "glmm", the spline's inner knots, evenly spaced. 9 by default.
        kernel: From `lfpt.kernels`, or as text such as "Matern32 + Periodic(7)". `Matern52()` by default.
        priors: An `lfpt.Priors`. Those left out are wide, and free of the time unit.
        sampler: "gibbs", "hybrid", "nuts", "paper", or "auto", which goes by the model and the data's shape.
        chains: How many chains to run, from dispersed starts.
        warmup: Iterations of each chain that are discarded, while proposals adapt.
        draws: Iterations of each chain after those. None goes on until converged, up to the sampler's cap:
            100,000 for "gibbs", 50,000 for "hybrid", 40,000 for "paper" and 5,000 for "nuts". Long runs are
            stored thinned.
        seed: The same seed gives the same draws.
        progress: Whether to show a progress bar.

    Raises:
        DataError: If the data or an option cannot be used as given.
        SamplingError: If a chain reaches a value that is not finite.

    Warns:
        ConvergenceWarning: If the chains have not converged. The fit is returned all the same.
    """
    spec = prepare(
        data,
        subject=subject,
        time=time,
        response=response,
        levels=levels,
        trials=trials,
        covariates=covariates,
        varying=varying,
        grid=grid,
        stages=stages,
        trend=trend,
        model=model,
        knots=knots,
        kernel=kernel,
        priors=priors,
    )
    record = sample(spec, Running(sampler, chains, warmup, draws, seed, progress))
    for caution in verdict.cautions(record):
        warnings.warn(caution, stacklevel=2)
    return _checked(record)


def load(path: str | os.PathLike[str], *, kernel: Kernel | None = None) -> Fit:
    """Open a file that `Fit.save` or `lfpt fit` wrote, with this or any earlier release.

    Args:
        kernel: The fit's kernel, if you wrote it: a file holds no code. Without it you get the answers
            that need only the stored draws, such as the population's curve on the grid.

    Raises:
        DataError: If the file is missing, damaged, not a fit, or from a later release.

    Warns:
        ConvergenceWarning: If the saved chains had not converged.
    """
    return _checked(read_record(Path(path).expanduser(), kernel))


def prepare(
    data: Any,
    *,
    stages: Any = "separate",
    trend: Any = "constant",
    model: Any = "nonparametric",
    knots: Any = None,
    kernel: Any = None,
    priors: Any = None,
    **reading: Any,
) -> Specification:
    """Read the data and settle the model, from the options of `fit`."""
    spec = specify(_panel(data, reading), priors, kernel, choose_structure(model, knots, stages, trend))
    if unused := [name for name in chosen_laws(priors or Priors()) if name not in spec.laws]:
        message = f"The {spec.structure.name} model has no use for a prior on {listing(unused)}."
        warnings.warn(message, stacklevel=3)
    return spec


def sample(spec: Specification, how: Running, layout: Layout | None = None) -> Record:
    """Run the chains. Parts of one data set share a compilation if given its `layout`."""
    problem = problem_of(spec)
    method = choose_sampler(how.sampler, problem)
    warmup = method.warmup if how.warmup is None else int(how.warmup)
    run = run_chains(
        method,
        problem.packed(layout) if method.is_sweep else problem,
        chains=int(how.chains),
        warmup=warmup,
        draws=None if how.draws is None else int(how.draws),
        seed=int(how.seed),
        progress=how.progress,
        judge=partial(diagnostics.judge, spec=spec),
    )
    settings = Settings(
        sampler=method.name,
        seed=int(how.seed),
        warmup=warmup,
        iterations=run.iterations,
        thinning=run.thinning,
        seconds=run.seconds,
        until_converged=how.draws is None,
    )
    return Record(**_fields(spec), settings=settings, draws=run.draws, statistics=run.statistics)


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


def _panel(data: Any, options: dict[str, Any]) -> Panel:
    if not isinstance(data, Panel):
        return read(data, **options)
    usual = {role: (role, data.columns[role]) for role in ("subject", "time", "response")}
    clashes = [
        name for name, x in options.items() if (x not in usual[name] if name in usual else x is not None)
    ]
    if clashes:
        raise DataError(f"A Panel has been read already. Give {listing(clashes)} to lfpt.read instead.")
    return data


def _checked(record: Record) -> Fit:
    result = Fit(record)
    if message := verdict.lag_message(record, result._diagnostics):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
