"""`read`: a table of responses to a `Panel`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate, one_of
from lfpt.data import absorption
from lfpt.data.cells import folded, is_empty
from lfpt.data.covariate_table import Covariates
from lfpt.data.derivation import START, Context, Item
from lfpt.data.derived_checks import check_responses, check_slopes, derived_notes
from lfpt.data.design import Design
from lfpt.data.editing.edits import Edits, as_typed, column_names
from lfpt.data.editing.filling import lone_mark
from lfpt.data.editing.sheet import places_of
from lfpt.data.exports import cdisc, qualtrics, redcap
from lfpt.data.formats.source import Dialect, Table
from lfpt.data.grid import MOST_POOLED_TIMES, choose_grid
from lfpt.data.membership import code_clusters, require_one_each
from lfpt.data.origin import Origin
from lfpt.data.panel import Panel
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.formulas import Formulas, formula_text
from lfpt.data.parsing.labels import Label, label_from_text
from lfpt.data.parsing.levels import code_levels, missing_codes
from lfpt.data.parsing.stray_times import stray_notes
from lfpt.data.parsing.subjects import code_subjects, has_no_id, look_alikes
from lfpt.data.parsing.times import Clock, kind_of, parse_times
from lfpt.data.parsing.trials import expand_counts, trial_levels
from lfpt.data.replicates import replicate_notes
from lfpt.data.table import Columns, by_label, load_columns
from lfpt.data.transitions import transition_notes
from lfpt.data.ways_out import keeping_options


class Shared(NamedTuple):
    """A table with several responses, in place of `data`: the items, and their levels by row, or -1."""

    table: Table
    items: dict[str, Item]
    levels: dict[str, np.ndarray]


@keeping_options
def read(
    data: Any,
    *,
    subject: str | Sequence[str] = "subject",
    time: str = "time",
    response: str = "response",
    levels: Sequence[Any] | None = None,
    missing: Any = None,
    where: Mapping[str, Any] | None = None,
    blank: Mapping[str, Any] | None = None,
    carry: str | Sequence[str] | None = None,
    trials: str | None = None,
    covariates: str | Sequence[str] | None = None,
    varying: str | Sequence[str] | None = None,
    slopes: str | Sequence[str] | None = None,
    missing_covariates: Literal["refuse", "drop", "impute"] = "refuse",
    absorbing: Any = None,
    cluster: str | Sequence[str] | None = None,
    grid: int | Sequence[Any] | None = None,
    wide: str | Sequence[Any] | None = None,
    visits: Mapping[Any, Any] | Sequence[Any] | None = None,
    origin: Literal["subject"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    zone: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
) -> Panel:
    """Read responses from a file, a pandas or polars frame, or an array of subjects by times.

    Args:
        data: A frame, an array, or the path of a text, Excel, Parquet, SPSS, Stata, SAS or R file.
        subject, time, response: The columns' names. If ids start again in each site or arm, name both
            columns, as in `subject=["site", "id"]`.
        levels: The response's labels, lowest first. Needed for text whose order is not certain,
            and to keep a level that nobody chose.
        missing: Responses that mean no answer, such as `[-99, "."]`. In the time and the covariates they
            are missing if they cannot be values, or if given by column, as in `{"mood": [9], "age": [99]}`.
        where: The rows to keep, as in `{"PARAMCD": "ITCH"}`. A value may be a list, and "" is a blank.
        blank: What a column's empty cells stand for, as in `{"CRIT1FL": "N"}`.
        carry: Columns with one value for each subject, which then fills their rows that have none.
        trials: A column of binomial sizes. The response then counts successes, and each trial is one row.
        covariates: A formula such as "age + sex", or a list of columns, whose effects are constant in time.
        varying: Likewise, for effects that are curves in time.
        slopes: Likewise, for effects of which each subject has their own, about a constant mean.
        missing_covariates: What becomes of an answered row that lacks a covariate. "refuse" raises an error,
            "drop" leaves the row out, and "impute" draws the value inside the sampler.
        absorbing: A level that nobody leaves, such as "dead", or a list of them. A subject's rows may stop
            there or go on repeating it.
        cluster: The column of the site or other group that each subject belongs to. For nested ones a list,
            the outermost first, as in `["school", "class"]`.
        grid: The most grid points to use, or the grid's times. Each observation goes to the nearest.
            By default the grid is the distinct times, and past 128 of those a fit takes as many as it needs.
        wide: For a table with a column for each visit: those columns, or a pattern such as "week*".
            Their names give the times. `time` and `response` then only label the results.
        visits: Each visit's time by its name, such as `{"Baseline": 0, "Month 3": 13}`. For a wide table
            or an array, a list with a time for each column will do.
        origin: "subject" measures time from each subject's first row.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2024 that their column does not settle.
        zone: The time zone in which to show times, and to take any that have none: "Europe/Paris".
        encoding: That of a file which is not UTF-8, UTF-16 or Windows-1252.
        decimal: "." or ",", for numbers such as 1,234 that their file does not settle.
        sheet: The sheet of a workbook, or the data frame of an R file, if several have the columns.

    Returns:
        The data, ready for `lfpt.fit`. Print them to see what was read.

    Raises:
        DataError: If the data cannot be read without a guess.

    Examples:
        >>> lfpt.read(rows, covariates="age").levels
        (0, 1)
    """
    covariates, varying = formula_text("covariates", covariates), formula_text("varying", varying)
    slopes = formula_text("slopes", slopes)
    one_of("missing_covariates", missing_covariates, ["refuse", "drop", "impute"])
    formulas, is_compound = Formulas.of(covariates, varying, slopes), pd.api.types.is_list_like(subject)
    shared = data if isinstance(data, Shared) else None
    own, items = _lagged_names(formulas, response, shared)
    edits = Edits.of(subject if is_compound else (), where, blank, carry, missing)
    if is_compound and not edits.ids:
        raise DataError("subject= must name a column, or several; got none.")
    missing = () if isinstance(missing, Mapping) else missing_codes(missing)
    roles = {"subject": subject, "time": time, "response": response} | ({"trials": trials} if trials else {})
    dialect = Dialect(encoding, decimal, sheet)
    names = [x for x in formulas.columns if x not in items and (x not in own or x in formulas.variables)]
    ends, tiers = absorption.absorbing_labels(absorbing, trials), column_names("cluster", cluster)
    check_responses(formulas, own, items, _clash(ends, trials))
    loaded = load_columns(
        shared.table if shared else data,
        roles,
        names,
        dialect=dialect,
        factors=formulas.factors,
        wide=wide,
        edits=edits,
        missing=missing,
        clusters=tiers,
    )
    columns, notes = loaded.roles, loaded.notes
    notes += _lone_mark_notes(loaded, levels)
    used = [*names, *tiers, *loaded.edits.where, *(str(x.name) for x in (*loaded.ids, columns["time"]))]
    cdisc.require_one_measure(loaded.source_rows(~is_empty(columns["response"]).to_numpy()), used)
    labels, row, level, level_notes = _responses(loaded, levels, ends)
    absorbed = absorption.absorbing_places(ends, labels, loaded.codebooks["response"])
    answered = np.bincount(row, minlength=len(columns["time"])) > 0

    timed, named = ~is_empty(columns["time"]).to_numpy(), answered | ~has_no_id(columns["subject"])
    if (answered & ~timed).any():
        raise DataError(f"{locate(columns['time'], answered & ~timed)}. Every answered row needs a time.")
    all_times, who = np.full(len(timed), np.nan), np.full(len(timed), -1)
    positions = {name: x[loaded.position] for name, x in shared.levels.items()} if shared else {}
    needed = timed if origin else np.any([answered, *(x >= 0 for x in positions.values())], axis=0)
    timed, found, clock, time_notes = _needed_times(loaded, timed, needed, visits, date_order, zone)
    all_times[timed] = found
    source = loaded.source_rows(answered)
    cautions = qualtrics.cautions(source) + redcap.cautions(source, used) + cdisc.cautions(source, used)
    for part in loaded.ids:
        if (unnamed := answered & has_no_id(part)).any():
            raise DataError(
                " ".join([f"{locate(part, unnamed)}. Every answered row needs a subject.", *cautions])
            )
    subjects, who[named] = code_subjects(columns["subject"][named], loaded.is_text)
    if absorbed:
        loaded, later, end_notes = _ended(loaded, absorbed, row, level, who, all_times, subjects)
        row, level, level_notes = row[~later[row]], level[~later[row]], level_notes + end_notes
        answered, timed, who = answered & ~later, timed & ~later, np.where(later, -1, who)
    others, responses, heard = (
        Covariates(loaded, who, formulas, missing_covariates),
        (row, level),
        who[answered],
    )
    if absorbed and missing_covariates == "drop":
        ended = np.bincount(row, np.isin(level, absorbed), len(who)) > 0
        others = others.keeping_exits(answered, timed, ended, all_times)
    dropped, drop_notes = others.dropped(answered, timed)
    row, level, answered = row[~dropped[row]], level[~dropped[row]], answered & ~dropped
    if absorbed:
        absorption.require_risk(columns["response"].name, np.isin(level, absorbed), who[row], all_times[row])
    clusters, cluster_notes = code_clusters(loaded, who, answered, len(subjects))
    time_notes += stray_notes(columns["time"][answered], all_times[answered], who[answered], clock)
    start = None
    if origin is not None:
        one_of("origin", origin, ["subject"])
        start, timed = Origin.of(clock, who, all_times, len(subjects)), timed & named
        all_times[timed] = start.elapsed(all_times[timed], start.starts[who[timed]])
        clock = start.elapsed_clock
    times, position = all_times[answered], who[answered]
    notes += (
        time_notes + level_notes + drop_notes + _subject_notes(subjects, heard) + cluster_notes + cautions
    )
    notes += _replicate_notes(loaded, answered, position, times, subjects)

    sources = {name: str(column.name) for name, column in loaded.covariates.items()}
    fields: dict[str, Any] = {"covariates": covariates, "varying": varying, "slopes": slopes}
    fields |= {"sources": sources, "missing": missing_covariates}
    if others.needs_schedule(answered):
        calendars, given = others.calendars(
            answered, start.clock if start else clock, (date_order, zone), notes
        )
        if start and calendars.keys() & others.clocked:
            given[START] = start.starts[who]
        lagged = {name: positions[item.column] for name, item in items.items() if name not in own}
        given |= {name: np.where(x < 0, np.nan, x) for name, x in lagged.items()}
        schedule, place = others.schedule(timed & (who >= 0), answered, all_times, responses, given, notes)
        order = np.lexsort((place[row], level, all_times[row], who[row]))
        context = Context(subjects, labels, clock, others.clocked, calendars, own, items)
        design: Design | None = Design.scheduled(schedule, place[row[order]], context, **fields)
    else:
        table = others.table(answered, all_times, notes).iloc[
            (np.cumsum(answered) - 1)[row] if sources else []
        ]
        keys = [(x.cat.codes if is_factor(x) else x).to_numpy() for _, x in table.items()]
        order, design = np.lexsort((*keys, level, all_times[row], who[row])), None
        if sources:
            design = Design(**fields, table=table.iloc[order].reset_index(drop=True), clocked=others.clocked)
    row = row[order]
    panel = Panel(
        subjects=subjects,
        levels=labels,
        notes=(),
        columns={role: str(column.name) for role, column in columns.items()},
        clock=clock,
        origin=start,
        missing=loaded.missing,
        edits=loaded.edits,
        dialect=replace(dialect, sheet=None),
        grid=choose_grid(times, all_times[timed], clock, grid),
        has_free_grid=grid is None and len(np.unique(times)) > MOST_POOLED_TIMES,
        subject=who[row],
        level=level[order],
        row=loaded.position[row],
        time=all_times[row],
        design=design,
        x=design.matrix(design.table, all_times[row]) if design else np.empty((len(row), 0)),
        absorbing=absorbed,
        clusters=clusters,
    )
    return replace(panel, notes=(*notes, *_checked(panel), *transition_notes(panel)))


def code_responses(
    loaded: Columns, levels: Any
) -> tuple[tuple[Label, ...], np.ndarray, np.ndarray, list[str]]:
    """The levels; each observation's row and level; and notes."""
    column, book = loaded.roles["response"], loaded.codebooks["response"]
    missing = loaded.missing
    if "trials" in loaded.roles:
        return trial_levels(levels), *expand_counts(column, loaded.roles["trials"], [*missing, *book.missing])
    labels, level, notes = code_levels(column, levels, missing, book)
    return labels, np.flatnonzero(level >= 0), level[level >= 0], notes


