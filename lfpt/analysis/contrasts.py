"""Covariates' effects: as differences between curves of probabilities, and on the logit."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from lfpt._util.messages import DataError, one_of
from lfpt.analysis.curves import Curves
from lfpt.analysis.difference import p_brief, p_broad, step_between
from lfpt.analysis.intervals import Band, banded, pointwise, tail_quantiles, tidy, time_weights
from lfpt.data.design import Design
from lfpt.posterior.draws import Posterior
from lfpt.posterior.predictor import Predictor
from lfpt.posterior.requests import Times

Measure = Literal["difference", "ratio", "odds_ratio"]
ContrastKind = Literal["population", "typical"]
# A factor's first level is set beside no more than this many others unasked.
MOST_USUAL_LEVELS = 3
# Keeps an odds ratio finite where a probability underflows.
LEAST_CHANCE = 1e-70


@dataclass(frozen=True)
class Contrast:
    """Draws of each level's probability under two settings."""

    curves: Curves
    settings: tuple[Any, Any]
    first: Float[np.ndarray, "sample time level"]
    second: Float[np.ndarray, "sample time level"]

    @classmethod
    def between(cls, posterior: Posterior, a: Any, b: Any, kind: Any, times: Any) -> "Contrast":
        """Both curves take the same draws and the same subjects, so that only the settings differ."""
        require_design(posterior)
        curves = Curves.asked(posterior, one_of("kind", kind, ContrastKind), times)
        pair = [
            replace(curves, at={} if at is None else at, option=name) for name, at in (("a", a), ("b", b))
        ]
        most = min(each.affordable for each in pair)
        return cls(curves, (a, b), *(each.on(most).sample() for each in pair))

    def p_none(self) -> float:
        """One p-value for no difference at all between the settings: that of a broad or of a brief one."""
        first, second = (self._scaled(x, "difference", True) for x in (self.first, self.second))
        panel = self.curves.posterior.panel
        return min(p_brief(first - second), p_broad(panel, step_between(panel, *self.settings)))

    def table(self, measure: str, cumulative: bool, average: bool, prob: float, band: str) -> pd.DataFrame:
        """[`time`,] `level`, the estimates and `p_positive`. Ratios are averaged and banded as logarithms."""
        panel, times = self.curves.posterior.panel, self.curves.times.values
        draws = self._scaled(self.first, measure, cumulative) - self._scaled(self.second, measure, cumulative)
        labels = {"time": panel.clock.labels(times), "level": pd.Index(panel.levels[cumulative:])}
        if average:
            draws = np.tensordot(draws, time_weights(times), (1, 0))[:, None]
            del labels["time"]
        estimates = banded(draws, prob, band)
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
    one_of("measure", measure, Measure)
    one_of("band", band, Band)
    tail_quantiles(prob)


def require_design(posterior: Posterior) -> Design:
    """The fit's covariates."""
    if posterior.panel.design is None:
        raise DataError("The fit has no covariates. Give covariates= or varying= to lfpt.fit.")
    return posterior.panel.design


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


def constant_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    """Each column's effect on the logit, in the user's units. A varying one's is its mean over the grid."""
    names, draws = require_design(posterior).columns.names, posterior.by_process("beta").transpose(1, 0, 2)
    table = tidy(pointwise(draws, prob), posterior.process_labels | {"covariate": names})
    return table.assign(p_positive=np.mean(draws > 0, axis=0).ravel())


def varying_table(posterior: Posterior, times: Times, prob: float, band: str) -> pd.DataFrame:
    """Each varying column's effect on the logit, over time."""
    columns = require_design(posterior).columns
    if not len(columns.varying):
        raise DataError("No effect varies in this fit. Give varying= to lfpt.fit.")
    draws = Predictor(posterior, times).reported("effect").transpose(3, 2, 0, 1)
    labels = {"covariate": np.array(columns.names, object)[columns.varying]}
    labels["time"] = posterior.panel.clock.labels(times.values)
    estimates = banded(draws[..., None], prob, band)
    table = tidy(estimates, posterior.process_labels | labels)
    return table.assign(p_positive=np.mean(draws > 0, axis=0).ravel())
