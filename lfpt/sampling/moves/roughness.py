"""The hyperparameters, taking the fine detail of every curve along with them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Key

from lfpt.models.functions import covariance_factor
from lfpt.models.lapack import cholesky
from lfpt.sampling.linalg import solve_lower
from lfpt.sampling.metropolis import Walk, averaging_rate, walk_hyper
from lfpt.sampling.moves.transport import StandIn, Transport
from lfpt.sampling.state import Hyper, Position, Stage

# The choices of how many times count as coarse.
SPLITS = (1, 2, 3, 4, 6, 9)
TRIES = 6


class Guide(NamedTuple):
    """A proposal for each split, the last chance of acceptance, and the stand-in that carries the curves."""

    step: Float[Array, "split d d"]
    acceptance: Float[Array, ""]
    stand_in: StandIn

    @classmethod
    def start(cls, position: Position, stage: Stage) -> "Guide":
        """Modest steps, and a stand-in that carries nothing."""
        walk = Walk.start(len(stage.problem.covariance_parameters))
        blank = StandIn(jnp.zeros_like(position.mean), jnp.zeros_like(position.deviations))
        return cls(jnp.stack([walk.step] * len(SPLITS)), walk.acceptance, blank)


def draw_roughness(
    key: Key[Array, ""], position: Position, stage: Stage, guide: Guide, gain: Array
) -> tuple[Position, Guide]:
    """Update `(sigma2, rho, nu)` on the exact likelihood, holding what the data pin and moving the rest.

    Given `Z`, its roughness pins `rho` and `nu`. Here `F` stays put at the coarse times only. The other rows
    of `B` are held, but for a shift that keeps each diagonal entry's distance from its prior's centre.
    How many times should count as coarse depends on the data, so each sweep picks a split: evenly in warm-up,
    and afterwards in proportion to the volume of the steps that each has learned to take.
    """
    n_times, (split_key, walk_key) = len(position.factor), random.split(key)
    reach = jnp.log(jnp.diagonal(guide.step, axis1=1, axis2=2)).sum(axis=1)
    choice = random.categorical(split_key, jnp.where(gain > 0, 0.0, reach))
    coarse, corner = jnp.minimum(jnp.array(SPLITS)[choice], n_times), np.s_[: max(SPLITS), : max(SPLITS)]
    transport, rest = Transport(position, stage, guide.stand_in), position.eps + stage.offsets(position)

    def log_likelihood(hyper: Hyper) -> tuple[Array, dict[str, Array]]:
        nu, root = hyper["nu"], cholesky(stage.psi(hyper))
        shift = chi_centres(nu, n_times) - chi_centres(position.hyper["nu"], n_times)
        bartlett = position.bartlett + jnp.diag(shift)
        holding_factor = bartlett.at[corner].set(solve_lower(position.factor[corner], root[corner]))
        bartlett = jnp.where(jnp.arange(n_times)[:, None] < coarse, holding_factor, bartlett)
        factor = covariance_factor(root, bartlett)
        of_curves, moved = transport.to(nu, factor)
        moved |= {"root": root, "bartlett": bartlett, "factor": factor}
        logits = stage.at_rows(position._replace(**moved).signal) + rest
        held = log_bartlett(nu, bartlett) + log_block_jacobian(root, coarse)
        return held + of_curves + stage.log_likelihood(logits), moved

    names, walk = stage.problem.covariance_parameters, Walk(guide.step[choice], guide.acceptance)
    hyper, moved, walk = walk_hyper(walk_key, log_likelihood, names, position.hyper, stage, walk, gain, TRIES)
    position = position._replace(hyper=hyper, **moved)
    stand_in = lax.cond(
        gain > 0,
        lambda: guide.stand_in.learned(position, stage, averaging_rate(gain)),
        lambda: guide.stand_in,
    )
    return position, Guide(guide.step.at[choice].set(walk.step), walk.acceptance, stand_in)


def log_bartlett(nu: Array, bartlett: Float[Array, "time time"]) -> Float[Array, ""]:
    """The log prior density of `B`, up to a constant. It is NaN, which rejects, for a negative diagonal."""
    degrees = nu + jnp.arange(len(bartlett))
    diagonal = (degrees - 1) * jnp.log(jnp.diag(bartlett) / jnp.sqrt(2.0)) - gammaln(degrees / 2)
    return diagonal.sum() - jnp.sum(bartlett**2) / 2


def log_block_jacobian(root: Float[Array, "time time"], coarse: Array) -> Float[Array, ""]:
    """The log Jacobian from the coarse block of `B` to that of `F`, less the terms in `F` alone."""
    return jnp.maximum(coarse - jnp.arange(len(root)), 0) @ jnp.log(jnp.diag(root))


def chi_centres(nu: Array, n_times: int) -> Float[Array, " time"]:
    """About the prior means of the diagonal of `B`."""
    return jnp.sqrt(nu + jnp.arange(n_times) - 0.5)
