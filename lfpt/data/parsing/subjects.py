"""The subject column to labels and positions."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, locate
from lfpt.data.cells import as_text

# An integer that prints back as it was typed and fits 64 bits, so that "007" and "7" stay apart.
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# A slash parts the columns of a compound id, unless it has a backslash before it.
JOIN = re.compile(r"(?<!\\)/")
NUMERAL = re.compile(r"[+-]?\d+(\.\d*)?")


def has_no_id(column: pd.Series) -> np.ndarray:
    """Which rows name no subject."""
    return (column.isna() | column.astype(object).isin([""])).to_numpy()


def id_texts(column: pd.Series) -> np.ndarray:
    """Each row's id as text, or ""."""
    places, cells = pd.factorize(column.astype(object))
    return np.array([*map(as_text, cells), ""], object)[places]


def joined_ids(columns: Sequence[pd.Series]) -> pd.Series:
    """One id, such as "701/12", from several columns. A row that lacks a part has none."""
    if len(columns) == 1:
        return columns[0]
    ids = [
        "/".join(part.replace("\\", "\\\\").replace("/", "\\/") for part in parts) if all(parts) else ""
        for parts in zip(*map(id_texts, columns), strict=True)
    ]
    return pd.Series(ids, columns[0].index, object, "/".join(str(column.name) for column in columns))


def respelt_ids(
    ids: np.ndarray, columns: Sequence[pd.Series], known: Iterable[str]
) -> tuple[np.ndarray, dict[str, list[str]]]:
    """The ids from these columns, as the `known` ones are spelt; and any new ones that are like those.

    A column of numbers has lost any zeros in front, so its 1 is the "01" that is known, if only one is.
    """
    known = dict.fromkeys(known)
    if not known or not (new := [name for name in pd.unique(ids) if name and name not in known]):
        return ids, {}
    are_numbers = [not any(isinstance(cell, str) for cell in column.unique()) for column in columns]

    def value(name: str) -> tuple[str, ...]:
        parts = JOIN.split(name) if len(columns) > 1 else [name]
        return tuple(
            _unpadded(x) if is_number else x for x, is_number in zip(parts, are_numbers, strict=False)
        )

    by_value: dict[tuple[str, ...], list[str]] = {}
    by_look: dict[str, list[str]] = {}
    for name in known:
        by_value.setdefault(value(name), []).append(name)
        by_look.setdefault(_roughly(name), []).append(name)
    same = {name: found[0] for name in new if len(found := by_value.get(value(name), [])) == 1}
    alike = {name: by_look[_roughly(name)] for name in new if name not in same and _roughly(name) in by_look}
    return np.array([same.get(name, name) for name in ids], object), alike


def code_subjects(column: pd.Series, from_text_file: bool) -> tuple[pd.Index, np.ndarray]:
    """The sorted subject labels, and each row's position among them.

    Labels are integers where the column holds integers (or, in a file, text that is just that), else text.
    """
    if (missing := has_no_id(column)).any():
        raise DataError(f"{locate(column, missing)}. Every answered row needs a subject.")
    cells = column.astype(object)
    texts = [as_text(cell) for cell in cells]
    typed_as_text = not from_text_file and any(isinstance(cell, str) for cell in cells)
    integers = not typed_as_text and all(PLAIN_INTEGER.fullmatch(text) for text in set(texts))
    labels, positions = np.unique(
        np.array(texts, dtype=np.int64 if integers else object), return_inverse=True
    )
    return pd.Index(labels, dtype=labels.dtype), positions


def find_subjects(known: pd.Index, cells: Iterable[Any]) -> np.ndarray:
    """Each id's position among the known ones, or -1. The number 7 and the text "7" are one id."""
    places = {as_text(label): place for place, label in enumerate(known)}
    return np.array([-1 if pd.isna(cell) else places.get(as_text(cell), -1) for cell in cells], int)


def look_alikes(subjects: pd.Index) -> list[str]:
    """The ids that differ only in letter case, Unicode form, zeros in front, a ".0", or a stray stop."""
    plain = subjects.map(_looks)
    alike = plain.duplicated(keep=False)
    return [label for _, label in sorted(zip(plain[alike], subjects[alike], strict=True))]


def _looks(label: Any) -> str:
    text = unicodedata.normalize("NFKC", str(label)).casefold().strip(".,;:'\" ")
    return re.sub(r"(?<![\d.,])0+(?=\d)", "", " ".join(text.removesuffix(".0").split()))


def _roughly(name: str) -> str:
    return _unpadded(_looks(name))


def _unpadded(text: str) -> str:
    """A numeral as a number would be written."""
    if not NUMERAL.fullmatch(text):
        return text
    text = re.sub(r"^(-?)\+?0*(?=\d)", r"\1", text)
    return text.rstrip("0").rstrip(".") if "." in text else text
