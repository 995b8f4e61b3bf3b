"""Refusals of derived variables and slopes that can say nothing, and notes on lags and imputed cells."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError, count, listing
from lfpt.data.cycles import in_words
from lfpt.data.derivation import Derivation
from lfpt.data.parsing.covariates import is_factor
from lfpt.data.parsing.derived import CALENDAR, MEANS, Derived
from lfpt.data.parsing.formulas import Formulas
from lfpt.data.schedule import MOST_STEPS

# Values that differ by less than this share of their size differ by rounding.
ROUNDING = 1e-12


def check_responses(
    formulas: Formulas, own: Collection[str], items: Collection[str], clash: str | None
) -> None:
    """Only a plain lag can read a response. `clash` names an option that its lag does not go with."""
    for name in (name for name in formulas.variables if name in items):
        raise DataError(
            f"{name!r} is one of the responses, so it cannot be a covariate of its own row. Write "
            f"lag({name}) for its previous value: the joint fit gives the association at the same time."
        )
    for derived in formulas.derived.values():
        for name in (name for name in derived.columns if name in own or name in items):
            if derived.kinds != ("lag",) or derived.expression:
                raise DataError(
                    f"{derived.name} reads the response {name!r}, which only a plain lag({name}) can. A "
                    "subject's usual response is in their own curve already."
                )
            if clash and name in own:
                raise DataError(f"{derived.name} does not go with {clash}")


def check_variables(derivation: Derivation) -> None:
    """Refuse what cannot be derived, and then what is the same wherever it could matter."""
    for derived in derivation.formulas.derived.values():
        _check_argument(derived, derivation)
    if len({derivation.bound(derivation.lags[name]) for name in derivation.feedback}) > 1:
        raise DataError(
            f"{listing(derivation.feedback)} reach back different lengths of time, and a response can have "
            "only one lag of its own. Give them the same within=."
        )
    for derived in derivation.formulas.derived.values():
        if derived.root.kind in MEANS:
            _check_mean(derived.root, derivation)
        if derived.kind == "lag" and np.isnan(derivation.fitted[derived.name].values[derivation.place]).all():
            raise DataError(f"No answered row has {derived.name}: {_why_no_lag(derived, derivation)}")
        if derived.kind == "hour" and not derivation.lookups.waves[derived.name]:
            raise DataError(
                f"{derived.name} is about the same in every answered row, so a cycle of the day cannot be "
                "told. Leave it out, or name a column that has the time of day."
            )


def check_slopes(names: list[str], values: np.ndarray, subject: np.ndarray) -> None:
    """Refuse a slope of a column that no subject changes."""
    groups = pd.DataFrame(values).groupby(subject)
    is_flat = (groups.max() - groups.min()).max().to_numpy() <= ROUNDING * np.abs(values).max(axis=0)
    if is_flat.any():
        raise DataError(
            f"slopes= has {listing(np.array(names)[is_flat])}, which is constant within every subject, so a "
            "subject's slope cannot be told from their level. Give it in covariates= instead."
        )


def derived_notes(derivation: Derivation) -> list[str]:
    """How many rows have no lag, and how many values are imputed."""
    alike: dict[tuple[int, float, bool], list[str]] = {}
    for name, lag in derivation.lags.items():
        if absent := int(np.isnan(derivation.fitted[name].values[np.unique(derivation.place)]).sum()):
            alike.setdefault((absent, derivation.bound(lag), lag.bound is None), []).append(name)
    notes, size = [], len(np.unique(derivation.place))
    for (absent, bound, is_usual), names in alike.items():
        gap = in_words(bound, derivation.context.clock)
        gap += f" ({MOST_STEPS} times the median gap; within= sets another)" * is_usual
        notes.append(
            f"{absent:,} of {count(size, 'row')} have no {' or '.join(names)}: each is a subject's first, or "
            f"follows a gap of more than {gap}, or a time with no single value. They are kept, with an "
            "intercept of their own if they are enough, and say nothing of the lag's effect."
        )
    for each in derivation.gaps.covariates:
        cells = len(np.unique(each.cell[each.cell >= 0]))
        where = (
            f"for {count(cells, 'subject')} with none" if each.is_baseline else f"on {count(cells, 'row')}"
        )
        notes.append(f"{each.name!r} is imputed {where}.")
    return notes


def _check_argument(derived: Derived, derivation: Derivation) -> None:
    root, context = derived.root, derivation.context
    if derived.kind in CALENDAR or derivation.scale(derived):
        return
    if set(derived.columns) & set(context.clocked) and (derived.kind == "lag" or root.expression):
        raise DataError(
            f"{derived.name} cannot be taken of the time, which curves vary by themselves. For the time "
            "since the last row, or a function of time, make a column."
        )
    if root.expression and (imputed := [x for x in derived.columns if x in derivation.gaps.names]):
        raise DataError(
            f"{derived.name} is of an expression of {listing(imputed)}, which is imputed. Put "
            f'{root.expression} in a column of its own, or give missing_covariates="drop".'
        )
    if root.kind in MEANS and root.column and is_factor(column := derivation.schedule.table[root.column]):
        raise DataError(
            f"{root.name} needs numbers, and {root.column!r} is a factor ({listing(column.cat.categories)}). "
            f"For one level, write {root.kind}({root.key[len(root.kind) + 1 : -1]} == "
            f'"{column.cat.categories[-1]}"), or make a column of 0 and 1.'
        )


def _check_mean(derived: Derived, derivation: Derivation) -> None:
    schedule = derivation.completed
    size = np.nanmax(np.abs(derivation.argument(derived, schedule).values), initial=0)
    values = derivation.found(derived, schedule).values[derivation.place]
    if np.isnan(values).any() or np.ptp(values) > ROUNDING * size:
        return
    of = derived.expression or derived.columns[0]
    if derived.kind == "within":
        raise DataError(
            f"{derived.name} is 0 in every answered row, since {of!r} is constant within every subject. Give "
            "it as a plain covariate."
        )
    raise DataError(
        f"{derived.name} is the same for every subject, so its effect cannot be told. Leave it out: the "
        f"effect of {of!r} is all within subjects."
    )


def _why_no_lag(lag: Derived, derivation: Derivation) -> str:
    schedule, clock = derivation.schedule, derivation.context.clock
    if (schedule.previous(np.inf)[derivation.place] < 0).all():
        return "no subject has a row at an earlier time. Leave it out, or check subject= and time=."
    if (schedule.previous(derivation.reach(lag))[derivation.place] < 0).all():
        return (
            f"none has an earlier time within {in_words(derivation.bound(lag), clock)}, and the median gap "
            f"is {in_words(schedule.step, clock)}. Give a longer within=."
        )
    return "at each earlier time it is missing, or there are several values of it. Leave it out."
