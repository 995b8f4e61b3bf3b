"""The commands that ask a saved fit for a table."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

import lfpt
from lfpt._util.messages import DataError, listing
from lfpt._util.writing import table_text, write_table
from lfpt.api import output
from lfpt.cli.common import NOT_CONVERGED, named, reporting, split
from lfpt.data.parsing.labels import label_from_text
from lfpt.data.rows import row_keys

Saved = Annotated[Path, typer.Argument(metavar="FIT", help="A fit.nc, as lfpt fit or lfpt joint writes.")]
Target = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="The CSV file to write, or else print it."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")]
Times = Annotated[str | None, typer.Option(metavar="T,T,T", help="The grid by default.")]
Prob = Annotated[float, typer.Option(help="The probability inside the band.")]
Band = Annotated[str, typer.Option(metavar="NAME", help="pointwise or simultaneous.")]
SETTING = "COVARIATE=VALUE"
At = Annotated[list[str] | None, typer.Option(metavar=SETTING, help="Set a covariate. Repeat for more.")]
A = Annotated[
    list[str], typer.Option("--a", metavar=SETTING, help="One setting. Repeat for more covariates.")
]
B = Annotated[list[str], typer.Option("--b", metavar=SETTING, help="The setting to compare it with.")]
Measure = Annotated[
    str,
    typer.Option(
        metavar="NAME", help="difference, ratio, odds_ratio, win_probability, common_odds_ratio or time_in."
    ),
]
Cumulative = Annotated[bool, typer.Option("--cumulative", help='For "this level or above".')]
Average = Annotated[bool, typer.Option("--average", help="Average over the times.")]
Item = Annotated[str | None, typer.Option(metavar="NAME", help="Of a joint fit, the item to answer for.")]
Levels = Annotated[str | None, typer.Option(metavar="A,B", help="For time_in, the levels whose time counts.")]


def curves(
    saved: Saved,
    kind: Annotated[
        str, typer.Option(metavar="NAME", help="population, typical, new_subject or subjects.")
    ] = "population",
    at: At = None,
    times: Times = None,
    prob: Prob = 0.95,
    band: Band = "pointwise",
    target: Target = None,
    overwrite: Overwrite = False,
    item: Item = None,
) -> None:
    """Each level's probability over time. Covariates that are not set are averaged over the subjects."""

    def ask(fit: Any) -> pd.DataFrame:
        setting = named("--at", at, "arm=new")
        return fit.curves(kind, times=times and split(times), at=setting, prob=prob, band=band)

    _answer(saved, _of_item(item, ask), target, overwrite)


def effects(
    saved: Saved,
    kind: Annotated[
        str, typer.Option(metavar="NAME", help="constant, varying, clusters, slopes or spread.")
    ] = "constant",
    times: Times = None,
    prob: Prob = 0.95,
    band: Band = "pointwise",
    target: Target = None,
    overwrite: Overwrite = False,
    item: Item = None,
) -> None:
    """Covariates' effects on the logit; or each cluster's; or each subject's own, or the spread of those."""

    def ask(fit: Any) -> pd.DataFrame:
        return fit.effects(kind, times=times and split(times), prob=prob, band=band)

    _answer(saved, _of_item(item, ask), target, overwrite)


def associations(
    saved: Saved,
    kind: Annotated[
        str, typer.Option(metavar="NAME", help="between subjects, or within a prompt: between or within.")
    ] = "between",
    prob: Prob = 0.95,
    target: Target = None,
    overwrite: Overwrite = False,
) -> None:
    """The correlation of each pair of a joint fit's items."""
    _answer(saved, lambda fit: _joint(fit).associations(kind, prob=prob), target, overwrite)


def network(saved: Saved, prob: Prob = 0.95, target: Target = None, overwrite: Overwrite = False) -> None:
    """The effect of each of a joint fit's items on each at the next prompt."""
    _answer(saved, lambda fit: _joint(fit).network(prob=prob), target, overwrite)


def checks(saved: Saved, target: Target = None, overwrite: Overwrite = False, item: Item = None) -> None:
    """Whether the model reproduces the data: a row for each check."""
    _answer(saved, _of_item(item, lambda fit: fit.checks()), target, overwrite)


def contrast(
    saved: Saved,
    a: A,
    b: B,
    measure: Measure = "difference",
    cumulative: Cumulative = False,
    average: Average = False,
    kind: Annotated[str, typer.Option(metavar="NAME", help="population or typical.")] = "population",
    times: Times = None,
    prob: Prob = 0.95,
    band: Band = "pointwise",
    levels: Levels = None,
    dropout: Annotated[
        str,
        typer.Option(
            metavar="ASSUMPTION",
            help="What the dropouts of --a went on to do: at_random, jump_to_reference, copy_reference, "
            "shift=-1 or level=4. Two values, as in shift=-1,0.5, set both arms.",
        ),
    ] = "at_random",
    target: Target = None,
    overwrite: Overwrite = False,
    item: Item = None,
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
            levels=levels and split(levels),
            dropout=_assumption(dropout),
        )

    _answer(saved, _of_item(item, ask), target, overwrite)


