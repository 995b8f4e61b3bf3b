"""SPSS, Stata and SAS files, with their value labels and declared missing values."""

from pathlib import Path
from typing import Any

import pandas as pd

from lfpt.data.formats.frames import numbered
from lfpt.data.formats.source import Codebook, Dialect, Table, library, parsing

# By suffix: the kind of file, and pyreadstat's function for it.
READERS = {
    ".sav": ("an SPSS file", "read_sav"),
    ".zsav": ("an SPSS file", "read_sav"),
    ".dta": ("a Stata file", "read_dta"),
    ".sas7bdat": ("a SAS file", "read_sas7bdat"),
    ".xpt": ("a SAS transport file", "read_xport"),
}


def read_statistical(path: Path, suffix: str, dialect: Dialect) -> Table:
    """Cells keep their codes. A SAS file's labels come from a catalogue beside it."""
    pyreadstat, (kind, reader) = library("pyreadstat", "stats", path), READERS[suffix]
    options = {} if suffix == ".xpt" else {"user_missing": True}
    with parsing(path, kind):
        frame, meta = getattr(pyreadstat, reader)(str(path), encoding=dialect.encoding, **options)
    labels, notes = dict(meta.variable_value_labels), []
    catalogues = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if suffix == ".sas7bdat" and (catalogue := next(filter(Path.is_file, catalogues), None)):
        with parsing(catalogue, "a SAS catalogue"):
            formats = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
        labels |= {name: formats[own] for name, own in meta.variable_to_label.items() if own in formats}
        notes.append(f"Took value labels from {catalogue.name!r}.")
    books = {}
    for name, column in frame.items():
        spans = [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, ())]
        books[name] = codebook(column, labels.get(name, {}), meta.missing_user_values.get(name, ()), spans)
    return Table(numbered(frame, first=1), notes, books)


def codebook(column: pd.Series, labels: dict[Any, str], missing: Any, spans: list[Any]) -> Codebook:
    """Find the codes, in use or labelled, that are declared missing singly or by a span from low to high."""
    is_text = pd.api.types.infer_dtype(column) == "string" and not len(missing)
    # Stata and SAS label their lettered missing values as they do codes.
    lettered = [code for code in labels if isinstance(code, str) and not is_text]
    codes = {*column.dropna().unique(), *labels} if spans else ()
    spanned = [code for code in codes if any(low <= code <= high for low, high in spans)]
    return Codebook(labels, tuple(sorted({*missing, *lettered, *spanned}, key=str)))
