"""One subject's curve given their responses, under each draw of the population."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from lfpt._util.sharing import one_blas_thread
from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.expectation_propagation import (
    Conditional,
    Responses,
    condition,
    condition_jointly,
    integrate,
)
from lfpt.posterior.latent_curves import own_covariance_draws
from lfpt.posterior.predictor import DesignRows, Logits, Places, Predictor
from lfpt.posterior.requests import Times

# The link leaves no closed form for a forecast, which takes so many curves for each picked sample.
LINKED_CURVES = 4
# Linked stages are conditioned for as many samples at a time as have about this many covariances.
JOINT_CELLS = 8_000_000
# Samples, for each set of processes that is independent of the others.
Picks = Int[np.ndarray, "set sample"]
Joint = tuple[Float[np.ndarray, "set sample value"], Float[np.ndarray, "set sample value value"]]


class Observations(NamedTuple):
    """Responses of one subject: each one's position among the times, its level and its design.

    `cluster` is the subject's fitted cluster in each tier, or -1 for a new one. All are new by default.
    """

    time: Places
    level: Places
    x: DesignRows
    cluster: Int[np.ndarray, " tier"] | None = None

    def first(self, size: int) -> "Observations":
        """So many of them."""
        return self._replace(time=self.time[:size], level=self.level[:size], x=self.x[:size])


class Given(NamedTuple):
    """A subject's curve were they a mover, their responses' log probability, and their `Logits.stayers`."""

    movers: Conditional
    log_probability: Float[np.ndarray, "set sample"]
    stayers: Float[np.ndarray, "sample 1 2"] | None


class _Moments:
    """Those of each process's own curve, before any response."""

    def __init__(self, posterior: Posterior, times: Times) -> None:
        self._mu, self._sigma = own_covariance_draws(posterior, times, posterior.samples())
        self._clusters, self._totals = ClusterCurves.at(posterior, times.values), dict[bytes, np.ndarray]()

    def within(self, cluster: Int[np.ndarray, " tier"] | None) -> tuple[np.ndarray, np.ndarray]:
        """Fitted clusters add to the mean, and new ones to the covariance."""
        if not self._clusters.basis.size:
            return self._mu, self._sigma
        cluster = np.full(self._clusters.sd.shape[2], -1) if cluster is None else cluster
        if (key := (cluster < 0).tobytes()) not in self._totals:
            self._totals[key] = self._sigma + self._clusters.covariance(cluster)
        return self._mu + self._clusters.fitted(cluster), self._totals[key]


