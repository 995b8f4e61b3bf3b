"""`blank=` and `carry=`: values for empty cells."""

from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing, locate
from lfpt.data.cells import is_empty
from lfpt.data.editing.edits import as_typed, plain
from lfpt.data.editing.matching import as_cell, cell_key, distinct
from lfpt.data.formats.source import Codebook
from lfpt.data.parsing.labels import Label, label_from_text

# What a column's one value has for its opposite. Any other mark, such as "x", has "no".
OPPOSITES: dict[str, Label] = {"y": "N", "t": "F", "true": False, "1": 0, "checked": "Unchecked"}
NEGATIVES = (0.0, "n", "no", "f", "unchecked")


def blanks(column: pd.Series) -> np.ndarray:
    """The cells that hold nothing. `NA` and its like count only in a column that has no emptier cell."""
    nothing = (column.isna() | column.astype(object).isin([""])).to_numpy()
    return nothing if nothing.any() else is_empty(column).to_numpy()


def filled(column: pd.Series, cells: np.ndarray, values: Any) -> pd.Series:
    """A copy with these values in those cells. A new category is the lowest, as no is."""
    if not cells.any():
        return column
    result = column.astype(object).to_numpy(copy=True)
    result[cells] = values
    if isinstance(column.dtype, pd.CategoricalDtype):
        known = list(column.dtype.categories)
        new = [value for value in pd.unique(result[cells]) if value not in known]
        levels = pd.Index([*new, *known], object)
        return pd.Series(pd.Categorical(result, levels, column.dtype.ordered), column.index, name=column.name)
    return pd.Series(result, column.index, object, column.name)


def lone_mark(column: pd.Series) -> dict[str, Label] | None:
    """For a column of blanks and one mark such as "Y", the `blank=` that makes the blanks no."""
    empty = is_empty(column).to_numpy()
    marks = distinct(column[~empty])[1] if empty.any() else []
    keys = {cell_key(mark) for mark in marks[:3]}
    if len(keys) != 1 or len(marks) > 2 or keys & {*NEGATIVES}:
        return None
    if isinstance(key := keys.pop(), float) and key != 1:
        return None
    return {str(column.name): OPPOSITES.get(str(label_from_text(str(marks[0]))).casefold(), "no")}


def carried(
    column: pd.Series, book: Codebook, absent: np.ndarray, ids: np.ndarray, kept: np.ndarray, known: pd.Series
) -> tuple[pd.Series, np.ndarray]:
    """The column with each subject's one value in their `absent` cells that are `kept`; and which those are.

    The value comes from their kept rows, or else from their others, or else is the `known` one by their id.
    """
    places, cells = distinct(column)
    keys = np.append(pd.factorize(np.array([*map(cell_key, cells)], object))[0], -1)[places]
    rows = pd.DataFrame({"id": ids, "key": keys, "kept": kept})
    wanting = absent & kept & (ids != "")
    donors = rows[~absent & rows["id"].isin(ids[wanting]).to_numpy()]
    donors = donors[donors["kept"] == donors.groupby("id")["kept"].transform("any")]
    donors = donors.drop_duplicates(["id", "key"])
    if len(several := donors["id"][donors["id"].duplicated()]):
        who = several.iloc[0]
        own = listing(map(plain, column.iloc[donors.index[donors["id"] == who]]))
        raise DataError(
            f"{locate(column, wanting & (ids == who))}, and subject {who!r} has several values to "
            f"carry there: {own}. carry= is for one value to a subject. Mend those, or fill the empty cells."
        )
    known = known[known.index.isin(ids[wanting])]
    spelt = {value: as_cell(value, column, book) for value in known.unique()}
    values = {name: spelt[value] for name, value in known.items()}
    values |= dict(zip(donors["id"], column.iloc[donors.index], strict=True))
    wanting &= rows["id"].isin(list(values)).to_numpy()
    return filled(column, wanting, np.array([values[name] for name in ids[wanting]], object)), wanting


def advice_on_empty(column: pd.Series, answered: np.ndarray, ids: np.ndarray, can_be_no: bool = True) -> str:
    """The options that would fill a covariate's empty cells on the answered rows."""
    empty, name, ways = is_empty(column).to_numpy(), str(column.name), []
    values = pd.Series(distinct(column)[0][~empty]).groupby(ids[~empty]).nunique()
    lacking = pd.unique(ids[empty & answered])
    if (values <= 1).all() and values.index.isin(lacking).any():
        ways.append(f"carry={as_typed(name)} gives each subject's one value to their other rows.")
    elif len(none := [each for each in lacking if each not in values.index]) and (values <= 1).all():
        ways.append(f"No row has it for {count(len(none), 'subject')} ({listing(none, most=3)}).")
    if can_be_no and (blank := lone_mark(column)):
        ways.append(f"If a blank means no, give blank={as_typed(blank)}.")
    is_optional = "=" in "".join(ways)
    return " ".join([*ways, "Otherwise fill" if is_optional else "Fill", "those cells, or drop those rows."])
