"""Data, priors and kernel as one pytree: all that a model function or a sampler needs."""

from dataclasses import dataclass, field

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float, Int

from lfpt.data.grid import coarse_to_fine
from lfpt.data.messages import DataError
from lfpt.data.panel import Panel
from lfpt.models.families import Law
from lfpt.models.kernels import Kernel, Matern52
from lfpt.models.priors import Priors, complete_laws
from lfpt.models.structures import NONPARAMETRIC, Structure

CURVES = ("mu", "variance", "Z")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A posterior to sample. Compiled code depends on its shapes and families, and on none of its numbers.

    Grid points are in coarse-to-fine order here, and in everything that a sampler holds.
    """

    times: Float[Array, " time"]
    # Indexing a curve with this puts its times in ascending order.
    ascending: Int[Array, " time"]
    subject: Int[Array, " row"]
    point: Int[Array, " row"]
    level: Int[Array, " row"]
    priors: dict[str, dist.Distribution]
    # For each hyperparameter, the ends of the range over which chains start.
    starts: dict[str, Float[ArrayLike, " 2"]]
    # The GLMM's columns on the grid. The other models have none.
    design: Float[Array, "time column"] | None
    structure: Structure = field(metadata={"static": True})
    kernel: Kernel = field(metadata={"static": True})
    n_subjects: int = field(metadata={"static": True})
    n_levels: int = field(metadata={"static": True})

    @property
    def covariance_parameters(self) -> tuple[str, ...]:
        """The hyperparameters of the prior of `Sigma`."""
        return ("sigma2", *self.kernel._parameters, "nu")

    @property
    def hyperparameters(self) -> tuple[str, ...]:
        """Every scalar parameter of a stage."""
        if not self.structure.has_kernel:
            return ("mu0", "sigma2", "noise", "trend", "spline_variance")
        return ("mu0", *self.covariance_parameters, "noise")

    @property
    def quantities(self) -> tuple[str, ...]:
        """The sites that a fit keeps."""
        return (*self.hyperparameters, *CURVES, *(() if self.structure.has_kernel else ("spline",)))


def build_problem(
    panel: Panel, priors: Priors | None, kernel: Kernel | None, structure: Structure = NONPARAMETRIC
) -> Problem:
    """Put a panel on its coarse-to-fine grid and complete the priors."""
    if not isinstance(panel, Panel):
        raise DataError(f"Expected a Panel, as lfpt.read gives; got {type(panel).__name__}.")
    if not isinstance(kernel, Kernel | None):
        raise DataError(f"kernel= must be a kernel, such as lfpt.kernels.Matern52(); got {kernel!r}.")
    laws = complete_laws(priors, panel.window, structure)
    usual = {
        "mu0": (-3.0, 3.0),
        "sigma2": (0.1, 30.0),
        "rho": (panel.window / 100, 2 * panel.window),
        "nu": (4.0, 30.0),
        "noise": (1e-5, 1.0),
        "trend": (-3.0, 3.0),
        "spline_variance": (0.1, 30.0),
    }
    order = coarse_to_fine(panel.grid)
    ascending = np.argsort(order)
    design = None if structure.has_kernel else structure.design(panel.grid[order], panel.time)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return Problem(
            times=jax.device_put(panel.grid[order]),
            ascending=jax.device_put(ascending),
            subject=jax.device_put(panel.subject),
            point=jax.device_put(ascending[panel.point]),
            level=jax.device_put(panel.level),
            priors={name: law.numpyro() for name, law in laws.items()},
            starts={name: _start_range(law, usual[name]) for name, law in laws.items()},
            design=jax.device_put(design),
            structure=structure,
            kernel=kernel or Matern52(),
            n_subjects=len(panel.subjects),
            n_levels=len(panel.levels),
        )


def require_double_precision() -> None:
    """Refuse to run where the Cholesky factor of `Psi` would be NaN."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise RuntimeError(
            "lfpt's models and kernels need double precision. "
            "Call numpyro.enable_x64() first, or run inside `with jax.enable_x64(True):`."
        )


def _start_range(law: Law, usual: tuple[float, float]) -> np.ndarray:
    """The middle 80% of the prior's mass among usual values, or of all its mass if it has none there.

    Vague priors reach values such as 1e300, where no chain can start.
    """
    prior = law.scipy()
    low, high = prior.cdf(usual)
    if high - low < 1e-6:
        low, high = 0.0, 1.0
    return prior.ppf(low + (high - low) * np.array([0.1, 0.9]))
