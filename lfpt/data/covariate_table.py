"""The covariates' columns to a `Design`: which rows lack one, their types, and the schedule."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data.cells import is_empty
from lfpt.data.derivation import START
from lfpt.data.editing.edits import as_typed
from lfpt.data.editing.filling import advice_on_empty, filled
from lfpt.data.incomplete import is_baseline, spread
from lfpt.data.parsing.covariates import likely_missing, type_column, type_loosely
from lfpt.data.parsing.derived import CALENDAR
from lfpt.data.parsing.formulas import Formulas
from lfpt.data.parsing.subjects import id_texts
from lfpt.data.parsing.times import Clock, kind_of, parse_times
from lfpt.data.schedule import Schedule, as_floats, like
from lfpt.data.table import Columns

WAYS = (
    'missing_covariates="drop" leaves such rows out of the fit, and missing_covariates="impute" draws their '
    "values along with it."
)


class Covariates(NamedTuple):
    """The loaded columns; each row's subject, or -1; the formulas; and `missing_covariates`."""

    loaded: Columns
    who: np.ndarray
    formulas: Formulas
    missing: str

    @property
    def clocked(self) -> tuple[str, ...]:
        """The names for the time column."""
        time = self.loaded.roles["time"].name
        return tuple(name for name, column in self.loaded.covariates.items() if column.name == time)

    def lacking(self, answered: np.ndarray, timed: np.ndarray) -> dict[str, np.ndarray]:
        """By covariate, the answered rows that need it and lack it, unless the option refuses those."""
        roles, found = {column.name: role for role, column in self.loaded.roles.items()}, {}
        for name, column in self.loaded.covariates.items():
            if (role := roles.get(column.name)) in ("subject", "response"):
                raise DataError(f"Column {column.name!r} is the {role}, so it cannot be a covariate too.")
            if role == "time":
                continue
            has = ~is_empty(column).to_numpy() & timed & (self.who >= 0)
            lacks = answered & ~has
            if name not in self.formulas.own_row:
                lacks &= ~np.isin(self.who, self.who[has]) & (name in self.formulas.averaged)
            if lacks.any() and not is_empty(column).all() and self.missing == "refuse":
                raise self._refusal(column, answered, lacks)
            if not (has & answered if name in self.formulas.own_row else has).any():
                raise DataError(
                    f"Covariate {column.name!r} is always missing: no answered row has it, so it can be "
                    "neither fitted nor imputed. Leave it out or, if other rows have it, see carry=."
                )
            found[name] = lacks
        return found

    def dropped(self, answered: np.ndarray, timed: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The answered rows that are left out, and a note."""
        lacking = {name: x for name, x in self.lacking(answered, timed).items() if x.any()}
        if self.missing != "drop" or not lacking:
            return np.zeros(len(answered), bool), []
        dropped = np.any(list(lacking.values()), axis=0)
        each = ", ".join(f"{name!r} in {x.sum():,}" for name, x in lacking.items())
        if not (answered & ~dropped).any():
            raise DataError(
                f"Every answered row lacks some covariate ({each}), so none would be left. Leave one out, or "
                'give missing_covariates="impute".'
            )
        lost = len(np.setdiff1d(self.who[dropped], self.who[answered & ~dropped]))
        whole = f" That leaves {count(lost, 'subject')} with no response." * bool(lost)
        return dropped, [
            f"Left out {count(dropped.sum(), 'answered row')} for a missing covariate: {each}.{whole}"
        ]

    def keeping_exits(
        self, answered: np.ndarray, timed: np.ndarray, absorbed: np.ndarray, times: np.ndarray
    ) -> "Covariates":
        """A dropped absorbed row would pass for a censoring, so it takes after the last row kept."""
        kept = np.flatnonzero(answered & ~absorbed & ~self.dropped(answered, timed)[0])
        contents = [pd.factorize(id_texts(x), sort=True)[0][kept] for x in self.loaded.covariates.values()]
        kept = kept[np.lexsort((*contents, times[kept]))]
        last = pd.Series(kept).groupby(self.who[kept]).last().reindex(self.who, fill_value=-1).to_numpy()
        columns = {}
        for name, column in self.loaded.covariates.items():
            gaps = absorbed & (last >= 0) & is_empty(column).to_numpy()
            columns[name] = filled(column, gaps, column.to_numpy(object)[last[gaps]])
        return self._replace(loaded=self.loaded._replace(covariates=columns))

    def needs_schedule(self, answered: np.ndarray) -> bool:
        """Whether anything is derived or imputed."""
        gaps = (is_empty(x[answered]).any() for x in self.loaded.covariates.values())
        return bool(self.formulas.derived) or (self.missing == "impute" and any(gaps))

    def table(self, answered: np.ndarray, times: np.ndarray, notes: list[str]) -> pd.DataFrame:
        """The typed covariates of the answered rows, which lack none. Adds to `notes`."""
        return pd.DataFrame(
            {
                name: pd.Series(times[answered], x.index[answered])
                if name in self.clocked
                else self._typed(name, x[answered], notes)
                for name, x in self.loaded.covariates.items()
            }
        )

    def calendars(
        self, answered: np.ndarray, clock: Clock, options: tuple[Any, Any], notes: list[str]
    ) -> tuple[dict[str, Clock], dict[str, np.ndarray]]:
        """The clock of each column whose weekday or hour is taken, and its dates unless it is the time."""
        clocks, dates = {}, {}
        for derived in self.formulas.derived.values():
            if derived.kind not in CALENDAR or (name := derived.columns[0]) in clocks:
                continue
            column, clocks[name] = self.loaded.covariates[name], clock
            if name not in self.clocked:
                if name in self.formulas.undated:
                    raise DataError(f"{derived.name} reads {name!r} as dates, so no other term can use it.")
                if (empty := answered & is_empty(column).to_numpy()).any():
                    raise DataError(
                        f"{locate(column, empty)}, and {derived.name} cannot be imputed. Fill those cells, "
                        'or give missing_covariates="drop".'
                    )
                clocks[name], dates[name] = Clock(), np.full(len(answered), np.nan)
                if kind_of(column[answered]) == "date":
                    dates[name][answered], clocks[name], found = parse_times(column[answered], *options)
                    notes += found
            if clocks[name].kind != "date":
                raise DataError(
                    f"{derived.name} needs dates, and column {column.name!r} has "
                    f"{listing(column[answered][:1])}. Name a column of dates, or give the day or the hour "
                    "as a covariate."
                )
            if clocks[name].zone == "UTC" and not clocks[name].is_local:
                notes.append(
                    f"Days and hours of {column.name!r} are those of UTC. For local ones, give zone=."
                )
        return clocks, dates

    def schedule(
        self,
        rows: np.ndarray,
        answered: np.ndarray,
        times: np.ndarray,
        responses: tuple[np.ndarray, np.ndarray],
        given: Mapping[str, np.ndarray],
        notes: list[str],
    ) -> tuple[Schedule, np.ndarray]:
        """The schedule of some `rows`, and each loaded row's place in it. Adds to `notes`.

        `responses` has the row and the level of each, and `given` the columns that are numbers already.
        """
        level, table = np.full(len(rows), -1), {}
        np.maximum.at(level, *responses)
        for name, column in self.loaded.covariates.items():
            if name in self.clocked or name in given:
                table[name] = given.get(name, times)[rows]
            else:
                table[name] = self._on_all(name, column[rows], answered[rows], self.who[rows], notes)
        frame = pd.DataFrame(table | {name: x[rows] for name, x in given.items()}, pd.RangeIndex(rows.sum()))
        # The counts tell apart rows of trials that are otherwise alike.
        counts = [np.bincount(responses[0], x, len(rows))[rows] for x in (None, responses[1])]
        keys = [np.nan_to_num(as_floats(x), nan=np.inf) for name, x in frame.items() if name != START]
        order = np.lexsort((*counts, *keys, level[rows], times[rows], self.who[rows]))
        source, place = np.flatnonzero(rows)[order], np.full(len(rows), -1)
        place[source] = np.arange(len(source))
        frame = frame.iloc[order].reset_index(drop=True)
        return Schedule.of(self.who[source], times[source], level[source], frame), place

    def _on_all(
        self, name: str, column: pd.Series, answered: np.ndarray, who: np.ndarray, notes: list[str]
    ) -> Any:
        """The answered rows settle a covariate's type. On the others, what does not fit it is missing."""
        has = ~is_empty(column).to_numpy()
        known = has & answered if (has & answered).any() else has
        typed = self._typed(name, column[known], notes)
        values = np.full(len(column), np.nan)
        values[known] = as_floats(typed)
        is_read = any(name in each.columns for each in self.formulas.derived.values())
        is_imputed = self.missing == "impute" and not has[answered].all()
        if (is_read or is_imputed) and (others := has & ~known).any():
            values[others] = as_floats(type_loosely(column[others], typed, name in self.formulas.factors))
            if (junk := has & np.isnan(values)).any():
                notes.append(
                    f"{locate(column, junk)}, which is unlike the fitted values, and counts as missing."
                )
            if typed.dtype.kind == "f" and not likely_missing(typed):
                notes += likely_missing(pd.Series(values, column.index, name=column.name).dropna())
        if is_imputed and is_baseline(who, values):
            values, before = spread(who, values), np.isnan(values)
            if gained := np.sum(before & ~np.isnan(values) & answered):
                notes.append(
                    f"No subject has two values of {column.name!r}, so each one's value went to their rows "
                    f"without it: {gained:,} in all."
                )
        return like(values, typed)

    def _typed(self, name: str, column: pd.Series, notes: list[str]) -> pd.Series:
        is_typed = not self.loaded.is_text and any(kind.kind != "O" for kind in self.loaded.source.dtypes)
        typed, found = type_column(column, name in self.formulas.factors, is_typed)
        notes += found
        return typed

    def _refusal(self, whole: pd.Series, answered: np.ndarray, lacks: np.ndarray) -> DataError:
        loaded, column, empty = self.loaded, whole[answered], lacks[answered]
        advice = advice_on_empty(whole, answered, id_texts(loaded.roles["subject"]))
        typed_as = loaded.source_rows(answered)[column.name]
        if str(column.name) in loaded.edits.missing and not is_empty(typed_as[empty]).any():
            column = typed_as
            own = {loaded.roles["response"].name: list(loaded.missing)}
            advice += f" If that code is a value here, give missing={as_typed(own)}." * bool(loaded.missing)
        return DataError(f"{locate(column, empty)}: a covariate cannot be missing. {advice} {WAYS}")
