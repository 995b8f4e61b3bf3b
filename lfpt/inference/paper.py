"""The nine Gibbs steps of Kang and Kottas (2024), corrected. A reference: they mix very slowly.

Step 6 gains the factor `1 / (nu - 3)` and step 8 the factor `sigma2`, which the paper leaves out.
"""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import random
from jaxtyping import Array, Bool, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import draw_gaussian, half_log_determinant, solve_lower
from lfpt.inference import streams
from lfpt.inference.moves.augmentation import Weights, draw_errors, draw_weights
from lfpt.inference.moves.conjugate import CentredCurves, draw_population, scale_roots
from lfpt.inference.moves.interweave_hyper import log_bartlett
from lfpt.inference.moves.mean import draw_level
from lfpt.inference.state import Position, Target
from lfpt.inference.sweep import Adaptation, SweepKernel
from lfpt.models.kernels import psi_matrix
from lfpt.models.model_data import ModelData

# rho and nu are drawn from the midpoints of this many equal parts of their priors' ranges.
GRIDDY_POINTS = 200


class PaperKernel(SweepKernel):
    """The paper's sampler. `rho` and `nu` take grid values only, as in its steps 8 and 9."""

    _conjugate_priors = (
        *SweepKernel._conjugate_priors,
        ("sigma2", "Gamma"),
        ("rho", "Uniform"),
        ("nu", "Uniform"),
        ("noise", "InverseGamma"),
    )

    def __init__(self, data: ModelData) -> None:
        super().__init__(data)
        self._correlations = jax.vmap(
            lambda rho: psi_matrix(data.covariance.kernel, data.times, {"sigma2": jnp.ones(()), "rho": rho})
        )(_midpoints(data.prior("rho")))
        self._correlation_roots = cholesky(self._correlations)

    def _sweep(
        self, key: Key[Array, ""], position: Position, target: Target, adaptation: Adaptation, gain: Array
    ) -> tuple[Position, Adaptation]:
        keys, signal = random.split(key, 10), position.signal
        # Steps 1 and 2, entered between the two so that the weights need not outlive a sweep.
        weights = draw_weights(keys[0], target.at_rows(signal) + position.eps, target)
        position = draw_errors(keys[1], position, target, weights)
        latent = target.at_rows(signal) + position.eps
        position = position.with_hyper(noise=draw_noise(keys[2], position, target))
        signal = draw_signal(keys[3], position, target, latent)
        # A row that did not reach this stage has no likelihood: its error follows the prior.
        unseen = draw_errors(keys[4], position, target, Weights(*jnp.zeros((2, len(latent))))).eps
        position = position._replace(eps=jnp.where(target.seen, latent - target.at_rows(signal), unseen))

        curves = CentredCurves.of(signal - position.hyper["mu0"], target)
        position = draw_population(
            keys[5], position, target, curves, scale_roots(position.hyper, curves, target)
        )
        position = draw_level(keys[6], position, target)  # Step 6.
        position = draw_sigma2(keys[7], position, target)
        position = self._draw_rho(keys[8], position, target)
        return draw_nu(keys[9], position, target), adaptation

    def _draw_rho(self, key: Key[Array, ""], position: Position, target: Target) -> Position:
        """Step 8: weights `det(Psi)^((nu + T - 1) / 2) exp(-trace(Psi Sigma^-1) / 2)`."""
        sigma2, degrees = position.hyper["sigma2"], position.hyper["nu"] + len(position.factor) - 1
        traces = sigma2 * jnp.tensordot(self._correlations, _precision(position))
        pick = random.categorical(
            key, degrees * jax.vmap(half_log_determinant)(self._correlation_roots) - traces / 2
        )
        root = jnp.sqrt(sigma2) * self._correlation_roots[pick]
        position = position._replace(root=root, bartlett=solve_lower(position.factor, root))
        return position.with_hyper(rho=_midpoints(target.data.prior("rho"))[pick])


def draw_noise(key: Key[Array, ""], position: Position, target: Target) -> Float[Array, ""]:
    """Step 3: inverse gamma, given the errors."""
    prior = target.data.prior("noise")
    scale = prior.rate + jnp.sum(position.eps**2, where=target.seen) / 2
    return scale / random.gamma(key, prior.concentration + target.seen.sum() / 2)


def draw_signal(
    key: Key[Array, ""], position: Position, target: Target, latent: Float[Array, " row"]
) -> Float[Array, "subject time"]:
    """Step 4: each subject's `Z` at their unobserved times given the rest, then at their observed times."""
    noise, precision, mu = position.hyper["noise"], _precision(position), position.mu
    weight = target.to_table(target.seen / noise)
    pull = target.to_table(target.seen * latent / noise) - weight * mu
    identity = jnp.eye(len(mu))

    def draw_block(normals: Array, deviations: Array, block: Bool[Array, "subject time"]) -> Array:
        inside = jnp.where(
            block[:, None] & block[..., None], precision + weight[..., None] * identity, identity
        )
        linear = pull - jnp.where(block, 0.0, deviations) @ precision
        return jnp.where(block, draw_gaussian(normals, inside, linear), deviations)

    # The two blocks share no cell, so one table of normals serves both.
    normals = streams.normal(key, weight.shape)
    return mu + draw_block(normals, draw_block(normals, position.signal - mu, weight == 0), weight > 0)


def draw_sigma2(key: Key[Array, ""], position: Position, target: Target) -> Position:
    """Step 7: gamma, given `Sigma`. The trace of `Psi Sigma^-1` is the sum of squares of `B`."""
    prior, n_times, old = target.data.prior("sigma2"), len(position.factor), position.hyper["sigma2"]
    shape = prior.concentration + (position.hyper["nu"] + n_times - 1) * n_times / 2
    new = random.gamma(key, shape) / (prior.rate + jnp.sum(position.bartlett**2) / (2 * old))
    ratio = jnp.sqrt(new / old)
    return position._replace(root=ratio * position.root, bartlett=ratio * position.bartlett).with_hyper(
        sigma2=new
    )


def draw_nu(key: Key[Array, ""], position: Position, target: Target) -> Position:
    """Step 9: weights from the densities of `Sigma` and of `mu` given it."""
    values = _midpoints(target.data.prior("nu"))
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
