"""One item of a joint model, with the other items integrated out.

Its logit has a `level` for each subject, which is not part of `Z`, and an error for each row with the
variance `noise`, which is common to the row's stages.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from lfpt.data.panel import Panel
from lfpt.models.covariances.centred_wishart import short_gap
from lfpt.models.distributions import Prior
from lfpt.models.kernels import Matern32
from lfpt.models.means.base import standard_normal
from lfpt.models.parts import Part, Quantity

# The half-normal scale of the levels' prior.
LEVEL_SCALE = 2.5
# That of a logistic error.
LOGISTIC_VARIANCE = math.pi**2 / 3
# The default prior of rho ends at this share of the window. A longer curve would pass for the level.
LONGEST = 0.5
NO_REFIT = (
    "This is one item of a joint fit, and cannot be sampled without the others. Call extend() on the joint "
    "fit, or fit again with lfpt.fit_joint."
)


@dataclass(frozen=True)
class Item(Part):
    """Of so many items, which share so many factors in each row."""

    n_items: int
    n_factors: int

    # The level is all that lasts.
    kernel = Matern32()

    def priors(self, panel: Panel) -> dict[str, Prior]:
        """Those of the usual kernel."""
        gap = short_gap(panel)
        return {"rho": Prior("LogUniform", (gap, max(LONGEST * panel.window, 2 * gap)))}

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        return {"level_sd": Quantity(), "noise": Quantity(), "level": Quantity(("subject",), monitored=None)}

    def sampled(
        self, n_subjects: int, subject: Int[Array, " observation"], degrees: Array
    ) -> tuple[Array, Array]:
        """Make its sites, for loadings of these `degrees`. Give their part of each row, and `level_sd`."""
        scale = numpyro.sample("level_scale", dist.HalfNormal(LEVEL_SCALE))
        sd = scale * jnp.sqrt(numpyro.sample("level_variance", dist.InverseGamma(1.0, 0.5)))
        level = sd * numpyro.sample("level_white", standard_normal(n_subjects))
        shared = numpyro.sample("shared", dist.Beta(self.n_factors / 2, degrees / 2))
        noise = numpyro.deterministic("noise", LOGISTIC_VARIANCE * shared / (1 - shared))
        numpyro.deterministic("level_sd", sd)
        errors = jnp.sqrt(noise) * numpyro.sample("row_white", standard_normal(len(subject)))
        return numpyro.deterministic("level", level)[subject] + errors, sd

    def widened(self, factor: Float[Array, "time rank"], level_sd: Array) -> Float[Array, "time rank+1"]:
        """A factor of the covariance of a subject's curve, with their level added."""
        return jnp.column_stack([factor, jnp.full(len(factor), level_sd)])

    def summary(self, panel: Panel) -> str:
        return f"one of {self.n_items} items that were fitted jointly"

    def methods(self, panel: Panel) -> str:
        return (
            f"It was one of {self.n_items} items, whose subjects' levels were correlated, and whose "
            "responses in one row shared normal factors."
        )
