"""A contrast under a grid of shifts in each arm's dropouts, and where its conclusion changes."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError
from lfpt.analysis.arms import Shift
from lfpt.analysis.contrasts import Contrast
from lfpt.analysis.dropout import changed_shares, check_shifts
from lfpt.analysis.measures import Estimand

USUAL_SHIFTS = np.arange(-4.0, 5.0)
MOST_SHIFTS = 101


def wanted_shifts(shifts: Any) -> list[np.ndarray]:
    """The option `shifts=`, as each arm's: ascending, and with 0."""
    if shifts is None:
        return [USUAL_SHIFTS] * 2
    values = list(shifts) if pd.api.types.is_list_like(shifts) else []
    is_pair = len(values) == 2 and all(map(pd.api.types.is_list_like, values))
    pair = [list(each) for each in values] if is_pair else [values] * 2
    if not all(0 < len(each) <= MOST_SHIFTS for each in pair):
        raise DataError(
            f"shifts= must be a list of 1 to {MOST_SHIFTS} log odds, such as [-2, -1, 1, 2], "
            "or a pair of such lists for the arms a and b."
        )
    check_shifts("shifts=", pair[0] + pair[1])
    return [np.union1d(np.array(each, float), [0.0]) + 0.0 for each in pair]


def conclusions(table: pd.DataFrame, null: float) -> pd.Series:
    """1 where a row's interval is above the value for no difference, -1 where below, and 0 where across."""
    return 1 * (table["lower"] > null) - (table["upper"] < null)


def tipping_table(contrast: Contrast, estimand: Estimand, shifts: list[np.ndarray]) -> pd.DataFrame:
    """`shift_a`, `shift_b`, the estimand's columns, `changed` and `tipping`."""
    of_a, of_b = shifts
    _, firsts, seconds = changed_shares(contrast, ([*map(Shift.by, of_a)], [*map(Shift.by, of_b)]))
    at_random = estimand.table(contrast.first, contrast.second)
    pairs = product(zip(of_a, firsts, strict=True), zip(of_b, seconds, strict=True))
    parts = {
        (x, y): estimand.table(first, second) if x or y else at_random for (x, first), (y, second) in pairs
    }
    table = pd.concat(parts, names=["shift_a", "shift_b", None]).reset_index([0, 1]).reset_index(drop=True)
    side = conclusions(table, estimand.scale.null).to_numpy().reshape(len(of_a), len(of_b), -1)
    changed = side != side[of_a == 0, of_b == 0]
    tipping = np.zeros(changed.shape, bool)
    for outwards in np.flatnonzero(of_a >= 0), np.flatnonzero(of_a <= 0)[::-1]:
        tipping[outwards] |= changed[outwards] & (changed[outwards].cumsum(axis=0) == 1)
    return table.assign(changed=changed.ravel(), tipping=tipping.ravel())
