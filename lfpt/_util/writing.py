"""Writing files that are whole or absent, and tables that are safe to open in a spreadsheet."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt._util.messages import DataError

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place only once it has been written without error."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        try:
            partial.touch()
            yield partial
            with partial.open("r+b") as file:  # Or a power cut could leave the name with no contents.
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"Cannot write '{path}': {error.strerror or error}.") from error


class PatientFile(io.RawIOBase):
    """If a write fails, this goes on in memory and raises at the end: HDF5 would crash the process."""

    def __init__(self, path: Path) -> None:
        self._path, self._failure = path, list[OSError]()
        self._file: io.FileIO | io.BytesIO = io.FileIO(path, "w+")

    def readinto(self, buffer: Any) -> int | None:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            rest = rest[self._patiently("write", rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        return self._patiently("truncate", size)

    def __exit__(self, *_: object) -> None:
        self._file.close()
        if self._failure:
            raise self._failure[0]

    def _patiently(self, method: str, argument: Any) -> int:
        try:
            return getattr(self._file, method)(argument)
        except OSError as error:
            self._failure.append(error)
            with self._file as file:
                self._file = io.BytesIO(self._path.read_bytes())
                self._file.seek(file.tell())
            return getattr(self._file, method)(argument)


def remove_partials(folder: Path) -> None:
    """Delete what `replacing` left behind when its process was killed."""
    for path in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        path.unlink(missing_ok=True)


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
