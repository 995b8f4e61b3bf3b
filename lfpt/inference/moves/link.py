"""What stages and their link share out: the loadings, the curves, their levels and their scale."""

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Key

from lfpt._util.lapack import cholesky, triangular_solve
from lfpt._util.linalg import solve_lower, whiten_rows
from lfpt.inference import streams
from lfpt.inference.linking import Linked, over_stages
from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.moves.augmentation import Weights, row_evidence
from lfpt.inference.state import Position, Target

TRIES = 4


def draw_loading(key: Key[Array, ""], own: Position, target: Target, weights: Weights) -> Position:
    """Draw a stage's loading with its own curves held: a regression on the link's."""
    prior, old, curves = target.data.prior("loading"), own.hyper["loading"], target.of_link
    weight, pull = row_evidence(weights, own, target)
    curvature, slope = target.total(
        (weight @ curves**2, (pull - weight * target.at_rows(own.signal)) @ curves)
    )
    precision = curvature + prior.scale**-2
    mean = old + (slope + (prior.loc - old) / prior.scale**2) / precision
    return own.with_hyper(loading=mean + streams.normal(key) / jnp.sqrt(precision))


def exchange_curves(key: Key[Array, ""], both: Linked, target: Target) -> Linked:
    """Draw the link's curves with every stage's sums held, and then their level against each `mu0`.

    In a stage's white coordinates the link is `G u`, so `u` has the precision `I + sum G'G`.
    """
    (own, link), (curve_key, level_key) = both, random.split(key)
    loading, size = own.hyper["loading"], len(own.factor)
    across = loading * solve_lower(own.factor, link.factor)
    sums = own.deviations + link.deviations @ across.T
    gram, linear = over_stages((across.T @ across, sums @ across))
    root = cholesky(exchange_precision(gram))
    white = whiten_rows(root, linear) + streams.normal(target.own_key(curve_key), linear.shape)
    scores = triangular_solve(root, white, left_side=False, transposed=False)

    prior, ones = target.data.prior("mu0"), solve_lower(link.factor, jnp.ones(size))
    curvature, slope = over_stages((loading**2, loading * (own.hyper["mu0"] - prior.loc)))
    precision = curvature / prior.scale**2 + target.n_subjects * ones @ ones
    slope = slope / prior.scale**2 - target.total(scores.sum(axis=0)) @ ones
    level = slope / precision + streams.normal(level_key) / jnp.sqrt(precision)
    own = own._replace(deviations=sums - scores @ across.T).with_hyper(mu0=own.hyper["mu0"] - loading * level)
    return Linked(own, link._replace(deviations=scores + level * ones))


def exchange_precision(gram: Array) -> Array:
    """That of the link's white curves."""
    return jnp.eye(len(gram)) + gram


def rescale_link(
    key: Key[Array, ""], both: Linked, target: Target, walk: ProposalState, gain: Array
) -> tuple[Linked, ProposalState]:
    """Multiply the link by a number of either sign, and divide the loadings by it. Only the priors care."""
    (own, link), (walk_key, sign_key) = both, random.split(key)
    loading, sigma2, clusters = own.hyper["loading"], link.hyper["sigma2"], target.data.clusters
    slopes = target.data.slopes

    def log_loadings(factor: Array) -> Array:
        return over_stages(target.log_prior({"loading": loading / factor}) - log_shrinkage(factor))

    def log_density(point: Array) -> tuple[Array, Array]:
        factor = jnp.exp(point[0])
        value = jnp.logaddexp(log_loadings(factor), log_loadings(-factor))
        value += clusters.stretched(link.clusters, point[0])[1] if clusters else 0
        value += slopes.stretched(link.slopes, point[0])[1] if slopes else 0
        return value + target.log_prior({"sigma2": sigma2 * factor**2}) + 2 * point[0], factor

    factor, walk = metropolis(walk_key, log_density, jnp.zeros(1), walk, gain, TRIES)
    sign = jnp.where(random.logistic(sign_key) < log_loadings(factor) - log_loadings(-factor), 1.0, -1.0)
    link = link._replace(
        root=factor * link.root, factor=factor * link.factor, deviations=sign * link.deviations
    )
    if clusters:
        sites = clusters.stretched(link.clusters, jnp.log(factor))[0]
        link = link._replace(clusters=sites | {"cluster_white": sign * sites["cluster_white"]})
    if slopes:
        sites = slopes.stretched(link.slopes, jnp.log(factor))[0]
        link = link._replace(slopes=sites | {"slope_white": sign * sites["slope_white"]})
    moved = Linked(
        own.with_hyper(loading=sign * loading / factor), link.with_hyper(sigma2=sigma2 * factor**2)
    )
    return moved, walk


def log_shrinkage(factor: Array) -> Array:
    """Minus the log Jacobian of one loading."""
    return jnp.log(jnp.abs(factor))
