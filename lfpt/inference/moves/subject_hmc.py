"""Every subject's deviation, by a Hamiltonian trajectory of its own on the exact likelihood.

Where a subject gives one response again and again, as a wearable does all night, the logit is far from zero,
and the many Polya-Gamma weights hold it much more tightly than the data do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import nn, random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower, weighted_gram
from lfpt.inference import streams
from lfpt.inference.moves import hmc
from lfpt.inference.state import Position, Target

STEPS = 10


class StepSizeState(NamedTuple):
    """Each subject's step, and the mean chance of acceptance in the last sweep."""

    step: Float[Array, " subject"]
    acceptance: Float[Array, ""]

    @classmethod
    def start(cls, position: Position) -> "StepSizeState":
        """Short steps."""
        return cls(jnp.full(len(position.deviations), 0.1, float), jnp.zeros(()))


def subject_hmc(
    key: Key[Array, ""], position: Position, target: Target, sizes: StepSizeState, weight: Array, gain: Array
) -> tuple[Position, StepSizeState]:
    """Follow each trajectory, and accept or reject its end.

    The mass is the precision `I + F' diag(weight) F` of an average subject. In the basis that makes it `I`,
    a step takes two matrix products, in single precision.
    """
    factor, identity = position.factor, jnp.eye(len(position.factor))
    root = cholesky(identity + weighted_gram(factor, weight))
    inverse_root = solve_lower(root, identity)
    rest = target.logits(position._replace(deviations=0 * position.deviations)) + position.eps
    basis, rough_rest, rough_weight = map(jnp.float32, (factor @ inverse_root.T, rest, weight))
    momentum_key, step_key, accept_key = random.split(target.own_key(key), 3)
    start, momentum = position.deviations @ root, streams.normal(momentum_key, position.deviations.shape)
    step = hmc.jittered(step_key, sizes.step)[:, None]

    def kick(point: Array, momentum: Array) -> tuple[Array, None]:
        curves = jnp.float32(point) @ basis.T
        slope = target.to_table(target.slope(target.at_rows(curves) + rough_rest))
        return momentum + step * ((slope + rough_weight * curves) @ basis - point), None

    (end, last), _ = hmc.leapfrog(kick, lambda x, p, share: x + share * step * p, (start, momentum), STEPS)
    old, new = position.deviations, end @ inverse_root
    chance = hmc.acceptance(*(log_joint(target, factor, rest, *x) for x in ((old, momentum), (new, last))))
    accepted = random.uniform(accept_key, chance.shape) < chance
    moved = position._replace(deviations=jnp.where(accepted[:, None], new, old))
    return moved, StepSizeState(hmc.adapted(sizes.step, chance, gain), target.average(chance))


def log_joint(
    target: Target,
    factor: Float[Array, "time time"],
    rest: Float[Array, " row"],
    deviations: Float[Array, "subject time"],
    momentum: Float[Array, "subject time"],
) -> Float[Array, " subject"]:
    """Minus each subject's energy. `rest` is what the rows' logits have besides the deviations."""
    margin = jnp.where(target.yes, 1.0, -1.0) * (target.at_rows(deviations @ factor.T) + rest)
    table = target.to_table(jnp.where(target.seen, nn.log_sigmoid(margin), 0.0))
    return jnp.sum(table - (deviations**2 + momentum**2) / 2, axis=1)
