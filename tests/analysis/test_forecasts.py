"""Conditioning on a subject's responses, against importance sampling from the prior, and against refits."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lfpt
from lfpt._util.quadrature import expected_expit
from lfpt.analysis import scores
from lfpt.posterior.expectation_propagation import Responses, condition, integrate
from tests.helpers import (
    MOST_ERRORS,
    PRIORS,
    TIMES,
    extended,
    fit_of_model,
    fit_of_prior,
    matern,
    quiet_fit,
    study,
    trial,
)

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
# The aim for a forecast's distance from a refit's. The method is an approximation, so errors need not vanish.
CLOSE = 0.02


@pytest.mark.parametrize("variance", [0.01, 2, 130])
@pytest.mark.parametrize("yes", [[0, 0, 0, 0, 0, 0], [1, 1, 1, 0, 0, 0], [1, 0, 1, 1, 0, 1]])
def test_propagation_is_close_to_the_exact_conditional(variance, yes):
    generator, time, yes = np.random.default_rng(0), np.array([0, 0, 1, 2, 3, 4]), np.array(yes, bool)
    mu, sigma, offset = np.linspace(0.5, -1, 6), matern(TIMES, variance, 6), generator.normal(size=6)
    curves = mu + generator.normal(size=(400_000, 6)) @ np.linalg.cholesky(sigma).T
    logits = curves[:, time] + offset + generator.normal(0, 0.5, curves.shape)
    weights = special.expit(np.where(yes, logits, -logits)).prod(axis=1)
    given = mu[None], sigma[None], np.array([0.25]), Responses(time, yes, offset[None])
    found, error = condition(*given, np.arange(6)), weights.std() / weights.mean() / np.sqrt(len(weights))
    copies = integrate(
        *(x.repeat(50, 0) for x in given[:3]), Responses(time, yes, offset[None].repeat(50, 0))
    )
    assert abs(copies.mean() - np.log(weights.mean())) < MOST_ERRORS * np.hypot(error, stats.sem(copies))
    assert copies.std() < 0.05
    exact = weights @ special.expit(curves) / weights.sum()
    np.testing.assert_allclose(expected_expit(found.mean[0], found.variance[0]), exact, atol=CLOSE + error)


def reweighted(fit, own_rows, wanted_rows):
    """The exact forecast for a record of draws from the prior, by weighting a subject's own draws."""
    posterior = fit._posterior
    likelihood = np.exp(
        fit.idata.log_likelihood["response"].to_numpy()[..., np.isin(posterior.panel.row, own_rows)]
    )
    curves = fit.curve_draws("subjects", subjects=wanted_rows["subject"].iloc[0], times=wanted_rows["time"])
    weights = likelihood.prod(axis=-1)
    return np.tensordot(weights, curves.to_numpy()[:, :, 0], 2) / weights.sum()


@pytest.mark.parametrize(
    ("n_levels", "options"),
    [
        pytest.param(2, {"varying": "arm"}, marks=pytest.mark.slow),
        pytest.param(3, {"covariates": "age"}, marks=pytest.mark.slow),
        (3, {"stages": "shared", "covariates": "arm"}),
    ],
)
def test_a_new_subjects_forecast_is_the_prior_weighted_by_their_history(n_levels, options):
    rows = trial(n_levels, 2)
    fit = fit_of_model(extended(None, n_levels, rows=rows, **options), draws=20_000)
    history = rows.query("subject == 's1' and time < 4")
    wanted = rows.query("subject == 's1' and time >= 4")
    expected = reweighted(fit, history.index, wanted)
    found = fit.predict(wanted.assign(subject="new"), history=history.assign(subject="new"), prob=0.9)
    np.testing.assert_allclose(found[list(range(n_levels))], expected, atol=CLOSE)
    assert np.abs(fit.predict(wanted.assign(subject="new")) - expected).max(axis=None) > 3 * CLOSE
    assert ((found["1 lower"] < found[1]) & (found[1] < found["1 upper"])).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"n_levels": 2}, {"n_levels": 3}, {"n_levels": 3, "stages": "shared"}])
def test_a_subjects_likelihood_averages_to_that_given_their_curve(options):
    fit = fit_of_model(
        extended(None, rows=trial(options["n_levels"], 2, TIMES[:3]), covariates="dose", **options),
        draws=20_000,
    )
    given = fit.idata.log_likelihood["response"].to_numpy().reshape(40_000, -1)
    exact = np.exp(given @ np.eye(2)[fit.panel.subject])
    found = np.exp(scores.subject_log_likelihood(fit._posterior.thinned(8_000)).sum(axis=0))
    error = np.hypot(exact.std(axis=0) / 200, found.std(axis=0) / np.sqrt(8_000))
    assert np.all(np.abs(found.mean(axis=0) - exact.mean(axis=0)) < MOST_ERRORS * error)


def test_a_history_changes_its_own_subjects_rows_alone():
    fit, rows = fit_of_prior(), pd.DataFrame({"subject": ["s0", 7, "", "s1"], "time": 9.0}, list("abcd"))
    history = pd.DataFrame({"subject": ["7", "7", "s1"], "time": [7, 8, 8.5], "response": [1, 1, None]})
    before, after = fit.predict(rows), fit.predict(rows, history=history)
    pd.testing.assert_frame_equal(after.drop("b"), before.drop("b"))
    assert after.loc["b", 1] > before.loc["b", 1] + 0.05
    pd.testing.assert_frame_equal(fit.predict(rows, history=history[:0]), before)
    with pytest.warns(UserWarning, match="no row to predict is theirs"):
        fit.predict(rows, history=history.assign(subject="8"))
    with pytest.raises(lfpt.DataError, match=r"has 2 in row 0.*not among the levels"):
        fit.predict(rows, history=history.assign(response=2))


def test_fitted_responses_in_a_history_are_not_counted_twice():
    fit, rows = fit_of_prior(), pd.DataFrame({"subject": ["s0"], "time": 10})
    later = rows.assign(time=9, response=1)
    with pytest.warns(UserWarning, match="Left out 6 responses of the history that the fit has already"):
        whole = fit.predict(rows, history=pd.concat([study(2, 3).query("subject == 's0'"), later]))
    pd.testing.assert_frame_equal(whole, fit.predict(rows, history=later))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"stages": "separate"}, {"stages": "shared", "varying": "arm"}])
def test_forecasts_and_leaving_a_subject_out_agree_with_a_refit(options):
    rows = trial(3, 25).dropna()
    options = options | {"priors": dataclasses.replace(PRIORS, noise=None), "draws": 2500, "grid": TIMES}
    without = lambda hidden: quiet_fit(rows.assign(response=rows["response"].mask(hidden)), **options)  # noqa: E731
    whole, own = without(rows["time"] < 0), rows["subject"] == "s3"
    wanted = rows[own].assign(time=rows["time"] + 1)
    for hidden, name in (own & (rows["time"] > 1), "s3"), (own, "new"):
        part = without(hidden)
        found = part.predict(wanted.assign(subject=name), history=rows[hidden].assign(subject=name))
        np.testing.assert_allclose(found, whole.predict(wanted), atol=CLOSE)
    posterior = dataclasses.replace(part._posterior, panel=whole.panel).thinned(2_000)
    held_out = np.exp(scores.subject_log_likelihood(posterior)[..., list(whole.panel.subjects).index("s3")])
    assert whole.loo().loc["s3", "elpd"] == pytest.approx(np.log(held_out.mean(axis=1)).sum(), abs=0.1)
