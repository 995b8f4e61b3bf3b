"""What every reader takes and gives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.cells import folded


@dataclass(frozen=True)
class Dialect:
    """The options of `read` that settle what a file does not say of itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Codebook:
    """A column's value labels by code, and the codes that its file declares missing."""

    labels: dict[Any, str] = field(default_factory=dict)
    missing: tuple[Any, ...] = ()
    # What to tell a user who takes the column for the time, and gives no `zone=`.
    zone_note: str = ""


@dataclass(frozen=True)
class Table:
    """Cells, under an index whose name and values say where they are: "line" 7, or "row" 7."""

    frame: pd.DataFrame
    notes: list[str] = field(default_factory=list)
    codebooks: dict[Any, Codebook] = field(default_factory=dict)
    # Whether every cell is text, numbers included; and what stood between cells.
    is_text: bool = False
    separator: str | None = None


def codebook(column: pd.Series, labels: dict[Any, str], missing: Any, spans: list[Any]) -> Codebook:
    """Find the codes, in use or labelled, that are declared missing singly or by a span from low to high."""
    is_text = pd.api.types.infer_dtype(column) == "string" and not len(missing)
    # Stata and SAS label their lettered missing values as they do codes.
    lettered = [code for code in labels if isinstance(code, str) and not is_text]
    codes = {*column.dropna().unique(), *labels} if spans else ()
    spanned = [code for code in codes if any(low <= code <= high for low, high in spans)]
    return Codebook(labels, tuple(sorted({*missing, *lettered, *spanned}, key=str)))


def library(name: str, extra: str, path: Path) -> Any:
    """Import the reader of a format that is an extra."""
    try:
        return import_module(name)
    except ImportError:
        raise DataError(f"Reading '{path}' needs {name}. Install it: pip install \"lfpt[{extra}]\"") from None


def is_failure(error: BaseException) -> bool:
    """Whether a library gave up on its input. Those written in Rust may panic, which is no `Exception`."""
    is_panic = type(error).__name__ == "PanicException"
    return is_panic or (isinstance(error, Exception) and not isinstance(error, MemoryError))


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Report a library's failure to parse a file, which comes as an exception of any class."""
    try:
        yield
    except BaseException as error:
        if isinstance(error, DataError) or not is_failure(error):
            raise
        raise DataError(
            f"Cannot read '{path}' as {kind}: it is damaged, cut short, locked by a password, "
            f"or of another kind ({error})."
        ) from error


def choose_sheet(found: dict[str, int], asked: str | None, path: Path, noun: str) -> str:
    """The sheet or R object that was asked for, or else the only one with the most of the wanted columns."""
    if not found:
        raise DataError(f"'{path}' holds no {noun} with any rows.")
    if asked is not None:
        best = [name for name in found if folded(name) == folded(asked)]
        if len(best) != 1:
            raise DataError(f"'{path}' has no {noun} {asked!r} with any rows. It has {listing(found)}.")
        return best[0]
    best = [name for name, score in found.items() if score == max(found.values())]
    if len(best) > 1:
        raise DataError(f"'{path}' has more than one {noun}: {listing(best)}. Name one with sheet=.")
    return best[0]
