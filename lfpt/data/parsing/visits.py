"""Visits that are known by name: "Week 2" and "Week 10" to 2 and 10."""

import re
from collections import Counter

import pandas as pd

from lfpt._util.messages import DataError, listing, locate

NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
UNIT = re.compile(r"(?<![a-z])(hour|day|wk|week|month|year)(?![a-z])")
BASELINE = re.compile(r"\D*baseline\D*")
WAY_OUT = 'Give each visit its time, as in visits={"Baseline": 0, "Month 3": 13}.'


def number_visits(column: pd.Series, texts: pd.Series, known: str | None) -> tuple[pd.Series, str, list[str]]:
    """Each folded name's number; the pattern that all share, such as "week #"; and notes.

    Names that come after a fit must have its pattern, the `known` one.
    """
    names = sorted(texts.unique())
    parts = {name: pieces for name in names if len(pieces := NUMBER.split(name)) > 1}
    readings = [_read(parts, place, known) for place in range(1, max(map(len, parts.values()), default=0), 2)]
    # Of several numbers in a name, the time is the one that leaves the rest of the names alike.
    times, pattern = max(reversed(readings), key=lambda each: len(each[0]), default=({}, known or ""))
    last = sorted(times, key=times.__getitem__)[-1:]
    notes = [f"Read the visit {name!r} as {times[name]:g}, and the others likewise." for name in last]
    if UNIT.search(pattern) and 0 not in times.values() and (first := [*filter(BASELINE.fullmatch, names)]):
        times[first[0]] = 0.0
        notes.append(f"Read the visit {first[0]!r} as 0.")
    if (wrong := ~texts.isin(list(times))).any():
        like = (
            f"like {listing([*times][:1] or [pattern])}"
            if pattern
            else "a number, a date or a numbered visit"
        )
        raise DataError(f"{locate(column, wrong)}, which is not {like}. {WAY_OUT}")
    if not known and len(times) > 1 and len({int(time) for time in times.values()}) == 1:
        raise DataError(f"In {listing(names)} the full stop may be a decimal point or not. {WAY_OUT}")
    return texts.map(times).astype(float), pattern, notes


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
