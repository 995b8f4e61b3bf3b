"""What is added to a subject's curve: covariates' effects, shared stages' thresholds, and the trend of `mu0`.

Each is a column's value for a row, times a function of time. Each function is linear in one vector of
coefficients, which are independent and normal a priori. So one Gaussian draw serves them all.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lfpt.data.grid import coarse_to_fine
from lfpt.data.panel import Panel
from lfpt.models.kernels import JITTER
from lfpt.models.structures import Structure

MOST_KNOTS = 24
# The length of the curves' kernel, as a share of the grid's span. At such lengths its height alone sets how
# closely a curve follows the data, as a smoothing spline's penalty does.
LENGTH_SHARE = 0.5
# The prior standard deviation of a threshold's level, and of the trend's rise across the window.
LEVEL_SD = 10.0


@dataclass(frozen=True, eq=False)
class Smooth:
    """A Matern 3/2 process as a basis, less its mean over the grid, where its mean square is 1.

    It is exact at its knots: the grid's times, or an even spread of `MOST_KNOTS` of them.
    """

    grid: np.ndarray

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return min(len(self.grid), MOST_KNOTS)

    def basis(self, times: np.ndarray) -> np.ndarray:
        """The columns that standard normal coefficients weigh."""
        centre, height = self._standard
        return (self._raw(times) - centre) / height

    def remainder_root(self, times: np.ndarray) -> np.ndarray:
        """A factor of the covariance that the knots leave, between them and past them."""
        raw = self._raw(times)
        left = self._kernel(times, times) - raw @ raw.T + JITTER * np.eye(len(times))
        return np.linalg.cholesky(left) / self._standard[1]

    @cached_property
    def _standard(self) -> tuple[np.ndarray, float]:
        raw = self._raw(self.grid)
        return raw.mean(axis=0), float(np.sqrt(raw.var(axis=0).sum())) or 1.0

    def _raw(self, times: np.ndarray) -> np.ndarray:
        knots = self.grid[coarse_to_fine(self.grid)[: self.size]]
        root = np.linalg.cholesky(self._kernel(knots, knots) + JITTER * np.eye(self.size))
        return linalg.solve_triangular(root, self._kernel(knots, times), lower=True).T

    def _kernel(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        lag = np.sqrt(3) * np.abs(first[:, None] - second) / (LENGTH_SHARE * (np.ptp(self.grid) or 1.0))
        return (1 + lag) * np.exp(-lag)


class Piece(NamedTuple):
    """One function of time, "flat", "line" or "smooth", with its column and, if smooth, its `curve_sd`."""

    column: int
    shape: str
    curve: str = ""


@dataclass(frozen=True, eq=False)
class Terms:
    """The layout of the coefficients.

    Columns are those of `Panel.x`, an indicator of each shared stage but the first, and ones for a trend.
    """

    panel: Panel
    structure: Structure

    @cached_property
    def smooth(self) -> Smooth:
        """The process behind every curve."""
        return Smooth(self.panel.grid)

    @property
    def n_constant(self) -> int:
        """The number of columns with a constant effect. They come first, as do their coefficients."""
        return len(self.panel.design.columns.names) if self.panel.design else 0

    @property
    def varying_columns(self) -> range:
        """The columns whose effects are curves."""
        return range(self.n_constant, self.panel.x.shape[1])

    @property
    def threshold_columns(self) -> range:
        """The indicators of the stages."""
        first = self.panel.x.shape[1]
        return range(first, first + (len(self.panel.levels) - 2) * self.structure.is_shared)

    @property
    def trend_columns(self) -> range:
        """The column of ones, if there is one."""
        first = self.threshold_columns.stop
        return range(first, first + (self.structure.trend != "constant"))

    @cached_property
    def pieces(self) -> list[Piece]:
        """Every function, in the order of the coefficients."""
        design, pieces = self.panel.design, [Piece(column, "flat") for column in range(self.n_constant)]
        for column, term in zip(
            self.varying_columns, design.columns.varying_terms if design else [], strict=True
        ):
            pieces.append(Piece(column, "smooth", term))
        for column, level in zip(self.threshold_columns, self.panel.levels[1:], strict=False):
            pieces += [Piece(column, "flat"), Piece(column, "smooth", f"threshold {level}")]
        for column in self.trend_columns:
            pieces += [Piece(column, "line"), Piece(column, "smooth", "mu0 trend")]
        return pieces[:-1] if self.structure.trend == "linear" else pieces

    @property
    def curves(self) -> list[str]:
        """The names of the curves that have a `curve_sd` each. The levels of a factor share one."""
        return list(dict.fromkeys(piece.curve for piece in self.pieces if piece.curve))

    @property
    def column(self) -> np.ndarray:
        """Each coefficient's column."""
        return self._for_each([piece.column for piece in self.pieces])

    @property
    def curve(self) -> np.ndarray:
        """Each coefficient's position in `curves`, or -1."""
        return self._for_each([self.curves.index(each.curve) if each.curve else -1 for each in self.pieces])

    def fixed_sd(self, of_effects: float) -> np.ndarray:
        """The prior standard deviation of each coefficient that has no curve."""
        return np.where(self.column < self.n_constant, of_effects, LEVEL_SD)

    def basis(self, times: np.ndarray) -> np.ndarray:
        """Each coefficient's function, by time and coefficient."""
        share = (times - self.panel.time.min()) / self.panel.window - 0.5
        shapes = {
            "flat": np.ones((len(times), 1)),
            "line": share[:, None],
            "smooth": self.smooth.basis(times),
        }
        return np.hstack([shapes[piece.shape] for piece in self.pieces])

    def functions(self, columns: range, times: np.ndarray) -> np.ndarray:
        """The map from the coefficients to these columns' functions: column, time, coefficient."""
        return self.basis(times) * (self.column == np.array(columns, int)[:, None, None])

    def trend(self, times: np.ndarray) -> np.ndarray:
        """The map from the coefficients to the trend of `mu0`, by time. With no trend it is zero."""
        if not self.trend_columns:
            return np.zeros((len(times), len(self.column)))
        return self.functions(self.trend_columns, times)[0]

    def outputs(self) -> dict[str, np.ndarray]:
        """The maps from the coefficients to what is reported, in the user's units and on the grid."""
        grid, found = self.panel.grid, {}
        if self.panel.design:
            columns = self.panel.design.columns
            found["beta"] = columns.to_constant @ np.eye(self.n_constant, len(self.column))
            if len(columns.varying):
                curves = np.tensordot(columns.to_varying, self.functions(self.varying_columns, grid), 1)
                found["effect"] = found["beta"][columns.varying, None] + curves
        if self.threshold_columns:
            found["threshold"] = np.pad(
                self.functions(self.threshold_columns, grid), ((1, 0), (0, 0), (0, 0))
            )
        if self.trend_columns:
            found["mu0_curve"] = self.trend(grid)
        return found

    def _for_each(self, values: list[int]) -> np.ndarray:
        sizes = [self.smooth.size if piece.curve else 1 for piece in self.pieces]
        return np.repeat(np.array(values, int), np.array(sizes, int))
