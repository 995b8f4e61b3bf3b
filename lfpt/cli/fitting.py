"""The commands that fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lfpt import output
from lfpt.cli import reading
from lfpt.cli.common import INTERRUPTED, NOT_CONVERGED, named, reporting
from lfpt.data.messages import DataError, whole_number
from lfpt.data.panel import Panel
from lfpt.data.reading import read
from lfpt.data.writing import write_table

if TYPE_CHECKING:
    from lfpt.results import Fit

RUNNING = ("sampler", "chains", "warmup", "draws", "seed", "progress")

Folder = Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")]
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
        from lfpt import demo as study

        diary = study.simulate_diary(whole_number("seed", seed, 0))
        panel = read(diary.rows, levels=study.LEVELS, **study.COLUMNS)
        running = {"seed": seed, "progress": progress}
        with _fitted(panel, {}, running, folder, folder / output.CHECKPOINT, overwrite) as result:
            write_table(diary.rows, folder / "diary.csv")
            write_table(diary.truth, folder / "truth.csv")
            ax = output.draw_figure(result)
            study.draw_truth(ax, diary)
            output.write_figure(ax, folder)
    _finish(f"{result}\n\n{study.compare_with_truth(result.curves(), diary)}", folder, result.converged)


def fit(
    context: typer.Context,
    file: reading.File,
    folder: Folder,
    subject: reading.Subject = "subject",
    time: reading.Time = "time",
    response: reading.Response = "response",
    levels: reading.Levels = None,
    missing: reading.Missing = None,
    trials: reading.Trials = None,
    covariates: reading.Covariates = None,
    varying: reading.Varying = None,
    grid: reading.Grid = None,
    wide: reading.Wide = None,
    visits: reading.Visits = None,
    origin: reading.Origin = None,
    date_order: reading.DateOrder = None,
    zone: reading.Zone = None,
    encoding: reading.Encoding = None,
    decimal: reading.Decimal = None,
    sheet: reading.Sheet = None,
    stages: Annotated[
        str,
        typer.Option(metavar="NAME", help="Or shared: one curve for each subject in every ordinal stage."),
    ] = "separate",
    trend: Annotated[
        str, typer.Option(metavar="NAME", help="Of mu0: constant, linear or spline.")
    ] = "constant",
    kernel: Annotated[
        str | None, typer.Option(metavar="SUM", help='Such as "Matern32 + Periodic(7)".')
    ] = None,
    model: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Or, to compare with it: constant_mean, parametric_covariance or glmm."
        ),
    ] = "nonparametric",
    knots: Annotated[int | None, typer.Option(help="For glmm, the spline's inner knots (9).")] = None,
    priors: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=PRIOR", help='Such as "rho=Uniform(3, 12)". Repeat for more.'),
    ] = None,
    sampler: Annotated[
        str, typer.Option(metavar="NAME", help="auto, gibbs, hybrid, nuts or paper.")
    ] = "auto",
    chains: Annotated[int, typer.Option(help="How many chains to run.")] = 4,
    warmup: Annotated[int | None, typer.Option(help="Iterations of each chain to discard.")] = None,
    draws: Annotated[
        int | None,
        typer.Option(
            help="Iterations after those. By default, until converged (for gibbs, 100,000 at most)."
        ),
    ] = None,
    seed: Seed = 0,
    progress: Progress = True,
    overwrite: Overwrite = False,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Keep the checkpoint here for good, and not with the results."),
    ] = None,
    no_checkpoint: Annotated[bool, typer.Option("--no-checkpoint", help="Keep none.")] = False,
) -> None:
    """Fit a file, and write fit.nc, summary.csv, curves.csv, curves.png and report.html.

    With covariates, it writes effects.csv and contrasts.csv too. If it is stopped, the same command resumes.
    """
    with reporting():
        if checkpoint and no_checkpoint:
            raise DataError("Give --checkpoint or --no-checkpoint, and not both.")
        panel = reading.read_flags(file, context)
        names, kept = output.RESULTS + output.EFFECT_RESULTS * bool(panel.design), checkpoint
        if not (checkpoint or no_checkpoint):
            kept = folder / output.CHECKPOINT
        output.prepare_run(folder, names, overwrite, can_resume=kept == folder / output.CHECKPOINT)
        shape = {name: context.params[name] for name in ("stages", "trend", "kernel", "model", "knots")}
        running = {name: context.params[name] for name in RUNNING}
        with _fitted(panel, shape | {"priors": _priors(priors)}, running, folder, kept, overwrite) as result:
            output.write_figure(output.draw_figure(result), folder)
    _finish(str(result), folder, result.converged)


@contextmanager
def _fitted(
    panel: Panel,
    shape: dict[str, Any],
    running: dict[str, Any],
    folder: Path,
    kept: Path | None,
    overwrite: bool,
) -> Iterator["Fit"]:
    """Fit, or resume, and write the results. The folder's own checkpoint outlasts the caller's writes."""
    from lfpt import fitting
    from lfpt.sampling.checkpoint import OtherRunError, remove_checkpoint

    spec, how, own = fitting.prepare(panel, **shape), fitting.Running(**running), folder / output.CHECKPOINT
    try:
        try:
            record = fitting.sample(spec, how, checkpoint=kept)
        except OtherRunError as error:
            if kept != own or not overwrite:
                raise DataError(f"{error}{' Or add --overwrite.' * (kept == own)}") from None
            remove_checkpoint(own)
            record = fitting.sample(spec, how, checkpoint=kept)
        result = fitting.finished(record)
        output.write_results(result, folder)
        yield result
    except KeyboardInterrupt:
        typer.echo("Stopped." + " Run the same command again to go on from here." * bool(kept), err=True)
        raise typer.Exit(INTERRUPTED) from None
    if kept == own or overwrite:
        remove_checkpoint(own)


def _priors(entries: list[str] | None) -> Any:
    from lfpt.models.families import Law
    from lfpt.models.priors import priors_from_laws

    texts = named("--priors", entries, "rho=Uniform(3, 12)")
    return priors_from_laws({name: Law.parse(text) for name, text in texts.items()})


def _finish(text: str, folder: Path, converged: bool) -> None:
    typer.echo(f"{text}\n\nResults are in '{folder}'.")
    if not converged:
        raise typer.Exit(NOT_CONVERGED)
