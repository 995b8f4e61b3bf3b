"""Robust adaptive Metropolis (Vihola, 2012), on hyperparameters mapped to the real line."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, random
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt.inference import streams
from lfpt.inference.state import Hyper, Maps, Target

TARGET_ACCEPTANCE = 0.3
# Below 1 / TARGET_ACCEPTANCE, so that rejections leave the proposal's covariance positive definite.
FIRST_GAIN = 2.5


class ProposalState(NamedTuple):
    """A random walk's proposal, and its mean chance of acceptance in the last sweep."""

    step: Float[Array, "d d"]
    acceptance: Float[Array, ""]

    @classmethod
    def start(cls, size: int) -> "ProposalState":
        """A modest step in every direction."""
        return cls(0.3 * jnp.eye(size), jnp.zeros(()))


def adaptation_gain(iteration: Array, num_warmup: Array) -> Float[Array, ""]:
    """How fast proposals adapt: ever more slowly, and not at all after warm-up."""
    return FIRST_GAIN * (jnp.maximum(num_warmup - iteration, 0) / jnp.maximum(num_warmup, 1.0)) ** 2


def averaging_rate(gain: Array) -> Float[Array, ""]:
    """The weight of this sweep in a running average that forgets the chain's start."""
    return jnp.where(gain > 0, 0.02 * gain + 0.003, 0.0)


def crossing_directions(key: Key[Array, ""], count: int, size: int) -> Float[Array, "count size"]:
    """Steps of about one length, in sets at right angles: none is wasted by being tiny or undoing another.

    Each one's sign is independent of the others, so each is a symmetric proposal.
    """
    normal_key, length_key = random.split(key)
    units: list[Array] = []
    for vectors in streams.normal(normal_key, (min(count, size), -(-count // size), size)):
        for earlier in units:
            vectors -= earlier * jnp.sum(earlier * vectors, axis=1, keepdims=True)
        units.append(vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True))
    lengths = size**0.5 * random.uniform(length_key, (count, 1), minval=0.7, maxval=1.3)
    return lengths * jnp.stack(units, axis=1).reshape(-1, size)[:count]


def metropolis(
    key: Key[Array, ""],
    log_density: Callable[[Array], tuple[Array, Any]],
    start: Float[Array, " d"],
    walk: ProposalState,
    gain: Float[Array, ""],
    tries: int,
) -> tuple[Any, ProposalState]:
    """Make several Metropolis steps, then adapt the proposal.

    `log_density` also returns whatever it computed that the caller wants, and the result is that by-product
    at the final point. NaN rejects. The start is evaluated as a step of zero, to compile the density once.
    """
    log_density = jax.jit(log_density)  # Traced once, for its shapes and for the loop.
    normal_key, uniform_key = random.split(key)
    directions = crossing_directions(normal_key, tries, len(start))
    moves = directions @ walk.step.T
    thresholds = jnp.log(random.uniform(uniform_key, (tries,)))

    def step(current: tuple[Any, ...], item: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        move, threshold, is_start = item
        point = current[0] + move
        value, by_product = log_density(point)
        # Or XLA would write the density out again for each thing that depends on it.
        value = lax.optimization_barrier(jnp.where(jnp.isnan(value), -jnp.inf, value))
        accept = is_start | (threshold < value - current[1])
        chance = jnp.where(value > -jnp.inf, jnp.exp(jnp.minimum(value - current[1], 0.0)), 0.0)
        return jax.tree.map(
            lambda new, old: jnp.where(accept, new, old), (point, value, by_product), current
        ), chance

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(log_density, start))
    items = jnp.pad(moves, ((1, 0), (0, 0))), jnp.pad(thresholds, (1, 0)), jnp.arange(tries + 1) == 0
    (_, _, by_product), chances = lax.scan(step, (start, *blank), items)

    nudges = gain / tries * (chances[1:] - TARGET_ACCEPTANCE) / jnp.sum(directions**2, axis=1)
    adapted = cholesky(walk.step @ walk.step.T + (moves.T * nudges) @ moves)
    return by_product, ProposalState(jnp.where(gain > 0, adapted, walk.step), chances[1:].mean())


def metropolis_on_hyper(
    key: Key[Array, ""],
    log_likelihood: Callable[[Hyper], tuple[Array, Any]],
    names: Sequence[str],
    hyper: Hyper,
    target: Target,
    walk: ProposalState,
    gain: Float[Array, ""],
    tries: int,
    maps: Maps = None,
) -> tuple[Hyper, Any, ProposalState]:
    """Metropolis on the named hyperparameters, for their prior times a likelihood."""
    start, unravel = ravel_pytree(target.unconstrained({name: hyper[name] for name in names}, maps))

    def log_density(point: Array) -> tuple[Array, tuple[Hyper, Any]]:
        values, log_prior = target.constrained(unravel(point), maps)
        value, by_product = log_likelihood(hyper | values)
        return value + log_prior, (values, by_product)

    (values, by_product), walk = metropolis(key, log_density, start, walk, gain, tries)
    return hyper | values, by_product, walk
