"""The grid of times on which curves are held."""

from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, whole_number
from lfpt.data.limits import MOST_GRID_POINTS
from lfpt.data.parsing.times import Clock

MOST_POOLED_TIMES = 128


def choose_grid(answered: np.ndarray, scheduled: np.ndarray, clock: Clock, option: Any) -> np.ndarray:
    """The ascending grid: the pooled times if they are few, evenly spaced ones if not, or the user's.

    `scheduled` adds the times of unanswered rows, which get a grid point only if there is room.
    """
    if option is not None and pd.api.types.is_list_like(option):
        return _given_grid(list(option), clock)
    size = MOST_POOLED_TIMES if option is None else whole_number("grid", option, least=2)
    times = np.unique(scheduled)
    return times if len(times) <= min(size, MOST_GRID_POINTS) else grid_of_size(answered, size)


def grid_of_size(times: np.ndarray, size: int) -> np.ndarray:
    """The distinct times if they are no more than this, or else so many evenly spaced ones."""
    if len(distinct := np.unique(times)) <= min(size, MOST_GRID_POINTS):
        return distinct
    return np.linspace(distinct[0], distinct[-1], whole_number("grid", size, 2, MOST_GRID_POINTS))


def gathered_grid(times: np.ndarray, size: int) -> np.ndarray:
    """At most so many points, only where there are times: the means of runs that are as narrow as can be."""
    times, low, high = np.sort(times), 0.0, float(np.ptp(times))
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if len(run_starts(times, middle, size)) <= size else (middle, high)
    starts = run_starts(times, high, size)
    return np.add.reduceat(times, starts) / np.diff([*starts, len(times)])


def run_starts(ascending: np.ndarray, width: float, most: int) -> list[int]:
    """Cut times into the fewest runs of this width, but stop at one more than the most."""
    starts = [0]
    while len(starts) <= most and ascending[starts[-1]] + width < ascending[-1]:
        starts.append(int(np.searchsorted(ascending, ascending[starts[-1]] + width, "right")))
    return starts


def nearest_point(times: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The position of each time's nearest grid point. A tie goes to the earlier, in any time unit."""
    return np.searchsorted(grid[:-1] + np.diff(grid) * (0.5 + 1e-9), times)


def coarse_to_fine(grid: np.ndarray) -> np.ndarray:
    """Order grid points so that each is the farthest from all before it, starting at the centre.

    The first columns of a Cholesky factor in this order are the broad shapes of a curve.
    Distances are rounded so that ties break the same way in any time unit.
    """
    unit = (grid - grid[0]) / (np.ptp(grid) or 1.0)
    order = [int(np.argmin(np.round(np.abs(unit - unit.mean()), 9)))]
    distance = np.full(len(grid), np.inf)
    for _ in range(len(grid) - 1):
        distance = np.minimum(distance, np.round(np.abs(unit - unit[order[-1]]), 9))
        distance[order[-1]] = -1.0
        order.append(int(np.argmax(distance)))
    return np.array(order)


def _given_grid(option: Any, clock: Clock) -> np.ndarray:
    if not 0 < len(option) <= MOST_GRID_POINTS:
        raise DataError(f"grid= must be a number of points, or a list of 1 to {MOST_GRID_POINTS:,} times.")
    return np.unique(clock.numbers(option, "grid="))
