"""Slopes, the covariates' regressions and a lagged response's priors, against their plain statements."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats
from scipy.special import log_expit

import lfpt
from lfpt._util.linalg import small_log_integrals
from lfpt.api.fitting import prepare
from tests.helpers import trial
from tests.inference.test_imputing import incomplete


def traced(function, panel, **options):
    found = handlers.trace(handlers.seed(function, 0)).get_trace(panel, **options)
    return found, {name: np.asarray(site["value"]) for name, site in found.items() if site["type"] != "plate"}


def test_a_subjects_slope_is_in_the_users_units_and_adds_to_the_mean_effect(x64):
    rows = trial().assign(dose=lambda x: 100 + 30 * x["dose"])
    panel = lfpt.read(rows, covariates="age", slopes="dose")
    trace, values = traced(lfpt.models.binary, panel)
    centred = (panel.design.table - panel.design.table.mean())[["age", "dose"]].to_numpy()
    level = values["slope_white"] @ values["slope_loading"][0]
    expected = values["Z"][panel.subject, panel.point] + centred @ values["beta"] + level[panel.subject]
    expected += (
        values["slope"][panel.subject, 0] * centred[:, 1] + values["noise"] ** 0.5 * values["eps_white"]
    )
    np.testing.assert_allclose(trace["response"]["fn"].logits, expected, atol=1e-8)
    np.testing.assert_allclose(values["slope"], values["slope_sd"] * values["slope_white"])


def test_the_known_covariates_have_a_normal_and_a_logistic_regression(x64):
    rows = incomplete(12, 2).dropna(subset="response")
    panel = lfpt.read(rows, covariates="arm + dose", missing_covariates="impute")
    trace, values = traced(lfpt.models.binary, panel)
    (arm, dose), (_, (sd, level_sd)) = values["covariate_white"], values["covariate_sd"]
    model = prepare(panel).model.imputation.regressions(panel)
    known = model.cell < 0
    is_new = 1 - np.where(known[0], model.known[0], values["imputed"][model.cell[0]])
    first = np.diff(model.subject, prepend=-1) != 0
    expected = log_expit((2 * is_new - 1) * 2.5 * arm[0])[first & known[0]].sum()
    mean = model.complete @ dose[:-2] + (is_new - 0.5) * dose[-2]
    mean += level_sd * values["covariate_level_white"][1, model.subject]
    standard = (model.known[1] - rows["dose"].mean()) / rows["dose"].std(ddof=0)
    expected += (stats.norm.logpdf(standard, mean, sd) + np.log(2 * np.pi) / 2)[known[1]].sum()
    assert trace["known_covariates"]["fn"].log_factor == pytest.approx(expected)


def test_a_lagged_response_slows_the_default_curves_but_not_the_users():
    def priors(**options):
        found = prepare(trial(times=np.arange(11.0)), **options).priors
        return str(found["rho"]), str(found.get("share"))

    assert priors(covariates="lag(dose)") == ("LogUniform(1, 40)", "Beta(1, 0.5)")
    assert priors(covariates="lag(response)") == ("LogUniform(4, 40)", "Beta(1, 0.25)")
    own = lfpt.Priors(rho=dist.Uniform(1, 2))
    assert priors(covariates="lag(response)", priors=own) == ("Uniform(1, 2)", "Beta(1, 0.25)")
    assert priors(covariates="lag(response)", model="paper") == priors(model="paper")


def test_written_out_elimination_gives_the_gaussian_integral(x64):
    roots, linear = jax.random.normal(jax.random.key(0), (5, 4, 7)), np.arange(20.0).reshape(5, 4) / 9
    precision = np.asarray(roots @ roots.mT)
    squares = np.vecdot(linear, np.linalg.solve(precision, linear[..., None])[..., 0])
    expected = (squares - np.linalg.slogdet(precision)[1]) / 2
    np.testing.assert_allclose(small_log_integrals(precision, linear), expected)
