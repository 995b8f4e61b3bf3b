"""`fit.idata` and the diagnostics, under whichever ArviZ is installed."""

import dataclasses
import pickle
import subprocess
import sys

import arviz as az
import numpy as np
import pytest
from scipy import stats

import lfpt
from lfpt._util.arviz_versions import USES_DATA_TREE
from lfpt.analysis import verdict
from lfpt.posterior import predictive
from tests.helpers import MOST_ERRORS, TIMES, errors_from, posterior_of_prior, study

pytestmark = pytest.mark.versions
HYPERPARAMETERS = ["mu0", "sigma2", "rho", "nu", "noise"]


@pytest.fixture(scope="module", params=[2, 3])
def fit(request):
    return lfpt.Fit(posterior_of_prior(lfpt.read(study(request.param, 2)), draws=500))


def altered(fit, name, change):
    draws = {key: x.copy() for key, x in fit._posterior.draws.items()}
    change(draws[name])
    return lfpt.Fit(dataclasses.replace(fit._posterior, draws=draws))


def test_layout(fit):
    posterior, lead = fit.idata.posterior, ("chain", "draw", *["stage"] * fit.panel.is_ordinal)
    assert {name: x.dims for name, x in posterior.data_vars.items()} == dict.fromkeys(
        HYPERPARAMETERS, lead
    ) | {
        "mu": (*lead, "time"),
        "variance": (*lead, "time"),
        "Z": (*lead, "subject", "time"),
    }
    assert list(posterior["subject"]) == ["s0", "s1"]
    assert list(posterior["time"]) == list(TIMES)
    assert posterior.attrs["sampling_time"] == 1.5
    observed = fit.idata.observed_data["response"]
    np.testing.assert_array_equal(
        observed, study(len(fit.panel.levels), 2)["response"][observed["observation"].values]
    )


def test_summary_agrees_with_arviz(fit):
    ours = fit.summary()
    theirs = az.summary(fit.idata, var_names=[*HYPERPARAMETERS, "mu", "variance"], round_to="none")
    assert set(ours.index) == set(theirs.index)
    for column in "mean", "r_hat", "ess_bulk":
        np.testing.assert_allclose(ours[column], theirs.loc[ours.index, column].astype(float), rtol=1e-6)
    assert float(az.rhat(fit.idata)["Z"].max()) < 1.01 < 400 < float(az.ess(fit.idata)["Z"].min())
    assert fit.converged


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::matplotlib.MatplotlibDeprecationWarning")
def test_arviz_plots_and_loo_need_no_preparation(fit):
    assert az.plot_trace(fit.idata, var_names=["rho", "nu"]) is not None
    plot_ppc = az.plot_ppc_rootogram if USES_DATA_TREE else lambda idata: az.plot_ppc(idata, num_pp_samples=5)
    assert plot_ppc(fit.idata) is not None
    with np.errstate(all="ignore"), pytest.warns(UserWarning, match="Pareto"):  # These draws ignore the data.
        assert az.loo(fit.idata, pointwise=True).pareto_k.shape == fit.panel.level.shape


def test_pointwise_groups_follow_the_subjects_curves(fit, monkeypatch):
    monkeypatch.setattr(predictive, "CHUNK_CELLS", 5_000)
    idata, panel = lfpt.Fit(fit._posterior).idata, fit.panel
    probability = fit.curve_draws("subjects").to_numpy()[:, :, panel.subject, panel.point]
    chosen = probability[:, :, np.arange(len(panel.level)), panel.level]
    np.testing.assert_allclose(idata.log_likelihood["response"], np.log(chosen))
    hits = idata.posterior_predictive["response"].to_numpy()[..., None] == np.arange(len(panel.levels))
    assert errors_from((hits - probability).reshape(2000, -1), 0).max() < MOST_ERRORS


