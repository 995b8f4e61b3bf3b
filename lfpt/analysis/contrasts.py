"""Covariates' effects: as differences between curves of probabilities, and on the logit."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from lfpt._util.messages import DataError, one_of
from lfpt.analysis.curves import Curves
from lfpt.analysis.difference import p_brief, p_broad, step_between
from lfpt.analysis.intervals import Band, banded, pointwise, tail_quantiles, tidy
from lfpt.analysis.measures import Estimand, Measure
from lfpt.data.design import Design
from lfpt.posterior.draws import IMPUTED, Posterior
from lfpt.posterior.predictor import Predictor
from lfpt.posterior.requests import Times

ContrastKind = Literal["population", "typical"]
# A factor's first level is set beside no more than this many others unasked.
MOST_USUAL_LEVELS = 3
# The score test pools so many draws of any missing covariates.
IMPUTATIONS = 40


@dataclass(frozen=True)
class Contrast:
    """Draws of each level's probability under two settings, one for each draw of `curves`."""

    curves: Curves
    settings: tuple[Any, Any]
    first: Float[np.ndarray, "sample time level"]
    second: Float[np.ndarray, "sample time level"]

    @classmethod
    def between(cls, posterior: Posterior, a: Any, b: Any, kind: Any, times: Any) -> "Contrast":
        """Both curves take the same draws and the same subjects, so that only the settings differ."""
        require_design(posterior)
        return cls._of(Curves.asked(posterior, one_of("kind", kind, ContrastKind), times), a, b)

    def on(self, most: int) -> "Contrast":
        """The same contrast, of this many draws at most."""
        if most >= len(self.first):
            return self
        return self._of(self.curves.on(most), *self.settings)

    def p_none(self) -> float:
        """One p-value for no difference at all between the settings: that of a broad or of a brief one."""
        posterior, panel = self.curves.posterior, self.curves.posterior.panel
        above = np.tri(len(panel.levels))[:, 1:]
        brief = p_brief(self.first @ above - self.second @ above)
        feedback = require_design(posterior).feedback
        # The score test would take steady differences between subjects for an effect of their last response.
        if feedback and any(map(feedback.is_set, self.settings)):
            return brief
        imputed = posterior.imputed[posterior.samples(IMPUTATIONS)] if IMPUTED in posterior.draws else None
        return min(brief, p_broad(panel, step_between(panel, *self.settings), imputed))

    def table(
        self, measure: str, cumulative: bool, average: bool, prob: float, band: str, levels: Any = None
    ) -> pd.DataFrame:
        """That of `Fit.contrast`."""
        panel, times = self.curves.posterior.panel, self.curves.times.values
        estimand = Estimand.asked(panel, times, measure, cumulative, average, prob, band, levels)
        return estimand.table(self.first, self.second)

    @classmethod
    def _of(cls, curves: Curves, a: Any, b: Any) -> "Contrast":
        pair: Any = [{"at": {} if at is None else at, "option": name} for name, at in (("a", a), ("b", b))]
        most = min(replace(curves, **each).affordable for each in pair)
        curves = curves.on(most).on(most)  # A large posterior is thinned only roughly at first.
        return cls(curves, (a, b), *(replace(curves, **each).sample() for each in pair))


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
    return effect_table(posterior, names, draws, prob)


def effect_table(
    posterior: Posterior, names: list[str], draws: Float[np.ndarray, "sample process effect"], prob: float
) -> pd.DataFrame:
    """Any `stage`, then `covariate`, the estimates and `p_positive`."""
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
