"""`predict` with `lag(response)`, against people who are simulated row by row."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import MOST_ERRORS
from tests.posterior.brute_force import CASES, NIGHTS, Crowd, pinned, rows_at, shares

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
cases = pytest.mark.parametrize(
    "name", [x if x in ("binary", "shared") else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
# The Monte Carlo error of a forecast from 4,000 pairs of curves, with that of expectation propagation.
OWN_ERROR = 0.003


def later(subject, times, dose=0.5, **columns):
    return pd.DataFrame({"subject": subject, "time": times, "dose": dose, **columns})


def assert_close(predicted, simulated):
    """`simulated` is by batch, row and level."""
    error = np.hypot(stats.sem(simulated), OWN_ERROR)
    assert np.median(error) < 0.007, "there are too few people to tell"
    assert np.max(np.abs(predicted.to_numpy() - simulated.mean(axis=0)) / error) < MOST_ERRORS


def steps_to(name, asked, first):
    """An unbroken schedule has the rows between the asked ones too."""
    return list(asked) if CASES[name][1] == NIGHTS else list(range(first, asked[-1] + 1))


@cases
def test_a_fitted_subject_goes_on_from_their_last_response(name):
    (rows, fit), (size, times, *_) = pinned(name), CASES[name]
    asked = [2, 6, 7] if times == NIGHTS else [3, 5]
    path = rows_at(rows, 4, times[:2], are_seen=True) + [
        (x, 0.5, "made up") for x in steps_to(name, asked, 2)
    ]
    found = Crowd(fit, times, 200).become(4).walk(path)
    predicted = fit.predict(later(4, asked[::-1]))[::-1]
    assert_close(predicted, np.stack([shares(found[x], size) for x in asked], axis=1))


@cases
def test_a_stranger_starts_with_no_lag(name):
    (_, fit), (size, times, *_) = pinned(name), CASES[name]
    asked = [1, 2, 6, 7] if times == NIGHTS else [1, 2, 5]
    found = Crowd(fit, times, 200).walk([(x, 0.5, "made up") for x in steps_to(name, asked, 1)])
    assert_close(fit.predict(later("new", asked)), np.stack([shares(found[x], size) for x in asked], axis=1))


@cases
def test_a_history_tells_of_the_whole_curve_and_the_slopes(name):
    (_, fit), (size, times, *_) = pinned(name), CASES[name]
    history = later("new", [0, 1], [1.0, -1.0], response=[size - 1, 1])
    asked = [2, 6, 7] if times == NIGHTS else [2, 3, 5]
    seen = list(history[["time", "dose", "response"]].itertuples(index=False))
    crowd = Crowd(fit, times, 1_000)
    found = crowd.walk(seen + [(x, 0.5, "made up") for x in steps_to(name, asked, 2)])
    weights = crowd.logits(0, 1.0, None, []).probabilities()[..., size - 1]
    weights = weights * crowd.logits(1, -1.0, size - 1, [size - 1]).probabilities()[..., 1]
    hits = np.stack([found[x] for x in asked], axis=-1)[..., None] == np.arange(size)
    weights = weights.reshape(20, -1, 1, 1)
    simulated = np.sum(hits.reshape(20, -1, len(asked), size) * weights, axis=1) / weights.sum(axis=1)
    assert_close(fit.predict(later("new", asked), history=history), simulated)


def test_the_interval_is_of_the_chance_given_the_curve():
    """The chance given the curve comes from the two by two matrices of a Markov chain."""
    _, fit = pinned("binary")
    crowd = Crowd(fit, CASES["binary"][1], 200)
    chance = crowd.logits(1, 0.5, None, []).probabilities()[..., 1]
    for time in (2, 3):
        low, high = (crowd.logits(time, 0.5, k, []).probabilities()[..., 1] for k in (0, 1))
        chance = low + chance * (high - low)
    found = fit.predict(later("new", [1, 3]), prob=0.5).iloc[1]
    below = [np.mean(chance < found[f"1 {end}"]) for end in ("lower", "upper")]
    assert np.abs(np.subtract(below, [0.25, 0.75])).max() < MOST_ERRORS * np.sqrt(0.25 * 0.75 / 4_000)


def test_fitted_rows_keep_their_lags_whatever_else_is_asked():
    rows, fit = pinned("binary")
    answered = rows.dropna()
    pd.testing.assert_frame_equal(fit.predict(rows).loc[answered.index], fit.predict(answered))
    curves = fit.curves("subjects").query("level == 1").merge(answered)
    np.testing.assert_allclose(curves["mean"], fit.predict(answered)[1], atol=1e-9)


def test_rows_with_no_subject_do_not_lag_on_each_other():
    _, fit = pinned("binary")
    rows = later("", [1, 2, 3])
    alone = pd.concat([fit.predict(rows.iloc[[k]]) for k in range(3)])
    pd.testing.assert_frame_equal(fit.predict(rows), alone)
