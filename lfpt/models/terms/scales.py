"""A curve on several scales, any of which the data can switch off, with a few sudden events.

Two clocks serve it. *Rank time* counts the grid's points, and is linear between them. *Blended time* is the
mean of that and real time, each as a share of its span, so one far visit takes half of it at most.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lfpt.data.grid import nearest_point
from lfpt.data.panel import Panel
from lfpt.models.kernels import JITTER
from lfpt.models.terms.bases import Basis

# In blended time. The short length is the geometric mean of this and the grid's mean step.
LONG = 0.4
# The share of a fading event that is left at the next grid point.
FADING = 0.6
# A cycle's correlation is `exp(-this sin(pi lag / period)^2)`.
CYCLE_SHARPNESS = 3.0
FEWEST_CYCLES = 1.8
EVENTS = ("step", "fading", "spike")
# Draws are continued in groups whose covariances have about this many cells.
CHUNK_CELLS = 2_000_000


class Cycle(NamedTuple):
    """A period in days or in plain units, and the widest median step of a grid that can show it."""

    name: str
    period: float
    widest_step: float


CYCLES = (Cycle("day", 1.0, 0.5), Cycle("week", 7.0, 1.5))


@dataclass(frozen=True, eq=False)
class Scales(Basis):
    """A Gaussian process less its mean over the grid, given each scale's and each event's standard deviation.

    Its coefficients are those of the grid's cosines, and are correlated.
    """

    grid: np.ndarray
    has_days: bool
    is_learned: ClassVar[bool] = True

    @classmethod
    def on(cls, panel: Panel) -> Self:
        """For the panel's grid."""
        return cls(panel.grid, panel.clock.kind != "number")

    @cached_property
    def cycles(self) -> list[Cycle]:
        """Those that the grid can show. Plain numbers may be days, so they are offered both."""
        step, span = np.median(np.diff(self.grid)) if len(self.grid) > 1 else np.inf, np.ptp(self.grid)
        return [x for x in CYCLES if step <= x.widest_step * (1 + 1e-6) and span >= FEWEST_CYCLES * x.period]

    @property
    def names(self) -> list[str]:
        """The scales'."""
        cycles = [each.name if self.has_days else f"cycle of {each.period:g}" for each in self.cycles]
        return ["long", "short", "alone", *cycles]

    def at(self, times: np.ndarray) -> np.ndarray:
        return self._cosines[nearest_point(times, self.grid)]

    @cached_property
    def kernels(self) -> Float[np.ndarray, "scale coefficient coefficient"]:
        """Each scale's covariance, for a mean square of 1 over the grid."""
        return self._cosines.T @ self._correlations(self.grid) @ self._cosines / self._heights + self._floor

    @cached_property
    def events(self) -> Float[np.ndarray, "coefficient event"]:
        """An event of size 1, of each kind and at each time."""
        return self._cosines.T @ self._shapes(self.grid)

    def curve(
        self,
        grid: np.ndarray,
        new: np.ndarray,
        coefficients: np.ndarray,
        spreads: Mapping[str, np.ndarray],
        generator: np.random.Generator,
    ) -> np.ndarray:
        """New times get a draw from the prior, moved by the regression of what it misses on the grid."""
        known, size = coefficients @ self._cosines.T, len(grid)
        if not len(new):
            return known
        times, lead = np.append(grid, new), coefficients.shape[:-1]
        wanted, scale_sd, event_sd = (
            x.reshape(-1, x.shape[-1]) for x in (coefficients, spreads["scale_sd"], spreads["event_sd"])
        )
        # From a curve at all the times to its coefficients, and to its centred values at the new ones.
        to_coefficients = np.pad(self._cosines, ((0, len(new)), (0, 0)))
        to_new = np.vstack([np.full((size, len(new)), -1 / size), np.eye(len(new))])
        kernels, shapes = self._correlations(times) / self._heights, self._shapes(times)
        free = (event_sd * generator.standard_normal(event_sd.shape)) @ shapes.T
        for sd, kernel in zip(scale_sd.T, kernels, strict=True):
            root = np.linalg.cholesky(kernel + JITTER * kernel[0, 0] * np.eye(len(times)))
            free += sd[:, None] * (generator.standard_normal(free.shape) @ root.T)
        weights = self._solved(wanted - free @ to_coefficients, scale_sd, event_sd)
        moved = (event_sd**2 * (weights @ self.events)) @ shapes.T
        for sd, kernel in zip(scale_sd.T, kernels, strict=True):
            moved += sd[:, None] ** 2 * (weights @ (to_coefficients.T @ kernel))
        return np.concatenate([known, ((free + moved) @ to_new).reshape(*lead, -1)], axis=-1)

    def _solved(self, right: np.ndarray, scale_sd: np.ndarray, event_sd: np.ndarray) -> np.ndarray:
        """Each draw's row, times the inverse of its covariance."""
        found, size = np.empty(right.shape), right.shape[1]
        for at in np.array_split(np.arange(len(right)), 1 + len(right) * size**2 // CHUNK_CELLS):
            covariance = np.tensordot(scale_sd[at] ** 2, self.kernels, 1)
            for draw, event in np.argwhere(event_sd[at]):
                shape = event_sd[at[draw], event] * self.events[:, event]
                covariance[draw] += np.outer(shape, shape)
            covariance += JITTER * np.sum(event_sd[at] ** 2, axis=1)[:, None, None] * np.eye(size)
            found[at] = np.linalg.solve(covariance, right[at, :, None])[..., 0]
        return found

    @cached_property
    def _cosines(self) -> Float[np.ndarray, "time coefficient"]:
        """Orthonormal, and each with a mean of zero. One time has a column of zeros."""
        size = len(self.grid)
        angles = np.pi / size * np.outer(np.arange(size) + 0.5, np.arange(1, max(size, 2)))
        return np.sqrt(2 / size) * np.cos(angles) * (size > 1)

    @property
    def _floor(self) -> np.ndarray:
        return JITTER * np.eye(self._cosines.shape[1])

    @cached_property
    def _heights(self) -> Float[np.ndarray, "scale 1 1"]:
        """Each correlation's mean square over the grid, once its mean is taken off."""
        squares = 1 - self._correlations(self.grid).mean(axis=(1, 2), keepdims=True)
        return np.where(squares > 1e-3, squares, 1.0)

    def _correlations(self, times: np.ndarray) -> Float[np.ndarray, "scale time time"]:
        steps, rank = max(len(self.grid) - 1, 1), self._rank(times)
        blend = (rank / steps + times / (np.ptp(self.grid) or 1.0)) / 2
        real, ranks, blended = (np.abs(x[:, None] - x) for x in (times, rank, blend))
        long = np.sqrt(3) * blended / LONG
        return np.stack(
            [
                (1 + long) * np.exp(-long),
                np.exp(-blended / np.sqrt(LONG / steps)),
                np.maximum(1 - ranks, 0),
                *(np.exp(-CYCLE_SHARPNESS * np.sin(np.pi * real / x.period) ** 2) for x in self.cycles),
            ]
        )

    def _shapes(self, times: np.ndarray) -> Float[np.ndarray, "time event"]:
        """An event sets in between the grid point before its own and that one."""
        since = self._rank(times)[:, None] - np.arange(len(self.grid))
        onset = np.clip(since + 1, 0, 1)
        return np.hstack([onset, onset * FADING ** np.maximum(since, 0), np.maximum(1 - np.abs(since), 0)])

    def _rank(self, times: np.ndarray) -> np.ndarray:
        """Past either end it goes on at the pace of the nearest third of the grid."""
        grid, third = self.grid, -(-(len(self.grid) - 1) // 3)
        first, last = (
            ((grid[third] - grid[0]) / third, (grid[-1] - grid[-1 - third]) / third) if third else (1, 1)
        )
        beyond = np.minimum(times - grid[0], 0) / first + np.maximum(times - grid[-1], 0) / last
        return np.interp(times, grid, np.arange(len(grid))) + beyond
