"""Parameter expansion: the overall level and spread of all the curves, on the exact likelihood."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Key

from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.moves.gaps import GapDensity
from lfpt.inference.moves.spreads import log_stretched_spreads
from lfpt.inference.state import Position, Target
from lfpt.models.effects import Effects

TRIES = 3


def expand_logits(
    key: Key[Array, ""], position: Position, target: Target, walk: ProposalState, gain: Array
) -> tuple[Position, ProposalState]:
    """Shift the logits and stretch them about their average, with `mu0`, `sigma` and all else following.

    Where logits are far from zero, as for a rare level, the Polya-Gamma weights hold them much more tightly
    than the data do. The walk is on the average and `log sigma`, a change of variables with unit Jacobian.
    """
    held = target.data.by_row.get("held", 0.0)
    signal, mu0 = target.logits(position) - held, position.hyper["mu0"]
    total, count = target.total((jnp.sum(signal, where=target.seen), target.seen.sum()))
    average, gap_density = (total + mu0) / (count + 1), position.cuts and GapDensity(target)

    def moved(point: Array) -> tuple[Position, Array]:
        shift = average + point[0] - jnp.exp(point[1]) * average
        return stretched(position, target, point[1], shift, gap_density)

    def log_density(point: Array) -> tuple[Array, Array]:
        logits = average + point[0] + jnp.exp(point[1]) * (signal - average) + held + position.eps
        # It is the average that is shifted, and not mu0 that is stretched.
        return moved(point)[1] - point[1] + target.log_likelihood(logits), point

    point, walk = metropolis(key, log_density, jnp.zeros(2), walk, gain, TRIES)
    return moved(point)[0], walk


def stretched(
    position: Position, target: Target, log_stretch: Array, shift: Any = 0.0, gap_density: Any = None
) -> tuple[Position, Array]:
    """The position whose logits, but for `eps` and what is held, are stretched about zero and then shifted.

    With it comes its log prior, the Jacobian of the stretch, and all of the likelihood but the yes/no rows'.
    """
    hyper, stretch = position.hyper, jnp.exp(log_stretch)
    following = ["curve_sd"] * bool(target.data.n_curves) + ["loading"] * (target.link is not None)
    values = {"mu0": stretch * hyper["mu0"] + shift, "sigma2": hyper["sigma2"] * stretch**2}
    values |= {name: stretch * hyper[name] for name in following}
    value = target.log_prior(values) + (3 + (target.link is not None)) * log_stretch
    parts: dict[str, Any] = {"root": stretch * position.root, "factor": stretch * position.factor}
    if position.coefficients is not None:
        parts["coefficients"] = stretch * position.coefficients
        value += log_stretched_effects(log_stretch, position.coefficients, target.effects)
    if position.spreads:
        parts["spreads"] = position.spreads.stretched(stretch)
        value += log_stretched_spreads(log_stretch, position.spreads, target)
    if gaps := position.cuts and target.data.gaps:
        parts["cuts"] = gaps.stretched(position.cuts, log_stretch)
        value += (gap_density or GapDensity(target))(parts["cuts"])
    for name in "clusters", "slopes":
        if sites := getattr(position, name):
            parts[name], own = getattr(target.data, name).stretched(sites, log_stretch)
            value += own
    return position._replace(**parts).with_hyper(**values), value


def log_stretched_effects(log_stretch: Array, coefficients: Array, effects: Effects) -> Array:
    """The prior of the coefficients that have no curve, and the Jacobian for those and for `curve_sd`."""
    fixed = effects.fixed_sd > 0
    squares = jnp.sum((coefficients / effects.fixed_sd) ** 2, where=fixed)
    return (fixed.sum() + effects.in_curve.shape[1]) * log_stretch - jnp.exp(2 * log_stretch) * squares / 2
