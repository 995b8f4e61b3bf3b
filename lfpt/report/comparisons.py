"""A trial's tables: each arm against the reference, for the report and for the files beside it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lfpt._util.messages import DataError
from lfpt.analysis.answers import Answers
from lfpt.analysis.contrasts import Contrast
from lfpt.analysis.dropout import Dropout, under
from lfpt.analysis.intervals import ESTIMATES, pointwise, tidy
from lfpt.analysis.measures import MEASURES, Estimand
from lfpt.analysis.tipping import tipping_table, wanted_shifts
from lfpt.data.departures import Departures, arms, departure_table
from lfpt.data.trial_arms import Arms, takes_assumptions

PROB = 0.95
# The first of each is the one that leads the report, and that the assumptions about dropout are tried on.
OF_SCALES, OF_YES_NO = ("win_probability", "common_odds_ratio"), ("difference", "ratio", "odds_ratio")


class Comparison:
    """The arm `a` against the reference `b`. Each table is computed once."""

    def __init__(self, fit: Answers, a: dict[str, Any], b: dict[str, Any]) -> None:
        self.a, self.b, self._posterior, self._panel = a, b, fit._posterior, fit.panel
        self.measures = OF_SCALES if fit.panel.is_ordinal else OF_YES_NO
        self.end = np.array([Departures.of(fit.panel).end])
        self.takes_assumptions = takes_assumptions(fit.panel)
        self.sizes = [len(members) for members in arms(fit.panel, a, b)]

    @cached_property
    def whole(self) -> Contrast:
        """On the grid."""
        return Contrast.between(self._posterior, self.a, self.b, "population", None)

    @cached_property
    def estimands(self) -> pd.DataFrame:
        """Each measure at the last visit and on average, and the difference in the time at each level."""
        panel, grid, rows = self._panel, self._panel.grid, []
        for measure in self.measures:
            rows.append(self._row(self._last, measure).assign(measure=measure, over="last visit"))
            if len(grid) > 1:
                rows.append(self._row(self.whole, measure, True).assign(measure=measure, over="whole study"))
        for level in panel.levels if len(grid) > 1 else ():
            table = self.whole.table("time_in", False, False, PROB, "pointwise", [level])
            rows.append(
                table.assign(measure="time_in", over="whole study", level=pd.Series([level], dtype=object))
            )
        return pd.concat(rows, ignore_index=True).reindex(
            columns=["measure", "over", "level", *ESTIMATES, "p_positive"]
        )

    @cached_property
    def dropouts(self) -> pd.DataFrame:
        """Who left when, with the arms by their values."""
        table = departure_table(self._panel, self.a, self.b)
        return table.assign(arm=table["arm"].map({"a": _value(self.a), "b": _value(self.b)}))

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """The leading measure at the last visit, by assumption. One that the fit refuses has a `note`."""
        assumptions: dict[str, Any] = {x: x for x in ("at_random", "jump_to_reference", "copy_reference")}
        assumptions["lowest_level"] = Dropout(level=self._panel.levels[0])
        assumptions["highest_level"] = Dropout(level=self._panel.levels[-1])
        rows = []
        for name, dropout in assumptions.items():
            try:
                with _knowing_of_the_silent():
                    found = self._row(under(self._last, dropout), self.measures[0]).iloc[0].to_dict()
            except DataError as error:
                found = {"note": str(error)}
            rows.append({"dropout": name, "measure": self.measures[0], "note": ""} | found)
        table = pd.DataFrame(rows, columns=["dropout", "measure", *ESTIMATES, "p_positive", "note"])
        return table.assign(time=self._panel.clock.labels(self.end)[0])[
            ["dropout", "time", *table.columns[1:]]
        ]

    @cached_property
    def tipping(self) -> pd.DataFrame:
        """That of `Fit.tipping_point`, for the same measure."""
        estimand = Estimand.asked(
            self._panel, self.end, self.measures[0], MEASURES[self.measures[0]].by_level
        )
        with _knowing_of_the_silent():
            return tipping_table(self._last, estimand, wanted_shifts(None))

    @cached_property
    def _last(self) -> Contrast:
        return Contrast.between(
            self._posterior, self.a, self.b, "population", self._panel.clock.labels(self.end)
        )

    @staticmethod
    def _row(contrast: Contrast, measure: str, average: bool = False) -> pd.DataFrame:
        """Of two levels, a measure is of the second."""
        table = contrast.table(measure, MEASURES[measure].by_level, average, PROB, "pointwise")
        return table.drop(columns="time", errors="ignore")


class Trial(NamedTuple):
    """A fit's arms, and a comparison for each but the reference."""

    arms: Arms
    comparisons: list[Comparison]

    @classmethod
    def of(cls, fit: Answers, reference: Any) -> "Trial | None":
        """None if the fit has no arms."""
        found = Arms.of(fit.panel, reference)
        return found and cls(found, [Comparison(fit, a, b) for a, b in found.pairs])

    @property
    def shares(self) -> dict[Any, np.ndarray]:
        """The draws of each arm's shares on the grid. The reference comes last."""
        found = {_value(each.a): each.whole.first for each in self.comparisons}
        return found | {self.arms.reference: self.comparisons[0].whole.second}

    def tables(self) -> dict[str, pd.DataFrame]:
        """By the name of its file."""
        panel, shares = self.comparisons[0].whole.curves.posterior.panel, self.shares
        labels = {"arm": pd.Index(shares), "time": panel.times, "level": pd.Index(panel.levels)}
        left = pd.concat([each.dropouts for each in self.comparisons])
        found = {
            "arms.csv": tidy(np.stack([pointwise(each, PROB) for each in shares.values()]), labels),
            "dropouts.csv": left.drop_duplicates(["arm", "time", "level"]),
        }
        assumed = (
            {"sensitivity": "sensitivity", "tipping_point": "tipping"} if takes_assumptions(panel) else {}
        )
        for file, name in ({"estimands": "estimands"} | assumed).items():
            parts = {(_value(each.a), _value(each.b)): getattr(each, name) for each in self.comparisons}
            found[f"{file}.csv"] = pd.concat(parts, names=["a", "b"]).reset_index([0, 1])
        return {
            name: table.assign(covariate=self.arms.covariate)[["covariate", *table]]
            for name, table in found.items()
        }


def _value(setting: dict[str, Any]) -> Any:
    return next(iter(setting.values()))


@contextmanager
def _knowing_of_the_silent() -> Iterator[None]:
    """The page itself says how many subjects never answered."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* never answered")
        yield
