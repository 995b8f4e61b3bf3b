"""The moves that follow any sweep, of the parts with parameters of their own: gaps, clusters, slopes."""

from typing import Any

import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Key

from lfpt.inference.linking import Linked, LinkTarget, over_stages
from lfpt.inference.metropolis import ProposalState
from lfpt.inference.moves import slopes
from lfpt.inference.moves.augmentation import draw_weights
from lfpt.inference.moves.clusters import draw_clusters, trade_with_population
from lfpt.inference.moves.gaps import draw_gap_sd
from lfpt.inference.state import Position, Target
from lfpt.models.model_data import ModelData

Walks = dict[str, Any]
# By the part's field of a position: its draw given the weights, and its trade with the population.
SUBJECT_MOVES: dict[str, tuple[Any, Any]] = {
    "clusters": (draw_clusters, trade_with_population),
    "slopes": (slopes.draw_slopes, slopes.trade_with_effects),
}


def with_additions(key: Key[Array, ""], position: Position, data: ModelData) -> Position:
    """Start them, spread over usual values."""
    if data.slopes and data.has_own_slopes:
        sites = slopes.starting_slopes(random.fold_in(key, 3), data.slopes, data.n_subjects)
        position = position._replace(slopes=sites)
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
    walks |= {"slopes": slopes.start_walk(position.slopes)} if position.slopes else {}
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
    for fold, (name, (draw, trade)) in enumerate(SUBJECT_MOVES.items(), 2):
        if getattr(position, name):
            _, weight_key, draw_key, trade_key = random.split(random.fold_in(key, fold), 4)
            weights = draw_weights(weight_key, target.logits(position) + position.eps, target)
            position, walks[name] = draw(draw_key, position, target, weights, walks[name], gain)
            position, sites = trade(trade_key, position, getattr(position, name), target)
            position = position._replace(**{name: sites})
    return position, walks


def move_linked_additions(
    keys: Linked, both: Linked, target: Target, walks: Linked, gain: Array
) -> tuple[Linked, Linked]:
    """For a stage and the link, which has any clusters and slopes."""
    (own, link), of_link = both, dict(walks.link)
    for fold, (name, (draw, trade)) in enumerate(SUBJECT_MOVES.items(), 2):
        if getattr(link, name):
            stages, (draw_key, trade_key) = (
                LinkTarget.given(own, target),
                random.split(random.fold_in(keys.link, fold)),
            )
            weights = draw_weights(random.fold_in(keys.own, fold), stages.logits(link), stages)
            link, of_link[name] = draw(draw_key, link, stages, weights, of_link[name], gain)
            own, sites = trade(trade_key, own, getattr(link, name), target, stages.loading, over_stages)
            link = link._replace(**{name: sites})
    return Linked(own, link), Linked(walks.own, of_link)
