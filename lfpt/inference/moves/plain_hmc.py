"""A short Hamiltonian trajectory on the exact likelihood, for a few coordinates of about unit size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float, Key

from lfpt.inference import streams
from lfpt.inference.moves import hmc
from lfpt.inference.state import Target

STEPS = 6


class StepState(NamedTuple):
    """The step, the last chance of acceptance, and any `information` from which a move scales itself."""

    step: Float[Array, ""]
    acceptance: Float[Array, ""]
    information: Any = None

    @property
    def diverging(self) -> Array:
        """Whether the last trajectory of any process broke down."""
        return jnp.any(self.acceptance == 0)

    @classmethod
    def start(cls, information: Any = None) -> "StepState":
        """A short step."""
        return cls(jnp.full((), 0.1, float), jnp.zeros(()), information)


def plain_hmc(
    key: Key[Array, ""],
    at: Callable[[Array], tuple[Float[Array, ""], Float[Array, " row"]]],
    start: Array,
    target: Target,
    state: StepState,
    gain: Array,
) -> tuple[Array, StepState]:
    """`at` gives a point's log prior and its rows' logits."""
    momentum_key, step_key, accept_key = random.split(key, 3)
    momentum, step = streams.normal(momentum_key, start.shape), hmc.jittered(step_key, state.step)

    def kick(point: Array, momentum: Array) -> tuple[Array, None]:
        (_, logits), pull_back = jax.vjp(at, point)
        (force,) = pull_back((jnp.ones(()) / target.data.n_shards, target.slope(logits)))
        return momentum + step * target.total(force), None

    def log_joint(point: Array, momentum: Array) -> Array:
        log_prior, logits = at(point)
        return log_prior + target.log_likelihood(logits) - kinetic_energy(momentum)

    end, _ = hmc.leapfrog(kick, lambda x, p, share: x + share * step * p, (start, momentum), STEPS)
    chance = hmc.acceptance(log_joint(start, momentum), log_joint(*end))
    state = state._replace(step=hmc.adapted(state.step, chance, gain), acceptance=chance)
    return jnp.where(random.uniform(accept_key) < chance, end[0], start), state


def kinetic_energy(momentum: Array) -> Array:
    """For a mass of one."""
    return jnp.sum(momentum**2) / 2
