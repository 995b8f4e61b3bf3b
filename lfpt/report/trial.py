"""The numbers and figures of the sections that only a trial's page has."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lfpt.analysis.answers import Answers
from lfpt.analysis.intervals import pointwise, time_weights
from lfpt.analysis.measures import MEASURES
from lfpt.plots import trials
from lfpt.plots.covariates import draw_contrast
from lfpt.plots.style import entitle, setting_name
from lfpt.plots.time_axis import time_names
from lfpt.plots.trends import draw_stacks
from lfpt.report.comparisons import PROB, Comparison, Trial
from lfpt.report.pictures import WIDE, panels, picture


def trial_part(fit: Answers, trial: Trial | None, events: Any) -> dict[str, Any]:
    """The stacked shares, the time at each level, and each comparison."""
    if trial is None:
        return {"trial": None}
    panel, shares = fit.panel, trial.shares
    names = [setting_name({trial.arms.covariate: value}) for value in shares]

    def draw(axes: np.ndarray, columns: int) -> None:
        draw_stacks(axes, panel, panel.grid, [each.mean(axis=0) for each in shares.values()], events, columns)
        for ax, name in zip(axes, [*names[:-1], f"{names[-1]} (reference)"], strict=True):
            entitle(ax, name, fit.converged)

    lengths, end = time_weights(panel.grid) * np.ptp(panel.grid), trial.comparisons[0].end
    return {
        "trial": {
            "arms": trial.arms,
            "names": names,
            "stacked": panels(draw, len(names)),
            "end": time_names(panel, end)[0],
            "ends": time_names(panel, panel.grid[[0, -1]]),
            "at_end": [pointwise(each[:, panel.grid.searchsorted(end[0])], PROB) for each in shares.values()],
            "time_in": [pointwise(lengths @ each, PROB) for each in shares.values()],
            "decimals": max(0, 2 - int(np.floor(np.log10(panel.window)))),
            "has_dropouts": any(len(each.dropouts) for each in trial.comparisons),
            "takes_assumptions": trial.comparisons[0].takes_assumptions,
            "silent": len(panel.subjects) - len(np.unique(panel.subject)),
            "comparisons": [_compared(fit, each, events) for each in trial.comparisons],
        }
    }


def _compared(fit: Answers, comparison: Comparison, events: Any) -> dict[str, Any]:
    panel, a, b, measure = fit.panel, comparison.a, comparison.b, comparison.measures[0]
    left = comparison.dropouts.groupby("arm")["count"].sum()
    found = {
        "a": setting_name(a),
        "b": setting_name(b),
        "measure": measure,
        "estimands": comparison.estimands.to_dict("records"),
        "sizes": comparison.sizes,
        "left": [int(left.get(value, 0)) for value in (*a.values(), *b.values())],
        "course": None,
    }
    if panel.is_ordinal and len(panel.grid) > 1:
        table = comparison.whole.table(measure, False, False, PROB, "pointwise")
        draw = partial(draw_contrast, panel=panel, table=table, measure=measure, cumulative=False)
        found["course"] = picture(draw, WIDE, fit.converged)
    if left.empty:
        return found
    found["dropouts"] = panels(lambda axes, columns: trials.draw_dropouts(axes, panel, a, b, columns), 2)
    if not comparison.takes_assumptions:
        return found
    tipping = comparison.tipping
    # The page gives differences in percentage points.
    cells = tipping.assign(mean=tipping["mean"] * (100 if measure == "difference" else 1))
    draw = partial(trials.draw_tipping, table=cells, a=a, b=b, null=MEASURES[measure].null, prob=PROB)
    return found | {
        "sensitivity": comparison.sensitivity.to_dict("records"),
        "tipping": picture(draw, WIDE, fit.converged, is_crowded=True),
        "tips": [_nearest(tipping, "shift_a", "shift_b"), _nearest(tipping, "shift_b", "shift_a")],
        "changed": int(tipping["changed"].sum()),
        "cells": len(tipping),
        "reach": tipping["shift_a"].max(),
    }


def _nearest(table: pd.DataFrame, moved: str, still: str) -> list[dict[str, Any]]:
    """On each side of zero, the least shift in one arm alone that changes the conclusion."""
    rows = table[table["changed"] & (table[still] == 0)]
    rows = rows.assign(shift=rows[moved], factor=np.exp(rows[moved].abs())).sort_values("factor")
    return rows.groupby(np.sign(rows["shift"]), sort=False).head(1).to_dict("records")
