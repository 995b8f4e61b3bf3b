"""The covariance of a plain regression, such as a hazard's: one event says nothing of how subjects differ."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from lfpt.data.panel import Panel
from lfpt.models.covariances.base import Covariance
from lfpt.models.distributions import Prior
from lfpt.models.kernels import Constant, Kernel
from lfpt.models.means.base import Values


@dataclass(frozen=True)
class NoCurves(Covariance):
    """`Sigma` is zero."""

    kernel: Kernel = Constant()  # noqa: RUF009  It is frozen.
    has_curves = False

    def with_kernel(self, kernel: Kernel) -> Covariance:
        return self

    def priors(self, panel: Panel) -> dict[str, Prior]:
        return {}

    def rank(self, n_times: int) -> int:
        return 1

    def factor(self, latents: Values, times: Array) -> Array:
        return jnp.zeros((len(times), 1))

    def summary(self, panel: Panel) -> str:
        return ""

    def methods(self, panel: Panel) -> str:
        return ""
