"""`read`: long-form rows to a `Panel`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lfpt.data.grid import choose_grid
from lfpt.data.levels import code_levels
from lfpt.data.messages import DataError, count, listing, locate
from lfpt.data.panel import Panel
from lfpt.data.subjects import code_subjects, has_no_id, look_alikes
from lfpt.data.table import is_empty, load_columns
from lfpt.data.times import parse_times


def read(
    data: Any,
    *,
    subject: str = "subject",
    time: str = "time",
    response: str = "response",
    levels: Sequence[Any] | None = None,
    grid: int | Sequence[Any] | None = None,
) -> Panel:
    """Read one row per observation from a CSV file, or from a pandas or polars frame.

    Args:
        data: A path or a frame.
        subject, time, response: The columns' names.
        levels: The response's labels, lowest first. Needed for text whose order is not certain,
            and to keep a level that nobody chose.
        grid: The most grid points to use (128 by default), or the grid's times.
            Each observation goes to its nearest grid point.

    Raises:
        DataError: If the data cannot be read without a guess.
    """
    columns, notes = load_columns(data, {"subject": subject, "time": time, "response": response})
    labels, level, level_notes = code_levels(columns["response"], levels)
    answered = level >= 0

    timed = ~is_empty(columns["time"]).to_numpy()
    if (answered & ~timed).any():
        raise DataError(f"{locate(columns['time'], answered & ~timed)}. Every answered row needs a time.")
    scheduled, clock = parse_times(columns["time"][timed])
    times = scheduled[answered[timed]]

    named = answered | ~has_no_id(columns["subject"])
    subjects, position = code_subjects(columns["subject"][named], columns["subject"].index.name == "line")
    position = position[answered[named]]

    if not answered.all():
        notes.append(f"Left out {count(int((~answered).sum()), 'row')} with no response.")
    if len(silent := subjects.delete(np.unique(position))):
        notes.append(f"{count(len(silent), 'subject')} never answered ({listing(silent, most=3)}).")
    if alike := look_alikes(subjects):
        notes.append(f"Some ids look alike, and are kept as different subjects: {listing(alike)}.")
    if repeats := len(times) - len(set(zip(position, times, strict=True))):
        notes.append(f"Kept {count(repeats, 'row')} with another row's subject and time, as replicates.")

    order = np.lexsort((level[answered], times, position))
    return Panel(
        subjects=subjects,
        levels=labels,
        notes=(*notes, *level_notes),
        columns={role: str(column.name) for role, column in columns.items()},
        clock=clock,
        grid=choose_grid(times, scheduled, clock, grid),
        subject=position[order],
        level=level[answered][order],
        row=np.flatnonzero(answered)[order],
        time=times[order],
    )
