"""The commands that read data."""

from pathlib import Path
from typing import Annotated, Any

import typer

import lfpt
from lfpt import output
from lfpt.cli.common import NOT_CONVERGED, named, reporting, split
from lfpt.data.levels import label_from_text
from lfpt.data.messages import whole_number
from lfpt.data.panel import Panel
from lfpt.data.reading import read
from lfpt.data.writing import write_table

File = Annotated[Path, typer.Argument(metavar="FILE", help="A CSV file with one row for each observation.")]
Subject = Annotated[str, typer.Option(metavar="COLUMN", help="The column that says who answered.")]
Time = Annotated[
    str, typer.Option(metavar="COLUMN", help="The column of numbers, or of dates as YYYY-MM-DD.")
]
Response = Annotated[str, typer.Option(metavar="COLUMN", help="The column of responses.")]
Levels = Annotated[
    str | None,
    typer.Option(metavar="A,B,C", help='The levels, lowest first. Put "quotes" round one with a comma.'),
]
Trials = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Binomial sizes. The response then counts successes.")
]
Covariates = Annotated[
    str | None,
    typer.Option(metavar="FORMULA", help='Effects that are constant in time, such as "age + sex".'),
]
Varying = Annotated[
    str | None, typer.Option(metavar="FORMULA", help='Effects that are curves in time, such as "treatment".')
]
Grid = Annotated[
    str | None, typer.Option(metavar="N|T,T,T", help="The most grid points (128 by default), or their times.")
]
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
        output.prepare_folder(folder, (*output.RESULTS, "diary.csv", "truth.csv"), overwrite)
        from lfpt import demo as study

        diary = study.simulate_diary(whole_number("seed", seed, 0))
        result = lfpt.fit(
            read(diary.rows, levels=study.LEVELS, **study.COLUMNS), seed=seed, progress=progress
        )
        output.write_results(result, folder)
        write_table(diary.rows, folder / "diary.csv")
        write_table(diary.truth, folder / "truth.csv")
        ax = output.draw_figure(result)
        study.draw_truth(ax, diary)
        output.write_figure(ax, folder)
    _finish(f"{result}\n\n{study.compare_with_truth(result.curves(), diary)}", folder, result.converged)


def describe(
    file: File,
    subject: Subject = "subject",
    time: Time = "time",
    response: Response = "response",
    levels: Levels = None,
    trials: Trials = None,
    covariates: Covariates = None,
    varying: Varying = None,
    grid: Grid = None,
) -> None:
    """Show how a file is read: subjects, times, levels in order, and what was left out."""
    with reporting():
        typer.echo(
            _read(
                file,
                levels,
                grid,
                subject=subject,
                time=time,
                response=response,
                trials=trials,
                covariates=covariates,
                varying=varying,
            )
        )


def fit(
    file: File,
    folder: Folder,
    subject: Subject = "subject",
    time: Time = "time",
    response: Response = "response",
    levels: Levels = None,
    trials: Trials = None,
    covariates: Covariates = None,
    varying: Varying = None,
    grid: Grid = None,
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
) -> None:
    """Fit a file, and write fit.nc, summary.csv, curves.csv, curves.png and report.html.

    With covariates, it writes effects.csv and contrasts.csv too.
    """
    with reporting():
        panel = _read(
            file,
            levels,
            grid,
            subject=subject,
            time=time,
            response=response,
            trials=trials,
            covariates=covariates,
            varying=varying,
        )
        names = output.RESULTS + output.EFFECT_RESULTS * bool(panel.design)
        output.prepare_folder(folder, names, overwrite)
        result = lfpt.fit(
            panel,
            stages=stages,
            trend=trend,
            kernel=kernel,
            model=model,
            knots=knots,
            priors=_priors(priors),
            sampler=sampler,
            chains=chains,
            warmup=warmup,
            draws=draws,
            seed=seed,
            progress=progress,
        )
        output.write_results(result, folder)
        output.write_figure(output.draw_figure(result), folder)
    _finish(str(result), folder, result.converged)


def _read(file: Path, levels: str | None, grid: str | None, **columns: Any) -> Panel:
    points: Any = None if grid is None else split(grid)
    if points is not None and len(points) == 1:
        points = label_from_text(points[0])
    labels = None if levels is None else [label_from_text(text) for text in split(levels)]
    return read(file, levels=labels, grid=points, **columns)


def _priors(entries: list[str] | None) -> Any:
    from lfpt.models.families import Law
    from lfpt.models.priors import priors_from_laws

    texts = named("--priors", entries, "rho=Uniform(3, 12)")
    return priors_from_laws({name: Law.parse(text) for name, text in texts.items()})


def _finish(text: str, folder: Path, converged: bool) -> None:
    typer.echo(f"{text}\n\nResults are in '{folder}'.")
    if not converged:
        raise typer.Exit(NOT_CONVERGED)
