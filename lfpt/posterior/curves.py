"""The four kinds of curve, as probabilities of levels or as logits of stages."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lfpt.data.messages import one_of
from lfpt.posterior import signals
from lfpt.posterior.intervals import BANDS, pointwise, simultaneous, stage_labels, tail_quantiles, tidy
from lfpt.posterior.quadrature import level_probabilities
from lfpt.posterior.record import Record, labelled
from lfpt.posterior.requests import Times, wanted_subjects, wanted_times

KINDS = ("population", "typical", "new_subject", "subjects")
# Subjects' logits are drawn in groups with about this many values, and summarised in smaller ones.
DRAWN_CELLS = 20_000_000
CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Curves:
    """A request for curves. `places` are the subjects' positions, for the kind that has subjects."""

    record: Record
    kind: str
    times: Times
    places: np.ndarray | None = None
    method: str = "exact"
    as_logits: bool = False

    @classmethod
    def asked(
        cls, record: Record, kind: Any, times: Any, subjects: Any, method: Any, as_logits: bool = False
    ) -> "Curves":
        """Check a user's options."""
        one_of("kind", kind, KINDS[1:] if as_logits else KINDS)
        signals.check_method(record, method)
        places = wanted_subjects(record.panel, kind, subjects)
        return cls(record, kind, wanted_times(record.panel, times), places, method, as_logits)

    def chunks(self) -> Iterator[np.ndarray]:
        """Draws by sample, subject, time and level or stage. A kind without subjects has one."""
        for mean, variance in self._logits():
            yield np.moveaxis(mean, 0, -1) if self.as_logits else level_probabilities(mean, variance)

    def draws(self) -> xr.DataArray:
        """The draws, over chain, draw, [subject,] time, and level or [stage]."""
        panel, labels = self.record.panel, self._labels
        values = np.concatenate(list(self.chunks()), axis=1)
        values = values.reshape(*self.record.shape, *map(len, labels.values()))
        own = {"time": panel.clock.zoneless(self.times.values)}
        own |= {"subject": labels["subject"].to_numpy()} if "subject" in labels else {}
        name = "signal" if self.as_logits else "probability"
        return labelled({name: (("chain", "draw", *labels), values)}, panel, **own)[name]

    def table(self, prob: float, band: str = "pointwise") -> pd.DataFrame:
        """The posterior mean and a band, in one row for each [subject,] time, and level or [stage]."""
        tail_quantiles(prob)
        if one_of("band", band, BANDS) == "pointwise":
            parts = [pointwise(chunk, prob) for chunk in self.chunks()]
        else:
            parts = [simultaneous(chunk, prob, not self.as_logits) for chunk in self.chunks()]
        return tidy(np.concatenate(parts), self._labels)

    @property
    def _labels(self) -> dict[str, pd.Index]:
        panel = self.record.panel
        labels = {} if self.places is None else {"subject": panel.subjects[self.places]}
        labels["time"] = panel.clock.labels(self.times.values)
        return labels | (stage_labels(panel) if self.as_logits else {"level": pd.Index(panel.levels)})

    def _logits(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The mean and the variance of the logit, by stage, sample, subject and time."""
        record, times = self.record, self.times
        noise = record.by_stage("noise")[..., None, None]
        if self.places is not None:
            cells = noise.size * (len(record.panel.grid) + len(times.new))
            drawn, chunk = (max(1, most // cells) for most in (DRAWN_CELLS, CHUNK_CELLS))
            for start in range(0, len(self.places), drawn):
                signal = signals.subject_draws(record, times, self.places[start : start + drawn], self.method)
                for first in range(0, signal.shape[2], chunk):
                    yield signal[:, :, first : first + chunk], noise
        elif self.kind == "population":
            mu, variance = signals.population_draws(record, times)
            yield mu[:, :, None], variance[:, :, None] + noise
        elif self.kind == "typical":
            yield signals.mean_draws(record, times)[:, :, None], noise
        else:
            yield signals.new_subject_draws(record, times, self.method)[:, :, None], noise
