"""Binomial counts as single yes/no responses."""

from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data.cells import as_numbers, is_empty
from lfpt.data.parsing.labels import Label, key_of
from lfpt.data.parsing.levels import declared_levels, left_out

MOST_TRIALS = 2_000_000


def trial_levels(declared: Any) -> tuple[Label, ...]:
    """The names of a failure and a success."""
    levels = (0, 1) if declared is None else declared_levels(declared)
    if len(levels) != 2:
        raise DataError(f"With trials=, levels= names a failure and a success; got {listing(levels)}.")
    return levels


def expand_counts(
    successes: pd.Series, trials: pd.Series, missing: list[Any]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The row and the level of each trial, and notes. A row with no count of successes has no trials."""
    empty, skipped = is_empty(successes).to_numpy(), {key_of(code) for code in missing}
    coded = ~empty & np.array([bool(skipped) and key_of(cell) in skipped for cell in successes])
    answered = ~empty & ~coded
    yes, total = (_counts(column, answered) for column in (successes, trials))
    if (yes > total).any():
        raise DataError(
            f"{locate(successes, yes > total)}, which is more than its trials in {trials.name!r}."
        )
    if not 0 < total.sum() <= MOST_TRIALS:
        raise DataError(
            f"Column {trials.name!r} counts {total.sum():,.0f} answered trials. "
            f"There must be from 1 to {MOST_TRIALS:,}: each is fitted as a row."
        )
    counts = np.column_stack([total - yes, yes]).astype(int).ravel()
    notes = left_out(int(empty.sum()), successes[coded].astype(object).map(str))
    if untried := int(np.sum(answered & (total == 0))):
        notes.append(f"Left out {count(untried, 'row')} with no trials.")
    row, level = np.divmod(np.repeat(np.arange(len(counts)), counts), 2)
    return row, level, notes


def _counts(column: pd.Series, answered: np.ndarray) -> np.ndarray:
    numbers = np.where(answered, as_numbers(column), 0)
    if (wrong := ~(np.isfinite(numbers) & (numbers >= 0) & (numbers == np.round(numbers)))).any():
        raise DataError(f"{locate(column, wrong)}. With trials=, each must be a count: 0, 1, 2 and so on.")
    return numbers
