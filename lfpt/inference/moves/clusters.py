"""The clusters' effects and their spreads.

Given the weights, subjects and clusters are a Gaussian tree. A subject's curve can take up a change in its
clusters', so it is integrated out along their shapes. The spreads are drawn with the tree integrated out.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import random
from jax.ops import segment_sum
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import draw_gaussian, solve_lower, weighted_gram
from lfpt.inference import streams
from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.moves.augmentation import Weights
from lfpt.inference.state import Position, Target
from lfpt.models.clusters import Tree

TRIES = 6


class Message(NamedTuple):
    """The log likelihood `linear' x - x' precision x / 2` of each node's sum `x` of effects."""

    precision: Float[Array, "node shape shape"]
    linear: Float[Array, "node shape"]

    def gathered(self, parent: Array, size: int) -> "Message":
        """Those of the parents."""
        return Message(*(segment_sum(x, parent, size) for x in self))


class Own(NamedTuple):
    """Given the sum `x` above it, a node's own part `z` makes `root' z - centre + across x` white."""

    root: Float[Array, "node shape shape"]
    across: Float[Array, "node shape shape"]
    centre: Float[Array, "node shape"]

    @classmethod
    def of(cls, precision: Array, across: Array, linear: Array) -> "Own":
        """From the precision of `z`, its block with `x`, and its linear term."""
        root = cholesky(precision)
        return cls(root, solve_lower(root, across), solve_lower(root, linear))

    def integrated(self, message: Message) -> Message:
        """The message with `z` integrated out."""
        precision = message.precision - self.across.mT @ self.across
        return Message(precision, message.linear - jnp.vecmat(self.centre, self.across))

    def drawn(self, key: Key[Array, ""], above: Float[Array, "node shape"]) -> Float[Array, "node shape"]:
        """`z`."""
        white = self.centre - jnp.matvec(self.across, above) + streams.normal(key, above.shape)
        return solve_lower(self.root, white, transposed=True)


def draw_clusters(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    weights: Weights,
    walk: ProposalState,
    gain: Array,
) -> tuple[Position, ProposalState]:
    """The weights are those of the rows' logits with `eps`, which is held."""
    tree, (walk_key, subject_key, tree_key) = _tree(target), random.split(key, 3)
    slope = target.to_table(weights.kappa - weights.omega * (target.logits(position) + position.eps))
    message = Message(weighted_gram(tree.basis, target.to_table(weights.omega, order=2)), slope @ tree.basis)
    if has_curves := target.data.covariance.has_curves:
        shapes = solve_lower(position.factor, tree.basis)
        linear = message.linear + prior_pull(position.deviations, shapes)
        subjects = Own.of(message.precision + shapes.T @ shapes, message.precision, linear)
        message = subjects.integrated(message)
    old = tree.sums(position.clusters)
    message = message._replace(linear=message.linear + jnp.matvec(message.precision, old))
    leaves = target.total(message.gathered(tree.leaf, len(tree.parents[-1])))

    def log_density(point: Array) -> tuple[Array, tuple[Array, list[Own]]]:
        sd = jnp.exp(point).reshape(-1, 2)
        tiers = _upwards(tree, leaves, tree.by_shape(sd))
        return tree.prior.log_prob(sd) + point.sum() + sum(map(log_evidence, tiers)), (sd, tiers)

    start = jnp.log(position.clusters["cluster_sd"]).ravel()
    (sd, tiers), walk = metropolis(walk_key, log_density, start, walk, gain, TRIES)
    white = _downwards(tree_key, tree, tiers, tree.by_shape(sd))
    position = position._replace(clusters={"cluster_sd": sd, "cluster_white": white})
    if has_curves:
        taken = subjects.drawn(target.own_key(subject_key), tree.sums(position.clusters) - old)
        position = position._replace(deviations=position.deviations + taken @ shapes.T)
    return position, walk


def prior_pull(deviations: Float[Array, "subject time"], shapes: Float[Array, "time shape"]) -> Array:
    """The slope of each subject's log prior along the shapes."""
    return -deviations @ shapes


def log_evidence(own: Own) -> Array:
    """What integrating a tier's own parts out leaves."""
    return jnp.sum(own.centre**2) / 2 - jnp.sum(jnp.log(jnp.diagonal(own.root, axis1=1, axis2=2)))


def trade_with_population(
    key: Key[Array, ""],
    position: Position,
    sites: Any,
    target: Target,
    loading: Any = 1.0,
    over_stages: Callable[[Any], Any] = lambda x: x,
) -> tuple[Position, Any]:
    """Draw how `mu0` and the coefficients share out with the clusters what the rows cannot tell apart.

    `sites` are the clusters'. Only the priors care, so few clusters widen an arm's effect in one step.
    """
    tree, prior, effects = _tree(target), target.data.prior("mu0"), target.data.effects
    trades = tree.trades
    white = jnp.append(position.hyper["mu0"] - prior.loc, loading * trades.mu0)[:, None] / prior.scale
    if effects is not None:
        rows = jnp.vstack([position.coefficients, loading * trades.coefficients])
        whitened = jax.vmap(effects.whitened, (0, None, None))(rows, position.hyper, position.spreads)
        white = jnp.hstack([white, whitened])
    gram = over_stages(white[1:] @ white.T)
    given_up = trades.clusters / (trades.shape @ tree.by_cluster(sites["cluster_sd"]).T)
    precision = gram[:, 1:] + given_up @ given_up.T * (trades.shape @ trades.shape.T)
    linear = cluster_pull(given_up, trades.shape @ sites["cluster_white"].T) - gram[:, 0]
    change = draw_gaussian(streams.normal(key, linear.shape), precision, linear)
    position = position.with_hyper(mu0=position.hyper["mu0"] + loading * change @ trades.mu0)
    if effects is not None:
        position = position._replace(
            coefficients=position.coefficients + loading * change @ trades.coefficients
        )
    return position, sites | {"cluster_white": sites["cluster_white"] - (given_up.T * change) @ trades.shape}


def cluster_pull(given_up: Float[Array, "trade cluster"], white: Float[Array, "trade cluster"]) -> Array:
    """The slope of the clusters' log prior in each trade."""
    return jnp.sum(given_up * white, axis=1)


def _upwards(tree: Tree, message: Message, sds: Float[Array, "tier shape"]) -> list[Own]:
    """Each tier's white effects given the tier above, the outermost first."""
    tiers: list[Own] = []
    for tier in reversed(range(len(sds))):
        sd, across = sds[tier], sds[tier][:, None] * message.precision
        tiers.insert(0, own := Own.of(jnp.eye(len(sd)) + across * sd, across, sd * message.linear))
        if tier:
            message = own.integrated(message).gathered(tree.parents[tier], len(tree.parents[tier - 1]))
    return tiers


def _downwards(
    key: Key[Array, ""], tree: Tree, tiers: list[Own], sds: Array
) -> Float[Array, "cluster shape"]:
    total, found = jnp.zeros((1, sds.shape[1])), []
    for tier, (own, parent) in enumerate(zip(tiers, tree.parents, strict=True)):
        found.append(own.drawn(random.fold_in(key, tier), total[parent]))
        total = total[parent] + sds[tier] * found[-1]
    return jnp.concatenate(found)


def _tree(target: Target) -> Tree:
    return cast(Tree, target.data.clusters)
