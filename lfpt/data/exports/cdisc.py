"""CDISC's ADaM and SDTM stack measurements in one column, add derived rows, and number their sites."""

import json
import re
from collections.abc import Collection

import pandas as pd

from lfpt._util.messages import DataError, count, listing, shortened
from lfpt.data.cells import as_text, folded, is_empty

# The columns that say what a row measures: ADaM's parameter, or a domain's test, as QSTESTCD.
MEASURE = re.compile(r"(param)(?:cd|n)?|([a-z]{2}test)(?:cd)?")
IDENTIFIER = re.compile(r"siteid|invid|sitegr\d+n?|region\d+n")
SUBJECTS = {"usubjid", "subjid"}


def require_one_measure(answered: pd.DataFrame, named: Collection[str]) -> None:
    """Refuse to pool parameters, unless the call has `named` their column in some option."""
    header = [folded(name) for name in answered.columns]
    found = {
        place: each[1] or each[2] for place, name in enumerate(header) if (each := MEASURE.fullmatch(name))
    }
    chosen = {stem for place, stem in found.items() if header[place] in map(folded, named)}
    for place in sorted(found, key=lambda place: not header[place].endswith("cd")):
        is_standard = header[place] == "paramcd" or (SUBJECTS & {*header} and header[place] != found[place])
        if is_standard and found[place] not in chosen and len(values := _values(answered.iloc[:, place])) > 1:
            name = answered.columns[place]
            first = json.dumps({str(name): shortened(values[0])}, ensure_ascii=False)
            raise DataError(
                f"Column {name!r} has {listing(values)}: the responses are of {len(values)} different "
                f"measurements. Choose one, as in where={first}. "
                "To pool some, list them there."
            )


def cautions(answered: pd.DataFrame, named: Collection[str]) -> list[str]:
    """Point out rows that were imputed or copied, which would be fitted as if they had been seen."""
    header = [folded(name) for name in answered.columns]
    if (
        "dtype" not in header
        or "dtype" in map(folded, named)
        or not {*header} & {*SUBJECTS, "paramcd", "aval"}
    ):
        return []
    column = answered.iloc[:, header.index("dtype")]
    if not (kinds := _values(column)):
        return []
    return [
        f"Column {column.name!r} marks {count((~is_empty(column)).sum(), 'response')} as derived, "
        f'not observed ({listing(kinds)}). To leave them out, give where={{"{column.name}": ""}}.'
    ]


def is_identifier(name: object) -> bool:
    """Whether a column's numbers are names, as those of sites are."""
    return bool(IDENTIFIER.fullmatch(folded(name)))


def _values(column: pd.Series) -> list[str]:
    texts = {as_text(cell).strip(): None for cell in column[~is_empty(column)]}
    return list({folded(text): text for text in texts if text}.values())
