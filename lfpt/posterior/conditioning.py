"""One subject's curve given their responses, under each draw of the population."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from lfpt._util.sharing import one_blas_thread
from lfpt.models.stayers import Stayers, picked_kinds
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
from lfpt.posterior.row_latents import Problem, over_rows
from lfpt.posterior.subject_effects import Scores, SubjectEffects

# The link leaves no closed form for a forecast, which takes so many curves for each picked sample.
LINKED_CURVES = 4
# Linked stages are conditioned for as many samples at a time as have about this many covariances.
JOINT_CELLS = 8_000_000
# A covariance may lack full rank. This share of its trace on the diagonal lets it be factored.
RIDGE = 1e-8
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

    def drawn(
        self, seen: Observations, wanted: Places, picks: Places, size: int, generator: np.random.Generator
    ) -> tuple[Float[np.ndarray, "process time pick curve"], Scores | None]:
        """Under each picked sample, so many whole curves in opposite pairs, with any scores."""
        family, (mean, covariance) = self.posterior.family, self.jointly(seen, wanted)
        ridge = RIDGE * (1 + covariance.trace(0, -2, -1))[..., None, None] * np.eye(mean.shape[-1])
        white = generator.standard_normal((len(mean), len(picks), mean.shape[-1], size // 2))
        roots = np.linalg.cholesky(covariance + ridge)[:, picks]
        values = mean[:, picks, :, None] + roots @ np.concatenate([white, -white], -1)
        curves, scores = np.split(values, [len(wanted) * family.n_processes // len(mean)], axis=2)
        curves = np.moveaxis(curves, 1, 2).reshape(family.n_processes, len(wanted), len(picks), size)
        if self.posterior.model.stayers:
            shares = cast(np.ndarray, self.given(seen, wanted[:0]).stayers)[picks]
            curves += Stayers.of(family).shift(picked_kinds(shares, generator.random(curves.shape[2:])))
        return curves, scores.mT if self.effects else None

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


class EffectsPopulation(Population):
    """Where subjects have effects beside their curves, responses tell of their scores too."""

    def jointly(self, seen: Observations, wanted: Places) -> Joint:
        """The scores follow the curve."""

        def solve(problem: Problem) -> Conditional:
            return condition_jointly(
                *problem[:-1], self._with_scores(problem, problem.wanted.T.reshape(1, -1))
            )

        found = self._solved(seen, wanted, solve)
        return found[1][:, :, 0], found[2][:, :, 0]

    def _movers_given(self, seen: Observations, wanted: Places) -> Conditional:
        """By set, sample and wanted time: the curves of the set's processes, and then the scores."""
        times, place = np.unique(wanted, return_inverse=True)
        log_probability, mean, variance = self._solved(
            seen,
            times,
            lambda problem: condition_jointly(*problem[:-1], self._with_scores(problem, problem.wanted)),
        )
        return Conditional(log_probability, mean[:, :, place], variance[:, :, place])

    def _movers_log_probability(self, seen: Observations) -> np.ndarray:
        return self._solved(seen, seen.time[:0], lambda problem: (integrate(*problem[:-1]),))[0]

    def _movers_forecast(
        self, given: Conditional, x: DesignRows, wanted: Places, picks: Picks, generator: np.random.Generator
    ) -> tuple[Logits, np.ndarray]:
        loadings = self._effects.loadings(x)
        loadings = np.moveaxis(loadings.reshape(len(given.mean), -1, *loadings.shape[1:]), 1, -2)
        own = np.broadcast_to(np.eye(size := loadings.shape[-2]), (*loadings.shape[:-1], size))
        weights = np.concatenate([own, loadings], axis=-1)
        mean, covariance = (weights @ given.mean[..., None])[..., 0], weights @ given.variance @ weights.mT
        return super()._movers_forecast(self._as_curves(given, mean, covariance), x, wanted, picks, generator)

    def _as_curves(self, given: Conditional, mean: np.ndarray, covariance: np.ndarray) -> Conditional:
        """Moments by set, sample, row and process, in the form that a subject's curve alone has."""
        return given._replace(mean=mean[..., 0], variance=np.maximum(covariance[..., 0, 0], 0))

    def _solved(
        self, seen: Observations, wanted: Places, solve: Callable[[Problem], tuple[np.ndarray, ...]]
    ) -> list[np.ndarray]:
        """Each of the function's results, by set and sample."""
        is_item, runs = bool(self.posterior.model.item), dict[int, list[tuple[np.ndarray, ...]]]()
        # The stages of an item's response share its error, which a repeat of the row does not.
        kind = (
            np.arange(len(seen.x)) if is_item else np.unique(seen.x, return_inverse=True, axis=0)[1].ravel()
        )
        for number, problem, row, loadings in self._problems(seen, wanted):
            runs.setdefault(number, []).extend(map(solve, over_rows(problem, kind[row], loadings, is_item)))
        sets = [map(np.concatenate, zip(*each, strict=True)) for each in runs.values()]
        return [np.stack(each) for each in zip(*sets, strict=True)]

    def _problems(
        self, seen: Observations, wanted: Places
    ) -> Iterator[tuple[int, Problem, Places, np.ndarray]]:
        """Each set's of the curve alone, with its yes/no rows' observations and loadings."""
        family, loadings = self.posterior.family, self._effects.loadings(seen.x)
        stage, row = np.nonzero(family.outcomes(seen.level)[0])
        for process, parts in enumerate(self._processes(seen)):
            own = row[stage // family.stages_per_process == process]
            yield process, Problem(*parts, wanted[:, None]), own, loadings[process][:, own]

    def _with_scores(self, problem: Problem, sets: np.ndarray) -> np.ndarray:
        scores = problem.mu.shape[1] + np.arange(-self._effects.size, 0)
        return np.hstack([sets, np.tile(scores, (len(sets), 1))])

    @property
    def _effects(self) -> SubjectEffects:
        return cast(SubjectEffects, self.effects)


class LinkedEffectsPopulation(EffectsPopulation, LinkedPopulation):
    """Linked stages have their scores in common."""

    def _as_curves(self, given: Conditional, mean: np.ndarray, covariance: np.ndarray) -> Conditional:
        return given._replace(mean=mean[0], variance=covariance[0])

    def _problems(
        self, seen: Observations, wanted: Places
    ) -> Iterator[tuple[int, Problem, Places, np.ndarray]]:
        stage, row = np.nonzero(self.posterior.family.outcomes(seen.level)[0])
        loadings = self._effects.loadings(seen.x).swapaxes(0, 1)[:, stage, row]
        for problem in map(Problem._make, self._joint(seen, wanted)):
            own, loadings = np.split(loadings, [len(problem.mu)])
            yield 0, problem, row, own


def population_at(posterior: Posterior, times: Times) -> Population:
    """The one that suits the posterior."""
    if SubjectEffects.of(posterior):
        return (LinkedEffectsPopulation if posterior.link else EffectsPopulation)(posterior, times)
    return (LinkedPopulation if posterior.link else Population)(posterior, times)
