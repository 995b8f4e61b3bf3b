"""`read`: long-form rows to a `Panel`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lfpt.data.covariates import is_factor, type_column
from lfpt.data.design import Design
from lfpt.data.formulas import formula_text, parse
from lfpt.data.grid import choose_grid
from lfpt.data.levels import Label, code_levels
from lfpt.data.messages import DataError, count, listing, locate
from lfpt.data.panel import Panel
from lfpt.data.subjects import code_subjects, has_no_id, look_alikes
from lfpt.data.table import is_empty, load_columns
from lfpt.data.times import parse_times
from lfpt.data.trials import expand_counts, trial_levels


def read(
    data: Any,
    *,
    subject: str = "subject",
    time: str = "time",
    response: str = "response",
    levels: Sequence[Any] | None = None,
    trials: str | None = None,
    covariates: str | Sequence[str] | None = None,
    varying: str | Sequence[str] | None = None,
    grid: int | Sequence[Any] | None = None,
) -> Panel:
    """Read one row per observation from a CSV file, or from a pandas or polars frame.

    Args:
        data: A path or a frame.
        subject, time, response: The columns' names.
        levels: The response's labels, lowest first. Needed for text whose order is not certain,
            and to keep a level that nobody chose.
        trials: A column of binomial sizes. The response then counts successes, and each trial is one row.
        covariates: A formula such as "age + sex", or a list of columns, whose effects are constant in time.
        varying: Likewise, for effects that are curves in time.
        grid: The most grid points to use (128 by default), or the grid's times.
            Each observation goes to its nearest grid point.

    Raises:
        DataError: If the data cannot be read without a guess.
    """
    covariates, varying = formula_text("covariates", covariates), formula_text("varying", varying)
    parsed = parse("covariates", covariates), parse("varying", varying)
    roles = {"subject": subject, "time": time, "response": response} | ({"trials": trials} if trials else {})
    columns, others, notes = load_columns(data, roles, [name for each in parsed for name in each.columns])
    labels, row, level, level_notes = code_responses(columns, levels)
    answered = np.bincount(row, minlength=len(columns["time"])) > 0

    timed = ~is_empty(columns["time"]).to_numpy()
    if (answered & ~timed).any():
        raise DataError(f"{locate(columns['time'], answered & ~timed)}. Every answered row needs a time.")
    scheduled, clock = parse_times(columns["time"][timed])
    times = scheduled[answered[timed]]

    named = answered | ~has_no_id(columns["subject"])
    subjects, position = code_subjects(columns["subject"][named], columns["subject"].index.name == "line")
    position = position[answered[named]]
    notes += _row_notes(answered, subjects, position, times) + level_notes

    others = {name: column[answered] for name, column in others.items()}
    table, clocked = _covariate_table(others, columns, times, parsed[0].factors | parsed[1].factors, notes)
    # Each observation's place among the answered rows.
    place = np.cumsum(answered)[row] - 1
    keys = [(x.cat.codes if is_factor(x) else x).to_numpy()[place] for _, x in table.items()]
    order = np.lexsort((*keys, level, times[place], position[place]))
    place, design = place[order], None
    if others:
        sources = {name: str(column.name) for name, column in others.items()}
        table = table.iloc[place].reset_index(drop=True)
        design = Design(covariates=covariates, varying=varying, table=table, sources=sources, clocked=clocked)
    return Panel(
        subjects=subjects,
        levels=labels,
        notes=tuple(notes),
        columns={role: str(column.name) for role, column in columns.items()},
        clock=clock,
        grid=choose_grid(times, scheduled, clock, grid),
        subject=position[place],
        level=level[order],
        row=row[order],
        time=times[place],
        design=design,
        x=design.matrix(table, times[place]) if design else np.empty((len(row), 0)),
    )


def code_responses(
    columns: Mapping[str, pd.Series], levels: Any
) -> tuple[tuple[Label, ...], np.ndarray, np.ndarray, list[str]]:
    """The levels; each observation's row and level; and notes."""
    if "trials" in columns:
        return trial_levels(levels), *expand_counts(columns["response"], columns["trials"]), []
    labels, level, notes = code_levels(columns["response"], levels)
    return labels, np.flatnonzero(level >= 0), level[level >= 0], notes


def _row_notes(
    answered: np.ndarray, subjects: pd.Index, position: np.ndarray, times: np.ndarray
) -> list[str]:
    notes = []
    if not answered.all():
        notes.append(f"Left out {count(int((~answered).sum()), 'row')} with no response.")
    if len(silent := subjects.delete(np.unique(position))):
        notes.append(f"{count(len(silent), 'subject')} never answered ({listing(silent, most=3)}).")
    if alike := look_alikes(subjects):
        notes.append(f"Some ids look alike, and are kept as different subjects: {listing(alike)}.")
    if repeats := len(times) - len(set(zip(position, times, strict=True))):
        notes.append(f"Kept {count(repeats, 'row')} with another row's subject and time, as replicates.")
    return notes


def _covariate_table(
    others: Mapping[str, pd.Series],
    columns: Mapping[str, pd.Series],
    times: np.ndarray,
    factors: frozenset[str],
    notes: list[str],
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The typed covariates of the answered rows, and the names of those that are time. Adds to `notes`."""
    roles, typed, clocked = {column.name: role for role, column in columns.items()}, {}, []
    for name, column in others.items():
        if (role := roles.get(column.name)) in ("subject", "response"):
            raise DataError(f"Column {column.name!r} is the {role}, so it cannot be a covariate too.")
        if role == "time":
            typed[name] = pd.Series(times, column.index)
            clocked.append(name)
        else:
            typed[name], found = type_column(column, name in factors)
            notes += found
    return pd.DataFrame(typed), tuple(clocked)