@pytest.mark.parametrize(("start", "name"), [(0, "mu[0.333333]"), (1e6, "mu[1000000.3]")])
def test_rows_are_named_by_short_and_distinct_times(start, name):
    summary = lfpt.Fit(posterior_of_prior(lfpt.read(study(times=start + TIMES / 3)), draws=2)).summary()
    assert summary.index.is_unique
    assert name in summary.index


def test_prior_group():
    prior = lfpt.Fit(posterior_of_prior(lfpt.read(study(3, 2)), draws=2)).idata.prior
    assert prior["Z"].to_numpy().shape == (1, 500, 2, 2, len(TIMES))
    assert stats.kstest(prior["rho"].to_numpy().ravel(), stats.uniform(1, 5).cdf).pvalue > 1e-4


def test_derived_groups_are_computed_only_when_read_and_once(fit, monkeypatch):
    calls, compute = [], predictive.log_likelihood
    monkeypatch.setattr(predictive, "log_likelihood", lambda *args: calls.append(1) or compute(*args))
    idata = lfpt.Fit(fit._posterior).idata
    repr(idata), idata._repr_html_(), az.rhat(idata, var_names=["nu"])
    assert not calls
    whole = idata.log_likelihood["response"].to_numpy()
    np.testing.assert_array_equal(whole[0, 0], idata.log_likelihood["response"][0, 0])
    assert calls == [1]


def test_a_fit_can_be_sent_to_another_process(fit):
    assert fit.idata is not None
    assert (
        pickle.loads(pickle.dumps(fit))
        .idata.log_likelihood["response"]
        .equals(fit.idata.log_likelihood["response"])
    )


def test_one_lagging_time_point_is_found_and_named(fit):
    def shift(mu):
        mu[0, ..., 3] += 2

    lagging = altered(fit, "mu", shift)
    assert not lagging.converged
    assert "Converged  NO" in str(lagging)
    assert (
        ("Lagging: mu[0, 4] " in str(lagging))
        or ("Lagging: mu[1, 4] " in str(lagging))
        or "Lagging: mu[4] " in str(lagging)
    )


def test_a_stuck_chain_or_too_few_draws_give_the_worst_values_and_no_nan(fit):
    stuck = altered(fit, "nu", lambda nu: nu.fill(7.0))
    for result in stuck, lfpt.Fit(posterior_of_prior(fit.panel, draws=1)):
        assert not result.converged
        assert not result.summary().isna().any(axis=None)
        assert "R-hat unknown, ESS 0" in str(result)


def test_one_chain_is_judged_by_its_halves(fit):
    single = lfpt.Fit(posterior_of_prior(fit.panel, chains=1, draws=2001))
    assert single.converged
    assert not altered(single, "rho", lambda rho: rho.sort(axis=1)).converged


def test_pile_at_a_bound_that_the_user_set_is_pointed_out(fit):
    def pile(rho):
        rho[:] = 6 - np.random.default_rng(0).exponential(0.3, rho.shape)

    piled = altered(fit, "rho", pile)
    others = verdict.cautions(fit._posterior)
    assert ["look thin" in text for text in others] == [True] * fit.panel.is_ordinal
    assert "piles up at its prior's upper bound, 6" in str(piled)
    assert verdict.cautions(dataclasses.replace(piled._posterior, chosen=())) == others


def test_shift_to_the_grid_is_given_as_a_share_of_the_practical_range():
    posterior = posterior_of_prior(lfpt.read(study(), grid=[0, 4, 8]), draws=10)
    posterior.draws["rho"][:] = 2
    assert f"largest shift is {2 / (2 * 2.6469):.1%} of the practical range" in str(lfpt.Fit(posterior))
    assert "grid is coarse" in verdict.cautions(posterior)[0]


def test_numpyro_works_when_imported_after_arviz():
    script = "import arviz, numpyro.distributions, lfpt.models; numpyro.factor('x', 0.0)"
    subprocess.run([sys.executable, "-c", script], check=True)
