"""Rows that come after a fit, read as its own were: those to predict, and a history to condition on."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data import later_clusters
from lfpt.data.cells import is_empty
from lfpt.data.design import Design
from lfpt.data.editing.matching import holds
from lfpt.data.editing.selection import described
from lfpt.data.exports import redcap
from lfpt.data.formats.source import Codebook
from lfpt.data.later_absorption import until_absorbed
from lfpt.data.origin import Origin
from lfpt.data.panel import Panel
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.labels import key_of
from lfpt.data.parsing.level_order import is_usual_missing_code
from lfpt.data.parsing.subjects import find_subjects, has_no_id, id_texts, respelt_ids
from lfpt.data.parsing.times import kind_of
from lfpt.data.reading import code_responses
from lfpt.data.table import Columns, by_label, load_columns

# From a function here that reads, to the caller of `Fit.predict`.
CALLER = 5


class Rows(NamedTuple):
    """Each row's id as text, or ""; its subject's position in the fit, or -1; its time; and its design.

    If the fit has clusters, `cluster` has each row's in each tier: a position among the fit's, or -1.
    """

    ids: np.ndarray
    subject: np.ndarray
    time: np.ndarray
    x: np.ndarray
    cluster: np.ndarray | None = None

    def take(self, places: np.ndarray) -> "Rows":
        """Some of the rows."""
        cluster = None if self.cluster is None else self.cluster[places]
        return Rows(self.ids[places], self.subject[places], self.time[places], self.x[places], cluster)


class History(NamedTuple):
    """Observations and their levels; and by id, any start of time, values to carry and clusters' labels."""

    rows: Rows
    level: np.ndarray
    starts: dict[str, float]
    carried: dict[str, pd.Series]
    clusters: pd.DataFrame | None = None


def rows_to_predict(panel: Panel, data: Any, past: History | None) -> tuple[Rows, pd.Index]:
    """The rows that pass the fit's filter, with their index in a pandas frame, or else their positions."""
    loaded = _load(panel, data, ["subject", "time"], past)
    ids = _checked_ids(panel, loaded, "rows to predict", [*past.rows.ids, *past.starts] if past else [])
    index = (
        data.index[len(data) - len(loaded.source) :]
        if isinstance(data, pd.DataFrame)
        else pd.RangeIndex(len(loaded.source))
    )
    index = index[loaded.position] if len(ids) < len(index) else index
    subject, time = _placed(panel, loaded, ids, past.starts if past else {})
    cluster, _ = _clusters(panel, loaded, ids, past)
    return Rows(ids, subject, time, _design_after(panel, loaded, ids, time, past), cluster), index


def row_keys(panel: Panel, data: Any, history: Any) -> pd.DataFrame:
    """The subject and the time of each row to predict, as typed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        past = read_history(panel, history) if history is not None and panel.edits.carry else None
    loaded = _load(panel, data, ["subject", "time"], past)
    return pd.concat([*loaded.ids, loaded.roles["time"]], axis=1)


def covariate_tables(panel: Panel, data: Any, past: History | None) -> Callable[[np.ndarray], pd.DataFrame]:
    """A function that gives the covariates of some of the rows to predict. Its first call reads them."""
    loaded = cache(partial(_load, panel, data, ["subject", "time"], past))
    return lambda places: _typed(cast(Design, panel.design), loaded().take(places), len(places))


def read_history(panel: Panel, data: Any) -> History:
    """Observations with all the fit's columns. Rows with no response are not among them."""
    none, starts, carried, labels = np.empty(0, int), {}, {}, None
    if getattr(data, "shape", (1,))[0] > 0:
        loaded = _load(panel, data, list(panel.columns))
        ids, response = _checked_ids(panel, loaded, "history", []), loaded.roles["response"]
        starts = _starts(panel.origin, ids, _time_column(panel, loaded)) if panel.origin else {}
        carried = _carried(panel, loaded.covariates, ids)
        cluster, labels = _clusters(panel, loaded, ids, None)
        skipped = {key_of(code) for code in (*panel.missing, *loaded.codebooks["response"].missing)}
        if any(key_of(cell) not in skipped for cell in response[~is_empty(response)]):
            _, row, level, _ = code_responses(loaded._replace(missing=panel.missing), panel.levels)
            if (missing := has_no_id(cells := loaded.roles["subject"].iloc[row])).any():
                raise DataError(f"{locate(cells, missing)}. Every row of a history needs a subject.")
            loaded, ids = loaded.take(row), ids[row]
            subject, time = _placed(panel, loaded, ids, starts)
            loaded, kept = until_absorbed(panel, loaded, level, ids, subject, time)
            x, cluster = (
                _design(panel, loaded.take(kept), time[kept]),
                cluster if cluster is None else cluster[row[kept]],
            )
            return History(
                Rows(ids[kept], subject[kept], time[kept], x, cluster), level[kept], starts, carried, labels
            )
    cluster = panel.clusters.member[none] if panel.clusters else None
    return History(
        Rows(none.astype(object), none, np.empty(0), panel.x[none], cluster), none, starts, carried, labels
    )


