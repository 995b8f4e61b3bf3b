"""Every subject's deviation, by a Hamiltonian trajectory of its own on the exact likelihood.

Where a subject gives one response again and again, as a wearable does all night, the logit is far from zero,
and the many Polya-Gamma weights hold it much more tightly than the data do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, nn, random
from jaxtyping import Array, Float, Key

from lfpt.models.lapack import cholesky
from lfpt.sampling.linalg import solve_lower, weighted_gram
from lfpt.sampling.metropolis import averaging_rate
from lfpt.sampling.moves.trajectory import JITTER, TARGET_ACCEPTANCE
from lfpt.sampling.state import Position, Stage

STEPS = 10


class Strides(NamedTuple):
    """Each subject's step, and the mean chance of acceptance in the last sweep."""

    step: Float[Array, " subject"]
    acceptance: Float[Array, ""]

    @classmethod
    def start(cls, position: Position) -> "Strides":
        """Short steps."""
        return cls(jnp.full(len(position.deviations), 0.1, float), jnp.zeros(()))


def draw_glide(
    key: Key[Array, ""], position: Position, stage: Stage, strides: Strides, weight: Array, gain: Array
) -> tuple[Position, Strides]:
    """Follow each trajectory, and accept or reject its end.

    The mass is the precision `I + F' diag(weight) F` of an average subject. In the basis that makes it `I`,
    a step takes two matrix products. They are in single precision: any force gives an exact move.
    """
    factor, identity = position.factor, jnp.eye(len(position.factor))
    root = cholesky(identity + weighted_gram(factor, weight))
    inverse_root = solve_lower(root, identity)
    rest = stage.logits(position._replace(deviations=0 * position.deviations)) + position.eps
    basis, rough_rest, rough_weight = map(jnp.float32, (factor @ inverse_root.T, rest, weight))
    momentum_key, step_key, accept_key = random.split(stage.own_key(key), 3)
    start, momentum = position.deviations @ root, random.normal(momentum_key, position.deviations.shape)
    step = (strides.step * random.uniform(step_key, strides.step.shape, float, *JITTER))[:, None]

    def leap(carry: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        point, momentum = carry
        curves = jnp.float32(point) @ basis.T
        slope = stage.to_table(stage.slope(stage.at_rows(curves) + rough_rest))
        momentum = momentum + step * ((slope + rough_weight * curves) @ basis - point)
        return (point + share * step * momentum, momentum), None

    (end, last), _ = lax.scan(leap, (start + step / 2 * momentum, momentum), jnp.ones(STEPS).at[-1].set(0.5))
    old, new = position.deviations, end @ inverse_root
    rise = log_joint(stage, factor, rest, new, last) - log_joint(stage, factor, rest, old, momentum)
    chance = jnp.where(jnp.isfinite(rise), jnp.exp(jnp.minimum(rise, 0.0)), 0.0)
    accepted = random.uniform(accept_key, chance.shape) < chance
    steps = strides.step * jnp.exp(4 * averaging_rate(gain) * (chance - TARGET_ACCEPTANCE))
    moved = position._replace(deviations=jnp.where(accepted[:, None], new, old))
    return moved, Strides(steps, stage.average(chance))


def log_joint(
    stage: Stage,
    factor: Float[Array, "time time"],
    rest: Float[Array, " row"],
    deviations: Float[Array, "subject time"],
    momentum: Float[Array, "subject time"],
) -> Float[Array, " subject"]:
    """Minus each subject's energy. `rest` is what the rows' logits have besides the deviations."""
    margin = jnp.where(stage.yes, 1.0, -1.0) * (stage.at_rows(deviations @ factor.T) + rest)
    table = stage.to_table(jnp.where(stage.seen, nn.log_sigmoid(margin), 0.0))
    return jnp.sum(table - (deviations**2 + momentum**2) / 2, axis=1)
