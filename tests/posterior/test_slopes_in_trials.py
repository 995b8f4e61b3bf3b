"""Slopes with absorbing levels, clusters, stayers and assumptions about dropouts."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.api import fitting
from lfpt.posterior.cohort_courses import courses_of
from lfpt.posterior.replicates import replicates
from lfpt.posterior.requests import wanted_times
from tests.absorbing import PRIORS, exit_chances, level_chances, rows_of, shares_of, simulated
from tests.helpers import MOST_ERRORS, errors_from, fit_of_model, having_stayers
from tests.posterior.test_walk import assert_no_gap, draws_of

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
CASES = {
    "cumulative": {"family": "cumulative"},
    "linked": {"cluster": "site"},
    "separate": {"stages": "separate"},
}
# The oracles of `tests.absorbing` give the one covariate the value 1 for this arm.
ONE, AT = "usual", {"dose": 1}

cases = pytest.mark.parametrize("name", [pytest.param(x, marks=pytest.mark.slow) for x in CASES])


@cache
def sloped_fit(name):
    """A dose of 1 is far out, so that slopes matter there."""
    rows = rows_of(4, 3)
    rows["dose"] = 0.3 * np.cos(np.arange(len(rows)))
    with having_stayers(name == "linked"):
        spec = fitting.prepare(
            rows, levels=range(4), priors=PRIORS, absorbing=3, slopes="dose", **CASES[name]
        )
    return with_hazard(fit_of_model(spec, draws=150), -2.0)


def with_hazard(fit, level):
    draws = dict(fit._posterior.draws)
    draws["hazard_mu0_curve"] = draws["hazard_mu0_curve"] + (level - draws["hazard_mu0"])[..., None]
    return lfpt.Fit(replace(fit._posterior, draws=draws | {"hazard_mu0": 0 * draws["hazard_mu0"] + level}))


def folded(fit):
    """With what each subject's slope adds at a dose of 1 put into their `Z`, and no slopes left."""
    draws, prefix = dict(fit._posterior.draws), "link_" * bool(fit._posterior.link)
    level = draws[prefix + "slope_white"][..., 0] * draws[prefix + "slope_loading"][..., 0, :]
    level = draws["loading"][..., None] * level[:, :, None] if prefix else level
    added = level + draws["slope"][..., 0] * (1 - fit.panel.design.columns.centre[0])
    none = {prefix + "slope_loading": 0 * draws[prefix + "slope_loading"]}
    return lfpt.Fit(replace(fit._posterior, draws=draws | none | {"Z": draws["Z"] + added[..., None]}))


@cases
def test_walked_curves_are_those_of_subjects_with_their_slopes(name):
    fit = sloped_fit(name)
    np.testing.assert_allclose(
        draws_of(fit, "subjects", at=AT), draws_of(folded(fit), "subjects", at=AT), atol=1e-4
    )
    paths = simulated(fit, level_chances(folded(fit), ONE), exit_chances(fit, ONE), 5)
    expected, found = shares_of(fit, paths).mean(axis=1), draws_of(fit, at=AT)
    assert_no_gap(found, expected)
    if not fit.panel.clusters:
        np.testing.assert_allclose(found, draws_of(folded(fit), at=AT), atol=1e-4)
    # Products see a spread that is missing, which a symmetric prior hides from the means.
    typical = draws_of(fit, "typical", at=AT)
    assert_no_gap(draws_of(fit, "new_subject", at=AT) * typical, expected * typical)


@cases
def test_with_no_deaths_every_prediction_is_that_of_the_living(name):
    posterior = with_hazard(sloped_fit(name), -60.0)._posterior
    draws = {k: x[:1, :1].repeat(600, axis=1) for k, x in posterior.draws.items()}
    loading = "link_" * bool(posterior.link) + "slope_loading"
    draws[loading] = 0 * draws[loading] + np.array([[1], [1.5]]) / (3 if posterior.link else 1)
    fit = lfpt.Fit(replace(posterior, draws=draws))
    living = lfpt.Fit(fit._posterior.living)
    rows = pd.DataFrame({"time": [4, 5, 5], "dose": [1, -1, 0.2], "site": 0})
    rows = pd.concat([rows.assign(subject=x) for x in (1, 98, 99)], ignore_index=True)
    history = pd.DataFrame(
        {"subject": 99, "time": [0, 1, 2], "dose": [1, -1, 1], "response": [2, 0, 2], "site": 0}
    )
    found, expected = (x.predict(rows, history=history) for x in (fit, living))
    np.testing.assert_allclose(found[[0, 1, 2]], expected, atol=0.02)
    assert np.abs(expected[3:6].to_numpy() - expected[6:].to_numpy()).max() > 0.1

    is_alive = fit.panel.level < 3
    of_rows = [x.idata.log_likelihood["response"][0, 0].to_numpy() for x in (fit, living)]
    np.testing.assert_allclose(of_rows[0][is_alive], of_rows[1], atol=1e-6)
    studies = [replicates(x._posterior, "new_subjects", np.zeros(3_000, int))[:, :2] for x in (fit, living)]
    assert errors_from(np.subtract(*(1.0 * (x[:, 0] == x[:, 1]) for x in studies)), 0) < MOST_ERRORS


@cases
def test_dropouts_keep_their_slopes(name):
    fit, found = sloped_fit(name), []
    for posterior in fit._posterior, folded(fit)._posterior:
        group = courses_of(posterior, wanted_times(fit.panel, None), AT).group(np.array([1, 5]))
        found.append([group.fitted, group.shifted(1.0)])
    np.testing.assert_allclose(*found, atol=1e-4)


@pytest.mark.slow
def test_a_hazard_has_no_rows_in_the_tables_of_slopes():
    table = sloped_fit("cumulative").effects("spread")
    assert table[["part", "covariate"]].to_numpy().tolist() == [["level", "dose"]]
