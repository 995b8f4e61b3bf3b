"""Parameter expansion: the overall level and spread of all the curves, on the exact likelihood."""

import jax.numpy as jnp
from jaxtyping import Array, Key

from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.moves.gaps import GapDensity
from lfpt.inference.moves.spreads import log_stretched_spreads
from lfpt.inference.state import Hyper, Position, Target
from lfpt.models.effects import Effects

TRIES = 3


def expand_logits(
    key: Key[Array, ""], position: Position, target: Target, walk: ProposalState, gain: Array
) -> tuple[Position, ProposalState]:
    """Shift the logits and stretch them about their average, with `mu0`, `sigma` and all else following.

    Where logits are far from zero, as for a rare level, the Polya-Gamma weights hold them much more tightly
    than the data do. The walk is on the average and `log sigma`, a change of variables with unit Jacobian.
    """
    hyper, signal = position.hyper, target.logits(position)
    total, count = target.total((jnp.sum(signal, where=target.seen), target.seen.sum()))
    average = (total + hyper["mu0"]) / (count + 1)
    following = ["curve_sd"] * bool(target.data.n_curves) + ["loading"] * (target.link is not None)
    gap_density = position.cuts and GapDensity(target)

    def log_density(point: Array) -> tuple[Array, tuple[Hyper, Array, dict]]:
        centre, stretch = average + point[0], jnp.exp(point[1])
        values = {"mu0": centre + stretch * (hyper["mu0"] - average), "sigma2": hyper["sigma2"] * stretch**2}
        values |= {name: stretch * hyper[name] for name in following}
        logits = centre + stretch * (signal - average) + position.eps
        value = target.log_prior(values) + 2 * point[1] + target.log_likelihood(logits)
        if position.coefficients is not None:
            value += log_stretched_effects(point[1], position.coefficients, target.effects)
        if position.spreads:
            value += log_stretched_spreads(point[1], position.spreads, target)
        if target.link is not None:
            value += point[1]
        parts = {}
        if gaps := position.cuts and target.data.gaps:
            parts["cuts"] = gaps.stretched(position.cuts, point[1])
            value += gap_density(parts["cuts"])
        if tree := position.clusters and target.data.clusters:
            parts["clusters"], of_clusters = tree.stretched(position.clusters, point[1])
            value += of_clusters
        return value, (values, stretch, parts)

    (values, stretch, parts), walk = metropolis(key, log_density, jnp.zeros(2), walk, gain, TRIES)
    stretched = position._replace(root=stretch * position.root, factor=stretch * position.factor, **parts)
    if position.coefficients is not None:
        stretched = stretched._replace(coefficients=stretch * position.coefficients)
    if position.spreads:
        stretched = stretched._replace(spreads=position.spreads.stretched(stretch))
    return stretched.with_hyper(**values), walk


def log_stretched_effects(log_stretch: Array, coefficients: Array, effects: Effects) -> Array:
    """The prior of the coefficients that have no curve, and the Jacobian for those and for `curve_sd`."""
    fixed = effects.fixed_sd > 0
    squares = jnp.sum((coefficients / effects.fixed_sd) ** 2, where=fixed)
    return (fixed.sum() + effects.in_curve.shape[1]) * log_stretch - jnp.exp(2 * log_stretch) * squares / 2
