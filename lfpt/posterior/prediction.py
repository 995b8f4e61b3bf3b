"""Each level's probability for rows of (subject, time)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lfpt.data.subjects import find_subjects
from lfpt.data.table import load_columns
from lfpt.posterior import signals
from lfpt.posterior.curves import CHUNK_CELLS, DRAWN_CELLS, Curves
from lfpt.posterior.intervals import pointwise, tail_quantiles
from lfpt.posterior.quadrature import level_probabilities
from lfpt.posterior.record import Record
from lfpt.posterior.requests import Times

# New times are drawn this many at a time. That is exact for each row, and linear in their number.
NEW_TIMES = 64


def predict(record: Record, rows: Any, prob: float | None, method: str) -> pd.DataFrame:
    """A column for each level and, given `prob`, the ends of their intervals."""
    panel = record.panel
    signals.check_method(record, method)
    tail_quantiles(0.5 if prob is None else prob)
    columns, _ = load_columns(rows, {role: panel.columns[role] for role in ("subject", "time")}, fixed=True)
    subject = find_subjects(panel.subjects, columns["subject"])
    times = Times.at(panel, panel.clock.read(columns["time"]))
    block = np.maximum(times.place - len(panel.grid), -1) // NEW_TIMES

    result = np.empty((len(subject), len(panel.levels), 3))
    for number in np.unique(block):
        if len(seen := np.flatnonzero((block == number) & (subject >= 0))):
            for at, draws in _own_draws(record, subject[seen], times.values[seen], method):
                result[seen[at]] = _estimates(draws, prob)
        if len(unseen := np.flatnonzero((block == number) & (subject < 0))):
            result[unseen] = _for_strangers(record, times.values[unseen], prob, method)

    index = rows.index if isinstance(rows, pd.DataFrame) else None
    table = pd.DataFrame(result[..., 0], index, pd.Index(panel.levels))
    if prob is None:
        return table
    names = [f"{level} {end}" for level in panel.levels for end in ("lower", "upper")]
    return pd.concat([table, pd.DataFrame(result[..., 1:].reshape(len(table), -1), index, names)], axis=1)


def _own_draws(
    record: Record, subject: np.ndarray, numbers: np.ndarray, method: str
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Groups of rows, each with its draws by sample, row and level."""
    (values, time), (places, who) = (np.unique(x, return_inverse=True) for x in (numbers, subject))
    times, noise = Times.at(record.panel, values), record.by_stage("noise")[..., None]
    size = max(1, DRAWN_CELLS // (noise.size * (len(record.panel.grid) + len(times.new))))
    for start in range(0, len(places), size):
        signal = signals.subject_draws(record, times, places[start : start + size], method)
        rows = np.flatnonzero((who >= start) & (who < start + size))
        for at in np.array_split(rows, 1 + len(rows) * noise.size // CHUNK_CELLS):
            yield at, level_probabilities(signal[:, :, who[at] - start, time[at]], noise)


def _for_strangers(record: Record, numbers: np.ndarray, prob: float | None, method: str) -> np.ndarray:
    """The population's mean, which is a new subject's with less noise, and a new subject's interval."""
    values, time = np.unique(numbers, return_inverse=True)

    def estimates(kind: str) -> np.ndarray:
        return _estimates(
            next(Curves(record, kind, Times.at(record.panel, values), None, method).chunks()), prob
        )

    result = estimates("population")
    if prob is not None:
        result[..., 1:] = estimates("new_subject")[..., 1:]
    return result[0, time]


def _estimates(draws: np.ndarray, prob: float | None) -> np.ndarray:
    return draws.mean(axis=0)[..., None] if prob is None else pointwise(draws, prob)