def _responses(
    loaded: Columns, levels: Any, absorbing: Sequence[Label]
) -> tuple[tuple[Label, ...], np.ndarray, np.ndarray, list[str]]:
    """The same, where a label that is known to absorb need not fit in with the rest."""
    try:
        return code_responses(loaded, levels)
    except DataError:
        found, notes = absorption.levels_around(loaded, absorbing) if levels is None else (None, [])
        if found is None:
            raise
    labels, row, level, left_out = code_responses(loaded, found)
    return labels, row, level, [*dict.fromkeys(left_out + notes)]


def _ended(
    loaded: Columns,
    absorbing: Sequence[int],
    row: np.ndarray,
    level: np.ndarray,
    who: np.ndarray,
    times: np.ndarray,
    subjects: pd.Index,
) -> absorption.Ended:
    """One who seems to leave an absorbing level is often two people with one id, or two measurements."""
    by_row = np.full(len(who), -1)
    by_row[row] = level
    try:
        return absorption.end_at_absorption(loaded, absorbing, by_row, who, times)
    except DataError as error:
        message = str(error)
    require_one_each(loaded, who)
    notes = _replicate_notes(loaded, by_row >= 0, who[row], times[row], subjects)
    raise DataError(" ".join([message, *(note for note in notes if "where=" in note)]))


