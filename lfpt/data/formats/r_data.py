"""R's saved data frames, with their factors, dates and haven's value labels. No R code is run."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt.data.formats.frames import numbered
from lfpt.data.formats.sheets import header_score
from lfpt.data.formats.source import Codebook, Dialect, Table, choose_sheet, parsing
from lfpt.data.formats.statistical import codebook

SUFFIXES = (".rds", ".rda", ".rdata")
SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


class _Labelled(NamedTuple):
    column: pd.Series
    book: Codebook


def read_r(path: Path, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Read the data frame that has the wanted columns."""
    import rdata

    constructors = {
        "data.frame": _table,
        "factor": _factor,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D"),
        "POSIXct": _instants,
        "difftime": lambda x, attrs: pd.to_timedelta(_floats(x) * SECONDS[attrs["units"][0]], unit="s"),
        "haven_labelled": _labelled,
    }
    with parsing(path, "an R data file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of each class with no constructor, such as a tibble's.
        found = rdata.read_rds(
            path, constructor_dict=constructors, default_encoding=dialect.encoding or "utf-8"
        )
    objects = found if isinstance(found, Mapping) else {path.stem: found}
    tables = {str(name): x for name, x in objects.items() if isinstance(x, Table)}
    scores = {name: header_score(list(table.frame), wanted) for name, table in tables.items()}
    name = choose_sheet(scores, dialect.sheet, path, "data frame")
    tables[name].notes.extend([f"Read the data frame {name!r}."] * (len(tables) > 1))
    return tables[name]


def _table(columns: Mapping[str, Any], _: Any) -> Table:
    books = {str(name): x.book for name, x in columns.items() if isinstance(x, _Labelled)}
    plain = {str(name): x.column if isinstance(x, _Labelled) else x for name, x in columns.items()}
    # A column that is a list, a matrix or a frame cannot be a subject, a time, a response or a covariate.
    flat = {name: _series(x) for name, x in plain.items() if getattr(x, "ndim", 0) == 1}
    return Table(numbered(pd.DataFrame(flat), first=1), codebooks=books)


def _series(values: Any) -> pd.Series:
    if np.ma.isMaskedArray(values):
        return pd.Series(values.tolist(), dtype=object)
    return pd.Series(values.to_numpy() if hasattr(values, "coords") else values)


def _floats(values: Any) -> np.ndarray:
    return _series(values).to_numpy(float, na_value=np.nan)


def _factor(codes: Any, attrs: Mapping[str, Any]) -> pd.Categorical:
    labels, places = pd.Series([*attrs["levels"], None]), np.nan_to_num(_floats(codes)).astype(int) - 1
    return pd.Categorical(labels.iloc[places], labels.dropna(), ordered="ordered" in attrs["class"])


def _instants(seconds: Any, attrs: Mapping[str, Any]) -> pd.DatetimeIndex:
    instants = pd.to_datetime(_floats(seconds), unit="s", utc=True).round("us")
    return instants.tz_convert(str(attrs.get("tzone", [""])[0]) or "UTC")


def _labelled(codes: Any, attrs: Mapping[str, Any]) -> _Labelled:
    column, labels = _series(codes), {}
    if "labels" in attrs:
        named = attrs["labels"].to_series().dropna()
        labels = dict(zip(named.tolist(), map(str, named.index), strict=True))
    spans = [tuple(attrs["na_range"])] if "na_range" in attrs else []
    return _Labelled(column, codebook(column, labels, list(attrs.get("na_values", ())), spans))
