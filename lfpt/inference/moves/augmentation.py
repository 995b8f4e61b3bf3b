"""The Polya-Gamma weights, and the observation errors that are Gaussian given them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from lfpt._util.linalg import sum_of_logs
from lfpt.inference import streams
from lfpt.inference.metropolis import ProposalState, metropolis_on_hyper
from lfpt.inference.polya_gamma import polya_gamma
from lfpt.inference.state import Evidence, Hyper, Position, Target

NOISE_TRIES = 3


class Weights(NamedTuple):
    """A row's log likelihood is `kappa x - omega x^2 / 2` in its logit `x`. Unseen rows have zeros."""

    omega: Float[Array, " row"]
    kappa: Float[Array, " row"]


def draw_weights(key: Key[Array, ""], logits: Float[Array, " row"], target: Target) -> Weights:
    """`omega ~ PG(1, logit)` and `kappa = y - 1/2`."""
    omega = polya_gamma(target.own_key(key), jnp.where(target.seen, logits, 0.0))
    return Weights(jnp.where(target.seen, omega, 0.0), jnp.where(target.seen, target.yes - 0.5, 0.0))


def draw_noise(
    key: Key[Array, ""],
    position: Position,
    target: Target,
    weights: Weights,
    walk: ProposalState,
    gain: Array,
) -> tuple[Position, ProposalState]:
    """Update `noise` with `eps` integrated out. `eps` is stale until `draw_errors`."""
    slope = weights.kappa - weights.omega * target.logits(position)

    def log_likelihood(hyper: Hyper) -> tuple[Array, None]:
        inflation = 1 + weights.omega * hyper["noise"]
        return target.total(hyper["noise"] * jnp.sum(slope**2 / inflation) - sum_of_logs(inflation)) / 2, None

    hyper, _, walk = metropolis_on_hyper(
        key, log_likelihood, ["noise"], position.hyper, target, walk, gain, NOISE_TRIES
    )
    return position._replace(hyper=hyper), walk


def row_evidence(weights: Weights, position: Position, target: Target) -> tuple[Array, Array]:
    """Each row's weight and pull on `Z`, as in `Evidence`, with its offset taken off."""
    inflation = 1 + weights.omega * position.hyper["noise"]
    return weights.omega / inflation, (weights.kappa - weights.omega * target.offsets(position)) / inflation


def gather_evidence(weights: Weights, position: Position, target: Target) -> Evidence:
    """Add the rows up by subject and time."""
    return Evidence(*map(target.to_table, row_evidence(weights, position, target)))


def draw_errors(key: Key[Array, ""], position: Position, target: Target, weights: Weights) -> Position:
    """Draw `eps`, whose precision is `1 / noise + omega`."""
    if not target.data.has_errors:
        return position
    variance = 1 / (1 / position.hyper["noise"] + weights.omega)
    slope = weights.kappa - weights.omega * target.logits(position)
    normals = streams.normal(target.own_key(key), slope.shape)
    return position._replace(eps=variance * slope + jnp.sqrt(variance) * normals)
