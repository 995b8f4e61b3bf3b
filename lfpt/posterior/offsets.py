"""What covariates and shared stages add to a subject's logits, and the covariates at which to take it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from lfpt.data.covariates import setting_columns
from lfpt.data.grid import nearest_point
from lfpt.data.panel import Panel
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times


@dataclass(frozen=True)
class Offsets:
    """The draws of every effect at some times. A trend is not among them: it is part of `mu` and `Z`."""

    record: Record
    times: Times

    def at(self, x: np.ndarray, time: np.ndarray, samples: Any = slice(None)) -> np.ndarray:
        """By stage, sample and row, for rows of `Design.matrix` at positions among the times.

        `x` may have a sample axis before its rows. An axis on which nothing varies has length 1.
        """
        terms, total = self.record.terms, np.zeros((1, 1, 1))
        if terms.n_constant:
            constant = self.record.by_stage("coefficients")[:, samples, : terms.n_constant]
            own = x[..., : terms.n_constant]
            total = constant @ own.T if x.ndim == 2 else np.einsum("psc,src->psr", constant, own)
        for column in terms.varying_columns:
            total = total + self.functions[column][:, samples][..., time] * x[..., column]
        if terms.threshold_columns:
            later = [self.functions[column][0, samples][:, time] for column in terms.threshold_columns]
            total = total + np.stack([np.zeros_like(later[0]), *later])
        return total

    @cached_property
    def functions(self) -> dict[int, np.ndarray]:
        """The curve of each varying or threshold column, by process, sample and time."""
        record, terms, times = self.record, self.record.terms, self.times
        basis, found = terms.basis(np.append(record.panel.grid, times.new)), {}
        root = terms.smooth.remainder_root(times.new)
        for column in (*terms.varying_columns, *terms.threshold_columns):
            own = terms.column == column
            curve = record.by_stage("coefficients")[..., own] @ basis[times.place][:, own].T
            if len(times.new):
                white = record.generator("remainder", column).standard_normal((*curve.shape[:2], len(root)))
                height = record.by_stage("curve_sd")[..., terms.curve[own][-1], None]
                off = times.place >= len(record.panel.grid)
                curve[..., off] += height * (white @ root[times.place[off] - len(record.panel.grid)].T)
            found[column] = curve
        return found


class Cells(NamedTuple):
    """The distinct rows of the design at each time, by ascending time, with the share of subjects at each."""

    time: np.ndarray
    x: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, profiles: np.ndarray) -> "Cells":
        """Count profiles, which are by subject, time and column."""
        time = np.broadcast_to(np.arange(profiles.shape[1])[:, None], (*profiles.shape[:2], 1))
        rows = np.concatenate([time, profiles], axis=-1)
        distinct, counts = np.unique(rows.reshape(-1, rows.shape[-1]), axis=0, return_counts=True)
        return cls(distinct[:, 0].astype(int), distinct[:, 1:], counts / len(profiles))


def profiles(
    panel: Panel, times: np.ndarray, places: np.ndarray | None = None, at: Any = None, option: str = "at="
) -> np.ndarray:
    """Rows of `Design.matrix` by subject and time, for the subjects at `places` or else for all who answered.

    At any time a subject has the covariates of their nearest observation, but for those that `at` sets.
    One who never answered has the average of the others'.
    """
    design, answered = panel.design, np.unique(panel.subject)
    if design is None:
        setting_columns(option, {} if at is None else at, [])
        return np.empty((1 if places is None else len(places), len(times), 0))
    starts = np.searchsorted(panel.subject, np.append(answered, len(panel.subjects)))
    nearest = [a + nearest_point(times, panel.time[a:b]) for a, b in pairwise(starts)]
    table = design.with_setting(design.table, option, {} if at is None else at)
    if design.clocked:
        x = design.matrix(table.iloc[np.ravel(nearest)], np.tile(times, len(answered)))
        x = x.reshape(len(answered), len(times), -1)
    else:
        x = design.matrix(table, panel.time)[np.array(nearest)]
    if places is None:
        return x
    where = np.minimum(np.searchsorted(answered, places), len(answered) - 1)
    return np.where((answered[where] == places)[:, None, None], x[where], x.mean(axis=0))
