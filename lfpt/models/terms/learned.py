"""The prior of the curves whose scales and events are learned, for the model function and the sweeps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from lfpt._util.lapack import cholesky
from lfpt.models.kernels import JITTER

# The scales split a curve's variance by a Dirichlet distribution of this concentration, which favours few.
CONCENTRATION = 0.5
# Each of n possible events has a chance of 1 in n plus this: a long curve expects one, and a short one less.
RARITY = 36
# The mean of an event's standard deviation on the logit.
EVENT_SD = 1.0


class Spreads(NamedTuple):
    """What a curve's covariance depends on, for one curve or with a leading axis over them.

    An `urge` is standard exponential. Its event happens if it passes a threshold, and grows with the excess.
    """

    scale_sd: Float[Array, "*function scale"]
    urge: Float[Array, "*function event"]

    @property
    def threshold(self) -> Array:
        """Minus the logarithm of each event's chance."""
        return jnp.log(self.urge.shape[-1] + RARITY)

    @property
    def event_sd(self) -> Float[Array, "*function event"]:
        """Zero for all but the few events that happen."""
        return EVENT_SD * jnp.maximum(self.urge - self.threshold, 0)

    @property
    def height(self) -> Float[Array, " *function"]:
        """The root mean square of the curve but for its events, which has the prior `curve_sd`."""
        return jnp.linalg.norm(self.scale_sd, axis=-1)

    @classmethod
    def of(cls, sites: Mapping[str, Any]) -> "Spreads":
        """From the sites of `LearnedCurves.latents`."""
        return cls(sites["height"][..., None] * jnp.sqrt(sites["scale_share"]), sites["urge"])

    def latents(self) -> dict[str, Array]:
        """The way back."""
        shares = (self.scale_sd / self.height[..., None]) ** 2
        return {"height": self.height, "scale_share": shares, "urge": self.urge}

    def stretched(self, factor: Array) -> "Spreads":
        """Those of curves that are so many times as large."""
        return Spreads(factor * self.scale_sd, self.urge + (factor - 1) * self.event_sd / EVENT_SD)


class LearnedCurves(NamedTuple):
    """`Scales` as arrays, for each of the functions that have it as their basis."""

    kernels: Float[Array, "scale size size"]
    events: Float[Array, "size event"]
    cosines: Float[Array, "time size"]
    # Each function's column, and its coefficients' positions. Then the positions of all other coefficients.
    column: Int[Array, " function"]
    places: Int[Array, "function size"]
    others: Int[Array, " other"]
    # One for the trend, which is about `mu0`.
    has_level: Float[Array, " function"]
    # Takes the functions' squared heights to those of the named curves.
    pooling: Float[Array, "curve function"]

    def latents(self, height: dist.Distribution) -> dict[str, dist.Distribution]:
        """The sites behind the spreads, given the prior `curve_sd`."""
        size = len(self.column)
        return {
            "height": height.expand((size,)).to_event(),
            "scale_share": dist.Dirichlet(jnp.full((size, len(self.kernels)), CONCENTRATION)).to_event(1),
            "urge": dist.Exponential().expand((size, self.events.shape[1])).to_event(),
        }

    def covariance(self, spreads: Spreads) -> Float[Array, "size size"]:
        """That of one function's coefficients."""
        events = self.events * spreads.event_sd
        floor = JITTER * jnp.sum(spreads.event_sd**2) * jnp.eye(len(events))
        return jnp.tensordot(spreads.scale_sd**2, self.kernels, 1) + events @ events.T + floor

    def roots(self, spreads: Spreads) -> Float[Array, "function size size"]:
        """The Cholesky factors of all of those."""
        return cholesky(jax.vmap(self.covariance)(spreads))

    def reported(self, spreads: Spreads) -> dict[str, Array]:
        """The deterministic sites."""
        curve_sd = jnp.sqrt(self.pooling @ spreads.height**2)
        event_sd = spreads.event_sd.reshape(len(self.column), -1, len(self.cosines))
        return {"curve_sd": curve_sd, "scale_sd": spreads.scale_sd, "event_sd": event_sd}
