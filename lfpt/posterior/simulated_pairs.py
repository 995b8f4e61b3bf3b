"""The population's tables for pairs of times, where covariates or shared stages leave no closed form.

Each draw gets a quasi-random sample of subjects, whose probabilities are multiplied and averaged.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from lfpt.posterior.offsets import Offsets, profiles
from lfpt.posterior.quadrature import level_probabilities
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times
from lfpt.posterior.signals import covariance_draws

SUBJECTS = 1_024
SAMPLES = 500


def needs_simulation(record: Record) -> bool:
    """Whether the stages' logits are other than independent normals over the population."""
    return record.structure.is_shared or record.panel.design is not None


def simulated_tables(
    record: Record, times: Times, first: np.ndarray, second: np.ndarray
) -> Iterator[np.ndarray]:
    """Each draw's chances by pair, first level and second level. The pairs are positions among the times."""
    record, size, n_levels = record.thinned(SAMPLES), len(times.values), len(record.panel.levels)
    generator, offsets = record.generator("simulated pairs"), Offsets(record, times)
    x, (mu, sigma) = profiles(record.panel, times.values), covariance_draws(record, times, record.samples())
    # The first coordinate picks a subject's covariates. The next ones go to the largest components.
    points = qmc.Sobol(1 + len(mu) * size, seed=generator).random(SUBJECTS)
    (starts, start), time = np.unique(first, return_inverse=True), np.tile(np.arange(size), len(x))
    for sample, noise in enumerate(record.by_stage("noise").T):
        uniforms = np.clip((points + generator.random(points.shape[1])) % 1, 1e-12, 1 - 1e-12)
        variances, vectors = np.linalg.eigh(sigma[:, sample])
        factor = (vectors * np.sqrt(np.maximum(variances, 0))[:, None])[..., ::-1]
        white = ndtri(uniforms[:, 1:]).reshape(SUBJECTS, size, len(mu)).transpose(2, 0, 1)
        offset = offsets.at(np.concatenate(x), time, [sample]).reshape(-1, len(x), size)
        logits = mu[:, sample, None] + white @ factor.mT + offset[:, (uniforms[:, 0] * len(x)).astype(int)]
        chances = level_probabilities(logits, noise[:, None, None])
        products = chances[:, starts].reshape(SUBJECTS, -1).T @ chances.reshape(SUBJECTS, -1) / SUBJECTS
        yield products.reshape(len(starts), n_levels, size, n_levels)[start, :, second]
