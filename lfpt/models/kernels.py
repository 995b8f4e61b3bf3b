"""Correlation functions, and the matrix `Psi` that they make."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

# Part of the model: it keeps Psi positive definite when grid points are close relative to rho.
JITTER = 1e-8


class Kernel(ABC):
    """A correlation function. Kernels are hashable and hold no arrays: parameters are passed in by name."""

    @property
    @abstractmethod
    def _parameters(self) -> tuple[str, ...]:
        """The names of the parameters that `_correlation` reads."""

    @property
    @abstractmethod
    def _range_per_rho(self) -> float:
        """The practical range, where the correlation falls to 0.05, in units of `rho`."""

    @abstractmethod
    def _correlation(self, first: Array, second: Array, values: Mapping[str, Array]) -> Array:
        """The correlation between times, which broadcast against each other."""


@dataclass(frozen=True)
class Matern52(Kernel):
    """The Matern kernel of smoothness 5/2. Its correlation falls to 0.05 at a lag of 2.647 `rho`."""

    _parameters = ("rho",)
    _range_per_rho = 2.6469004546668

    def _correlation(self, first: Array, second: Array, values: Mapping[str, Array]) -> Array:
        lag = jnp.abs(first - second) * (math.sqrt(5) / values["rho"])
        return (1 + lag + lag * lag / 3) * jnp.exp(-lag)


KERNELS: dict[str, type[Kernel]] = {"Matern52": Matern52}


def psi_matrix(
    kernel: Kernel, times: Float[ArrayLike, " time"], values: Mapping[str, Array]
) -> Float[Array, "time time"]:
    """`Psi = sigma2 (correlation + JITTER I)`, the prior covariance of a subject's curve about `mu0`."""
    times = jnp.asarray(times)
    return values["sigma2"] * (
        kernel._correlation(times[:, None], times, values) + JITTER * jnp.eye(len(times))
    )
