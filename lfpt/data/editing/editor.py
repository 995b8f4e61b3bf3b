"""The edits in their order: missing codes, carried values, blanks, and then the choice of rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing
from lfpt.data.cells import folded, is_empty
from lfpt.data.editing.codes import codes_in
from lfpt.data.editing.edits import Edits
from lfpt.data.editing.filling import blanks, carried, filled
from lfpt.data.editing.matching import as_cell, holds
from lfpt.data.editing.selection import passing, selection_notes, with_synonyms
from lfpt.data.editing.sheet import Sheet
from lfpt.data.formats.sheets import matches
from lfpt.data.parsing.labels import Label, label_from_text


class Places(NamedTuple):
    """Where the columns with each use are. A wide table has several responses, and no time."""

    ids: list[int]
    time: int | None
    responses: list[int]
    covariates: list[int]
    # The name under which the responses are reported.
    response: str


class Edited(NamedTuple):
    """Which rows are kept; the edits as later rows need them; the response's missing codes; and notes."""

    kept: np.ndarray
    edits: Edits
    missing: tuple[Label, ...]
    notes: list[str]


def edit(
    sheet: Sheet,
    places: Places,
    edits: Edits,
    codes: Sequence[Label],
    ids: np.ndarray,
    known: Mapping[str, pd.Series],
) -> Edited:
    """Change the sheet's cells, and choose its rows.

    `codes` are missing in whichever column they cannot be values of. `ids` name each row's subject, and
    `known` has, by column, the values to carry for subjects who have none here.
    """
    where, blank, carry, missing = _placed(sheet, places, edits)
    gaps = {place: blanks(sheet[place]) for place in blank}

    def fill(place: int) -> None:
        value = as_cell(blank[place], sheet[place], sheet.book(place))
        sheet[place] = filled(sheet[place], gaps[place], value)

    for place in blank.keys() - carry:
        fill(place)
    kept = passing(sheet, {place: x for place, x in where.items() if place not in carry}, places.ids)
    own = tuple(dict.fromkeys([*codes, *(code for k in places.responses for code in missing.pop(k, ()))]))
    remarks = _find_codes(sheet, places, carry, codes, ids, kept, missing)
    untimed = np.zeros(len(sheet), bool)
    for place, values in missing.items():
        coded = holds(sheet[place], sheet.book(place), values)
        if place == places.time:
            untimed = coded
        elif coded.any():
            sheet[place] = sheet[place].mask(coded)

    moved = {}
    for place in carry:
        column, book = sheet[place], sheet.book(place)
        absent = (is_empty(column) | column.isin(book.missing)).to_numpy()
        earlier = next((x for name, x in known.items() if folded(name) == folded(column.name)), pd.Series())
        sheet[place], moved[place] = carried(column, book, absent, ids, kept & ~untimed, earlier)
        if place in blank:
            gaps[place] = gaps[place] & ~moved[place]
            fill(place)
        if place in where:
            # A later row need not repeat what its subject passed the filter with.
            unknown = is_empty(sheet[place]).to_numpy() & sheet.fixed
            kept &= passing(sheet, {place: where[place]}, places.ids) | unknown

    notes = [] if sheet.fixed else selection_notes(sheet, where, places.ids, kept)
    if places.time is not None and (untimed := untimed & kept).any():
        name = sheet.name(places.time)
        found = listing(label_from_text(str(cell)) for cell in sheet[places.time][untimed].unique())
        notes.append(f"Left out {count(untimed.sum(), 'row')} whose {name!r} is the missing code {found}.")
        if not (kept := kept & ~untimed).any() and not sheet.fixed:
            raise DataError(f"Every time in column {name!r} is a missing code: {found}.")
    notes += [
        f"Carried each subject's {sheet.name(place)!r} to {count((cells & kept).sum(), 'row')} without one."
        for place, cells in moved.items()
        if (cells & kept).any()
    ]
    names = {place: places.response if place in places.responses else sheet.name(place) for place in blank}
    for name, value in (fillers := {names[place]: blank[place] for place in blank}).items():
        if number := sum((gaps[place] & kept).sum() for place in blank if names[place] == name):
            notes.append(f"Read {count(number, 'blank')} in {name!r} as {listing([value])}.")
    remembered = Edits(
        tuple(map(sheet.name, places.ids)) if len(places.ids) > 1 else (),
        {sheet.name(place): with_synonyms(sheet, place, values) for place, values in where.items()},
        fillers,
        tuple(map(sheet.name, carry)),
        {sheet.name(place): values for place, values in missing.items() if values},
    )
    return Edited(kept, remembered, own, notes + remarks)


def _placed(
    sheet: Sheet, places: Places, edits: Edits
) -> tuple[dict[int, Any], dict[int, Label], list[int], dict[int, tuple[Label, ...]]]:
    """The options by their columns' places. Later rows need not have every column."""
    used = {*places.ids, places.time, *places.responses, *places.covariates}

    def by_place(option: str, given: Mapping[str, Any]) -> dict[int, Any]:
        found: dict[int, Any] = {}
        for name, value in given.items():
            visits = [
                k
                for k in places.responses
                if matches(sheet.header[k], name) or matches(places.response, name)
            ]
            if visits and option in ("blank", "missing"):
                found |= dict.fromkeys(visits, value)
            elif sheet.has(name) or not sheet.fixed:
                found[sheet.find(option, name)] = value
        return found

    where, carry = by_place("where", edits.where), list(by_place("carry", dict.fromkeys(edits.carry)))
    if wrong := [sheet.name(k) for k in carry if k in (*places.ids, places.time, *places.responses)]:
        raise DataError(
            f"carry= is for covariates, and {listing(wrong)} is the subject, the time or the response."
        )
    used |= where.keys()
    blank, missing = (
        {place: x for place, x in by_place(option, given).items() if place in used}
        for option, given in (("blank", edits.blank), ("missing", edits.missing))
    )
    return where, blank, [place for place in carry if place in used], missing


def _find_codes(
    sheet: Sheet,
    places: Places,
    carry: list[int],
    codes: Sequence[Label],
    ids: np.ndarray,
    kept: np.ndarray,
    missing: dict[int, tuple[Label, ...]],
) -> list[str]:
    """Add to `missing` the codes that hold for the time and for each covariate. Gives notes."""
    notes = []
    for place in dict.fromkeys([places.time, *places.covariates, *carry] if codes and kept.any() else ()):
        if place is not None and place not in (*places.ids, *places.responses):
            subjects = ids[kept] if place == places.time else None
            missing[place], found = codes_in(sheet[place][kept], sheet.book(place), codes, subjects)
            notes += found
    return notes
