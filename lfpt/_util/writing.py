"""Writing files that are whole or absent, and tables that are safe to open in a spreadsheet."""

import errno
import io
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from lfpt._util.messages import DataError
from lfpt._util.permissions import copy_access

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# Seconds between tries at a file that another program holds, as virus scanners and sync clients briefly do.
PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.5, 2.0)

T = TypeVar("T")


class HeldError(DataError):
    """A file was written, but was not let into its place."""


@contextmanager
def replacing(path: Path, like: Path | None = None) -> Iterator[Path]:
    """A temporary name beside `path`, which takes its place only once it has been written without error.

    The same people may read it as could read the earlier file or, if there is none, the file `like`.
    """
    partial, is_written = _partial_in(path.parent), False
    try:
        earlier = next((each for each in (path, like) if each and each.is_file()), None)
        partial.touch(0o600 if earlier else 0o666, exist_ok=False)
        yield partial
        is_written = True
        # Or a power cut could leave the name with no contents.
        with retried(lambda: partial.open("r+b")) as file:
            os.fsync(file.fileno())
        if earlier:
            with suppress(FileNotFoundError):
                copy_access(earlier, partial)
        retried(lambda: partial.replace(path))
    except OSError as error:
        message = f"Cannot write '{path}': {error.strerror or error}."
        if is_written and _may_pass(error):
            raise HeldError(f"{message} Close any program that has it open.") from error
        raise DataError(message) from error
    finally:
        discard(partial)


def retried(action: Callable[[], T]) -> T:
    """Open, rename or delete a file, and try for some seconds while that is refused."""
    for pause in PAUSES:
        try:
            return action()
        except OSError as error:
            if not _may_pass(error):
                raise
        time.sleep(pause)
    return action()


def discard(path: Path) -> None:
    """Delete a file that does no harm if it has to stay."""
    with suppress(OSError):
        path.unlink()


def try_writing(folder: Path) -> None:
    """Raise `OSError` unless a file can be made here.

    On Windows `os.access` overlooks access lists, and `tempfile`, which trusts it, tries names for hours.
    """
    (probe := _partial_in(folder)).touch(0o600, exist_ok=False)
    discard(probe)


def _may_pass(error: OSError) -> bool:
    """Windows reports a file that is in use as one that is forbidden, and a network disk as busy."""
    return isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)


def _partial_in(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex}.partial"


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
        discard(path)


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
