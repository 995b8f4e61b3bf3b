"""Importance sampling on draws that are correlated, few or repeated, and under any of ArviZ's settings."""

from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, special, stats

import lfpt
from lfpt._util.arviz_versions import container
from lfpt._util.convergence import convergence_statistics
from lfpt.analysis.leaving_out import leave_one_out
from tests.helpers import fit_of_prior

pytestmark = [pytest.mark.versions, pytest.mark.filterwarnings("error::RuntimeWarning")]
# Whichever of these the installed ArviZ has.
SETTINGS = {
    "data.index_origin": 1,
    "data.load": "eager",
    "data.log_likelihood": False,
    "data.sample_dims": ["sample"],
    "data.save_warmup": True,
    "stats.ci_kind": "hdi",
    "stats.ci_prob": 0.5,
    "stats.ic_pointwise": False,
    "stats.ic_scale": "deviance",
    "stats.module": "numba",
    "stats.point_estimate": "median",
    "stats.round_to": 1,
}


def normal_chains(correlation, size=(4, 1000)):
    white = np.random.default_rng(0).normal(size=size)
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)


def arviz_loo(values, reff):
    data = xr.Dataset({"x": (("chain", "draw", "row"), values)})
    data = data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items()})
    found = az.loo(container({"posterior": data, "log_likelihood": data}), pointwise=True, reff=reff)
    return np.column_stack([found.elpd_i if hasattr(found, "elpd_i") else found.loo_i, found.pareto_k])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_unit_has_the_efficiency_of_its_own_likelihood():
    values = np.stack([stats.norm.logpdf(1.5, 0.4 * normal_chains(each)) for each in (0, 0.95)], axis=-1)
    found = leave_one_out(values)
    for unit, (least, most) in enumerate([(0.8, 1.2), (0.01, 0.05)]):
        efficiency = float(az.ess(np.exp(values[..., unit]), method="mean")) / 4000
        assert least < efficiency < most
        np.testing.assert_allclose(found[unit], arviz_loo(values, efficiency)[unit], 1e-9)
    assert abs(found[1, 1] - arviz_loo(values, 1.0)[1, 1]) > 0.05
    # The posterior is N(0, 0.16), and without a N(mean, 1) observation of 1.5 it is this.
    variance = 1 / (1 / 0.16 - 1)
    assert found[0, 0] == pytest.approx(stats.norm.logpdf(1.5, -1.5 * variance, (1 + variance) ** 0.5), 0.02)


@pytest.mark.parametrize(
    "values",
    [
        pytest.param(np.array([[-0.7]]), id="one draw"),
        pytest.param(-np.exp(normal_chains(0, (2, 12))), id="few draws"),
        pytest.param(np.full((2, 30), -0.7), id="stuck"),
        pytest.param(np.repeat([[-0.2], [-3.0]], 30, axis=1), id="stuck apart"),
        pytest.param(np.r_[np.linspace(-1, -0.1, 40), [-2.0] * 20].reshape(2, 30), id="one draw in the tail"),
        pytest.param(np.r_[[-0.5] * 58, -1, -2].reshape(2, 30), id="ties at the tail's start"),
        pytest.param(np.r_[np.linspace(-1, -0.1, 59), -5000].reshape(2, 30), id="one weight"),
    ],
)
def test_draws_that_show_no_tail_get_plain_weights_and_an_infinite_k(values):
    expected = np.log(values.size) - special.logsumexp(-values)
    np.testing.assert_allclose(leave_one_out(values[..., None]), [[expected, np.inf]])


def test_many_short_chains_and_a_certain_response():
    values = np.stack([-np.exp(normal_chains(0, (100, 2)) / 9), np.zeros((100, 2))], axis=-1)
    found = leave_one_out(values)
    assert found[0, 0] == pytest.approx(-np.log(np.exp(-values[..., 0]).mean()), 1e-3) and found[0, 1] < 0.7
    assert found[1].tolist() == [0, 0]


@pytest.mark.parametrize("wrong", [np.nan, -np.inf])
def test_a_log_probability_that_is_not_finite_is_refused(wrong):
    with pytest.raises(lfpt.DataError, match=r"not finite.*cross_validate"):
        leave_one_out(np.r_[np.linspace(-1, 0, 59), wrong].reshape(2, 30, 1))


@pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
@pytest.mark.parametrize("by", ["observation", "subject"])
def test_a_fit_with_repeated_draws_is_compared_with_a_warning(by):
    posterior = fit_of_prior(3, chains=2, draws=1)._posterior
    stuck = lfpt.Fit(replace(posterior, draws={k: x.repeat(15, axis=1) for k, x in posterior.draws.items()}))
    with pytest.warns(UserWarning, match="too few distinct draws"):
        table = lfpt.compare([stuck, lfpt.Fit(posterior)], by=by)
    assert (table["high_k"] == len(stuck.loo(by))).all() and table.notna().all(axis=None)
    assert table["elpd_loo"].iloc[0] == pytest.approx(table["elpd_loo"].iloc[1], 0.05)


def test_convergence_statistics_are_those_of_arviz():
    values = np.stack([normal_chains(each, (3, 101)) for each in (0, 0.9)], axis=-1)
    data = xr.Dataset({"x": (("chain", "draw", "scalar"), values)})
    expected = az.rhat(data), az.ess(data), az.ess(data, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(convergence_statistics(values), [each["x"] for each in expected], 1e-12)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_no_setting_of_arviz_changes_an_answer(tmp_path):
    def answers():
        fits = {seed: fit_of_prior(chains=2, draws=20, seed=seed) for seed in (0, 1)}
        fits[0].save(tmp_path / "fit.nc")
        fit = lfpt.load(tmp_path / "fit.nc")
        drawn = pd.DataFrame(fit.plot().lines[0].get_xydata())
        stored = fit.idata.posterior["mu"].to_dataframe()
        return lfpt.compare(fits), fit.loo(), fit.summary(), fit.curves(), drawn, stored

    usual = answers()
    with az.rc_context({name: value for name, value in SETTINGS.items() if name in az.rcParams}):
        for found, expected in zip(answers(), usual, strict=True):
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
