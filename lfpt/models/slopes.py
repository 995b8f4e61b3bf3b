"""Slopes: each subject's own effect of some covariates, correlated with their level.

A subject's slopes `b` are normal about the mean effects, and add `b (s + pivot)` to a row whose centred
covariates are `s`. So `b pivot` is the part of their level that goes with their slopes, and the rest of the
model is independent of them. That part is in neither `Z` nor `variance`. Of linked stages, the link has them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from lfpt._util.messages import listing
from lfpt.data.design import Design, Regressors
from lfpt.data.panel import Panel
from lfpt.models.means.base import standard_normal
from lfpt.models.parts import Part, Quantity

# Both are for a covariate with a standard deviation of a half. The exponential prior of the slopes' spread:
RATE = 0.5
# and the normal one of the pivot. It ties the level to the slopes, so slopes of no size take none of it.
PIVOT_SD = 1.5
# What a stage reports of the link's slopes.
REPORTED = ("slope", "slope_sd", "slope_correlation")

Sites = Mapping[str, Any]


class Lines(NamedTuple):
    """`Slopes` as arrays."""

    # Takes the sampler's columns of constant effects to `s`.
    to_columns: Float[Array, "column slope"]
    # Takes an effect of `s` to one of a unit of the user's.
    to_units: Float[Array, " slope"]
    # The curves that slopes could pass for: a level, and each column's mean over time. They serve the move.
    shapes: Float[Array, "time shape"]
    rate: Float[Array, ""]

    @property
    def priors(self) -> dict[str, dist.Distribution]:
        """Those of the sites that the subjects share."""
        size = len(self.to_units)
        found = {
            "slope_spread": dist.Exponential(self.rate, validate_args=False).expand((size,)).to_event(),
            "slope_pivot": dist.Normal(0, PIVOT_SD).expand((size,)).to_event(),
        }
        return found | {"slope_root": dist.LKJCholesky(size, validate_args=False)} if size > 1 else found

    def latents(self, n_subjects: int) -> dict[str, dist.Distribution]:
        """The sites behind the slopes."""
        return self.priors | {"slope_white": standard_normal(n_subjects, len(self.to_units))}

    def columns(self, x: Float[Any, "*row design"]) -> Float[Any, "*row slope"]:
        """`s`, for NumPy and JAX alike."""
        return x[..., : len(self.to_columns)] @ self.to_columns

    def loading(self, sites: Sites) -> Float[Array, "1+slope slope"]:
        """Takes a subject's `slope_white` to their part of the level, and then their slopes."""
        root = sites["slope_spread"][:, None] * sites.get("slope_root", 1.0)
        return jnp.vstack([sites["slope_pivot"] @ root, root])

    def rows(
        self, sites: Sites, columns: Float[Array, "row slope"], subject: Int[Array, " row"]
    ) -> Float[Array, " row"]:
        """What they add to each row's logit."""
        own = (sites["slope_white"] @ self.loading(sites).T)[subject]
        return own[:, 0] + jnp.sum(own[:, 1:] * columns, axis=1)

    def stretched(self, sites: Sites, log_factor: Array) -> tuple[dict[str, Array], Array]:
        """The sites of slopes that are so many times as large, and their log prior with its Jacobian."""
        spread = sites["slope_spread"] * jnp.exp(log_factor)
        return {**sites, "slope_spread": spread}, spread.size * log_factor - self.rate * spread.sum()

    def reported(self, sites: Sites, factor: Float[Array, "time rank"]) -> dict[str, Array]:
        """The deterministic sites. A subject's level is their mean over the grid, at the mean covariates."""
        loading, spread = self.loading(sites), sites["slope_spread"]
        level_sd = jnp.sqrt(jnp.sum(factor.mean(axis=0) ** 2) + jnp.sum(loading[0] ** 2))
        return {
            "slope_loading": loading,
            "slope": sites["slope_white"] @ loading[1:].T * self.to_units,
            "slope_sd": spread * self.to_units,
            "slope_correlation": loading[1:] @ loading[0] / (spread * level_sd),
        }


@dataclass(frozen=True)
class Slopes(Part):
    """Their spread's prior is for logits that will be multiplied by about `loading`."""

    loading: float = 1.0

    def names(self, panel: Panel) -> list[str]:
        """The columns that have slopes."""
        return [_regressors(panel).names[place] for place in _regressors(panel).sloped]

    def columns(self, panel: Panel, x: Float[np.ndarray, "*row design"]) -> Float[np.ndarray, "*row 1+slope"]:
        """What `slope_loading` weighs: a one, then `s`. The scaling is part of the file format."""
        to_columns, _ = _scaling(panel)
        return np.insert(x[..., : len(to_columns)] @ to_columns, 0, 1.0, axis=-1)

    def lines(self, panel: Panel, order: Int[np.ndarray, " time"]) -> Lines:
        """For the grid in this order."""
        columns, sums = self.columns(panel, panel.x), np.zeros((len(panel.grid), 1 + len(self.names(panel))))
        np.add.at(sums, panel.point, columns)
        means = np.insert(sums[:, 1:] / np.maximum(sums[:, :1], 1), 0, 1.0, axis=1)
        arrays: tuple[Any, ...] = (
            *_scaling(panel),
            np.linalg.qr(means[order]).Q,
            np.array(RATE * self.loading),
        )
        return Lines(*arrays)

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        labels = {"sloped": np.array(self.names(panel), object)}
        return {
            "slope_sd": Quantity(("sloped",), labels),
            "slope_correlation": Quantity(("sloped",), labels),
            "slope": Quantity(("subject", "sloped"), labels, None),
            "slope_loading": Quantity(("slope_column", "slope_factor"), monitored=None),
            "slope_white": Quantity(("subject", "slope_factor"), monitored=None),
        }

    def summary(self, panel: Panel) -> str:
        return f"subjects' own slopes ({cast(Design, panel.design).slopes})"

    def methods(self, panel: Panel) -> str:
        return (
            f"Each subject had their own effect of {listing(self.names(panel))}. Those were normal about the "
            "mean effect, with a learned spread, and were correlated with the subject's level."
        )


def _regressors(panel: Panel) -> Regressors:
    return cast(Design, panel.design).columns


def _scaling(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """The sampler's columns are orthogonal with a standard deviation of a half, and `s` has that too."""
    regressors = _regressors(panel)
    to_centred = np.linalg.inv(regressors.to_constant)[:, regressors.sloped]
    to_units = 1 / np.linalg.norm(to_centred, axis=0)
    return to_centred * to_units, to_units
