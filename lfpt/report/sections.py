"""The numbers and figures of each section of the page, by the names that its template uses."""

from functools import partial
from typing import Any

import numpy as np

from lfpt.analysis import checks, contrasts, diagnostics, misfit, verdict
from lfpt.analysis.answers import Answers
from lfpt.analysis.covariance import range_draws
from lfpt.analysis.curves import Curves
from lfpt.analysis.headlines import Course, cycles_in_use, swing
from lfpt.analysis.intervals import pointwise
from lfpt.analysis.misfit_advice import failures
from lfpt.plots import covariates, dependence, observed, trends
from lfpt.plots.checking import draw_check
from lfpt.plots.style import setting_name
from lfpt.plots.time_axis import time_names
from lfpt.report.pictures import HALF, SQUARE, WIDE, picture

PROB = 0.95
TABLE_TIMES = 8


def data_part(fit: Answers, events: Any) -> dict[str, Any]:
    panel = fit.panel
    answers = np.bincount(panel.subject, minlength=len(panel.subjects))
    return {
        "level_counts": np.bincount(panel.level, minlength=len(panel.levels)).tolist(),
        "span": time_names(panel, np.array([panel.time.min(), panel.time.max()])),
        "n_times": len(np.unique(panel.time)),
        "answers": np.quantile(answers, [0, 0.5, 1], method="lower").tolist(),
        "raster": picture(partial(observed.raster, panel), WIDE, converged=True),
        "shares": picture(partial(observed.shares, panel, events=events), WIDE, converged=True),
    }


def trust_part(fit: Answers) -> dict[str, Any]:
    posterior, summary = fit._posterior, fit.summary()
    return {
        "lag": verdict.lag_message(posterior, summary),
        "worst": diagnostics.worst(summary),
        "cautions": verdict.cautions(posterior),
        "misfits": failures(posterior, fit.checks()),
        "hyperparameters": verdict.headline_rows(posterior, summary),
    }


def curves_part(fit: Answers, events: Any) -> dict[str, Any]:
    panel = fit.panel
    at = _table_places(fit)
    draws, shown = Curves.asked(fit._posterior, "population").sample(), panel.shown
    answered, prob = np.unique(panel.point), 1 - (1 - PROB) / len(shown)
    cycles = cycles_in_use(fit._posterior) if len(answered) > TABLE_TIMES else []
    people = trends.Drawing.of(fit, "new_subject", None, subject_lines=True, prob=PROB)
    return {
        "shown": shown,
        "table_times": time_names(panel, panel.grid[at]),
        "table": pointwise(draws[:, at], PROB),
        "answered": time_names(panel, panel.grid[answered]),
        "rhythms": {
            k: {x: swing(draws[:, answered, k], panel.grid[answered], x) for x in cycles} for k in shown
        },
        "courses": {k: Course.of(draws[:, answered, k], prob) for k in shown if len(answered) > 1},
        "population": picture(partial(trends.curves, fit, events=events), WIDE, fit.converged),
        "stacked": picture(partial(trends.stacked, fit, events=events), WIDE, fit.converged)
        if len(shown) > 1
        else None,
        "people": [
            picture(partial(people.draw, levels=[level]), HALF if len(shown) > 1 else WIDE, fit.converged)
            for level in shown
        ],
    }


def effects_part(fit: Answers, events: Any) -> dict[str, Any]:
    panel, found = fit.panel, []
    if panel.design is None:
        return {"contrasts": [], "groups": {}, "effects": [], "arms": None}
    for name, value, base in contrasts.usual_settings(panel.design):
        contrast = contrasts.Contrast.between(fit._posterior, {name: value}, {name: base}, "population", None)
        table = contrast.table("difference", True, False, PROB, "simultaneous")
        draw = partial(
            covariates.draw_contrast, panel=panel, table=table, measure="difference", cumulative=True
        )
        clear = (
            table[(table["lower"] > 0) | (table["upper"] < 0)].groupby("level", sort=False)["time"].agg(list)
        )
        found.append(
            {
                "a": setting_name({name: value}),
                "b": setting_name({name: base}),
                "p_none": contrast.p_none(),
                "averages": contrast.table("difference", True, True, PROB, "pointwise").to_dict("records"),
                "shown": {
                    level: time_names(panel, panel.clock.numbers(at, "time")) for level, at in clear.items()
                },
                "picture": picture(draw, WIDE, fit.converged),
            }
        )
    names = dict.fromkeys(name for name, _, _ in contrasts.usual_settings(panel.design))
    return {
        "contrasts": found,
        "arms": next(iter(panel.design.varying_covariates), None),
        "groups": {
            name: picture(partial(covariates.groups, fit, name, events=events), WIDE, fit.converged)
            for name in names
        },
        "effects": fit.effects().to_dict("records"),
    }


def dependence_part(fit: Answers) -> dict[str, Any]:
    panel = fit.panel
    if len(panel.grid) == 1:
        return {"dependence": None}
    times = panel.times[_table_places(fit)]
    matrices = [dependence.Triangles.of(fit, source, times) for source in ("model", "data")]
    return {
        "dependence": {
            "neighbours": np.diagonal(matrices[0].values, 1),
            "latent": matrices[0].latent,
            "ends": matrices[0].values[0, -1],
            "ranges": fit.practical_range().to_dict("records")
            if range_draws(fit._posterior) is not None
            else [],
            "kernel": picture(partial(dependence.kernel, fit), WIDE, fit.converged),
            "matrices": {each.source: picture(each.draw, SQUARE, each.converged) for each in matrices},
        }
    }


def checks_part(fit: Answers) -> dict[str, Any]:
    replicates, found = checks.SOURCES["new_subjects"](fit._posterior), {}
    for statistic in checks.STATISTICS:
        if len((check := checks.check(fit.panel, statistic, replicates, PROB)).at):
            found[statistic] = {
                "inside": int(check.inside.sum()),
                "points": len(check.at),
                "picture": picture(
                    partial(draw_check, panel=fit.panel, statistic=statistic, check=check),
                    HALF,
                    fit.converged,
                ),
            }
    return {"checks": found, "check_rows": fit.checks().to_dict("records"), "replicates": misfit.REPLICATES}


def _table_places(fit: Answers) -> np.ndarray:
    """A few of the grid's answered times, the first and the last among them."""
    answered = np.unique(fit.panel.point)
    answered = answered if len(answered) > 1 else np.arange(len(fit.panel.grid))
    return answered[np.unique(np.linspace(0, len(answered) - 1, TABLE_TIMES).round().astype(int))]
