"""`fit` and `load`."""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, Literal

from lfpt._util.messages import DataError, listing
from lfpt.analysis import verdict
from lfpt.api.driving import keeping_draws
from lfpt.api.results import Fit
from lfpt.api.run_options import RunOptions
from lfpt.api.running import FORMER_MODEL, sample
from lfpt.data.absorption import absorbing_labels, absorbing_places
from lfpt.data.cells import folded
from lfpt.data.editing.edits import column_names
from lfpt.data.panel import Panel
from lfpt.data.reading import read
from lfpt.inference.samplers import SamplerName
from lfpt.models.functions import NAMES
from lfpt.models.kernels import Kernel
from lfpt.models.model import FamilyName, Model, ModelName, Stages, Trend, build_model, goes_beyond, settled
from lfpt.models.priors import Priors, chosen_priors
from lfpt.models.specification import Specification, specify
from lfpt.posterior.draws import Posterior


def fit(
    data: Any,
    *,
    subject: str | Sequence[str] = "subject",
    time: str = "time",
    response: str = "response",
    levels: Sequence[Any] | None = None,
    missing: Any = None,
    where: Mapping[str, Any] | None = None,
    blank: Mapping[str, Any] | None = None,
    carry: str | Sequence[str] | None = None,
    trials: str | None = None,
    covariates: str | Sequence[str] | None = None,
    varying: str | Sequence[str] | None = None,
    slopes: str | Sequence[str] | None = None,
    missing_covariates: Literal["refuse", "drop", "impute"] = "refuse",
    absorbing: Any = None,
    cluster: str | Sequence[str] | None = None,
    family: FamilyName = "sequential",
    stages: Stages | None = None,
    trend: Trend | None = None,
    model: ModelName | Callable[..., None] | None = None,
    knots: int | None = None,
    kernel: Kernel | str | None = None,
    priors: Priors | None = None,
    grid: int | Sequence[Any] | None = None,
    wide: str | Sequence[Any] | None = None,
    visits: Mapping[Any, Any] | Sequence[Any] | None = None,
    origin: Literal["subject"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    zone: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    sampler: SamplerName = "auto",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    shards: int = 1,
) -> Fit:
    """Fit a binary or an ordinal response over time.

    The default model has a mean with a prior of its own. Setting `model`, `kernel`, a prior of `rho`, any
    `trend` but "learned", or `sampler="paper"` starts from the paper's model instead: add `trend="learned"`
    to keep the default's mean.

    Args:
        data: A file's path, a pandas or polars frame, an array of subjects by times, or a `Panel`.
        subject, time, response, levels, missing, where, blank, carry, trials, grid: As for `lfpt.read`.
        wide, visits, origin, date_order, zone, encoding, decimal, sheet: As for `lfpt.read`.
        covariates: A formula such as "age + sex", whose effects are constant in time. For a diary it may hold
            `within(x)`, `between(x)`, `lag(x)`, `lag(response)`, `weekday(time)` and `hour(time)`.
        varying: A formula such as "treatment", whose effects are curves in time.
        slopes: A formula such as "within(stress)", of whose terms each subject has their own effect.
        missing_covariates: For an answered row that lacks a covariate: "refuse" the data, "drop" the row, or
            "impute" the value inside the sampler, where the response informs it.
        absorbing: A level that nobody leaves, such as "dead", or a list of them. It gets a hazard of its own.
        cluster: The column of each subject's site or other group, or nested ones, the outermost first.
            The population is then that of all such clusters.
        family: For an ordinal response. "sequential" models each step up from a level, and "cumulative" is
            the proportional odds model.
        stages: For an ordinal response. "linked", the default, gives each stage curves of its own and a part
            of one that they have in common. "separate" fits each alone, and is the paper's model's default.
            "shared" gives each subject one curve for all stages.
        trend: "learned", the default, gives the mean curve, varying effects and thresholds a prior on several
            scales. The others are what the paper's mean is shrunk towards: a "constant", its default,
            a "linear" trend or a "spline".
        model: "paper" (or "nonparametric") for Kang and Kottas's, or one that they compare it with:
            "constant_mean", "parametric_covariance" or "glmm". A function of `lfpt.models` will do too.
        knots: For "glmm", the spline's inner knots, evenly spaced. 9 by default.
        kernel: From `lfpt.kernels`, or as text such as "Matern32 + Periodic(7)". By default
            `Constant() + Matern32()` or, for long series, `Constant() + TwoLengths()`; and `Matern52()` in
            the paper's model.
        priors: An `lfpt.Priors`. Those left out are wide, and free of the time unit.
        sampler: "gibbs", "hybrid", "nuts", "paper", or "auto", which goes by the model and the data's shape.
        chains: How many chains to run, from dispersed starts.
        warmup: Iterations of each chain that are discarded, while proposals adapt.
        draws: Iterations of each chain after those. None goes on until converged, up to the sampler's cap:
            100,000 for "gibbs", 50,000 for "hybrid", 40,000 for "paper" and 5,000 for "nuts". Long runs are
            stored thinned.
        seed: The same seed gives the same draws.
        progress: Whether to show a progress bar.
        checkpoint: A folder in which the run is saved as it goes. The same call then resumes from there,
            and gives the draws of an unbroken run.
        devices: The JAX devices over which chains and stages are spread. By default, all of this process's.
            `jax.devices()` adds those of the other processes of `jax.distributed`.
        shards: How many devices share each chain's subjects, for a study too large for one.

    Returns:
        The fit. After Ctrl-C past warm-up it is the fit so far, with a warning: `Fit.extend` goes on from it.

    Raises:
        DataError: If the data or an option cannot be used as given, or the memory would not suffice.
        SamplingError: If a chain reaches a value that is not finite.

    Warns:
        ConvergenceWarning: If the chains have not converged. The fit is returned all the same.
        MisfitWarning: Likewise, if the model fails one of `Fit.checks`.

    Examples:
        >>> fit = lfpt.fit(rows, varying="arm", seed=1)
    """
    options = {name: x for name, x in locals().items() if name not in ("data", "checkpoint")}
    modelling, settings = split_options("fit", options)
    spec, how = prepare(data, **modelling), RunOptions(**settings)
    return finished(keeping_draws(lambda: sample(spec, how, checkpoint=checkpoint)))


def load(path: str | os.PathLike[str], *, kernel: Kernel | None = None) -> Any:
    """Open a file that `save` or the command line wrote, with this or any earlier release.

    Args:
        path: The file.
        kernel: The fit's kernel, if you wrote it: a file holds no code. Without it you get the answers
            that need only the stored draws, such as the population's curve on the grid.

    Returns:
        The `Fit` or the `JointFit`, which answers and extends as it did before it was saved.

    Raises:
        DataError: If the file is missing, damaged, not a fit, or from a later release.

    Warns:
        ConvergenceWarning: If the saved chains had not converged.

    Examples:
        >>> fit.save("fit.nc")
        >>> lfpt.load("fit.nc").curves().equals(fit.curves())
        True
    """
    from lfpt.api.joint import load_joint
    from lfpt.io.saved_file import read_posterior
    from lfpt.io.saved_joint import is_joint_file

    if is_joint_file(path := Path(path).expanduser()):
        if kernel is not None:
            raise DataError(f"'{path}' is a joint fit, whose kernel is built in. Leave kernel= out.")
        return load_joint(path)
    result = Fit(read_posterior(path, kernel))
    for warning in result._lag_warnings():
        warnings.warn(warning, stacklevel=2)
    return result


def prepare(
    data: Any,
    *,
    family: Any = "sequential",
    stages: Any = None,
    trend: Any = None,
    model: Any = None,
    knots: Any = None,
    kernel: Any = None,
    priors: Any = None,
    sampler: Any = None,
    **reading: Any,
) -> Specification:
    """Read the data and settle the model, from the options of `fit`."""
    panel, name = _panel(data, reading), NAMES.get(model, model) if inspect.isfunction(model) else model
    chosen = chosen_priors(priors) if isinstance(priors, Priors) else {}
    keywords = settled(panel, name, family, stages, trend, kernel=kernel, priors=chosen, sampler=sampler)
    spec = with_priors(panel, build_model(panel, **keywords, knots=knots, kernel=kernel), priors)
    if (
        trend is None
        and keywords["trend"] == "learned"
        and not goes_beyond(panel, family, stages, kernel, chosen)
    ):
        former = specify(panel, build_model(panel, stages=stages or "separate"), priors)
        return replace(spec, former=replace(former, is_former=True))
    return spec


def with_priors(panel: Panel, model: Model, priors: Any) -> Specification:
    """`specify`, with a warning of any prior that is not used."""
    spec = specify(panel, model, priors)
    if unused := [name for name in chosen_priors(priors or Priors()) if name not in spec.priors]:
        message = f"The {model.name} model has no use for a prior on {listing(unused)}."
        warnings.warn(message, stacklevel=4)
    return spec


def split_options(caller: str, options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Options of `fit` that another function was given: those for `prepare`, and those for `RunOptions`."""
    known = inspect.signature(fit).parameters.keys() - {"data", "checkpoint"}
    if unknown := [name for name in options if name not in known]:
        raise DataError(f"{caller} has no option {listing(unknown)}.")
    settings = {field.name: options[field.name] for field in fields(RunOptions) if field.name in options}
    return {name: x for name, x in options.items() if name not in settings or name == "sampler"}, settings


def finished(posterior: Posterior) -> Fit:
    """A new fit, with its warnings."""
    result = Fit(posterior)
    for warning in warnings_of(result, posterior.is_former):
        warnings.warn(warning, stacklevel=3)
    return result


def warnings_of(result: Fit, is_former: bool) -> list[Warning]:
    """All that a new fit has to say."""
    cautions = [FORMER_MODEL] * is_former + verdict.cautions(result._posterior)
    return [*map(UserWarning, cautions), *result._lag_warnings(), *result._misfit_warnings()]


def _panel(data: Any, options: dict[str, Any]) -> Panel:
    if not isinstance(data, Panel):
        return read(data, **options)
    usual: dict[str, tuple] = {role: (role, data.columns[role]) for role in ("subject", "time", "response")}
    usual["subject"] += (list(data.edits.ids),)
    usual["missing_covariates"] = ("refuse",)
    repeated = [name for name, x in options.items() if _is_repeated(data, name, x)]
    clashes = [
        name
        for name, x in options.items()
        if (x not in usual[name] if name in usual else x is not None and name not in repeated)
    ]
    if clashes:
        raise DataError(f"A Panel has been read already. Give {listing(clashes)} to lfpt.read instead.")
    return data


def _is_repeated(panel: Panel, name: str, option: Any) -> bool:
    """Whether `absorbing=` or `cluster=`, which shape the model too, only say what the panel has."""
    if name == "absorbing":
        return absorbing_places(absorbing_labels(option), panel.levels) == panel.absorbing
    own = panel.clusters.columns if panel.clusters else ()
    return name == "cluster" and [*map(folded, column_names(name, option))] == [*map(folded, own)]
