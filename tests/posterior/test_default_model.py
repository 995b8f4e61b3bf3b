"""Answers with learned curves, a link and stayers.

The draws are the prior's, so the fitted subjects are a sample of the population and can serve as an oracle.
"""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import lfpt
from lfpt.analysis import prediction
from lfpt.posterior import predictive
from lfpt.posterior.conditioning import Observations, population_at
from lfpt.posterior.requests import wanted_times
from tests.helpers import EFFECT_PRIORS, MOST_ERRORS, errors_from, extended, fit_of_model, study, trial

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIMES = [1.0, 2.5, 9.0]
SUBJECTS = 40


@pytest.fixture(scope="module", params=[2, 3], ids=["binary", "linked"])
def fit(request):
    spec = extended(None, request.param, rows=study(request.param, SUBJECTS), trend="learned")
    return fit_of_model(spec, 1, 500)


@pytest.fixture(scope="module")
def people(fit):
    """By draw, subject, time and level."""
    return fit.curve_draws("subjects", times=TIMES).to_numpy()[0]


def assert_mean(found, samples, slack=0.0):
    """`samples` are by draw and subject. Given a draw, its subjects are independent."""
    error = np.sqrt(np.sum(stats.sem(samples, axis=1) ** 2, axis=0)) / len(samples)
    assert MOST_ERRORS * error.max() < 0.025
    assert np.all(
        np.abs(np.reshape(found, error.shape) - samples.mean(axis=(0, 1))) < MOST_ERRORS * error + slack
    )


def test_the_population_is_its_subjects_average_on_and_off_the_grid(fit, people):
    population = fit.curve_draws(times=TIMES).to_numpy()[0]
    np.testing.assert_allclose(population.sum(axis=-1), 1)
    assert errors_from(population - people.mean(axis=1), 0).max() < MOST_ERRORS
    assert errors_from((population - people.mean(axis=1)) * population, 0).max() < MOST_ERRORS
    newcomer = fit.curve_draws("new_subject", times=TIMES).to_numpy()[0]
    assert errors_from(newcomer**2 - np.mean(people**2, axis=1), 0).max() < MOST_ERRORS


def test_joint_tables_are_the_subjects_average_products(fit, people):
    products = people[:, :, :1, :, None] * people[:, :, 1:, None]
    assert_mean(fit.joint_probability(TIMES[0], TIMES[1:])["mean"].to_numpy(), products)


def test_replicates_have_the_subjects_agreement(fit):
    panel, draws = fit.panel, fit.curve_draws("subjects", times=[0, 8]).to_numpy()[0]
    replicates = predictive.new_subjects_predictive(fit._posterior, fit._posterior.samples())
    rows = pd.Series(np.arange(len(panel.level))).groupby([panel.subject, panel.time]).first().unstack()
    first, last = rows[[0, 8]].dropna().to_numpy(int).T
    agreement = np.mean(replicates[:, first] == replicates[:, last], axis=1)
    assert errors_from(agreement - draws.prod(axis=2).sum(axis=-1).mean(axis=1), 0) < MOST_ERRORS


@pytest.mark.parametrize("levels", [(0, 0), (1, 0)], ids=["could be a stayer", "a mover"])
def test_a_history_weighs_the_subjects_by_its_probability(fit, people, levels):
    weights, posterior = people[:, :, 0, levels[0]] * people[:, :, 1, levels[1]], fit._posterior
    seen = Observations(np.arange(2), np.array(levels), np.empty((2, 0)))
    chance = np.exp(population_at(posterior, wanted_times(fit.panel, TIMES)).log_probability(seen))
    assert errors_from(chance[0] - weights.mean(axis=1), 0) < MOST_ERRORS
    history = pd.DataFrame({"subject": "new", "time": TIMES[:2], "response": levels})
    found = fit.predict(history[:1].assign(time=TIMES[2]), history=history).to_numpy()[0]
    # The slack is three of the errors of the forecast's own 8,000 curves.
    assert_mean(0 * found, weights[..., None] * (people[:, :, 2] - found) / weights.mean(), slack=0.01)


