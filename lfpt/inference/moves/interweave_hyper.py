"""Interweaving: the kernel's parameters, with the curves centred at coarse times and non-centred at fine."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Key
from numpyro.distributions import transforms

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower
from lfpt.inference.metropolis import ProposalState, averaging_rate, metropolis_on_hyper
from lfpt.inference.moves.partial_centring import PartialCentring, Surrogate
from lfpt.inference.state import Hyper, Position, Target
from lfpt.models.covariances.inverse_wishart import covariance_factor

# The choices of how many times count as coarse. Where `nu` can be large, none may be best.
SPLITS, ROUGH_SPLITS = (1, 2, 3, 4, 6, 9), (0, 1, 2, 4)
TRIES = 6
# With `B` held, `Sigma` departs from the kernel in proportion to one over the root of `nu`. So with `nu` as
# (10 / x)^2, one size of step in `x` suits all of a wide prior. A negative `x` gives NaN, which rejects.
BY_LEEWAY = transforms.ComposeTransform(
    [transforms.ExpTransform().inv, transforms.AffineTransform(np.log(100), -2), transforms.ExpTransform()]
)


class CentringState(NamedTuple):
    """A proposal for each split, the last chance of acceptance, and the surrogate that carries the curves."""

    step: Float[Array, "split d d"]
    acceptance: Float[Array, ""]
    surrogate: Surrogate

    @classmethod
    def start(cls, position: Position, target: Target) -> "CentringState":
        """Modest steps, and a surrogate that carries nothing."""
        walk = ProposalState.start(len(target.data.covariance_parameters))
        return cls(jnp.stack([walk.step] * len(_splits(target))), walk.acceptance, Surrogate.blank(position))


def interweave_hyper(
    key: Key[Array, ""], position: Position, target: Target, state: CentringState, gain: Array
) -> tuple[Position, CentringState]:
    """Update `(sigma2, rho, nu)` on the exact likelihood, holding what the data pin and moving the rest.

    Given `Z`, its roughness pins `rho` and `nu`. Here `F` stays put at the coarse times only. The other rows
    of `B` are held, but for a shift that keeps each diagonal entry's distance from its prior's centre.
    How many times should count as coarse depends on the data, so each sweep picks a split: evenly in warm-up,
    and afterwards in proportion to the volume of the steps that each has learned to take.
    """
    n_times, (split_key, walk_key) = len(position.factor), random.split(key)
    reach = jnp.log(jnp.diagonal(state.step, axis1=1, axis2=2)).sum(axis=1)
    choice = random.categorical(split_key, jnp.where(gain > 0, 0.0, reach))
    splits = _splits(target)
    coarse, corner = jnp.minimum(jnp.array(splits)[choice], n_times), np.s_[: max(splits), : max(splits)]
    centring = PartialCentring(position, target, state.surrogate)
    rest = position.eps + target.offsets(position)

    def log_likelihood(hyper: Hyper) -> tuple[Array, dict[str, Array]]:
        nu, root = hyper["nu"], cholesky(target.psi(hyper))
        shift = chi_centres(nu, n_times) - chi_centres(position.hyper["nu"], n_times)
        bartlett = position.bartlett + jnp.diag(shift)
        holding_factor = bartlett.at[corner].set(solve_lower(position.factor[corner], root[corner]))
        bartlett = jnp.where(jnp.arange(n_times)[:, None] < coarse, holding_factor, bartlett)
        factor = covariance_factor(root, bartlett)
        of_curves, moved = centring.to(nu, factor)
        moved |= {"root": root, "bartlett": bartlett, "factor": factor}
        logits = target.at_rows(position._replace(**moved).signal) + rest
        held = log_bartlett(nu, bartlett) + log_block_jacobian(root, coarse)
        return held + of_curves + target.log_likelihood(logits), moved

    names, walk = target.data.covariance_parameters, ProposalState(state.step[choice], state.acceptance)
    maps = {"nu": BY_LEEWAY} if target.data.covariance.is_rough else None
    hyper, moved, walk = metropolis_on_hyper(
        walk_key, log_likelihood, names, position.hyper, target, walk, gain, TRIES, maps
    )
    position = position._replace(hyper=hyper, **moved)
    surrogate = lax.cond(
        gain > 0,
        lambda: state.surrogate.learned(position.signal, position, target, averaging_rate(gain)),
        lambda: state.surrogate,
    )
    return position, CentringState(state.step.at[choice].set(walk.step), walk.acceptance, surrogate)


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


def _splits(target: Target) -> tuple[int, ...]:
    return ROUGH_SPLITS if target.data.covariance.is_rough else SPLITS
