"""`fit` and `load`."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from lfpt.data.messages import DataError, listing, whole_number
from lfpt.data.panel import Panel
from lfpt.data.reading import read
from lfpt.models.kernels import Kernel
from lfpt.models.priors import Priors, chosen_laws, complete_laws
from lfpt.models.problem import build_problem
from lfpt.models.structures import choose_structure
from lfpt.posterior import diagnostics, verdict
from lfpt.posterior.record import Record, Settings
from lfpt.posterior.storage import read_record
from lfpt.results import Fit
from lfpt.sampling.driver import run_chains
from lfpt.sampling.samplers import choose_sampler

# JAX takes a seed of 64 bits, and counts iterations in 32.
LARGEST_SEED = 2**63 - 1
MOST_ITERATIONS = 10**9


class ConvergenceWarning(UserWarning):
    """The chains have not converged, so the fit's results are not to be trusted."""


def fit(
    data: Any,
    *,
    subject: str = "subject",
    time: str = "time",
    response: str = "response",
    levels: Sequence[Any] | None = None,
    model: str | Callable[..., None] = "nonparametric",
    knots: int | None = None,
    kernel: Kernel | None = None,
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
        subject, time, response, levels, grid: As for `lfpt.read`.
        model: "nonparametric", or one to compare it with: "constant_mean", "parametric_covariance"
            or "glmm". The function of that name in `lfpt.models` will do too.
        knots: For "glmm", the spline's inner knots, evenly spaced. 9 by default.
        kernel: From `lfpt.kernels`. `Matern52()` by default.
        priors: An `lfpt.Priors`. Those left out are wide, and free of the time unit.
        sampler: "gibbs", "nuts", "paper", or "auto", which is "gibbs" unless the model or priors rule it out.
        chains: How many chains to run, from dispersed starts.
        warmup: Iterations of each chain that are discarded, while proposals adapt.
        draws: Iterations of each chain after those. None goes on until converged, up to the sampler's cap:
            100,000 for "gibbs", 40,000 for "paper" and 5,000 for "nuts". Long runs are stored thinned.
        seed: The same seed gives the same draws.
        progress: Whether to show a progress bar.

    Raises:
        DataError: If the data or an option cannot be used as given.
        SamplingError: If a chain reaches a value that is not finite.

    Warns:
        ConvergenceWarning: If the chains have not converged. The fit is returned all the same.
    """
    panel = _panel(data, subject=subject, time=time, response=response, levels=levels, grid=grid)
    structure = choose_structure(model, knots)
    problem = build_problem(panel, priors, kernel, structure)
    laws, chosen = complete_laws(priors, panel.window, structure), chosen_laws(priors or Priors())
    if kernel is not None and not structure.has_kernel:
        raise DataError(f"The {structure.name} model has no kernel. Leave kernel= out.")
    if unused := [name for name in chosen if name not in laws]:
        warnings.warn(
            f"The {structure.name} model has no use for a prior on {listing(unused)}.", stacklevel=2
        )
    method = choose_sampler(sampler, problem)
    seed = whole_number("seed", seed, 0, LARGEST_SEED)
    warmup = method.warmup if warmup is None else whole_number("warmup", warmup, 0, MOST_ITERATIONS)
    run = run_chains(
        method,
        problem,
        chains=whole_number("chains", chains, 1),
        warmup=warmup,
        draws=None if draws is None else whole_number("draws", draws, 1, MOST_ITERATIONS),
        seed=seed,
        progress=progress,
        judge=partial(diagnostics.judge, panel=panel),
    )
    record = Record(
        panel=panel,
        structure=structure,
        kernel=problem.kernel,
        laws=laws,
        chosen=tuple(name for name in chosen if name in laws),
        settings=Settings(
            sampler=method.name,
            seed=seed,
            warmup=warmup,
            iterations=run.iterations,
            thinning=run.thinning,
            seconds=run.seconds,
            until_converged=draws is None,
        ),
        draws=run.draws,
        statistics=run.statistics,
    )
    for caution in verdict.cautions(record):
        warnings.warn(caution, stacklevel=2)
    return _checked(record)


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a file that `Fit.save` or `lfpt fit` wrote, with this or any earlier release.

    Raises:
        DataError: If the file is missing, damaged, not a fit, or from a later release.

    Warns:
        ConvergenceWarning: If the saved chains had not converged.
    """
    return _checked(read_record(Path(path).expanduser()))


def _panel(data: Any, **options: Any) -> Panel:
    if not isinstance(data, Panel):
        return read(data, **options)
    clashes = [role for role, name in data.columns.items() if options[role] not in (role, name)]
    clashes += [name for name in ("levels", "grid") if options[name] is not None]
    if clashes:
        raise DataError(f"A Panel has been read already. Give {listing(clashes)} to lfpt.read instead.")
    return data


def _checked(record: Record) -> Fit:
    result = Fit(record)
    if message := verdict.lag_message(record, result._diagnostics):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result
