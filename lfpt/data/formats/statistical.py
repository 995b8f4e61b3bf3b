"""SPSS, Stata and SAS files, with their value labels, declared missing values and times."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfpt._util.messages import DataError
from lfpt.data.formats.frames import numbered, side_by_side
from lfpt.data.formats.sheets import matches
from lfpt.data.formats.source import Codebook, Dialect, Table, codebook, library, parsing
from lfpt.data.formats.time_formats import SAS, SPSS, STATA, Conversion, conversion_for


class Format(NamedTuple):
    """The kind of file, pyreadstat's function for it, and its formats of times."""

    kind: str
    reader: str
    times: dict[str, Conversion]


READERS = {
    ".sav": Format("an SPSS file", "read_sav", SPSS),
    ".zsav": Format("an SPSS file", "read_sav", SPSS),
    ".dta": Format("a Stata file", "read_dta", STATA),
    ".sas7bdat": Format("a SAS file", "read_sas7bdat", SAS),
    ".xpt": Format("a SAS transport file", "read_xport", SAS),
}
# In a transport file, each data set begins so, at the start of a record of 80 bytes.
MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")


class _Text:
    """Decodes text that was read a byte to a character. With no encoding, it is UTF-8 or else Western."""

    def __init__(self, encoding: str | None, is_needed: bool) -> None:
        self.encoding, self.is_needed, self.guessed = encoding, is_needed, list[str]()

    def labels(self, labels: dict[Any, str]) -> dict[Any, str]:
        return {self(code): self(label) for code, label in labels.items()}

    def __call__(self, cell: Any) -> Any:
        if not self.is_needed or not isinstance(cell, str) or cell.isascii():
            return cell
        raw = cell.encode("latin-1")
        try:
            return raw.decode(self.encoding or "utf-8")
        except UnicodeDecodeError as error:
            if error.reason == "unexpected end of data" and not raw[: error.start].isascii():
                return raw[: error.start].decode(error.encoding)  # The column's width cut a letter in two.
        self.guessed.append(raw.decode(self.encoding or "cp1252", "backslashreplace"))
        return self.guessed[-1]


def read_statistical(raw: bytes, path: Path, suffix: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Cells keep their codes. A SAS file's labels come from a catalogue beside it."""
    kind, reader, times = READERS[suffix]
    if suffix == ".xpt" and (members := sum(x.start() % 80 == 0 for x in MEMBER.finditer(raw))) > 1:
        raise DataError(
            f"'{path}' holds {members} data sets. Export the one that you need to a file of its own."
        )
    options = {"disable_datetime_conversion": True} | ({} if suffix == ".xpt" else {"user_missing": True})
    frame, meta, is_bytes = _load(path, kind, reader, dialect.encoding, **options)
    formats, notes = {}, []
    catalogues = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if suffix == ".sas7bdat" and (catalogue := next(filter(Path.is_file, catalogues), None)):
        _, listed, are_bytes = _load(catalogue, "a SAS catalogue", "read_sas7bcat", dialect.encoding)
        formats = {
            name: _Text(dialect.encoding, are_bytes).labels(x) for name, x in listed.value_labels.items()
        }
        notes.append(f"Took value labels from {catalogue.name!r}.")
    columns, books = [], {}
    for own, column in frame.items():
        text = _Text(dialect.encoding, is_bytes)
        name, column = text(own), column.map(text) if is_bytes and column.dtype.kind == "O" else column
        labels = formats.get(meta.variable_to_label.get(own)) or text.labels(
            meta.variable_value_labels.get(own, {})
        )
        spans = [(text(span["lo"]), text(span["hi"])) for span in meta.missing_ranges.get(own, ())]
        book = codebook(column, labels, meta.missing_user_values.get(own, ()), spans)
        convert = conversion_for(meta.original_variable_types.get(own), times)
        if convert and meta.readstat_variable_types[own] != "string":
            numbers = column.mask(column.isin(book.missing)).to_numpy(float, na_value=np.nan)
            column, book = convert(numbers), Codebook()
        if text.guessed and any(matches(name, pattern) for pattern in wanted):
            how = f"is not all {dialect.encoding}" if dialect.encoding else "was read as Windows-1252"
            notes.append(f"The text of {name!r} {how}. If {text.guessed[0]!r} is misspelt, give encoding=.")
        columns.append((name, column))
        books[name] = book
    return Table(numbered(side_by_side(columns, len(frame)), first=1), notes, books)


def _load(path: Path, kind: str, reader: str, encoding: str | None, **options: bool) -> tuple[Any, Any, bool]:
    """The frame, its metadata, and whether their text is still to be decoded.

    One byte that is not of the file's declared encoding, in any column or label, makes pyreadstat give up.
    """
    read = getattr(library("pyreadstat", "stats", path), reader)
    if encoding is None:
        with suppress(Exception):
            frame, meta = read(str(path), **options)
            return frame, meta, False
    with parsing(path, kind):
        frame, meta = read(str(path), encoding="ISO-8859-1", **options)
    return frame, meta, True