def _replicate_notes(
    loaded: Columns, answered: np.ndarray, position: np.ndarray, times: np.ndarray, subjects: pd.Index
) -> list[str]:
    counted = [str(loaded.roles[role].name) for role in ("response", "trials") if role in loaded.roles]
    ids, skipped = [str(x.name) for x in loaded.ids], [*counted, *map(str, loaded.visits)]
    return replicate_notes(
        loaded.source_rows(answered), position, times, subjects, ids, skipped, list(loaded.covariates)
    )


def _lone_mark_notes(loaded: Columns, levels: Any) -> list[str]:
    """A response that is "Y" or blank has lost its noes, or has had none."""
    column = loaded.roles["response"]
    if "trials" in loaded.roles or not (blank := lone_mark(column)):
        return []
    mark, (no,) = column[~is_empty(column)].iloc[0], blank.values()
    is_known = no != "no" or folded(mark) == "yes"
    both = f"levels={as_typed([no, label_from_text(str(mark))])}"
    message = (
        f"Every response in column {column.name!r} is {listing([mark])}, and the rest are blank. "
        f"If a blank means no, give blank={as_typed(blank)}{'' if is_known else f' and {both}'}."
    )
    if levels is None and not loaded.codebooks["response"].labels and column.dtype != "category":
        raise DataError(f"{message} If it means no answer, give the levels alone, as in {both}.")
    return [message]


