"""Numbers as people write them, with decimal commas and thousands grouped, to numbers as Python does."""

import re

import pandas as pd

from lfpt._util.messages import DataError, locate
from lfpt.data.cells import EMPTY_MARKS, PLAIN
from lfpt.data.formats.source import Table

SPACERS = " \xa0\u202f\u2009'"
# By decimal mark.
NUMERALS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{group}{SPACERS}]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
SAMPLED_ROWS = 1_000
WAY_OUT = 'Give the decimal mark with decimal="." or decimal=",".'


def plain_numbers(column: pd.Series, decimal: str | None, table: Table) -> tuple[pd.Series, list[str]]:
    """Respell a column that is mostly numbers, and note a choice. Other columns come back as they are.

    "1,234" is settled by the rest of its column, then by the file's other columns, or else refused.
    """
    texts = {cell for cell in column if isinstance(cell, str)} - {*EMPTY_MARKS}
    found = {text: readings for text in texts if (readings := _readings(text))}
    if 2 * len(found) <= len(texts):
        return column, []
    marks = {mark for mark in decimal or NUMERALS if all(mark in readings for readings in found.values())}
    if not marks:
        wrong = [text for text, readings in found.items() if (decimal or ".") not in readings]
        cause = f"but decimal={decimal!r}" if decimal else "but a decimal point elsewhere"
        raise DataError(f"{locate(column, column.isin(wrong))}, {cause}. Write all its numbers one way.")
    mark, notes = max(marks), []
    unsure = [text for text, readings in found.items() if len({readings[each] for each in marks}) > 1]
    if unsure:
        shown, where = _mark_of(table), locate(column, column.isin(unsure))
        if shown is None and "," in unsure[0]:
            raise DataError(f"{where}, which may be a fraction or thousands. {WAY_OUT}")
        mark = shown or "."
        if mark == "," or "," in unsure[0] or (shown is None and table.separator == ";"):
            notes.append(f"{where}, read with {mark!r} as the decimal mark. If that is wrong, give decimal=.")
    plain = {text: readings[mark] for text, readings in found.items() if readings[mark] != text}
    if plain:
        column = column.astype(object).map(
            lambda cell: plain.get(cell, cell) if isinstance(cell, str) else cell
        )
    return column, notes


def _readings(text: str) -> dict[str, str]:
    """The plain spelling under each decimal mark that the text allows."""
    text = text.translate(PLAIN)
    return {
        mark: re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".")
        for mark, numeral in NUMERALS.items()
        if numeral.fullmatch(text)
    }


def _mark_of(table: Table) -> str | None:
    """The decimal mark that a text file's columns of numbers show, if they agree."""
    shown = set()
    for _, column in table.frame.head(SAMPLED_ROWS).items() if table.separator else ():
        readings = [_readings(text) for text in set(column) - {*EMPTY_MARKS}]
        marks = [mark for mark in NUMERALS if all(mark in each for each in readings)]
        # Between commas, a quoted "1,2" is as likely a list of choices.
        if len(marks) == 1 and marks != [table.separator]:
            shown.add(marks[0])
    return shown.pop() if len(shown) == 1 else None
