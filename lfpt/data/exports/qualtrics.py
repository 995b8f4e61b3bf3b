"""Qualtrics puts each question's text, and then an `ImportId`, in rows under the header."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from lfpt._util.messages import count, listing
from lfpt.data.cells import as_text, folded

IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
ZONE = re.compile(r'"timeZone"\s*:\s*"([\w/+-]+)"')
# Columns in which every response has a digit, and the text of a question has none.
DATED = ("startdate", "enddate", "recordeddate")
OWN_COLUMNS = (*DATED, "responseid", "progress", "finished", "duration (in seconds)", "distributionchannel")
# The legacy export heads these columns V1 to V10, and names them in the row below.
LEGACY_NAMES = (
    "ResponseID",
    "ResponseSet",
    "Name",
    "ExternalDataReference",
    "EmailAddress",
    "IPAddress",
    "Status",
    "StartDate",
    "EndDate",
    "Finished",
)
LEGACY_CODE = re.compile(r"V\d+")
# A response's `Status`, as a code and as text, if no participant gave it.
NOT_REAL = ("1", "2", "8", "9", "survey preview", "survey test", "spam")


def other_names(header: Sequence[Any]) -> tuple[str, ...]:
    """The names that a legacy header stands for."""
    return LEGACY_NAMES if [str(cell) for cell in header[:10]] == [f"V{k}" for k in range(1, 11)] else ()


def tidy(frame: pd.DataFrame, wanted: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """Without the rows that are not responses, and with a legacy export's names unless V8 is asked for."""
    top = [[as_text(cell) for cell in row] for row in frame.head(2).to_numpy(object)]
    header, asked = [folded(name) for name in frame.columns], {folded(name) for name in wanted}
    if not top:
        return frame, []
    below = {
        folded(cell) for name, cell in zip(frame, top[0], strict=True) if LEGACY_CODE.fullmatch(str(name))
    }
    is_legacy = len(below & {*OWN_COLUMNS}) > 1
    dates = [cell for name, cell in zip(header, top[0], strict=True) if name in DATED]
    has_questions = len({*header} & {*OWN_COLUMNS}) > 1 and bool(dates) and all(map(_is_words, dates))
    imports = [place for place, row in enumerate(top) if any(map(IMPORT_ID.match, row))]
    if not (skipped := imports[-1] + 1 if imports else int(is_legacy or has_questions)):
        return frame, []
    if is_legacy:
        names = [
            cell if LEGACY_CODE.fullmatch(str(name)) and folded(name) not in asked else name
            for name, cell in zip(frame, top[0], strict=True)
        ]
        frame = frame.set_axis(names, axis=1)
    lines = f"{frame.index.name} {listing(frame.index[:skipped])}"
    note = f"Skipped the rows that Qualtrics puts under the header ({lines})."
    used = [cell for name, cell in zip(header, top[skipped - 1], strict=True) if name in asked]
    if zone := ZONE.search(" ".join(used)):
        note += f" They say that its dates are in {zone[1]}."
    return frame.iloc[skipped:], [note]


def cautions(answered: pd.DataFrame) -> list[str]:
    """Point out previews, tests and spam."""
    header = [folded(name) for name in answered.columns]
    if "status" not in header or "responseid" not in header:
        return []
    column = answered.iloc[:, header.index("status")]
    status = column.astype(object).map(as_text)
    unreal = status.map(folded).isin(NOT_REAL)
    if not unreal.any() or unreal.all():
        return []
    real = ", ".join(f'"{value}"' for value in status[~unreal].unique())
    return [
        f"Qualtrics marks {count(unreal.sum(), 'response')} as previews, tests or spam. "
        f'To leave them out, give where={{"{column.name}": [{real}]}}.'
    ]


def _is_words(cell: str) -> bool:
    return cell not in ("nan", "NaT", "None", "NA", "<NA>") and bool(re.fullmatch(r"\D+", cell))
