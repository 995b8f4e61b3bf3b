"""`lfpt.fit` from end to end. Most fits here have one shape, so that they share a compilation."""

import dataclasses
import logging

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import lfpt
from lfpt.api.fitting import prepare
from lfpt.inference import samplers
from lfpt.runtime import driver, held_code, store
from tests.helpers import MOST_ERRORS, PRIORS, TIMES, assert_same_posterior, mean_and_error, quiet_fit, study

SHORT = {"warmup": 30, "draws": 70}


@pytest.fixture(scope="module")
def gibbs():
    return quiet_fit(study(), priors=PRIORS, sampler="gibbs", draws=3000)


def assert_sound(fit):
    assert np.isfinite(fit.summary()).all(axis=None)
    for kind in "population", "typical", "new_subject", "subjects":
        assert fit.curves(kind)[["mean", "lower", "upper"]].stack().between(0, 1).all()


@pytest.mark.slow
def test_both_sweeps_agree_with_nuts(gibbs):
    nuts = quiet_fit(study(), priors=PRIORS, sampler="nuts", warmup=300, draws=1000)
    assert nuts.idata.sample_stats["diverging"].shape == (4, 1000)
    for fit in gibbs, quiet_fit(study(), priors=PRIORS, sampler="hybrid", draws=2000):
        assert_same_posterior(fit.idata.posterior, nuts.idata.posterior)


@pytest.mark.slow
def test_gibbs_agrees_with_the_papers_sampler_where_that_mixes(gibbs):
    paper = quiet_fit(study(), priors=PRIORS, sampler="paper", warmup=1000, draws=30_000)
    assert_same_posterior(gibbs.idata.posterior, paper.idata.posterior)


def test_default_run_stops_when_converged_and_shows_progress(capsys):
    fit = lfpt.fit(study())
    summary, output = fit.summary(), capsys.readouterr()
    assert fit.converged
    assert summary["r_hat"].max() < 1.01
    assert summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    assert fit._posterior.settings.iterations < samplers.HYBRID.cap
    assert fit.idata.posterior.sizes["draw"] <= 1000
    assert fit.idata.posterior.attrs["sampler"] == "hybrid"
    assert output.out == ""
    assert "Sampling: 100%" in output.err


def test_at_the_cap_it_says_what_lags_and_what_to_do(monkeypatch):
    monkeypatch.setattr(driver, "FIRST_CHECK", 20)
    monkeypatch.setitem(samplers.HYBRID.__dict__, "cap", 60)
    with pytest.warns(
        lfpt.ConvergenceWarning, match=r"after 60 iterations.*Lagging: \w+.* \(R-hat.*draws=240"
    ):
        assert not lfpt.fit(study(), progress=False).converged


def test_chains_start_apart():
    first = quiet_fit(study(), warmup=0, draws=1).idata.posterior["rho"]
    assert np.ptp(first.to_numpy()) > np.ptp(TIMES) / 4


def test_a_seed_fixes_the_draws_whatever_the_row_order_or_the_length_of_the_run():
    first = quiet_fit(study(), **SHORT).idata.posterior["Z"]
    longer = quiet_fit(study().sample(frac=1, random_state=0), warmup=30, draws=120).idata.posterior["Z"]
    np.testing.assert_array_equal(first, longer[:, :70])
    assert not np.isin(quiet_fit(study(), seed=1, **SHORT).idata.posterior["Z"], first).any()
    assert not np.isin(first[0], first[1:]).any()


def test_draws_past_the_memory_budget_are_thinned_and_it_says_so(monkeypatch):
    whole = quiet_fit(study(), warmup=0, draws=1400).idata.posterior["Z"]
    monkeypatch.setattr(store, "STORAGE_BYTES", 1)
    thinned = quiet_fit(study(), warmup=0, draws=1400)
    np.testing.assert_array_equal(thinned.idata.posterior["Z"], whole[:, ::3].astype(np.float32))
    assert "1 in 3 kept" in str(thinned)


def test_another_fit_of_the_same_shape_compiles_nothing(gibbs, caplog, monkeypatch):
    def compilations(action):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            action()
        return sum(message.startswith("Compiling") for message in caplog.messages)

    assert compilations(lambda: jax.jit(lambda x: x + 1)(1.0)) == 1
    monkeypatch.setattr(held_code, "WANTED_MAPS", 0)  # Or a worker that is short of maps drops the code.
    options = {"model": "paper", "sampler": "gibbs", "seed": 3, "warmup": 70, "draws": 130}
    assert compilations(lambda: quiet_fit(study(times=TIMES**2, seed=2), **options)) == 0
    # A fold, of an ordinal response, with fewer chains.
    assert compilations(lambda: quiet_fit(study(4).drop([9, 20]), chains=2, **options)) == 0


