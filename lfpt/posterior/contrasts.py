"""Covariates' effects: as differences between curves of probabilities, and on the logit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lfpt.data.design import Design
from lfpt.data.messages import DataError, one_of
from lfpt.posterior.curves import Curves
from lfpt.posterior.intervals import (
    BANDS,
    pointwise,
    simultaneous,
    stage_labels,
    tail_quantiles,
    tidy,
    time_weights,
)
from lfpt.posterior.offsets import Offsets
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times

MEASURES = ("difference", "ratio", "odds_ratio")
# A factor's first level is set beside no more than this many others unasked.
MOST_USUAL_LEVELS = 3
# Keeps an odds ratio finite where a probability underflows.
LEAST_CHANCE = 1e-70


@dataclass(frozen=True)
class Contrast:
    """Draws of each level's probability under two settings, by sample, time and level."""

    curves: Curves
    first: np.ndarray
    second: np.ndarray

    @classmethod
    def between(cls, record: Record, a: Any, b: Any, kind: Any, times: Any) -> "Contrast":
        """Both curves take the same draws and the same subjects, so that only the settings differ."""
        require_design(record)
        curves = Curves.asked(record, one_of("kind", kind, ("population", "typical")), times, None, "exact")
        pair = [
            replace(curves, at={} if at is None else at, option=name) for name, at in (("a", a), ("b", b))
        ]
        most = min(each.affordable for each in pair)
        return cls(curves, *(next(each.on(most).chunks())[:, 0] for each in pair))

    def table(self, measure: str, cumulative: bool, average: bool, prob: float, band: str) -> pd.DataFrame:
        """[`time`,] `level`, the estimates and `p_positive`. Ratios are averaged and banded as logarithms."""
        panel, times = self.curves.record.panel, self.curves.times.values
        draws = self._scaled(self.first, measure, cumulative) - self._scaled(self.second, measure, cumulative)
        labels = {"time": panel.clock.labels(times), "level": pd.Index(panel.levels[cumulative:])}
        if average:
            draws = np.tensordot(draws, time_weights(times), (1, 0))[:, None]
            del labels["time"]
        estimates = pointwise(draws, prob) if band == "pointwise" else simultaneous(draws, prob, False)
        if measure == "difference":
            estimates = np.clip(estimates, -1, 1)
        else:
            estimates = np.exp(estimates.clip(max=700))
            estimates[..., 0] = np.exp(draws).mean(axis=0)
        return tidy(estimates, labels).assign(p_positive=np.mean(draws > 0, axis=0).ravel())

    @staticmethod
    def _scaled(levels: np.ndarray, measure: str, cumulative: bool) -> np.ndarray:
        size = levels.shape[-1]
        inside = np.tri(size)[:, 1:] if cumulative else np.eye(size)
        # The other levels are added up, since one less the chance would lose its digits near 1.
        chance, rest = levels @ inside, levels @ (1 - inside)
        if measure == "difference":
            return chance
        log_chance, log_rest = (np.log(np.maximum(x, LEAST_CHANCE)) for x in (chance, rest))
        return log_chance if measure == "ratio" else log_chance - log_rest


def check_options(measure: Any, prob: Any, band: Any) -> None:
    """Refuse bad options before any work."""
    one_of("measure", measure, MEASURES)
    one_of("band", band, BANDS)
    tail_quantiles(prob)


def require_design(record: Record) -> Design:
    """The fit's covariates."""
    if record.panel.design is None:
        raise DataError("The fit has no covariates. Give covariates= or varying= to lfpt.fit.")
    return record.panel.design


def usual_settings(design: Design) -> list[tuple[str, Any, Any]]:
    """Covariates, each with two values to compare: those in `varying`, or else the first of the others.

    A factor's levels are set beside its first, and a number's upper quartile beside its lower.
    """
    found: list[tuple[str, Any, Any]] = []
    for name in design.varying_covariates or design.settable[:1]:
        levels = design.levels(name) if design.is_discrete(name) else design.quantiles(name, [0.25, 0.75])
        plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in levels]
        found += [(name, level, plain[0]) for level in plain[1 : 1 + MOST_USUAL_LEVELS]]
    return found


def constant_table(record: Record, prob: float) -> pd.DataFrame:
    """Each column's effect on the logit, in the user's units. A varying one's is its mean over the grid."""
    names, draws = require_design(record).columns.names, record.by_stage("beta").transpose(1, 0, 2)
    table = tidy(pointwise(draws, prob), stage_labels(record) | {"covariate": names})
    return table.assign(p_positive=np.mean(draws > 0, axis=0).ravel())


def varying_table(record: Record, times: Times, prob: float, band: str) -> pd.DataFrame:
    """Each varying column's effect on the logit, over time."""
    columns = require_design(record).columns
    if not len(columns.varying):
        raise DataError("No effect varies in this fit. Give varying= to lfpt.fit.")
    functions = Offsets(record, times).functions
    curves = np.einsum(
        "vc,cpst->spvt", columns.to_varying, [functions[c] for c in record.terms.varying_columns]
    )
    draws = curves + record.by_stage("beta")[..., columns.varying, None].transpose(1, 0, 2, 3)
    labels = {"covariate": np.array(columns.names, object)[columns.varying]}
    labels["time"] = record.panel.clock.labels(times.values)
    estimates = pointwise(draws, prob) if band == "pointwise" else simultaneous(draws[..., None], prob, False)
    table = tidy(estimates, stage_labels(record) | labels)
    return table.assign(p_positive=np.mean(draws > 0, axis=0).ravel())
