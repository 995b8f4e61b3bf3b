"""The empty cells of later rows that the fit has no value for, numbered after the fit's own."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from lfpt.data.derivation import Derivation
from lfpt.data.incomplete import Incomplete
from lfpt.data.parsing.derived import hidden
from lfpt.data.recipe import Recipe
from lfpt.data.schedule import Schedule, like

if TYPE_CHECKING:
    from jaxtyping import Bool


class LaterCells(NamedTuple):
    """`covariates` are the fit's incomplete ones on a later `schedule`, whose `modelled` rows have them all.

    The rest is what a `Recipe` gains.
    """

    schedule: Schedule
    modelled: Bool[np.ndarray, " row"]
    covariates: list[Incomplete]
    start: np.ndarray
    unit: np.ndarray
    spans: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, derivation: Derivation, schedule: Schedule, needed: np.ndarray) -> "LaterCells | None":
        """Those of the `needed` rows, or None if they have none. The schedule gets a plain fill."""
        gaps, subject = derivation.gaps, schedule.subject
        n_means = 1 + max((x.max() for x in gaps.means(derivation.schedule)), default=-1)
        modelled = needed | ((schedule.rank == 0) & (schedule.level >= 0))
        covariates, changed, unit, weight = [], {}, [], []
        start, spans = list[float](), list[tuple[int, int]]()
        for each in gaps.covariates:
            column, values = schedule.table[each.name], schedule.numbers(each.name).copy()
            cell, mean = (schedule.table[hidden(x, each.name)].to_numpy(copy=True) for x in ("cell", "mean"))
            empty, fill = np.isnan(values) & needed, gaps.start[each.cell.max()]
            values[empty] = each.numbers(np.array(fill), column)
            has_mean = np.bincount(subject, (schedule.rank == 0) & ~np.isnan(values)) > 0
            counted = schedule.counted(values)
            for who in np.unique(subject[empty]):
                own, first = subject == who, len(gaps.start) + len(start)
                rows = np.flatnonzero(empty & own)
                rows = rows[np.argsort(~counted[rows], kind="stable")]
                cell[rows] = first + np.arange(len(rows)) * (not each.is_baseline)
                start += [fill] * (size := cell[rows].max() + 1 - first)
                unit += [each.unit(column, derivation.formulas)] * size
                if not has_mean[who]:
                    mean[own] = n_means + len(spans)
                    spans.append((first, first + (1 if each.is_baseline else counted[rows].sum())))
                    weight.append(1 if each.is_baseline else 1 / np.sum(counted & own))
            covariates.append(each._replace(values=each.positions(values, column), cell=cell))
            changed[each.name] = like(values, column)
            changed |= {hidden("cell", each.name): cell, hidden("mean", each.name): mean}
        if not start:
            return None
        table: pd.DataFrame = schedule.table.assign(**changed)
        added = np.array(start), np.array(unit), np.array(spans, int).reshape(-1, 2), np.array(weight, float)
        owners = subject[np.any([each.cell >= len(gaps.start) for each in covariates], axis=0)]
        return cls(replace(schedule, table=table), modelled & np.isin(subject, owners), covariates, *added)

    def extended(self, recipe: Recipe) -> Recipe:
        """The fit's recipe, with these cells too."""
        names = "start", "unit", "spans", "weight"
        return recipe._replace(**{x: np.concatenate([getattr(recipe, x), getattr(self, x)]) for x in names})