def _needed_times(
    loaded: Columns, timed: np.ndarray, needed: np.ndarray, *options: Any
) -> tuple[np.ndarray, np.ndarray, Clock, list[str]]:
    """Which rows have times, and those. A visit that nobody answered, such as an enrolment, needs none."""
    try:
        return timed, *_times(loaded, timed, *options)
    except DataError:
        column = loaded.roles["time"]
        spare = timed & ~column.isin(column[needed].unique()).to_numpy()
        if loaded.visits or not spare.any() or kind_of(column[spare]) != "name":
            raise
    times, clock, notes = _times(loaded, timed & ~spare, *options)
    note = f"Gave no time to visits that hold no response: {listing(column[spare].unique())}."
    return timed & ~spare, times, clock, [*notes, note]


def _times(
    loaded: Columns, timed: np.ndarray, visits: Any, date_order: Any, zone: Any
) -> tuple[np.ndarray, Clock, list[str]]:
    """Value labels that are times outrank their codes: visit 3 may be "Week 10"."""
    column, book = loaded.roles["time"][timed], loaded.codebooks["time"]
    if loaded.visits and pd.api.types.is_list_like(visits) and not isinstance(visits, Mapping):
        if len(visits) != len(loaded.visits):
            raise DataError(f"visits= has {count(len(visits), 'time')} for {len(loaded.visits)} columns.")
        visits = dict(zip(loaded.visits, visits, strict=True))
    listed = visits if isinstance(visits, Mapping) else ()
    if (labelled := by_label(column, book)) is not None:
        with suppress(DataError):
            return parse_times(redcap.events(labelled, listed), date_order, zone, visits)
    times, clock, notes = parse_times(redcap.events(column, listed), date_order, zone, visits)
    notes += [book.zone_note] * bool(book.zone_note and zone is None)
    if book.labels and visits is None:
        shown = listing(f"{code} = {label}".replace(".0 =", " =") for code, label in book.labels.items())
        notes.append(f"Times are the codes of {column.name!r} ({shown}). For other times, give visits=.")
    return times, clock, notes


