"""`Fit.checks`, on posteriors that are known to be right or wrong in one way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfpt
from lfpt.analysis.misfit import LONG, SHARE, SHORT, STEADY
from lfpt.api import fitting
from tests.helpers import matern, posterior_of_prior

SUBJECTS, TIMES = 400, np.arange(12.0)
LASTING = 2 * np.ones((12, 12)) + 1e-6 * np.eye(12)


def checked(curves, seed=0, covariates=None):
    """Responses from these logits, against a posterior that is sure of steady subjects about zero."""
    subject, time = np.indices(curves.shape).reshape(2, -1)
    response = np.random.default_rng([seed, 1]).logistic(size=curves.size) < curves.ravel()
    rows = pd.DataFrame({"subject": subject, "time": time, "response": response, "arm": subject % 2})
    posterior = posterior_of_prior(lfpt.read(rows), 1, 2, model="parametric_covariance")
    values = {"mu0": 0, "mu": 0, "sigma2": 2, "rho": 1e4, "noise": 0}
    draws = posterior.draws | {name: 0 * posterior.draws[name] + x for name, x in values.items()}
    return replace(posterior, draws=draws, panel=lfpt.read(rows, covariates=covariates))


def subjects(covariance, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(12), covariance, SUBJECTS)


def failed(posterior):
    table = lfpt.Fit(posterior).checks()
    assert table["passed"].dtype == bool
    return set((table["check"] + table["group"])[~table["passed"]])


def test_the_true_model_gets_even_p_values_and_seldom_fails():
    tables = [lfpt.Fit(checked(subjects(LASTING, seed)[:60], seed)).checks() for seed in range(30)]
    assert [*tables[0]["check"]] == [SHARE, SHORT, LONG, STEADY]
    assert stats.kstest([table["p_value"][0] for table in tables], "uniform").pvalue > 1e-3
    assert sum(not table["passed"].all() for table in tables) <= stats.binom.ppf(0.999, 30, 0.04)


def test_a_weekend_fails_the_shares_and_the_warning_says_where_and_what_to_try():
    posterior = checked(subjects(LASTING) + 0.9 * (TIMES == 5))
    assert failed(posterior) == {SHARE}
    with pytest.warns(UserWarning) as caught:
        fit = fitting.finished(posterior)
    (warning,) = (str(each.message) for each in caught if each.category is lfpt.MisfitWarning)
    for text in warning, str(fit):
        assert "at time 5 the data have" in text and "Try the default model" in text
    assert "Checks     1 of 4 FAILED" in str(fit)


def test_opposite_trends_fail_in_each_arm_alone():
    trends = np.outer(np.arange(SUBJECTS) % 2 - 0.5, np.linspace(-1.2, 1.2, 12))
    assert failed(checked(subjects(LASTING) + trends, covariates="arm")) == {
        f"{SHARE}arm = {k}" for k in (0, 1)
    }


def test_passing_moods_fail_the_long_lags():
    assert LONG in failed(checked(subjects(matern(TIMES, 2, 3))))


def test_responses_that_alternate_fail_the_short_lags():
    assert SHORT in failed(checked(subjects(1 + np.outer(*2 * [(-1) ** TIMES]))))


def test_stayers_fail_the_share_who_never_change():
    assert STEADY in failed(checked(30.0 * np.resize([-1, 1, 0, 0, 0, 0, 0], SUBJECTS)[:, None] + 0 * TIMES))
