"""From a schedule to the table that formulas look their variables up in.

Beside the raw covariates and the derived variables, that table has hidden columns. For each lag they hold its
*state* and the subject's *usual* value. For what is imputed they hold the *cell* that a variable reads, and
the subject's *mean*. A mark says that `at=` has *set* a variable.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data import cycles
from lfpt.data.cells import as_text
from lfpt.data.incomplete import Gaps
from lfpt.data.model_matrix import Lookups, ModelMatrix
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.derived import CALENDAR, MEANS, Derived, hidden
from lfpt.data.parsing.formulas import Formulas, parse
from lfpt.data.parsing.labels import Label
from lfpt.data.parsing.times import Clock
from lfpt.data.schedule import MOST_STEPS, Places, Schedule, Values, like

# A row has its lag; or has none; or is taken to have one that is not known, and so an average one.
PRESENT, ABSENT, AVERAGE = 0, 1, 2
START, PLACE = hidden("start"), hidden("place")


class Item(NamedTuple):
    """One of several responses, whose lag is its position on its scale."""

    column: str
    levels: tuple[Label, ...]
    missing: tuple[Label, ...]


class Context(NamedTuple):
    """What the names in the formulas stand for, where that is not a plain covariate."""

    subjects: pd.Index
    levels: tuple[Label, ...]
    clock: Clock
    clocked: tuple[str, ...]
    # The clock of each column whose weekday or hour is taken.
    calendars: dict[str, Clock]
    # The names for the panel's own response, and for any of the items of a joint fit.
    responses: tuple[str, ...]
    items: dict[str, Item]


class Found(NamedTuple):
    """A variable on each row of a schedule, or NaN; and the imputed cell and mean that it reads, or -1."""

    values: Values
    cell: Places
    mean: Places


class Learned(NamedTuple):
    """A variable's value where it has none, its subjects' usual one, and its values if they are levels."""

    fill: float
    usual: float
    seen: np.ndarray | None


def earlier(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    """A subject's usual response, from the sum of their earlier levels less the middle one, and its count."""
    return total / (count + 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Derivation:
    """The formulas' variables on a schedule. `place` has each fitted observation's row of it."""

    formulas: Formulas
    context: Context
    schedule: Schedule
    place: Places
    imputes: bool

    @cached_property
    def gaps(self) -> Gaps:
        """The cells to impute."""
        return Gaps.of(self.schedule, self.covariates if self.imputes else [], self.formulas)

    @cached_property
    def completed(self) -> Schedule:
        """The schedule with a plain fill in those cells."""
        return self.gaps.completed(self.schedule)

    @property
    def covariates(self) -> list[str]:
        """The raw covariates, but for dates."""
        dates = self.context.calendars.keys() - self.context.clocked
        others = {*dates, *self.context.items, START}
        return [name for name in self.schedule.table if name not in others]

    @cached_property
    def lags(self) -> dict[str, Derived]:
        """The variables that some rows lack."""
        return {name: each for name, each in self.formulas.derived.items() if each.kind == "lag"}

    @cached_property
    def feedback(self) -> list[str]:
        """Those of them that are the response's."""
        return [name for name, each in self.lags.items() if each.column in self.context.responses]

    @cached_property
    def fitted(self) -> dict[str, Found]:
        """Each derived variable on the fitted schedule."""
        return {name: self.found(each, self.completed) for name, each in self.formulas.derived.items()}

    @cached_property
    def lookups(self) -> Lookups:
        """How the formulas find these variables."""
        derived = self.formulas.derived
        hours = {
            name: self.fitted[name].values[self.place] for name in derived if derived[name].kind == "hour"
        }
        waves = {name: cycles.distinct_waves(x) for name, x in hours.items()}
        return Lookups({each.key: name for name, each in derived.items()}, self.formulas.typed, waves)

    def table(self, schedule: Schedule, rows: Places) -> pd.DataFrame:
        """Every variable on some rows of a schedule that has its plain fill."""
        table = {}
        for name, column in self.schedule.table.items():
            if name not in self.context.items:
                values = schedule.numbers(name)[rows]
                values = np.where(np.isnan(values), self._learned[name].fill, values)
                table[name] = self._whole(name, like(values, column))
        for name in self.gaps.names:
            own = schedule.table[hidden("cell", name)].to_numpy()[rows]
            table |= {hidden("cell", name): own, hidden("mean", name): np.full(len(rows), -1)}
        for name, derived in self.formulas.derived.items():
            found = self.fitted[name] if schedule is self.completed else self.found(derived, schedule)
            table |= self._columns(derived, Found(*(x[rows] for x in found)), schedule, rows)
        return pd.DataFrame(table, pd.RangeIndex(len(rows)))

    def at_times(self, table: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
        """These rows, with what is derived from time taken afresh. A weekday that was not fitted is not."""
        changed = {}
        for name, derived in self.formulas.derived.items():
            if derived.column not in self.context.clocked or hidden("set", name) in table:
                continue
            if derived.kind == "within":
                changed[name] = times - table[hidden("usual", name)].to_numpy()
            elif derived.kind in CALENDAR:
                values = self._dated(derived, times, table)
                if (seen := self._learned[name].seen) is not None and derived.kind == "weekday":
                    own = seen[table[name].cat.codes] if name in table else seen[0]
                    values = np.where(np.isin(values, seen), values, own)
                changed[name] = self.typed(name, values)
        return table.assign(**changed)

    def without(self, table: pd.DataFrame, lag: str, rows: np.ndarray) -> pd.DataFrame:
        """A table in which some rows have lost a lag."""
        values = table[lag].array.copy()
        values[rows] = self.typed(lag, np.array([self._learned[lag].fill]))[0]
        marks = {hidden("state", lag): ABSENT, hidden("cell", lag): -1, hidden("mean", lag): -1}
        changed = {name: np.where(rows, mark, table[name]) for name, mark in marks.items() if name in table}
        return table.assign(**changed, **{lag: values})

    def hiding(self, rows: Places) -> "Derivation":
        """The same, had these rows of the schedule not been answered, and with all that it learned."""
        level = self.schedule.level.copy()
        level[rows] = -1
        other = replace(self, schedule=replace(self.schedule, level=level))
        vars(other).update(gaps=self.gaps, _learned=self._learned, lookups=self.lookups)
        return other

    def found(self, derived: Derived, schedule: Schedule) -> Found:
        """One variable."""
        inner, none = self.argument(derived, schedule), np.full(len(schedule.time), -1)
        if derived.kind in CALENDAR:
            return Found(self._dated(derived, inner.values, schedule.table), none, none)
        if derived.kind in MEANS:
            means, slot = schedule.means(inner.values), self._imputed("mean", derived, schedule)
            is_within = derived.kind == "within"
            return Found(inner.values - means, inner.cell, slot) if is_within else Found(means, none, slot)
        source = self.sources(derived, schedule, inner)
        return Found(*(np.append(x, end)[source] for x, end in zip(inner, (np.nan, -1, -1), strict=True)))

    def argument(self, derived: Derived, schedule: Schedule) -> Found:
        """What a call is of."""
        if derived.inner:
            return self.found(derived.inner, schedule)
        if derived.expression:
            values = evaluated(derived.expression, schedule.table[list(derived.columns)])
        elif derived.column in self.context.responses:
            values = np.where(schedule.level < 0, np.nan, schedule.level)
        else:
            values = schedule.numbers(derived.columns[0])
        return Found(values, self._imputed("cell", derived, schedule), np.full(len(values), -1))

    def sources(self, lag: Derived, schedule: Schedule, inner: Found) -> Places:
        """The row that each lags on, or -1. Of several responses at one time none is the previous one."""
        own = np.arange(len(inner.values)) if self.scale(lag) else np.where(inner.cell < 0, 0, inner.cell + 1)
        keys = pd.factorize(np.nan_to_num(inner.values) + 1j * own)[0]
        return schedule.sources(np.where(np.isnan(inner.values), np.nan, keys), self.reach(lag))

    def bound(self, lag: Derived) -> float:
        """The longest gap that a lag reaches over."""
        if lag.bound is None:
            return MOST_STEPS * self.schedule.step
        return cycles.length_of(lag.bound, self.context.clock, lag.name)

    def reach(self, lag: Derived) -> float:
        """The same, with room for rounding."""
        return self.schedule.reach(self.bound(lag))

    def scale(self, derived: Derived) -> tuple[Label, ...]:
        """The levels of the response or the item that a variable is of, or none."""
        if derived.column in self.context.items:
            return self.context.items[derived.column].levels
        return self.context.levels if derived.column in self.context.responses else ()

    def past(self, lag: Derived, schedule: Schedule) -> tuple[Values, Values]:
        """What `earlier` takes, for the lag of a response or an item."""
        return schedule.before(self.argument(lag, schedule).values - (len(self.scale(lag)) - 1) / 2)

    def labels(self, derived: Derived) -> list[str] | None:
        """The levels of a variable that is a factor."""
        if derived.kind == "weekday":
            return list(cycles.WEEKDAYS)
        if derived.column is None or derived.column in self.context.items or derived.kind != "lag":
            return None
        if derived.column in self.context.responses:
            return [*map(as_text, self.context.levels)] if len(self.context.levels) > 2 else None
        column = self.schedule.table[derived.column]
        return list(column.cat.categories) if is_factor(column) else None

    def has_usual(self, lag: Derived) -> bool:
        """Whether the subject's usual value stands in where this lag is absent."""
        is_number = self.labels(lag) is None and lag.column not in self.formulas.factors
        return bool(self.scale(lag)) or (is_number and "within" not in lag.kinds)

    def typed(self, name: str, values: Values, nearest: bool = False) -> pd.Categorical | np.ndarray:
        """A derived variable's column. A level that was not fitted is refused, or takes the `nearest`."""
        labels, seen = self.labels(self.formulas.derived[name]), self._learned[name].seen
        if seen is None:
            return values
        places = np.searchsorted((seen[1:] + seen[:-1]) / 2, values)
        if not nearest and (unseen := seen[places] != values).any():
            shown, known = (
                [labels[int(k)] if labels else as_text(float(k)) for k in x]
                for x in (np.unique(values[unseen]), seen)
            )
            raise DataError(
                f"Some rows give {name} the level {listing(shown)}, which the fit never saw. "
                f"It has {listing(known)}."
            )
        if labels is None:
            return self._whole(name, seen[places])
        return pd.Categorical.from_codes(places, pd.Index([labels[int(k)] for k in seen], object))

    def _columns(self, derived: Derived, found: Found, schedule: Schedule, rows: Places) -> dict:
        name, learned, absent = derived.name, self._learned[derived.name], np.isnan(found.values)
        if absent.any() and derived.kind != "lag":
            raise DataError(
                f"{name} needs {listing(derived.columns)}, and some subject has it on none of their rows. "
                "Fill it in for them, or leave them out."
            )
        values = np.where(absent, learned.fill, found.values)
        columns = {name: self.typed(name, values, nearest=bool(self.scale(derived)))}
        is_imputed, usual = derived.column in self.gaps.names, hidden("usual", name)
        if is_imputed:
            columns |= {hidden("cell", name): found.cell, hidden("mean", name): found.mean}
        if derived.kind == "within" and derived.column in self.context.clocked:
            columns[usual] = schedule.time[rows] - values
        if derived.kind != "lag":
            return columns
        columns[hidden("state", name)] = np.where(absent, ABSENT, PRESENT)
        if self.scale(derived):
            columns[usual] = earlier(*self.past(derived, schedule))[rows]
        elif self.has_usual(derived):
            means = schedule.means(self.argument(derived.root, schedule).values)[rows]
            columns[usual] = np.where(np.isnan(means), learned.usual, means)
            if is_imputed:
                columns[hidden("cell", usual)] = np.full(len(rows), -1)
                columns[hidden("mean", usual)] = self._imputed("mean", derived, schedule)[rows]
        return columns

    @cached_property
    def _learned(self) -> dict[str, Learned]:
        raw = {name: self.completed.numbers(name) for name in self.schedule.table}
        learned = {name: Learned(_middle(x), 0.0, None) for name, x in raw.items()}
        for name, derived in self.formulas.derived.items():
            values = self.fitted[name].values[self.place]
            values = values[~np.isnan(values)]
            is_discrete = self.labels(derived) is not None or name in self.formulas.factors
            usual = float(values.mean()) if len(values) else 0.0
            learned[name] = Learned(_middle(values), usual, np.unique(values) if is_discrete else None)
        return learned

    def _whole(self, name: str, values: pd.Categorical | np.ndarray) -> pd.Categorical | np.ndarray:
        """Codes are integers, so that their effects are named "[T.2]" and not "[T.2.0]"."""
        if name not in self.formulas.factors or not isinstance(values, np.ndarray):
            return values
        own = self.schedule.table[name].dropna() if name in self.schedule.table else self._learned[name].seen
        return values.astype(np.int64) if (np.asarray(own) % 1 == 0).all() else values

    def _imputed(self, role: str, derived: Derived, schedule: Schedule) -> Places:
        if derived.column in self.gaps.names:
            return schedule.table[hidden(role, derived.columns[0])].to_numpy()
        return np.full(len(schedule.time), -1)

    def _dated(self, derived: Derived, days: Values, table: pd.DataFrame) -> Values:
        name = derived.columns[0]
        if name in self.context.clocked and START in table:
            days = days + table[START].to_numpy()
        return cycles.on_calendar(derived.kind, days, self.context.calendars[name])


def evaluated(expression: str, table: pd.DataFrame) -> Values:
    """An expression of these columns, or NaN on a row that lacks one of them."""
    values, is_whole = np.full(len(table), np.nan), table.notna().all(axis=1).to_numpy()
    if is_whole.any():
        terms = parse("covariates", f"I(({expression}) * 1.0)").terms
        values[is_whole] = ModelMatrix.fit(terms, table[is_whole])[1][:, 0]
    return values


def _middle(values: Values) -> float:
    """A median that is one of the values."""
    values = values[~np.isnan(values)]
    return float(np.quantile(values, 0.5, method="lower")) if len(values) else 0.0
