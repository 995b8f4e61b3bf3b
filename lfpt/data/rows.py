"""Rows that come after a fit, read as its own were: those to predict, and a history to condition on."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data import later_clusters
from lfpt.data.cells import is_empty
from lfpt.data.derivation import Item
from lfpt.data.design import Design
from lfpt.data.editing.matching import holds
from lfpt.data.editing.selection import described
from lfpt.data.exports import redcap
from lfpt.data.formats.source import Codebook
from lfpt.data.later_absorption import until_absorbed
from lfpt.data.later_cells import LaterCells
from lfpt.data.later_schedule import ASKED, HISTORY, Given, Lagged, LaterSchedule, item_levels, role_of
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
CALLER = 6


class Rows(NamedTuple):
    """Each row's id as text, or ""; its subject's position in the fit, or -1; its time; and its design.

    If the fit has clusters, `cluster` has each row's in each tier: a position among the fit's, or -1.
    """

    ids: np.ndarray
    subject: np.ndarray
    time: np.ndarray
    x: np.ndarray
    cluster: np.ndarray | None = None
    lagged: Lagged | None = None
    # Any empty covariates of these rows and of their history, which `x` reads.
    cells: LaterCells | None = None

    def take(self, places: np.ndarray) -> "Rows":
        """Some of the rows."""
        cluster = None if self.cluster is None else self.cluster[places]
        lagged = self.lagged and self.lagged.take(places)
        own = self.ids[places], self.subject[places], self.time[places], self.x[places]
        return Rows(*own, cluster, lagged, self.cells)


class History(NamedTuple):
    """Observations and their levels; and by id, any start of time, values to carry and clusters' labels."""

    rows: Rows
    level: np.ndarray
    starts: dict[str, float]
    carried: dict[str, pd.Series]
    clusters: pd.DataFrame | None = None
    # If the fit has a schedule: the observations, and then the other rows.
    given: tuple[Given, ...] = ()


def read_later(
    panel: Panel, data: Any, history: Any, knows_response: bool = False
) -> tuple[Rows, pd.Index, History | None]:
    """`rows_to_predict` and `read_history` together: each can give the other its lags and its means.

    If it `knows_response`, the rows' own responses are later rows' lags, and none is left to simulate.
    """
    past = None if history is None else _history(panel, history)
    rows, index, later = _rows(panel, data, past, knows_response)
    if past and past.given and later and len(past.level):
        x = cast(Design, panel.design).matrix(later.table(1), past.rows.time)
        past = past._replace(rows=past.rows._replace(x=x))
    return rows._replace(cells=later.cells if later else None), index, past


def rows_to_predict(panel: Panel, data: Any, past: History | None) -> tuple[Rows, pd.Index]:
    """The rows that pass the fit's filter, with their index in a pandas frame, or else their positions."""
    return _rows(panel, data, past, False)[:2]


def read_history(panel: Panel, data: Any) -> History:
    """Observations with all the fit's columns. Rows with no response are not among them."""
    return _history(panel, data)


