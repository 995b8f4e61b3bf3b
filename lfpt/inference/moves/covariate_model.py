"""The regressions of the incomplete covariates, given their imputed values.

A logistic question is Gaussian given Polya-Gamma weights, so all have one draw: the spreads and then the
coefficients with the subjects' levels integrated out, and then those.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.ops import segment_sum
from jaxtyping import Array, Float, Key

from lfpt._util.linalg import draw_gaussian, weighted_gram
from lfpt.inference import streams
from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.polya_gamma import polya_gamma
from lfpt.models.imputation import Regressions

TRIES = 6


def starting_sites(key: Key[Array, ""], model: Regressions) -> dict[str, Array]:
    """The plain fill, and regressions that know nothing."""
    sites = {name: jnp.zeros(each.shape()) for name, each in model.latents().items()}
    sd = random.uniform(key, sites["covariate_sd"].shape, float, 0.4, 1.2)
    return sites | {"covariate_sd": sd, "imputed": jnp.asarray(model.start, float)}


def start_walks(model: Regressions) -> ProposalState:
    """A proposal for each question's spreads."""
    return jax.tree.map(lambda x: jnp.stack([x] * len(model.uses)), ProposalState.start(2))


def draw_regressions(
    key: Key[Array, ""], sites: dict[str, Array], model: Regressions, walks: ProposalState, gain: Array
) -> tuple[dict[str, Array], ProposalState]:
    """All the questions at once, since they are independent given their answers."""
    weight_key, key = random.split(key)
    answers, weight, pull = gaussian_answers(weight_key, sites, model)
    predictors = model.predictors(answers)

    def by_subject(rows: Array) -> Array:
        return segment_sum(rows, model.subject, model.n_subjects, indices_are_sorted=True)

    def draw_one(keys: Array, white: Array, sd: Array, walk: Any, rows: Any, form: Any) -> tuple[Any, ...]:
        (weight, pull), (uses, size, is_number, has_levels) = rows, form
        x = predictors * uses * size
        residual = pull - weight * (x @ white)
        totals, residuals, squares = by_subject(weight), by_subject(residual), residual @ residual

        def log_density(point: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            sd = jnp.exp(point)
            precision, spread = jnp.where(is_number, sd[0] ** -2, 1.0), has_levels * sd[1]
            value = is_number * (-weight.sum() * point[0] - precision * squares / 2)
            value += log_levels(1 + spread**2 * precision * totals, spread * precision * residuals)
            return value + jnp.sum(point - sd / size), (sd, precision, spread)

        (sd, precision, spread), walk = metropolis(keys[0], log_density, jnp.log(sd), walk, gain, TRIES)
        weight, pull = precision * weight, precision * pull
        own = 1 + spread**2 * precision * totals
        across, linear = spread * by_subject(weight[:, None] * x), spread * by_subject(pull)
        gram = jnp.eye(len(white)) + weighted_gram(x, weight) - weighted_gram(across, 1 / own)
        white = draw_gaussian(streams.normal(keys[1], white.shape), gram, pull @ x - (linear / own) @ across)
        levels = (linear - across @ white) / own + streams.normal(keys[2], own.shape) / jnp.sqrt(own)
        return {"covariate_white": white, "covariate_sd": sd, "covariate_level_white": levels}, walk

    forms = model.uses, model.prior_sd, model.is_number, model.has_levels
    given = sites["covariate_white"], sites["covariate_sd"], walks, (weight, pull), forms
    drawn, walks = jax.vmap(draw_one)(random.split(key, (len(weight), 3)), *given)
    return sites | drawn, walks


def gaussian_answers(
    key: Key[Array, ""], sites: dict[str, Array], model: Regressions
) -> tuple[Float[Array, "question row"], ...]:
    """The answers; and their curvature and slope at zero, a number's for a variance of one."""
    asked, answers = model.answers(sites["imputed"])
    weight, pull = 1.0 * asked, asked * answers
    if len(logistic := np.flatnonzero(~model.is_number)):
        logits = model.means(sites, answers)[logistic]
        weight = weight.at[logistic].multiply(polya_gamma(key, logits.ravel()).reshape(logits.shape))
        pull = pull.at[logistic].add(-0.5 * asked[logistic])
    return answers, weight, pull


def log_levels(precision: Float[Array, " subject"], linear: Float[Array, " subject"]) -> Array:
    """What integrating the subjects' white levels out leaves."""
    return jnp.sum(linear**2 / precision - jnp.log(precision)) / 2