class Population(Predictor):
    """A predictor that keeps `mu` and the whole of `Sigma` at its times."""

    def given(self, seen: Observations, wanted: Places) -> Given:
        """A curve given the responses. `wanted` are positions among the times."""
        movers = self._movers_given(seen, wanted)
        movers = movers._replace(log_probability=movers.log_probability + self._remainder(seen))
        return Given(movers, *self._with_stayers(seen, movers.log_probability))

    def log_probability(self, seen: Observations) -> Float[np.ndarray, "set sample"]:
        """That of the responses, with the subject's curve integrated out."""
        return self._with_stayers(seen, self._movers_log_probability(seen) + self._remainder(seen))[0]

    def forecast(
        self, given: Given, x: DesignRows, wanted: Places, picks: Picks, generator: np.random.Generator
    ) -> tuple[Logits, Logits]:
        """The rows' logits under the picked samples: with the curve unknown, and with a draw of it."""
        logits, samples = self._movers_forecast(given.movers, x, wanted, picks, generator)
        logits = logits if given.stayers is None else logits._replace(stayers=given.stayers[samples])
        return logits, logits.drawn(generator.standard_normal((len(picks) + 2, len(samples), 1)))

    def jointly(self, seen: Observations, wanted: Places) -> Joint:
        """A mover's whole curve at the wanted times, given the responses."""
        parts = [condition_jointly(*process, wanted[None]) for process in self._processes(seen)]
        return np.stack([x.mean[:, 0] for x in parts]), np.stack([x.variance[:, 0] for x in parts])

    def _terms(self, seen: Observations) -> Logits:
        """The rows' logits were the curve zero."""
        return self.logits(np.zeros((*self.posterior.noise.shape, len(seen.time))), None, seen.x, seen.time)

    def _remainder(self, seen: Observations) -> Float[np.ndarray, " sample"]:
        """The part of the log probability that the yes/no rows lack, and that no curve moves."""
        return self.posterior.family.log_remainder(self._terms(seen).mean, seen.level).sum(axis=-1)

    def _with_stayers(self, seen: Observations, of_movers: np.ndarray) -> tuple[np.ndarray, Any]:
        if (shares := self.posterior.stayer_shares) is None:
            return of_movers, None
        could = [np.all(seen.level == end) for end in (0, self.posterior.family.n_levels - 1)]
        with np.errstate(divide="ignore"):
            stayers = np.log(shares[:, 0] * could)
            total = np.logaddexp(np.logaddexp(*stayers.T), np.log1p(-shares.sum(axis=(1, 2))) + of_movers)
        return total, np.exp(stayers - total.T)[:, None]

    def _movers_given(self, seen: Observations, wanted: Places) -> Conditional:
        """With a process axis first."""
        parts = [condition(*process, wanted) for process in self._processes(seen)]
        return Conditional(*map(np.stack, zip(*parts, strict=True)))

    def _movers_log_probability(self, seen: Observations) -> np.ndarray:
        return np.stack([integrate(*process) for process in self._processes(seen)])

    def _movers_forecast(
        self, given: Conditional, x: DesignRows, wanted: Places, picks: Picks, generator: np.random.Generator
    ) -> tuple[Logits, np.ndarray]:
        """The logits, and the first set's sample behind each of theirs."""
        return self.logits(given.mean, given.variance, x, wanted).resampled(picks), picks[0]

    def _processes(self, seen: Observations) -> Iterator[tuple[Any, Any, Any, Responses]]:
        family, terms, (mu, sigma) = (
            self.posterior.family,
            self._terms(seen),
            self._moments.within(seen.cluster),
        )
        reached, yes = family.outcomes(seen.level)
        stages, rows = np.nonzero(reached)
        with one_blas_thread():
            for process, noise in enumerate(terms.noise[..., 0]):
                stage, row = (x[stages // family.stages_per_process == process] for x in (stages, rows))
                responses = Responses(seen.time[row], yes[stage, row], terms.mean[stage, :, row].T)
                yield mu[process], sigma[process], noise, responses

    @cached_property
    def _moments(self) -> _Moments:
        return _Moments(self.posterior, self.times)


class LinkedPopulation(Population):
    """Linked stages are conditioned together, as one curve over pairs of a stage and a time."""

    def jointly(self, seen: Observations, wanted: Places) -> Joint:
        """As one set, by stage and then by time."""
        parts = [
            condition_jointly(*each[:-1], each[-1].T.reshape(1, -1)) for each in self._joint(seen, wanted)
        ]
        _, mean, covariance = map(np.concatenate, zip(*parts, strict=True))
        return mean.swapaxes(0, 1), covariance.swapaxes(0, 1)

    def _movers_given(self, seen: Observations, wanted: Places) -> Conditional:
        """`mean` is by sample, wanted time and stage, and `variance` has the stages twice."""
        parts = [condition_jointly(*each) for each in self._joint(seen, wanted)]
        found = Conditional(*map(np.concatenate, zip(*parts, strict=True)))
        return found._replace(log_probability=found.log_probability[None])

    def _movers_forecast(
        self, given: Conditional, x: DesignRows, wanted: Places, picks: Picks, generator: np.random.Generator
    ) -> tuple[Logits, np.ndarray]:
        variances, vectors = np.linalg.eigh(given.variance)
        roots, samples = vectors * np.sqrt(np.maximum(variances, 0))[..., None, :], picks[0]
        white = generator.standard_normal((LINKED_CURVES // 2, len(samples), 1, roots.shape[-1]))
        curves = given.mean[samples] + (roots[samples] @ np.concatenate([white, -white])[..., None])[..., 0]
        curves = np.moveaxis(curves.reshape(-1, *curves.shape[2:]), -1, 0)
        samples = np.tile(samples, LINKED_CURVES)
        return self.logits(curves, None, x, wanted, samples), samples

    def _movers_log_probability(self, seen: Observations) -> np.ndarray:
        return np.concatenate([integrate(*each[:-1]) for each in self._joint(seen, seen.time[:0])])[None]

    def _joint(self, seen: Observations, wanted: Places) -> Iterator[tuple[Any, Any, Any, Responses, Any]]:
        """For runs of samples: the moments at the pairs that are seen or wanted, the rows, and the wanted."""
        family, terms, size = self.posterior.family, self._terms(seen), len(self.times.values)
        (mu, sigma), (shift, common) = (each.within(seen.cluster) for each in (self._moments, self._common))
        mu = mu + self.posterior.loaded(shift)
        reached, yes = family.outcomes(seen.level)
        stage, row = np.nonzero(reached)
        pairs = np.append(stage * size + seen.time[row], np.arange(family.n_stages) * size + wanted[:, None])
        pairs, place = np.unique(pairs, return_inverse=True)
        (own, time), places = np.divmod(pairs, size), place[len(row) :].reshape(-1, family.n_stages)
        step = max(1, JOINT_CELLS // max(1, len(pairs) ** 2))
        with one_blas_thread():
            for at in (slice(start, start + step) for start in range(0, mu.shape[1], step)):
                loading = self.posterior.by_process("loading")[own, at].T
                joint = loading[..., None] * common[0][at, time[:, None], time] * loading[:, None]
                for each, of_stage in enumerate(sigma):
                    block = np.flatnonzero(own == each)
                    joint[:, block[:, None], block] += of_stage[at, time[block, None], time[block]]
                responses = Responses(place[: len(row)], yes[stage, row], terms.mean[stage, at, row].T)
                yield mu[own, at, time].T, joint, terms.noise[stage, at, 0].T, responses, places

    @cached_property
    def _common(self) -> _Moments:
        return _Moments(cast(Posterior, self.posterior.link), self.times)


def population_at(posterior: Posterior, times: Times) -> Population:
    """The one that suits the posterior."""
    return (LinkedPopulation if posterior.link else Population)(posterior, times)
