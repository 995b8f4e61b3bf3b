"""The mean curve and its level."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from lfpt._util.linalg import draw_gaussian, solve_lower, weighted_gram
from lfpt.inference import streams
from lfpt.inference.state import Evidence, Position, Target


def mean_basis(position: Position, target: Target) -> Float[Array, "time time+1"]:
    """`A`, such that `mu = E mu0 + A u` for a standard normal `u`."""
    spread, factor = jnp.sqrt(target.mean_variance(position.hyper)), position.factor
    return jnp.column_stack([spread * factor, jnp.full(len(factor), target.data.prior("mu0").scale)])


def draw_mean(key: Key[Array, ""], position: Position, target: Target, evidence: Evidence) -> Position:
    """Draw `mu` and `mu0` with each subject's deviation from `mu` held.

    `u` has precision `I + A' diag(sum_i D_i) A`.
    """
    prior, factor = target.data.prior("mu0"), position.factor
    spread = jnp.sqrt(target.mean_variance(position.hyper))
    basis = mean_basis(position, target)
    slope = evidence.slope(prior.loc + position.deviations @ factor.T).sum(axis=0)
    slope, weight = target.total((slope, evidence.weight.sum(axis=0)))
    precision = jnp.eye(basis.shape[1]) + weighted_gram(basis, weight)
    white = draw_gaussian(streams.normal(key, (basis.shape[1],)), precision, slope @ basis)
    return position._replace(mean=spread * white[:-1]).with_hyper(mu0=prior.loc + prior.scale * white[-1])


def draw_level(key: Key[Array, ""], position: Position, target: Target) -> Position:
    """Draw `mu0` given `mu`, with precision `1' Sigma^-1 1 / (nu - 3)` more than its prior's."""
    prior, mu0 = target.data.prior("mu0"), position.hyper["mu0"]
    ones, kappa = solve_lower(position.factor, jnp.ones(len(position.factor))), mean_precision(position)
    precision = kappa * ones @ ones + prior.scale**-2
    linear = kappa * ones @ (position.mean + mu0 * ones) + prior.loc * prior.scale**-2
    level = linear / precision + streams.normal(key) / jnp.sqrt(precision)
    return position._replace(mean=position.mean + (mu0 - level) * ones).with_hyper(mu0=level)


def mean_precision(position: Position) -> Float[Array, ""]:
    """`kappa`: the prior covariance of `mu` is `Sigma / kappa`."""
    return 1 / (position.hyper["nu"] - 3)
