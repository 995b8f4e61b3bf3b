"""Kang and Kottas's covariance: an inverse-Wishart process about the kernel.

With `L = chol(Psi)` and `B` a lower Bartlett factor, `F = L B^-1` makes `F F'` inverse Wishart with the scale
`Psi` and `nu + T - 1` degrees of freedom. `nu` is its *shape*, which is the same for any subset of the times.
"""

from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.linalg.blas import dtrsm

from lfpt._util.lapack import triangular_solve
from lfpt.data.panel import Panel
from lfpt.models.covariances.base import Covariance, Draw
from lfpt.models.means.base import Values, standard_normal

# Where Fisher's z of a correlation may fall, in standard deviations from that of the scale matrix.
FISHER_POINTS = np.linspace(-10, 10, 81)


class WishartDraw(Draw):
    """Given the curves, `Sigma` on the grid is inverse Wishart with this `shape` and `scale`."""

    @property
    def shape(self) -> float:
        """`nu`, and one for each curve."""
        return self.values["nu"] + len(self._residuals)

    @cached_property
    def scale(self) -> Float[np.ndarray, "time time"]:
        """`Psi + sum_i (Z_i - mu)(Z_i - mu)' + (mu - mu0)(mu - mu0)' / (nu - 3)`."""
        return self.psi + self._residuals.T @ self._residuals

    @cached_property
    def grid_factor(self) -> np.ndarray:
        generator = self.generator("Sigma")
        return _wishart_factor(
            generator, self.predictive_root(), self.shape, generator.standard_normal(self.psi.shape)
        )

    def conditional(self, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New times add rows to `B`, which are independent of all on the grid and so keep their prior."""
        across, root = super().conditional(generator)
        normals = generator.standard_normal(root.shape) if self.among.ndim == 2 else np.zeros((1, 1))
        root = _wishart_factor(generator, root, self.values["nu"] + len(self.psi), normals)
        return across + root @ generator.standard_normal((root.shape[1], len(self.psi))), root

    def new_variances(self, before: np.ndarray) -> np.ndarray:
        """Draw each given the stored variances of the grid times on either side, or of the two at the end.

        It then meets them at the grid. A new time's regression on those two is independent of their block of
        `Sigma`, so a fresh draw gives that, and the block is swapped for one with the stored diagonal.
        """
        size, stored = len(self.psi), self.values["variance"]
        starts, pair = np.unique(before.clip(0, max(size - 2, 0)), return_inverse=True)
        ends = np.minimum(starts + 1, size - 1)
        new, first, second = self.factor[size:], self.factor[starts[pair]], self.factor[ends[pair]]
        on_second = _slope(new, second - _slope(second, first)[:, None] * first)
        rest = new - on_second[:, None] * second
        on_first = _slope(rest, first)
        own = np.sum((rest - on_first[:, None] * first) ** 2, axis=1)
        across = 2 * on_first * on_second * self.covariances(starts, ends)[pair]
        return own + np.maximum(
            on_first**2 * stored[starts[pair]] + on_second**2 * stored[ends[pair]] + across, 0
        )

    def covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Draw each given the stored variances of its two times, which a fresh `Sigma` would not have.

        The two by two block is inverse Wishart, and the density of its Fisher's z is inverted on a fine grid.
        """
        variance, shape = self.values["variance"], self.shape
        one, other = (self.scale[at, at] / variance[at] for at in (first, second))
        unit = np.sqrt(variance[first] * variance[second])
        across = self.scale[first, second] / unit
        from_scale = np.clip(across / np.sqrt(one * other), -1 + 1e-15, 1 - 1e-15)
        z = np.arctanh(from_scale)[:, None] + FISHER_POINTS / np.sqrt(shape + 1)
        apart, together = (np.abs(one + other + sign * 2 * across)[:, None] for sign in (-1, 1))
        growth = np.exp(2 * z)
        density = (shape + 2) * np.log(np.cosh(z)) - (apart * growth + together / growth) / 8
        mass = np.exp(density - density.max(axis=1, keepdims=True)).cumsum(axis=1)
        pick = np.sum(mass < self.generator("correlation").random() * mass[:, -1:], axis=1)
        return unit * np.tanh(z[np.arange(len(z)), pick])

    def predictive_root(self) -> np.ndarray:
        return np.linalg.cholesky(self.scale)

    def continue_by_student_t(
        self,
        curves: Float[np.ndarray, "subject time"],
        white: Float[np.ndarray, "subject new"],
        chi2: Float[np.ndarray, " subject"],
    ) -> Float[np.ndarray, "subject new"]:
        """Carry each curve by its own Student-t conditional. `chi2` has `nu + T` degrees of freedom."""
        size, (across, root) = len(self.psi), super().conditional(self.generator("extension"))
        whitened = self.whiten(curves - self.centre[:size])
        spread = 1 + self.mean_variance + np.sum(whitened**2, axis=1)
        return self.centre[size:] + whitened @ across.T + np.sqrt(spread / chi2)[:, None] * white @ root.T

    @cached_property
    def _residuals(self) -> Float[np.ndarray, "curve time"]:
        """The rows that are `N(0, Sigma)`."""
        mu, rows = self.values["mu"], self.values["Z"] - self.values["mu"]
        if self.mean_variance == 0:
            return rows
        return np.vstack([rows, (mu - self.centre[: len(mu)]) / np.sqrt(self.mean_variance)])


class InverseWishart(Covariance):
    """`Sigma` is learned, and shrunk towards `Psi / (nu - 2)`."""

    draw = WishartDraw
    continuations = ("exact", "student_t")
    leeway = "It then lets the data overrule that, so the correlations above can last longer."

    def latents(self, hyper: Values, n_times: int) -> dict[str, dist.Distribution]:
        degrees = jnp.asarray(hyper["nu"])[..., None] + jnp.arange(n_times)
        below = standard_normal(n_times * (n_times - 1) // 2)
        return {"bartlett_chi2": dist.Chi2(degrees).to_event(1), "bartlett_below": below}

    def factor(self, latents: Values, times: Array) -> Array:
        root, below = super().factor(latents, times), np.tril_indices(len(times), -1)
        bartlett = jnp.diag(jnp.sqrt(latents["bartlett_chi2"])).at[below].set(latents["bartlett_below"])
        return covariance_factor(root, bartlett)

    def prior_mean(self, hyper: Values) -> Any:
        return 1 / (hyper["nu"] - 2)

    def predictive_divisors(self, generator: np.random.Generator, hyper: Values, n_curves: int) -> np.ndarray:
        """With `Sigma` integrated out, a new subject is a multivariate Student t."""
        return np.sqrt(generator.chisquare(hyper["nu"] + n_curves))

    def methods(self, panel: Panel) -> str:
        return f"Its covariance has an inverse-Wishart process prior around the kernel {self.kernel!r}."


def covariance_factor(
    root: Float[Array, "time time"], bartlett: Float[Array, "time time"]
) -> Float[Array, "time time"]:
    """`L B^-1`, the lower Cholesky factor of an inverse-Wishart matrix with scale `L L'`."""
    return triangular_solve(bartlett, root, left_side=False, transposed=False)


def _slope(rows: np.ndarray, on: np.ndarray) -> np.ndarray:
    return np.vecdot(rows, on) / np.maximum(np.vecdot(on, on), np.finfo(float).tiny)


def _wishart_factor(
    generator: np.random.Generator, root: np.ndarray, shape: float, normals: np.ndarray
) -> np.ndarray:
    """Draw `covariance_factor` in NumPy. `B` is `normals` below its diagonal."""
    np.fill_diagonal(normals, np.sqrt(generator.chisquare(shape + np.arange(len(normals)))))
    return dtrsm(1.0, normals, root, side=1, lower=True)
