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
from lfpt.data import settings
from lfpt.data.derivation import PLACE, PRESENT, Context, Derivation
from lfpt.data.derived_checks import check_responses, check_variables
from lfpt.data.feedback import Feedback
from lfpt.data.lag_columns import LagColumns
from lfpt.data.model_matrix import ModelMatrix
from lfpt.data.parsing import formulas
from lfpt.data.parsing.covariates import is_factor, setting_columns, type_like
from lfpt.data.parsing.derived import hidden, key_of_text
from lfpt.data.schedule import Schedule
from lfpt.data.unknowns import Unknowns

MOST_COLUMNS = 200
MOST_VARYING = 20
MOST_SLOPES = 6
# Sums of squares must stay finite.
LARGEST_VALUE = 1e150
# A column is collinear if those before it leave this share of its standard deviation.
LEAST_OWN_SHARE = 1e-6


class Regressors(NamedTuple):
    """The columns of the formulas: all, and the places of those whose effects vary, with their terms."""

    fitted: LagColumns
    names: list[str]
    centre: np.ndarray
    varying: np.ndarray
    varying_terms: list[str]
    # Each takes centred columns to the sampler's, and so takes the sampler's effects to the user's.
    to_constant: np.ndarray
    to_varying: np.ndarray
    # The places of the columns in which each subject has a slope of their own.
    sloped: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """The formulas, and the covariates that settle their factors' levels and their transforms.

    `table` has a row for each observation. `sources` names the data's column behind each raw covariate, and
    `clocked` lists those that are the time column. If anything is derived or imputed there is a `derivation`,
    which stays whole in a part of the observations, and `place` has each one's row of its schedule.
    """

    covariates: str | None
    varying: str | None
    table: pd.DataFrame
    sources: dict[str, str]
    clocked: tuple[str, ...]
    slopes: str | None = None
    missing: str = "refuse"
    derivation: Derivation | None = None
    place: np.ndarray | None = None

    @classmethod
    def scheduled(cls, schedule: Schedule, place: np.ndarray, context: Context, **fields: Any) -> "Design":
        """The design of the observations at these places of a schedule."""
        parsed = formulas.Formulas.of(*(fields[option] for option in formulas.OPTIONS))
        check_responses(parsed, context.responses, context.items, None)
        derivation = Derivation(
            formulas=parsed,
            context=context,
            schedule=schedule,
            place=place,
            imputes=fields["missing"] == "impute",
        )
        check_variables(derivation)
        table = _observed(derivation, place)
        return cls(**fields, table=table, clocked=context.clocked, derivation=derivation, place=place)

    @cached_property
    def columns(self) -> Regressors:
        """The regression's columns. Collinear ones are refused."""
        terms = list(dict.fromkeys(term for formula in self._formulas.each for term in formula.terms))
        terms = [term for term in terms if not self._is_repeated(term, terms)]
        self._check_levels()
        self._check_interactions(terms)
        if not any(formula.functions & set(formulas.CUBIC_BASES) for formula in self._formulas.each):
            return self._regressors(terms, centre_splines=False)
        # The columns of a cubic spline add up to the intercept, unless they multiply another covariate.
        with suppress(DataError):
            return self._regressors(terms, centre_splines=False)
        return self._regressors(terms, centre_splines=True)

    def of_rows(self, kept: np.ndarray) -> "Design":
        """The same columns, with the table of some observations."""
        place = None if self.place is None else self.place[kept]
        return self._with(table=self.table.iloc[kept].reset_index(drop=True), place=place)

    def hiding(self, held: np.ndarray) -> "Design":
        """The same columns, where no row knows the responses of some observations."""
        if not self.derivation or not self.derivation.feedback or self.place is None:
            return self
        derivation = self.derivation.hiding(self.place[held])
        return self._with(table=_observed(derivation, self.place), derivation=derivation)

    @property
    def schedule(self) -> Schedule | None:
        """Every timed row, answered or not, if anything is derived or imputed."""
        return self.derivation.schedule if self.derivation else None

    @cached_property
    def feedback(self) -> Feedback | None:
        """The lagged response, if the formulas have one."""
        if not self.derivation or not self.derivation.feedback or self.place is None:
            return None
        return Feedback(self.derivation, self.place, self.matrix)

    @cached_property
    def unknowns(self) -> Unknowns | None:
        """The cells to impute, if there are any."""
        if not self.derivation or not self.derivation.gaps.covariates:
            return None
        columns, size = self.columns, len(self.columns.names)
        return Unknowns(
            derivation=self.derivation,
            table=self.table,
            columns=columns.fitted,
            centre=columns.centre,
            to_design=np.hstack([columns.to_constant, np.eye(size)[:, columns.varying] @ columns.to_varying]),
        )

    @property
    def is_extended(self) -> bool:
        """Whether it has slopes, a derived variable, or a way with missing covariates."""
        return bool(self.slopes or self.derivation) or self.missing != "refuse"

    @property
    def width(self) -> int:
        """How many usual columns `matrix` gives."""
        return len(self.columns.names) + len(self.columns.varying)

    @property
    def raw(self) -> list[str]:
        """The covariates that later rows must have a column for: all but time."""
        return [name for name in self.sources if name not in self.clocked]

    @property
    def settable(self) -> list[str]:
        """The variables that `at=` can set, as the formulas have them: all but time."""
        return [name for name in self._variables if name not in self.clocked]

    @property
    def groupable(self) -> list[str]:
        """Those of them that are no lags, and that every row is known to have."""
        lags = self.derivation.lags if self.derivation else {}
        return [name for name in self.settable if name not in lags and not self.is_imputed(name)]

    @property
    def varying_covariates(self) -> list[str]:
        """Those of them that `varying` reads."""
        return [name for name in self._formulas.variables_of(self._formulas.each[1]) if name in self.settable]

    def matrix(self, table: pd.DataFrame, times: np.ndarray) -> np.ndarray:
        """The sampler's columns for these rows: all for constant effects, then those for varying ones.

        If cells are imputed these are at the plain fill, and columns follow that say how to rebuild them.
        """
        columns, table = self.columns, table.assign(**dict.fromkeys(self.clocked, times))
        table = self.derivation.at_times(table, times) if self.derivation else table
        centred = columns.fitted.values(table) - columns.centre
        usual = [centred @ columns.to_constant, centred[:, columns.varying] @ columns.to_varying]
        return np.hstack([*usual, self.unknowns.extras(table)] if self.unknowns else usual)

    def averaged(self, x: np.ndarray, axis: int = 0) -> np.ndarray:
        """The mean of rows of `matrix`, as a row that owes nothing to imputed cells."""
        mean = x.mean(axis=axis)
        if self.unknowns:
            mean[..., self.width : self.width + self.unknowns.recipe.n_extras] = 0
        return mean

    def typed(self, columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        """Further values of some covariates, checked against the fitted ones."""
        return {name: type_like(x, self.table[name], name in self.factors) for name, x in columns.items()}

    def setting(self, option: str, setting: Any) -> dict[str, pd.Series]:
        """An option such as `at=`, as typed columns of one cell. It may name raw covariates too."""
        names = self.settable
        if self.derivation:
            setting = settings.canonical(setting, self.derivation)
            names = names + [x for x in self.derivation.covariates if x not in (*names, *self.clocked)]
        return self.typed(setting_columns(option, setting, names))

    def with_setting(self, table: pd.DataFrame, option: str, setting: Any) -> pd.DataFrame:
        """These rows, with the covariates in a setting given its values."""
        values = self.setting(option, setting)
        if self.derivation:
            return settings.with_values(table, values, self.derivation)
        return table.assign(**{name: x.array.repeat(len(table)) for name, x in values.items()})

    @property
    def factors(self) -> frozenset[str]:
        """The covariates that `C(...)` wraps."""
        return self._formulas.factors

    def levels(self, name: str) -> list[Any]:
        """A covariate's distinct values, in order."""
        column = self._known(name)
        return list(column.cat.categories) if is_factor(column) else np.unique(column).tolist()

    def is_discrete(self, name: str) -> bool:
        """Whether a covariate is a factor, or a number with two values."""
        return self._is_factor(name) or len(self.levels(name)) == 2

    def is_imputed(self, name: str) -> bool:
        """Whether a variable depends on an imputed cell in some row."""
        places = [x for role in ("cell", "mean") if (x := hidden(role, name)) in self.table]
        return bool((self.table[places] >= 0).any(axis=None))

    def quantiles(self, name: str, shares: list[float]) -> list[Any]:
        """Distinct values of a numeric covariate at these quantiles or, if they are all one, its ends."""
        values = np.unique(np.quantile(self._known(name), shares, method="nearest")).tolist()
        return values if len(values) > 1 else [self.levels(name)[end] for end in (0, -1)]

    def __str__(self) -> str:
        def described(name: str) -> str:
            levels = self.levels(name)
            if self._is_factor(name):
                return f"{name} is a factor ({listing(levels)})"
            return f"{name} is a number ({levels[0]:.6g} to {levels[-1]:.6g})"

        effects = {"constant": self.covariates, "varying": self.varying, "each subject's own": self.slopes}
        parts = [f"{text} ({kind})" for kind, text in effects.items() if text]
        return "; ".join([", ".join(parts), *map(described, self.settable)])

    @cached_property
    def _formulas(self) -> formulas.Formulas:
        if self.derivation:
            return self.derivation.formulas
        parsed = formulas.Formulas.of(self.covariates, self.varying, self.slopes)
        if parsed.derived:
            raise DataError(f"{listing(parsed.derived)} needs a schedule of rows, and there is none.")
        return parsed

    @cached_property
    def _variables(self) -> list[str]:
        return self._formulas.variables if self.derivation else list(self.table)

    def _known(self, name: str) -> pd.Series:
        """A variable on the rows that have it, or on all if none has."""
        if (state := hidden("state", name)) in self.table and (own := self.table[state] == PRESENT).any():
            return self.table[name][own]
        return self.table[name]

    def _with(self, **changes: Any) -> "Design":
        other = replace(self, **changes)
        vars(other).update(columns=self.columns, unknowns=self.unknowns, _formulas=self._formulas)
        return other

    def _is_repeated(self, term: Any, terms: list[Any]) -> bool:
        """Whether a term is the lag of an item by its name, where `lag(response)` stands for that already."""
        if not self.derivation or len(own := self.derivation.feedback) < 2:
            return False
        lags = self.derivation.lags
        plain = {lags[name].key: lags[name].column in self.derivation.context.items for name in own}
        found = [
            plain.get(key_of_text(x.factors[0].expr)) if len(x.factors) == 1 else None for x in (term, *terms)
        ]
        is_constant = not any(term in formula.terms for formula in self._formulas.each[1:])
        return bool(found[0]) and False in found and is_constant

    def _regressors(self, terms: list[Any], centre_splines: bool) -> Regressors:
        fitted, values = LagColumns.fit(
            terms, self.table, centre_splines, self._formulas.reads, self.derivation
        )
        names = fitted.names
        owners = {place: str(term) for term in self._formulas.each[1].terms for place in fitted.places[term]}
        places = np.array(sorted(owners), int)
        if len(names) > MOST_COLUMNS or len(places) > MOST_VARYING:
            raise DataError(
                f"The formulas give {len(names):,} columns, {len(places):,} of them with varying effects. "
                f"The limits are {MOST_COLUMNS} and {MOST_VARYING}: use fewer terms, or merge levels."
            )
        to_constant = _orthogonaliser(values, names)
        to_varying = _orthogonaliser(values[:, places], [names[place] for place in places])
        terms_of = [owners[place] for place in places]
        sloped = np.array(
            sorted(k for term in self._formulas.each[2].terms for k in fitted.places[term]), int
        )
        if len(sloped) > MOST_SLOPES:
            raise DataError(
                f"slopes={self.slopes!r} gives {len(sloped):,} columns, and the limit is {MOST_SLOPES}. "
                "Give fewer terms a slope, or merge levels."
            )
        centre = values.mean(axis=0)
        return Regressors(fitted, names, centre, places, terms_of, to_constant, to_varying, sloped)

    def _is_factor(self, name: str) -> bool:
        return is_factor(self.table[name]) or name in self.factors

    def _check_levels(self) -> None:
        for name in self._variables:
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
        lookups = self.derivation.lookups if self.derivation else None
        for factor in dict.fromkeys(factor for term in crossed for factor in term.factors):
            alone, _ = ModelMatrix.fit([type(terms[0])([factor])], self.table, False, lookups)
            # A factor has one level more than it has columns.
            sizes[factor] = len(alone.names) + bool(alone.spec.factor_contrasts)
        for term in crossed:
            if (size := math.prod(sizes[factor] or 1 for factor in term.factors)) > 2 * MOST_COLUMNS:
                raise DataError(
                    f"The term {str(term)!r} gives about {size:,} columns, and the limit is {MOST_COLUMNS}: "
                    "cross fewer covariates, or merge levels."
                )


def _observed(derivation: Derivation, place: np.ndarray) -> pd.DataFrame:
    table = derivation.table(derivation.completed, place)
    return table.assign(**{PLACE: place}) if derivation.gaps.covariates else table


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