def time_in(
    saved: Saved,
    levels: Annotated[str, typer.Option(metavar="A,B", help="The levels whose time counts.")],
    at: At = None,
    times: Times = None,
    prob: Prob = 0.95,
    target: Target = None,
    overwrite: Overwrite = False,
    item: Item = None,
) -> None:
    """The expected time at some levels, from the first of the times to the last."""

    def ask(fit: Any) -> pd.DataFrame:
        setting = named("--at", at, "arm=new")
        return fit.time_in(split(levels), at=setting, times=times and split(times), prob=prob)

    _answer(saved, _of_item(item, ask), target, overwrite)


def tipping_point(
    saved: Saved,
    a: A,
    b: B,
    shifts: Annotated[
        list[str] | None,
        typer.Option(
            metavar="X,X,X", help="Log odds, -4 to 4 by default. Repeat to give --b a list of its own."
        ),
    ] = None,
    measure: Measure = "win_probability",
    levels: Levels = None,
    cumulative: Cumulative = False,
    average: Average = False,
    times: Annotated[
        str | None,
        typer.Option(metavar="T,T,T", help="The last visit by default, or for a sum over time the grid."),
    ] = None,
    prob: Prob = 0.95,
    target: Target = None,
    overwrite: Overwrite = False,
    item: Item = None,
) -> None:
    """A contrast as each arm's dropouts are shifted up or down, and where its conclusion changes."""

    def ask(fit: Any) -> pd.DataFrame:
        lists = [[*map(label_from_text, split(each))] for each in shifts or ()]
        if len(lists) > 2:
            raise DataError("Give --shifts once for both arms, or twice: for --a and then for --b.")
        return fit.tipping_point(
            named("--a", a, "arm=new"),
            named("--b", b, "arm=usual"),
            shifts=lists[0] if len(lists) == 1 else lists or None,
            measure=measure,
            levels=levels and split(levels),
            cumulative=cumulative,
            average=average,
            times=times and split(times),
            prob=prob,
        )

    _answer(saved, _of_item(item, ask), target, overwrite)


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
    item: Item = None,
) -> None:
    """Each row's subject and time, as typed, and its probability of each level.

    An item of a joint fit is predicted from any other items that the row holds, too.
    """

    def ask(loaded: Any) -> pd.DataFrame:
        if (fit := _chosen(loaded, item)) is loaded:
            found = fit.predict(rows, history=history, prob=prob, method=method)
        elif history is not None or method != "exact":
            raise DataError(
                "A joint fit predicts from each row's other items, and takes neither --history nor --method."
            )
        else:
            found = loaded.predict(rows, item, prob=prob)
        keys = row_keys(fit.panel, rows, history).map(_number_or_text)
        return pd.concat([keys.reset_index(drop=True), found.reset_index(drop=True)], axis=1)

    _answer(saved, ask, target, overwrite)


def _of_item(item: str | None, ask: Callable[[Any], pd.DataFrame]) -> Callable[[Any], pd.DataFrame]:
    return lambda loaded: ask(_chosen(loaded, item))


def _chosen(loaded: Any, item: str | None) -> Any:
    """The fit that answers: the one that was loaded, or the item of it that --item names."""
    if not isinstance(loaded, lfpt.JointFit):
        if item is not None:
            raise DataError(
                f"--item goes with a joint fit, and this is of {loaded.panel.columns['response']!r} alone."
            )
        return loaded
    if item is None:
        raise DataError(
            f"This is a joint fit. Name an item with --item: {listing(loaded.responses, most=30)}."
        )
    return loaded[item]


def _joint(loaded: Any) -> Any:
    if not isinstance(loaded, lfpt.JointFit):
        raise DataError(
            f"This fit is of {loaded.panel.columns['response']!r} alone. Fit several items by lfpt joint."
        )
    return loaded


def _assumption(text: str) -> Any:
    """The value of --dropout, as `dropout=` takes it."""
    name, equals, rest = (part.strip() for part in text.partition("="))
    if not equals and name in ("at_random", "jump_to_reference", "copy_reference"):
        return name
    if name not in ("shift", "level") or len(values := [*map(label_from_text, split(rest))]) not in (1, 2):
        raise DataError(
            "--dropout must be at_random, jump_to_reference or copy_reference, or be like shift=-1, "
            f"shift=-1,0.5 or level=4; got {text!r}."
        )
    option: dict[str, Any] = {name: values[0] if len(values) == 1 else tuple(values)}
    return lfpt.Dropout(**option)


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
