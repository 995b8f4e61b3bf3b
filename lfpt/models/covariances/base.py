"""A covariance that is the kernel's own, and the interface of every covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from scipy.linalg.blas import dtrsm

from lfpt._util.lapack import cholesky
from lfpt.data.panel import Panel
from lfpt.models.distributions import VARIANCE_PRIOR, Prior
from lfpt.models.kernels import Kernel, Matern52, psi_matrix
from lfpt.models.means.base import Values
from lfpt.models.parts import Part


class Extension(NamedTuple):
    """A curve at new times is `mu + across whiten(Z - mu on the grid) + root e`, for a white `e`."""

    mu: Float[np.ndarray, " new"]
    across: Float[np.ndarray, "new time"]
    root: Float[np.ndarray, "new rank"]


@dataclass(frozen=True)
class Draw:
    """What a fit does not store, given one stored draw of one process: `Sigma`, and the curves at new times.

    Each draw has random numbers of its own, so it is completed in the same way whatever else is asked.
    """

    values: Values
    generator: Callable[[str], np.random.Generator]
    # The centre of `mu`, with any trend, and `Mean.variance`.
    centre: Float[np.ndarray, " time+new"]
    mean_variance: float
    # The blocks of `Psi`. Given only the diagonal of the last, each new time gets its marginal alone,
    # at a cost that is linear in their number.
    psi: Float[np.ndarray, "time time"]
    between: Float[np.ndarray, "new time"]
    among: Float[np.ndarray, "new new"] | Float[np.ndarray, " new"]

    @cached_property
    def psi_root(self) -> Float[np.ndarray, "time rank"]:
        """A factor of `Psi` on the grid."""
        return np.linalg.cholesky(self.psi)

    @cached_property
    def grid_factor(self) -> Float[np.ndarray, "time rank"]:
        """`F` such that `F F'` is a draw of `Sigma` on the grid."""
        return self.psi_root

    @cached_property
    def factor(self) -> Float[np.ndarray, "time+new rank"]:
        """The same, on the grid followed by the new times."""
        if not len(self.between):
            return self.grid_factor
        on_grid, (_, across, root) = self.grid_factor, self.extension
        beside = np.zeros((len(on_grid), root.shape[1]))
        return np.block([[on_grid, beside], [across @ self.whiten(on_grid.T).T, root]])

    @cached_property
    def extension(self) -> Extension:
        """The exact conditional at the new times."""
        generator = self.generator("extension" if self.among.ndim == 2 else "margins")
        (across, root), size = self.conditional(generator), len(self.psi)
        carried = across @ self.whiten((self.values["mu"] - self.centre[:size])[None])[0]
        own = np.sqrt(self.mean_variance) * root @ generator.standard_normal(root.shape[1])
        return Extension(self.centre[size:] + carried + own, across, root)

    def conditional(self, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The extension's `across` and `root`: here, the new times' rows of the factor of `Psi`."""
        across = self.whiten(self.between)
        if self.among.ndim == 2:
            return across, np.linalg.cholesky(self.among - across @ across.T)
        return across, np.sqrt(np.maximum(self.among - np.sum(across**2, axis=1), 0))[:, None]

    def whiten(self, rows: Float[np.ndarray, "row time"]) -> Float[np.ndarray, "row rank"]:
        """Each row's coordinates on the columns of `psi_root`."""
        return dtrsm(1.0, self.psi_root, rows.T, lower=True).T

    def new_variances(self, before: Int[np.ndarray, " new"]) -> Float[np.ndarray, " new"]:
        """The diagonal of `Sigma` at the new times, each of which follows this point of the grid."""
        return np.sum(self.factor[len(self.psi) :] ** 2, axis=1)

    def covariances(self, first: Int[np.ndarray, " pair"], second: Int[np.ndarray, " pair"]) -> np.ndarray:
        """Entries of `Sigma` on the grid, which go with its stored diagonal."""
        return np.sum(self.grid_factor[first] * self.grid_factor[second], axis=1)

    def predictive_root(self) -> Float[np.ndarray, "time rank"]:
        """A new subject is `mu + this e / divisor`, with `Covariance.predictive_divisors`."""
        return self.grid_factor


@dataclass(frozen=True)
class Covariance(Part):
    """`Sigma` is `Psi = sigma2 kernel` itself. `nu` is there for the mean."""

    kernel: Kernel
    # Whether subjects have curves at all.
    has_curves: ClassVar[bool] = True
    # Whether the usual kernel's curves are jagged, which the sweeps tune themselves to.
    is_rough: ClassVar[bool] = False
    # The range of `nu` within which chains start.
    usual_nu: ClassVar[tuple[float, float]] = (4.0, 30.0)
    draw: ClassVar[type[Draw]] = Draw
    # The choices of `method=`.
    continuations: ClassVar[tuple[str, ...]] = ("exact",)
    # What the report says of how far the kernel binds.
    leeway: ClassVar[str] = ""

    @classmethod
    def usual_kernel(cls, panel: Panel) -> Kernel:
        """That of a call which names none."""
        return Matern52()

    @property
    def kernel_name(self) -> str:
        """The kernel, as files name it."""
        return repr(self.kernel)

    def with_kernel(self, kernel: Kernel) -> "Covariance":
        """The same about another kernel, such as one from a file."""
        return replace(self, kernel=kernel)

    def priors(self, panel: Panel) -> dict[str, Prior]:
        of_kernel = {name: Prior.of(each) for name, each in self.kernel.priors(panel.window).items()}
        return {"sigma2": VARIANCE_PRIOR, **of_kernel, "nu": Prior("Uniform", (4.0, 30.0))}

    def rank(self, n_times: int) -> int:
        """The columns of `factor`."""
        return n_times

    def latents(self, hyper: Values, n_times: int) -> dict[str, dist.Distribution]:
        """The sites behind `Sigma`, other than hyperparameters."""
        return {}

    def factor(self, latents: Values, times: Float[Array, " time"]) -> Float[Array, "time rank"]:
        """`F`, such that `Sigma = F F'`."""
        return cholesky(self.psi(latents, times))

    def psi(self, hyper: Values, times: Float[Array, " time"]) -> Float[Array, "time time"]:
        """The scale matrix."""
        return psi_matrix(self.kernel, times, {**hyper, "sigma2": self.psi_scale(hyper) * hyper["sigma2"]})

    def psi_scale(self, hyper: Values) -> Any:
        """`Psi` as a multiple of `sigma2 kernel`."""
        return 1

    def prior_mean(self, hyper: Values) -> Any:
        """That of `Sigma`, as a multiple of `sigma2 kernel`."""
        return 1.0

    def predictive_divisors(self, generator: np.random.Generator, hyper: Values, n_curves: int) -> np.ndarray:
        """One for each draw of the hyperparameters, given that `Sigma` was learned from so many curves."""
        return np.ones(hyper["sigma2"].shape)

    def summary(self, panel: Panel) -> str:
        return f"kernel {self.kernel!r}"

    def methods(self, panel: Panel) -> str:
        return f"Its covariance is the kernel {self.kernel!r}."
