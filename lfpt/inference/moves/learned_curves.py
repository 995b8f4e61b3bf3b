"""Each learned curve in turn, with its spreads and, for the trend, with `mu0`.

The subjects' curves can take up a change in the population's, each in proportion to the subject's mean of
the column. That common shift is integrated out too, so the draw is nearly as wide as if no subject were held.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import draw_gaussian, solve_lower, weighted_gram
from lfpt.inference import streams
from lfpt.inference.metropolis import ProposalState
from lfpt.inference.moves.augmentation import Weights, row_evidence
from lfpt.inference.moves.spreads import Marginal, draw_events, draw_scales
from lfpt.inference.state import Position, Target
from lfpt.models.terms.learned import LearnedCurves, Spreads

# Keeps a curvature positive definite where no row speaks of a time, as a share of its mean diagonal.
RIDGE = 1e-11


class Shift(NamedTuple):
    """For the subjects' shift `v` and a change `d` in a curve, `root' v - centre + across d` is white."""

    root: Float[Array, "time time"]
    across: Float[Array, "time time"]
    centre: Float[Array, " time"]


def start_walks(learned: LearnedCurves) -> ProposalState:
    """A proposal for each function's scales."""
    walk = ProposalState.start(len(learned.kernels))
    return ProposalState(jnp.stack([3 * walk.step] * len(learned.column)), walk.acceptance)


def draw_learned_curves(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    weights: Weights,
    walks: ProposalState,
    gain: Array,
) -> tuple[Position, ProposalState]:
    """`eps` is integrated out, and must be drawn again before any move that reads it."""
    effects, learned, level = target.effects, target.learned, target.data.prior("mu0")
    weight, pull = row_evidence(weights, position, target)
    # The first coordinate is the level, which a function other than the trend does not have.
    basis = jnp.column_stack([jnp.ones(len(position.factor)), learned.cosines])

    def draw_one(carry: tuple, item: tuple) -> tuple[tuple, tuple]:
        (mu0, deviations, slope), (keys, column, has_level, old, spreads, step) = carry, item
        x, means = effects.x[:, column], effects.subject_means[:, column]
        shift, rise, curvature = _integrated(target, position.factor, deviations, x, means, weight, slope)
        old, level_sd = jnp.append(has_level * (mu0 - level.loc), old), has_level * level.scale
        root, marginal = _marginal(learned, basis, rise, curvature, old, level_sd)
        walk = ProposalState(step, walks.acceptance)
        spreads, outer, walk = draw_scales(keys[0], spreads, marginal, target, walk, gain)
        spreads = draw_events(keys[1], spreads, marginal, outer)
        new = _draw_curve(keys[2], learned, spreads, level_sd, root, marginal.vector)

        change = basis @ (new - old)
        white = shift.centre - shift.across @ change + streams.normal(keys[3], shift.centre.shape)
        taken = solve_lower(shift.root, white, transposed=True)
        table = jnp.broadcast_to(change, (len(means), len(change))), jnp.outer(means, position.factor @ taken)
        slope -= weight * (x * target.at_rows(table[0]) + target.at_rows(table[1]))
        return (mu0 + new[0] - old[0], deviations + jnp.outer(means, taken), slope), (new[1:], spreads, walk)

    start = position.hyper["mu0"], position.deviations, pull - weight * target.at_rows(position.signal)
    keys, old = random.split(key, (len(learned.column), 4)), position.coefficients[learned.places]
    items = keys, learned.column, learned.has_level, old, position.spreads, walks.step
    (mu0, deviations, _), (new, spreads, walks) = lax.scan(draw_one, start, items)
    coefficients = position.coefficients.at[learned.places].set(new)
    position = position._replace(deviations=deviations, coefficients=coefficients, spreads=spreads)
    return position.with_hyper(mu0=mu0), walks._replace(acceptance=walks.acceptance.mean())


def _integrated(
    target: Target,
    factor: Float[Array, "time time"],
    deviations: Float[Array, "subject time"],
    x: Float[Array, " row"],
    means: Float[Array, " subject"],
    weight: Float[Array, " row"],
    slope: Float[Array, " row"],
) -> tuple[Shift, Float[Array, " time"], Float[Array, "time time"]]:
    """The shift, and the slope and the curvature of the log likelihood of a change in the curve."""
    pairs = (1, weight * x * x), (1, slope * x), (means, weight * x), (means**2, weight), (means, slope)
    sums = [jnp.sum(jnp.atleast_1d(each)[:, None] * target.to_table(rows), axis=0) for each, rows in pairs]
    own, own_slope, both, shifted, shifted_slope = target.total(sums)
    size, prior_slope = target.total((means @ means, prior_pull(means, deviations)))
    # Where the subjects' means are all zero, so is the shift's effect.
    precision = jnp.where(size > 0, size, 1) * jnp.eye(factor.shape[1]) + weighted_gram(factor, shifted)
    root = cholesky(precision)
    across, centre = (
        solve_lower(root, factor.T * both),
        solve_lower(root, shifted_slope @ factor + prior_slope),
    )
    curvature = jnp.diag(own + RIDGE * (1 + own.mean())) - across.T @ across
    return Shift(root, across, centre), own_slope - centre @ across, curvature


def prior_pull(means: Float[Array, " subject"], deviations: Float[Array, "subject time"]) -> Array:
    """The slope of the deviations' log prior in the shift."""
    return -means @ deviations


def _marginal(
    learned: LearnedCurves, basis: Array, slope: Array, curvature: Array, old: Array, level_sd: Array
) -> tuple[Float[Array, "size size"], Marginal]:
    """`R`, such that the evidence is a vector that is `N(R' curve, I)`; and that vector."""
    root = cholesky(basis.T @ curvature @ basis + RIDGE * jnp.eye(len(old)))
    vector = solve_lower(root, slope @ basis) + old @ root
    base = jnp.eye(len(old)) + level_sd**2 * jnp.outer(root[0], root[0])
    return root, Marginal(vector, base, root[1:].T @ learned.kernels @ root[1:], root[1:].T @ learned.events)


def _draw_curve(
    key: Key[Array, ""], learned: LearnedCurves, spreads: Spreads, level_sd: Array, root: Array, vector: Array
) -> Float[Array, " size"]:
    prior = jax.scipy.linalg.block_diag(level_sd, cholesky(learned.covariance(spreads)))
    seen = root.T @ prior
    return prior @ draw_gaussian(
        streams.normal(key, vector.shape), jnp.eye(len(seen)) + seen.T @ seen, vector @ seen
    )
