"""The sweep of a process with no subjects' curves, such as a hazard.

Where events are rare, the Polya-Gamma weights hold the coefficients much tighter than the data do. So they
serve the learned curves' spreads, and then a trajectory moves all the coefficients on the exact likelihood.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, random
from jaxtyping import Array, Float, Key

from lfpt._util.lapack import cholesky
from lfpt._util.linalg import solve_lower
from lfpt.inference.metropolis import averaging_rate
from lfpt.inference.moves.augmentation import draw_weights
from lfpt.inference.moves.effects import likelihood_terms
from lfpt.inference.moves.learned_curves import draw_learned_curves, start_walks
from lfpt.inference.moves.plain_hmc import StepState, plain_hmc
from lfpt.inference.state import Position, Target


def start_adaptation(position: Position, target: Target) -> dict[str, Any]:
    """The information starts as that of rows with a chance of one in ten."""
    information = _information(target, 0.09 * target.seen)
    return {"learned": start_walks(target.learned), "joint_hmc": StepState.start(information)}


def sweep(
    key: Key[Array, ""], position: Position, target: Target, adaptation: dict[str, Any], gain: Array
) -> tuple[Position, dict[str, Any]]:
    """Update everything once."""
    (weight_key, curve_key, joint_key), walks = random.split(key, 3), dict(adaptation)
    weights = draw_weights(weight_key, target.logits(position), target)
    position, walks["learned"] = draw_learned_curves(
        curve_key, position, target, weights, walks["learned"], gain
    )
    position, state = _draw_coefficients(joint_key, position, target, walks["joint_hmc"], gain)

    def learned() -> Array:
        fresh = _information(target, target.curvature(target.logits(position)))
        return state.information + averaging_rate(gain) * (fresh - state.information)

    walks["joint_hmc"] = state._replace(information=lax.cond(gain > 0, learned, lambda: state.information))
    return position, walks


def _draw_coefficients(
    key: Key[Array, ""], position: Position, target: Target, state: StepState, gain: Array
) -> tuple[Position, StepState]:
    """With `mu0`, in coordinates whose posterior is about standard normal."""
    effects, level, given = target.effects, target.data.prior("mu0"), (position.hyper, position.spreads)
    identity = jnp.eye(len(effects.column) + 1)
    prior = jax.scipy.linalg.block_diag(
        level.scale, jax.vmap(lambda x: effects.coloured(x, *given))(identity[1:, 1:]).T
    )
    root = cholesky(identity + prior.T @ state.information @ prior)
    to_white = solve_lower(root, identity, transposed=True)

    def moved(point: Array) -> Position:
        values = prior @ (to_white @ point)
        return position._replace(coefficients=values[1:]).with_hyper(mu0=level.loc + values[0])

    def at(point: Array) -> tuple[Array, Array]:
        return log_prior(to_white @ point), target.logits(moved(point))

    white = jnp.append(
        (position.hyper["mu0"] - level.loc) / level.scale, effects.whitened(position.coefficients, *given)
    )
    point, state = plain_hmc(key, at, white @ root, target, state, gain)
    return moved(point), state


def log_prior(white: Array) -> Array:
    """That of the whitened coefficients."""
    return -white @ white / 2


def _information(target: Target, curvature: Float[Array, " row"]) -> Float[Array, "size size"]:
    """The likelihood's, on `mu0` and then the coefficients."""
    effects = target.effects
    x, basis = (jnp.column_stack([jnp.ones(len(each)), each]) for each in (effects.x, effects.basis))
    with_level = effects._replace(basis=basis, column=jnp.append(0, effects.column + 1))
    return likelihood_terms(with_level, x, target, curvature, curvature).curvature
