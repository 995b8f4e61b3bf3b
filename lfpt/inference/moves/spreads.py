"""The spreads of one learned curve, with the curve integrated out.

The evidence is a vector that is `N(0, I + sum_s scale_sd_s^2 K_s + sum_e event_sd_e^2 b_e b_e')`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import half_log_determinant, solve_lower
from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.state import Target
from lfpt.models.terms.learned import CONCENTRATION, EVENT_SD, Spreads

TRIES, EVENT_ROUNDS = 16, 6


class Marginal(NamedTuple):
    """That vector, the part of its covariance that no spread changes, each `K_s` and each `b_e`."""

    vector: Float[Array, " size"]
    base: Float[Array, "size size"]
    kernels: Float[Array, "scale size size"]
    events: Float[Array, "size event"]

    def with_events(self, spreads: Spreads) -> Float[Array, "size size"]:
        """Its covariance but for the scales."""
        return self.base + (self.events * spreads.event_sd**2) @ self.events.T


def draw_scales(
    key: Key[Array, ""],
    spreads: Spreads,
    marginal: Marginal,
    target: Target,
    walk: ProposalState,
    gain: Array,
) -> tuple[Spreads, Float[Array, "size size"], ProposalState]:
    """A random walk on the logarithms of `scale_sd`. It gives the marginal's Cholesky factor too."""
    rest = marginal.with_events(spreads)

    def log_density(logs: Array) -> tuple[Array, tuple[Array, Array]]:
        moved = spreads._replace(scale_sd=jnp.exp(logs))
        root = cholesky(sum(map(jnp.multiply, moved.scale_sd**2, marginal.kernels), rest))
        value = -jnp.sum(solve_lower(root, marginal.vector) ** 2) / 2 - half_log_determinant(root)
        return value + log_scales(moved, target), (moved.scale_sd, root)

    (scale_sd, root), walk = metropolis(key, log_density, jnp.log(spreads.scale_sd), walk, gain, TRIES)
    return spreads._replace(scale_sd=scale_sd), root, walk


def draw_events(
    key: Key[Array, ""], spreads: Spreads, marginal: Marginal, root: Float[Array, "size size"]
) -> Spreads:
    """Several times, take out one event or none, and put in one or none by a Gibbs draw among them all.

    So an event can start, end, move or change its kind. Each that is out is offered with a size from its
    prior, but the one just taken out with its own.
    """
    size, (round_key, urge_key) = len(spreads.urge), random.split(key)
    prior_odds = -jnp.log(jnp.expm1(spreads.threshold))

    def changed(white: tuple[Array, Array], event: Array, variance: Array) -> tuple[Array, Array]:
        """The whitened events and vector, after one event's variance has grown by so much."""
        (events, vector), own = white, white[0][:, event]
        grown = jnp.sqrt(1 + variance * (own @ own))
        shrunk = own * variance / (grown * (1 + grown))
        return events - jnp.outer(shrunk, own @ events), vector - shrunk * (own @ vector)

    def once(carry: tuple[Array, tuple[Array, Array]], keys: Array) -> tuple[tuple, None]:
        sd, white = carry
        out = _choice(keys[0], jnp.append(sd > 0, True))
        taken = jnp.arange(size) == out
        white = changed(white, jnp.minimum(out, size - 1), -jnp.sum(taken * sd**2))
        offered = jnp.where(taken, sd, EVENT_SD * random.exponential(keys[1], (size,)))
        sd = jnp.where(taken, 0.0, sd)
        growth = 1 + offered**2 * jnp.sum(white[0] ** 2, axis=0)
        odds = prior_odds + ((offered * (white[1] @ white[0])) ** 2 / growth - jnp.log(growth)) / 2
        odds = jnp.append(jnp.where(sd > 0, -jnp.inf, odds + log_way_back(jnp.sum(sd > 0))), 0.0)
        chosen = _choice(keys[2], jnp.exp(odds - odds.max()))
        added = jnp.where(jnp.arange(size) == chosen, offered, 0.0)
        return (sd + added, changed(white, jnp.minimum(chosen, size - 1), added @ added)), None

    start = spreads.event_sd, (solve_lower(root, marginal.events), solve_lower(root, marginal.vector))
    (sd, _), _ = lax.scan(once, start, random.split(round_key, (EVENT_ROUNDS, 3)))
    below = -jnp.log1p(random.uniform(urge_key, (size,)) * jnp.expm1(-spreads.threshold))
    return spreads._replace(urge=jnp.where(sd > 0, spreads.threshold + sd / EVENT_SD, below))


def log_way_back(count: Array) -> Array:
    """The chance of taking out a given one of `count + 1` events, over that of taking none of `count`."""
    return jnp.log((count + 1) / (count + 2))


def log_scales(spreads: Spreads, target: Target) -> Float[Array, ""]:
    """The log prior density of the logarithms of `scale_sd`."""
    height = spreads.height
    shares = 2 * CONCENTRATION * jnp.sum(jnp.log(spreads.scale_sd / height[..., None]))
    return target.log_prior({"curve_sd": height}) + jnp.sum(jnp.log(height)) + shares


def log_stretched_spreads(log_stretch: Array, spreads: Spreads, target: Target) -> Float[Array, ""]:
    """The log prior density of `Spreads.stretched`, with its Jacobian."""
    moved = spreads.stretched(jnp.exp(log_stretch))
    return log_scales(moved, target) + jnp.sum(spreads.event_sd > 0) * log_stretch - jnp.sum(moved.urge)


def _choice(key: Key[Array, ""], weights: Array) -> Array:
    totals = jnp.cumsum(weights)
    return jnp.sum(totals <= random.uniform(key) * totals[-1])
