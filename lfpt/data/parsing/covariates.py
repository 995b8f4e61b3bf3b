"""Covariate columns as numbers or factors, and the values that a user gives for them later."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing, locate
from lfpt.data.cells import as_numbers, as_text, is_empty
from lfpt.data.exports import cdisc
from lfpt.data.parsing.labels import key_of
from lfpt.data.parsing.level_order import is_usual_missing_code
from lfpt.data.parsing.subjects import look_alikes
from lfpt.data.parsing.times import kind_of

# Text with more values than this, each with a digit, is more likely a measurement than a factor.
MOST_NUMBERED_LEVELS = 12


def type_column(column: pd.Series, as_factor: bool, is_typed: bool) -> tuple[pd.Series, list[str]]:
    """Numbers, or else a factor whose levels are text; and notes. No cell is empty.

    `as_factor` if `C(...)` wraps it. A table `is_typed` if it could have held these cells as numbers.
    """
    numbers, texts = as_numbers(column), column.astype(object).map(as_text)
    is_number = np.isfinite(numbers) & ~texts.isin(["True", "False"])
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = set(texts)
        return _factor(texts, [text for text in map(as_text, column.dtype.categories) if text in used]), []
    if is_number.all():
        return _whole_if(as_factor, numbers), likely_missing(numbers) + (
            [] if as_factor else _likely_codes(column, numbers, is_typed)
        )
    if is_number.any() and not as_factor:
        raise DataError(
            f"{locate(column, ~is_number)}, and numbers elsewhere. Mend those cells, or write "
            f"C({_quoted(column.name)}) if all are the levels of a factor."
        )
    if not as_factor and (kind_of(column) == "date" or column.dtype.kind == "m"):
        raise DataError(
            f"Column {column.name!r} holds {listing(texts.unique(), most=3)}. Make a covariate of them as "
            f"numbers, or write C({_quoted(column.name)}) for a factor."
        )
    texts = _spelt_as(texts, sorted(set(texts)))
    levels = sorted(set(texts))
    alike = look_alikes(pd.Index(levels))
    notes = []
    if alike:
        notes.append(f"Some values of {column.name!r} look alike, and are kept apart: {listing(alike)}.")
    if not as_factor and len(levels) > MOST_NUMBERED_LEVELS and texts.str.contains(r"\d").all():
        notes.append(
            f"Column {column.name!r} holds text such as {levels[0]!r}, so it is a factor of "
            f"{len(levels)} levels. If it is a measurement, write the numbers alone."
        )
    return _factor(texts, levels), notes


def likely_missing(numbers: pd.Series) -> list[str]:
    """Point out a value like -99 or 999 that lies farther from the rest than they spread."""
    values = np.unique(numbers)
    for value, rest in (values[0], values[1:]), (values[-1], values[:-1]):
        if len(rest) > 1 and is_usual_missing_code(value) and np.abs(rest - value).min() > np.ptp(rest):
            where = locate(numbers, numbers == value)
            return [f"{where}, which is fitted as a number but looks like a missing code."]
    return []


def _likely_codes(column: pd.Series, numbers: pd.Series, is_typed: bool) -> list[str]:
    """Point out whole numbers that are more likely names. With two of them, a factor is the same."""
    cells = column.unique()
    if numbers.nunique() < 3 or (numbers % 1 != 0).any():
        return []
    is_text = all(isinstance(cell, str) for cell in cells)
    is_padded = is_text and any(re.match(r"0\d", cell) for cell in cells)
    if not (is_padded or (is_text and is_typed) or cdisc.is_identifier(column.name)):
        return []
    return [
        f"Column {column.name!r} holds codes ({listing(cells, most=3)}), and is fitted as one number. "
        f"If each value names a group, write C({_quoted(column.name)})."
    ]


def type_like(column: pd.Series, fitted: pd.Series, as_factor: bool) -> pd.Series:
    """Further values of a covariate, typed as the fitted ones. A level that was not fitted is refused."""
    _require_filled(column)
    if is_factor(fitted):
        known = fitted.cat.categories
        values = _as_levels(column, known)
    else:
        known, values = np.unique(fitted), as_numbers(column)
        if (wrong := ~np.isfinite(values)).any():
            raise DataError(f"{_found(column, wrong)}, but that covariate holds numbers.")
    if (is_factor(fitted) or as_factor) and (unseen := ~values.isin(known)).any():
        raise DataError(f"{_found(column, unseen)}, a level that the fit never saw. It has {listing(known)}.")
    return _factor(values, known) if is_factor(fitted) else _whole_if(as_factor, values)


def type_loosely(column: pd.Series, fitted: pd.Series, as_factor: bool) -> pd.Series:
    """The same, with NaN for whatever that would refuse."""
    if is_factor(fitted):
        values = _as_levels(column, fitted.cat.categories)
        return _factor(values.where(values.isin(fitted.cat.categories)), fitted.cat.categories)
    values = as_numbers(column)
    return values.where(values.isin(np.unique(fitted)) if as_factor else np.isfinite(values))


def setting_columns(option: str, setting: Any, names: list[str]) -> dict[str, pd.Series]:
    """An option such as `at={"treatment": "a"}`, as columns of one cell."""
    if not isinstance(setting, Mapping) or not all(map(pd.api.types.is_scalar, setting.values())):
        raise DataError(
            f'{option} must give covariates one value each, as in {{"arm": "b"}}; got {setting!r}.'
        )
    if unknown := [name for name in setting if name not in names]:
        known = f"The covariates that can be set are {listing(names)}." if names else "The fit has none."
        raise DataError(f"{option} names {listing(unknown)}, which is no covariate to set. {known}")
    index = pd.Index([option], name="option")
    return {name: pd.Series([value], index, object, name) for name, value in setting.items()}


def is_factor(column: pd.Series) -> bool:
    """Whether a typed column holds levels."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def _as_levels(column: pd.Series, known: pd.Index) -> pd.Series:
    """Cells as text, each in the spelling of its level if it has one."""
    values = column.astype(object).map(as_text)
    values = values.where(values.isin(known), _spelt_as(values, known))
    truths = {level.casefold(): level for level in known if level.casefold() in ("true", "false")}
    values = values.map(lambda text: text if text in known else truths.get(text.casefold(), text))
    if column.dtype.kind in "iuf":  # As a number, the level "01" is 1.
        keys = [key_of(level) for level in known]
        levels = {key: level for key, level in zip(keys, known, strict=True) if keys.count(key) == 1}
        values = values.map(lambda text: levels.get(key_of(text), text))
    return values


