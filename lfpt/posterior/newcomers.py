"""Quasi-random new subjects for a walk through lagged responses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import qmc

from lfpt.posterior.crowd import BITS, MATRIX_CELLS
from lfpt.posterior.draws import Posterior
from lfpt.posterior.lag_walk import People, Samples
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.predictor import Predictor
from lfpt.posterior.principal_roots import principal_roots

# So many coordinates are quasi-random. Later ones belong to small components.
MOST_COORDINATES = 64


@dataclass(frozen=True)
class Newcomers:
    """Movers in new clusters: for each owner of a route, so many pairs with opposite curves and slopes.

    They are points of one Sobol sequence, with its first coordinates on the largest components. Each draw
    shifts its digits afresh, so that errors do not add up over the draws.
    """

    predictor: Predictor
    n_owners: int
    pairs: int

    def people(self, runs: list[Samples]) -> Iterator[People]:
        """For these runs of consecutive draws."""
        posterior, effects = self.predictor.posterior, self.predictor.effects
        generator, n_times = posterior.generator("newcomers"), len(self.predictor.times.values)
        n_curves, size = posterior.family.n_processes + bool(posterior.link), self.n_owners * self.pairs
        sets, n_scores = (len(effects.scores), effects.size) if effects else (0, 0)
        # The curves' first components, then the scores, and then the other components.
        order = np.r_[:n_curves, -sets * n_scores : 0, n_curves : n_curves * n_times]
        sobol = qmc.Sobol(min(len(order), MOST_COORDINATES), bits=BITS, seed=generator)
        digits = (sobol.random_base2((size - 1).bit_length())[:size].T * 2**BITS).astype(np.int32)
        step = max(1, MATRIX_CELLS // (n_curves * n_times**2 * len(runs[0])))
        for block in (runs[start : start + step] for start in range(0, len(runs), step)):
            samples = np.concatenate(block)
            mu, roots = self._moments(posterior, samples)
            common = self._moments(posterior.link, samples)[1] if posterior.link else None
            for run in block:
                white, at = np.empty((len(run), len(order), size), np.float32), run - samples[0]
                shifts = generator.integers(2**BITS, size=(len(run), sobol.d, 1), dtype=np.int32)
                white[:, order[: sobol.d]] = ndtri(
                    ((generator.permutation(digits, 1) ^ shifts) + 0.5) / 2**BITS
                )
                white[:, order[sobol.d :]] = generator.standard_normal(
                    (len(run), len(order) - sobol.d, size), np.float32
                )
                first, rest = np.split(white, [n_curves * n_times], axis=1)
                own = np.ascontiguousarray(
                    np.moveaxis(first.reshape(len(run), n_times, n_curves, size), 2, 0)
                )
                apart = roots[:, at] @ own[-len(mu) :]
                if common is not None:
                    apart += posterior.loaded(common[:, at] @ own[:1], samples=run)
                curves = self._paired(apart)
                curves += mu[:, at].mT[:, None, None]
                scores = rest.reshape(len(run), sets, n_scores, size).swapaxes(0, 1)
                yield People(run, curves, self._paired(scores) if effects else None)

    def _moments(
        self, source: Posterior, samples: Samples
    ) -> tuple[Float[np.ndarray, "process sample time"], Float[np.ndarray, "process sample time rank"]]:
        mu, sigma = covariance_draws(source, self.predictor.times, samples)
        return mu.astype(np.float32), principal_roots(sigma).astype(np.float32)

    def _paired(
        self, values: Float[np.ndarray, "process sample value point"]
    ) -> Float[np.ndarray, "process owner curve value sample"]:
        own = np.ascontiguousarray(values.transpose(0, 3, 2, 1))
        own = own.reshape(len(own), self.n_owners, self.pairs, *own.shape[2:])
        return np.concatenate([own, -own], axis=2)