@pytest.mark.slow
def test_days_and_hours_give_the_same_curves():
    days, hours = (quiet_fit(study().eval(f"time = time * {unit}"), **SHORT) for unit in (1, 24))
    # Rounding errors grow from sweep to sweep, so after the first few the chains agree in distribution only.
    starts = [quiet_fit(fit.panel, warmup=0, draws=3).idata.posterior for fit in (days, hours)]
    np.testing.assert_allclose(starts[0]["Z"], starts[1]["Z"], atol=1e-3)
    np.testing.assert_allclose(starts[0]["rho"] * 24, starts[1]["rho"], rtol=1e-3)
    curves = [{"curve": quiet_fit(fit.panel, draws=2000).curve_draws()} for fit in (days, hours)]
    assert_same_posterior(*curves, names=["curve"])


def test_two_ordered_levels_are_the_binary_fit():
    rows = study()
    words = pd.Categorical(rows["response"].map({0: "low", 1: "high"}), ["low", "high"], ordered=True)
    binary, ordinal = quiet_fit(rows, **SHORT), quiet_fit(rows.assign(response=words), **SHORT)
    assert "stage" not in ordinal.idata.posterior.dims
    np.testing.assert_array_equal(binary.curve_draws().sel(level=1), ordinal.curve_draws().sel(level="high"))


@pytest.mark.slow
def test_ordinal_fit_is_its_stages_fitted_one_by_one():
    rows = study(3)
    whole = quiet_fit(rows, priors=PRIORS, draws=3000)
    np.testing.assert_allclose(whole.curve_draws().sum("level"), 1)
    for level in 0, 1:
        stage = rows.assign(
            response=(rows["response"] == level).astype(float).where(rows["response"] >= level)
        )
        alone = quiet_fit(stage, priors=PRIORS, draws=3000, seed=1)
        assert_same_posterior(whole.idata.posterior.sel(stage=level), alone.idata.posterior)


def test_all_zero_response():
    fit = quiet_fit(study().eval("response = response * 0"), levels=[0, 1])
    assert_sound(fit)
    assert fit.converged
    assert (fit.curves().query("level == 1")["upper"] < 0.15).all()


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "absent"), [([0, 0.5, 1], 0.5), ([0, 1, 2], 2), ([-1, 0, 1], -1)])
def test_a_level_that_never_occurs(levels, absent):
    fit = quiet_fit(study(), levels=levels, warmup=500, draws=1000)
    assert_sound(fit)
    assert f"No response is at level {absent}" in str(fit)
    assert (fit.curves().query("level == @absent")["mean"] < 0.05).all()


@pytest.mark.slow
def test_a_stage_that_no_response_reaches_keeps_its_prior():
    fit = quiet_fit(study().eval("response = response * 0"), levels=[0, 1, 2], priors=PRIORS, draws=2000)
    for name, expected in {"mu0": 0.3, "sigma2": 2, "rho": 3.5, "nu": 8.5, "noise": 0.6}.items():
        mean, error = mean_and_error(fit.idata.posterior[name].sel(stage=1))
        assert abs(mean - expected) < MOST_ERRORS * error


def test_a_chain_that_loses_precision_stops_with_the_cause():
    with pytest.raises(lfpt.SamplingError, match=r"Chain \d lost numerical precision.*priors"):
        priors = lfpt.Priors(sigma2=dist.Gamma(1, 1e-300))
        quiet_fit(study(), model="paper", priors=priors, sampler="gibbs", **SHORT)


def test_trajectories_that_cannot_move_give_a_fit_that_says_so():
    with pytest.warns(lfpt.ConvergenceWarning):
        priors = lfpt.Priors(sigma2=dist.Gamma(1, 1e-300))
        fit = lfpt.fit(study(), model="paper", priors=priors, draws=1000, progress=False)
    assert not fit.converged


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (study(3), "hybrid"),
        (study(times=np.arange(50.0)), "gibbs"),
        (pd.concat([study()] * 20), "gibbs"),
    ],
    ids=["few times", "many times", "many replicates"],
)
def test_auto_goes_by_the_shape_of_the_data(rows, expected):
    assert samplers.choose_sampler("auto", prepare(rows)).name == expected


def test_auto_leaves_to_nuts_a_prior_that_the_sweep_cannot_take():
    priors = dataclasses.replace(PRIORS, mu0=dist.StudentT(4, 0, 2))
    assert samplers.choose_sampler("auto", prepare(study(), priors=priors)).name == "nuts"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "hmc"}, "'auto', 'gibbs', 'hybrid', 'paper', 'nuts'"),
        ({"chains": 0}, "chains="),
        ({"draws": 1.5}, "draws="),
        ({"warmup": -1}, "warmup="),
        ({"seed": 2**64}, "seed="),
        ({"priors": {"rho": 1}}, r"lfpt\.Priors"),
        ({"kernel": "matern"}, "kernel="),
        ({"sampler": "gibbs", "priors": lfpt.Priors(mu0=dist.Cauchy(0, 1))}, "mu0 to be Normal"),
        ({"sampler": "paper", "priors": lfpt.Priors(rho=dist.Gamma(2, 1))}, "rho to be Uniform"),
        ({"levels": [1, 0]}, "read already.*'levels'"),
        ({"response": "other"}, "read already.*'response'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        quiet_fit(lfpt.read(study()), **options)
