"""The coefficients of the terms that are independent a priori, with the heights of their curves.

Given the weights, the log posterior of a change `d` in them is `slope'd - d' curvature d / 2` plus
their prior. It is drawn twice, with different things held (Yu and Meng, 2011): subjects with few responses
leave the first draw room to move, and those with many leave it to the second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import half_log_determinant, solve_lower, weighted_gram
from lfpt.inference import streams
from lfpt.inference.metropolis import ProposalState, metropolis_on_hyper
from lfpt.inference.moves.augmentation import Weights, row_evidence
from lfpt.inference.moves.mean import mean_basis
from lfpt.inference.state import Hyper, Position, Target
from lfpt.models.effects import Effects

TRIES = 3


class Quadratic(NamedTuple):
    """The gradient and the negative Hessian of all the log posterior but the coefficients' own prior."""

    slope: Float[Array, " coefficient"]
    curvature: Float[Array, "coefficient coefficient"]


def draw_effects_with_mean(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    weights: Weights,
    walk: ProposalState | None,
    gain: Array,
) -> tuple[Position, ProposalState | None]:
    """Draw them with the deviations held, and `mu` and `mu0` integrated out. `draw_mean` must follow."""
    (at, effects), prior = target.effects.independent, target.data.prior("mu0")
    weight, pull = row_evidence(weights, position, target)
    # Slopes are taken where the whitened mean is zero, so its prior has none.
    slope = pull - weight * target.at_rows(prior.loc + position.deviations @ position.factor.T)
    own = likelihood_terms(effects, effects.x, target, weight, slope)

    basis = mean_basis(position, target)
    by_time = target.by_time(jnp.column_stack([weight[:, None] * effects.x, weight, slope]))
    root = cholesky(jnp.eye(basis.shape[1]) + weighted_gram(basis, by_time[:, -2]))
    across = solve_lower(root, basis.T @ (by_time[:, effects.column] * effects.basis))
    centre = solve_lower(root, by_time[:, -1] @ basis)
    marginal = Quadratic(own.slope - centre @ across, own.curvature - across.T @ across)
    hyper, change, walk = _draw_change(key, position, target, marginal, walk, gain)
    return position._replace(hyper=hyper, coefficients=position.coefficients.at[at].add(change)), walk


def draw_effects_with_subjects(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    weights: Weights,
    walk: ProposalState | None,
    gain: Array,
) -> tuple[Position, ProposalState | None]:
    """Draw them with each subject's curve plus the effect of that subject's mean covariates held."""
    (at, effects), means = target.effects.independent, target.effects.subject_means
    weight, pull = row_evidence(weights, position, target)
    slope = pull - weight * target.at_rows(position.signal)
    own = likelihood_terms(effects, effects.x - means[target.data.subject], target, weight, slope)

    white = effects._replace(basis=solve_lower(position.factor, effects.basis))
    total = Quadratic(*map(jnp.add, own, target.total(deviation_terms(white, position.deviations))))
    hyper, change, walk = _draw_change(key, position, target, total, walk, gain)
    deviations = position.deviations - means @ white.functions(change).T
    coefficients = position.coefficients.at[at].add(change)
    return position._replace(hyper=hyper, coefficients=coefficients, deviations=deviations), walk


def likelihood_terms(
    effects: Effects, x: Float[Array, "row column"], target: Target, weight: Array, slope: Array
) -> Quadratic:
    """The rows' part, for these columns. Rows are added up by time before the basis multiplies them."""
    column, basis = effects.column, effects.basis
    products = target.by_time((weight[:, None] * x)[:, :, None] * x[:, None])[:, column][:, :, column]
    return Quadratic(
        jnp.sum(target.by_time(slope[:, None] * x)[:, column] * basis, axis=0),
        jnp.sum(products * basis[:, :, None] * basis[:, None], axis=0),
    )


def deviation_terms(white: Effects, deviations: Float[Array, "subject time"]) -> Quadratic:
    """The part of the deviations' standard normal prior, when they give up what the effects gain."""
    means = white.subject_means[:, white.column]
    slope = jnp.sum((deviations.T @ means) * white.basis, axis=0)
    products = white.subject_means.T @ white.subject_means
    return Quadratic(slope, products[white.column][:, white.column] * (white.basis.T @ white.basis))


def log_evidence(
    root: Float[Array, "d d"], centre: Float[Array, " d"], standard: Float[Array, " d"]
) -> Array:
    """The log posterior of `curve_sd`, less its prior, with the coefficients integrated out."""
    return (centre @ centre - standard @ standard) / 2 - half_log_determinant(root)


def _draw_change(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    terms: Quadratic,
    walk: ProposalState | None,
    gain: Array,
) -> tuple[Hyper, Float[Array, " coefficient"], ProposalState | None]:
    """Update `curve_sd` with the coefficients integrated out, then draw their change. No curves, no walk."""

    def log_likelihood(hyper: Hyper) -> tuple[Array, tuple[Array, Array, Array]]:
        at, effects = target.effects.independent
        sd = effects.prior_sd(hyper)
        standard = position.coefficients[at] / sd
        root = cholesky(jnp.eye(len(sd)) + sd[:, None] * terms.curvature * sd)
        centre = solve_lower(root, sd * terms.slope - standard)
        return log_evidence(root, centre, standard), (sd, root, centre)

    walk_key, normal_key = random.split(key)
    if walk is not None:
        hyper, (sd, root, centre), walk = metropolis_on_hyper(
            walk_key, log_likelihood, ["curve_sd"], position.hyper, target, walk, gain, TRIES
        )
    else:
        hyper, (sd, root, centre) = position.hyper, log_likelihood(position.hyper)[1]
    return hyper, sd * solve_lower(root, centre + streams.normal(normal_key, sd.shape), transposed=True), walk
