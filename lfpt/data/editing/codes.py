"""Whether a code in `missing=` means missing in a time or a covariate too. Day 9 may well be day 9."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lfpt._util.messages import locate
from lfpt.data.cells import is_empty
from lfpt.data.editing.edits import as_typed
from lfpt.data.editing.matching import cell_key, distinct, holding
from lfpt.data.formats.source import Codebook
from lfpt.data.parsing.labels import Label

# Among values that are never negative, a code this low is no value. -1 may be.
HIGHEST_NEGATIVE_CODE = -7
# A positive code that the column lacks could be a later row's value, such as a time to forecast, below this.
LEAST_UNSEEN_CODE = 999


def codes_in(
    column: pd.Series, book: Codebook, codes: Sequence[Label], ids: np.ndarray | None = None
) -> tuple[tuple[Label, ...], list[str]]:
    """The codes that cannot be values of this column, and a note on each that may be either.

    For the time, `ids` are the rows' subjects: a small number that most of them have is a planned visit.
    """
    found = dict(zip(codes, holding(column, book, codes), strict=True))
    others = column[~np.any([is_empty(column), column.isin(book.missing), *found.values()], axis=0)]
    keys = [cell_key(cell) for cell in distinct(others)[1]]
    rest = np.unique([key for key in keys if isinstance(key, float)])
    taken, notes, is_factor = [], [], ids is None and 2 * len(rest) < len(keys)
    for code, cells in found.items():
        number = cell_key(code)
        if is_factor and isinstance(code, str) and not isinstance(number, float) and _is_word(code):
            notes += [_note(column, cells, code, "it may be a level")] if cells.any() else []
        elif not isinstance(number, float):
            taken.append(code)
        elif not cells.any() and 0 <= number < LEAST_UNSEEN_CODE:
            continue
        elif 2 * len(rest) <= len(keys):
            taken += [code] * (bool(keys) or ids is None)
        elif not rest[0] <= number <= rest[-1]:
            gap = np.abs(rest - number).min()
            is_far = gap > max(np.ptp(rest), 1) or (number <= HIGHEST_NEGATIVE_CODE and rest[0] >= 0)
            # A dose of 0 lies far from the others, and so does the -1 of a covariate that is -1 or 1.
            is_far = is_far and (ids is not None or not (number == 0 or (number == -1 and [*rest] == [1])))
            is_planned = ids is not None and abs(number) < 77 and 2 * len({*ids[cells]}) > len({*ids})
            if is_far and not is_planned:
                taken.append(code)
            elif cells.any() and not is_planned and gap > np.diff(rest).max(initial=1):
                notes.append(
                    _note(
                        column, cells, code, "it may be one" if number in (0, -1) else "it is near the others"
                    )
                )
    return tuple(taken), notes


def _is_word(code: str) -> bool:
    """Words such as "Unknown" are often levels of a factor, and marks such as "." are not."""
    return any(letter.isalpha() for letter in code)


def _note(column: pd.Series, cells: np.ndarray, code: Label, reason: str) -> str:
    return (
        f"{locate(column, cells)}, which is in missing=, but is read as a value, since {reason}. If it is a "
        f"code there too, give missing= by column, with {as_typed({column.name: [code]})} among them."
    )
