"""The measures of a contrast and the time at some levels, against simulated subjects and an optimiser."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import lfpt
from lfpt.analysis.common_odds import common_log_odds
from lfpt.analysis.measures import Estimand
from tests.helpers import MOST_ERRORS, TIMES, errors_from, extended, fit_of_model, respond, trial

A, B = {"arm": "new"}, {"arm": "usual"}


@pytest.fixture(scope="module")
def fit():
    spec = extended("", 4, model="parametric_covariance", stages="separate", covariates="arm")
    return fit_of_model(spec, chains=1, draws=5)


@pytest.fixture(scope="module")
def simulated(fit):
    """Responses by arm, batch, subject, draw and time."""
    generator, draws = np.random.default_rng(0), fit._posterior.draws
    sd = np.sqrt(draws["variance"][0] + draws["noise"][0, :, :, None]).transpose(1, 0, 2)[:, None, None]
    means = [fit.signal_draws("typical", at=at)[0].to_numpy().transpose(2, 0, 1) for at in (A, B)]
    shape = (3, 30, 1000, 5, len(TIMES))
    return [respond(generator, x[:, None, None] + sd * generator.normal(size=shape)) for x in means]


def optimised(first, second):
    def loss(values):
        cuts = np.r_[-np.inf, np.cumsum([values[1], *np.exp(values[2:])]), np.inf]
        chances = np.diff(special.expit(cuts - [[values[0]], [0]]))
        return -special.xlogy([first, second], chances).sum()

    first, second = (x[first + second > 0] for x in (first, second))
    return optimize.minimize(loss, np.zeros(len(first)), jac="3-point", tol=1e-10).x[0]


@pytest.mark.parametrize(
    ("measure", "truth"), [("ratio", 2), ("odds_ratio", 2.25), ("common_odds_ratio", 2.25)]
)
def test_a_time_before_any_exit_does_not_dilute_an_average_ratio(measure, truth):
    panel = lfpt.read(pd.DataFrame({"subject": [0, 0, 1, 1], "time": [0, 1] * 2, "response": [0, 0, 0, 1]}))
    first, second = (np.tile([[1, 0], [1 - x, x], [1 - x, x]], (4, 1, 1)) for x in (0.2, 0.1))
    table = Estimand.asked(panel, np.array([0, 0.5, 1]), measure, average=True).table(first, second)
    assert table["mean"].iloc[-1] == pytest.approx(truth)


def test_win_probability_is_that_of_pairs_of_subjects(fit, simulated):
    table, (first, second) = fit.contrast(A, B, measure="win_probability"), simulated
    wins = np.mean((first > second) + (first == second) / 2, axis=(1, 2))
    assert list(table) == ["time", "mean", "lower", "upper", "p_positive"]
    assert errors_from(wins, table["mean"].to_numpy()).max() < MOST_ERRORS
    average = fit.contrast(A, B, measure="win_probability", average=True)
    assert errors_from(np.trapezoid(wins, TIMES) / 8, average["mean"].item()) < MOST_ERRORS
    other = fit.contrast(B, A, measure="win_probability")
    np.testing.assert_allclose(table[["lower", "p_positive"]], 1 - other[["upper", "p_positive"]])


def test_common_odds_ratio_is_that_of_a_fit_to_simulated_subjects(fit, simulated):
    table = fit.contrast(A, B, measure="common_odds_ratio")
    shares = [np.eye(4)[x].mean(axis=1) for x in simulated]
    # Batches give the error, and all of them together the estimate, whose bias is then small.
    error = np.exp(common_log_odds(*shares))[..., -1].mean(axis=1).std() / np.sqrt(30)
    ratios = np.exp([*map(optimised, *(x.mean(axis=0)[:, -1] for x in shares))])
    assert abs(ratios.mean() - table["mean"].iloc[-1]) < MOST_ERRORS * error
    assert table["p_positive"].iloc[-1] == np.mean(ratios > 1)
    whole = fit.contrast(A, B, measure="common_odds_ratio", band="simultaneous")
    assert (whole["lower"] <= table["lower"]).all() and (whole["upper"] > table["upper"]).any()


def test_time_in_is_that_of_simulated_subjects(fit, simulated):
    first, second = (np.trapezoid(1 * np.isin(x, [0, 2]), TIMES).mean(axis=(1, 2)) for x in simulated)
    table = fit.time_in([0, "2"], at=A)
    assert list(table) == ["mean", "lower", "upper"]
    assert errors_from(first, table["mean"].item()) < MOST_ERRORS
    table = fit.contrast(A, B, measure="time_in", levels=[2, 0, 2])
    assert list(table) == ["mean", "lower", "upper", "p_positive"]
    assert errors_from(first - second, table["mean"].item()) < MOST_ERRORS
    np.testing.assert_allclose(fit.time_in(range(4), times=[5, 1, 2]), [[4, 4, 4]])


def test_common_odds_agree_with_an_optimiser_where_shares_are_zero_too():
    generator = np.random.default_rng(0)
    pairs = [generator.dirichlet(np.ones(size), 2) for size in (2, 3, 3, 5, 7)]
    pairs += [[[0.2, 0, 0.5, 0.3], [0.5, 0, 0.5, 0]], [[0, 0.4, 0, 0.6], [0, 0.3, 0.6, 0.1]]]
    for first, second in map(np.array, pairs):
        assert common_log_odds(first, second) == pytest.approx(optimised(first, second), abs=1e-5)


@pytest.mark.parametrize("size", [2, 3, 6, 20])
def test_common_odds_settle_on_any_shares(size):
    generator = np.random.default_rng(size)
    first, second = np.concatenate([generator.dirichlet(np.full(size, x), (2, 300)) for x in (0.01, 0.2)], 1)
    found = common_log_odds(first, second)
    np.testing.assert_allclose(found, common_log_odds(second[:, ::-1], first[:, ::-1]), atol=1e-4)
    certain = common_log_odds(*np.broadcast_arrays(np.eye(size)[:, None], np.eye(size)))
    assert np.array_equal(np.sign(certain), np.sign(np.subtract.outer(range(size), range(size))))
    assert np.isfinite(np.exp(certain)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "time_in"}, "needs levels="),
        ({"measure": "time_in", "levels": []}, "needs levels="),
        ({"measure": "time_in", "levels": [1, "home"]}, "'home', which is not among the levels 0, 1, 2, 3"),
        ({"measure": "time_in", "levels": [[1]]}, "not among the levels"),
        ({"measure": "time_in", "levels": 1, "times": [2]}, "two times or more"),
        ({"measure": "time_in", "levels": 1, "average": True}, "leave out average="),
        ({"measure": "time_in", "levels": 1, "band": "simultaneous"}, "and band="),
        ({"measure": "win_probability", "cumulative": True}, "cumulative= goes with"),
        ({"measure": "common_odds_ratio", "levels": [1]}, "levels= goes with"),
    ],
)
def test_options_without_meaning_are_refused(fit, options, message):
    with pytest.raises(lfpt.DataError, match=message):
        fit.contrast(A, B, **options)


def test_time_is_in_days_for_dates(fit):
    rows = trial(4).assign(time=lambda x: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * x["time"], "D"))
    panel = lfpt.read(rows, levels=range(4), covariates="arm")
    dated = lfpt.Fit(dataclasses.replace(fit._posterior, panel=panel))
    np.testing.assert_allclose(dated.time_in(1, at=A), 7 * fit.time_in(1, at=A))
    assert set(dated.tipping_point(A, B, shifts=[1])["time"]) == {pd.Timestamp("2024-02-26")}
