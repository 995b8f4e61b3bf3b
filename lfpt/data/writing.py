"""Writing files that are whole or absent, and tables that are safe to open in a spreadsheet."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt.data.messages import DataError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place only once it has been written without error."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        try:
            partial.touch()
            yield partial
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write '{path}': {error.strerror or error}.") from error


def table_text(table: pd.DataFrame) -> str:
    """A table as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    inert = table.apply(lambda column: column.map(_inert) if column.dtype.kind == "O" else column)
    return inert.to_csv(index=False, header=[_inert(name) for name in table.columns], lineterminator="\n")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write `table_text` to a file."""
    text = table_text(table)
    with replacing(path) as partial:
        # Excel reads UTF-8 only if it is marked. ASCII is left unmarked, for programs that mind the mark.
        partial.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig")


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(FORMULA_STARTS) else cell
