"""Rows that come after a fit, read as its own were: those to predict, and a history to condition on."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, locate
from lfpt.data.cells import as_text, is_empty
from lfpt.data.origin import Origin
from lfpt.data.panel import Panel
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.labels import key_of
from lfpt.data.parsing.subjects import find_subjects, has_no_id
from lfpt.data.parsing.times import kind_of
from lfpt.data.reading import code_responses, subject_ids
from lfpt.data.table import Columns, by_label, load_columns


class Rows(NamedTuple):
    """Each row's id as text, or ""; its subject's position in the fit, or -1; its time; and its design."""

    ids: np.ndarray
    subject: np.ndarray
    time: np.ndarray
    x: np.ndarray

    def take(self, places: np.ndarray) -> "Rows":
        """Some of the rows."""
        return Rows(*(each[places] for each in self))


class History(NamedTuple):
    """Observations and their levels; and, if time runs from each subject's start, those starts by id."""

    rows: Rows
    level: np.ndarray
    starts: dict[str, float]


def read_rows(panel: Panel, data: Any, starts: Mapping[str, float] | None = None) -> Rows:
    """Rows with the fit's subject, time and covariate columns. `starts` are those of a history."""
    loaded = load_like(panel, data, ["subject", "time"])
    return _rows(panel, loaded, np.arange(len(loaded.roles["time"])), starts or {})


def read_history(panel: Panel, data: Any) -> History:
    """Observations with all the fit's columns. Rows with no response are not among them."""
    none, starts = np.empty(0, int), {}
    if getattr(data, "shape", (1,))[0] > 0:
        loaded = load_like(panel, data, list(panel.columns))
        starts = _starts(panel.origin, loaded, _time_column(panel, loaded)) if panel.origin else {}
        response = loaded.roles["response"]
        skipped = {key_of(code) for code in (*panel.missing, *loaded.codebooks["response"].missing)}
        if any(key_of(cell) not in skipped for cell in response[~is_empty(response)]):
            _, row, level, _ = code_responses(loaded, panel.levels, panel.missing)
            if (missing := has_no_id(ids := loaded.roles["subject"].iloc[row])).any():
                raise DataError(f"{locate(ids, missing)}. Every row of a history needs a subject.")
            return History(_rows(panel, loaded, row, starts), level, starts)
    return History(Rows(none.astype(object), none, np.empty(0), panel.x[none]), none, starts)


def load_like(panel: Panel, data: Any, roles: list[str]) -> Columns:
    """The columns that have these roles in a fit, and its covariates under the formulas' names."""
    design, names = panel.design, {role: panel.columns[role] for role in roles}
    sources = {name: design.sources[name] for name in design.settable} if design else {}
    factors = [source for name, source in sources.items() if design and is_factor(design.table[name])]
    loaded = load_columns(
        data, names, [*sources.values()], dialect=panel.dialect, factors=factors, fixed=True
    )
    return loaded._replace(covariates={name: loaded.covariates[source] for name, source in sources.items()})


def _rows(panel: Panel, loaded: Columns, places: np.ndarray, starts: Mapping[str, float]) -> Rows:
    cells, column = subject_ids(loaded).iloc[places], _time_column(panel, loaded).iloc[places]
    ids, subject = _ids(cells), find_subjects(panel.subjects, cells)
    if panel.origin is None or (panel.origin.clock.kind == "date" and kind_of(column) == "duration"):
        time = panel.clock.read(column)
    else:
        own = np.append(panel.origin.starts, np.nan)[subject]
        own = np.where(np.isnan(own), [starts.get(name, np.nan) for name in ids], own)
        if np.isnan(own).any():
            raise DataError(
                f"{locate(cells, np.isnan(own))}, whose start is not known, and the fit measures time "
                "from each subject's start. Give their first row in history=: its response may be empty."
            )
        time = panel.origin.elapsed(panel.origin.clock.read(column), own)
    x = np.empty((len(time), 0))
    if panel.design:
        others = {name: column.iloc[places] for name, column in loaded.covariates.items()}
        typed = {name: column.array for name, column in panel.design.typed(others).items()}
        x = panel.design.matrix(pd.DataFrame(typed, pd.RangeIndex(len(time))), time)
    return Rows(ids, subject, time, x)


def _ids(cells: pd.Series) -> np.ndarray:
    return np.where(has_no_id(cells), "", np.array([as_text(cell) for cell in cells], object))


def _time_column(panel: Panel, loaded: Columns) -> pd.Series:
    """By its value labels, if those are times of the fit's kind."""
    if (labelled := by_label(loaded.roles["time"], loaded.codebooks["time"])) is not None:
        with suppress(DataError):
            (panel.origin or panel).clock.read(labelled.dropna())
            return labelled
    return loaded.roles["time"]


def _starts(origin: Origin, loaded: Columns, column: pd.Series) -> dict[str, float]:
    ids = _ids(subject_ids(loaded))
    timed = ~is_empty(column).to_numpy() & (ids != "")
    if not timed.any() or (origin.clock.kind == "date" and kind_of(column[timed]) == "duration"):
        return {}
    return pd.Series(origin.clock.read(column[timed])).groupby(ids[timed]).min().to_dict()
