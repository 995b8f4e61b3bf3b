"""`read_items`: a table with several responses to a `Panel` for each, with the same subjects and times."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lfpt._util.messages import DataError, listing
from lfpt.data.cells import folded
from lfpt.data.derivation import Item
from lfpt.data.editing.edits import Edits, column_names
from lfpt.data.formats.files import read_table
from lfpt.data.formats.frames import is_matrix
from lfpt.data.formats.source import Dialect, Table
from lfpt.data.grid import MOST_POOLED_TIMES, choose_grid
from lfpt.data.panel import Panel
from lfpt.data.parsing.formulas import OPTIONS, Formulas, formula_text
from lfpt.data.parsing.levels import missing_codes
from lfpt.data.reading import Shared, code_responses, read
from lfpt.data.table import load_columns

REFUSED = {
    "response": "responses= names the items",
    "wide": "it takes a long table, with a row for each time and a column for each item",
    "trials": "an item has one response on a row",
    "absorbing": "no item can end the others",
}


def read_items(data: Any, responses: Sequence[str], **options: Any) -> dict[str, Panel]:
    """A panel for each response, by its name as given. `Panel.row` says which of their rows are the same.

    The options are those of `read`, but that `levels` may be a mapping by item.
    """
    names = _checked_names(responses)
    if unknown := [name for name in options if name not in inspect.signature(read).parameters]:
        raise DataError(f"There is no option {listing(unknown)}.")
    for name, why in REFUSED.items():
        if options.pop(name, None) is not None:
            raise DataError(f"{name}= does not go with several responses: {why}.")
    if is_matrix(data) or isinstance(data, Panel):
        raise DataError("Several responses are read from a file or a frame that has a column for each.")
    levels = _levels_by_item(options.pop("levels", None), names)
    table = read_table(data, _wanted(names, options), _dialect(options))
    coded = {name: _coded(table, name, levels[name], options) for name in names}
    shared = Shared(
        table, {name: x[0] for name, x in coded.items()}, {x[0].column: x[1] for x in coded.values()}
    )
    if len(shared.levels) < len(names):
        raise DataError(f"responses= names a column twice: {listing(names, most=20)}.")
    panels = {name: read(shared, response=name, levels=levels[name], **options) for name in names}
    first = panels[names[0]]
    for name, panel in panels.items():
        if not panel.subjects.equals(first.subjects) or panel.clock != first.clock:
            raise DataError(
                f"The rows of {names[0]!r} and of {name!r} do not have the same subjects and kind of time. "
                "Give every row a subject and a time, or leave out those that have none."
            )
    times = np.concatenate([panel.time for panel in panels.values()])
    # A grid that has a point for every row, answered or not, is the same in all the panels.
    is_pooled = all(
        np.isin(times, panel.grid).all() and np.array_equal(panel.grid, first.grid)
        for panel in panels.values()
    )
    grid = first.grid if is_pooled else choose_grid(times, times, first.clock, options.get("grid"))
    is_free = options.get("grid") is None and len(np.unique(times)) > MOST_POOLED_TIMES
    return {name: replace(panel, grid=grid, has_free_grid=is_free) for name, panel in panels.items()}


def _checked_names(responses: Any) -> list[str]:
    is_list = not isinstance(responses, str | Mapping | set) and np.iterable(responses)
    names = list(responses) if is_list else []
    if len(names) < 2 or not all(isinstance(name, str) for name in names):
        raise DataError(
            f'responses= must list two columns or more, as in ["worry", "tired"]; got {responses!r}.'
        )
    return names


def _levels_by_item(levels: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(levels, Mapping):
        return dict.fromkeys(names, levels)
    if unknown := [name for name in levels if folded(name) not in map(folded, names)]:
        raise DataError(f"levels= names {listing(unknown)}, and the responses are {listing(names, most=20)}.")
    alike = {folded(name): x for name, x in levels.items() if name not in names}
    return {name: levels.get(name, alike.get(folded(name))) for name in names}


def _dialect(options: Mapping[str, Any]) -> Dialect:
    return Dialect(*map(options.get, ("encoding", "decimal", "sheet")))


def _edits(options: Mapping[str, Any]) -> Edits:
    subject = options.get("subject", "subject")
    return Edits.of(
        () if isinstance(subject, str) else subject, *map(options.get, ("where", "blank", "carry", "missing"))
    )


def _wanted(names: list[str], options: Mapping[str, Any]) -> list[str]:
    """Every column that any of the panels may read."""
    formulas = Formulas.of(*(formula_text(option, options.get(option)) for option in OPTIONS))
    ids = column_names("subject", options.get("subject", "subject"))
    parts = [part.strip() for name in ids for part in str(name).split(",")]
    clusters = column_names("cluster", options.get("cluster"))
    named = (
        *ids,
        *parts,
        options.get("time", "time"),
        *names,
        *formulas.columns,
        *clusters,
        *_edits(options).columns,
    )
    return list(dict.fromkeys(map(str, named)))


def _coded(table: Table, name: str, levels: Any, options: Mapping[str, Any]) -> tuple[Item, np.ndarray]:
    """An item, and its level on each row of the table, or -1."""
    roles = {role: options.get(role, role) for role in ("subject", "time")} | {"response": name}
    missing = () if isinstance(codes := options.get("missing"), Mapping) else missing_codes(codes)
    loaded = load_columns(table, roles, dialect=_dialect(options), edits=_edits(options), missing=missing)
    labels, row, level, _ = code_responses(loaded, levels)
    found = np.full(len(loaded.source), -1)
    found[loaded.position[row]] = level
    return Item(str(loaded.roles["response"].name), labels, loaded.missing), found
