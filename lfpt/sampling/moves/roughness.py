"""The hyperparameters, taking the fine detail of every curve along with them."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Key

from lfpt.models.functions import covariance_factor
from lfpt.models.lapack import cholesky
from lfpt.sampling.linalg import solve_lower, whiten_rows
from lfpt.sampling.metropolis import Walk, walk_hyper
from lfpt.sampling.state import Hyper, Position, Stage

COARSE = 4
TRIES = 4


def draw_roughness(
    key: Key[Array, ""], position: Position, stage: Stage, walk: Walk, gain: Array
) -> tuple[Position, Walk]:
    """Update `(sigma2, rho, nu)` on the exact likelihood, holding the coarse rows of `F` and the fine rows of `B`.

    Given `Z`, its roughness pins `rho`. Here `Z` stays put at the coarse times only, and follows `Psi` between.
    """
    coarse = min(COARSE, len(position.factor))
    block = position.factor[:coarse, :coarse]
    white = position.deviations + position.mean

    def log_likelihood(hyper: Hyper) -> tuple[Array, tuple[Array, Array]]:
        root = cholesky(stage.psi(hyper))
        bartlett = position.bartlett.at[:coarse, :coarse].set(solve_lower(block, root[:coarse, :coarse]))
        logits = hyper["mu0"] + stage.at_rows(whiten_rows(bartlett, white) @ root.T) + position.eps
        held = log_bartlett(hyper["nu"], bartlett, coarse) + log_block_jacobian(root, coarse)
        return held + log_mean(hyper["nu"], position.mean) + stage.log_likelihood(logits), (root, bartlett)

    names = stage.problem.covariance_parameters
    hyper, (root, bartlett), walk = walk_hyper(
        key, log_likelihood, names, position.hyper, stage, walk, gain, TRIES
    )
    factor = covariance_factor(root, bartlett)
    return position._replace(hyper=hyper, root=root, bartlett=bartlett, factor=factor), walk


def log_bartlett(nu: Array, bartlett: Float[Array, "time time"], coarse: int) -> Float[Array, ""]:
    """The terms of `B`'s log prior that change with `nu` or with its coarse rows, its diagonal on the log scale."""
    degrees = nu + jnp.arange(len(bartlett))
    diagonal = degrees * jnp.log(jnp.diag(bartlett) / jnp.sqrt(2.0)) - gammaln(degrees / 2)
    return diagonal.sum() - jnp.sum(bartlett[:coarse, :coarse] ** 2) / 2


def log_block_jacobian(root: Float[Array, "time time"], coarse: int) -> Float[Array, ""]:
    """What remains of the Jacobian from the coarse block of `B` to that of `F`."""
    return jnp.arange(coarse)[::-1] @ jnp.log(jnp.diag(root)[:coarse])


def log_mean(nu: Array, mean: Float[Array, " time"]) -> Float[Array, ""]:
    """The log density of the whitened mean, `N(0, nu - 3)`."""
    return -(len(mean) * jnp.log(nu - 3) + mean @ mean / (nu - 3)) / 2
