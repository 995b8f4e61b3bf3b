"""Later rows of a joint fit, as each of its items reads them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lfpt.data.derivation import Item
from lfpt.data.later_schedule import item_levels
from lfpt.data.panel import Panel
from lfpt.data.rows import Rows, _load, read_later


def read_item_rows(
    panels: Mapping[str, Panel], data: Any, wanted: str
) -> tuple[dict[str, tuple[Rows, np.ndarray]], pd.Index]:
    """For the wanted item and each that some row answers, the rows and their levels or -1; and their index.

    A row's answers are later rows' lags. The wanted item's are nothing more.
    """
    rows, index, _ = read_later(panels[wanted], data, None, knows_response=True)
    found = {wanted: (rows, np.full(len(index), -1))}
    others = {name: Item(x.columns["response"], x.levels, x.missing) for name, x in panels.items()}
    del others[wanted]
    with warnings.catch_warnings():  # They would be those of the first reading.
        warnings.simplefilter("ignore", UserWarning)
        for name, item in others.items():
            level = item_levels(_load(panels[name], data, ["subject", "time"], None, [item]), item)
            if np.any(level >= 0):
                found[name] = read_later(panels[name], data, None, knows_response=True)[0], level
    return found, index
