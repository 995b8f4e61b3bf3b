"""The ordered thresholds of the cumulative family.

The logarithm of each gap between two is a level plus a curve, and all the curves have the height `gap_sd`.
The thresholds have a weighted mean of zero. Nothing here tells the lowest level from the highest.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from lfpt.data.panel import Panel
from lfpt.models.means.base import standard_normal
from lfpt.models.parts import Part, Quantity
from lfpt.models.terms.bases import Waves

MOST_WAVES = 23
# A gap's logarithm has this standard deviation, about that of so wide a scale divided among the thresholds.
LOG_GAP_SD, USUAL_WIDTH = 1.25, 8.0
# Of the exponential prior of `gap_sd`.
RATE = 4.0

Sites = Mapping[str, Any]


class Gaps(NamedTuple):
    """`Cuts` as arrays, at some times. A gap's first coefficient is its level."""

    basis: Float[Any, "time coefficient"]
    to_thresholds: Float[Any, "stage gap"]
    # About what the responses say of each coefficient. It serves the moves, and any value would be right.
    information: Float[Any, "gap coefficient"]

    def latents(self) -> dict[str, dist.Distribution]:
        """The sites behind the thresholds."""
        return {"gap_sd": dist.Exponential(RATE), "gap_white": standard_normal(*self.information.shape)}

    def prior_sd(self, sites: Sites) -> Float[Array, " coefficient"]:
        """That of each gap's coefficients."""
        return jnp.full(self.basis.shape[1], sites["gap_sd"]).at[0].set(LOG_GAP_SD)

    def coefficients(self, sites: Sites) -> Float[Array, "gap coefficient"]:
        """From the latent sites."""
        usual = np.log(USUAL_WIDTH / len(self.to_thresholds))
        return (sites["gap_white"] * self.prior_sd(sites)).at[:, 0].add(usual)

    def gaps(self, coefficients: Float[Any, "*draw gap coefficient"]) -> Float[Any, "*draw gap time"]:
        """For NumPy and JAX alike."""
        logs = coefficients @ self.basis.T
        return logs.__array_namespace__().exp(logs)

    def thresholds(self, coefficients: Any) -> Float[Any, "*draw stage time"]:
        """Likewise."""
        return self.to_thresholds @ self.gaps(coefficients)

    def stretched(self, sites: Sites, log_factor: Array) -> dict[str, Array]:
        """The sites of thresholds that are so many times as far apart."""
        return {**sites, "gap_white": sites["gap_white"].at[:, 0].add(log_factor / LOG_GAP_SD)}

    def reported(self, sites: Sites, ascending: Array) -> dict[str, Array]:
        """The deterministic sites."""
        found = self.coefficients(sites)
        return {"gap_coefficients": found, "threshold": self.thresholds(found)[:, ascending]}


@dataclass(frozen=True)
class Cuts(Part):
    """A fit saves the gaps' coefficients, so their basis and weights are part of the file format."""

    def at(self, panel: Panel, times: np.ndarray) -> Gaps:
        """A threshold's weight grows as it halves the responses: one that none passes has little say."""
        size, waves = len(panel.levels), Waves(panel.grid, MOST_WAVES)
        counts = np.zeros((size, len(panel.grid)))
        np.add.at(counts, (panel.level, panel.point), 1)
        below = np.cumsum(counts.sum(axis=1) + 1)
        weights, sums = below[:-1] * (below[-1] - below[:-1]), np.tri(size - 1, size - 2, -1)
        centred = sums - weights @ sums / weights.sum()
        return Gaps(waves.at(times), centred, counts[1:-1] @ waves.at(panel.grid) ** 2)

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        return {
            "gap_sd": Quantity(),
            "threshold": Quantity(("stage", "time")),
            "gap_coefficients": Quantity(("gap", "gap_coefficient"), monitored=None),
        }
