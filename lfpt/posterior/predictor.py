"""The one predictor: the mean and the variance of the logits of any rows, under each draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from lfpt.models.families.base import Family
from lfpt.models.terms.bases import Flat
from lfpt.posterior import latent_curves
from lfpt.posterior.conditionals import column_curve
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import Times, wanted_times

# Subjects' curves are drawn in groups with about this many values, and rows are taken in smaller ones.
DRAWN_CELLS, CHUNK_CELLS = 20_000_000, 2_000_000
ALL = slice(None)

# Rows of `Design.matrix`, which may differ by sample; and positions, among the times or the subjects.
Design = Float[np.ndarray, "*sample row design"]
Places = Int[np.ndarray, " row"]
ByRow = Float[np.ndarray, "process sample row"]


class Logits(NamedTuple):
    """Rows' logits: `mean`, plus a normal curve of this `variance` unless it is known, plus an error."""

    family: Family
    mean: Float[np.ndarray, "stage sample row"]
    variance: ByRow | None
    noise: Float[np.ndarray, "process sample 1"]

    def probabilities(self) -> Float[np.ndarray, "sample row level"]:
        """Each level's, with the curve and the error averaged over."""
        return self.family.probabilities(self.mean, self.noise, self.variance)

    def drawn(self, white: Float[np.ndarray, "process sample 1"]) -> "Logits":
        """Those of one subject, whose curve is so many standard deviations out."""
        sd = 0 if self.variance is None else np.sqrt(self.variance)
        return self._replace(mean=self.mean + sd * white, variance=None)

    def resampled(self, picks: Int[np.ndarray, "process sample"]) -> "Logits":
        """These samples of each process."""
        parts: Any = (x if x is None else x[np.arange(len(x))[:, None], picks] for x in self[1:])
        return Logits(self.family, *parts)


@dataclass(frozen=True)
class Predictor:
    """For rows at these times. `method` is how subjects' curves reach those that are off the grid."""

    posterior: Posterior
    times: Times
    method: str = "exact"

    @classmethod
    def on_grid(cls, posterior: Posterior) -> Self:
        """For rows at the grid's times, such as the fitted ones."""
        return cls(posterior, wanted_times(posterior.panel, None))

    def logits(
        self, curve: ByRow, variance: ByRow | None, x: Design, time: Places, samples: Any = ALL
    ) -> Logits:
        """Add the terms to the rows' latent curve, whoever's it is. Every answer comes through here."""
        family, total = self.posterior.family, curve
        stage = np.arange(family.stages_per_process)[:, None, None]
        for term, columns in self.posterior.terms.columns.items():
            if not term.is_trend:  # That is part of the curve.
                values, flat = term.values(self.posterior.panel, x, stage), np.isin(columns, self._flat)
                if flat.any():
                    levels = np.stack([self._curves[k][:, samples] for k in np.array(columns)[flat]], axis=2)
                    total = total + (np.atleast_2d(values[..., flat]) @ levels)[..., 0]
                for place in np.flatnonzero(~flat):
                    total = total + values[..., place] * self._curves[columns[place]][:, samples][..., time]
        return Logits(family, total, variance, self.posterior.by_process("noise")[:, samples, None])

    def of_anyone(self, kind: str, x: Design, time: Places) -> Logits:
        """Those of the "population", of the "typical" subject, or of one "new_subject" for each draw."""
        curve, variance = getattr(self, f"_{kind}")
        return self.logits(curve[..., time], None if variance is None else variance[..., time], x, time)

    def of_subjects(
        self, subject: Places, x: Design, time: Places, unit: int = 1
    ) -> Iterator[tuple[Places, Logits]]:
        """Those of fitted subjects, in chunks of whole `unit`s of rows, each with its rows' positions."""
        posterior, (who, places) = self.posterior, pd.factorize(subject)
        size = max(1, DRAWN_CELLS // (self._cells * (len(posterior.panel.grid) + len(self.times.new))))
        for start in range(0, len(places), size):
            curves = latent_curves.subject_draws(
                posterior, self.times, places[start : start + size], self.method
            )
            for rows in self.chunks(np.flatnonzero((start <= who) & (who < start + size)), unit):
                yield (
                    rows,
                    self.logits(curves[:, :, who[rows] - start, time[rows]], None, x[rows], time[rows]),
                )

    def of_observations(self, rows: Places, samples: Int[np.ndarray, " sample"], point: Any = None) -> Logits:
        """Those of fitted rows, at their own points of the grid or at others. Needs `on_grid`."""
        panel = self.posterior.panel
        point = panel.point[rows] if point is None else point
        curve = self.posterior.by_process("Z")[:, samples[:, None], panel.subject[rows], point]
        return self.logits(curve, None, panel.x[rows], point, samples)

    def reported(self, name: str) -> Float[np.ndarray, "... process sample"]:
        """A quantity of the terms, such as `effect`, at these times."""
        shape = (*self.posterior.hyper["mu0"].shape, len(self.times.values))
        curves = np.stack([np.broadcast_to(curve, shape) for curve in self._curves])
        return self.posterior.terms.report(np.moveaxis(curves, -1, 1))[name]

    def chunks(self, rows: Places, unit: int = 1) -> list[Places]:
        """Rows in runs whose logits are small in memory."""
        size = unit * max(1, CHUNK_CELLS // (self._cells * unit))
        return np.split(rows, range(size, len(rows), size))

    @property
    def _cells(self) -> int:
        return len(self.posterior.samples()) * self.posterior.family.n_stages

    @cached_property
    def _flat(self) -> list[int]:
        """The columns whose effects are constant."""
        terms = self.posterior.terms
        return [
            *{*range(terms.n_columns)} - {f.column for f in terms.functions if not isinstance(f.basis, Flat)}
        ]

    @cached_property
    def _curves(self) -> list[Float[np.ndarray, "process sample #time"]]:
        places = [[0] if k in self._flat else self.times.place for k in range(self.posterior.terms.n_columns)]
        return [column_curve(self.posterior, k, self.times.new)[..., at] for k, at in enumerate(places)]

    @cached_property
    def _population(self) -> tuple[np.ndarray, np.ndarray]:
        return latent_curves.population_draws(self.posterior, self.times)

    @cached_property
    def _typical(self) -> tuple[np.ndarray, None]:
        return latent_curves.mean_draws(self.posterior, self.times), None

    @cached_property
    def _new_subject(self) -> tuple[np.ndarray, None]:
        return latent_curves.new_subject_draws(self.posterior, self.times, self.method), None