def _subject_notes(subjects: pd.Index, position: np.ndarray) -> list[str]:
    notes = []
    if len(silent := subjects.delete(np.unique(position))):
        notes.append(f"{count(len(silent), 'subject')} never answered ({listing(silent, most=3)}).")
    if alike := look_alikes(subjects):
        notes.append(f"Some ids look alike, and are kept as different subjects: {listing(alike)}.")
    return notes


def _lagged_names(
    formulas: Formulas, response: Any, shared: Shared | None
) -> tuple[tuple[str, ...], dict[str, Item]]:
    """The names in the formulas that stand for the response, and those that stand for an item."""
    inside = {name for derived in formulas.derived.values() for name in derived.columns}
    own = [x for x in formulas.columns if x in inside and (x == "response" or places_of([response], x))]
    # Columns may differ by letter case alone.
    own = [x for x in own if x in ("response", response) or x not in formulas.variables]
    known = list(shared.items.values()) if shared else []
    places = {name: places_of([item.column for item in known], name) for name in formulas.columns}
    return tuple(own), {name: known[found[0]] for name, found in places.items() if found}


def _clash(ends: Sequence[Label], trials: Any) -> str | None:
    """An option that a lag of the response does not go with, and why."""
    if ends:
        return "absorbing=, whose hazard depends on the last level already. Leave one of them out."
    return "trials=: a count of successes is not one response. Lag a column of shares." if trials else None


def _checked(panel: Panel) -> list[str]:
    """Refuse slopes and imputations that cannot be fitted. Gives the design's notes."""
    if not (design := panel.design):
        return []
    if len(sloped := design.columns.sloped):
        values = design.columns.fitted.values(design.table)[:, sloped]
        check_slopes([design.columns.names[k] for k in sloped], values, panel.subject)
    if design.unknowns:
        design.unknowns.recipe  # noqa: B018
    return derived_notes(design.derivation) if design.derivation else []
