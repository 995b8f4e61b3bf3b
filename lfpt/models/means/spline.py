"""The GLMM's mean curve."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array
from scipy.interpolate import BSpline

from lfpt._util.messages import count
from lfpt.data.panel import Panel
from lfpt.models.distributions import LEVEL_PRIOR, VARIANCE_PRIOR, Prior
from lfpt.models.means.base import Mean, Values, standard_normal
from lfpt.models.parts import Quantity

DEGREE = 3


@dataclass(frozen=True)
class SplineMean(Mean):
    """A line and cubic B-splines, whose inner `knots` split the window evenly. Past it they stay level."""

    knots: int
    usual_values: ClassVar[Mapping[str, Any]] = {"trend": (-3.0, 3.0), "spline_variance": (0.1, 30.0)}

    def priors(self, panel: Panel) -> dict[str, Prior]:
        return {"trend": LEVEL_PRIOR, "spline_variance": VARIANCE_PRIOR}

    def quantities(self, panel: Panel) -> dict[str, Quantity]:
        return {"spline": Quantity(("basis",), monitored=None)}

    def design(self, panel: Panel, times: np.ndarray) -> np.ndarray:
        share = (times - panel.time.min()) / panel.window
        knots = np.pad(np.linspace(0, 1, self.knots + 2), DEGREE, "edge")
        return np.column_stack(
            [share - 0.5, BSpline.design_matrix(share.clip(0, 1), knots, DEGREE).toarray()]
        )

    def centre(self, values: Values, design: Any) -> Any:
        return values["mu0"] + design @ np.append(values["trend"], values["spline"])

    def centre_covariance(self, panel: Panel, first: np.ndarray, second: np.ndarray, hyper: Values) -> Any:
        products = self.design(panel, first) * self.design(panel, second)
        return hyper["spline_variance"] * products[:, 1:].sum(axis=1)

    def latents(self, n_times: int) -> dict[str, dist.Distribution]:
        return {"spline_white": standard_normal(self.knots + DEGREE + 1)}

    def sites(self, latents: Values, factor: Array, design: Any) -> dict[str, Array]:
        spline = jnp.sqrt(latents["spline_variance"]) * latents["spline_white"]
        return {"mu": latents["mu0"] + design @ jnp.append(latents["trend"], spline), "spline": spline}

    def summary(self, panel: Panel) -> str:
        return f"with {count(self.knots, 'inner knot')}"

    def methods(self, panel: Panel) -> str:
        return f"The mean curve is a line and a cubic B-spline {self.summary(panel)} in time."
