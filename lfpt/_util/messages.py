"""The error for bad input, and the phrases that messages share."""

from collections.abc import Iterable
from typing import Any, get_args

import numpy as np
import pandas as pd

# Labels and questions are shorter, so that a way out with one in it can be typed as it is shown.
LONGEST_QUOTE = 200


class DataError(ValueError):
    """The data or an option cannot be used as given. The message names the cause and the way out."""


def shortened(value: Any) -> Any:
    """The start of a text that is too long to quote, and any other value as it is."""
    return f"{value[:60]}..." if isinstance(value, str) and len(value) > LONGEST_QUOTE else value


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Quote the first few values and count the rest."""
    plain = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(
        repr(shortened(value)) if isinstance(value, str) else str(value) for value in plain[:most]
    )
    return shown if len(plain) <= most else f"{shown} and {len(plain) - most} more"


def count(number: int | np.integer, noun: str) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def locate(column: pd.Series, wrong: Any) -> str:
    """Name the first wrong cell. A table's index is named "line" for a file and "row" for a frame."""
    cells = column[np.asarray(wrong)]
    value = "nothing" if pd.isna(cells.iloc[0]) or str(cells.iloc[0]) == "" else listing(cells.iloc[:1])
    others = f" (and {len(cells) - 1:,} more like it)" if len(cells) > 1 else ""
    return f"Column {column.name!r} has {value} in {column.index.name} {cells.index[0]}{others}"


def one_of(name: str, value: Any, choices: Any) -> str:
    """Check an option that names one of a few choices: those of a collection, or of a `Literal`."""
    choices = get_args(choices) or choices
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name}= must be one of {listing(choices)}; got {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Check an option that counts something."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise DataError(f"{name}= must be a whole number, {least} or more; got {value!r}.")
    if most is not None and value > most:
        raise DataError(f"{name}= can be {most:,} at most; got {value:,}.")
    return int(value)
