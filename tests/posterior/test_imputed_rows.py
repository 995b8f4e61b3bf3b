"""Under each draw, answers with imputed covariates are those of rows that hold that draw's values."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfpt
from lfpt.analysis import scores
from lfpt.analysis.difference import p_broad, step_between
from lfpt.api import fitting
from lfpt.posterior import imputed_rows
from lfpt.posterior.cohort_courses import courses_of
from lfpt.posterior.requests import wanted_times
from tests.absorbing import PRIORS, rows_of
from tests.helpers import fit_of_model, having_stayers

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
CASES = {
    "cumulative": {"family": "cumulative", "trend": "constant", "slopes": "dose"},
    "linked": {"slopes": "dose", "varying": "age"},
    "absorbing": {"absorbing": [0, 3], "slopes": "dose", "cluster": "site"},
    "absorbing and linked": {"absorbing": 3, "covariates": "age + dose + age:time"},
    "hazard alone": {"absorbing": 1, "priors": None},
}
DRAWS = 4

cases = pytest.mark.parametrize(
    "name", [x if x == "cumulative" else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)


@cache
def gappy_rows(name):
    """Subjects 1 and 2 have no age, and every fifth row has no dose."""
    rows = rows_of(2 if name == "hazard alone" else 4, CASES[name].get("absorbing", 3), 12)
    age = (40 + 10 * np.sin(rows["subject"])).mask(rows["subject"].isin([1, 2]))
    return rows.assign(age=age, dose=pd.Series(np.cos(rows.index)).mask(rows.index % 5 == 1))


@cache
def imputed_fit(name):
    options = {
        "covariates": "age + dose",
        "priors": replace(PRIORS, curve_sd=None),
        "missing_covariates": "impute",
    } | CASES[name]
    with having_stayers(False):
        return fit_of_model(fitting.prepare(gappy_rows(name), **options), chains=1, draws=DRAWS)


def completed(name, sample):
    """A fit of rows that hold one draw's values, with the same columns and draws."""
    posterior = imputed_fit(name)._posterior
    panel, design, values = posterior.panel, posterior.panel.design, posterior.imputed[sample]
    table = design.table.filter(["age", "dose", "time"])
    for each in design.unknowns.covariates:
        cell = each.cell[design.place]
        table[each.name] = np.where(cell < 0, table[each.name], values[cell])
    plain = replace(design, table=table, derivation=None, place=None, missing="refuse")
    vars(plain)["columns"] = design.columns
    panel = replace(panel, design=plain, x=plain.matrix(table, panel.time))
    draws = {k: x for k, x in posterior.draws.items() if not k.startswith(("imputed", "covariate_"))}
    return lfpt.Fit(
        replace(posterior, panel=panel, draws=draws, model=replace(posterior.model, imputation=None))
    )


def by_draw(fit):
    """Answers that lead with an axis over the draws."""
    posterior, times = fit._posterior, [0, 2, 4.5]
    group = courses_of(posterior, wanted_times(fit.panel, times), {}).group(np.array([1, 2, 5]))
    return {
        "subjects": fit.curve_draws("subjects", times=times)[0],
        "typical": fit.curve_draws("typical", times=times)[0],
        "population": fit.curve_draws(times=times, at={"dose": 1})[0],
        "rows": fit.idata.log_likelihood["response"][0],
        "left out": scores.subject_log_likelihood(posterior).sum(axis=0),
        "dropouts": group.at({"dose": -1}),
        "copied": group.forecast({"dose": -1}),
    }


@cases
def test_each_draw_has_its_own_imputations(name, monkeypatch):
    monkeypatch.setattr(imputed_rows, "CHUNK_CELLS", 100)
    # The two sides sample different curves, and with the usual number that alone parts them by 0.03.
    monkeypatch.setattr("lfpt.posterior.expectation_propagation.CURVES", 4096)
    found, expected = by_draw(imputed_fit(name)), by_draw(completed(name, 2))
    for answer, values in found.items():
        tolerance = {"left out": 0.02, "copied": 2e-3}.get(answer, 1e-5)
        np.testing.assert_allclose(values[2], expected[answer][2], atol=tolerance, err_msg=answer)
        assert np.abs(np.subtract(values, expected[answer])).max() > 2 * tolerance, answer


@cases
def test_rows_to_predict_take_their_subjects_imputations(name):
    fit, other = (lfpt.Fit(x._posterior.thinned(1)) for x in (imputed_fit(name), completed(name, 0)))
    later = pd.DataFrame({"subject": [1, 2], "time": 7, "age": np.nan, "dose": 0.5, "site": 0})
    asked = pd.concat([gappy_rows(name), later], ignore_index=True)
    filled = other.panel.design.table.set_index(other.panel.row)[["age", "dose"]]
    filled = asked.fillna(filled).assign(age=lambda rows: rows.groupby("subject")["age"].ffill())
    np.testing.assert_allclose(fit.predict(asked), other.predict(filled), atol=1e-5)
    history = {"time": 6, "response": fit.panel.levels[fit.panel._transient[0]]}
    found, expected = (
        x.predict(rows[-2:], history=rows[-2:-1].assign(**history))
        for x, rows in ((fit, asked), (other, filled))
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_the_score_test_keeps_its_level_where_missingness_depends_on_the_response():
    """The covariate has no effect, so its law given the other one gives proper imputations."""
    generator, (subject, time) = np.random.default_rng(0), np.indices((150, 3)).reshape(2, -1)
    plain, pooled = [], []
    for _ in range(12):
        other, response = generator.normal(size=len(time)), generator.integers(2, size=len(time))
        dose = np.where(response * other > 0, np.nan, other + 0.3 * generator.normal(size=len(time)))
        rows = {"subject": subject, "time": time, "response": response, "other": other, "dose": dose}
        panel = lfpt.read(pd.DataFrame(rows), covariates="dose + other", missing_covariates="impute")
        step, means = step_between(panel, {"dose": 1}, {"dose": 0}), other[np.isnan(dose)]
        plain.append(p_broad(panel, step))
        pooled.append(p_broad(panel, step, means + 0.3 * generator.normal(size=(10, len(means)))))
    assert max(plain) < 0.01
    assert stats.kstest(pooled, "uniform", alternative="greater").pvalue > 1e-3
