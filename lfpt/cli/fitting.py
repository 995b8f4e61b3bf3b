"""The commands that fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from lfpt._util.messages import DataError, whole_number
from lfpt._util.writing import write_table
from lfpt.api import output
from lfpt.cli import reading
from lfpt.cli.cluster import connected
from lfpt.cli.common import BAD_INPUT, FAILED, NOT_CONVERGED, named, reporting, split, stopping
from lfpt.data.panel import Panel
from lfpt.data.reading import read

if TYPE_CHECKING:
    from lfpt.api.results import Fit

T = TypeVar("T")
RUNNING = ("sampler", "chains", "warmup", "draws", "seed", "progress", "shards")
SHAPE = ("family", "stages", "trend", "kernel", "model", "knots")

Folder = Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write the results.")]
Checkpoint = Annotated[
    Path | None,
    typer.Option(metavar="FOLDER", help="Keep the checkpoint here for good, and not with the results."),
]
NoCheckpoint = Annotated[bool, typer.Option("--no-checkpoint", help="Keep none.")]
Shards = Annotated[int, typer.Option(help="How many devices share each chain's subjects.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")]
Reference = Annotated[
    str | None,
    typer.Option(
        metavar="COVARIATE=VALUE",
        help="A trial's reference arm. By default, one with a label like placebo or usual, or the first.",
    ),
]
PriorTexts = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=PRIOR", help='Such as "rho=Uniform(3, 12)". Repeat for more.'),
]
Chains = Annotated[int, typer.Option(help="How many chains to run.")]
Warmup = Annotated[int | None, typer.Option(help="Iterations of each chain to discard.")]
Draws = Annotated[
    int | None,
    typer.Option(help="Iterations after those. By default, until converged (for gibbs, 100,000 at most)."),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same results.")]
Progress = Annotated[bool, typer.Option(help="Show a progress bar on standard error.")]


def demo(
    folder: Folder = Path("lfpt-demo"),
    seed: Seed = 0,
    progress: Progress = True,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a mood diary, fit it, and compare the fit with the known truth."""
    with reporting():
        output.prepare_run(folder, (*output.RESULTS, "diary.csv", "truth.csv"), overwrite)
        from lfpt.cli import diary as study

        diary = study.simulate_diary(whole_number("seed", seed, 0))
        panel = read(diary.rows, levels=study.LEVELS, **study.COLUMNS)
        running = {"seed": seed, "progress": progress}
        with _fitted(panel, running, folder, folder / output.CHECKPOINT, overwrite) as result:
            write_table(diary.rows, folder / "diary.csv")
            write_table(diary.truth, folder / "truth.csv")
            ax = output.draw_figure(result)
            study.draw_truth(ax, diary)
            output.write_figure(ax, folder)
    finish(f"{result}\n\n{study.compare_with_truth(result.curves(), diary)}", folder, result.converged)


def fit(
    context: typer.Context,
    file: reading.File,
    folder: Folder,
    subject: reading.Subject = "subject",
    time: reading.Time = "time",
    response: reading.Response = "response",
    levels: reading.Levels = None,
    missing: reading.Missing = None,
    where: reading.Where = None,
    blank: reading.Blank = None,
    carry: reading.Carry = None,
    trials: reading.Trials = None,
    covariates: reading.Covariates = None,
    varying: reading.Varying = None,
    slopes: reading.Slopes = None,
    missing_covariates: reading.MissingCovariates = "refuse",
    absorbing: reading.Absorbing = None,
    cluster: reading.Cluster = None,
    grid: reading.Grid = None,
    wide: reading.Wide = None,
    visits: reading.Visits = None,
    origin: reading.Origin = None,
    date_order: reading.DateOrder = None,
    zone: reading.Zone = None,
    encoding: reading.Encoding = None,
    decimal: reading.Decimal = None,
    sheet: reading.Sheet = None,
    family: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Of an ordinal response: sequential, or cumulative for proportional odds."
        ),
    ] = "sequential",
    stages: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Of an ordinal response: linked (the default), separate or shared."
        ),
    ] = None,
    trend: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Of the mean: learned (the default), or the paper's constant, linear or spline.",
        ),
    ] = None,
    kernel: Annotated[
        str | None, typer.Option(metavar="SUM", help='Such as "Matern32 + Periodic(7)".')
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="In place of the default: paper, constant_mean, parametric_covariance or glmm.",
        ),
    ] = None,
    knots: Annotated[int | None, typer.Option(help="For glmm, the spline's inner knots (9).")] = None,
    priors: PriorTexts = None,
    sampler: Annotated[
        str, typer.Option(metavar="NAME", help="auto, gibbs, hybrid, nuts or paper.")
    ] = "auto",
    chains: Chains = 4,
    warmup: Warmup = None,
    draws: Draws = None,
    seed: Seed = 0,
    progress: Progress = True,
    overwrite: Overwrite = False,
    checkpoint: Checkpoint = None,
    no_checkpoint: NoCheckpoint = False,
    shards: Shards = 1,
    responses: Annotated[
        str | None,
        typer.Option(metavar="A,B,C", help="Several response columns, each fitted into a folder of its own."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the workers of this Dask scheduler.")
    ] = None,
    reference: Reference = None,
) -> None:
    """Fit a file, and write fit.nc, summary.csv, curves.csv, curves.png and report.html.

    With covariates, it writes effects.csv and contrasts.csv too; with slopes, slopes.csv and spread.csv; with
    clusters, clusters.csv; and with arms, arms.csv, estimands.csv, dropouts.csv, sensitivity.csv and
    tipping_point.csv. If it is stopped, the same command resumes.
    """
    with reporting():
        if checkpoint and no_checkpoint:
            raise DataError("Give --checkpoint or --no-checkpoint, and not both.")
        arm = reference_arm(reference)
        if responses is not None:
            raise typer.Exit(_fit_many(context, file, folder, split(responses), arm))
        panel = read(file, **reading.reading_options(context))
        names, kept = output.result_names(panel, arm), checkpoint
        if not (checkpoint or no_checkpoint):
            kept = folder / output.CHECKPOINT
        output.prepare_run(folder, names, overwrite, can_resume=kept == folder / output.CHECKPOINT)
        with (
            connected(scheduler) as client,
            _fitted(panel, _options(context), folder, kept, overwrite, client, arm) as result,
        ):
            output.write_figure(output.draw_figure(result), folder)
    finish(str(result), folder, result.converged)


