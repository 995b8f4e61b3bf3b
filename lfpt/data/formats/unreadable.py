"""Columns that cannot be read as cells, which matter only to a call that names them."""

from collections.abc import Mapping, Sequence
from typing import Any

from lfpt._util.messages import DataError
from lfpt.data.formats.sheets import matches


def require_readable(causes: Mapping[Any, str], readable: Sequence[Any], wanted: Sequence[str]) -> None:
    """Give the cause for a wanted name or pattern that only an unreadable column answers to."""
    for name, cause in causes.items():
        for pattern in wanted:
            if matches(name, pattern) and not any(matches(other, pattern) for other in readable):
                raise DataError(f"Column {name!r} {cause}")
