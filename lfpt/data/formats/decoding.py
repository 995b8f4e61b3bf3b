"""Bytes to text."""

import codecs
import re
from pathlib import Path

from lfpt._util.messages import DataError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
WAY_OUT = 'Name its encoding, as in encoding="cp1251" or "shift_jis", or save it as CSV in UTF-8.'
# Western text has its accents one or two at a time, within words that are otherwise ASCII.
ACCENTS = re.compile(rb"[\x80-\xff]+")
WESTERN = re.compile(
    rb"(?<![\x80-\xff])[\x80-\xff](?![\x80-\xff])|(?<=[A-Za-z])[\x80-\xff]{2}(?![\x80-\xff])"
)
LEAST_WESTERN_SHARE = 0.8
# Text has none of these, and other files soon do.
CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")
# Programs with fields of a fixed width fill them up with NULs.
PADDING = re.compile(r"""(?<!\0)\0++(?=[,;\t| "\r\n]|\Z)""")


def decode(raw: bytes, encoding: str | None, path: Path) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be inferred. What the bytes show outranks `encoding`."""
    text, notes = _decode(raw, encoding, path)
    if "\0" not in text:
        return text, notes
    trimmed = PADDING.sub("", text)
    is_padded = "\0" not in trimmed
    line = (text if is_padded else trimmed).partition("\0")[0].count("\n") + 1
    if not is_padded:
        raise DataError(
            f"Line {line} of '{path}' has a NUL byte before other text, so the file may be damaged there. "
            "Export it again, or delete that byte."
        )
    return trimmed, [*notes, f"Dropped NUL bytes from the ends of cells, first in line {line}."]


def _decode(raw: bytes, encoding: str | None, path: Path) -> tuple[str, list[str]]:
    marked = next((name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    marked = marked or _unmarked_utf16(raw)
    if (
        marked is None
        and encoding is None
        and b"\0" in raw
        and (CONTROLS.search(raw) or not raw.strip(b"\0"))
    ):
        raise DataError(f"'{path}' is not a CSV file, nor of another kind that lfpt reads. Save it as CSV.")
    try:
        return raw.decode(marked or "utf-8"), []
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    if marked:
        raise DataError(f"Line {line} of '{path}' is not valid {marked}: the file is damaged or cut short.")
    if encoding is not None:
        return _decode_as(raw, encoding, path), []
    if not _is_western(raw):
        raise DataError(
            f"Line {line} of '{path}' is not UTF-8, and the file does not say what it is. {WAY_OUT}"
        )
    text = _decode_as(raw, "cp1252", path)
    sample = re.findall(r"[A-Za-z]{0,12}[^\x00-\x7f]\w{0,12}", text)[0]
    return text, [f"Read the file as Windows-1252. If {sample!r} is misspelt, give encoding=."]


def check_encoding(encoding: object) -> None:
    """Check the option."""
    try:
        "a".encode(encoding)  # type: ignore[arg-type]
    except (LookupError, TypeError, ValueError):
        raise DataError(f'encoding= must name an encoding, such as "cp1250"; got {encoding!r}.') from None


def _decode_as(raw: bytes, encoding: str, path: Path) -> str:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"Line {line} of '{path}' is not {encoding} text. {WAY_OUT}") from None


def _unmarked_utf16(raw: bytes) -> str | None:
    """Separators and digits put a zero in every other byte."""
    even, odd = raw[:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) < min(len(raw), 4096) / 8 or min(even, odd) >= max(even, odd) / 10:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_western(raw: bytes) -> bool:
    """Whether Windows-1252 suits the bytes. It would garble a file that is UTF-8 in part."""
    if not raw.decode("utf-8", "ignore").isascii():
        return False
    return len(WESTERN.findall(raw)) >= LEAST_WESTERN_SHARE * len(ACCENTS.findall(raw))
