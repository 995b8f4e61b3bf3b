"""Rows that may not be one subject's one measurement, and the column that shows it."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from lfpt._util.messages import count, listing
from lfpt.data.cells import folded
from lfpt.data.editing.edits import as_typed, plain
from lfpt.data.editing.sheet import trimmed
from lfpt.data.exports import redcap
from lfpt.data.parsing.times import kind_of

# A column that counts a subject's repeats confirms that they are replicates.
COUNTER = re.compile(
    r"(.*[ _.])?(rep|repl|replicate|replication|repeat|repetition|trial|instance|beep|prompt|occasion"
    r"|attempt)([ _.]?(id|no|nr|num|number))?"
)
# Nobody belongs to several of these; and one who changes arms has them in turn.
PLACE = re.compile(
    r"(site|cent(er|re)|clinic|hospital|country|study)([ _.]?(id|no|code|name))?|.*access.group"
)
GROUP = re.compile(r"(study[ _.]?)?(arm|group|cohort)(cd|[ _.]?(id|no|code))?|trt\d*[pa]|school|class")
# One subject has several of these by design.
PERIOD = re.compile(r"(a|study[ _.]?|treatment[ _.]?)?(period|phase)(c|n|[ _.]?(id|no))?")
WITHIN = re.compile(r"eye|ear|side|hand|rater|reader|observer|item|param(cd|n)?|task|stimulus")
# How seldom a column that has nothing to do with the repeats may tell them apart.
CHANCE, LEAST_Z = 0.02, 4


def replicate_notes(
    rows: pd.DataFrame,
    subject: np.ndarray,
    times: np.ndarray,
    subjects: pd.Index,
    ids: Sequence[str],
    skipped: Collection[str],
    modelled: Collection[str],
) -> list[str]:
    """`rows` has each answer's row of the source. `ids` name its subject, and `skipped` its response.

    Nothing is amiss if a column that is `modelled` tells the rows apart by design, as in a crossover.
    """
    cell = pd.DataFrame({"subject": subject, "time": times}).groupby(["subject", "time"]).ngroup().to_numpy()
    places = [k for k, name in enumerate(rows.columns) if str(name) not in (*ids, *skipped)]
    places = [k for k in places if not COUNTER.fullmatch(folded(rows.columns[k]))]
    notes, repeats = [], len(cell) - cell.max() - 1
    if repeats:
        notes.append(f"Kept {count(repeats, 'row')} with another row's subject and time, as replicates.")
        scores = {k: _separation(cell, _codes(rows.iloc[:, k])) for k in places}
        places = [k for k in places if not (scores[k] > 0 and _is_finer_time(rows.iloc[:, k], times))]
        if best := sorted((k for k in places if scores[k] > 0), key=lambda k: -scores[k]):
            names, used = [folded(rows.columns[k]) for k in best], {*map(folded, modelled)}
            if any(map(PERIOD.fullmatch, names)) and used & {*names}:
                return notes
            if names[0] in used and WITHIN.fullmatch(names[0]):
                return notes
            others = [rows.columns[k] for k in best[1:]]
            return [
                *notes,
                _note(rows.iloc[:, best[0]], cell, subjects[subject], ids, " at one time", others),
            ]
    # A file whose ids come round again may be several files, one under another.
    is_stacked = np.count_nonzero(np.diff(subject)) >= len(np.unique(subject))
    periods = [_codes(rows.iloc[:, k]) for k in places if PERIOD.fullmatch(folded(rows.columns[k]))]
    for place in places:
        name = folded(rows.columns[place])
        if not PLACE.fullmatch(name) and any(_is_set_by(rows.iloc[:, place], subject, x) for x in periods):
            continue
        is_place, is_group = bool(PLACE.fullmatch(name)), bool(GROUP.fullmatch(name))
        if (is_place or is_group or is_stacked) and _splits(
            rows.iloc[:, place], subject, times, is_place, is_group
        ):
            return [*notes, _note(rows.iloc[:, place], subject, subjects[subject], ids, "", [])]
    return notes


def _codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column, use_na_sentinel=False)[0]
    except (TypeError, NotImplementedError):  # Its cells are lists.
        return pd.factorize(column.astype(object).map(str))[0]


def _pairs(codes: np.ndarray) -> float:
    sizes = np.unique(codes, return_counts=True)[1].astype(float)
    return float(sizes @ (sizes - 1) / 2)


def _separation(cell: np.ndarray, codes: np.ndarray) -> float:
    """How much more often than by chance the rows of one subject and time differ in a column, or 0."""
    chance = _pairs(codes) / (len(codes) * (len(codes) - 1) / 2)
    if not 0 < chance < 1:
        return 0.0
    pairs, ties = _pairs(cell), _pairs(cell * (codes.max() + 1) + codes)
    z = (pairs * chance - ties) / np.sqrt(pairs * chance * (1 - chance))
    is_whole = ties <= 0.1 * pairs * chance and (1 - chance) ** pairs < CHANCE
    return float(z) if is_whole or z > LEAST_Z else 0.0


def _is_finer_time(column: pd.Series, times: np.ndarray) -> bool:
    """Whether a column only says when each replicate was given. REDCap's events say in which arm."""
    if redcap.event_of(column.iloc[0]):
        return False
    codes = _codes(column)
    is_nested = len(pd.DataFrame({"code": codes, "time": times}).drop_duplicates()) == codes.max() + 1
    return (is_nested and np.ptp(times) > 0) or kind_of(trimmed(column).dropna()) in ("date", "duration")


