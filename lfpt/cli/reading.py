"""The flags that say how to read a file, and the command that shows what they do."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from lfpt._util.messages import DataError
from lfpt.cli.common import named, reporting, split
from lfpt.data.parsing.labels import label_from_text
from lfpt.data.reading import read

# "age=99", and not a label such as "9=Unknown".
BY_COLUMN = re.compile(r"[^\W\d][^=]*=.")


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


File = Annotated[
    Path, typer.Argument(metavar="FILE", help="CSV, Excel, Parquet, SPSS, Stata, SAS or R data.")
]
Subject = Annotated[str, _flag("COLUMN", "The column that says who answered, or several, as in site,id.")]
Time = Annotated[str, _flag("COLUMN", "The column of numbers, dates, durations or numbered visits.")]
Response = Annotated[str, _flag("COLUMN", "The column of responses.")]
Levels = Annotated[
    str | None, _flag("A,B,C", 'The levels, lowest first. Put "quotes" round one with a comma.')
]
Missing = Annotated[
    str | None, _flag("A,B,C", "Codes that mean no answer, such as -99,N/A. By column: mood=9,age=99.")
]
Where = Annotated[
    list[str] | None,
    _flag(
        "COLUMN=A,B",
        "Keep the rows with one of these values, or with a blank if none is given. Repeat for more.",
    ),
]
Blank = Annotated[list[str] | None, _flag("COLUMN=VALUE", "What its empty cells stand for. Repeat for more.")]
Carry = Annotated[
    list[str] | None, _flag("A,B,C", "Columns whose one value for a subject fills their other rows.")
]
Trials = Annotated[str | None, _flag("COLUMN", "Binomial sizes. The response then counts successes.")]
Covariates = Annotated[
    str | None,
    _flag(
        "FORMULA",
        'Effects that are constant in time, such as "age + sex" or "within(stress) + lag(response)".',
    ),
]
Varying = Annotated[str | None, _flag("FORMULA", 'Effects that are curves in time, such as "treatment".')]
Slopes = Annotated[
    str | None, _flag("FORMULA", 'Effects that each subject has their own of, such as "within(stress)".')
]
MissingCovariates = Annotated[str, _flag("NAME", "For a row that lacks one: refuse, drop or impute.")]
Absorbing = Annotated[str | None, _flag("A,B", "The level that nobody leaves, such as dead, or several.")]
Cluster = Annotated[
    str | None, _flag("COLUMN", "Each subject's site or other group, or nested ones, as in school,class.")
]
Grid = Annotated[
    str | None, _flag("N|T,T,T", "The most grid points, or their times. By default, as many as are needed.")
]
Wide = Annotated[
    str | None, _flag("A,B,C", 'If each visit has a column: those, or a pattern such as "week*".')
]
Visits = Annotated[
    str | None,
    _flag(
        "NAME=T,...",
        'Each visit\'s time, as in "Baseline=0,Month 3=13". With --wide, the times alone will do.',
    ),
]
Origin = Annotated[str | None, _flag("subject", "Measure time from each subject's first row.")]
DateOrder = Annotated[str | None, _flag("dmy|mdy|ymd", "For dates such as 03/04/2024.")]
Zone = Annotated[str | None, _flag("NAME", "The time zone, such as Europe/Paris.")]
Encoding = Annotated[str | None, _flag("NAME", "If it is not UTF-8, UTF-16 or Windows-1252.")]
Decimal = Annotated[str | None, _flag(".|,", "The decimal mark, for numbers such as 1,234.")]
Sheet = Annotated[str | None, _flag("NAME", "The sheet of a workbook, or the data frame of an R file.")]


def describe(
    context: typer.Context,
    file: File,
    subject: Subject = "subject",
    time: Time = "time",
    response: Response = "response",
    levels: Levels = None,
    missing: Missing = None,
    where: Where = None,
    blank: Blank = None,
    carry: Carry = None,
    trials: Trials = None,
    covariates: Covariates = None,
    varying: Varying = None,
    slopes: Slopes = None,
    missing_covariates: MissingCovariates = "refuse",
    absorbing: Absorbing = None,
    cluster: Cluster = None,
    grid: Grid = None,
    wide: Wide = None,
    visits: Visits = None,
    origin: Origin = None,
    date_order: DateOrder = None,
    zone: Zone = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Show how a file is read: subjects, times, levels in order, and what was left out."""
    with reporting():
        typer.echo(read(file, **reading_options(context)))


def reading_options(context: typer.Context) -> dict[str, Any]:
    """Those of a command's flags that mirror the keywords of `read`."""
    options = {name: x for name, x in context.params.items() if name in inspect.signature(read).parameters}
    lists = {
        name: split(x)
        for name in ("levels", "missing", "absorbing", "cluster", "grid", "wide", "visits")
        if (x := options.get(name)) is not None
    }
    options |= lists | {
        name: [*map(label_from_text, lists[name])]
        for name in ("levels", "missing", "absorbing")
        if name in lists
    }
    if len(points := lists.get("grid", [])) == 1:
        options["grid"] = label_from_text(points[0])
    if any("=" in entry for entry in lists.get("visits", [])):
        options["visits"] = named("--visits", lists["visits"], "Baseline=0,Month 3=13")
    if (codes := lists.get("missing")) and any(BY_COLUMN.match(entry) for entry in codes):
        options["missing"] = _by_column("--missing", codes, lambda text: [text])
    blank = named("--blank", options["blank"], "CRIT1FL=N")
    return options | {
        "where": _by_column("--where", options["where"] or [], lambda text: split(text) or [""]) or None,
        "blank": {name: label_from_text(text) for name, text in blank.items()} or None,
        "carry": [name for entry in options["carry"] or () for name in split(entry)] or None,
    }


def _by_column(flag: str, entries: list[str], values: Callable[[str], list[str]]) -> dict[str, list[str]]:
    """The uses of a flag that takes COLUMN=VALUE, and may name a column again."""
    found: dict[str, list[str]] = {}
    for entry in entries:
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not equals:
            raise DataError(f"Give each value its column, like {flag} COLUMN=VALUE; got {entry!r}.")
        found.setdefault(name, []).extend(values(text))
    return found
