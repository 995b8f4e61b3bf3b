"""The Taylor expansion behind `approximate_moments`, for a model with a link or with stayers."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from lfpt.models.stayers import mixed
from lfpt.posterior.draws import Posterior
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.requests import Times

SAMPLES = 500


def expanded(
    posterior: Posterior, times: Times
) -> tuple[Float[np.ndarray, "sample time level"], Float[np.ndarray, "sample time time"]]:
    """The levels' probabilities to second order, and the covariance of two responses to first order."""
    posterior, family = posterior.thinned(SAMPLES), posterior.family
    mu, own = covariance_draws(posterior, times, posterior.samples())
    common, loading, position = np.zeros(own.shape[1:]), np.zeros((1, 1, 1, 1)), np.arange(family.n_levels)
    if posterior.link:
        common = covariance_draws(posterior.link, times, posterior.samples())[1][0]
        loading = posterior.by_process("loading")[..., None, None]
    seen, yes = (x[:, None, None] for x in family.outcomes(position))
    chance, levels = expit(mu)[..., None], family.level_probabilities(mu, np.zeros((1, 1, 1)))
    # The first and second derivatives of each level's log probability in each stage's logit.
    slope, bend = seen * (yes - chance), seen * chance * (chance - 1)
    variance = (own.diagonal(0, -2, -1) + posterior.noise[..., None])[..., None]
    along_link = np.sum(loading * slope, axis=0) ** 2 + np.sum(loading**2 * bend, axis=0)
    curvature = (
        np.sum(variance * (slope**2 + bend), axis=0) + common.diagonal(0, 1, 2)[..., None] * along_link
    )
    rise = (levels * slope) @ position
    link_rise = np.sum(loading[..., 0] * rise, axis=0)
    covariance = (
        np.einsum("psa,psab,psb->sab", rise, own, rise) + link_rise[..., None] * common * link_rise[:, None]
    )
    levels = levels * (1 + curvature / 2)
    if (shares := posterior.stayer_shares) is None:
        return levels, covariance
    movers, levels = levels @ position, mixed(levels, shares)
    products = (1 - shares.sum(axis=-1, keepdims=True)) * (covariance + movers[..., None] * movers[:, None])
    mean = levels @ position
    return levels, products + shares[..., 1:] * position[-1] ** 2 - mean[..., None] * mean[:, None]
