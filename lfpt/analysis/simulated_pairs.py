"""The population's tables for pairs of times, where the model leaves no closed form.

Each draw gets a quasi-random sample of subjects, whose probabilities are multiplied and averaged.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri
from scipy.stats import qmc

from lfpt.models.stayers import mixed
from lfpt.posterior.draws import Posterior
from lfpt.posterior.lagged_curves import TABLE_SAMPLES, LaggedCurves, needs_walk
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.predictor import Places, Predictor
from lfpt.posterior.profiles import profiles
from lfpt.posterior.requests import Times
from lfpt.posterior.subject_effects import SubjectEffects
from lfpt.posterior.walked_pairs import population_tables

SUBJECTS = 1_024
SAMPLES = 500


def needs_simulation(posterior: Posterior) -> bool:
    """Whether the stages' logits are other than independent normals over the population, or levels absorb."""
    return (
        posterior.family.has_link
        or bool(posterior.model.stayers or posterior.model.absorbing)
        or not is_normal(posterior)
    )


def is_normal(posterior: Posterior) -> bool:
    """Whether the stages' logits are those of their processes, with no covariate, threshold or level."""
    has_terms = not all(x.is_trend for x in posterior.model.terms)
    return posterior.family.stages_per_process == 1 and not has_terms and not SubjectEffects.of(posterior)


def simulated_tables(
    posterior: Posterior, times: Times, first: Places, second: Places
) -> Iterator[Float[np.ndarray, "pair level level"]]:
    """Each draw's chances. The pairs are positions among the times."""
    if posterior.model.absorbing:
        yield from population_tables(posterior, times.values, first, second)
        return
    if needs_walk(posterior):
        numbers, place = np.unique(times.values, return_inverse=True)
        yield from LaggedCurves(posterior.thinned(TABLE_SAMPLES), numbers).population_tables(
            place[first], place[second]
        )
        return
    posterior, size, n_levels = posterior.thinned(SAMPLES), len(times.values), len(posterior.panel.levels)
    generator, predictor = posterior.generator("simulated pairs"), Predictor(posterior, times)
    x = profiles(posterior.panel, times.values)
    mu, sigma = covariance_draws(posterior, times, posterior.samples())
    if posterior.link:
        sigma = np.concatenate([covariance_draws(posterior.link, times, posterior.samples())[1], sigma])
    # The first coordinate picks a subject's covariates. The next ones go to any scores, and then to the
    # largest components.
    sets, n_scores = (len(effects.scores), effects.size) if (effects := predictor.effects) else (0, 0)
    points = qmc.Sobol(1 + sets * n_scores + len(sigma) * size, seed=generator).random(SUBJECTS)
    (starts, start), time = np.unique(first, return_inverse=True), np.tile(np.arange(size), SUBJECTS)
    for sample in posterior.samples():
        uniforms = np.clip((points + generator.random(points.shape[1])) % 1, 1e-12, 1 - 1e-12)
        variances, vectors = np.linalg.eigh(sigma[:, sample])
        factor = (vectors * np.sqrt(np.maximum(variances, 0))[:, None])[..., ::-1]
        scores, white = np.hsplit(ndtri(uniforms[:, 1:]), [sets * n_scores])
        scores = scores.reshape(SUBJECTS, sets, 1, n_scores).repeat(size, axis=0).transpose(1, 2, 0, 3)
        deviations = white.reshape(SUBJECTS, size, len(sigma)).transpose(2, 0, 1) @ factor.mT
        curves = (mu[:, sample, None] + deviations[-len(mu) :]).reshape(len(mu), 1, -1)
        if posterior.link:
            curves += posterior.loaded(deviations[0].reshape(1, 1, -1), samples=[sample])
        own = x[(uniforms[:, 0] * len(x)).astype(int)].reshape(len(time), x.shape[-1])
        logits = predictor.logits(curves, None, own, time, [sample], scores)
        chances = logits.probabilities().reshape(SUBJECTS, size, -1)
        products = chances[:, starts].reshape(SUBJECTS, -1).T @ chances.reshape(SUBJECTS, -1) / SUBJECTS
        tables = products.reshape(len(starts), n_levels, size, n_levels)[start, :, second]
        if (shares := posterior.stayer_shares) is not None:  # A stayer's pair is at an end of the table.
            tables = mixed(tables.reshape(len(tables), -1), shares[sample]).reshape(tables.shape)
        yield tables