def _load(panel: Panel, data: Any, roles: list[str], past: History | None = None) -> Columns:
    """The columns that have these roles in a fit, and its covariates under the formulas' names.

    The filter chose the subjects and times to fit, and does not bar others: a forecast is for another time.
    """
    design, names, where = panel.design, {role: panel.columns[role] for role in roles}, panel.edits.where
    sources = {name: design.sources[name] for name in design.settable} if design else {}
    factors = [source for name, source in sources.items() if design and is_factor(design.table[name])]
    free = {
        panel.columns[role]
        for role in ("subject", "time", "response")
        if role != "response" or role not in roles
    }
    edits = replace(panel.edits, where={name: x for name, x in where.items() if name not in free})
    fitted = {}
    if design and edits.carry:
        fitted = _carried(panel, dict(design.table), id_texts(pd.Series(panel.subjects))[panel.subject])
        for name, values in past.carried.items() if past else ():
            fitted[name] = pd.concat([values, fitted[name].drop(values.index, errors="ignore")])
    loaded = load_columns(
        data,
        names,
        [*sources.values()],
        dialect=panel.dialect,
        factors=factors,
        edits=edits,
        fitted=fitted,
        clusters=panel.clusters.columns if panel.clusters else (),
    )
    loaded = loaded._replace(covariates={name: loaded.covariates[source] for name, source in sources.items()})
    if values := where.get(panel.columns["time"]):
        column, book = loaded.roles["time"], loaded.codebooks["time"]
        others = column[~holds(column, book, values)].drop_duplicates()
        loaded = loaded.take(~column.isin(_not_times(panel, others, book)).to_numpy())
    if not len(loaded.position):
        raise DataError(
            f"The fit takes only rows where {_conditions(panel)}, and none of these is such a row. "
            "A condition is not applied to rows that lack its column."
        )
    return loaded


def _carried(panel: Panel, covariates: Mapping[Any, pd.Series], ids: np.ndarray) -> dict[str, pd.Series]:
    """For each carried covariate, by its column, the value of each subject who has just one."""
    found = {}
    for name, column in covariates.items():
        if panel.design and (source := panel.design.sources[name]) in panel.edits.carry:
            pairs = pd.DataFrame({"id": ids, "value": column.to_numpy(object)})[~is_empty(column).to_numpy()]
            found[source] = pairs.drop_duplicates().drop_duplicates("id", keep=False).set_index("id")["value"]
    return found


def _conditions(panel: Panel) -> str:
    time, parts = panel.columns["time"], [described(panel.edits.where)] * bool(panel.edits.where)
    if codes := panel.edits.missing.get(time):
        parts.append(f"{time!r} is not {listing(codes)}")
    return " and ".join(parts)


def _checked_ids(panel: Panel, loaded: Columns, what: str, others: list[str]) -> np.ndarray:
    """The ids, spelt as the fit's or the `others` are. Warns of rows left out, and of new ids like those."""
    if left := len(loaded.source) - len(loaded.position):
        message = f"Left out {count(left, 'row')} of the {what}: the fit takes only those where "
        warnings.warn(f"{message}{_conditions(panel)}.", stacklevel=CALLER)
    known = [*id_texts(pd.Series(panel.subjects)), *others]
    ids, alike = respelt_ids(id_texts(loaded.roles["subject"]), loaded.ids, known)
    for name in list(alike)[:1]:
        more = f" So it is for {listing(list(alike)[1:], most=3)}." * (len(alike) > 1)
        warnings.warn(
            f"The id {name!r} in the {what} is unknown, and is taken for a new subject's, though it is like "
            f"{listing(alike[name])}.{more} If they are the same people, spell their ids as in the fit.",
            stacklevel=CALLER,
        )
    return ids