def row_keys(panel: Panel, data: Any, history: Any) -> pd.DataFrame:
    """The subject and the time of each row to predict, as typed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        past = read_history(panel, history) if history is not None and panel.edits.carry else None
    loaded = _load(panel, data, ["subject", "time"], past)
    return pd.concat([*loaded.ids, loaded.roles["time"]], axis=1)


def covariate_tables(panel: Panel, data: Any, past: History | None) -> Callable[[np.ndarray], pd.DataFrame]:
    """A function that gives the covariates of some of the rows to predict. Its first call reads them."""

    @cache
    def found() -> tuple[Columns, LaterSchedule | None]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            later = _rows(panel, data, past, False)[2] if panel.design and panel.design.derivation else None
        return _load(panel, data, ["subject", "time"], past), later

    return lambda places: _table(cast(Design, panel.design), *found(), places)


def _rows(
    panel: Panel, data: Any, past: History | None, knows_response: bool
) -> tuple[Rows, pd.Index, LaterSchedule | None]:
    """The rows to predict, and any schedule, of which they are the first part and a history the next."""
    design, own = panel.design, Item(panel.columns["response"], panel.levels, panel.missing)
    knows_response = knows_response and bool(design and design.feedback)
    loaded = _load(panel, data, ["subject", "time"], past, [own] * knows_response)
    ids = _checked_ids(panel, loaded, "rows to predict", [*past.rows.ids, *past.starts] if past else [])
    index = (
        data.index[len(data) - len(loaded.source) :]
        if isinstance(data, pd.DataFrame)
        else pd.RangeIndex(len(loaded.source))
    )
    index = index[loaded.position] if len(ids) < len(index) else index
    starts = past.starts if past else {}
    subject, time = _placed(panel, loaded, ids, starts)
    cluster, later = _clusters(panel, loaded, ids, past)[0], None
    if design and design.derivation:
        level = item_levels(loaded, own) if knows_response else np.full(len(ids), -1)
        asked = Given(loaded, ids, subject, time, level, _own_starts(panel, subject, ids, starts), ASKED)
        later = LaterSchedule(design.derivation, [asked, *(past.given if past else ())])
        if undecided := later.undecided(0):
            warnings.warn(
                f"Some rows to predict have no {' or '.join(undecided)}, since their subject has rows that "
                "differ at the time before. To compare courses of a covariate, predict each by itself.",
                stacklevel=CALLER - 1,
            )
        if design.feedback:
            table = later.table(0)
            lagged = later.lagged(0, table, simulates=not knows_response)
            return Rows(ids, subject, time, design.matrix(table, time), cluster, lagged), index, later
    return (
        Rows(ids, subject, time, _design_after(panel, loaded, later, ids, time, past), cluster),
        index,
        later,
    )


def _history(panel: Panel, data: Any) -> History:
    none, design = np.empty(0, int), panel.design
    cluster = panel.clusters.member[none] if panel.clusters else None
    rows = Rows(none.astype(object), none, np.empty(0), panel.x[none], cluster)
    if getattr(data, "shape", (1,))[0] == 0:
        return History(rows, none, {}, {})
    whole = _load(panel, data, list(panel.columns))
    names, response = _checked_ids(panel, whole, "history", []), whole.roles["response"]
    starts = _starts(panel.origin, names, _time_column(panel, whole)) if panel.origin else {}
    carried, (cluster, labels) = (
        _carried(panel, whole.covariates, names),
        _clusters(panel, whole, names, None),
    )
    skipped = {key_of(code) for code in (*panel.missing, *whole.codebooks["response"].missing)}
    row, level, by_row = none, none, np.full(len(names), -1)
    if any(key_of(cell) not in skipped for cell in response[~is_empty(response)]):
        _, row, level, _ = code_responses(whole._replace(missing=panel.missing), panel.levels)
        if (missing := has_no_id(cells := whole.roles["subject"].iloc[row])).any():
            raise DataError(f"{locate(cells, missing)}. Every row of a history needs a subject.")
        by_row[row], complete = level, ~_dropped(panel, whole.take(row), level)
        row, level = row[complete], level[complete]
    loaded, ids, given, later = whole.take(row), names[row], tuple[Given, ...](), None
    others = np.flatnonzero(~np.isin(np.arange(len(names)), row))
    if len(row):
        subject, time = _placed(panel, loaded, ids, starts)
        loaded, kept = until_absorbed(panel, loaded, level, ids, subject, time)
        loaded, level = loaded.take(kept), level[kept]
        rows = Rows(
            ids[kept], subject[kept], time[kept], rows.x, cluster if cluster is None else cluster[row[kept]]
        )
    if design and design.derivation:
        own = _own_starts(panel, rows.subject, rows.ids, starts)
        observed = Given(loaded, rows.ids, rows.subject, rows.time, level, own, HISTORY)
        given = observed, _unobserved(panel, whole.take(others), names[others], by_row[others], starts)
        later = LaterSchedule(design.derivation, given)
    x = _design(panel, loaded, later, rows.time, np.arange(len(level)))
    return History(rows._replace(x=x), level, starts, carried, labels, given)


def _dropped(panel: Panel, loaded: Columns, level: np.ndarray) -> np.ndarray:
    """The responses of a history that the fit would have left out for a missing covariate."""
    design, lacking = panel.design, np.zeros(len(level), bool)
    if not design or design.missing != "drop":
        return lacking
    for name, column in loaded.covariates.items():
        if not design.derivation or name in design.derivation.formulas.own_row:
            lacking |= is_empty(column).to_numpy() & ~np.isin(level, panel.absorbing)
    if lacking.any():
        message = f"Left out {count(lacking.sum(), 'response')} of the history for a missing covariate."
        warnings.warn(message, stacklevel=CALLER)
    return lacking


def _unobserved(
    panel: Panel, loaded: Columns, ids: np.ndarray, level: np.ndarray, starts: Mapping[str, float]
) -> Given:
    """A history's other rows, as far as they have a subject and a time."""
    column, book = loaded.roles["time"], loaded.codebooks["time"]
    kept = ~is_empty(column).to_numpy() & (ids != "")
    kept &= ~column.isin(_not_times(panel, column[kept].drop_duplicates(), book)).to_numpy()
    loaded, ids = loaded.take(kept), ids[kept]
    subject, time = _placed(panel, loaded, ids, starts) if len(ids) else (np.empty(0, int), np.empty(0))
    return Given(
        loaded, ids, subject, time, level[kept], _own_starts(panel, subject, ids, starts), HISTORY, False
    )


