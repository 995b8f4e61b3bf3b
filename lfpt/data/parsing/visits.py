"""Visits that are known by name: "Week 2" and "Week 10" to 2 and 10."""

import re
from collections import Counter

import pandas as pd

from lfpt._util.messages import DataError, listing, locate
from lfpt.data.cells import as_text
from lfpt.data.parsing.advice import MOST_SHOWN, as_filter, quoted
from lfpt.data.parsing.visit_kinds import COUNTS_BACK, CYCLE_AND_DAY, UNIT, is_baseline, what_it_is

NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
WAY_OUT = 'Give each visit its time, as in visits={"Baseline": 0, "Month 3": 13}.'
# Longer text, or text with more numbers, is no name of a visit.
LONGEST_NAME, MOST_NUMBERS = 1_000, 20


def number_visits(column: pd.Series, texts: pd.Series, known: str | None) -> tuple[pd.Series, str, list[str]]:
    """Each folded name's number; the pattern that all share, such as "week #"; and notes.

    Names that come after a fit must have its pattern, the `known` one.
    """
    names = [name for name in sorted(texts.unique()) if len(name) <= LONGEST_NAME]
    parts = {name: pieces for name in names if 0 < len(pieces := NUMBER.split(name)) // 2 <= MOST_NUMBERS}
    times, pattern = _read_best(parts, known)
    # "Unscheduled 1" and its fellows may outnumber the planned visits.
    if len(times) < len(parts) and (planned := {k: x for k, x in parts.items() if not what_it_is(k)}):
        times, pattern = _read_best(planned, known)
    last = sorted(times, key=times.__getitem__)[-1:]
    notes = [f"Read the visit {name!r} as {times[name]:g}, and the others likewise." for name in last]
    first = sorted((name for name in names if is_baseline(name, pattern)), key=len)
    if UNIT.search(pattern) and 0 not in times.values() and first:
        times[first[0]] = 0.0
        notes.append(f"Read the visit {first[0]!r} as 0.")
    if not texts.isin(list(times)).all():
        raise _refusal(column, texts, times, pattern, is_later=bool(known))
    if not known and len(times) > 1 and len({time // 1 for time in times.values()}) == 1:
        raise DataError(f"In {listing(names)} the full stop may be a decimal point or not. {WAY_OUT}")
    if not known and len(times) > 1 and COUNTS_BACK.search(pattern) and min(times.values()) >= 0:
        raise DataError(
            f"In column {column.name!r}, {listing(names)} may count backwards. Give each visit its time, "
            f"as in visits={{{quoted(last[0])}: {-times[last[0]]:g}, ...}}."
        )
    return texts.map(times).astype(float), pattern, notes


def _refusal(
    column: pd.Series, texts: pd.Series, times: dict[str, float], pattern: str, is_later: bool
) -> DataError:
    """Name the visits that have no time, and the ways to give them one or to leave them out."""
    wrong = ~texts.isin(list(times))
    like = f"like {listing([*times][:1] or [pattern])}" if pattern else "a number, a date or a numbered visit"
    start = f"{locate(column, wrong)}, which is not {like}."
    if is_later:
        return DataError(f"{start} Name the visits as in the data that were fitted, or give numbers.")
    if column.index.name == "place":
        return DataError(f"{start} {WAY_OUT}")
    if CYCLE_AND_DAY.match(name := texts[wrong].iloc[0][:LONGEST_NAME]):
        return DataError(
            f"{start} A cycle and a day make a time only with the length of a cycle. Use a column of study "
            'days, or give each visit its day, as in visits={"Cycle 1 Day 8": 8, "Cycle 2 Day 1": 22}.'
        )
    spelt = {text: as_text(cell) for text, cell in zip(texts, column, strict=True)}
    # Where each name has a pattern of its own, as "Nov-22" and "Dec-22" do, none shows what its number is.
    numbered = [name for name in spelt if NUMBER.search(name) and not what_it_is(name[:LONGEST_NAME])]
    if not times or len(times.keys() & {*numbered}) == 1 < len(numbered):
        blanks = [f"{quoted(name)}: ..." for name in list(spelt.values())[:MOST_SHOWN]]
        mapping = ", ".join(blanks + ["..."] * (len(spelt) > MOST_SHOWN))
        return DataError(
            f"{start} Give each visit its time, as a number or a date, with visits={{{mapping}}}."
        )
    pairs = [f"{quoted(spelt[text])}: {times[text]:g}" for text in sorted(times, key=times.__getitem__)]
    pairs += [f"{quoted(spelt[text])}: ..." for text in texts[wrong].unique()]
    mapping = ", ".join(pairs[:MOST_SHOWN] + ["..."] * (len(pairs) > MOST_SHOWN))
    cause = f" It looks like {what}." if (what := what_it_is(name)) else ""
    return DataError(
        f"{start}{cause} Keep the other visits alone with {as_filter(column, ~wrong)}, or give each visit "
        f"its time with visits={{{mapping}}}."
    )


def _read_best(parts: dict[str, list[str]], known: str | None) -> tuple[dict[str, float], str]:
    """Of several numbers in a name, the time is the one that leaves the rest of the names alike."""
    readings = [_read(parts, place, known) for place in range(1, max(map(len, parts.values()), default=0), 2)]
    return max(reversed(readings), key=lambda each: len(each[0]), default=({}, known or ""))


def _read(parts: dict[str, list[str]], place: int, known: str | None) -> tuple[dict[str, float], str]:
    """The numbers at one place, of the names that have the known pattern or else the commonest."""
    split = {
        name: ("".join(pieces[:place]), float(pieces[place]), "".join(pieces[place + 1 :]))
        for name, pieces in parts.items()
        if place < len(pieces)
    }
    # In "week-2" a dash joins, unless other names do without it. In "day -7" it is a sign.
    joins = "-#" in known if known else all(re.search(r"\w-$", before) for before, _, _ in split.values())
    found = {}
    for name, (before, number, after) in split.items():
        is_negative = before.endswith("-") and not joins and not before.endswith(" - ")
        pattern = _words(before.removesuffix("-")) + ("-#" if joins else " #") + " " + _words(after)
        if re.search(r"[^\W\d_]", pattern):
            found[name] = pattern.strip(), -number if is_negative else number
    usual = known or next(iter(Counter(pattern for pattern, _ in found.values()).most_common(1)), ("",))[0]
    return {name: number for name, (pattern, number) in found.items() if pattern == usual}, usual


def _words(text: str) -> str:
    """Text without its punctuation, its plurals, or the ending of "2nd"."""
    text = re.sub(r"^(st|nd|rd|th)\b", "", text)
    return " ".join(re.sub(r"(?<=[a-z]{2})s$", "", word) for word in re.findall(r"[^\W_]+", text))
