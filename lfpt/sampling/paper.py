"""The nine Gibbs steps of Kang and Kottas (2024), corrected. A reference: they mix very slowly.

Step 6 gains the factor `1 / (nu - 3)` and step 8 the factor `sigma2`, which the paper leaves out.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import random
from jaxtyping import Array, Bool, Float, Key

from lfpt.models.kernels import psi_matrix
from lfpt.models.lapack import cholesky
from lfpt.models.problem import Problem
from lfpt.sampling.kernel import SweepKernel, Walks
from lfpt.sampling.linalg import draw_gaussian, half_log_determinant, solve_lower
from lfpt.sampling.moves.augmentation import Weights, draw_errors, draw_weights
from lfpt.sampling.moves.conjugate import CentredCurves, draw_population, scale_roots
from lfpt.sampling.moves.mean import draw_level
from lfpt.sampling.moves.roughness import log_bartlett
from lfpt.sampling.state import Position, Stage

# rho and nu are drawn from the midpoints of this many equal parts of their priors' ranges.
GRIDDY_POINTS = 200


class PaperKernel(SweepKernel):
    """The paper's sampler. `rho` and `nu` take grid values only, as in its steps 8 and 9."""

    _conjugate_families: Mapping[str, type] = {
        "mu0": dist.Normal,
        "sigma2": dist.Gamma,
        "rho": dist.Uniform,
        "nu": dist.Uniform,
        "noise": dist.InverseGamma,
    }

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._correlations = jax.vmap(
            lambda rho: psi_matrix(problem.kernel, problem.times, {"sigma2": jnp.ones(()), "rho": rho})
        )(_midpoints(problem.priors["rho"]))
        self._correlation_roots = cholesky(self._correlations)

    def _sweep(
        self, key: Key[Array, ""], position: Position, stage: Stage, walks: Walks, gain: Array
    ) -> tuple[Position, Walks]:
        keys, signal = random.split(key, 10), position.signal
        # Steps 1 and 2, entered between the two so that the weights need not outlive a sweep.
        weights = draw_weights(keys[0], stage.at_rows(signal) + position.eps, stage)
        position = draw_errors(keys[1], position, stage, weights)
        latent = stage.at_rows(signal) + position.eps
        position = position.with_hyper(noise=draw_noise(keys[2], position, stage))
        signal = draw_signal(keys[3], position, stage, latent)
        # A row that did not reach this stage has no likelihood: its error follows the prior.
        unseen = draw_errors(keys[4], position, stage, Weights(*jnp.zeros((2, len(latent))))).eps
        position = position._replace(eps=jnp.where(stage.seen, latent - stage.at_rows(signal), unseen))

        curves = CentredCurves.of(signal - position.hyper["mu0"], stage)
        position = draw_population(
            keys[5], position, stage, curves, scale_roots(position.hyper, curves, stage)
        )
        position = draw_level(keys[6], position, stage)  # Step 6.
        position = draw_sigma2(keys[7], position, stage)
        position = self._draw_rho(keys[8], position, stage)
        return draw_nu(keys[9], position, stage), walks

    def _draw_rho(self, key: Key[Array, ""], position: Position, stage: Stage) -> Position:
        """Step 8: weights `det(Psi)^((nu + T - 1) / 2) exp(-trace(Psi Sigma^-1) / 2)`."""
        sigma2, degrees = position.hyper["sigma2"], position.hyper["nu"] + len(position.factor) - 1
        traces = sigma2 * jnp.tensordot(self._correlations, _precision(position))
        pick = random.categorical(
            key, degrees * jax.vmap(half_log_determinant)(self._correlation_roots) - traces / 2
        )
        root = jnp.sqrt(sigma2) * self._correlation_roots[pick]
        position = position._replace(root=root, bartlett=solve_lower(position.factor, root))
        return position.with_hyper(rho=_midpoints(stage.problem.priors["rho"])[pick])


def draw_noise(key: Key[Array, ""], position: Position, stage: Stage) -> Float[Array, ""]:
    """Step 3: inverse gamma, given the errors."""
    prior = stage.problem.priors["noise"]
    scale = prior.rate + jnp.sum(position.eps**2, where=stage.seen) / 2
    return scale / random.gamma(key, prior.concentration + stage.seen.sum() / 2)


def draw_signal(
    key: Key[Array, ""], position: Position, stage: Stage, latent: Float[Array, " row"]
) -> Float[Array, "subject time"]:
    """Step 4: each subject's `Z` at their unobserved times given the rest, then at their observed times."""
    noise, precision, mu = position.hyper["noise"], _precision(position), position.mu
    weight = stage.to_table(stage.seen / noise)
    pull = stage.to_table(stage.seen * latent / noise) - weight * mu
    identity = jnp.eye(len(mu))

    def draw_block(normals: Array, deviations: Array, block: Bool[Array, "subject time"]) -> Array:
        inside = jnp.where(
            block[:, None] & block[..., None], precision + weight[..., None] * identity, identity
        )
        linear = pull - jnp.where(block, 0.0, deviations) @ precision
        return jnp.where(block, draw_gaussian(normals, inside, linear), deviations)

    # The two blocks share no cell, so one table of normals serves both.
    normals = random.normal(key, weight.shape)
    return mu + draw_block(normals, draw_block(normals, position.signal - mu, weight == 0), weight > 0)


def draw_sigma2(key: Key[Array, ""], position: Position, stage: Stage) -> Position:
    """Step 7: gamma, given `Sigma`. The trace of `Psi Sigma^-1` is the sum of squares of `B`."""
    prior, n_times, old = stage.problem.priors["sigma2"], len(position.factor), position.hyper["sigma2"]
    shape = prior.concentration + (position.hyper["nu"] + n_times - 1) * n_times / 2
    new = random.gamma(key, shape) / (prior.rate + jnp.sum(position.bartlett**2) / (2 * old))
    ratio = jnp.sqrt(new / old)
    return position._replace(root=ratio * position.root, bartlett=ratio * position.bartlett).with_hyper(
        sigma2=new
    )


def draw_nu(key: Key[Array, ""], position: Position, stage: Stage) -> Position:
    """Step 9: weights from the densities of `Sigma` and of `mu` given it."""
    values = _midpoints(stage.problem.priors["nu"])
    logs = jax.vmap(lambda nu: log_bartlett(nu, position.bartlett) + _log_mean(nu, position.mean))(values)
    return position.with_hyper(nu=values[random.categorical(key, logs)])


def _log_mean(nu: Array, mean: Float[Array, " time"]) -> Float[Array, ""]:
    """The log density of the whitened mean, `N(0, nu - 3)`."""
    return -(len(mean) * jnp.log(nu - 3) + mean @ mean / (nu - 3)) / 2


def _precision(position: Position) -> Float[Array, "time time"]:
    inverse = solve_lower(position.factor, jnp.eye(len(position.factor)))
    return inverse.T @ inverse


def _midpoints(prior: dist.Uniform) -> Float[Array, " point"]:
    return prior.low + (prior.high - prior.low) * (jnp.arange(GRIDDY_POINTS) + 0.5) / GRIDDY_POINTS
