"""Quasi-random new subjects for a walk: under each draw, their curves, scores and clusters' effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri
from scipy.stats import qmc

from lfpt.posterior.cluster_curves import ClusterCurves
from lfpt.posterior.draws import Posterior
from lfpt.posterior.latent_curves import own_covariance_draws
from lfpt.posterior.principal_roots import principal_roots
from lfpt.posterior.subject_effects import Scores
from lfpt.posterior.walk import Samples, Walk, sample_runs

# Covariances are drawn for as many samples at a time as have about this many cells.
MATRIX_CELLS = 10_000_000
BITS = 30


class Newcomers(NamedTuple):
    """Fields of `Walkers`, and a uniform number for each, with which to pick covariates."""

    samples: Samples
    curves: Float[np.ndarray, "process time sample walker"] | None
    frailty: Float[np.ndarray, "exit interval sample walker"] | None
    uniform: Float[np.ndarray, " walker"]
    scores: Scores | None


@dataclass(frozen=True)
class Crowd:
    """So many subjects, a power of two. Each has new clusters where `cluster` is -1, or in all tiers.

    They are points of one Sobol sequence, with its first coordinates on the largest components. Each run of
    draws shifts its digits, and each draw flips its signs, so that errors do not add up over the draws.
    """

    walk: Walk
    size: int
    cluster: Int[np.ndarray, " tier"] | None = None

    def runs(self, copies: int = 1) -> Iterator[Newcomers]:
        """For all the samples, in runs that suit a walk of so many copies of each subject."""
        posterior, n_times, clusters = self.walk.posterior, len(self.walk.times.values), self.walk.clusters
        generator, sources = posterior.generator("crowd"), self._sources
        n_curves = sum(each.family.n_processes for each in sources)
        n_shapes, n_exits = clusters.basis.shape[1], len(posterior.panel.absorbing)
        effects = self.walk.predictor.effects if sources else None
        # Covariates, being a stayer, the clusters' hazards, any scores, and then the curves by component.
        n_frail, n_scores = n_shapes * n_exits, len(effects.scores) * effects.size if effects else 0
        sobol = qmc.Sobol(2 + n_frail + n_scores + n_curves * n_times, bits=BITS, seed=generator)
        digits = (sobol.random(self.size).T * 2**BITS).astype(int)
        step = max(1, MATRIX_CELLS // (max(n_curves, 1) * n_times**2))
        for block in np.split(posterior.samples(), range(step, len(posterior.samples()), step)):
            moments = [self._moments(each, block, generator) for each in sources]
            for samples in sample_runs(block, self.size * copies):
                uniform = ((digits ^ generator.integers(2**BITS, size=(len(digits), 1))) + 0.5) / 2**BITS
                normal = ndtri(uniform[2:]).astype(np.float32)
                frail, sloped, white = np.split(normal, [n_frail, n_frail + n_scores])
                curves = frailty = scores = None
                if sources:
                    own = [tuple(x[:, :, samples - block[0]] for x in each) for each in moments]
                    curves = self._curves(own, white, uniform[1], samples)
                if n_frail:
                    sd = np.sqrt(clusters.spreads(self.cluster, samples))
                    roots = clusters.basis[:, None] * (sd * generator.choice([-1, 1], sd.shape))[:, None]
                    frailty = _coloured(roots.astype(np.float32), frail)
                if effects:
                    signs = generator.choice([-1, 1], (len(effects.scores), len(samples), 1, effects.size))
                    scores = signs * sloped.reshape(-1, 1, effects.size, self.size).mT
                yield Newcomers(samples, curves, frailty, uniform[0], scores)

    @property
    def _sources(self) -> list[Posterior]:
        """Any link, and the living."""
        living = self.walk.posterior.living if self.walk.posterior.has_curves else None
        return list(filter(None, [living and living.link, living]))

    def _moments(self, source: Posterior, samples: Samples, generator: np.random.Generator) -> tuple:
        """The means and factors, by process, time and sample."""
        mu, sigma = own_covariance_draws(source, self.walk.times, samples)
        if source.clusters:
            sigma += ClusterCurves.at(source, self.walk.times.values).covariance(self.cluster, samples)
        roots = principal_roots(sigma) * generator.choice([-1, 1], mu.shape)[:, :, None]
        return mu.mT[..., None].astype(np.float32), roots.swapaxes(1, 2).astype(np.float32)

    def _curves(
        self, moments: list[tuple], white: np.ndarray, uniform: np.ndarray, samples: Samples
    ) -> np.ndarray:
        living, (mu, roots) = self.walk.posterior.living, moments[-1]
        white = white.reshape(mu.shape[1], -1, self.size)
        curves = _coloured(roots, white[:, -len(mu) :])
        curves += mu
        if living.link:
            loading = living.by_process("loading")[:, None, samples, None].astype(np.float32)
            curves += loading * _coloured(moments[0][1], white[:, :1])
        if living.model.stayers:
            curves += living.new_shifts(uniform, samples).astype(np.float32)
        return curves


def _coloured(roots: Float[np.ndarray, "process time sample rank"], white: np.ndarray) -> np.ndarray:
    """`white` is by rank, process and subject."""
    white = np.ascontiguousarray(white.reshape(roots.shape[-1], len(roots), -1).swapaxes(0, 1))
    return (roots.reshape(len(roots), -1, roots.shape[-1]) @ white).reshape(*roots.shape[:-1], -1)
