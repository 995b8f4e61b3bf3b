"""`where=`: the rows to keep."""

from collections.abc import Collection, Mapping

import numpy as np

from lfpt._util.messages import DataError, count, listing
from lfpt.data.editing.edits import plain
from lfpt.data.editing.matching import distinct, holding, holds
from lfpt.data.editing.sheet import Sheet
from lfpt.data.parsing.labels import Label, key_of

Where = Mapping[int, tuple[Label, ...]]


def passing(sheet: Sheet, where: Where, ids: Collection[int]) -> np.ndarray:
    """Which rows meet every condition. `ids` are the places of the columns that name the subject."""
    kept = np.ones(len(sheet), bool)
    for place, values in where.items():
        kept &= holds(sheet[place], sheet.book(place), values, place in ids)
    return kept


def selection_notes(sheet: Sheet, where: Where, ids: Collection[int], kept: np.ndarray) -> list[str]:
    """Say how many rows were kept, and which values no row has. A filter that keeps none is refused."""
    notes = []
    for place, values in where.items():
        found = holding(sheet[place], sheet.book(place), values, place in ids)
        if absent := [value for value, cells in zip(values, found, strict=True) if not cells.any()]:
            notes.append(
                f"where= finds no row whose {sheet.name(place)!r} is {listing(absent)}. "
                f"That column holds {listing(_shown(sheet, place), most=20)}."
            )
            if len(absent) == len(values):
                whole = ", ".join(map(str, values))
                if len(values) > 1 and holds(sheet[place], sheet.book(place), [whole]).any():
                    notes[-1] += f" Put quotes round a value with a comma: '{sheet.name(place)}=\"{whole}\"'."
                raise DataError(notes[-1])
    conditions = described({sheet.name(place): values for place, values in where.items()})
    if where and not kept.any():
        raise DataError(f"where= keeps nothing: each value is in some row, but in none {conditions}.")
    return [f"Kept {kept.sum():,} of {count(len(kept), 'row')}, where {conditions}."] * bool(where) + notes


def described(where: Mapping[str, tuple[Label, ...]]) -> str:
    """The conditions in words."""
    return " and ".join(
        f"{name!r} is {'blank' if values == ('',) else 'one of ' * (len(values) > 1) + listing(values)}"
        for name, values in where.items()
    )


def with_synonyms(sheet: Sheet, place: int, values: tuple[Label, ...]) -> tuple[Label, ...]:
    """The values with their codes and labels, since later rows may have either and no codebook."""
    labels = sheet.book(place).labels
    if not labels or any(isinstance(key_of(label), float) for label in labels.values()):
        return values
    cells = distinct(sheet[place][holds(sheet[place], sheet.book(place), values)])[1]
    names = [plain(name) for cell in cells if cell in labels for name in (cell, labels[cell])]
    return tuple(dict.fromkeys([*values, *names]))


def _shown(sheet: Sheet, place: int) -> list[Label]:
    labels = sheet.book(place).labels
    return list(dict.fromkeys(plain(labels.get(cell, cell)) for cell in sheet[place].astype(object).unique()))
