"""The normal-inverse-Wishart block: the hyperparameters, `Sigma` and `mu`, given the subjects' curves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import random
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import half_log_determinant, solve_lower, whiten_rows
from lfpt.inference import streams
from lfpt.inference.metropolis import ProposalState, metropolis_on_hyper
from lfpt.inference.state import Hyper, Position, Target
from lfpt.models.covariances.inverse_wishart import covariance_factor

TRIES = 1


class CentredCurves(NamedTuple):
    """`Z - mu0`, with its sufficient statistics."""

    centred: Float[Array, "subject time"]
    average: Float[Array, " time"]
    scatter: Float[Array, "time time"]

    @classmethod
    def of(cls, centred: Float[Array, "subject time"], target: Target) -> "CentredCurves":
        """Summarise the curves."""
        average = target.average(centred)
        return cls(centred, average, target.total((centred - average).T @ (centred - average)))


class Roots(NamedTuple):
    """Cholesky factors of the inverse-Wishart's scale, before and after seeing the curves."""

    prior: Float[Array, "time time"]
    posterior: Float[Array, "time time"]


def scale_roots(hyper: Hyper, curves: CentredCurves, target: Target) -> Roots:
    """Factor `Psi` and `Psi + scatter + n kappa / (n + kappa) average average'`; `kappa = 1 / (nu - 3)`."""
    n, psi = target.n_subjects, target.psi(hyper)
    between = n / (1 + n * target.mean_variance(hyper)) * jnp.outer(curves.average, curves.average)
    return Roots(cholesky(psi), cholesky(psi + curves.scatter + between))


def log_matrix_t(hyper: Hyper, roots: Roots, target: Target) -> Float[Array, ""]:
    """The log density of n curves with `mu` and `Sigma` integrated out, up to a constant."""
    nu, n, n_times = hyper["nu"], target.n_subjects, len(roots.prior)
    degrees = nu + jnp.arange(n_times)
    return (
        jnp.sum(gammaln((degrees + n) / 2) - gammaln(degrees / 2))
        - n_times / 2 * jnp.log1p(n * target.mean_variance(hyper))
        + (nu + n_times - 1) * half_log_determinant(roots.prior)
        - (nu + n_times - 1 + n) * half_log_determinant(roots.posterior)
    )


def draw_population(
    key: Key[Array, ""], position: Position, target: Target, curves: CentredCurves, roots: Roots
) -> Position:
    """Draw `Sigma` by Bartlett's decomposition, then `mu` given it, with `Z` held."""
    nu, n, n_times = position.hyper["nu"], target.n_subjects, len(position.factor)
    chi2_key, normal_key = random.split(key)
    # The strict lower triangle fills the Bartlett factor; the diagonal is spare, and serves `mu`.
    normals = streams.normal(normal_key, (n_times, n_times))
    chi = jnp.sqrt(random.chisquare(chi2_key, nu + n + jnp.arange(n_times)))
    factor = covariance_factor(roots.posterior, jnp.tril(normals, -1) + jnp.diag(chi))
    white, count = whiten_rows(factor, curves.centred), n + 1 / target.mean_variance(position.hyper)
    mean = target.total(white.sum(axis=0)) / count + jnp.diag(normals) / jnp.sqrt(count)
    return position._replace(
        root=roots.prior,
        bartlett=solve_lower(factor, roots.prior),
        factor=factor,
        mean=mean,
        deviations=white - mean,
    )


def draw_collapsed(
    key: Key[Array, ""], position: Position, target: Target, walk: ProposalState, gain: Array
) -> tuple[Position, ProposalState]:
    """Update `(sigma2, rho, nu)` with `mu` and `Sigma` integrated out, then draw those two afresh."""
    curves = CentredCurves.of((position.deviations + position.mean) @ position.factor.T, target)

    def log_likelihood(hyper: Hyper) -> tuple[Array, Roots]:
        roots = scale_roots(hyper, curves, target)
        return log_matrix_t(hyper, roots, target), roots

    walk_key, draw_key = random.split(key)
    names = target.data.covariance_parameters
    hyper, roots, walk = metropolis_on_hyper(
        walk_key, log_likelihood, names, position.hyper, target, walk, gain, TRIES
    )
    return draw_population(draw_key, position._replace(hyper=hyper), target, curves, roots), walk
