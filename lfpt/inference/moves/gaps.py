"""The gaps between the cumulative family's thresholds, and `gap_sd`, on the exact likelihood.

Their coordinates are the coefficients over about their posterior standard deviations. So holding those while
`gap_sd` moves holds the curves where the data pin them, and stretches them where the prior does.
"""

from typing import Any, cast

import jax.numpy as jnp
from jax import nn
from jaxtyping import Array, Float, Key

from lfpt.inference.metropolis import ProposalState, metropolis
from lfpt.inference.moves.plain_hmc import StepState, plain_hmc
from lfpt.inference.state import Position, Target
from lfpt.models.cuts import RATE, Gaps

TRIES = 4


class GapDensity:
    """All that the gaps' density has besides the yes/no rows, and their coordinates."""

    def __init__(self, target: Target, counts: Float[Array, "gap time"] | None = None) -> None:
        """The `counts` of an earlier one spare a pass over the rows."""
        self._gaps = cast(Gaps, target.data.gaps)
        if counts is None:  # A response in gap k says yes at stage k.
            inside = nn.one_hot(target.data.by_row["stage"], len(self._gaps.information))
            counts = target.by_time(inside * (target.seen & target.yes)[:, None]).T
        self.counts = counts

    def __call__(self, sites: Any) -> Float[Array, ""]:
        """The log prior of `gap_white`, and the responses' `log_remainder`."""
        gaps = self._gaps.gaps(self._gaps.coefficients(sites))
        return log_remainders(self.counts, gaps) - jnp.sum(sites["gap_white"] ** 2) / 2

    def scale(self, sites: Any) -> Float[Array, "gap coefficient"]:
        """The coordinates are `gap_white` times this."""
        return jnp.sqrt(1 + self._gaps.information * self._gaps.prior_sd(sites) ** 2)


def log_remainders(counts: Float[Array, "gap time"], gaps: Float[Array, "gap time"]) -> Array:
    """Of so many responses in each gap."""
    return jnp.sum(counts * jnp.log(-jnp.expm1(-gaps)))


def draw_gaps(
    key: Key[Array, ""], position: Position, target: Target, state: StepState, gain: Array
) -> tuple[Position, StepState]:
    """Move the coefficients, with all else held."""
    density, old = GapDensity(target), position.cuts
    scale, rest = density.scale(old), _without_thresholds(position, target)

    def at(point: Array) -> tuple[Array, Array]:
        sites = old | {"gap_white": point / scale}
        return density(sites), rest - target.data.thresholds(sites)

    point, state = plain_hmc(key, at, old["gap_white"] * scale, target, state, gain)
    return position._replace(cuts=old | {"gap_white": point / scale}), state


def draw_gap_sd(
    key: Key[Array, ""], position: Position, target: Target, walk: ProposalState, gain: Array
) -> tuple[Position, ProposalState]:
    """A random walk on its logarithm, with the coordinates held."""
    density, old = GapDensity(target), position.cuts
    held, rest = old["gap_white"] * density.scale(old), _without_thresholds(position, target)

    def log_density(point: Array) -> tuple[Array, Any]:
        sites = {"gap_sd": jnp.exp(point[0])}
        sites["gap_white"] = held / (scale := density.scale(sites))
        value = point[0] - RATE * sites["gap_sd"] + log_shrinkage(scale) + density(sites)
        return value + target.log_likelihood(rest - target.data.thresholds(sites)), sites

    sites, walk = metropolis(key, log_density, jnp.log(old["gap_sd"])[None], walk, gain, TRIES)
    return position._replace(cuts=sites), walk


def log_shrinkage(scale: Array) -> Array:
    """The log Jacobian from the coordinates to `gap_white`."""
    return -jnp.sum(jnp.log(scale))


def _without_thresholds(position: Position, target: Target) -> Float[Array, " row"]:
    return target.logits(position) + target.data.thresholds(position.cuts)
