"""The GLMM's covariance: a subject differs from the mean curve by one number."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lfpt.data.panel import Panel
from lfpt.models.covariances.base import Covariance, Draw
from lfpt.models.distributions import VARIANCE_PRIOR, Prior
from lfpt.models.kernels import Constant, Kernel
from lfpt.models.means.base import Values


class _InterceptDraw(Draw):
    @cached_property
    def psi_root(self) -> np.ndarray:
        return np.full((len(self.psi), 1), np.sqrt(self.values["sigma2"]))

    def conditional(self, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self.whiten(self.between), np.empty((len(self.between), 0))

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return rows.mean(axis=1, keepdims=True) / self.psi_root[0]


@dataclass(frozen=True)
class Intercept(Covariance):
    """`Sigma` is `sigma2` at every pair of times."""

    kernel: Kernel = Constant()  # noqa: RUF009  It is frozen.
    draw = _InterceptDraw
    # Files name the default kernel for a model that has none.
    kernel_name = "Matern52()"

    def with_kernel(self, kernel: Kernel) -> Covariance:
        return self

    def priors(self, panel: Panel) -> dict[str, Prior]:
        return {"sigma2": VARIANCE_PRIOR}

    def rank(self, n_times: int) -> int:
        return 1

    def factor(self, latents: Values, times: Array) -> Array:
        return jnp.full((len(times), 1), jnp.sqrt(latents["sigma2"]))

    def summary(self, panel: Panel) -> str:
        return ""

    def methods(self, panel: Panel) -> str:
        return "Each subject has an intercept."
