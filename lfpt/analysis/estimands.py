"""`Estimands`: the questions that a trial's analysis plan asks of a `Fit`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lfpt._util.messages import one_of
from lfpt.analysis.contrasts import Contrast, ContrastKind, require_design
from lfpt.analysis.curves import Curves
from lfpt.analysis.dropout import Assumption, Dropout, asked_changes, refuse_feedback, under
from lfpt.analysis.intervals import ESTIMATES, Band
from lfpt.analysis.measures import MEASURES, Estimand, Measure
from lfpt.analysis.tipping import tipping_table, wanted_shifts
from lfpt.data.departures import Departures, arms
from lfpt.posterior.draws import Posterior
from lfpt.posterior.requests import wanted_times


class Estimands:
    """The part of `Answers` that compares arms."""

    _posterior: Posterior

    def time_in(
        self, levels: Any, *, at: Mapping[str, Any] | None = None, times: Any = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The expected time that a subject spends at some levels: the area under their population share.

        Args:
            levels: A level, or a list of levels.
            times: The area runs from the first of these to the last, with straight lines between them.
                The grid by default.
            at, prob: As for `curves`.

        Returns:
            One row of `mean`, `lower` and `upper`, in the data's time unit: days, for dates.

        Examples:
            >>> months = fit.time_in([1], at={"arm": "new"})["mean"].item()
        """
        curves = Curves.asked(self._posterior, "population", times, at=at)
        estimand = Estimand.asked(
            self._posterior.panel, curves.times.values, "time_in", prob=prob, levels=levels
        )
        shares = curves.sample()
        return estimand.table(shares, np.zeros_like(shares))[ESTIMATES]

    def contrast(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        *,
        measure: Measure = "difference",
        cumulative: bool = False,
        average: bool = False,
        kind: ContrastKind = "population",
        times: Any = None,
        prob: float = 0.95,
        band: Band = "pointwise",
        levels: Any = None,
        dropout: Assumption | Dropout = "at_random",
    ) -> pd.DataFrame:
        """The curves at the setting `a` against those at `b`.

        Args:
            a, b: Values for covariates, such as `{"treatment": "new"}`. The rest are averaged over.
            measure: For each level, the risk "difference", the risk "ratio" or the "odds_ratio". For the
                whole scale, the "win_probability", that `a` has the higher level, with ties as halves; or the
                "common_odds_ratio" of a higher level. For all the times, the difference in "time_in".
            cumulative: Whether each level stands for "this level or above". The lowest is then left out.
            average: Whether to average over the span of the times, and give no `time` column.
                Ratios are averaged as logarithms.
            kind: "population" or "typical".
            times, prob, band: As for `curves`.
            levels: For "time_in", as for `time_in`.
            dropout: What the subjects of the arm `a` did after their last response. They go on as fitted,
                "at_random"; keep their own deviation about the mean of `b`, "jump_to_reference"; are forecast
                as if they had always been in `b`, "copy_reference"; or do as an `lfpt.Dropout` says.

        Returns:
            A frame of any `time` and `level`, then `mean`, `lower`, `upper` and `p_positive`: the probability
            that the measure is above its value for no difference.

        Examples:
            >>> a, b = {"arm": "new"}, {"arm": "usual"}
            >>> list(fit.contrast(a, b, average=True))
            ['level', 'mean', 'lower', 'upper', 'p_positive']
            >>> list(fit.contrast(a, b, measure="win_probability", dropout="jump_to_reference"))
            ['time', 'mean', 'lower', 'upper', 'p_positive']
        """
        posterior, panel = self._posterior, self._posterior.panel
        numbers = wanted_times(panel, times).values
        estimand = Estimand.asked(panel, numbers, measure, cumulative, average, prob, band, levels)
        require_design(posterior)
        asked_changes(panel, a, b, dropout, one_of("kind", kind, ContrastKind))
        found = under(Contrast.between(posterior, a, b, kind, times), dropout)
        return estimand.table(found.first, found.second)

    def tipping_point(
        self,
        a: Mapping[str, Any],
        b: Mapping[str, Any],
        *,
        shifts: Any = None,
        measure: Measure = "win_probability",
        levels: Any = None,
        cumulative: bool = False,
        average: bool = False,
        times: Any = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """How much better or worse each arm's dropouts must have done for the conclusion to change.

        The conclusion is whether the interval lies above the value for no difference, holds it or lies below.

        Args:
            shifts: Log odds towards higher levels, as for `lfpt.Dropout`: one list for both arms, or a pair
                of lists. The whole numbers from -4 to 4 by default. 0 is always among them.
            times: The last visit by default, or the grid for "time_in" and for an average.
            a, b, measure, levels, cumulative, average, prob: As for `contrast`.

        Returns:
            The rows of `contrast` for each `shift_a` and `shift_b`. `changed` is whether the conclusion
            differs from that with no shift. For each `shift_b`, `tipping` marks where it first does as
            `shift_a` rises from 0, and as it falls.

        Examples:
            >>> table = fit.tipping_point({"arm": "new"}, {"arm": "usual"})
            >>> first = table.query("tipping and shift_b == 0")["shift_a"]
        """
        posterior, panel, grid = self._posterior, self._posterior.panel, wanted_shifts(shifts)
        refuse_feedback(panel, "tipping_point")
        arms(panel, a, b)
        if times is None and MEASURES[one_of("measure", measure, Measure)].by_time and not average:
            times = panel.clock.labels(np.array([Departures.of(panel).end]))
        numbers = wanted_times(panel, times).values
        estimand = Estimand.asked(panel, numbers, measure, cumulative, average, prob, levels=levels)
        return tipping_table(Contrast.between(posterior, a, b, "population", times), estimand, grid)
