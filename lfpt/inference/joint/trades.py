"""Changes of an item's population that its subjects' levels take up.

An item's own sweep holds the levels, and so can hardly move `mu0`, the effect of what differs only between
subjects, the pivot of its slopes or a cluster's level.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jax.ops import segment_sum
from jaxtyping import Array, Float, Key

from lfpt._util.linalg import draw_gaussian, weighted_gram
from lfpt.inference import streams
from lfpt.inference.joint.levels import precision_of
from lfpt.inference.joint.state import JointPosition, in_turn, joined, over_items, over_targets
from lfpt.inference.moves.augmentation import Weights
from lfpt.inference.state import Position, Target
from lfpt.models.clusters import Tree
from lfpt.models.joint_data import JointData
from lfpt.models.model_data import ModelData
from lfpt.models.slopes import PIVOT_SD


class Offer(NamedTuple):
    """What each level gives up for a change of the coefficients, and all else that their density has."""

    means: Float[Array, "subject coefficient"]
    precision: Float[Array, "coefficient coefficient"]
    linear: Float[Array, " coefficient"]


def trade_with_effects(
    key: Key[Array, ""], position: JointPosition, data: JointData, weights: tuple[Weights, ...]
) -> JointPosition:
    """Draw all items' `mu0`, constant effects and pivots, with each subject's weighted mean logit held."""
    offers = over_targets(_offer, data, position, weights)
    size = max(each.linear.shape[-1] for each in offers)
    offer, inverse = joined(tuple(_widened(each, size) for each in offers)), precision_of(position.covariance)
    means, items = offer.means.transpose(1, 0, 2).reshape(data.n_subjects, -1), len(inverse)
    precision = (means.T @ means).reshape(items, size, items, size) * inverse[:, None, :, None]
    precision += offer.precision[:, :, None] * jnp.eye(items)[:, None, :, None]
    linear = (offer.linear + jnp.vecmat(given_up(inverse @ position.levels), offer.means)).ravel()
    change = draw_gaussian(streams.normal(key, linear.shape), precision.reshape(len(linear), -1), linear)
    change = change.reshape(items, size)
    stacks = over_items(_taken, data, position.stacks, change, is_light=True)
    return position._replace(stacks=stacks, levels=position.levels - jnp.matvec(offer.means, change))


def trade_with_clusters(key: Key[Array, ""], position: JointPosition, data: JointData) -> JointPosition:
    """Draw the level of each cluster with its subjects' logits held, an item and a tier at a time."""
    inverse = precision_of(position.covariance)

    def one(levels: Array, item: Array, own_data: ModelData, own: Position) -> tuple[Array, Position]:
        tree, sites = cast(Tree, own_data.clusters), own.clusters
        member, end = tree.leaf, len(sites["cluster_white"])
        for tier, parent in reversed(list(enumerate(tree.parents))):
            sd, at = sites["cluster_sd"][tier, 0], np.s_[end - len(parent) : end, 0]
            count, pull = (
                segment_sum(x, member, len(parent))
                for x in (jnp.ones(len(member)), cluster_pull(inverse[item] @ levels))
            )
            precision = 1 + sd**2 * inverse[item, item] * count
            normals = streams.normal(random.fold_in(random.fold_in(key, item), tier), count.shape)
            change = (sd * pull - sites["cluster_white"][at]) / precision + normals / jnp.sqrt(precision)
            sites = sites | {"cluster_white": sites["cluster_white"].at[at].add(change)}
            levels = levels.at[item].add(-sd * jnp.append(change, 0)[member])
            member, end = jnp.append(parent, -1)[member], end - len(parent)
        return levels, own._replace(clusters=sites)

    levels, stacks = in_turn(one, position.levels, data, position.stacks)
    return position._replace(stacks=stacks, levels=levels)


def given_up(pull: Array) -> Array:
    """The slope of the levels' log prior in what they give up."""
    return pull


def cluster_pull(pull: Array) -> Array:
    """Likewise."""
    return pull


def _offer(position: Position, target: Target, weights: Weights) -> Offer:
    data, prior, (at, effects) = target.data, target.data.prior("mu0"), target.effects.independent
    columns = [jnp.ones(len(data.point)), effects.x[:, effects.column] * effects.basis[data.point]]
    values = [position.hyper["mu0"] - prior.loc, position.coefficients[at]]
    sd = [prior.scale, effects.prior_sd(position.hyper)]
    if data.slopes:
        sites = position.slopes
        columns.append((sites["slope_white"] @ data.slopes.loading(sites)[1:].T)[data.subject])
        values.append(sites["slope_pivot"])
        sd.append(jnp.full(len(values[-1]), PIVOT_SD))
    x, variances = jnp.column_stack(columns), jnp.hstack(sd) ** 2
    sums = target.by_subject(weights.omega[:, None] * x)
    # Any means would do for one who never answered.
    means = jnp.where(sums[:, :1] > 0, sums / sums[:, :1], jnp.eye(1, x.shape[1]))
    x, slope = x - means[data.subject], weights.kappa - weights.omega * target.logits(position)
    precision = weighted_gram(x, weights.omega) + jnp.diag(1 / variances)
    return Offer(means, precision, slope @ x - jnp.hstack(values) / variances)


def _widened(offer: Offer, size: int) -> Offer:
    """With spare coefficients that change nothing."""
    own = offer.linear.shape[-1]
    means, precision, linear = jax.tree.map(
        lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - own)]), offer
    )
    precision = jnp.pad(precision, ((0, 0), (0, size - own), (0, 0))) + jnp.diag(jnp.arange(size) >= own)
    return Offer(means, precision, linear)


def _taken(data: ModelData, position: Position, change: Float[Array, " coefficient"]) -> Position:
    at = Target(data, data.seen[0], data.yes[0]).effects.independent[0]
    of_effects, rest = jnp.split(change[1:], [len(position.coefficients[at])])
    if sites := position.slopes:
        pivot = sites["slope_pivot"] + rest[: len(sites["slope_pivot"])]
        position = position._replace(slopes=sites | {"slope_pivot": pivot})
    position = position._replace(coefficients=position.coefficients.at[at].add(of_effects))
    return position.with_hyper(mu0=position.hyper["mu0"] + change[0])
