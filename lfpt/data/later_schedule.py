"""Later rows on one schedule with the fitted ones, so that they have lags, means and imputed cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, locate
from lfpt.data.cells import is_empty
from lfpt.data.derivation import START, Derivation, Item
from lfpt.data.formats.source import Codebook
from lfpt.data.incomplete import is_baseline
from lfpt.data.later_cells import LaterCells
from lfpt.data.parsing.covariates import type_like, type_loosely
from lfpt.data.parsing.derived import hidden, is_hidden
from lfpt.data.parsing.labels import key_of
from lfpt.data.parsing.levels import code_levels
from lfpt.data.schedule import Places, Schedule, Values, as_floats, like
from lfpt.data.table import Columns

# How far later rows outrank the fitted ones at the same time.
HISTORY, ASKED = 1, 2


class Lagged(NamedTuple):
    """What a simulation of rows to predict needs, where the response has a lag.

    `table` is for `Feedback.variants`. A row lags on a known `level`, or on the row to predict `before` it,
    or on nothing, where both are -1. `total` and `count` are of the subject's known earlier responses.
    """

    table: pd.DataFrame
    level: Places
    before: Places
    total: Values
    count: Values  # type: ignore[assignment]

    def take(self, places: np.ndarray) -> "Lagged":
        """Some of the rows. One that lags on a row that is not among them lags on nothing."""
        kept, moved = np.arange(len(self.level))[places], np.full(len(self.level) + 1, -1)
        moved[kept] = np.arange(len(kept))
        table = self.table.iloc[kept].reset_index(drop=True)
        return Lagged(table, self.level[kept], moved[self.before[kept]], self.total[kept], self.count[kept])


class Given(NamedTuple):
    """Some later rows: their columns; ids; subjects' positions in the fit, or -1; times; levels, or -1.

    `start` is when each one's subject started, if the fit measures time from that. Unless they `are_needed`
    themselves, and not only for other rows' lags and means, a cell that does not fit its column is missing.
    """

    loaded: Columns
    ids: np.ndarray
    subject: Places
    time: Values
    level: Places
    start: Values
    rank: int
    are_needed: bool = True


class LaterSchedule:
    """The schedule of some parts of later rows, and of their subjects' fitted rows."""

    def __init__(self, derivation: Derivation, parts: Sequence[Given]) -> None:
        self.derivation, self.parts = derivation, parts
        # The trials of a count are one row.
        firsts, copies = zip(*(np.unique(x.loaded.position, True, True)[1:] for x in parts), strict=True)
        ids, subject, time, level = (
            np.concatenate([getattr(part, name)[own] for part, own in zip(parts, firsts, strict=True)])
            for name in ("ids", "subject", "time", "level")
        )
        new = np.where(ids == "", len(ids) + np.arange(len(ids)), pd.factorize(ids)[0])
        subject = np.where(subject < 0, len(derivation.context.subjects) + new, subject)
        whole, sizes = derivation.completed, [len(own) for own in firsts]
        fitted = whole.take(np.flatnonzero(np.isin(whole.subject, subject)))
        numbers = [self._numbers(part) for part in parts]
        table = {}
        for name, column in fitted.table.items():
            later = [
                x[name][own] if name in x else np.full(len(own), -1)
                for x, own in zip(numbers, firsts, strict=True)
            ]
            table[name] = np.concatenate([as_floats(column), *later])
        joined = replace(
            fitted,
            subject=np.append(fitted.subject, subject),
            time=np.append(fitted.time, time),
            level=np.append(fitted.level, level),
            rank=np.append(fitted.rank, np.repeat([part.rank for part in parts], sizes)),
            table=pd.DataFrame(table, pd.RangeIndex(len(fitted.time) + len(time))),
        )
        order = np.lexsort((joined.rank, joined.time, joined.subject))
        places = np.split(np.argsort(order)[len(fitted.time) :], np.cumsum(sizes)[:-1])
        self.places = [own[copy] for own, copy in zip(places, copies, strict=True)]
        self.schedule, needed = self._completed(joined.take(order)), np.zeros(len(order), bool)
        for part, own in zip(parts, places, strict=True):
            needed[own] = part.are_needed
        self.cells = LaterCells.of(derivation, self.schedule, needed)
        self.schedule = self.cells.schedule if self.cells else self.schedule

    def table(self, part: int, rows: Any = slice(None)) -> pd.DataFrame:
        """The variables of some rows of a part. A row that lacks a covariate of its own is refused."""
        places, needed = self.places[part][rows], self.derivation.formulas.own_row
        for name, column in self.parts[part].loaded.covariates.items():
            if name in needed and (empty := np.isnan(self.schedule.numbers(name)[places])).any():
                why = " The fit lacked none of it, and so has no model of it." * self.derivation.imputes
                raise DataError(
                    f"{locate(column.iloc[rows], empty)}: a covariate cannot be missing.{why} Fill those "
                    "cells, or drop those rows."
                )
        return self.derivation.table(self.schedule, places)

    def undecided(self, part: int) -> list[str]:
        """The lags that some rows of a part lack because later rows of the time before differ."""
        derivation, schedule, found = self.derivation, self.schedule, []
        for name, lag in derivation.lags.items():
            inner, before = derivation.argument(lag, schedule), schedule.previous(derivation.reach(lag))
            has_value = np.bincount(schedule.moment, ~np.isnan(inner.values) & (schedule.rank > 0)) > 0
            lacks = (before >= 0) & has_value[before] & (derivation.sources(lag, schedule, inner) < 0)
            found += [name] * bool(lacks[self.places[part]].any())
        return found

    def lagged(self, part: int, table: pd.DataFrame, simulates: bool) -> Lagged | None:
        """That of the part to predict. Unless it `simulates`, no row lags on another of them."""
        derivation, schedule, places = self.derivation, self.schedule, self.places[part]
        if not derivation.feedback:
            return None
        lag = derivation.lags[derivation.feedback[0]]
        level = np.nan_to_num(derivation.found(lag, schedule).values[places], nan=-1).astype(int)
        # By moment, and last for none: its first row to predict, unless its response is known.
        first, is_known = (
            np.full(schedule.moment[-1] + 2, -1),
            np.bincount(schedule.moment, schedule.level >= 0) > 0,
        )
        moments, rows = np.unique(schedule.moment[places], return_index=True)
        first[moments] = np.where(is_known[moments] | (not simulates), -1, rows)
        before = first[schedule.previous(derivation.reach(lag))[places]]
        total, count = (x[places] for x in derivation.past(lag, schedule))
        return Lagged(table, level, np.where(is_known[schedule.moment[places]], -1, before), total, count)

    def _numbers(self, part: Given) -> dict[str, Values]:
        """The schedule's columns for these rows, as floats."""
        derivation, context = self.derivation, self.derivation.context
        found = dict.fromkeys(context.clocked, part.time) | {START: part.start}
        if START in derivation.schedule.table and part.are_needed and np.isnan(part.start).any():
            raise DataError(
                f"{locate(part.loaded.roles['subject'], np.isnan(part.start))}, whose start is not known, "
                "and weekday() and hour() need dates. Give their first row, with its date, in history=."
            )
        for name in context.items.keys() - context.responses:
            level = item_levels(part.loaded, context.items[name])
            found[name] = np.where(level < 0, np.nan, level)
        for name, column in part.loaded.covariates.items():
            found[name], has = np.full(len(column), np.nan), ~is_empty(column).to_numpy()
            if name not in context.calendars and has.any():
                fitted, typed = (
                    derivation.schedule.table[name].dropna(),
                    type_like if part.are_needed else type_loosely,
                )
                found[name][has] = as_floats(typed(column[has], fitted, name in derivation.formulas.factors))
            elif part.are_needed and has.any():
                found[name][has] = context.calendars[name].read(column[has])
        return found

    def _completed(self, schedule: Schedule) -> Schedule:
        """With typed columns. If the fit imputes, an empty cell is its fitted row's, or its subject's."""
        derivation, table = (
            self.derivation,
            {name: x.to_numpy(copy=True) for name, x in schedule.table.items()},
        )
        for name in derivation.covariates if derivation.imputes else ():
            values, cell, mean = table[name], table.get(hidden("cell", name)), table.get(hidden("mean", name))
            is_constant = is_baseline(derivation.schedule.subject, derivation.schedule.numbers(name))
            group = schedule.subject if is_constant else schedule.moment
            donors = np.flatnonzero(~np.isnan(values) & (is_constant | (schedule.rank == 0)))
            donors = donors[
                np.lexsort((0 * donors if cell is None else cell[donors] < 0, schedule.rank[donors]))
            ]
            donor = pd.Series(donors).groupby(group[donors]).first().reindex(group, fill_value=-1).to_numpy()
            empty = np.isnan(values) & (donor >= 0) & (schedule.rank > 0)
            values[empty] = values[donor[empty]]
            if cell is not None and mean is not None:
                cell[empty] = cell[donor[empty]]
                mean[:] = pd.Series(mean).groupby(schedule.subject).transform("max")
        fitted = derivation.completed.table
        typed = {
            name: x.astype(int) if is_hidden(name) and name != START else like(x, fitted[name])
            for name, x in table.items()
        }
        return replace(schedule, table=pd.DataFrame(typed, pd.RangeIndex(len(schedule.time))))


def role_of(item: Item) -> str:
    """The role under which an item's column is loaded."""
    return f"item {item.column}"


def item_levels(loaded: Columns, item: Item) -> Places:
    """An item's level on each of these rows, or -1."""
    column, book = loaded.roles[role_of(item)], loaded.codebooks.get(role_of(item), Codebook())
    skipped = {key_of(code) for code in (*item.missing, *book.missing)}
    if all(key_of(cell) in skipped for cell in column[~is_empty(column)].unique()):
        return np.full(len(column), -1)
    return code_levels(column, item.levels, item.missing, book).positions