def _spelt_as(texts: pd.Series, levels: Iterable[str]) -> pd.Series:
    """An accent may be part of its letter or follow it. Each text takes the form of its level, or is kept."""
    forms = {unicodedata.normalize("NFC", level): level for level in levels}
    spelt = {text: forms.get(unicodedata.normalize("NFC", text), text) for text in texts.unique()}
    return texts.map(spelt)


def _require_filled(column: pd.Series) -> None:
    if (empty := is_empty(column)).any():
        raise DataError(
            f"{_found(column, empty)}: a covariate cannot be missing. Fill those cells, or drop those rows."
        )


def _found(column: pd.Series, wrong: Any) -> str:
    if column.index.name == "option":
        return f"{column.index[0]} gives {column.name!r} the value {column.iloc[0]!r}"
    return locate(column, wrong)


def _factor(texts: pd.Series, levels: Any) -> pd.Series:
    return pd.Series(pd.Categorical(texts, pd.Index(levels, object)), texts.index, name=texts.name)


def _whole_if(as_factor: bool, numbers: pd.Series) -> pd.Series:
    """Codes become integers, so that their effects are named "[T.2]" and not "[T.2.0]"."""
    return numbers.astype(np.int64) if as_factor and (numbers % 1 == 0).all() else numbers


def _quoted(name: Any) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"
