"""What a sampler needs to impute covariates: their cells, their predictors, and a recipe for the rows.

The recipe is found by evaluating the formulas, so it knows nothing of their functions. It is then checked.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.derivation import PLACE, Derivation
from lfpt.data.incomplete import Incomplete
from lfpt.data.lag_columns import LagColumns
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.derived import hidden
from lfpt.data.recipe import Recipe
from lfpt.data.schedule import Schedule

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# A broken line has so many knots that are evenly spaced, and as many at quantiles.
KNOTS = 256
# The recipe is checked on this many rows, to this share of a column's size.
CHECKED_ROWS, TOLERANCE = 256, 1e-7


class Variable(NamedTuple):
    """A column of the table that reads an incomplete covariate, and the values at which it is evaluated."""

    name: str
    covariate: Incomplete
    sign: float
    grid: np.ndarray
    # If the grid is the positions of levels, the table's cell for each.
    cells: Any = None

    def column(self, places: np.ndarray) -> Any:
        """Cells of the table, for places on the grid."""
        return self.grid[places] if self.cells is None else self.cells[places]


@dataclass(frozen=True, eq=False, kw_only=True)
class Unknowns:
    """The imputed cells of a design. `table` is that of all its observations."""

    derivation: Derivation
    table: pd.DataFrame
    columns: LagColumns
    centre: np.ndarray
    # From the centred columns of the formulas to the usual ones of `Design.matrix`.
    to_design: np.ndarray

    @property
    def covariates(self) -> list[Incomplete]:
        """Those that have cells."""
        return self.derivation.gaps.covariates

    @property
    def start(self) -> Float[np.ndarray, " cell"]:
        """The plain fill: a subject's mean or commonest level, or else everybody's."""
        return self.derivation.gaps.start

    @cached_property
    def answered(self) -> Bool[np.ndarray, " row"]:
        """Which rows of the schedule have a response."""
        return self.derivation.schedule.level >= 0

    @cached_property
    def labels(self) -> np.ndarray:
        """Each cell's covariate, subject and any time, as distinct text."""
        schedule, context, labels = self.derivation.schedule, self.derivation.context, []
        for each in self.covariates:
            rows = np.flatnonzero(each.cell >= 0)
            rows = rows[np.unique(each.cell[rows], return_index=True)[1]]
            times = context.clock.labels(schedule.time[rows]).astype(str)
            labels += [
                f"{each.name}[{who}]" if each.is_baseline else f"{each.name}[{who}, {when}]"
                for who, when in zip(context.subjects[schedule.subject[rows]], times, strict=True)
            ]
        repeats = pd.Series(labels).groupby(labels).cumcount()
        return np.array([f"{x} ({k + 1})" if k else x for x, k in zip(labels, repeats, strict=True)], object)

    @cached_property
    def predictors(self) -> Float[np.ndarray, "row predictor"]:
        """The complete covariates, standardised, with an indicator for each level but the first."""
        return self.predictors_on(self.derivation.schedule) * self.answered[:, None]

    def predictors_on(self, schedule: Schedule) -> Float[np.ndarray, "row predictor"]:
        """The same for any rows. What one lacks is at its mean."""
        fitted, parts = self.derivation.schedule, [np.empty((len(schedule.time), 0))]
        for name in self.derivation.covariates:
            if name not in self.derivation.gaps.names:
                seen, values = fitted.numbers(name)[self.answered, None], schedule.numbers(name)[:, None]
                if is_factor(fitted.table[name]) or name in self.derivation.formulas.factors:
                    levels = np.unique(seen)[1:]
                    seen, values = 1.0 * (seen == levels), (values == levels) + 0 * values
                varies = np.ptp(seen, axis=0) > 0
                parts.append((values - seen.mean(axis=0))[:, varies] / seen.std(axis=0)[varies])
        return np.nan_to_num(np.hstack(parts))

    @cached_property
    def recipe(self) -> Recipe:
        """How to rebuild rows. A term that is no product of functions of single variables is refused."""
        kinds: list[list[tuple]] = [[], [], []]
        for (column, variable), heights in self._functions.items():
            kind, numbers = _fitted(self._variables[variable], heights)
            kinds[kind].append((column, variable, numbers))
        order = [each for kind in kinds for each in kind]
        own = [[k for k, each in enumerate(order) if each[0] == column] for column in self._reads]
        most, grids = max(map(len, own), default=0), [self._variables[each[1]].grid for each in order]
        is_table = [self._variables[each[1]].cells is not None for each in order]
        columns, size = list(self._reads), len(self.centre)
        self._check()
        return Recipe(
            self.start,
            *self._cells(),
            sign=np.array([each.sign for each in self._variables], float),
            variable=np.array([each[1] for each in order], int),
            origin=np.array([x[0] for x in grids], float),
            scale=np.where(is_table, 1.0, [np.ptp(x) or 1.0 for x in grids]),
            quadratics=np.array([each[2] for each in kinds[0]]).reshape(-1, 3),
            tables=_stacked([each[2] for each in kinds[1]], (0, 1)),
            lines=_stacked([each[2] for each in kinds[2]], (0, 2, 1)),
            functions=np.array([x + [len(order)] * (most - len(x)) for x in own], int).reshape(
                len(own), most
            ),
            from_design=np.linalg.inv(self.to_design[:, :size])[:, columns],
            centre=self.centre[columns],
            to_design=self.to_design[columns],
        )

    def extras(self, table: pd.DataFrame) -> np.ndarray:
        """What follows the usual columns of these rows."""
        cell, mean = (
            table[[hidden(role, each.name) for each in self._variables]].to_numpy(int) + 1
            for role in ("cell", "mean")
        )
        is_open, plain = cell + mean > 0, np.zeros(cell.shape)
        for k, each in enumerate(self._variables):
            plain[:, k] = np.where(is_open[:, k], _numbers(each, table[each.name]), 0)
        place = table[PLACE].to_numpy() + 1 if PLACE in table else np.zeros(len(table))
        bases = [self._base(table, is_open, column) for column in self._reads]
        return np.column_stack([place, plain, cell, mean, *bases])

    @cached_property
    def _variables(self) -> list[Variable]:
        derived, found = self.derivation.formulas.derived, []
        read = frozenset().union(*self.columns.reads)
        for each in self.covariates:
            found.append(self._variable(each.name, each, 0.0, each.levels is not None))
            for name in (name for name in derived if derived[name].column == each.name):
                kinds = derived[name].kinds
                sign = -1.0 if "within" in kinds else 1.0 * ("between" in kinds)
                found.append(self._variable(name, each, sign, each.levels is not None and not sign))
                if (usual := hidden("usual", name)) in read:
                    found.append(self._variable(usual, each, 1.0, False))
        found = [each for each in found if each.name in read]
        for variable in found:
            if variable.cells is None and self.derivation.formulas.factors & {
                variable.name,
                variable.covariate.name,
            }:
                raise DataError(
                    f"{variable.covariate.name!r} is imputed, so it cannot be both a factor in C() and a "
                    "number, as within() and between() take it. Leave out one or the other."
                )
        return found

    def _variable(self, name: str, covariate: Incomplete, sign: float, has_levels: bool) -> Variable:
        column, levels = self.table[name], covariate.levels or ()
        if has_levels and (is_factor(column) or covariate.name in self.derivation.formulas.factors):
            # A level that is never a lag has no column, and so counts as the first that has.
            own = pd.Index(column.cat.categories if is_factor(column) else np.unique(column))
            places = np.maximum(own.get_indexer(pd.Index(levels, own.dtype)), 0)
            cells = (
                pd.Categorical.from_codes(places, dtype=column.dtype)
                if is_factor(column)
                else own[places].to_numpy()
            )
            return Variable(name, covariate, sign, np.arange(len(levels), dtype=float), cells)
        if has_levels:
            return Variable(name, covariate, sign, np.array(levels, float))
        shares, values = np.linspace(0, 1, KNOTS), column.to_numpy(float)
        grid = np.append(
            np.quantile(values, shares, method="nearest"), values.min() + shares * np.ptp(values)
        )
        return Variable(name, covariate, sign, np.unique(np.minimum(grid, values.max())))

    @cached_property
    def _reads(self) -> dict[int, list[int]]:
        """The variables of each column that has any."""
        names = [each.name for each in self._variables]
        found = {
            k: [v for v, name in enumerate(names) if name in x] for k, x in enumerate(self.columns.reads)
        }
        return {column: own for column, own in found.items() if own}

    @cached_property
    def _references(self) -> dict[int, pd.DataFrame]:
        """For each of those columns a row on which it is far from 0."""
        sizes = np.abs(self.columns.values(self.table, is_neutral=False))
        return {column: self.table.iloc[[np.argmax(sizes[:, column])]] for column in self._reads}

    @cached_property
    def _functions(self) -> dict[tuple[int, int], np.ndarray]:
        """By column and variable: the column on the variable's grid, as a multiple of its reference."""
        found = {}
        for column, variables in self._reads.items():
            row = self._references[column]
            for k in variables:
                each = self._variables[k]
                places = np.arange(len(each.grid))
                rows = row.iloc[0 * places].assign(**{each.name: each.column(places)})
                values = self._evaluated(pd.concat([rows, row]), column)
                found[column, k] = values[:-1] / (values[-1] or 1.0)
        return found

    def _base(self, table: pd.DataFrame, is_open: np.ndarray, column: int) -> np.ndarray:
        """A column with the variables that are open on each row at its reference, or 0 where none is."""
        base, variables = np.zeros(len(table)), self._reads[column]
        if len(rows := np.flatnonzero(is_open[:, variables].any(axis=1))):
            own, changed = table.iloc[rows], {}
            for k in variables:
                name = self._variables[k].name
                changed[name] = own[name].array.copy()
                changed[name][is_open[rows, k]] = self._references[column][name].iloc[0]
            base[rows] = self._evaluated(own.assign(**changed), column)
        return base

    def _evaluated(self, table: pd.DataFrame, column: int) -> np.ndarray:
        try:
            return self.columns.values(table, is_neutral=False)[:, column]
        except DataError as error:
            raise DataError(
                f"{error} An imputed value could lead there. Put that term in a column of its own, or give "
                'missing_covariates="drop".'
            ) from None

    def _check(self) -> None:
        generator = np.random.default_rng(0)
        rows = self.table.iloc[generator.integers(len(self.table), size=CHECKED_ROWS)]
        places = [generator.integers(len(each.grid), size=CHECKED_ROWS) for each in self._variables]
        for column, variables in self._reads.items():
            changed = {self._variables[k].name: self._variables[k].column(places[k]) for k in variables}
            wanted = self._evaluated(rows.assign(**changed), column)
            found = self._base(rows, np.ones((len(rows), len(places)), bool), column)
            for k in variables:
                found = found * self._functions[column, k][places[k]]
            if np.abs(found - wanted).max() > TOLERANCE * np.abs(wanted).max():
                names = dict.fromkeys(self._variables[k].covariate.name for k in variables)
                raise DataError(
                    f"The term {self.columns.names[column]!r} mixes {listing(names)}, which is imputed, with "
                    "another variable in a way that is not a product. Give each a term of its own, put the "
                    'result in a column, or give missing_covariates="drop".'
                )

    def _cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Recipe.unit`, `spans` and `weight`."""
        schedule, unit, spans, weights = self.derivation.schedule, np.ones(len(self.start)), [], []
        for each, mean in zip(self.covariates, self.derivation.gaps.means(schedule), strict=True):
            unit[each.cell[each.cell >= 0]] = each.unit(schedule.table[each.name], self.derivation.formulas)
            cells = pd.Series(each.cell)[each.cell >= 0].groupby(mean[each.cell >= 0])
            spans.append(np.column_stack([cells.min(), cells.max() + 1]))
            has = (each.cell >= 0) | ~np.isnan(each.values)
            counts = np.unique(mean[has & (mean >= 0)], return_counts=True)[1]
            weights.append(np.ones(len(counts)) if each.is_baseline else 1 / counts)
        return unit, np.concatenate(spans), np.concatenate(weights)


def _numbers(variable: Variable, column: pd.Series) -> np.ndarray:
    """Cells of the table as numbers, or as positions among the covariate's levels."""
    if variable.cells is None:
        return column.to_numpy(float)
    return pd.Index(variable.covariate.levels, object).get_indexer(pd.Index(column.astype(object), object))


def _fitted(variable: Variable, heights: np.ndarray) -> tuple[int, np.ndarray]:
    """The kind of a function, by its place in the recipe's order, and its numbers."""
    if variable.cells is not None:
        return 1, heights
    at = (variable.grid - variable.grid[0]) / (np.ptp(variable.grid) or 1.0)
    for degree in 1, 2:
        powers = at[:, None] ** np.arange(degree + 1)
        weights = np.linalg.lstsq(powers, heights)[0]
        if np.abs(powers @ weights - heights).max() <= 1e-9 * np.abs(heights).max():
            return 0, np.append(weights, [0.0] * (2 - degree))
    return 2, np.stack([at, heights])


def _stacked(arrays: list[np.ndarray], empty: tuple[int, ...]) -> np.ndarray:
    """Padded to one length with their last entries."""
    if not arrays:
        return np.empty(empty)
    size = max(x.shape[-1] for x in arrays)
    return np.stack([x[..., np.minimum(np.arange(size), x.shape[-1] - 1)] for x in arrays])
