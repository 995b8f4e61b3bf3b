"""The four kinds of curve, as probabilities of levels or as logits of stages."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lfpt.data.memory import require_memory
from lfpt.data.messages import one_of
from lfpt.posterior import signals
from lfpt.posterior.intervals import BANDS, pointwise, simultaneous, tail_quantiles, tidy
from lfpt.posterior.offsets import Cells, Offsets, profiles
from lfpt.posterior.quadrature import mixed_probabilities
from lfpt.posterior.record import Record, labelled
from lfpt.posterior.requests import Times, wanted_subjects, wanted_times

KINDS = ("population", "typical", "new_subject", "subjects")
# Subjects' logits are drawn in groups with about this many values, and summarised in smaller ones.
DRAWN_CELLS = 20_000_000
CHUNK_CELLS = 2_000_000
# A table that averages over covariates uses fewer draws if all would need more integrals than this.
MOST_INTEGRALS = 20_000_000
FEWEST_SAMPLES = 500
# An integral over shared stages costs about as much as this many over separate ones.
SHARED_COST = 6


@dataclass(frozen=True)
class Curves:
    """A request for curves. `places` are the subjects' positions, for the kind that has subjects.

    `at` sets covariates, and `option` names it in messages.
    """

    record: Record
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
        record: Record,
        kind: Any,
        times: Any,
        subjects: Any,
        method: Any,
        as_logits: bool = False,
        at: Any = None,
    ) -> "Curves":
        """Check a user's options."""
        one_of("kind", kind, KINDS[1:] if as_logits else KINDS)
        signals.check_method(record, method)
        places = wanted_subjects(record.panel, kind, subjects)
        return cls(record, kind, wanted_times(record.panel, times), places, method, as_logits, at)

    def chunks(self) -> Iterator[np.ndarray]:
        """Draws by sample, subject, time and level or stage. A kind without subjects has one."""
        record, times = self.record, self.times
        if self.places is not None:
            yield from self._of_subjects(self.places)
        elif self.kind == "new_subject":
            picks = record.generator("covariates").integers(len(self._profiles), size=len(record.samples()))
            offsets = self._offsets.at(self._profiles[picks], np.arange(len(times.values)))
            yield self._values(signals.new_subject_draws(record, times, self.method) + offsets)[:, None]
        elif self.kind == "typical":
            yield self._averaged(signals.mean_draws(record, times), None)[:, None]
        else:
            yield self._averaged(*signals.population_draws(record, times))[:, None]

    def draws(self) -> xr.DataArray:
        """The draws, over chain, draw, [subject,] time, and level or [stage]."""
        panel, labels = self.record.panel, self._labels
        cells = len(self.record.samples()) * math.prod(map(len, labels.values()))
        require_memory(
            16 * cells, "Holding those draws", "Ask for fewer subjects= or times=, or for a table."
        )
        values = np.concatenate(list(self.chunks()), axis=1)
        values = values.reshape(*self.record.shape, *map(len, labels.values()))
        own = {"time": panel.clock.zoneless(self.times.values)}
        own |= {"subject": labels["subject"].to_numpy()} if "subject" in labels else {}
        name = "signal" if self.as_logits else "probability"
        return labelled({name: (("chain", "draw", *labels), values)}, panel, **own)[name]

    def table(self, prob: float, band: str = "pointwise") -> pd.DataFrame:
        """The posterior mean and a band, in one row for each [subject,] time, and level or [stage]."""
        tail_quantiles(prob)
        one_of("band", band, BANDS)
        chunks = self.on(self.affordable).chunks()
        if band == "pointwise":
            parts = [pointwise(chunk, prob) for chunk in chunks]
        else:
            parts = [simultaneous(chunk, prob, not self.as_logits) for chunk in chunks]
        return tidy(np.concatenate(parts), self._labels)

    @property
    def affordable(self) -> int:
        """The most draws that a table should take."""
        if self.kind not in ("population", "typical") or self.as_logits or not self.record.panel.design:
            return len(self.record.samples())
        is_shared = self.record.structure.is_shared and self.kind == "population"
        cost = len(self._cells.time) * (len(self.record.panel.levels) - 1) * (SHARED_COST if is_shared else 1)
        return max(FEWEST_SAMPLES, MOST_INTEGRALS // cost)

    def on(self, most: int) -> "Curves":
        """The same request, of this many draws at most."""
        return self if most >= len(self.record.samples()) else replace(self, record=self.record.thinned(most))

    @property
    def _labels(self) -> dict[str, pd.Index]:
        panel = self.record.panel
        labels = {} if self.places is None else {"subject": panel.subjects[self.places]}
        labels["time"] = panel.clock.labels(self.times.values)
        if not self.as_logits:
            return labels | {"level": pd.Index(panel.levels)}
        return labels | ({"stage": pd.Index(panel.levels[:-1])} if panel.is_ordinal else {})

    @cached_property
    def _profiles(self) -> np.ndarray:
        return profiles(self.record.panel, self.times.values, self.places, self.at, self.option)

    @cached_property
    def _cells(self) -> Cells:
        return Cells.of(self._profiles)

    @cached_property
    def _offsets(self) -> Offsets:
        return Offsets(self.record, self.times)

    def _values(self, mean: np.ndarray, variance: np.ndarray | None = None) -> np.ndarray:
        """From logits by stage, sample and row, to values by sample, row, and level or stage."""
        if self.as_logits:
            return np.moveaxis(mean, 0, -1)
        return mixed_probabilities(mean, self.record.by_stage("noise")[..., None], variance)

    def _averaged(self, mu: np.ndarray, variance: np.ndarray | None) -> np.ndarray:
        """Average over the subjects' covariates."""
        cells, panel = self._cells, self.record.panel
        total = np.zeros((*mu.shape[1:], len(panel.levels) - self.as_logits))
        parts = 1 + len(cells.time) * mu.shape[1] * len(panel.levels) // CHUNK_CELLS
        for at in np.array_split(np.arange(len(cells.time)), min(parts, len(cells.time))):
            time = cells.time[at]
            mean = mu[..., time] + self._offsets.at(cells.x[at], time)
            values = self._values(mean, None if variance is None else variance[..., time])
            distinct, firsts = np.unique(time, return_index=True)
            total[:, distinct] += np.add.reduceat(values * cells.share[at, None], firsts, axis=1)
        return total

    def _of_subjects(self, places: np.ndarray) -> Iterator[np.ndarray]:
        record, size = self.record, len(self.times.values)
        cells = len(record.samples()) * (len(record.panel.levels) - 1)
        cells *= len(record.panel.grid) + len(self.times.new)
        drawn, chunk = (max(1, most // cells) for most in (DRAWN_CELLS, CHUNK_CELLS))
        for start in range(0, len(places), drawn):
            signal = signals.subject_draws(record, self.times, places[start : start + drawn], self.method)
            for first in range(0, signal.shape[2], chunk):
                own = signal[:, :, first : first + chunk]
                x = np.concatenate(self._profiles[start + first :][: own.shape[2]])
                offsets = self._offsets.at(x, np.arange(len(x)) % size)
                values = self._values(own.reshape(*own.shape[:2], -1) + offsets)
                yield values.reshape(*own.shape[1:], -1)
