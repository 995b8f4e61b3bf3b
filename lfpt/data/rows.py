"""Rows that come after a fit, read as its own were: those to predict, and a history to condition on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt.data.messages import DataError, locate
from lfpt.data.panel import Panel
from lfpt.data.reading import code_responses
from lfpt.data.subjects import find_subjects, has_no_id
from lfpt.data.table import as_text, is_empty, load_columns


class Rows(NamedTuple):
    """Each row's id as text, or ""; its subject's position in the fit, or -1; its time; and its design."""

    ids: np.ndarray
    subject: np.ndarray
    time: np.ndarray
    x: np.ndarray

    def take(self, places: np.ndarray) -> "Rows":
        """Some of the rows."""
        return Rows(*(each[places] for each in self))


def read_rows(panel: Panel, data: Any) -> Rows:
    """Rows with the fit's subject, time and covariate columns."""
    columns, others = _load(panel, data, ["subject", "time"])
    return _rows(panel, columns, others)


def read_history(panel: Panel, data: Any) -> tuple[Rows, np.ndarray]:
    """Observations with all the fit's columns, and their levels. Rows with no response are not among them."""
    columns, others = _load(panel, data, list(panel.columns)) if _has_rows(data) else ({}, {})
    if not columns or is_empty(columns["response"]).all():
        none = np.empty(0, int)
        return Rows(none.astype(object), none, np.empty(0), panel.x[none]), none
    _, row, level, _ = code_responses(columns, panel.levels)
    columns, others = ({name: x.iloc[row] for name, x in each.items()} for each in (columns, others))
    if (missing := has_no_id(columns["subject"])).any():
        raise DataError(f"{locate(columns['subject'], missing)}. Every row of a history needs a subject.")
    return _rows(panel, columns, others), level


def _has_rows(data: Any) -> bool:
    return getattr(data, "shape", (1,))[0] > 0


def _load(panel: Panel, data: Any, roles: list[str]) -> tuple[dict[str, pd.Series], dict[str, pd.Series]]:
    sources = {name: panel.design.sources[name] for name in panel.design.settable} if panel.design else {}
    names = {role: panel.columns[role] for role in roles}
    columns, others, _ = load_columns(data, names, list(sources.values()), fixed=True)
    return columns, {name: others[source] for name, source in sources.items()}


def _rows(panel: Panel, columns: dict[str, pd.Series], others: dict[str, pd.Series]) -> Rows:
    cells, time = columns["subject"], panel.clock.read(columns["time"])
    ids = np.where(has_no_id(cells), "", np.array([as_text(cell) for cell in cells], object))
    x = np.empty((len(time), 0))
    if panel.design:
        typed = {name: column.array for name, column in panel.design.typed(others).items()}
        x = panel.design.matrix(pd.DataFrame(typed, pd.RangeIndex(len(time))), time)
    return Rows(ids, find_subjects(panel.subjects, cells), time, x)