def reference_arm(text: str | None) -> dict[str, str] | None:
    """The value of --reference, as `Fit.report` takes it."""
    return None if text is None else named("--reference", [text], "arm=usual")


@contextmanager
def _fitted(
    panel: Panel,
    options: dict[str, Any],
    folder: Path,
    kept: Path | None,
    overwrite: bool,
    client: Any = None,
    reference: Any = None,
) -> Iterator["Fit"]:
    """Fit, or resume, and write the results. The folder's own checkpoint outlasts the caller's writes."""
    from lfpt.api import fitting, running
    from lfpt.api.run_options import RunOptions
    from lfpt.runtime import executors
    from lfpt.runtime.checkpoint import OtherRunError, remove_checkpoint

    pool, (shape, settings) = executors.as_executor(client), fitting.split_options("fit", options)
    spec = fitting.prepare(panel, **shape)
    how = RunOptions(**settings)
    own = folder / output.CHECKPOINT
    where = kept and kept.expanduser().absolute() if pool else kept
    task = partial(running.sample_over, spec, how.for_executor(pool), where, overwrite and kept == own)
    with stopping(can_resume=bool(kept)):
        try:
            (posterior,) = executors.results([task], pool, how.progress)
        except OtherRunError as error:
            raise DataError(f"{error}{' Or add --overwrite.' * (kept == own)}") from None
        result = fitting.finished(posterior)
        output.write_results(result, folder, reference)
        yield result
    if kept == own or overwrite:
        remove_checkpoint(own)


def _fit_many(context: typer.Context, file: Path, folder: Path, responses: list[str], reference: Any) -> int:
    """Fit each response, list how they fared, and give the exit status of the worst."""
    from lfpt.api import many

    flags, options = context.params, reading.reading_options(context) | _options(context)
    if flags["checkpoint"] or flags["no_checkpoint"] or options.pop("response") != "response":
        raise DataError("--responses goes with none of --response, --checkpoint and --no-checkpoint.")
    names = output.RESULTS + output.EFFECT_RESULTS * bool(
        flags["covariates"] or flags["varying"] or flags["slopes"]
    )
    names += output.SLOPE_RESULTS * bool(flags["slopes"])
    items = many.items_of(file, responses, options)
    for data, each in items.values() if reference else ():
        _check_reference(data, each, reference)
    files = many.Files(names, partial(output.write_all, reference=reference), flags["overwrite"])
    with connected(flags["scheduler"]) as client, stopping(can_resume=True):
        fits = many.fit_items(items, client, folder, flags["progress"], files)
    write_table(fits.table.reset_index(), folder / "items.csv")
    typer.echo(f"{fits!r}\n\nResults are in '{folder}'.")
    if fits.errors:
        return BAD_INPUT if all(isinstance(each, DataError) for each in fits.errors.values()) else FAILED
    return 0 if fits.table["converged"].all() else NOT_CONVERGED


def _check_reference(data: Any, options: dict[str, Any], reference: Any) -> None:
    """Refuse a wrong one before any sampling. An item that cannot be read is reported among the others."""
    try:
        panel = read(
            data, **{name: x for name, x in options.items() if name not in (*SHAPE, *RUNNING, "priors")}
        )
    except DataError:
        return
    output.result_names(panel, reference)


def _options(context: typer.Context) -> dict[str, Any]:
    """The flags that mirror the keywords of `lfpt.fit` and not those of `read`."""
    priors = chosen_priors(context.params["priors"])
    return {name: context.params[name] for name in (*SHAPE, *RUNNING)} | {"priors": priors}


def chosen_priors(entries: list[str] | None) -> Any:
    """The uses of --priors, as `priors=` takes them."""
    from lfpt.models.distributions import Prior
    from lfpt.models.priors import public_priors

    texts = named("--priors", entries, "rho=Uniform(3, 12)")
    return public_priors({name: Prior.parse(text) for name, text in texts.items()})


def over_other_run(run: Callable[[], T], own: Path | None, overwrite: bool) -> T:
    """Run. The results' `own` checkpoint, if it is in use and of another run, gives way to `overwrite`."""
    from lfpt.runtime.checkpoint import OtherRunError, remove_checkpoint

    try:
        return run()
    except OtherRunError as error:
        if not (own and overwrite):
            raise DataError(f"{error}{' Or add --overwrite.' * bool(own)}") from None
        remove_checkpoint(own)
    return run()


def finish(text: str, folder: Path, converged: bool) -> None:
    """Print the fit and where its results are, and end with its exit status."""
    typer.echo(f"{text}\n\nResults are in '{folder}'.")
    if not converged:
        raise typer.Exit(NOT_CONVERGED)
