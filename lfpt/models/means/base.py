"""A mean curve that is `mu0` at every time, and the interface of every mean."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from lfpt.data.panel import Panel
from lfpt.models.parts import Part

Values = Mapping[str, Any]


class Mean(Part):
    """`mu = centre + F mean`, where `F F' = Sigma` and `mean` is `N(0, variance)`. Here that is 0."""

    # The curves with a multiple of `Sigma` as their covariance that it adds to the subjects'.
    n_curves: ClassVar[int] = 0
    words: ClassVar[str] = "a constant mean"
    # The ranges of its hyperparameters within which chains start.
    usual_values: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def variance(self, hyper: Values) -> Any:
        """The covariance of `mu` about its centre, as a multiple of `Sigma`."""
        return 0 * hyper.get("sigma2", 0.0)

    def design(self, panel: Panel, times: np.ndarray) -> Float[np.ndarray, "time column"] | None:
        """Any columns that `centre` needs."""
        return None

    def centre(self, values: Values, design: Any) -> Float[Any, "#time"]:
        """What `mu` is shrunk towards, but for any trend, given one draw."""
        return values["mu0"]

    def centre_covariance(self, panel: Panel, first: np.ndarray, second: np.ndarray, hyper: Values) -> Any:
        """That of the centre about `mu0` and any line, at pairs of times."""
        return 0.0

    def latents(self, n_times: int) -> dict[str, dist.Distribution]:
        """The standardised sites behind `mu`."""
        return {}

    def sites(self, latents: Values, factor: Float[Array, "time rank"], design: Any) -> dict[str, Array]:
        """`mu`, and any other of its `quantities`."""
        return {"mu": jnp.full(len(factor), latents["mu0"])}

    def whiten(self, mean: Float[Array, " time"], hyper: Values) -> dict[str, Array]:
        """A sweep's `mean` as the sites of `latents`."""
        return {}

    def unwhiten(self, latents: Values, hyper: Values, n_times: int) -> Float[Array, " time"]:
        """The way back."""
        return jnp.zeros(n_times)

    def methods(self, panel: Panel) -> str:
        return f"Each subject's logit is a Gaussian process about {self.words}."


def standard_normal(*shape: int) -> dist.Distribution:
    """The distribution of a standardised site."""
    return dist.Normal().expand(shape).to_event()