def test_times_that_are_taken_apart_have_the_law_that_they_have_together(fit, people, monkeypatch):
    monkeypatch.setattr(prediction, "NEW_TIMES", 1)
    rows = pd.DataFrame({"subject": [*fit.panel.subjects, "new"], "time": TIMES[1]})
    found = fit.predict(pd.concat([rows, rows[:1].assign(time=3)]), prob=0.9).to_numpy()[
        :-1, : people.shape[-1]
    ]
    assert_mean(found[:-1].mean(axis=0), people[:, :, 1])
    assert_mean(found[-1], people[:, :, 1])


def test_curves_meet_the_grid(fit):
    for kind in "population", "subjects":
        draws = fit.curve_draws(kind, times=[2, 2 + 1e-7]).to_numpy()
        assert np.abs(draws[..., 0, :] - draws[..., 1, :]).max() < 0.01


def test_covariances_are_those_of_the_movers_logits(fit):
    draws = fit._posterior.by_process("Z") - fit._posterior.by_process("mu")[:, :, None]
    is_mover = (fit._posterior.by_process("stayer")[0] == 0)[..., None]
    products = np.moveaxis(draws[..., 0] * draws[..., 2], 0, -1)
    each = np.sum(products * is_mover, axis=1) / np.maximum(is_mover.sum(axis=1), 1)
    sigma = fit.covariance("unstructured", times=[0, 2]).query("time1 < time2")
    for table in sigma, fit.covariance(lags=[2]):
        assert errors_from(each, table["mean"].to_numpy()).max() < MOST_ERRORS


@pytest.mark.slow
def test_the_expansion_is_near_the_exact_moments_where_variances_are_small(unoptimised):
    priors = dataclasses.replace(EFFECT_PRIORS, sigma2=dist.Gamma(40, 2000), noise=dist.Gamma(40, 2000))
    mixed = fit_of_model(extended(None, trend="learned", priors=priors), 1, 30)._posterior
    movers = dataclasses.replace(mixed, draws=mixed.draws | {"stayer_share": 0 * mixed.draws["stayer_share"]})
    for fit in map(lfpt.Fit, (mixed, movers)):
        for rough, exact in zip(fit.approximate_moments(), fit.moments(), strict=True):
            np.testing.assert_allclose(rough["mean"], exact["mean"], rtol=0.1, atol=0.001)


def test_a_loaded_fit_gives_every_answer_and_keeps_the_variables_of_the_papers_model(tmp_path, unoptimised):
    rows = trial(3, 6)
    fit, paper = (
        fit_of_model(extended("linked", rows=rows, trend=x), 2, 20) for x in ("learned", "constant")
    )
    for name, x in paper.idata.posterior.data_vars.items():
        assert fit.idata.posterior[name].dims == x.dims
    assert "arm" in fit.idata.posterior["curve"]
    fit.save(tmp_path / "fit.nc")
    loaded, later = lfpt.load(tmp_path / "fit.nc"), rows[:3].assign(time=[3, 3.5, 12])
    assert str(loaded) == str(fit) and "linked stages" in str(fit) and "stayers" in str(fit)
    for ask in (
        lambda fit: fit.contrast({"arm": "new"}, {"arm": "usual"}, times=TIMES),
        lambda fit: fit.effects("varying", times=TIMES),
        lambda fit: fit.curves("subjects", times=TIMES, method="student_t"),
        lambda fit: fit.predict(later[1:], history=later[:1], prob=0.9),
        lambda fit: fit.components(),
        lambda fit: fit.practical_range(),
        lambda fit: fit.correlation(times=TIMES),
        lambda fit: fit.loo(),
        lambda fit: fit.checks(),
    ):
        pd.testing.assert_frame_equal(answer := ask(loaded), ask(fit), check_exact=True)
        assert answer.notna().all(axis=None)
