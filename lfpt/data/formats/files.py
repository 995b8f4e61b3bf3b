"""The choice of a reader, by a file's first bytes or else its suffix."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lfpt._util.memory import require_memory
from lfpt._util.messages import DataError, one_of
from lfpt.data.formats import r_data, r_objects, statistical
from lfpt.data.formats.compression import unpacked
from lfpt.data.formats.decoding import check_encoding
from lfpt.data.formats.delimited import read_delimited
from lfpt.data.formats.excel import read_workbook
from lfpt.data.formats.frames import read_frame
from lfpt.data.formats.parquet import read_feather, read_parquet
from lfpt.data.formats.source import Dialect, Table

SIGNATURES = {
    b"PK\x03\x04": "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"PAR1\x15": "parquet",
    b"ARROW1\0": "feather",
    b"$FL2@": ".sav",
    b"$FL3@": ".sav",
    b"<stata_dta>": ".dta",
    b"HEADER RECORD*******LIB": ".xpt",
    b"**COMPRESSED** ": "cport",
}
# The memory that a text file takes while it is read: Python holds each row and each cell as an object.
BYTES_PER_LINE, BYTES_PER_BYTE = 700, 12


def read_table(data: Any, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Read a path, a frame or an array. `wanted` names the columns by which to know a header or a sheet."""
    if dialect.encoding is not None:
        check_encoding(dialect.encoding)
    if dialect.decimal is not None:
        one_of("decimal", dialect.decimal, (".", ","))
    if isinstance(data, Table):
        return data
    if not isinstance(data, str | os.PathLike):
        return read_frame(data, wanted)
    path = Path(data).expanduser()
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read '{path}': {error.strerror}.") from None
    kind = next((kind for start, kind in SIGNATURES.items() if raw.startswith(start)), path.suffix.lower())
    if kind == "workbook":
        return read_workbook(path, wanted, dialect)
    if kind == "cport":
        raise DataError(
            f"'{path}' is from PROC CPORT, which only SAS reads. Export it with the XPORT engine."
        )
    raw = unpacked(raw, path)
    if kind in r_data.SUFFIXES or r_objects.START.match(raw):
        return r_data.read_r(raw, path, wanted, dialect)
    if dialect.sheet is not None:
        raise DataError(f"sheet= is for a workbook or an R data file, and '{path}' is neither.")
    if kind in statistical.READERS:
        return statistical.read_statistical(raw, path, kind, wanted, dialect)
    if kind in ("parquet", "feather"):
        return (read_parquet if kind == "parquet" else read_feather)(raw, path, wanted)
    needed = BYTES_PER_LINE * raw.count(b"\n") + BYTES_PER_BYTE * len(raw)
    require_memory(needed, f"Reading '{path}'", "Keep only the columns that you need, or save it as Parquet.")
    return read_delimited(raw, path, wanted, dialect)
