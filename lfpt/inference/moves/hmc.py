"""What the Hamiltonian moves share: the integrator, the chance of acceptance and the step's adaptation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Key

from lfpt.inference.metropolis import averaging_rate

TARGET_ACCEPTANCE = 0.75


def leapfrog(
    kick: Callable[[Any, Any], tuple[Any, Any]], drift: Callable[[Any, Any, Any], Any], start: Any, steps: int
) -> tuple[Any, Any]:
    """The point and the momentum after so many steps from `start`, and each kick's by-product.

    `kick(point, momentum)` gives the next momentum, and `drift(point, momentum, share)` the point after that
    share of a step. Any function of the point serves as a force, so single precision leaves a move exact.
    """
    return split_steps(kick, lambda x, p, share: (drift(x, p, share), p), start, steps)


def split_steps(
    kick: Callable[[Any, Any], tuple[Any, Any]], move: Callable[[Any, Any, Any], Any], start: Any, steps: int
) -> tuple[Any, Any]:
    """The same, where `move` gives the point and the momentum. It must keep volume, and be reversible."""

    def leap(carry: tuple[Any, Any], share: Array) -> tuple[tuple[Any, Any], Any]:
        momentum, by_product = kick(*carry)
        return move(carry[0], momentum, share), by_product

    return lax.scan(leap, move(start[0], start[1], 0.5), jnp.ones(steps).at[-1].set(0.5))


def jittered(key: Key[Array, ""], step: Array) -> Array:
    """A step for one trajectory, which varies so that nothing always turns full circle."""
    return step * random.uniform(key, step.shape, float, 0.6, 1.2)


def acceptance(before: Array, after: Array) -> Array:
    """Its chance, from the log joint densities. It is 0 only if the energy's error is above 700, or NaN."""
    return jnp.where(jnp.isfinite(after), jnp.exp(jnp.minimum(after - before, 0.0)), 0.0)


def adapted(step: Array, chance: Array, gain: Array) -> Array:
    """The step for the next sweep."""
    return step * jnp.exp(4 * averaging_rate(gain) * (chance - TARGET_ACCEPTANCE))
