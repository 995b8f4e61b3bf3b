"""One subject's curve given their responses, under each draw of the population."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lfpt._util.sharing import one_blas_thread
from lfpt.posterior.expectation_propagation import Conditional, Responses, condition, integrate
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.predictor import Design, Places, Predictor


class Observations(NamedTuple):
    """Responses of one subject: each one's position among the times, its level and its design."""

    time: Places
    level: Places
    x: Design


class Population(Predictor):
    """A predictor that keeps `mu` and the whole of `Sigma` at its times."""

    def given(self, seen: Observations, wanted: Places) -> Conditional:
        """A curve given the responses, with a process axis first. `wanted` are positions among the times."""
        parts = [condition(*process, wanted) for process in self._processes(seen)]
        return Conditional(*map(np.stack, zip(*parts, strict=True)))

    def log_probability(self, seen: Observations) -> Float[np.ndarray, "process sample"]:
        """That of the responses, with the subject's curve integrated out."""
        return np.stack([integrate(*process) for process in self._processes(seen)])

    def _processes(self, seen: Observations) -> Iterator[tuple[Any, Any, Any, Responses]]:
        family, (mu, sigma) = self.posterior.family, self._moments
        terms = self.logits(np.zeros((*mu.shape[:2], len(seen.time))), None, seen.x, seen.time)
        reached, yes = family.outcomes(seen.level)
        stages, rows = np.nonzero(reached)
        with one_blas_thread():
            for process, noise in enumerate(terms.noise[..., 0]):
                stage, row = (x[stages // family.stages_per_process == process] for x in (stages, rows))
                responses = Responses(seen.time[row], yes[stage, row], terms.mean[stage, :, row].T)
                yield mu[process], sigma[process], noise, responses

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return covariance_draws(self.posterior, self.times, self.posterior.samples())
