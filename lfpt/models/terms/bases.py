"""Functions of time that are linear in their coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float
from scipy import linalg

from lfpt.data.grid import coarse_to_fine
from lfpt.data.panel import Panel
from lfpt.models.kernels import JITTER

MOST_KNOTS = 24
# The length of the curves' kernel, as a share of the grid's span. At such lengths its height alone sets how
# closely a curve follows the data, as a smoothing spline's penalty does.
LENGTH_SHARE = 0.5


class Basis(ABC):
    """The functions that some coefficients weigh."""

    # Whether their prior is that of `LearnedCurves`. If not, they are independent.
    is_learned: ClassVar[bool] = False

    @abstractmethod
    def at(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time coefficient"]:
        """Their values."""

    def curve(
        self,
        grid: Float[np.ndarray, " time"],
        new: Float[np.ndarray, " new"],
        coefficients: Float[np.ndarray, "*draw coefficient"],
        spreads: Mapping[str, np.ndarray],
        generator: np.random.Generator,
    ) -> Float[np.ndarray, "*draw time+new"]:
        """Draws of their sum, with any part that it leaves at new times drawn from `Terms.spreads`."""
        return coefficients @ self.at(np.append(grid, new)).T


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
class Waves(Basis):
    """A constant, then the slowest cosines of a random walk over the grid's points, at most so many.

    The cosines have a mean of 0 and together a mean square of 1. They stay level past the grid's ends.
    """

    grid: np.ndarray
    most: int

    def at(self, times: np.ndarray) -> np.ndarray:
        size, rank = len(self.grid), np.interp(times, self.grid, np.arange(len(self.grid)))
        turns = np.arange(1, min(size, self.most + 1))
        waves = np.cos(np.pi / size * np.outer(rank + 0.5, turns)) / turns
        return np.column_stack([np.ones(len(times)), waves / np.sqrt(np.sum(0.5 / turns**2))])


@dataclass(frozen=True, eq=False)
class Smooth(Basis):
    """A Matern 3/2 process, less its mean over the grid, where its mean square is 1.

    It is exact at its knots: the grid's times, or an even spread of `MOST_KNOTS` of them.
    """

    grid: np.ndarray

    @classmethod
    def on(cls, panel: Panel) -> Self:
        """For the panel's grid."""
        return cls(panel.grid)

    def at(self, times: np.ndarray) -> np.ndarray:
        centre, height = self._standard
        return (self._whitened(self._knots, times) - centre) / height

    def curve(
        self,
        grid: np.ndarray,
        new: np.ndarray,
        coefficients: np.ndarray,
        spreads: Mapping[str, np.ndarray],
        generator: np.random.Generator,
    ) -> np.ndarray:
        """The model holds the curve to its basis at every time of the grid, and so leaves nothing there."""
        curve = super().curve(grid, new, coefficients, spreads, generator)
        if len(new):
            raw = self._whitened(self.grid, new)
            root = np.linalg.cholesky(self._kernel(new, new) - raw @ raw.T + JITTER * np.eye(len(new)))
            white = generator.standard_normal((*curve.shape[:-1], len(new)))
            curve[..., len(grid) :] += spreads["curve_sd"][..., None] * (white @ root.T) / self._standard[1]
        return curve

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
