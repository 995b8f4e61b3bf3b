"""Who is a stayer, given the curves that each would have as a mover. Other moves see the movers alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
from jax import nn, random
from jaxtyping import Array, Float, Key

from lfpt.inference.state import Target
from lfpt.models.model_data import ModelData
from lfpt.models.stayers import CONCENTRATIONS, KINDS, Kinds, Stayers


def starting_kinds(key: Key[Array, ""], data: ModelData) -> Kinds | None:
    """Half of those who never change are stayers, if the model has any."""
    if not data.stayers:
        return None
    target, rise = Target(data, data.seen[0], data.yes[0]), data.stayers.rise
    outcomes = (jnp.sum(data.seen & (data.yes == x), axis=0) for x in (rise > 0, rise < 0))
    high, low = (jnp.sum(target.to_table(1.0 * x), axis=1) for x in outcomes)
    uniform = random.uniform(target.own_key(random.fold_in(key, 1)), high.shape)
    return Kinds(jnp.full(3, 1 / 3), (uniform < 0.5) * (jnp.sign(high) - jnp.sign(low)), uniform)


def among_movers(target: Target, kinds: Kinds | None) -> Target:
    """The density given the kinds: a stayer's responses say nothing of the rest."""
    return replace(target, seen=target.seen & (kinds.stayer == 0)[target.data.subject]) if kinds else target


def draw_kinds(
    key: Key[Array, ""],
    kinds: Kinds,
    target: Target,
    logits: Float[Array, " row"],
    over_stages: Callable[[Array], Any] = lambda x: x,
) -> Kinds:
    """Draw the shares given the kinds, and then the kinds."""
    mix_key, kind_key = random.split(key)
    counts = target.total(jnp.sum(kinds.stayer[:, None] == KINDS, axis=0))
    mix = random.dirichlet(mix_key, CONCENTRATIONS + counts)
    signs, shifts = jnp.where(target.yes, 1.0, -1.0), cast(Stayers, target.data.stayers).shift(KINDS)
    each = [jnp.sum(target.to_table(target.seen * log_chance(signs * (logits + x))), axis=1) for x in shifts]
    uniform = random.uniform(target.own_key(kind_key), kinds.stayer.shape)
    return Kinds.picked(mix, over_stages(jnp.stack(each, axis=1)), uniform)


def log_chance(margins: Array) -> Array:
    """That of each row's outcome."""
    return nn.log_sigmoid(margins)
