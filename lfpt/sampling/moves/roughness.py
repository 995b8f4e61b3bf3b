"""The hyperparameters, taking the fine detail of every curve along with them."""

import jax.numpy as jnp
import numpy as np
from jax import random
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Key

from lfpt.models.functions import covariance_factor
from lfpt.models.lapack import cholesky
from lfpt.sampling.linalg import half_log_determinant, solve_lower, weighted_gram
from lfpt.sampling.metropolis import Walk, walk_hyper
from lfpt.sampling.state import Hyper, Position, Stage

# The choices of how many times count as coarse.
SPLITS = (1, 2, 3, 4, 6, 9)
TRIES = 4
# About what one response tells of its logit: p (1 - p). Any value gives the right posterior.
ROW_INFORMATION = 0.2


def start_walk(size: int) -> Walk:
    """A proposal for each split."""
    walk = Walk.start(size)
    return walk._replace(step=jnp.stack([walk.step] * len(SPLITS)))


def draw_roughness(
    key: Key[Array, ""], position: Position, stage: Stage, walk: Walk, gain: Array
) -> tuple[Position, Walk]:
    """Update `(sigma2, rho, nu)` on the exact likelihood, holding what the data pin and moving the rest.

    Given `Z`, its roughness pins `rho` and `nu`. Here `F` stays put at the coarse times only. The other rows
    of `B` are held, but for a shift that keeps each diagonal entry's distance from its prior's centre.
    How many times should count as coarse depends on the data, so each sweep picks a split: evenly in warm-up,
    and afterwards in proportion to the volume of the steps that each has learned to take.

    `mu` is carried by surrogate data (Murray and Adams, 2010). Given a copy of itself about as noisy as the
    data, it is Gaussian, and its standardised residual is held. So it moves only where the data let it.
    """
    n_times = len(position.factor)
    split_key, surrogate_key, walk_key = random.split(key, 3)
    reach = jnp.log(jnp.diagonal(walk.step, axis1=1, axis2=2)).sum(axis=1)
    choice = random.categorical(split_key, jnp.where(gain > 0, 0.0, reach))
    coarse, corner = jnp.minimum(jnp.array(SPLITS)[choice], n_times), np.s_[: max(SPLITS), : max(SPLITS)]
    weight = ROW_INFORMATION * stage.to_table(1.0 * stage.seen).sum(axis=0)
    pull = weight * (position.factor @ position.mean) + jnp.sqrt(weight) * random.normal(
        surrogate_key, (n_times,)
    )

    def given_surrogate(nu: Array, factor: Array) -> tuple[Array, Array]:
        precision_root = cholesky(jnp.eye(n_times) / (nu - 3) + weighted_gram(factor, weight))
        return precision_root, solve_lower(precision_root, pull @ factor)

    precision_root, centre = given_surrogate(position.hyper["nu"], position.factor)
    residual = position.mean @ precision_root - centre

    def carried_mean(nu: Array, factor: Array) -> tuple[Array, Array | float]:
        if stage.problem.structure.has_constant_mean:
            return position.mean, 0.0
        precision_root, centre = given_surrogate(nu, factor)
        mean = solve_lower(precision_root, centre + residual, transposed=True)
        return mean, log_surrogate(nu, precision_root, centre)

    rest = position.eps + stage.offsets(position)

    def log_likelihood(hyper: Hyper) -> tuple[Array, dict[str, Array]]:
        nu, root = hyper["nu"], cholesky(stage.psi(hyper))
        shift = _chi_centres(nu, n_times) - _chi_centres(position.hyper["nu"], n_times)
        bartlett = position.bartlett + jnp.diag(shift)
        holding_factor = bartlett.at[corner].set(solve_lower(position.factor[corner], root[corner]))
        bartlett = jnp.where(jnp.arange(n_times)[:, None] < coarse, holding_factor, bartlett)
        factor = covariance_factor(root, bartlett)
        mean, of_surrogate = carried_mean(nu, factor)
        logits = hyper["mu0"] + stage.at_rows((position.deviations + mean) @ factor.T) + rest
        held = log_bartlett(nu, bartlett) + log_block_jacobian(root, coarse)
        value = held + of_surrogate + stage.log_likelihood(logits)
        return value, {"root": root, "bartlett": bartlett, "factor": factor, "mean": mean}

    names = stage.problem.covariance_parameters
    chosen = walk._replace(step=walk.step[choice])
    hyper, moved, chosen = walk_hyper(
        walk_key, log_likelihood, names, position.hyper, stage, chosen, gain, TRIES
    )
    return position._replace(hyper=hyper, **moved), chosen._replace(
        step=walk.step.at[choice].set(chosen.step)
    )


def log_bartlett(nu: Array, bartlett: Float[Array, "time time"]) -> Float[Array, ""]:
    """The log prior density of `B`, up to a constant. It is NaN, which rejects, for a negative diagonal."""
    degrees = nu + jnp.arange(len(bartlett))
    diagonal = (degrees - 1) * jnp.log(jnp.diag(bartlett) / jnp.sqrt(2.0)) - gammaln(degrees / 2)
    return diagonal.sum() - jnp.sum(bartlett**2) / 2


def log_block_jacobian(root: Float[Array, "time time"], coarse: Array) -> Float[Array, ""]:
    """The log Jacobian from the coarse block of `B` to that of `F`, less the terms in `F` alone."""
    return jnp.maximum(coarse - jnp.arange(len(root)), 0) @ jnp.log(jnp.diag(root))


def log_surrogate(
    nu: Array, precision_root: Float[Array, "time time"], centre: Float[Array, " time"]
) -> Array:
    """The log density of the surrogate data with `mu` integrated out, up to a constant."""
    return (centre @ centre - len(centre) * jnp.log(nu - 3)) / 2 - half_log_determinant(precision_root)


def _chi_centres(nu: Array, n_times: int) -> Float[Array, " time"]:
    return jnp.sqrt(nu + jnp.arange(n_times) - 0.5)