def _is_set_by(column: pd.Series, subject: np.ndarray, period: np.ndarray) -> bool:
    """Whether a subject has one value of a column in each period."""
    found = pd.DataFrame({"subject": subject, "period": period, "code": _codes(column)}).drop_duplicates()
    return not found.duplicated(["subject", "period"]).any()


def _splits(
    column: pd.Series, subject: np.ndarray, times: np.ndarray, is_place: bool, is_group: bool
) -> bool:
    """Whether many ids have several of a column's values, and unless it is a place, over the same times."""
    codes = _codes(column)
    is_in_blocks = np.count_nonzero(np.diff(codes)) == codes.max() and 4 * codes.max() < len(codes)
    if not codes.any() or not (is_place or is_group or is_in_blocks):
        return False
    filled = (column.notna() & (column.astype(object).map(str) != "")).to_numpy()
    spans = pd.Series(times[filled]).groupby([subject[filled], codes[filled]]).agg(["min", "max"])
    spans = spans.sort_values("min")
    before = spans["max"].groupby(level=0).shift()
    split = before.notna() if is_place else spans["min"] < before
    return split.groupby(level=0).any().sum() >= max(2, len(np.unique(subject)) / 3)


def _note(
    column: pd.Series, group: np.ndarray, subjects: pd.Index, ids: Sequence[str], when: str, others: list
) -> str:
    distinct = pd.DataFrame({"group": group, "code": _codes(column)}).drop_duplicates()
    first = distinct["group"][distinct["group"].duplicated()].iloc[0]
    two = distinct.index[distinct["group"] == first][:2]
    values = [plain(cell if pd.api.types.is_scalar(cell) else str(cell)) for cell in column.iloc[two]]
    name, lines = str(column.name), " and ".join(map(str, column.index[two]))
    return (
        f"Subject {listing(subjects[two[:1]])} has two values of {name!r}{when}: {listing(values)} "
        f"({column.index.name}s {lines}). "
        + f"Such rows differ in {listing(others, 3)} too. " * bool(others)
        + f"If ids start again in each {name!r}, give subject={as_typed([name, *ids])}. " * ("" not in values)
        + f"If they are different measurements, choose one, as in where={as_typed({name: values[0]})}."
    )