def _placed(
    panel: Panel, loaded: Columns, ids: np.ndarray, starts: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's subject and time."""
    cells, column = loaded.roles["subject"], _time_column(panel, loaded)
    subject = find_subjects(panel.subjects, ids)
    if panel.origin is None or _is_elapsed(panel.origin, column):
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
    return subject, time


def _design(panel: Panel, loaded: Columns, time: np.ndarray) -> np.ndarray:
    if not panel.design or not len(time):
        return np.empty((len(time), panel.x.shape[1]))
    return panel.design.matrix(_typed(panel.design, loaded, len(time)), time)


def _typed(design: Design, loaded: Columns, size: int) -> pd.DataFrame:
    typed = {name: column.array for name, column in design.typed(loaded.covariates).items()}
    return pd.DataFrame(typed, pd.RangeIndex(size))


def _design_after(
    panel: Panel, loaded: Columns, ids: np.ndarray, time: np.ndarray, past: History | None
) -> np.ndarray:
    """A subject who is known to be absorbed by then needs no covariates, and keeps those of that moment."""
    if not (panel.absorbing and loaded.covariates):
        return _design(panel, loaded, time)
    seen = [(id_texts(pd.Series(panel.subjects))[panel.subject], panel.time, panel.x, panel.level)]
    seen += [(past.rows.ids, past.rows.time, past.rows.x, past.level)] if past else []
    names, times, x, level = map(np.concatenate, zip(*seen, strict=True))
    ends = np.flatnonzero(np.isin(level, panel.absorbing))
    end = np.append(ends, -1)[pd.Index(names[ends], object).get_indexer(pd.Index(ids, object))]
    lacking = np.any([is_empty(column) for column in loaded.covariates.values()], axis=0)
    result, own = x[end], ~(lacking & (end >= 0) & (time >= times[end]))
    result[own] = _design(panel, loaded.take(own), time[own])
    return result


def _clusters(
    panel: Panel, loaded: Columns, ids: np.ndarray, past: History | None
) -> tuple[np.ndarray | None, pd.DataFrame | None]:
    """Each row's clusters, and their labels by id."""
    if not panel.clusters:
        return None, None
    known = [later_clusters.labels_by_id(panel.clusters, panel.subjects)]
    known += [past.clusters] if past and past.clusters is not None else []
    labels = later_clusters.row_labels(panel.clusters, loaded, ids, known)
    return later_clusters.cluster_places(panel.clusters, labels), pd.DataFrame(labels, ids)[ids != ""]


def _is_elapsed(origin: Origin, column: pd.Series) -> bool:
    return origin.clock.kind == "date" and kind_of(column) == "duration"


def _time_column(panel: Panel, loaded: Columns) -> pd.Series:
    return _as_times(panel, loaded.roles["time"], loaded.codebooks["time"])


def _as_times(panel: Panel, column: pd.Series, book: Codebook) -> pd.Series:
    """By its value labels, if those are times of the fit's kind."""
    clock = (panel.origin or panel).clock
    listed = [*clock.visits, clock.pattern or ""]
    if (labelled := by_label(column, book)) is not None:
        with suppress(DataError):
            clock.read(redcap.events(labelled, listed).dropna())
            return redcap.events(labelled, listed)
    return redcap.events(column, listed)


def _not_times(panel: Panel, cells: pd.Series, book: Codebook) -> list[Any]:
    """Those of these distinct cells that the fit cannot read as times, or that are codes such as 99."""
    if cells.empty:
        return []
    column = _as_times(panel, cells, book)
    try:
        times = (
            panel.origin if panel.origin and not _is_elapsed(panel.origin, column) else panel
        ).clock.read(column)
    except DataError:
        halves = (cells.iloc[: len(cells) // 2], cells.iloc[len(cells) // 2 :])
        return (
            list(cells) if len(cells) == 1 else [x for half in halves for x in _not_times(panel, half, book)]
        )
    is_far = np.abs(times - panel.time.mean()) > 2 * panel.window
    return [
        x for x, time, far in zip(cells, times, is_far, strict=True) if far and is_usual_missing_code(time)
    ]


def _starts(origin: Origin, ids: np.ndarray, column: pd.Series) -> dict[str, float]:
    timed = ~is_empty(column).to_numpy() & (ids != "")
    if not timed.any() or _is_elapsed(origin, column[timed]):
        return {}
    return pd.Series(origin.clock.read(column[timed])).groupby(ids[timed]).min().to_dict()
