"""The columns of formulas with lags, such that a row with no lag says nothing of the lag's effect.

On such a row a column that reads the lag alone is at its mean, and one that crosses it takes its median.
Further columns give those rows a mean of their own, an effect of the subject's usual value, and their own
effects of whatever the lag is crossed with.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt.data.derivation import ABSENT, PRESENT, Derivation
from lfpt.data.model_matrix import ModelMatrix
from lfpt.data.parsing.derived import hidden

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

# A further column is left out if those before it leave less than this share of its standard deviation, or
# less than so many rows' worth of its size: the responses of a few rows would often separate.
LEAST_OWN_SHARE, LEAST_ROWS = 0.1, 4


class Nuisance(NamedTuple):
    """A column that is 0 but where a lag is absent. There it is 1, or a `usual` value, or a `crossed` one."""

    name: str
    lag: str
    reads: frozenset[str]
    usual: float | None = None
    crossed: int | None = None


class LagColumns(NamedTuple):
    """Fitted terms and what follows them. With no lags it is those terms alone."""

    terms: ModelMatrix
    lags: list[str]
    neutral: Float[np.ndarray, " column"]
    crossed: ModelMatrix | None
    further: list[Nuisance]
    # The variables that each of the terms' columns reads.
    read: list[frozenset[str]]

    @classmethod
    def fit(
        cls,
        terms: Sequence[Any],
        table: pd.DataFrame,
        centre_splines: bool,
        reads: Mapping[Any, frozenset[str]],
        derivation: Derivation | None,
    ) -> tuple["LagColumns", np.ndarray]:
        """Learn from a table, and give its columns. `reads` has the variables of each factor of a term."""
        lookups, lags = (derivation.lookups, list(derivation.lags)) if derivation else (None, [])
        fitted, values = ModelMatrix.fit(terms, table, centre_splines, lookups)
        found = cls(fitted, lags, np.zeros(values.shape[1]), None, [], _by_column(fitted, reads))
        if not derivation or not lags:
            return found, values
        present = ~found._absent(table)
        found = found._replace(neutral=np.sum(values * present, axis=0) / np.maximum(present.sum(axis=0), 1))
        partners = {lag: _partners(terms, lag, reads) for lag in lags}
        crossed, read = None, []
        if others := list(dict.fromkeys(term for each in partners.values() for term in each)):
            crossed, _ = ModelMatrix.fit(others, table, centre_splines, lookups)
            read = _by_column(crossed, reads)
        further = [Nuisance(f"no {lag}", lag, frozenset()) for lag in lags]
        for lag, derived in derivation.lags.items():
            usual, absent = hidden("usual", lag), table[hidden("state", lag)].to_numpy() == ABSENT
            if derivation.has_usual(derived) and absent.any():
                centre = 0.0 if derivation.scale(derived) else float(table[usual][absent].mean())
                further.append(Nuisance(f"no {lag}:usual", lag, frozenset([usual]), usual=centre))
            further += [
                Nuisance(f"no {lag}:{crossed.names[k]}", lag, read[k], crossed=k)
                for term in partners[lag]
                if crossed
                for k in crossed.places[term]
            ]
        values = found._replace(crossed=crossed, further=further).values(table)
        kept = _distinct(values, len(fitted.names))
        further = [further[k - len(fitted.names)] for k in kept[len(fitted.names) :]]
        is_crossed = any(each.crossed is not None for each in further)
        return found._replace(crossed=crossed if is_crossed else None, further=further), values[:, kept]

    @property
    def names(self) -> list[str]:
        """Those of all the columns."""
        return [*self.terms.names, *(each.name for each in self.further)]

    @property
    def places(self) -> dict[Any, list[int]]:
        """Each term's columns."""
        return self.terms.places

    @property
    def reads(self) -> list[frozenset[str]]:
        """The variables that each of all the columns reads."""
        return [*self.read, *(each.reads for each in self.further)]

    def values(self, table: pd.DataFrame, is_neutral: bool = True) -> np.ndarray:
        """The columns for any rows. Unless it `is_neutral`, one of a lag alone is 0 where that is absent."""
        values = self.terms.values(table)
        if not self.lags:
            return values
        columns = [np.where(self._absent(table), self.neutral * is_neutral, values)]
        crossed = self.crossed.values(table) if self.crossed else values
        for each in self.further:
            column = 1.0 * (table[hidden("state", each.lag)].to_numpy() == ABSENT)
            if each.usual is not None:
                column *= table[hidden("usual", each.lag)].to_numpy() - each.usual
            columns.append(column if each.crossed is None else column * crossed[:, each.crossed])
        return np.column_stack(columns)

    def _absent(self, table: pd.DataFrame) -> Bool[np.ndarray, "row column"]:
        states = table[[hidden("state", lag) for lag in self.lags]].to_numpy() != PRESENT
        return states @ np.array([[each == {lag} for each in self.read] for lag in self.lags], bool)


def _by_column(fitted: ModelMatrix, reads: Mapping[Any, frozenset[str]]) -> list[frozenset[str]]:
    found = [frozenset[str]()] * len(fitted.names)
    for term, places in fitted.places.items():
        for place in places:
            found[place] = frozenset().union(*(reads[factor.expr] for factor in term.factors))
    return found


def _partners(terms: Sequence[Any], lag: str, reads: Mapping[Any, frozenset[str]]) -> list[Any]:
    """The terms that cross the lag with something else, less their factors that read it alone."""
    crossed = [term for term in terms if any(lag in reads[x.expr] for x in term.factors)]
    rests = [[x for x in term.factors if reads[x.expr] - {lag}] for term in crossed]
    return list(dict.fromkeys(type(terms[0])(rest) for rest in rests if rest))


def _distinct(values: np.ndarray, first: int) -> list[int]:
    """The first columns, and those of the others that add something."""
    values = values / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
    centred, kept = values - values.mean(axis=0), list(range(first))
    basis = np.linalg.qr(centred[:, :first])[0]
    for place in range(first, values.shape[1]):
        rest = centred[:, place] - basis @ (basis.T @ centred[:, place])
        squares, size = (
            rest @ rest,
            np.sum(values[:, place] ** 2) / max(np.count_nonzero(values[:, place]), 1),
        )
        if squares > max(LEAST_OWN_SHARE**2 * np.sum(centred[:, place] ** 2), LEAST_ROWS * size):
            kept.append(place)
            basis = np.column_stack([basis, rest / np.sqrt(squares)])
    return kept
