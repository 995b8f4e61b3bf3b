"""What the joint moves read and write, for one chain. Items are in the order of their stacks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise, starmap
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lfpt.inference.state import Position, Target
from lfpt.models.joint_data import JointData
from lfpt.models.model_data import ModelData


class JointPosition(NamedTuple):
    """A `Position` for each stack, which leads with an axis over its items; and what ties the items."""

    stacks: tuple[Position, ...]
    levels: Float[Array, "item subject"]
    # That of a subject's levels, and the half-normal scales of its prior.
    covariance: Float[Array, "item item"]
    scales: Float[Array, " item"]
    loadings: Float[Array, "item factor"]
    factors: Float[Array, "factor prompt"]


def target_of(data: ModelData, level: Any = None, shared: Any = None) -> Target:
    """One item's, with any `level` of each subject and `shared` part of each prompt held."""
    if level is not None:
        held = level[data.subject] + shared[data.by_row["prompt"]]
        data = replace(data, by_row=data.by_row | {"held": held})
    return Target(data, data.seen[0], data.yes[0])


def over_items(
    function: Callable[..., Any], data: JointData, *arguments: Any, is_light: bool = False
) -> tuple[Any, ...]:
    """For each stack, the results of a function of one item's data and its part of each argument.

    An argument is a plain tuple by stack, or arrays over all the items. Items take turns, as a sweep's
    loops and matrices are faster so, unless the function `is_light`.
    """
    mapped = jax.vmap(function) if is_light else lambda *own: lax.map(lambda x: function(*x), own)
    return tuple(mapped(*own) for own in _by_stack(data, data.items, *arguments))


def over_targets(
    function: Callable[..., Any], data: JointData, position: JointPosition, *arguments: Any
) -> tuple[Any, ...]:
    """The same for a function of one item's `Position` and its `Target` given the levels and the factors."""

    def one(item: ModelData, own: Position, level: Array, shared: Array, *rest: Any) -> Any:
        return function(own, target_of(item, level, shared), *rest)

    shared = position.loadings @ position.factors
    return over_items(one, data, position.stacks, position.levels, shared, *arguments)


def in_turn(
    function: Callable[..., Any], carry: Any, data: JointData, *arguments: Any
) -> tuple[Any, tuple[Any, ...]]:
    """Like `over_items`, as a scan. The function takes the carry, then the item's position among all."""
    found, places = [], np.arange(data.n_items)
    for own in _by_stack(data, places, data.items, *arguments):
        carry, results = lax.scan(lambda carry, x: function(carry, *x), carry, own)
        found.append(results)
    return carry, tuple(found)


def joined(stacks: tuple[Any, ...]) -> Any:
    """Results whose shapes are the same in all stacks, along one axis over the items."""
    return jax.tree.map(lambda *x: jnp.concatenate(x), *stacks)


def _by_stack(data: JointData, *arguments: Any) -> Iterator[tuple[Any, ...]]:
    ends = np.cumsum([0, *map(len, data.members)])
    for stack, at in enumerate(starmap(slice, pairwise(ends))):
        yield tuple(x[stack] if type(x) is tuple else jax.tree.map(itemgetter(at), x) for x in arguments)
