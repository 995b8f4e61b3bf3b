"""The population's draws at some times, to condition one subject's curve on their responses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lfpt.data.stages import stage_outcomes
from lfpt.posterior.offsets import Offsets
from lfpt.posterior.propagation import Conditional, Responses, condition, integrate
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times
from lfpt.posterior.signals import covariance_draws
from lfpt.sampling.sharing import one_blas_thread


class Observations(NamedTuple):
    """Responses of one subject: each one's position among a population's times, its level and its design."""

    time: np.ndarray
    level: np.ndarray
    x: np.ndarray


@dataclass(frozen=True)
class Population:
    """`mu`, `Sigma` and the effects at these times, for every draw of the record."""

    record: Record
    times: Times

    @cached_property
    def offsets(self) -> Offsets:
        """The effects."""
        return Offsets(self.record, self.times)

    def given(self, seen: Observations, wanted: np.ndarray) -> Conditional:
        """A curve given the responses, with a process axis first. `wanted` are positions among the times."""
        parts = [condition(*process, wanted) for process in self._processes(seen)]
        return Conditional(*map(np.stack, zip(*parts, strict=True)))

    def log_probability(self, seen: Observations) -> np.ndarray:
        """That of the responses, by process and sample, with the subject's curve integrated out."""
        return np.stack([integrate(*process) for process in self._processes(seen)])

    def _processes(
        self, seen: Observations
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Responses]]:
        record, (mu, sigma) = self.record, self._moments
        reached, yes = stage_outcomes(seen.level, len(record.panel.levels))
        offsets = np.broadcast_to(self.offsets.at(seen.x, seen.time), (len(yes), mu.shape[1], len(seen.time)))
        stage, row = np.nonzero(reached)
        with one_blas_thread():
            for process, noise in enumerate(record.by_stage("noise")):
                own = stage == process if record.has_stages else np.s_[:]
                at = stage[own], row[own]
                responses = Responses(seen.time[at[1]], yes[at], offsets[at[0], :, at[1]].T)
                yield mu[process], sigma[process], noise, responses

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return covariance_draws(self.record, self.times, self.record.samples())
