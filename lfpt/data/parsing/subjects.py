"""The subject column to labels and positions."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, locate
from lfpt.data.cells import as_text

# An integer that prints back as it was typed and fits 64 bits, so that "007" and "7" stay apart.
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def has_no_id(column: pd.Series) -> np.ndarray:
    """Which rows name no subject."""
    return (column.isna() | column.astype(object).isin([""])).to_numpy()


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
    """The ids that differ only in letter case, Unicode form, a ".0", or punctuation at an end."""
    plain = subjects.map(lambda label: unicodedata.normalize("NFKC", str(label)).casefold().strip(".,;:'\" "))
    plain = plain.map(lambda text: " ".join(text.removesuffix(".0").split()))
    alike = plain.duplicated(keep=False)
    return [label for _, label in sorted(zip(plain[alike], subjects[alike], strict=True))]
