"""Covariates to the columns of a regression.

The sampler gets columns that are centred and orthogonal, each with a standard deviation of a half, as an
indicator of two equal groups has. So a prior on their effects owes nothing to a covariate's unit or origin.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.model_matrix import ModelMatrix
from lfpt.data.parsing import formulas
from lfpt.data.parsing.covariates import is_factor, setting_columns, type_like

MOST_COLUMNS = 200
MOST_VARYING = 20
# Sums of squares must stay finite.
LARGEST_VALUE = 1e150
# A column is collinear if those before it leave this share of its standard deviation.
LEAST_OWN_SHARE = 1e-6


class Regressors(NamedTuple):
    """The columns of the formulas: all, and the places of those whose effects vary, with their terms."""

    fitted: ModelMatrix
    names: list[str]
    centre: np.ndarray
    varying: np.ndarray
    varying_terms: list[str]
    # Each takes centred columns to the sampler's, and so takes the sampler's effects to the user's.
    to_constant: np.ndarray
    to_varying: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The two formulas, and the covariates that settle their factors' levels and their transforms.

    `table` has a row for each observation. `sources` names the data's column behind each of its own, and
    `clocked` lists those that are the time column.
    """

    covariates: str | None
    varying: str | None
    table: pd.DataFrame
    sources: dict[str, str]
    clocked: tuple[str, ...]

    @cached_property
    def columns(self) -> Regressors:
        """The regression's columns. Collinear ones are refused."""
        constant, varying = self._formulas
        terms = list(dict.fromkeys([*constant.terms, *varying.terms]))
        self._check_levels()
        self._check_interactions(terms)
        if not (constant.functions | varying.functions) & set(formulas.CUBIC_BASES):
            return self._regressors(terms, centre_splines=False)
        # The columns of a cubic spline add up to the intercept, unless they multiply another covariate.
        with suppress(DataError):
            return self._regressors(terms, centre_splines=False)
        return self._regressors(terms, centre_splines=True)

    def of_rows(self, kept: np.ndarray) -> "Design":
        """The same columns, with the table of some observations."""
        part = replace(self, table=self.table.iloc[kept].reset_index(drop=True))
        vars(part)["columns"] = self.columns
        return part

    @property
    def settable(self) -> list[str]:
        """The covariates that `at=` can set: all but time."""
        return [name for name in self.table if name not in self.clocked]

    @property
    def varying_covariates(self) -> list[str]:
        """Those of them that `varying` reads."""
        return [name for name in self._formulas[1].columns if name not in self.clocked]

    def matrix(self, table: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """The sampler's columns for these rows: all for constant effects, then those for varying ones."""
        columns, table = self.columns, table.assign(**dict.fromkeys(self.clocked, times))
        centred = columns.fitted.values(table) - columns.centre
        return np.hstack([centred @ columns.to_constant, centred[:, columns.varying] @ columns.to_varying])

    def typed(self, columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        """Further values of some covariates, checked against the fitted ones."""
        return {name: type_like(x, self.table[name], name in self.factors) for name, x in columns.items()}

    def with_setting(self, table: pd.DataFrame, option: str, setting: Any) -> pd.DataFrame:
        """These rows, with the covariates in a setting given its values."""
        values = self.typed(setting_columns(option, setting, self.settable))
        return table.assign(**{name: x.array.repeat(len(table)) for name, x in values.items()})

    @property
    def factors(self) -> frozenset[str]:
        """The covariates that `C(...)` wraps."""
        return self._formulas[0].factors | self._formulas[1].factors

    def levels(self, name: str) -> list[Any]:
        """A covariate's distinct values, in order."""
        column = self.table[name]
        return list(column.cat.categories) if is_factor(column) else np.unique(column).tolist()

    def is_discrete(self, name: str) -> bool:
        """Whether a covariate is a factor, or a number with two values."""
        return self._is_factor(name) or len(self.levels(name)) == 2

    def quantiles(self, name: str, shares: list[float]) -> list[Any]:
        """Distinct values of a numeric covariate at these quantiles or, if they are all one, its ends."""
        values = np.unique(np.quantile(self.table[name], shares, method="nearest")).tolist()
        return values if len(values) > 1 else [self.levels(name)[end] for end in (0, -1)]

    def __str__(self) -> str:
        def described(name: str) -> str:
            levels = self.levels(name)
            if self._is_factor(name):
                return f"{name} is a factor ({listing(levels)})"
            return f"{name} is a number ({levels[0]:.6g} to {levels[-1]:.6g})"

        effects = {"constant": self.covariates, "varying": self.varying}
        parts = [f"{text} ({kind})" for kind, text in effects.items() if text]
        return "; ".join([", ".join(parts), *map(described, self.settable)])

    @cached_property
    def _formulas(self) -> tuple[formulas.Formula, formulas.Formula]:
        return formulas.parse("covariates", self.covariates), formulas.parse("varying", self.varying)

    def _regressors(self, terms: list[Any], centre_splines: bool) -> Regressors:
        fitted, values = ModelMatrix.fit(terms, self.table, centre_splines)
        names = fitted.names
        owners = {place: str(term) for term in self._formulas[1].terms for place in fitted.places[term]}
        places = np.array(sorted(owners), int)
        if len(names) > MOST_COLUMNS or len(places) > MOST_VARYING:
            raise DataError(
                f"The formulas give {len(names):,} columns, {len(places):,} of them with varying effects. "
                f"The limits are {MOST_COLUMNS} and {MOST_VARYING}: use fewer terms, or merge levels."
            )
        to_constant = _orthogonaliser(values, names)
        to_varying = _orthogonaliser(values[:, places], [names[place] for place in places])
        terms_of = [owners[place] for place in places]
        return Regressors(fitted, names, values.mean(axis=0), places, terms_of, to_constant, to_varying)

    def _is_factor(self, name: str) -> bool:
        return is_factor(self.table[name]) or name in self.factors

    def _check_levels(self) -> None:
        for name in self.table:
            levels = self.levels(name)
            if len(levels) == 1:
                raise DataError(
                    f"Covariate {name!r} is {listing(levels)} in every answered row. Leave it out."
                )
            if self._is_factor(name) and len(levels) > MOST_COLUMNS:
                raise DataError(
                    f"Covariate {name!r} has {len(levels):,} levels ({listing(levels, most=3)}). "
                    f"The limit is {MOST_COLUMNS}: merge levels, or leave it out."
                )

    def _check_interactions(self, terms: list[Any]) -> None:
        """Refuse products of too many columns before they are built."""
        if len(terms) > MOST_COLUMNS:
            raise DataError(
                f"The formulas have {len(terms):,} terms, and the limit is {MOST_COLUMNS} columns."
            )
        crossed, sizes = [term for term in terms if term.degree > 1], {}
        for factor in dict.fromkeys(factor for term in crossed for factor in term.factors):
            alone, _ = ModelMatrix.fit([type(terms[0])([factor])], self.table)
            # A factor has one level more than it has columns.
            sizes[factor] = len(alone.names) + bool(alone.spec.factor_contrasts)
        for term in crossed:
            if (size := math.prod(sizes[factor] or 1 for factor in term.factors)) > 2 * MOST_COLUMNS:
                raise DataError(
                    f"The term {str(term)!r} gives about {size:,} columns, and the limit is {MOST_COLUMNS}: "
                    "cross fewer covariates, or merge levels."
                )


def _orthogonaliser(values: np.ndarray, names: list[str]) -> np.ndarray:
    """The upper-triangular matrix that makes these columns, once centred, the sampler's."""
    if (huge := np.abs(values).max(axis=0, initial=0) > LARGEST_VALUE).any():
        raise DataError(
            f"The column {listing(np.array(names)[huge])} has values beyond {LARGEST_VALUE:g}. "
            "Rescale its covariate."
        )
    spread = values.std(axis=0)
    if (flat := spread <= 1e-12 * np.abs(values).max(axis=0, initial=0)).any():
        raise DataError(
            f"The column {listing(np.array(names)[flat])} is the same in every answered row, so its effect "
            "cannot be told. Leave that term out, or merge levels that never occur together."
        )
    unit = (values - values.mean(axis=0)) / (spread * np.sqrt(len(values)))
    upper = np.linalg.qr(np.vstack([unit, np.zeros((len(names), len(names)))]), mode="r")
    for place in np.flatnonzero(np.abs(np.diag(upper)) < LEAST_OWN_SHARE)[:1]:
        weights = np.linalg.solve(upper[:place, :place], upper[:place, place])
        others = np.array(names[:place])[np.abs(weights) > 1e-4]
        raise DataError(
            f"The column {names[place]!r} is collinear with {listing(others)}, so their effects cannot be "
            "told apart. Leave one of them out."
        )
    return np.linalg.inv(upper * np.sign(np.diag(upper))[:, None]) / (2 * spread[:, None])
