"""When two responses are the same level."""

import math
import re
from typing import Any

from lfpt.data.cells import folded

Label = bool | int | float | str
Key = float | str

# "1,000" is left out: it may be a thousand.
DECIMAL_COMMA = re.compile(r"(?![+-]?[1-9]\d{0,2},\d{3}$)[+-]?\d+,\d+")
CODED_LABEL = re.compile(r"[\[(]?([+-]?\d+(?:\.\d+)?) ?[-=:.)\]_] ?([^\d\s].*)")
COUNTED = re.compile(r"([+-]?\d+)\+? (\D+)")


def key_of(cell: Any) -> Key:
    """A cell's value if it is a number, and otherwise its folded text."""
    text = folded(cell)
    try:
        number = float(text.replace(",", ".") if DECIMAL_COMMA.fullmatch(text) else text)
    except ValueError:
        return text
    return number + 0.0 if math.isfinite(number) and "_" not in text else text


def label_from_text(text: str) -> Label:
    """A level as typed in a file or on the command line: a number if it is one."""
    key = key_of(text)
    if isinstance(key, str):
        return text.strip()
    return int(key) if key.is_integer() and abs(key) < 2**53 else key


def leading_code(text: str) -> float | None:
    """The 1 of "1 - Never", "1. Never" or "(1) Never"."""
    match = CODED_LABEL.fullmatch(folded(text))
    return float(match[1]) if match and isinstance(key_of(text), str) else None
