"""The covariates that some answered rows lack, and the cells that stand for those values."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.derived import hidden
from lfpt.data.parsing.formulas import Formulas
from lfpt.data.schedule import Places, Schedule, Values, like

if TYPE_CHECKING:
    from jaxtyping import Float


class Incomplete(NamedTuple):
    """A covariate to impute, by row of the schedule.

    If it is discrete it has `levels`, and its `values` are positions among them. They are NaN where unknown.
    `cell` has each row's place among all imputed values, or -1: a subject's rows share one if it
    `is_baseline`. Its lags reach `depth` times back, and it `has_mean` if anything reads a subject's mean.
    """

    name: str
    levels: tuple[Any, ...] | None
    is_baseline: bool
    values: Values
    cell: Places
    depth: int
    has_mean: bool

    def numbers(self, values: np.ndarray, column: pd.Series) -> np.ndarray:
        """Values as the schedule's column holds them."""
        if self.levels is None or is_factor(column):
            return values
        return np.array(self.levels, float)[values.astype(int)]

    def positions(self, numbers: np.ndarray, column: pd.Series) -> np.ndarray:
        """The reverse. A number that is none of the levels counts as the nearest."""
        if self.levels is None or is_factor(column):
            return numbers
        levels = np.array(self.levels, float)
        return np.where(np.isnan(numbers), np.nan, np.searchsorted((levels[1:] + levels[:-1]) / 2, numbers))

    def unit(self, column: pd.Series, formulas: Formulas) -> float:
        """What a step of a cell is in the column: a number with two values has their positions."""
        is_coded = is_factor(column) or self.name in formulas.factors
        return self.levels[1] - self.levels[0] if self.levels and not is_coded else 1.0


class Gaps(NamedTuple):
    """Those covariates, and a plain fill of their cells, in their order and then the schedule's."""

    covariates: list[Incomplete]
    start: Float[np.ndarray, " cell"]

    @classmethod
    def of(cls, schedule: Schedule, names: list[str], formulas: Formulas) -> "Gaps":
        """The gaps in these columns. A baseline one has been spread over each subject's rows."""
        covariates, fills, size = [], [np.empty(0)], 0
        for name in names:
            column, values = schedule.table[name], schedule.numbers(name)
            if not (lacking := np.isnan(values) & (schedule.level >= 0)).any():
                continue
            levels, distinct = None, np.unique(values[~np.isnan(values)])
            if is_factor(column):
                levels = tuple(column.cat.categories)
            elif name in formulas.factors or len(distinct) == 2:
                levels = tuple(int(x) if x.is_integer() else x for x in distinct.tolist())
                values = np.where(np.isnan(values), np.nan, np.searchsorted(distinct, values))
            is_constant = is_baseline(schedule.subject, values)
            owner = schedule.subject if is_constant else np.arange(len(values))
            owners, firsts = np.unique(owner[lacking], return_index=True)
            cell = np.where(np.isin(owner, owners), size + np.searchsorted(owners, owner), -1)
            fills.append(_plain_fill(schedule.subject, values, levels)[lacking][firsts])
            chains = [each.kinds for each in formulas.derived.values() if each.column == name]
            depth = max((kinds.count("lag") for kinds in chains), default=0)
            has_mean = bool(chains) and not is_factor(column) and name not in formulas.factors
            covariates.append(Incomplete(name, levels, is_constant, values, cell, depth, has_mean))
            size += len(owners)
        return cls(covariates, np.concatenate(fills))

    @property
    def names(self) -> list[str]:
        """Those of the covariates."""
        return [each.name for each in self.covariates]

    def means(self, schedule: Schedule) -> list[Places]:
        """For each covariate, each row's place among the subjects' means that hold a cell, or -1."""
        found, size = [], 0
        for each in self.covariates:
            own, subject = np.unique(schedule.subject[each.cell >= 0]), schedule.subject
            found.append(np.where(np.isin(subject, own), size + np.searchsorted(own, subject), -1))
            size += len(own)
        return found

    def completed(self, schedule: Schedule) -> Schedule:
        """The schedule with the plain fill, and with hidden columns of cells and means."""
        changed: dict[str, Any] = {}
        for each, mean in zip(self.covariates, self.means(schedule), strict=True):
            column, values = schedule.table[each.name], schedule.numbers(each.name).copy()
            values[each.cell >= 0] = each.numbers(self.start[each.cell[each.cell >= 0]], column)
            changed[each.name] = like(values, column)
            changed |= {hidden("cell", each.name): each.cell, hidden("mean", each.name): mean}
        return replace(schedule, table=schedule.table.assign(**changed))


def is_baseline(subject: Places, values: Values) -> bool:
    """Whether no subject has two values."""
    return bool(pd.Series(values).groupby(subject).nunique().max() <= 1)


def spread(subject: Places, values: Values) -> Values:
    """Where a row has no value, its subject's first."""
    return np.where(np.isnan(values), pd.Series(values).groupby(subject).transform("first"), values)


def _plain_fill(subject: Places, values: Values, levels: tuple[Any, ...] | None) -> Values:
    """The subject's mean or commonest level, or else everybody's."""
    known = ~np.isnan(values)
    if levels is None:
        means = pd.Series(values).groupby(subject).transform("mean").to_numpy()
        return np.where(np.isnan(means), values[known].mean(), means)
    counts = np.zeros((subject.max() + 1, len(levels)))
    np.add.at(counts, (subject[known], values[known].astype(int)), 1)
    return np.argmax(counts + counts.sum(axis=0) / (known.sum() + 1), axis=1)[subject].astype(float)
