"""The levels and their order, where the user has not given them."""

import json
import re
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, listing, locate, shortened
from lfpt.data.parsing.labels import COUNTED, Key, Label, key_of, label_from_text, leading_code
from lfpt.data.parsing.non_answers import non_answers

MOST_UNDECLARED_LEVELS = 20
KNOWN_PAIRS = (("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("unchecked", "checked"))
# An undeclared code this many usual steps from its neighbour is more likely "missing" than a level.
FAR_GAP = 4
USUAL_MISSING_CODES = re.compile(r"-[789]|-?(77+|88+|9+[6789])")
TIME_UNITS = re.compile(r"\b(sec|min|hour|day|week|month|year)")


class Found(NamedTuple):
    """The levels, lowest first; the key by which cells find each; and notes."""

    levels: tuple[Label, ...]
    keys: list[Key]
    notes: list[str]


def found_levels(answers: pd.Series) -> Found:
    """Numbers, a pair such as no and yes, or labels that start with their number. Never the alphabet."""
    labels: dict[Key, Label] = {}
    for text, is_truth in sorted({(str(cell), isinstance(cell, bool | np.bool_)) for cell in answers}):
        labels.setdefault(key_of(text), text == "True" if is_truth else label_from_text(text))
    # Labels that all start with their code are in its order.
    codes = {key: _code(key) for key in labels}
    if is_ordered := None not in codes.values():
        labels = {key: labels[key] for key in sorted(labels, key=lambda key: codes[key] or 0)}
    _refuse_no_answers(answers, labels, is_ordered)
    _check_count(answers, labels)
    if pair := _known_pair(labels):
        return Found(tuple(labels[key] for key in pair), pair, [])
    numbers = _numbers(answers, labels)
    keys = sorted(labels, key=numbers.__getitem__)
    return Found(
        tuple(labels[key] for key in keys), keys, _check_gaps(answers, {key: numbers[key] for key in keys})
    )


def labelled_levels(answers: pd.Series, names: dict[Key, str]) -> Found:
    """A file's value labels, in the order of their codes. Those of the scale that nobody chose stay."""
    used = {key_of(cell) for cell in answers.unique()}
    if any(isinstance(code, str) for code in used):
        return found_levels(answers)
    codes = _scale(cast(set[float], used), names)
    labels: dict[Key, Label] = {code: label_from_text(names.get(code, str(code))) for code in codes}
    _refuse_no_answers(answers, labels, is_ordered=True)
    _check_count(answers, labels)
    by_name = {key_of(label): code for code, label in labels.items()}
    if len(by_name) < len(labels):
        raise DataError(
            f"Several codes of column {answers.name!r} have one label: {listing(labels.values(), most=20)}. "
            f"Give the codes, lowest first, with levels={codes}."
        )
    keys = [by_name[name] for name in _known_pair(by_name)] or list(labels)
    notes = _check_gaps(answers, {code: code for code in codes})
    if not _known_pair(by_name) and all(isinstance(name, str) and name[:1].isalpha() for name in by_name):
        warning = "The file's codes put the labels in alphabetical order. If that is wrong, give levels=."
        notes += [warning] if list(by_name) == sorted(by_name) else []
    return Found(tuple(labels[key] for key in keys), keys, notes)


def ordered_levels(answers: pd.Series, categories: Sequence[Any]) -> tuple[list[Any], list[str]]:
    """An ordered factor's categories, without those at its ends that mean no answer; and notes."""
    used = {key_of(cell) for cell in answers.unique()}
    keys, flags = [key_of(each) for each in categories], non_answers(categories, is_ordered=True)
    levels = [place for place, flag in enumerate(flags) if not flag] or [len(flags)]
    # Whoever put "Don't know" between "No" and "Yes" meant it as a level, as with "Skipped" < "Taken".
    inside = range(2) if len(flags) == 2 else range(levels[0], min(levels[-1] + 1, len(flags)))
    _refuse(answers, {key: categories[k] for k, key in enumerate(keys) if k not in inside and key in used})
    numbers = np.sort([key for key in keys if isinstance(key, float)])
    if len(numbers) == len(keys) > 2:
        far = [number for number in numbers[_are_far(numbers)] if is_usual_missing_code(number)]
        _refuse(answers, {number: label_from_text(str(number)) for number in far if number in used})
    between = [categories[place] for place in inside if flags[place]]
    note = f"{listing(between)} is kept as a level. If it means no answer, name it in missing=."
    return [categories[place] for place in inside], [note] * bool(between)


def is_usual_missing_code(number: float) -> bool:
    """Whether a number is like -9, 88 or 999."""
    return bool(USUAL_MISSING_CODES.fullmatch(f"{number:.15g}"))


def _known_pair(keys: dict) -> list[Key]:
    return next(([*pair] for pair in KNOWN_PAIRS if set(keys) == set(pair)), [])


def _scale(used: set[float], names: dict[Key, str]) -> list[float]:
    """The codes in use, and the labelled ones among or next to them."""
    labelled = sorted(code for code in names if isinstance(code, float))
    flags = non_answers([names[code] for code in labelled], is_ordered=True)
    spare = {code for code, flag in zip(labelled, flags, strict=True) if not flag}
    codes = sorted(used | spare)
    gaps = np.diff(codes)
    runs = np.split(np.array(codes), np.flatnonzero(gaps > 1.5 * gaps.min(initial=np.inf)) + 1)
    runs = [run for run in runs if used & set(run)]
    return [code for code in codes if runs[0][0] <= code <= runs[-1][-1]]


def _code(key: Key) -> float | None:
    if isinstance(key, float):
        return key
    counted = COUNTED.fullmatch(key)
    return float(counted[1]) if counted else leading_code(key)


def _holds(answers: pd.Series, keys: list[Key]) -> str:
    return locate(answers, [key_of(cell) in keys for cell in answers])


def _refuse_no_answers(answers: pd.Series, labels: dict[Key, Label], is_ordered: bool) -> None:
    flags = non_answers(list(labels.values()), is_ordered)
    _refuse(answers, dict(compress(labels.items(), flags)))


def _refuse(answers: pd.Series, found: dict[Key, Label]) -> None:
    if found:
        codes = json.dumps([*map(shortened, found.values())], ensure_ascii=False, default=str)
        raise DataError(
            f"{_holds(answers, list(found))}, which looks like no answer. If it is, give missing={codes}; "
            "if not, give every level with levels=."
        )


def _check_count(answers: pd.Series, labels: dict[Key, Label]) -> None:
    if len(labels) == 1:
        raise DataError(
            f"Every response in column {answers.name!r} is {listing(labels.values())}, so the other "
            "levels are not known. Give them all, lowest first, as in levels=[0, 1]."
        )
    if len(labels) > MOST_UNDECLARED_LEVELS:
        raise DataError(
            f"Column {answers.name!r} has {len(labels)} different values, which looks like a measurement "
            "or free text. Group them into a few ordered levels, or list them all with levels=."
        )


def _numbers(answers: pd.Series, labels: dict[Key, Label]) -> dict[Key, float]:
    """Each level's number: itself, or the one that its label starts with."""
    texts = [key for key in labels if isinstance(key, str)]
    # "2 weeks" and "1 month" start with numbers that do not order them.
    is_one_unit = len({unit for text in texts for unit in TIME_UNITS.findall(text)}) < 2
    numbers: dict[Key, float] = {key: key for key in labels if isinstance(key, float)}
    for text in texts:
        if (code := leading_code(text)) is not None:
            numbers[text] = code
        elif is_one_unit and (counted := COUNTED.fullmatch(text)):
            numbers[text] = float(counted[1])
    if len(set(numbers.values())) == len(labels):
        return numbers
    if len(texts) < len(labels) > len(numbers):
        raise DataError(
            f"{_holds(answers, [text for text in texts if text not in numbers])}, and numbers elsewhere. "
            "If it means no answer, name it in missing=. If not, give every level in order with levels=."
        )
    shown = json.dumps([*map(shortened, labels.values())], ensure_ascii=False)
    raise DataError(
        f"Column {answers.name!r} holds text ({listing(labels.values())}) whose order is not known. "
        f"Give it, lowest first: put levels={shown} "
        "in the right order (--levels on the command line, with commas between)."
    )


def _check_gaps(answers: pd.Series, numbers: dict[Key, float]) -> list[str]:
    """Refuse a code that is far from the rest, and note a smaller gap. `numbers` is ascending."""
    codes = np.array(list(numbers.values()))
    gaps, far = np.diff(codes), _are_far(codes)
    shown = [label_from_text(str(code)) for code in codes]
    if far.any():
        raise DataError(
            f"{_holds(answers, list(compress(numbers, far)))}, far from the other codes (all: "
            f"{listing(shown, most=20)}). If it means no answer, give missing={list(compress(shown, far))}; "
            "if not, give every level with levels=."
        )
    if np.allclose(gaps, gaps[0], rtol=0.05):
        return []
    return [
        f"The codes {listing(shown, most=20)} have a gap. If a level is missing, give all with levels=; "
        "if a code means no answer, name it in missing=."
    ]


def _are_far(codes: np.ndarray) -> np.ndarray:
    """Which of some ascending codes are at an end and far from the next, or like 99 and far from all."""
    gaps, is_usual = np.diff(codes), np.array([is_usual_missing_code(code) for code in codes])
    far = np.zeros(len(codes), bool)
    far[[0, -1]] = gaps[[0, -1]] > FAR_GAP * gaps.min()
    if len(rest := codes[~is_usual]):
        step = np.diff(rest).min() if len(rest) > 1 else 1.0
        far |= is_usual & (np.abs(codes[:, None] - rest).min(axis=1) > FAR_GAP * step)
    return far
