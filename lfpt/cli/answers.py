"""The commands that ask a saved fit for a table."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

import lfpt
from lfpt._util.writing import table_text, write_table
from lfpt.api import output
from lfpt.cli.common import NOT_CONVERGED, named, reporting, split
from lfpt.data.parsing.labels import label_from_text
from lfpt.data.rows import row_keys

Saved = Annotated[Path, typer.Argument(metavar="FIT", help="A fit.nc, as lfpt fit writes.")]
Target = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="The CSV file to write, or else print it."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")]
Times = Annotated[str | None, typer.Option(metavar="T,T,T", help="The grid by default.")]
Prob = Annotated[float, typer.Option(help="The probability inside the band.")]
Band = Annotated[str, typer.Option(metavar="NAME", help="pointwise or simultaneous.")]
SETTING = "COVARIATE=VALUE"


def curves(
    saved: Saved,
    kind: Annotated[
        str, typer.Option(metavar="NAME", help="population, typical, new_subject or subjects.")
    ] = "population",
    at: Annotated[
        list[str] | None, typer.Option(metavar=SETTING, help="Set a covariate. Repeat for more.")
    ] = None,
    times: Times = None,
    prob: Prob = 0.95,
    band: Band = "pointwise",
    target: Target = None,
    overwrite: Overwrite = False,
) -> None:
    """Each level's probability over time. Covariates that are not set are averaged over the subjects."""

    def ask(fit: Any) -> pd.DataFrame:
        setting = named("--at", at, "arm=new")
        return fit.curves(kind, times=times and split(times), at=setting, prob=prob, band=band)

    _answer(saved, ask, target, overwrite)


def checks(saved: Saved, target: Target = None, overwrite: Overwrite = False) -> None:
    """Whether the model reproduces the data: a row for each check."""
    _answer(saved, lambda fit: fit.checks(), target, overwrite)


def contrast(
    saved: Saved,
    a: Annotated[
        list[str], typer.Option("--a", metavar=SETTING, help="One setting. Repeat for more covariates.")
    ],
    b: Annotated[list[str], typer.Option("--b", metavar=SETTING, help="The setting to compare it with.")],
    measure: Annotated[
        str, typer.Option(metavar="NAME", help="difference, ratio or odds_ratio.")
    ] = "difference",
    cumulative: Annotated[bool, typer.Option("--cumulative", help='For "this level or above".')] = False,
    average: Annotated[bool, typer.Option("--average", help="Average over the times.")] = False,
    kind: Annotated[str, typer.Option(metavar="NAME", help="population or typical.")] = "population",
    times: Times = None,
    prob: Prob = 0.95,
    band: Band = "pointwise",
    target: Target = None,
    overwrite: Overwrite = False,
) -> None:
    """The curves at one setting of the covariates, against those at another."""

    def ask(fit: Any) -> pd.DataFrame:
        return fit.contrast(
            named("--a", a, "arm=new"),
            named("--b", b, "arm=usual"),
            measure=measure,
            cumulative=cumulative,
            average=average,
            kind=kind,
            times=times and split(times),
            prob=prob,
            band=band,
        )

    _answer(saved, ask, target, overwrite)


def predict(
    saved: Saved,
    rows: Annotated[
        Path,
        typer.Argument(metavar="ROWS", help="A file with the fit's subject, time and covariate columns."),
    ],
    history: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Further observations to condition on, without refitting."),
    ] = None,
    prob: Annotated[float | None, typer.Option(help="Add intervals of this probability.")] = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="For new times: exact or student_t.")] = "exact",
    target: Target = None,
    overwrite: Overwrite = False,
) -> None:
    """Each row's subject and time, as typed, and its probability of each level."""

    def ask(fit: Any) -> pd.DataFrame:
        found = fit.predict(rows, history=history, prob=prob, method=method)
        keys = row_keys(fit.panel, rows, history).map(_number_or_text)
        return pd.concat([keys.reset_index(drop=True), found.reset_index(drop=True)], axis=1)

    _answer(saved, ask, target, overwrite)


def _number_or_text(cell: object) -> object:
    """A negative number must not get the apostrophe of text that starts with a sign."""
    return label_from_text(cell) if isinstance(cell, str) and cell.startswith("-") else cell


def _answer(saved: Path, ask: Callable[[Any], pd.DataFrame], target: Path | None, overwrite: bool) -> None:
    with reporting():
        if target:
            output.prepare_folder(target.parent, [target.name], overwrite)
        fit = lfpt.load(saved)
        table = ask(fit)
        if target:
            write_table(table, target)
        else:
            typer.echo(table_text(table), nl=False)
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)