def _load(
    panel: Panel, data: Any, roles: list[str], past: History | None = None, items: Sequence[Item] = ()
) -> Columns:
    """The columns that have these roles in a fit, and its covariates under the formulas' names.

    Any `items`, and those of a joint fit that the formulas lag, get roles too, and need not be there.
    The filter chose the subjects and times to fit, and does not bar others: a forecast is for another time.
    """
    design, names, where = panel.design, {role: panel.columns[role] for role in roles}, panel.edits.where
    sources = {name: design.sources[name] for name in design.raw} if design else {}
    factors = [source for name, source in sources.items() if design and is_factor(design.table[name])]
    free = {
        panel.columns[role]
        for role in ("subject", "time", "response")
        if role != "response" or role not in roles
    }
    edits = replace(panel.edits, where={name: x for name, x in where.items() if name not in free})
    fitted = {}
    if design and edits.carry:
        table, subject = (
            (design.schedule.table, design.schedule.subject)
            if design.schedule
            else (design.table, panel.subject)
        )
        fitted = _carried(panel, dict(table[design.raw]), id_texts(pd.Series(panel.subjects))[subject])
        for name, values in past.carried.items() if past else ():
            fitted[name] = pd.concat([values, fitted[name].drop(values.index, errors="ignore")])
    if design and design.derivation:
        context = design.derivation.context
        items = [*items, *(item for name, item in context.items.items() if name not in context.responses)]
    names |= {role_of(item): item.column for item in items}
    fitted |= {item.column: pd.Series() for item in items}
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
        own = _own_starts(panel, subject, ids, starts)
        if np.isnan(own).any():
            raise DataError(
                f"{locate(cells, np.isnan(own))}, whose start is not known, and the fit measures time "
                "from each subject's start. Give their first row in history=: its response may be empty."
            )
        time = panel.origin.elapsed(panel.origin.clock.read(column), own)
    return subject, time


def _own_starts(
    panel: Panel, subject: np.ndarray, ids: np.ndarray, starts: Mapping[str, float]
) -> np.ndarray:
    """When each row's subject started, by the fit or else by a history, or NaN."""
    own = np.append(panel.origin.starts, np.nan)[subject] if panel.origin else np.full(len(ids), np.nan)
    return np.where(np.isnan(own), [starts.get(name, np.nan) for name in ids], own)


def _design(
    panel: Panel, loaded: Columns, later: LaterSchedule | None, time: np.ndarray, places: np.ndarray
) -> np.ndarray:
    if not panel.design or not len(places):
        return np.empty((len(places), panel.x.shape[1]))
    return panel.design.matrix(_table(panel.design, loaded, later, places), time[places])


def _table(design: Design, loaded: Columns, later: LaterSchedule | None, places: np.ndarray) -> pd.DataFrame:
    """The variables of some rows, which are of the first part of any schedule."""
    if later:
        return later.table(0, places)
    typed = {name: column.array for name, column in design.typed(loaded.take(places).covariates).items()}
    return pd.DataFrame(typed, pd.RangeIndex(len(places)))


def _design_after(
    panel: Panel,
    loaded: Columns,
    later: LaterSchedule | None,
    ids: np.ndarray,
    time: np.ndarray,
    past: History | None,
) -> np.ndarray:
    """A subject who is known to be absorbed by then needs no covariates, and keeps those of that moment."""
    if not (panel.absorbing and loaded.covariates):
        return _design(panel, loaded, later, time, np.arange(len(time)))
    seen = [(id_texts(pd.Series(panel.subjects))[panel.subject], panel.time, panel.x, panel.level)]
    seen += [(past.rows.ids, past.rows.time, past.rows.x, past.level)] if past else []
    names, times, x, level = map(np.concatenate, zip(*seen, strict=True))
    ends = np.flatnonzero(np.isin(level, panel.absorbing))
    end = np.append(ends, -1)[pd.Index(names[ends], object).get_indexer(pd.Index(ids, object))]
    lacking = np.any([is_empty(column) for column in loaded.covariates.values()], axis=0)
    result, own = x[end], np.flatnonzero(~(lacking & (end >= 0) & (time >= times[end])))
    result[own] = _design(panel, loaded, later, time, own)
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
