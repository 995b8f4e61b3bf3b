"""The subjects' levels of all items at once, given the Polya-Gamma weights, and their covariance.

An item's curve and slopes can take up part of a change in its level. So those are integrated out: the slopes
whole, and the curve along the shape by which the average subject's would follow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import draw_gaussian, solve_lower, weighted_gram
from lfpt.inference import streams
from lfpt.inference.joint.state import JointPosition, joined, over_items, over_targets
from lfpt.inference.moves.augmentation import Weights
from lfpt.inference.state import Position, Target
from lfpt.models.covariances.inverse_wishart import covariance_factor
from lfpt.models.item import LEVEL_SCALE
from lfpt.models.joint_data import JointData


class Followers(NamedTuple):
    """Given a change of a subject's level, `root'` times those of their curve and slopes is normal.

    Its mean is `centre - across * change`, and its variance 1. The curve's is along the unit `direction`.
    """

    direction: Float[Array, " time"]
    root: Float[Array, "subject own own"]
    centre: Float[Array, "subject own"]
    across: Float[Array, "subject own"]


def draw_levels(
    key: Key[Array, ""], position: JointPosition, data: JointData, weights: tuple[Weights, ...]
) -> JointPosition:
    """A subject's levels have the precision of their prior, plus each item's weight on the diagonal."""
    level_key, own_key = random.split(key)
    followers, evidence = zip(*over_targets(_evidence, data, position, weights), strict=True)
    (weight, slope), inverse = joined(evidence), precision_of(position.covariance)
    precision = inverse + weight.T[..., None] * jnp.eye(len(inverse))
    linear = slope + level_pull(inverse, position.levels)
    change = draw_gaussian(streams.normal(level_key, linear.T.shape), precision, linear.T).T
    keys = random.split(own_key, len(change))
    stacks = over_items(_followed, data, position.stacks, followers, change, keys, is_light=True)
    return position._replace(stacks=stacks, levels=position.levels + change)


def draw_covariance(key: Key[Array, ""], position: JointPosition) -> JointPosition:
    """Given the levels it is inverse Wishart, and given it each squared scale is gamma."""
    (size, n_subjects), keys = position.levels.shape, random.split(key, 3)
    root = cholesky(jnp.diag(position.scales**2) + position.levels @ position.levels.T)
    chi = jnp.sqrt(random.chisquare(keys[0], 2.0 + n_subjects + jnp.arange(size)))
    factor = covariance_factor(root, jnp.tril(streams.normal(keys[1], root.shape), -1) + jnp.diag(chi))
    rates = LEVEL_SCALE**-2 + jnp.sum(solve_lower(factor, jnp.eye(size)) ** 2, axis=0)
    squares = random.chisquare(keys[2], scale_degrees(size), (size,)) / rates
    return position._replace(covariance=factor @ factor.T, scales=jnp.sqrt(squares))


def scale_degrees(n_items: int) -> float:
    """The inverse Wishart's degrees of freedom, and one for the half-normal."""
    return n_items + 2.0


def precision_of(covariance: Float[Array, "item item"]) -> Float[Array, "item item"]:
    """The inverse."""
    half = solve_lower(cholesky(covariance), jnp.eye(len(covariance)))
    return half.T @ half


def level_pull(precision: Array, levels: Float[Array, "item subject"]) -> Float[Array, "item subject"]:
    """The slope of the levels' log prior."""
    return -precision @ levels


def follower_pull(white: Float[Array, "subject own"]) -> Float[Array, "subject own"]:
    """Likewise."""
    return -white


def _evidence(position: Position, target: Target, weights: Weights) -> tuple[Followers, tuple[Array, Array]]:
    """The followers, and the curvature and the slope in each subject's level once those are out."""
    data, factor = target.data, position.factor
    usual = target.to_table(weights.omega).mean(axis=0)
    direction = draw_gaussian(0.0, jnp.eye(len(factor)) + weighted_gram(factor, usual), usual @ factor)
    direction /= jnp.linalg.norm(direction)
    ones = jnp.ones((len(data.point), 1))
    columns, white = [ones, (factor @ direction)[data.point, None]], [position.deviations @ direction]
    if data.slopes:
        columns.append(jnp.hstack([ones, data.by_row["sloped"]]) @ data.slopes.loading(position.slopes))
        white.append(position.slopes["slope_white"])
    x, slope = jnp.hstack(columns), weights.kappa - weights.omega * target.logits(position)
    gram = target.by_subject((weights.omega[:, None] * x)[:, :, None] * x[:, None])
    linear = target.by_subject(slope[:, None] * x)
    root = cholesky(gram[:, 1:, 1:] + jnp.eye(x.shape[1] - 1))
    centre = solve_lower(root, linear[:, 1:] + follower_pull(jnp.column_stack(white)))
    across = solve_lower(root, gram[:, 1:, 0])
    left = gram[:, 0, 0] - jnp.vecdot(across, across), linear[:, 0] - jnp.vecdot(across, centre)
    return Followers(direction, root, centre, across), left


def _followed(_: Any, position: Position, followers: Followers, change: Array, key: Array) -> Position:
    centre = followers.centre - followers.across * change[:, None]
    own = solve_lower(followers.root, centre + streams.normal(key, centre.shape), transposed=True)
    if sites := position.slopes:
        position = position._replace(slopes=sites | {"slope_white": sites["slope_white"] + own[:, 1:]})
    return position._replace(deviations=position.deviations + own[:, :1] * followers.direction)
