"""What `at=` does to a table that has derived variables or imputed cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing
from lfpt.data.cells import folded
from lfpt.data.derivation import PLACE, PRESENT, Derivation, evaluated
from lfpt.data.parsing.derived import CALENDAR, Derived, hidden, key_of_text
from lfpt.data.schedule import as_floats


def canonical(setting: Any, derivation: Derivation) -> Any:
    """A setting with its derived variables named as the formulas have them, however they are spelt."""
    if not isinstance(setting, Mapping):
        return setting
    names, found = derivation.lookups.names, {}
    for name, value in setting.items():
        if isinstance(name, str) and name not in derivation.schedule.table:
            name = names.get(key_of_text(name), name)
        found[name] = _position(name, value, derivation) if name in derivation.lags else value
    return found


def with_values(table: pd.DataFrame, values: Mapping[str, pd.Series], derivation: Derivation) -> pd.DataFrame:
    """These rows with some variables set, each to one typed value. What a raw one gives follows it."""
    raw = pd.DataFrame({name: x.array for name, x in values.items() if name in derivation.schedule.table})
    cells, marks = {name: x.array for name, x in values.items()}, {}
    for name, derived in derivation.formulas.derived.items():
        if (
            name not in cells
            and derived.kind not in CALENDAR
            and not raw.columns.intersection(derived.columns).empty
        ):
            cells[name] = derivation.typed(name, _constant(derived, raw))
    for name in cells.keys() & derivation.formulas.derived.keys():
        marks[hidden("set", name)] = 1
        if name in derivation.lags:
            marks[hidden("state", name)] = PRESENT
    names = [*cells, *(hidden("usual", name) for name in cells)]
    certain = [PLACE, *(hidden(role, name) for name in names for role in ("cell", "mean"))]
    changed = {name: x.repeat(len(table)) for name, x in cells.items()}
    return table.assign(**changed, **marks, **{name: -1 for name in certain if name in table})


def _constant(derived: Derived, raw: pd.DataFrame) -> np.ndarray:
    """A variable's value if its columns are the same on every row."""
    if others := [name for name in derived.columns if name not in raw]:
        raise DataError(
            f"{derived.name} reads {listing(others)} too. Set that as well, or set {derived.name}."
        )
    if "within" in derived.kinds:
        return np.zeros(1)
    expression = derived.root.expression
    return evaluated(expression, raw[list(derived.columns)]) if expression else as_floats(raw[derived.column])


def _position(name: str, value: Any, derivation: Derivation) -> Any:
    """A response whose lag is a number is set by its position on the scale, or by a label that is text."""
    lag = derivation.lags[name]
    if not (levels := derivation.scale(lag)) or derivation.labels(lag) or not pd.api.types.is_scalar(value):
        return value
    places = {folded(label): place for place, label in enumerate(levels) if isinstance(label, str)}
    position = places.get(folded(value), value)
    if isinstance(position, int | float | np.number | np.bool_) and not 0 <= position <= len(levels) - 1:
        raise DataError(
            f"{name} is a position among the levels {listing(levels)}, from 0 to {len(levels) - 1}; "
            f"got {value}."
        )
    return position
