"""The numbers and figures of each section of the page, by the names that its template uses."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lfpt.analysis import checks, contrasts, diagnostics, misfit, verdict
from lfpt.analysis.answers import Answers
from lfpt.analysis.covariance import range_draws
from lfpt.analysis.curves import Curves
from lfpt.analysis.headlines import Course, cycles_in_use, swing
from lfpt.analysis.incidence import incidence
from lfpt.analysis.intervals import pointwise
from lfpt.analysis.misfit_advice import failures
from lfpt.plots import covariates, dependence, observed, trends
from lfpt.plots.checking import draw_check
from lfpt.plots.cluster_effects import draw_tier
from lfpt.plots.style import setting_name
from lfpt.plots.time_axis import time_names
from lfpt.report.comparisons import PROB, Trial
from lfpt.report.pictures import HALF, LOW, SQUARE, WIDE, Picture, picture

TABLE_TIMES = 8


def data_part(fit: Answers, events: Any) -> dict[str, Any]:
    """What was read."""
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
    """Convergence, cautions and failed checks."""
    posterior, summary = fit._posterior, fit.summary()
    return {
        "lag": verdict.lag_message(posterior, summary),
        "worst": diagnostics.worst(summary),
        "cautions": verdict.cautions(posterior),
        "misfits": failures(posterior, fit.checks()),
        "hyperparameters": verdict.headline_rows(posterior, summary),
    }


def curves_part(fit: Answers, events: Any) -> dict[str, Any]:
    """The population's curves, and any of subjects."""
    panel = fit.panel
    at = _table_places(fit)
    draws, shown = Curves.asked(fit._posterior, "population").sample(), panel.shown
    answered, prob = np.unique(panel.point), 1 - (1 - PROB) / len(shown)
    cycles = cycles_in_use(fit._posterior) if len(answered) > TABLE_TIMES else []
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
        "people": _people(fit) if fit._posterior.has_curves else [],
    }


def effects_part(fit: Answers, events: Any, trial: Trial | None) -> dict[str, Any]:
    """The covariates' contrasts and effects. A trial's arms are set beside its reference, and come first."""
    panel, found, pairs = fit.panel, [], [each.whole for each in trial.comparisons] if trial else []
    if panel.design is None:
        effects = effect_tables(fit) if panel.absorbing and fit._posterior.has_curves else []
        return {"contrasts": [], "groups": {}, "effects": effects, "arms": None}
    for name, value, base in contrasts.usual_settings(panel.design):
        if not trial or name != trial.arms.covariate:
            pairs.append(
                contrasts.Contrast.between(fit._posterior, {name: value}, {name: base}, "population", None)
            )
    for contrast in pairs:
        table = contrast.table("difference", True, False, PROB, "simultaneous")
        draw = partial(
            covariates.draw_contrast, panel=panel, table=table, measure="difference", cumulative=True
        )
        clear = (
            table[(table["lower"] > 0) | (table["upper"] < 0)].groupby("level", sort=False)["time"].agg(list)
        )
        found.append(
            {
                "a": setting_name(contrast.settings[0]),
                "b": setting_name(contrast.settings[1]),
                "p_none": contrast.p_none(),
                "averages": contrast.table("difference", True, True, PROB, "pointwise").to_dict("records"),
                "shown": {
                    level: time_names(panel, panel.clock.numbers(at, "time")) for level, at in clear.items()
                },
                "picture": picture(draw, WIDE, fit.converged),
            }
        )
    names = dict.fromkeys(name for contrast in pairs for name in contrast.settings[0])
    return {
        "contrasts": found,
        "arms": None if trial else next(iter(panel.design.varying_covariates), None),
        "groups": {
            name: picture(partial(covariates.groups, fit, name, events=events), WIDE, fit.converged)
            for name in names
        },
        "effects": effect_tables(fit),
    }


def absorbing_part(fit: Answers) -> dict[str, Any]:
    """The data's own shares absorbed, to go beside the model's."""
    panel = fit.panel
    if not panel.absorbing:
        return {}
    places = _table_places(fit)
    points = pd.Series(panel.point).groupby(panel.subject)
    followed = [int(((points.min() <= at) & (at <= points.max())).sum()) for at in places]
    return {"incidence": incidence(panel, panel.grid[places]), "followed": followed}


def clusters_part(fit: Answers) -> dict[str, Any]:
    """Each tier's effects, on the first stage's logit and on each hazard."""
    if fit.panel.clusters is None:
        return {"tiers": []}
    found = []
    for part in _parts(fit.effects("clusters")):
        stage = part["stage"].iloc[0] if "stage" in part else ""
        for tier, rows in (part[part["stage"] == stage] if "stage" in part else part).groupby(
            "tier", sort=False
        ):
            found.append(
                {
                    "name": tier,
                    "logit": covariates.logit_words(fit._posterior, rows),
                    "stage": stage,
                    "size": len(rows),
                    "apart": int(((rows["lower"] > 0) | (rows["upper"] < 0)).sum()),
                    "range": (rows["mean"].min(), rows["mean"].max()),
                    "picture": picture(partial(draw_tier, table=rows), LOW, fit.converged),
                }
            )
    return {"tiers": found}


def dependence_part(fit: Answers) -> dict[str, Any]:
    """Correlations between times, and the kernel."""
    panel = fit.panel
    if len(panel.grid) == 1 or not fit._posterior.has_curves:
        return {"dependence": None}
    times = panel.times[_table_places(fit)]
    matrices = [dependence.Triangles.of(fit._sketch, source, times) for source in ("model", "data")]
    return {
        "dependence": {
            "neighbours": np.diagonal(matrices[0].values, 1),
            "latent": matrices[0].latent,
            "ends": fit.correlation(times=times[[0, -1]])["mean"].iloc[1],
            "ranges": fit.practical_range().to_dict("records")
            if range_draws(fit._posterior) is not None
            else [],
            "kernel": picture(partial(dependence.kernel, fit._sketch), WIDE, fit.converged),
            "matrices": {each.source: picture(each.draw, SQUARE, each.converged) for each in matrices},
        }
    }


def checks_part(fit: Answers) -> dict[str, Any]:
    """The table of checks, and their figures."""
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


def _people(fit: Answers) -> list[Picture]:
    shown, people = (
        fit.panel.shown,
        trends.Drawing.of(fit, "new_subject", None, subject_lines=True, prob=PROB),
    )
    size = HALF if len(shown) > 1 else WIDE
    return [picture(partial(people.draw, levels=[level]), size, fit.converged) for level in shown]


def effect_tables(fit: Answers) -> list[dict[str, Any]]:
    """The effects on the levels, and those on each hazard."""
    return [
        {
            "logit": covariates.logit_words(fit._posterior, part),
            "has_stages": "stage" in part and (part["stage"] != "").any(),
            "rows": part.to_dict("records"),
        }
        for part in _parts(covariates.without_nuisance(fit.panel.design, fit.effects()))
    ]


def _parts(table: pd.DataFrame) -> list[pd.DataFrame]:
    """The effects on the living's levels, and those on each hazard."""
    return [rows for _, rows in table.groupby("part", sort=False)] if "part" in table else [table]


def _table_places(fit: Answers) -> np.ndarray:
    """A few of the grid's answered times, the first and the last among them."""
    answered = np.unique(fit.panel.point)
    answered = answered if len(answered) > 1 else np.arange(len(fit.panel.grid))
    return answered[np.unique(np.linspace(0, len(answered) - 1, TABLE_TIMES).round().astype(int))]
