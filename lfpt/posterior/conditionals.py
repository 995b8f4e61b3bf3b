"""What a fit does not store, drawn given one stored draw of one stage: `Sigma`, and the process at new times.

Each draw has random numbers of its own, so it is completed in the same way whatever else is asked.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg.blas import dtrsm

from lfpt.models.kernels import Kernel, psi_matrix
from lfpt.posterior.record import Record
from lfpt.sampling.sharing import one_blas_thread

# Psi is built for as many draws at a time as have about this many cells.
CHUNK_CELLS = 500_000


class Extension(NamedTuple):
    """The law of a curve at the new times: `Z_2 = mu + carry (Z_1 - mu_1) + root e`, for a white `e`."""

    mu: np.ndarray
    carry: np.ndarray
    root: np.ndarray


@dataclass(frozen=True)
class Draw:
    """One stored draw of one stage. `psi` and `mu0` (with any trend) cover the grid, then `new`."""

    record: Record
    stage: int
    sample: int
    values: dict[str, np.ndarray]
    new: np.ndarray
    psi: np.ndarray
    mu0: np.ndarray

    @property
    def degrees(self) -> np.ndarray:
        """Given the curves, `Sigma` is inverse Wishart with this shape: less T - 1 than its degrees."""
        return self.values["nu"] + len(self._residuals)

    @property
    def scale(self) -> np.ndarray:
        """That law's scale: `Psi + sum_i (Z_i - mu)(Z_i - mu)' + (mu - mu0)(mu - mu0)' / (nu - 3)`."""
        size = len(self.record.panel.grid)
        return self.psi[:size, :size] + self._residuals.T @ self._residuals

    @cached_property
    def factor(self) -> np.ndarray:
        """`F` such that `F F'` is a draw of `Sigma`, on the grid followed by the new times."""
        size, structure = len(self.record.panel.grid), self.record.structure
        if structure.learns_covariance:
            on_grid = _wishart_factor(self._generator("Sigma"), np.linalg.cholesky(self.scale), self.degrees)
        elif structure.has_kernel:
            on_grid = self.psi_root[:size, :size]
        else:
            on_grid = np.full((size, 1), np.sqrt(self.values["sigma2"]))
        if not len(self.new):
            return on_grid
        _, carry, root = self.extension
        return np.block([[on_grid, np.zeros((size, root.shape[1]))], [carry @ on_grid, root]])

    @cached_property
    def extension(self) -> Extension:
        """The exact joint conditional at the new times, which appends rows to the Bartlett factor.

        Those rows are independent of everything on the grid, the data included, so they keep their prior.
        """
        values, structure, size = self.values, self.record.structure, len(self.record.panel.grid)
        if not structure.has_kernel:
            columns = structure.design(self.new, self.record.panel.time)
            mu = values["mu0"] + columns @ np.append(values["trend"], values["spline"])
            return Extension(mu, np.full((len(mu), size), 1 / size), np.zeros((len(mu), len(mu))))
        generator = self._generator("extension")
        across, root = self.psi_root[size:, :size], self.psi_root[size:, size:]
        if structure.learns_covariance:
            root = _wishart_factor(generator, root, values["nu"] + size)
            across = across + root @ generator.standard_normal(across.shape)
        carry = _divide(across, self.psi_root[:size, :size])
        own = np.sqrt(structure.mean_variance(values["nu"])) * root @ generator.standard_normal(len(root))
        return Extension(self.mu0[size:] + carry @ (values["mu"] - self.mu0[:size]) + own, carry, root)

    def continue_exactly(self, curves: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Carry curves from the grid to the new times, together, using up a row of `white` each."""
        mu, carry, root = self.extension
        return mu + (curves - self.values["mu"]) @ carry.T + white @ root.T

    def continue_by_student_t(self, curves: np.ndarray, white: np.ndarray, chi2: np.ndarray) -> np.ndarray:
        """Carry each curve by its own Student-t conditional. `chi2` has `nu + T` degrees of freedom."""
        size, mu0 = curves.shape[1], self.mu0
        whitened = dtrsm(1.0, self.psi_root[:size, :size], (curves - mu0[:size]).T, lower=True).T
        spread = 1 + self.record.structure.mean_variance(self.values["nu"]) + np.sum(whitened**2, axis=1)
        white = np.hstack([whitened, np.sqrt(spread / chi2)[:, None] * white])
        return mu0[size:] + white @ self.psi_root[size:].T

    @cached_property
    def psi_root(self) -> np.ndarray:
        """The Cholesky factor of `psi`."""
        return np.linalg.cholesky(self.psi)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """The rows that are `N(0, Sigma)`."""
        values, mean_variance = self.values, self.record.structure.mean_variance(self.values["nu"])
        rows = values["Z"] - values["mu"]
        if mean_variance == 0:
            return rows
        return np.vstack([rows, (values["mu"] - self.mu0[: rows.shape[1]]) / np.sqrt(mean_variance)])

    def _generator(self, purpose: str) -> np.random.Generator:
        return self.record.generator(purpose, self.stage, self.sample)


def each_draw(
    record: Record, new: np.ndarray | None = None, samples: np.ndarray | None = None
) -> Iterator[tuple[tuple[int, int], Draw]]:
    """Every stage's draws, or those in `samples`, each with its place in an array by stage and sample."""
    new, samples = np.empty(0) if new is None else new, record.samples() if samples is None else samples
    times, arrays = np.append(record.panel.grid, new), {name: record.by_stage(name) for name in record.draws}
    size = int(np.clip(CHUNK_CELLS // len(times) ** 2, 1, 100))
    trend = record.terms.trend(times)
    with one_blas_thread():
        for stage in range(record.n_processes):
            for place, sample in enumerate(samples):
                if place % size == 0:
                    # The last chunk is filled up, so that one compilation serves all.
                    chunk = np.resize(samples[place : place + size], size)
                    hyper = {name: arrays[name][stage, chunk] for name in record.hyperparameters}
                    psis = _psis(record, times, hyper)
                values = {name: array[stage, sample] for name, array in arrays.items()}
                mu0 = values["mu0"] + trend @ values.get("coefficients", [])
                yield (stage, place), Draw(record, stage, int(sample), values, new, psis[place % size], mu0)


def _psis(record: Record, times: np.ndarray, hyper: dict[str, np.ndarray]) -> np.ndarray:
    if not record.structure.has_kernel:
        return np.empty((len(hyper["mu0"]), 0, 0))
    with jax.enable_x64(True):
        return np.asarray(_psi_matrices(record.kernel, times, hyper))


@partial(jax.jit, static_argnums=0)
def _psi_matrices(kernel: Kernel, times: jax.Array, hyper: dict[str, jax.Array]) -> jax.Array:
    return jax.vmap(partial(psi_matrix, kernel, times))(hyper)


def _wishart_factor(generator: np.random.Generator, root: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """`root B^-1`: the factor of an inverse Wishart with scale `root root'` and `shape + T - 1` degrees."""
    bartlett = generator.standard_normal(root.shape)
    np.fill_diagonal(bartlett, np.sqrt(generator.chisquare(shape + np.arange(len(root)))))
    return _divide(root, bartlett)


def _divide(matrix: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """`matrix lower^-1`. What `lower` has above its diagonal is not read."""
    return dtrsm(1.0, lower, matrix, side=1, lower=True)
