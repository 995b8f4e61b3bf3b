"""The moves of the parts that have parameters of their own, which follow any sweep: gaps and clusters."""

from typing import Any

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Key

from lfpt.inference.linking import Linked, LinkTarget, over_stages
from lfpt.inference.metropolis import ProposalState
from lfpt.inference.moves.augmentation import draw_weights
from lfpt.inference.moves.clusters import draw_clusters, trade_with_population
from lfpt.inference.moves.gaps import draw_gap_sd
from lfpt.inference.state import Position, Target
from lfpt.models.model_data import ModelData

Walks = dict[str, Any]


def with_additions(key: Key[Array, ""], position: Position, data: ModelData) -> Position:
    """Start them, spread over usual values."""
    if not (data.gaps or data.has_own_clusters):
        return position
    keys = random.split(random.fold_in(key, 2), 3)
    if data.gaps:
        white = (
            jnp.zeros(data.gaps.information.shape).at[:, 0].set(random.uniform(keys[0], (), float, -0.5, 0.5))
        )
        position = position._replace(
            cuts={"gap_sd": random.uniform(keys[1], (), float, 0.03, 0.3), "gap_white": white}
        )
    if data.clusters and data.has_own_clusters:
        sites = {name: jnp.zeros(each.shape()) for name, each in data.clusters.latents().items()}
        sd = random.uniform(keys[2], sites["cluster_sd"].shape, float, 0.2, 2.0) / data.clusters.rates
        position = position._replace(clusters=sites | {"cluster_sd": sd})
    return position


def start_walks(position: Position) -> Walks:
    """Their proposals."""
    walks = {"gap_sd": ProposalState.start(1)} if position.cuts else {}
    return (
        walks | {"clusters": ProposalState.start(position.clusters["cluster_sd"].size)}
        if position.clusters
        else walks
    )


def move_additions(
    key: Key[Array, ""], position: Position, target: Target, walks: Walks, gain: Array
) -> tuple[Position, Walks]:
    """For a process with no link."""
    keys, walks = random.split(random.fold_in(key, 2), 4), dict(walks)
    if position.cuts:
        position, walks["gap_sd"] = draw_gap_sd(keys[0], position, target, walks["gap_sd"], gain)
    if position.clusters:
        weights = draw_weights(keys[1], target.logits(position) + position.eps, target)
        position, walks["clusters"] = draw_clusters(
            keys[2], position, target, weights, walks["clusters"], gain
        )
        position, sites = trade_with_population(keys[3], position, position.clusters, target)
        position = position._replace(clusters=sites)
    return position, walks


def move_linked_additions(
    keys: Linked, both: Linked, target: Target, walks: Linked, gain: Array
) -> tuple[Linked, Linked]:
    """For a stage and the link, which has any clusters."""
    (own, link), (draw_key, trade_key) = both, random.split(random.fold_in(keys.link, 2))
    if not link.clusters:
        return both, walks
    stages = LinkTarget.given(own, target)
    weights = draw_weights(random.fold_in(keys.own, 2), stages.logits(link), stages)
    link, walk = draw_clusters(draw_key, link, stages, weights, walks.link["clusters"], gain)
    own, sites = trade_with_population(trade_key, own, link.clusters, target, stages.loading, over_stages)
    return Linked(own, link._replace(clusters=sites)), Linked(walks.own, walks.link | {"clusters": walk})
