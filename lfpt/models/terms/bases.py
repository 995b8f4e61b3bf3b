"""Functions of time that are linear in their coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import linalg

from lfpt.data.grid import coarse_to_fine
from lfpt.models.kernels import JITTER

MOST_KNOTS = 24
# The length of the curves' kernel, as a share of the grid's span. At such lengths its height alone sets how
# closely a curve follows the data, as a smoothing spline's penalty does.
LENGTH_SHARE = 0.5


class Basis(ABC):
    """The functions that some coefficients weigh."""

    @abstractmethod
    def at(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time coefficient"]:
        """Their values."""

    def remainder_root(self, new: Float[np.ndarray, " new"]) -> Float[np.ndarray, "new rank"]:
        """A factor of the covariance that they leave at times off the grid, for a `curve_sd` of 1."""
        return np.empty((len(new), 0))


class Flat(Basis):
    """A constant."""

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.ones((len(times), 1))


@dataclass(frozen=True)
class Line(Basis):
    """Time as a share of a window, from its middle."""

    start: float
    window: float

    def at(self, times: np.ndarray) -> np.ndarray:
        return ((times - self.start) / self.window - 0.5)[:, None]


@dataclass(frozen=True, eq=False)
class Smooth(Basis):
    """A Matern 3/2 process, less its mean over the grid, where its mean square is 1.

    It is exact at its knots: the grid's times, or an even spread of `MOST_KNOTS` of them.
    """

    grid: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        centre, height = self._standard
        return (self._whitened(self._knots, times) - centre) / height

    def remainder_root(self, new: np.ndarray) -> np.ndarray:
        """The model holds the curve to its basis at every time of the grid, and so leaves none there."""
        raw = self._whitened(self.grid, new)
        return (
            np.linalg.cholesky(self._kernel(new, new) - raw @ raw.T + JITTER * np.eye(len(new)))
            / self._standard[1]
        )

    @cached_property
    def _knots(self) -> np.ndarray:
        return self.grid[coarse_to_fine(self.grid)[:MOST_KNOTS]]

    @cached_property
    def _standard(self) -> tuple[np.ndarray, float]:
        raw = self._whitened(self._knots, self.grid)
        return raw.mean(axis=0), float(np.sqrt(raw.var(axis=0).sum())) or 1.0

    def _whitened(self, knots: np.ndarray, times: np.ndarray) -> Float[np.ndarray, "time knot"]:
        root = np.linalg.cholesky(self._kernel(knots, knots) + JITTER * np.eye(len(knots)))
        return linalg.solve_triangular(root, self._kernel(knots, times), lower=True).T

    def _kernel(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        lag = np.sqrt(3) * np.abs(first[:, None] - second) / (LENGTH_SHARE * (np.ptp(self.grid) or 1.0))
        return (1 + lag) * np.exp(-lag)
