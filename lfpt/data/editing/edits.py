"""The options that edit a table, checked, and in the form in which a fit remembers them."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, shortened
from lfpt.data.parsing.labels import Label
from lfpt.data.parsing.levels import missing_codes


@dataclass(frozen=True)
class Edits:
    """The columns of a compound id, and the options `where`, `blank`, `carry` and `missing` by column."""

    ids: tuple[str, ...] = ()
    where: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    blank: dict[str, Label] = field(default_factory=dict)
    carry: tuple[str, ...] = ()
    missing: dict[str, tuple[Label, ...]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, ids: Any = (), where: Any = None, blank: Any = None, carry: Any = None, missing: Any = None
    ) -> "Edits":
        """From the options of `read`, or from a saved fit's JSON."""
        codes = missing.items() if isinstance(missing, Mapping) else ()
        return cls(
            column_names("subject", ids),
            {name: _values(name, x) for name, x in _by_column("where", where, '{"PARAMCD": "ITCH"}').items()},
            {name: _filler(name, x) for name, x in _by_column("blank", blank, '{"CRIT1FL": "N"}').items()},
            column_names("carry", carry),
            {str(name): missing_codes(x) for name, x in codes},
        )

    @property
    def columns(self) -> list[str]:
        """Every column that is named."""
        return [*self.ids, *self.where, *self.blank, *self.carry, *self.missing]

    @property
    def choices(self) -> str:
        """Text that is the same for the same options in any order. Missing codes show in the data alone."""
        where = {name: sorted(map(repr, values)) for name, values in self.where.items()}
        return json.dumps(
            asdict(self) | {"where": where, "carry": sorted(self.carry), "missing": {}}, sort_keys=True
        )


def as_typed(value: Any) -> str:
    """An option's value as a user would type it in Python."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_typed(str(name))}: {as_typed(x)}" for name, x in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_typed, value)) + "]"
    value = shortened(plain(value))
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def plain(value: Any) -> Label:
    """A cell as JSON can hold it. A blank is ""."""
    if pd.isna(value):
        return ""
    value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float) else str(value).strip()


def _by_column(option: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise DataError(f"{option}= must give values by column, as in {option}={example}; got {given!r}.")
    return {str(name): x for name, x in (given or {}).items()}


def column_names(option: str, given: Any) -> tuple[str, ...]:
    """Check an option that names one column or several."""
    names = () if given is None else [given] if isinstance(given, str) else given
    is_list = pd.api.types.is_list_like(names, allow_sets=option == "carry") and not isinstance(
        names, Mapping
    )
    if not is_list or not all(map(pd.api.types.is_scalar, names := list(names))):
        raise DataError(f"{option}= must be a column, or a list of columns; got {given!r}.")
    return tuple(map(str, names))


def _values(name: str, given: Any) -> tuple[Label, ...]:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if isinstance(given, Mapping) or not values or not all(map(pd.api.types.is_scalar, values)):
        raise DataError(f"where= must give {name!r} a value, or a list of one or more; got {given!r}.")
    return tuple(dict.fromkeys(map(plain, values)))


def _filler(name: str, given: Any) -> Label:
    if not pd.api.types.is_scalar(given) or plain(given) == "":
        raise DataError(f'blank= must give {name!r} one value, such as "N" or 0; got {given!r}.')
    return plain(given)
