"""Kang and Kottas's mean curve, whose covariance is tied to that between subjects."""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array

from lfpt.data.panel import Panel
from lfpt.models.means.base import Mean, Values, standard_normal


class TiedMean(Mean):
    """`mu ~ GP(mu0, (nu - 3) Sigma)`."""

    n_curves = 1

    def variance(self, hyper: Values) -> Any:
        return hyper["nu"] - 3

    def latents(self, n_times: int) -> dict[str, dist.Distribution]:
        return {"mu_white": standard_normal(n_times)}

    def sites(self, latents: Values, factor: Array, design: Any) -> dict[str, Array]:
        return {"mu": latents["mu0"] + jnp.sqrt(self.variance(latents)) * (factor @ latents["mu_white"])}

    def whiten(self, mean: Array, hyper: Values) -> dict[str, Array]:
        return {"mu_white": mean / jnp.sqrt(self.variance(hyper))}

    def unwhiten(self, latents: Values, hyper: Values, n_times: int) -> Array:
        return latents["mu_white"] * jnp.sqrt(self.variance(hyper))

    def methods(self, panel: Panel) -> str:
        return "Each subject's logit is a Gaussian process about a mean curve, itself a Gaussian process."
