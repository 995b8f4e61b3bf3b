"""Whether some data are a trial's, and which of its arms is the reference."""

import re
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from lfpt._util.messages import DataError, listing
from lfpt.data.departures import MOST_ARMS, arms
from lfpt.data.design import Design
from lfpt.data.panel import Panel
from lfpt.data.parsing.covariates import setting_columns

# A covariate with more values than this makes arms only if there is some sign that it does.
MOST_UNASKED = 4
CONTROL = re.compile(r"(?<![a-z])(placebo|control|usual|sham|standard|untreated|wait.?list)(?![a-z])", re.I)
# The names of covariates that are likely to be arms, and of those that nobody is assigned to.
ASSIGNED = re.compile(r"(?<![a-z])(arm|treat|trt|tx|therapy|drug|interv)", re.I)
INBORN = re.compile(r"(?<![a-z])(sex|gender|(fe)?male|race|ethnic)", re.I)


class Arms(NamedTuple):
    """The covariate that makes the arms, its values, and the grounds on which one is the reference."""

    covariate: str
    reference: Any
    others: list[Any]
    grounds: Literal["named", "label", "order"]

    @classmethod
    def of(cls, panel: Panel, reference: Any = None) -> "Arms | None":
        """Those that `reference` names, or else those of a discrete covariate that subjects keep to.

        One in `varying` comes first, then one with a label such as "placebo", and then one with a name such
        as "treatment". Any other counts only if no effect varies.
        """
        if reference is not None:
            return cls._named(panel, reference)
        if (design := panel.design) is None:
            return None
        found, varying = [], design.varying_covariates
        for name in filter(design.is_discrete, design.groupable):
            values = _values(design, name)
            controls = [value for value in values if CONTROL.search(str(value))]
            choice = (controls[0], "label") if len(controls) == 1 else (values[0], "order")
            signs = name in varying, bool(controls), bool(ASSIGNED.search(name))
            most = MOST_ARMS if any(signs) else 0 if varying else MOST_UNASKED
            if len(values) <= most and not INBORN.search(name):
                with suppress(DataError):
                    found.append((signs, cls._checked(panel, name, values, *choice)))
        return max(found, key=lambda each: each[0])[1] if found else None

    @property
    def pairs(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        """The settings `a` and `b` that compare each other arm with the reference."""
        return [({self.covariate: other}, {self.covariate: self.reference}) for other in self.others]

    @classmethod
    def _named(cls, panel: Panel, reference: Any) -> "Arms":
        design = panel.design
        columns = setting_columns("reference=", reference, design.settable if design else [])
        if design is None or len(columns) != 1:
            raise DataError(f'reference= names one arm, as in {{"arm": "usual"}}; got {reference!r}.')
        ((name, column),) = design.typed(columns).items()
        if len(values := _values(design, name)) > MOST_ARMS:
            raise DataError(
                f"reference= names {name!r}, which has {len(values):,} values. The limit is {MOST_ARMS} arms."
            )
        if column.iloc[0] not in values:
            raise DataError(
                f"reference= must give {name!r} one of {listing(values)}; got {reference[name]!r}."
            )
        return cls._checked(panel, name, values, values[values.index(column.iloc[0])], "named")

    @classmethod
    def _checked(cls, panel: Panel, name: str, values: list[Any], reference: Any, grounds: Any) -> "Arms":
        found = cls(name, reference, [value for value in values if value != reference], grounds)
        for a, b in found.pairs:
            arms(panel, a, b)
        return found


def takes_assumptions(panel: Panel) -> bool:
    """Whether dropouts can be taken to have left other than at random. A lagged response rules that out."""
    return not (panel.design and panel.design.feedback)


def _values(design: Design, name: str) -> list[Any]:
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in design.levels(name)]
