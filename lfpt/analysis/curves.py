"""The four kinds of curve, as probabilities of levels or as logits of stages."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from lfpt._util.memory import require_memory
from lfpt._util.messages import one_of
from lfpt.analysis.incidence import not_yet_seen
from lfpt.analysis.intervals import Band, banded, tail_quantiles, tidy
from lfpt.posterior.cohort_curves import CohortCurves, affordable
from lfpt.posterior.draws import Posterior, labelled
from lfpt.posterior.lagged_curves import LaggedCurves, needs_walk
from lfpt.posterior.latent_curves import check_method
from lfpt.posterior.predictor import Logits, Predictor
from lfpt.posterior.profiles import Cells, Profiles, profiles
from lfpt.posterior.requests import Times, wanted_subjects, wanted_times
from lfpt.posterior.walk import Walk

if TYPE_CHECKING:
    import xarray as xr

SignalKind = Literal["typical", "new_subject", "subjects"]
Kind = Literal["population", SignalKind]
# A table that averages over covariates uses fewer draws if all would need more integrals than this.
MOST_INTEGRALS, FEWEST_SAMPLES = 20_000_000, 500


@dataclass(frozen=True)
class Curves:
    """A request for curves. `places` are the subjects' positions, for the kind that has subjects.

    `at` sets covariates, and `option` names it in messages.
    """

    posterior: Posterior
    kind: str
    times: Times
    places: np.ndarray | None = None
    method: str = "exact"
    as_logits: bool = False
    at: Any = None
    option: str = "at="

    @classmethod
    def asked(
        cls,
        posterior: Posterior,
        kind: Any,
        times: Any = None,
        subjects: Any = None,
        method: Any = "exact",
        at: Any = None,
        as_logits: bool = False,
    ) -> "Curves":
        """Check a user's options."""
        one_of("kind", kind, SignalKind if as_logits else Kind)
        check_method(posterior, method)
        posterior = posterior.living if as_logits else posterior
        places = wanted_subjects(posterior.panel, kind, subjects)
        return cls(posterior, kind, wanted_times(posterior.panel, times), places, method, as_logits, at)

    def chunks(self) -> Iterator[Float[np.ndarray, "sample subject time value"]]:
        """Draws of each level's probability or each stage's logit. A kind without subjects has one."""
        if self.posterior.model.absorbing:
            walk = Walk(self.posterior, self.times.values)
            yield from CohortCurves(walk, self.method, self.at, self.option).chunks(self.kind, self.places)
            return
        if self._lagged:
            yield from self._lagged.chunks(self.kind, self.places)
            return
        predictor = Predictor(self.posterior, self.times, self.method)
        x = self._profiles
        time = np.arange(len(self.times.values))
        if self.places is not None:
            rows = self.places.repeat(len(time)), np.concatenate(x), np.tile(time, len(x))
            for own, logits in predictor.of_subjects(*rows, unit=len(time)):
                yield self._values(logits).reshape(logits.mean.shape[1], len(own) // len(time), len(time), -1)
        elif self.kind == "new_subject":
            picks = self.posterior.generator("covariates").integers(
                len(x), size=len(self.posterior.samples())
            )
            yield self._values(predictor.of_anyone(self.kind, x[picks], time))[:, None]
        else:
            yield self._averaged(predictor)[:, None]

    def sample(self) -> Float[np.ndarray, "sample time value"]:
        """As many draws as a table takes, for a kind without subjects."""
        return next(self.on(self.affordable).chunks())[:, 0]

    def draws(self) -> "xr.DataArray":
        """The draws, over chain, draw, [subject,] time, and level or [stage]."""
        panel, labels = self.posterior.panel, self._labels
        cells = len(self.posterior.samples()) * math.prod(map(len, labels.values()))
        require_memory(
            16 * cells, "Holding those draws", "Ask for fewer subjects= or times=, or for a table."
        )
        values = np.concatenate(list(self.chunks()), axis=1)
        values = values.reshape(*self.posterior.shape, *map(len, labels.values()))
        own = {"time": panel.clock.zoneless(self.times.values)}
        own |= {"subject": labels["subject"].to_numpy()} if "subject" in labels else {}
        name = "signal" if self.as_logits else "probability"
        return labelled({name: (("chain", "draw", *labels), values)}, panel, **own)[name]

    def table(self, prob: float, band: str = "pointwise") -> pd.DataFrame:
        """The posterior mean and a band, in one row for each [subject,] time, and level or [stage]."""
        tail_quantiles(prob)
        one_of("band", band, Band)
        parts = [banded(x, prob, band, not self.as_logits) for x in self.on(self.affordable).chunks()]
        estimates = np.concatenate(parts)
        if self.posterior.model.absorbing and self.kind == "population":
            estimates[:, not_yet_seen(self.posterior.panel, self.times.values), 1] = 0
        return tidy(estimates, self._labels)

    @property
    def affordable(self) -> int:
        """The most draws that a table should take."""
        if self.posterior.model.absorbing:
            return affordable(self.posterior, self.kind, self.times.values)
        if self._lagged:
            return self._lagged.affordable(self.kind)
        if self.kind not in ("population", "typical") or self.as_logits or not self.posterior.panel.design:
            return len(self.posterior.samples())
        family = self.posterior.family
        cost = (
            len(self._cells.time)
            * family.n_stages
            * (family.integral_cost if self.kind == "population" else 1)
        )
        return max(FEWEST_SAMPLES, MOST_INTEGRALS // cost)

    def on(self, most: int) -> "Curves":
        """The same request, of this many draws at most."""
        return (
            self
            if most >= len(self.posterior.samples())
            else replace(self, posterior=self.posterior.thinned(most))
        )

    @property
    def _labels(self) -> dict[str, pd.Index]:
        panel = self.posterior.panel
        labels = {} if self.places is None else {"subject": panel.subjects[self.places]}
        labels["time"] = panel.clock.labels(self.times.values)
        return labels | (self.posterior.stage_labels if self.as_logits else {"level": pd.Index(panel.levels)})

    @cached_property
    def _lagged(self) -> LaggedCurves | None:
        if not needs_walk(self.posterior, self.at):
            return None
        return LaggedCurves(
            self.posterior, self.times.values, self.method, self.as_logits, self.at, self.option
        )

    @cached_property
    def _profiles(self) -> Profiles:
        return profiles(self.posterior.panel, self.times.values, self.places, self.at, self.option)

    @cached_property
    def _cells(self) -> Cells:
        return Cells.of(self._profiles)

    def _values(self, logits: Logits) -> Float[np.ndarray, "sample row value"]:
        return np.moveaxis(logits.mean, 0, -1) if self.as_logits else logits.probabilities()

    def _averaged(self, predictor: Predictor) -> Float[np.ndarray, "sample time value"]:
        """Average over the subjects' covariates."""
        cells, family = self._cells, self.posterior.family
        size = family.n_stages if self.as_logits else family.n_levels
        total = np.zeros((len(self.posterior.samples()), len(self.times.values), size))
        for at in predictor.chunks(np.arange(len(cells.time))):
            values = self._values(predictor.of_anyone(self.kind, cells.x[at], cells.time[at]))
            distinct, firsts = np.unique(cells.time[at], return_index=True)
            total[:, distinct] += np.add.reduceat(values * cells.share[at, None], firsts, axis=1)
        return total
