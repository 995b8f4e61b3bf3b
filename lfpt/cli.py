"""The command line. JAX is imported only by a command that fits, and only once its input has been checked."""

import csv
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

import lfpt
from lfpt import output
from lfpt.data.levels import label_from_text
from lfpt.data.messages import DataError, whole_number
from lfpt.data.panel import Panel
from lfpt.data.reading import read
from lfpt.data.writing import write_table

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3

app = typer.Typer(
    add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
)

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
Grid = Annotated[
    str | None, typer.Option(metavar="N|T,T,T", help="The most grid points (128 by default), or their times.")
]
Folder = Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write the results.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in that folder.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same results.")]
Progress = Annotated[bool, typer.Option(help="Show a progress bar on standard error.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"lfpt {lfpt.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Probability curves for longitudinal yes/no and ordered responses.

    Exit status: 0 for success, 2 for bad input, 3 if a fit did not converge (its files are still written).
    """


@app.command()
def demo(
    folder: Folder = Path("lfpt-demo"),
    seed: Seed = 0,
    progress: Progress = True,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a mood diary, fit it, and compare the fit with the known truth."""
    with _reporting():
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


@app.command()
def describe(
    file: File,
    subject: Subject = "subject",
    time: Time = "time",
    response: Response = "response",
    levels: Levels = None,
    grid: Grid = None,
) -> None:
    """Show how a file is read: subjects, times, levels in order, and what was left out."""
    with _reporting():
        typer.echo(_read(file, subject, time, response, levels, grid))


@app.command()
def fit(
    file: File,
    folder: Folder,
    subject: Subject = "subject",
    time: Time = "time",
    response: Response = "response",
    levels: Levels = None,
    grid: Grid = None,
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
    sampler: Annotated[str, typer.Option(metavar="NAME", help="auto, gibbs, nuts or paper.")] = "auto",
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
    """Fit a file, and write fit.nc, summary.csv, curves.csv, curves.png and report.html."""
    with _reporting():
        panel = _read(file, subject, time, response, levels, grid)
        output.prepare_folder(folder, output.RESULTS, overwrite)
        result = lfpt.fit(
            panel,
            model=model,
            knots=knots,
            priors=_priors(priors or []),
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


def _read(file: Path, subject: str, time: str, response: str, levels: str | None, grid: str | None) -> Panel:
    points: Any = None if grid is None else _split(grid)
    if points is not None and len(points) == 1:
        points = label_from_text(points[0])
    labels = None if levels is None else [label_from_text(text) for text in _split(levels)]
    return read(file, subject=subject, time=time, response=response, levels=labels, grid=points)


def _split(text: str) -> list[str]:
    return [cell for row in csv.reader(text.splitlines(), skipinitialspace=True) for cell in row]


def _priors(entries: list[str]) -> Any:
    from lfpt.models.families import Law
    from lfpt.models.priors import priors_from_laws

    laws = {}
    for entry in entries:
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not equals or name in laws:
            raise DataError(f'Give each prior once, like --priors "rho=Uniform(3, 12)"; got {entry!r}.')
        laws[name] = Law.parse(text)
    return priors_from_laws(laws)


@contextmanager
def _reporting() -> Iterator[None]:
    """Show warnings and expected errors as plain messages on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Warning: {message}", err=True)
        try:
            yield
        except DataError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(BAD_INPUT) from None
        except lfpt.SamplingError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(FAILED) from None


def _finish(text: str, folder: Path, converged: bool) -> None:
    typer.echo(f"{text}\n\nResults are in '{folder}'.")
    if not converged:
        raise typer.Exit(NOT_CONVERGED)
