"""The one predictor: the mean and the variance of the logits of any rows, under each draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import ndtr

from lfpt.models.cuts import Cuts
from lfpt.models.families.base import Family
from lfpt.models.stayers import Stayers, mixed, picked_kinds
from lfpt.models.terms.bases import Flat
from lfpt.posterior import latent_curves
from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.conditionals import NO_TIMES, column_curve
from lfpt.posterior.draws import ALL, Posterior
from lfpt.posterior.imputed_rows import DesignRows, under_imputations
from lfpt.posterior.latent_curves import ByRow
from lfpt.posterior.requests import Times, wanted_times
from lfpt.posterior.subject_effects import Scores, SubjectEffects

# Subjects' curves are drawn in groups with about this many values, and rows are taken in smaller ones.
DRAWN_CELLS, CHUNK_CELLS = 20_000_000, 2_000_000

# Positions, among the times or the subjects.
Places = Int[np.ndarray, " row"]


class Logits(NamedTuple):
    """Rows' logits: `mean`, plus a normal curve of this `variance` unless it is known, plus an error.

    An unknown link adds `common` times one standard normal to all the processes.
    """

    family: Family
    mean: Float[np.ndarray, "stage sample row"]
    variance: ByRow | None
    noise: Float[np.ndarray, "process sample 1"]
    common: ByRow | None = None
    # Where it is not known whether the subject is a stayer, the chances of the two kinds.
    stayers: Float[np.ndarray, "sample #row 2"] | None = None

    def probabilities(self) -> Float[np.ndarray, "sample row level"]:
        """Each level's, with the curve and the error averaged over."""
        levels = self.family.probabilities(self.mean, self.noise, self.variance, self.common)
        return levels if self.stayers is None else mixed(levels, self.stayers)

    def drawn(self, white: Float[np.ndarray, "process+2 sample 1"]) -> "Logits":
        """Those of one subject, whose unknown curves are so many standard deviations out.

        The last two rows of `white` are for being a stayer and for the link.
        """
        mean = self.mean if self.variance is None else self.mean + np.sqrt(self.variance) * white[:-2]
        if self.stayers is not None:
            mean = mean + Stayers.of(self.family).shift(picked_kinds(self.stayers, ndtr(white[-2])))
        mean = mean if self.common is None else mean + self.common * white[-1]
        return Logits(self.family, mean, None, self.noise)

    def resampled(self, picks: Int[np.ndarray, "process sample"]) -> "Logits":
        """These samples of each process, which has no link."""
        parts: Any = (x if x is None else x[np.arange(len(x))[:, None], picks] for x in self[1:4])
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

    @cached_property
    def effects(self) -> SubjectEffects | None:
        """Any that subjects have beside their curves."""
        return SubjectEffects.of(self.posterior)

    def logits(
        self,
        curve: ByRow,
        variance: ByRow | None,
        x: DesignRows,
        time: Places,
        samples: Any = ALL,
        scores: Scores | None = None,
    ) -> Logits:
        """Add the terms to the rows' latent curve, whoever's it is. Every answer comes through here.

        `scores` are those of each row's subject, for the `effects`. Without them those add nothing.
        """
        total = curve + self.offsets(x, time, samples)
        if self.effects and scores is not None:
            total = total + self.effects.added(scores, x, samples)
        return Logits(self.posterior.family, total, variance, self.posterior.noise[:, samples, None])

    def offsets(
        self, x: DesignRows, time: Places, samples: Any = ALL
    ) -> Float[np.ndarray, "#stage #sample #row"]:
        """The part of the rows' logits that is alike for all subjects: the terms, less any thresholds."""
        return under_imputations(self.posterior, partial(self._offsets, time), x, samples)

    def scores_of(self, subject: Places, samples: Any = ALL) -> Scores | None:
        """Those of fitted subjects, if the model has any. A subject of -1 has zeros."""
        if self.effects is None:
            return None
        return (
            self.effects.scores[:, self.posterior.samples()[samples, None], subject] * (subject >= 0)[:, None]
        )

    def spread(self, logits: Logits, x: DesignRows, is_stranger: Any = True) -> Logits:
        """Add the variance that unknown scores give to the logits of these rows, or of some."""
        if self.effects is None:
            return logits
        loadings = self.effects.loadings(x)
        added = np.einsum("...k,...k", loadings, loadings) * is_stranger
        if logits.common is None:
            return logits._replace(variance=added + cast(ByRow, logits.variance))
        sign = self.posterior.by_process("loading")[..., None]
        return logits._replace(common=np.copysign(np.sqrt(logits.common**2 + added), sign))

    def _offsets(self, time: Places, x: DesignRows, samples: Any) -> np.ndarray:
        family, total = self.posterior.family, np.zeros((1, 1, 1))
        stage = np.arange(family.stages_per_process)[:, None, None]
        for term, columns in self.posterior.terms.columns.items():
            if not term.is_trend:  # That is part of the curve.
                values, flat = term.values(self.posterior.panel, x, stage), np.isin(columns, self._flat)
                if flat.any():
                    levels = np.stack([self._curves[k][:, samples] for k in np.array(columns)[flat]], axis=2)
                    total = total + (np.atleast_2d(values[..., flat]) @ levels)[..., 0]
                for place in np.flatnonzero(~flat):
                    total = total + values[..., place] * self._curves[columns[place]][:, samples][..., time]
                total = total + offset if np.ndim(offset := term.offset(x)) else total
        return total - self._thresholds[:, samples][..., time] if family.cuts else total

    def of_anyone(self, kind: str, x: DesignRows, time: Places) -> Logits:
        """Those of the "population", of the "typical" subject, or of one "new_subject" for each draw."""
        curve, variance, common = (x if x is None else x[..., time] for x in getattr(self, f"_{kind}"))
        scores = self.new_scores if kind == "new_subject" else None
        logits = self.logits(cast(ByRow, curve), variance, x, time, scores=scores)
        if kind != "population":
            return logits
        return self.spread(logits._replace(common=common, stayers=self.posterior.stayer_shares), x)

    @cached_property
    def new_scores(self) -> Scores | None:
        """Those of the one new subject of each draw, if the model has any."""
        generator = self.posterior.generator("new subject's scores")
        return self.effects.drawn(generator, len(self.posterior.samples()), 1) if self.effects else None

    def within(self, logits: Logits, cluster: Int[np.ndarray, "row tier"], time: Places) -> Logits:
        """From the population's logits, a stranger's in these fitted clusters, or in new ones at -1."""
        if np.all(cluster < 0):
            return logits
        posterior = self.posterior
        mean, variance = ClusterCurves.at(posterior.link or posterior, self.times.values).known(cluster, time)
        if logits.common is None:
            rest = logits.variance if logits.variance is None else np.maximum(logits.variance - variance, 0)
            return logits._replace(mean=logits.mean + mean, variance=rest)
        rest = np.sqrt(np.maximum(logits.common**2 - posterior.loaded(variance, 2), 0))
        return logits._replace(
            mean=logits.mean + posterior.loaded(mean), common=np.copysign(rest, logits.common)
        )

    def of_subjects(
        self, subject: Places, x: DesignRows, time: Places, unit: int = 1
    ) -> Iterator[tuple[Places, Logits]]:
        """Those of fitted subjects, in chunks of whole `unit`s of rows, each with its rows' positions."""
        posterior, (who, places) = self.posterior, pd.factorize(subject)
        size = max(1, DRAWN_CELLS // (self._cells * (len(posterior.panel.grid) + len(self.times.new))))
        for start in range(0, len(places), size):
            curves = latent_curves.subject_draws(
                posterior, self.times, places[start : start + size], self.method
            )
            for rows in self.chunks(np.flatnonzero((start <= who) & (who < start + size)), unit):
                curve, scores = curves[:, :, who[rows] - start, time[rows]], self.scores_of(subject[rows])
                yield rows, self.logits(curve, None, x[rows], time[rows], scores=scores)

    def of_observations(self, rows: Places, samples: Int[np.ndarray, " sample"], point: Any = None) -> Logits:
        """Those of fitted rows, at their own points of the grid or at others. Needs `on_grid`."""
        panel = self.posterior.panel
        point = panel.point[rows] if point is None else point
        curve = self.posterior.by_process("Z")[:, samples[:, None], panel.subject[rows], point]
        scores = self.scores_of(panel.subject[rows], samples)
        return self.logits(curve, None, panel.x[rows], point, samples, scores)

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
        """Each column's function. A trend is part of the curves, and is zero here."""
        posterior, found = self.posterior, []
        for column in range(posterior.terms.n_columns):
            if column in posterior.terms.trend_columns:
                found.append(np.zeros((1, 1, 1)))
            elif column in self._flat:
                found.append(column_curve(posterior, column, NO_TIMES)[..., :1].copy())
            else:
                found.append(column_curve(posterior, column, self.times.new)[..., self.times.place])
        return found

    @cached_property
    def _thresholds(self) -> Float[np.ndarray, "stage sample time"]:
        gaps = cast(Cuts, self.posterior.family.cuts).at(self.posterior.panel, self.times.values)
        return gaps.thresholds(self.posterior.by_process("gap_coefficients")[0]).swapaxes(0, 1)

    @cached_property
    def _population(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        common = latent_curves.common_draws(self.posterior, self.times)
        return *latent_curves.population_draws(self.posterior, self.times), common

    @cached_property
    def _typical(self) -> tuple[np.ndarray, None, None]:
        return latent_curves.mean_draws(self.posterior, self.times), None, None

    @cached_property
    def _new_subject(self) -> tuple[np.ndarray, None, None]:
        return latent_curves.new_subject_draws(self.posterior, self.times, self.method), None, None
