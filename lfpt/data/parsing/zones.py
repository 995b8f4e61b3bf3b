"""Time zones, and the ways that a timestamp names its own: "+02:00", "CEST", "Europe/Paris"."""

import datetime
import re
import zoneinfo
from collections.abc import Collection
from functools import cache

import pandas as pd

# By their hours from UTC. Where two regions share one, it is the wider known.
ABBREVIATIONS = {
    name: hours
    for hours, names in {
        -10: "hst",
        -9: "akst",
        -8: "pst akdt",
        -7: "mst pdt",
        -6: "mdt",
        -5: "est cdt",
        -4: "edt",
        -3.5: "nst",
        -3: "adt brt",
        -2.5: "ndt",
        0: "z ut utc gmt wet",
        1: "cet mez met bst west wat",
        2: "cest mesz mest eet sast cat",
        3: "eest msk eat idt",
        5: "pkt",
        7: "wib",
        8: "awst hkt sgt",
        9: "jst kst",
        9.5: "acst",
        10: "aest",
        10.5: "acdt",
        11: "aedt",
        12: "nzst",
        13: "nzdt",
    }.items()
    for name in names.split()
}
# These are far apart in different countries. The summer time beside one settles it.
SHARED = {"cst": {"cdt": -6}, "ast": {"adt": -4}, "ist": {"idt": 2, "gmt": 1}}
EXAMPLES = (
    "America/Chicago",
    "America/Mexico_City",
    "America/Halifax",
    "America/Puerto_Rico",
    "Asia/Kolkata",
)
REGIONS = {
    "et": "America/New_York",
    "ct": "America/Chicago",
    "mt": "America/Denver",
    "pt": "America/Los_Angeles",
}
OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?):?(\d\d)?")
# A zone as folded text has it. A name after an offset adds nothing to it.
WRITTEN = (
    r"(?P<offset>(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?)(?: ?(?:[a-z]{2,5}|\([^()]+\)|\[[^\[\]]+\]))?"
    r"|[\[(]?(?P<name>z|[a-z]{2,5}|[a-z]+(?:/[a-z_-]+){1,2})[\])]?"
)


def is_zone(name: object) -> bool:
    """Whether pandas knows a zone by this name."""
    try:
        return isinstance(name, str) and pd.Timestamp(0).tz_localize(name) is not None
    except (LookupError, ValueError, OSError):
        return False


def is_known(written: str) -> bool:
    """Whether this is a zone's name or one of its usual abbreviations."""
    return any(written in names for names in (ABBREVIATIONS, SHARED, REGIONS)) or written in _names()


def offset_of(written: str, shown: str, others: Collection[str], zone: str | None) -> str | None:
    """The offset in ISO form, if it is certain, of a zone whose clocks showed this date and time.

    `others` are the zones of the whole column. An abbreviation is first looked for in the user's `zone`.
    """
    if offset := OFFSET.fullmatch(written):
        return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}"
    if "/" in written or written in REGIONS:
        found = _readings(shown, REGIONS.get(written) or _names().get(written))
        return _iso(found[0][1]) if len({hours for _, hours in found}) == 1 else None
    choices = [hours for name, hours in _readings(shown, zone) if name == written]
    choices += [hours for partner, hours in SHARED.get(written, {}).items() if partner in others]
    choices += [ABBREVIATIONS[written]] if written in ABBREVIATIONS else []
    return _iso(choices[0]) if choices else None


def way_out(written: str, shown: str, zone: str | None) -> str:
    """What to do about a zone whose offset is not certain."""
    if zone is not None:
        return f"The clocks of {zone} did not show it then. Give another zone=, or delete it from the times."
    for example in EXAMPLES:
        if written in dict(_readings(shown, example)):
            return f'Give the zone whose clocks those are, as in zone="{example}", or write the offset.'
    return 'Give the zone whose clocks those are with zone=, or write the offset, as in "-06:00".'


def _readings(shown: str, zone: str | None) -> list[tuple[str, float]]:
    """A zone's abbreviation and offset at a time. Where its clocks change, the two readings differ."""
    if zone is None:
        return []
    try:
        naive, info = datetime.datetime.fromisoformat(shown), zoneinfo.ZoneInfo(zone)
    except (LookupError, ValueError):
        return []
    times = [naive.replace(tzinfo=info, fold=fold) for fold in (0, 1)]
    return [
        (str(t.tzname()).lower(), (t.utcoffset() or datetime.timedelta()).total_seconds() / 3600)
        for t in times
    ]


def _iso(hours: float) -> str:
    whole, minutes = divmod(round(abs(hours) * 60), 60)
    return f"{'-' if hours < 0 else '+'}{whole:02}:{minutes:02}"


@cache
def _names() -> dict[str, str]:
    return {name.casefold(): name for name in zoneinfo.available_timezones() if "/" in name}
