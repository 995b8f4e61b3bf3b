"""Each level's probability for rows of (subject, time)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lfpt.data.rows import Rows, read_history, read_rows
from lfpt.posterior import signals
from lfpt.posterior.curves import CHUNK_CELLS, DRAWN_CELLS
from lfpt.posterior.forecasts import forecast
from lfpt.posterior.intervals import pointwise, tail_quantiles
from lfpt.posterior.margins import margins
from lfpt.posterior.offsets import Offsets
from lfpt.posterior.quadrature import mixed_probabilities
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times

# So many new times are drawn together. More are drawn apart, in groups, which is as exact for each row.
NEW_TIMES, MARGINS = 64, 512
# Those take fewer draws, but no fewer than these, if all would need more entries of Psi than this.
FEWEST_SAMPLES, MOST_ENTRIES = 1_000, 500_000_000


def predict(record: Record, data: Any, history: Any, prob: float | None, method: str) -> pd.DataFrame:
    """A column for each level and, given `prob`, the ends of their intervals."""
    panel = record.panel
    signals.check_method(record, method)
    tail_quantiles(0.5 if prob is None else prob)
    past = None if history is None else read_history(panel, history)
    rows = read_rows(panel, data, past.starts if past else None)
    result, left = np.empty((len(rows.time), len(panel.levels), 3)), np.ones(len(rows.time), bool)
    for at, estimates in forecast(record, rows, past.rows, past.level, prob) if past else ():
        result[at], left[at] = estimates, False
    result[left] = row_estimates(record, rows.take(np.flatnonzero(left)), prob, method)

    index = data.index if isinstance(data, pd.DataFrame) else None
    table = pd.DataFrame(result[..., 0], index, pd.Index(panel.levels))
    if prob is None:
        return table
    names = [f"{level} {end}" for level in panel.levels for end in ("lower", "upper")]
    return pd.concat([table, pd.DataFrame(result[..., 1:].reshape(len(table), -1), index, names)], axis=1)


def row_estimates(record: Record, rows: Rows, prob: float | None = None, method: str = "exact") -> np.ndarray:
    """By row and level: the mean and, given `prob`, the ends of the interval."""
    panel, times = record.panel, Times.at(record.panel, rows.time)
    block = np.maximum(times.place - len(panel.grid), -1) // NEW_TIMES
    result = np.empty((len(block), len(panel.levels), 3))
    are_apart = len(times.new) > NEW_TIMES and record.structure.has_kernel
    if are_apart:
        result[block >= 0] = _by_margins(record, rows.take(np.flatnonzero(block >= 0)), prob)
    for number in [-1] if are_apart else np.unique(block):
        if len(seen := np.flatnonzero((block == number) & (rows.subject >= 0))):
            for at, draws in _own_draws(record, rows.take(seen), method):
                result[seen[at]] = draws.mean(axis=0)[..., None] if prob is None else pointwise(draws, prob)
        if len(unseen := np.flatnonzero((block == number) & (rows.subject < 0))):
            result[unseen] = _for_strangers(record, rows.take(unseen), prob, method)
    return result


def _by_margins(record: Record, rows: Rows, prob: float | None) -> np.ndarray:
    """For rows that are all off the grid."""
    panel, order = record.panel, np.argsort(rows.time)
    rank = np.unique(rows.time[order], return_inverse=True)[1]
    entries = record.n_processes * (rank[-1] + 1) * len(panel.grid)
    record = record.thinned(max(FEWEST_SAMPLES, MOST_ENTRIES // entries))
    noise, result = record.by_stage("noise")[..., None], np.empty((len(order), len(panel.levels), 3))
    white = record.generator("margin's curve").standard_normal(noise.shape)
    for group in np.split(order, np.flatnonzero(np.diff(rank // MARGINS)) + 1):
        for part in np.array_split(group, min(len(group), 1 + 2 * len(group) * noise.size // DRAWN_CELLS)):
            new, time = np.unique(rows.time[part], return_inverse=True)
            offsets = Offsets(record, Times.at(panel, new))
            mean, variance = margins(record, new, time, rows.subject[part])
            for at in _split(record, np.arange(len(part))):
                centre, spread = mean[..., at] + offsets.at(rows.x[part[at]], time[at]), variance[..., at]
                if prob is not None:
                    result[part[at]] = pointwise(
                        mixed_probabilities(centre + np.sqrt(spread) * white, noise), prob
                    )
                result[part[at], :, 0] = mixed_probabilities(centre, noise, spread).mean(axis=0)
    return result


def _own_draws(record: Record, rows: Rows, method: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of rows, each with its draws by sample, row and level."""
    (values, time), (places, who) = (np.unique(x, return_inverse=True) for x in (rows.time, rows.subject))
    times, noise = Times.at(record.panel, values), record.by_stage("noise")[..., None]
    offsets = Offsets(record, times)
    size = max(1, DRAWN_CELLS // (noise.size * (len(record.panel.grid) + len(times.new))))
    for start in range(0, len(places), size):
        signal = signals.subject_draws(record, times, places[start : start + size], method)
        for at in _split(record, np.flatnonzero((who >= start) & (who < start + size))):
            logits = signal[:, :, who[at] - start, time[at]] + offsets.at(rows.x[at], time[at])
            yield at, mixed_probabilities(logits, noise)


def _for_strangers(record: Record, rows: Rows, prob: float | None, method: str) -> np.ndarray:
    """The population's mean, which is a new subject's with less noise, and a new subject's interval."""
    cells, cell = np.unique(np.column_stack([rows.time, rows.x]), axis=0, return_inverse=True)
    values, time = np.unique(cells[:, 0], return_inverse=True)
    times, noise = Times.at(record.panel, values), record.by_stage("noise")[..., None]
    offsets, (mu, variance) = Offsets(record, times), signals.population_draws(record, times)
    curves = mu if prob is None else signals.new_subject_draws(record, times, method)
    result = np.empty((len(cells), len(record.panel.levels), 3))
    for at in _split(record, np.arange(len(cells))):
        offset = offsets.at(cells[at, 1:], time[at])
        if prob is not None:
            result[at] = pointwise(mixed_probabilities(curves[..., time[at]] + offset, noise), prob)
        draws = mixed_probabilities(mu[..., time[at]] + offset, noise, variance[..., time[at]])
        result[at, :, 0] = draws.mean(axis=0)
    return result[cell.ravel()]


def _split(record: Record, rows: np.ndarray) -> list[np.ndarray]:
    cells = len(rows) * len(record.samples()) * (len(record.panel.levels) - 1)
    return np.array_split(rows, min(len(rows), 1 + cells // CHUNK_CELLS))
