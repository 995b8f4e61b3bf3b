"""A path, a frame or an array to the few columns that a fit needs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing
from lfpt.data.editing.editor import Places, edit
from lfpt.data.editing.edits import Edits
from lfpt.data.editing.matching import holds
from lfpt.data.editing.sheet import Sheet, places_of, trimmed
from lfpt.data.exports import m_path, qualtrics, redcap, surveymonkey
from lfpt.data.formats.files import read_table
from lfpt.data.formats.frames import is_matrix
from lfpt.data.formats.source import Codebook, Dialect, Table
from lfpt.data.formats.wide import joint_codebook, lengthened, repeated, visit_places, wide_patterns
from lfpt.data.limits import MOST_ROWS
from lfpt.data.parsing.labels import Label
from lfpt.data.parsing.numerals import plain_numbers
from lfpt.data.parsing.subjects import id_texts, joined_ids, respelt_ids


class Columns(NamedTuple):
    """The column for each role, with its codebook; the covariates' columns; and notes."""

    roles: dict[str, pd.Series]
    codebooks: dict[str, Codebook]
    covariates: dict[str, pd.Series]
    notes: list[str]
    is_text: bool
    # The names of a wide table's visits.
    visits: list[Any]
    # The columns that name the subject, and the edits and the response's missing codes as they were applied.
    ids: list[pd.Series]
    edits: Edits
    missing: tuple[Label, ...]
    # The whole table, and each row's position in it. A wide table counts as a row for each cell of a visit.
    source: pd.DataFrame
    position: np.ndarray
    # The columns of `cluster=`. Later rows may have only some.
    clusters: list[pd.Series]

    def source_rows(self, which: np.ndarray) -> pd.DataFrame:
        """The table's row behind each of these."""
        return self.source.iloc[self.position[which] // max(len(self.visits), 1)]

    def take(self, which: np.ndarray) -> "Columns":
        """Some of the rows, by a mask or by their places."""
        roles, covariates = (
            {key: x.iloc[which] for key, x in each.items()} for each in (self.roles, self.covariates)
        )
        ids, clusters = ([x.iloc[which] for x in each] for each in (self.ids, self.clusters))
        position = self.position[which]
        return self._replace(
            roles=roles, covariates=covariates, ids=ids, position=position, clusters=clusters
        )


def load_columns(
    data: Any,
    roles: Mapping[str, Any],
    covariates: Sequence[str] = (),
    *,
    dialect: Dialect,
    factors: Collection[str] = (),
    wide: Any = None,
    edits: Edits | None = None,
    missing: Sequence[Label] = (),
    fitted: Mapping[str, pd.Series] | None = None,
    use: str = "covariate",
    clusters: Sequence[str] = (),
) -> Columns:
    """Fetch the columns, edited, long, trimmed, and with their numbers respelt unless they are `factors`.

    `fitted` is given for a fit's later rows, whose names are not options that the user can change. It has
    each subject's value in every column that is carried. `use` is what messages call the `covariates`.
    """
    edits, fixed = edits or Edits(), fitted is not None
    patterns = wide_patterns("*" if is_matrix(data) and wide is None and not fixed else wide)
    own = {role: name for role, name in roles.items() if not (patterns and role in ("time", "response"))}
    subject = own.pop("subject", None)
    id_names = list(edits.ids) or [subject] * ("subject" in roles)
    parts = (
        [part.strip() for part in subject.split(",")] if isinstance(subject, str) and not edits.ids else []
    )
    named = (*id_names, *parts, *own.values(), *covariates, *clusters, *patterns, *edits.columns)
    wanted = [str(name) for name in named]
    sheet = _sheet(read_table(data, wanted, dialect), wanted, fitted)
    table, header, notes = sheet.table, sheet.header, list(sheet.table.notes)
    if len(parts) > 1 and not sheet.has(subject):
        id_names = parts
    if patterns and id_names == ["subject"] and not sheet.has("subject"):
        id_names = []
        notes += ["No column is named 'subject', so each row is one."] * (not is_matrix(data))
    id_places = [sheet.find("subject", name) for name in id_names]
    places = {role: sheet.find(role, name) for role, name in own.items()}
    if len({*id_places, *places.values()}) < len(id_places) + len(places):
        uses = ", ".join(["subject"] * bool(id_places) + [*own])
        raise DataError(f"{uses} must be different columns; got {listing([*id_names, *own.values()])}.")
    others = {name: sheet.find(use, name) for name in covariates}
    tiers = [sheet.find("cluster", name) for name in clusters if not fixed or sheet.has(name)]
    filters = (
        [place for name in edits.where for place in places_of(header, name)] if patterns == ["*"] else []
    )
    visits = visit_places(
        header, patterns, [*id_places, *places.values(), *others.values(), *tiers, *filters]
    )
    _check_size(len(sheet), 0)
    on_time = Edits()
    if visits and not sheet.has(roles["time"]):
        visits, edits, on_time = _chosen_visits(sheet, visits, str(roles["time"]), edits)

    responses = visits or [places[role] for role in ("response",) if role in places]
    uses_of = Places(
        id_places, places.get("time"), responses, [*others.values(), *tiers], str(roles.get("response", ""))
    )
    if not visits and responses:
        uses_of = uses_of._replace(response=sheet.name(responses[0]))
    names = np.empty(0, object)
    if edits.carry or missing:
        names = _id_names(_id_columns(sheet, id_places), fitted or {})
    kept, edits, missing, found_notes = edit(sheet, uses_of, edits, missing, names, fitted or {})
    notes += found_notes
    edits = replace(edits, where=edits.where | on_time.where, missing=edits.missing | on_time.missing)
    _check_size(len(sheet), int(kept.sum()) * max(len(visits), 1))

    found, rest = ({key: sheet[k][kept] for key, k in each.items()} for each in (places, others))
    books = {role: sheet.book(place) for role, place in places.items()}
    for role in ("time", "trials", "response") if "trials" in roles else ("time",):
        if role in found:
            found[role] = _respelt(found[role], dialect, table, notes)
    rest = {name: _covariate(x, name in factors, dialect, table, notes) for name, x in rest.items()}
    found = {role: x if role == "response" else _unmissed(x, books[role]) for role, x in found.items()}
    ids, position = _id_columns(sheet, id_places, kept), np.flatnonzero(kept)
    found["subject"], groups = joined_ids(ids), _id_columns(sheet, tiers, kept) if tiers else []
    visit_names = [header[place] for place in visits]
    if visits:
        cells = pd.concat([sheet[place][kept] for place in visits], axis=1)
        time, response = lengthened(cells, roles["time"], roles["response"])
        found, rest = ({key: repeated(x, time.index) for key, x in each.items()} for each in (found, rest))
        found |= {"time": _respelt(time, dialect, table, notes), "response": trimmed(response)}
        book = joint_codebook({header[place]: sheet.book(place) for place in visits})
        books |= {"time": Codebook(), "response": book}
        ids, groups = ([repeated(x, time.index) for x in each] for each in (ids, groups))
        position = (position[:, None] * len(visits) + np.arange(len(visits))).ravel()
        read = f"Read {count(len(visits), 'column')} as visits: {listing(visit_names)}."
        notes += [read] * (not is_matrix(data))
    found = {role: found[role] for role in roles}
    return Columns(
        found,
        books,
        rest,
        notes,
        table.is_text,
        visit_names,
        ids,
        edits,
        missing,
        table.frame,
        position,
        groups,
    )


def by_label(column: pd.Series, book: Codebook) -> pd.Series | None:
    """A column's value labels, in the order of their codes, if each cell has a label of its own."""
    codes = set(column.dropna()) - {""} if book.labels else set()
    if not codes or len({book.labels[code] for code in codes if code in book.labels}) < len(codes):
        return None
    order = [book.labels[code] for code in sorted(codes)]
    return column.astype(object).map(book.labels).astype(pd.CategoricalDtype(order))


def _sheet(table: Table, wanted: Sequence[str], fitted: Mapping[str, pd.Series] | None) -> Sheet:
    """The table without its system's habits. Later rows need not have a column that is carried."""
    frame, notes = table.frame, list(table.notes)
    for system in (qualtrics, surveymonkey, m_path, redcap):
        frame, found = system.tidy(frame, wanted)
        notes += found
    # Words under the header make text of every column, whoever read the file.
    is_text = table.is_text or len(frame) < len(table.frame)
    absent = [name for name in fitted or () if not places_of(list(frame.columns), name)]
    frame = frame.assign(**dict.fromkeys(absent, "")) if absent else frame
    return Sheet(replace(table, frame=frame, notes=notes, is_text=is_text), fitted is not None)


def _chosen_visits(
    sheet: Sheet, visits: list[int], time: str, edits: Edits
) -> tuple[list[int], Edits, Edits]:
    """A wide table's times are its columns' names: those that the edits keep, the other edits, and these."""
    where, missing = dict(edits.where), dict(edits.missing)
    own = Edits(
        where={time: where.pop(time)} if time in where else {},
        missing={time: missing.pop(time)} if time in missing else {},
    )
    names = pd.Series([sheet.header[place] for place in visits], dtype=object)
    kept = holds(names, Codebook(), own.where[time]) if own.where else np.ones(len(names), bool)
    if not (kept := kept & ~holds(names, Codebook(), own.missing.get(time, ()))).any():
        raise DataError(f"where= and missing= leave none of the visits, which are {listing(names)}.")
    return [*compress(visits, kept)], replace(edits, where=where, missing=missing), own


def _id_columns(sheet: Sheet, places: list[int], kept: Any = slice(None)) -> list[pd.Series]:
    """Each by its value labels, if every id has one. With no such column, each row is a subject."""
    columns = [_unmissed(sheet[place][kept], sheet.book(place)) for place in places]
    labelled = [by_label(column, sheet.book(place)) for place, column in zip(places, columns, strict=True)]
    found = [column if labels is None else labels for column, labels in zip(columns, labelled, strict=True)]
    return found or [sheet.table.frame.index.to_series(name="subject")[kept]]


def _id_names(ids: list[pd.Series], fitted: Mapping[str, pd.Series]) -> np.ndarray:
    names = id_texts(joined_ids(ids))
    return respelt_ids(names, ids, [name for values in fitted.values() for name in values.index])[0]


def _check_size(rows: int, kept: int) -> None:
    if not rows:
        raise DataError("The data have a header and no rows.")
    if kept > MOST_ROWS:
        raise DataError(f"The data have {kept:,} rows, and the limit is {MOST_ROWS:,}. Take fewer subjects.")


def _covariate(
    column: pd.Series, is_factor: bool, dialect: Dialect, table: Table, notes: list[str]
) -> pd.Series:
    book = table.codebooks.get(column.name, Codebook())
    column = _unmissed(column, book)
    if (labelled := by_label(column, book)) is not None:
        return labelled
    is_factor = is_factor or isinstance(column.dtype, pd.CategoricalDtype)
    return column if is_factor else _respelt(column, dialect, table, notes)


def _respelt(column: pd.Series, dialect: Dialect, table: Table, notes: list[str]) -> pd.Series:
    column, found = plain_numbers(column, dialect.decimal, table)
    notes += found
    return column


def _unmissed(column: pd.Series, book: Codebook) -> pd.Series:
    return column.mask(column.isin(book.missing)) if book.missing else column
