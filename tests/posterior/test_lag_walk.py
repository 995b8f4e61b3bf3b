"""Curves, pairs and replicates with `lag(response)`, against people who are simulated row by row."""

import numpy as np
import pandas as pd
import pytest

import lfpt
from lfpt.posterior.lagged_curves import LaggedCurves
from lfpt.posterior.replicates import replicates
from lfpt.posterior.study_routes import StudyRoutes
from lfpt.posterior.timetable import LEAD_IN
from tests.helpers import KINDS, extended, fit_of_model
from tests.posterior.brute_force import (
    CASES,
    LAG,
    NIGHTS,
    SUBJECTS,
    Crowd,
    assert_agree,
    diary,
    pinned,
    rows_at,
    shares,
)

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
FAST = ("binary", "shared")
cases = pytest.mark.parametrize(
    "name", [x if x in FAST else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)


def simulated(name, times, kind="population", size=30, dose=None):
    """Responses by time, draw and person, of as many people for each subject."""
    rows, fit = pinned(name)
    crowd, found = Crowd(fit, times, size * SUBJECTS, kind), []
    curves, scores, crowd.shape = crowd.curves, crowd.scores, (crowd.shape[0], size)
    for subject in range(SUBJECTS):
        crowd.curves = curves[:, :, subject::SUBJECTS]
        crowd.scores = None if scores is None else scores[:, :, subject::SUBJECTS]
        found.append(list(crowd.walk(rows_at(rows, subject, times, dose=dose)).values()))
    return np.concatenate(found, axis=-1)


def by_time(name, responses):
    return np.stack([shares(x, CASES[name][0]) for x in responses], axis=1)


@cases
@pytest.mark.parametrize("kind", ["population", "typical", "new_subject"])
def test_curves_are_those_of_simulated_people(name, kind):
    times = CASES[name][1]
    expected = by_time(name, simulated(name, times, "typical" if kind == "typical" else "population"))
    draws = pinned(name)[1].curve_draws(kind).to_numpy()[0]
    assert_agree(draws, expected, 0.04 if kind == "new_subject" else 0.004)


@cases
def test_a_walk_goes_on_past_the_data(name):
    """By the usual steps; but where there are nights, through the wanted times alone."""
    times, wanted = CASES[name][1], [12, 13] if CASES[name][1] == NIGHTS else [8]
    times = [*times, *wanted] if times == NIGHTS else range(9)
    expected = by_time(name, simulated(name, times, dose=1.5)[-len(wanted) :])
    assert_agree(pinned(name)[1].curve_draws(times=wanted, at={"dose": 1.5}).to_numpy()[0], expected)


@cases
def test_subjects_have_the_responses_that_were_seen_and_made_up_ones_after(name):
    (rows, fit), times, subjects = pinned(name), CASES[name][1], [4, 0, 1, 2, 3, 5]
    draws = fit.curve_draws("subjects", subjects=subjects).to_numpy()[0]
    crowd = Crowd(fit, times, 100)
    for place, subject in enumerate(subjects):
        expected = crowd.become(subject).walk(rows_at(rows, subject, times, are_seen=True)).values()
        assert_agree(draws[:, place], by_time(name, expected), 0.005)


@cases
def test_pairs_are_those_of_simulated_people(name):
    (rows, fit), (size, times, *_) = pinned(name), CASES[name]
    first, second = np.array([1, 1, 1, 4, 3]), np.array([0, 2, 5, 3, 5])
    curves = LaggedCurves(fit._posterior, np.array(times, float))

    def tables(responses):
        return np.stack(
            [shares(size * responses[a] + responses[b], size**2) for a, b in zip(first, second, strict=True)],
            1,
        )

    draws = np.stack(list(curves.population_tables(first, second)))
    assert_agree(draws.reshape(len(draws), len(first), -1), tables(simulated(name, times)))
    draws = next(curves.subject_tables(np.array([4]), first, second))[:, 0]
    own = list(Crowd(fit, times, 100).become(4).walk(rows_at(rows, 4, times, are_seen=True)).values())
    assert_agree(draws.reshape(len(draws), len(first), -1), tables(own), 0.005)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        pytest.param(name, source, marks=[pytest.mark.slow] * (name not in FAST))
        for name, case in CASES.items()
        for source in ["posterior", *["new_subjects"] * ("cluster" not in case[2])]
    ],
)
def test_made_up_responses_feed_the_next_lag(name, source):
    """New subjects stay in the fitted clusters, which the simulated people do not."""
    (rows, fit), (size, times, *_) = pinned(name), CASES[name]
    panel, crowd = fit.panel, Crowd(fit, times, 20)
    studies = replicates(fit._posterior, source, np.arange(2_000) % 200).reshape(10, 200, -1).swapaxes(0, 1)
    for subject in (0, 1, 2):
        found = (crowd.become(subject) if source == "posterior" else crowd).walk(
            rows_at(rows, subject, times)
        )
        expected = np.stack([found[time] for time in panel.time[panel.subject == subject]], axis=-1)
        pairs = (size * x[..., 1:] + x[..., :-1] for x in (studies[..., panel.subject == subject], expected))
        assert_agree(*(shares(x, size**2) for x in pairs), 0.015)


def test_a_set_lag_needs_no_walk():
    _, fit = pinned("binary")
    logits = Crowd(fit, CASES["binary"][1], 1, "typical").logits(0, 1.0, 1, [])
    found = fit.signal("typical", times=[0], at={LAG: 1, "dose": 1.0})
    np.testing.assert_allclose(found["mean"], logits.mean.mean())


def test_the_signal_is_averaged_over_the_lag():
    rows, fit = pinned("binary")
    crowd, seen = Crowd(fit, CASES["binary"][1], 1).become(4), rows.query("subject == 4")
    dose, (first, second) = seen["dose"].iloc[-1], seen["response"].astype(int)
    chances = crowd.logits(2, dose, second, [first, second]).probabilities()[0, 0]
    logits = [crowd.logits(3, dose, level, []).mean[0, 0, 0] for level in (0, 1)]
    np.testing.assert_allclose(fit.signal(subjects=4, times=[3])["mean"], chances @ logits)


def test_noise_is_small_and_common_to_the_settings():
    """All the draws are one, so they differ by Monte Carlo noise alone."""
    _, fit = pinned("binary")
    first, second = (fit.curve_draws(at={"dose": x}).to_numpy()[0, ..., 1] for x in (0, 0.01))
    assert first.std(axis=0).max() < 0.2 * np.sqrt(0.25 / SUBJECTS) / 2
    assert (first - second).std(axis=0).max() < first.std(axis=0).max() / 4


def awkward():
    """Prompts at random times of day, with repeats, and with rows that lack their covariate."""
    rows, generator = diary(3, (9, 12, 15, 33, 36, 39)), np.random.default_rng(3)
    hours = rows["time"] + generator.uniform(-0.4, 0.4, len(rows)).round(2)
    rows["time"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, unit="h")
    rows.loc[[43, 50, 66], "dose"] = np.nan
    rows.loc[rows["subject"] == 15, "response"] = np.nan
    return pd.concat([rows, rows.loc[[1]], rows.loc[[54]].assign(response=lambda x: (x["response"] + 1) % 3)])


@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_the_route_gives_the_fitted_rows_their_design(missing):
    panel = lfpt.read(awkward(), covariates=f"{LAG} + lag(dose) + dose", missing_covariates=missing)
    (route, observed), feedback = StudyRoutes(panel).to_observations(), panel.design.feedback
    level = panel.design.schedule.level[np.isin(panel.design.schedule.subject, panel.subject)]
    level, previous = level[level >= 0], route.stops.previous[observed]
    assert np.array_equal(previous < 0, feedback.previous < 0)
    assert np.array_equal(route.stops.n_made_up[observed], feedback.count)
    earlier = feedback.earlier(feedback.total, feedback.count)[:, None]
    x = route.x[observed, level[previous]] + earlier * route.rise[observed]
    np.testing.assert_allclose(x, panel.x, atol=1e-12)


def test_a_night_is_never_a_step():
    panel = lfpt.read(diary(times=NIGHTS), covariates=LAG)
    route, asked = StudyRoutes(panel).to_times(np.array([4]), np.arange(0, 8.1, 0.25), False)
    stops = route.stops
    assert stops.time[stops.feeds].tolist() == list(NIGHTS)
    lagged = dict(
        zip(stops.time[asked[0]], np.append(stops.time, np.nan)[stops.previous[asked[0]]], strict=True)
    )
    assert [lagged[x] for x in (1.25, 2.5, 2.75, 3.5, 6.75)] == [0, 1, 2, 2, 6]
    assert np.isnan([lagged[x] for x in (0.25, 3.75, 5.75, 6.25)]).all()


def test_nights_are_found_where_each_subject_has_their_own():
    hours = np.add.outer(np.arange(3) * 24, np.arange(5) * 3).ravel()
    rows = diary(times=hours, n_subjects=24)
    rows["time"] = pd.to_timedelta(rows["time"] + rows["subject"], unit="h")
    assert not StudyRoutes(lfpt.read(rows, covariates=LAG)).is_unbroken
    assert StudyRoutes(lfpt.read(diary(), covariates=LAG)).is_unbroken


def test_a_far_time_is_reached_by_the_steps_before_it():
    _, fit = pinned("binary")
    route, _ = StudyRoutes(fit.panel).to_times(np.array([0]), np.array([1e6]), False)
    assert len(route.owner) == 6 + LEAD_IN + 1
    with pytest.raises(lfpt.DataError, match="simulated steps past the data"):
        fit.curves(times=np.arange(1, 30) * 100)


def test_public_pairs_have_the_curves_as_margins():
    _, fit = pinned("binary")
    table = fit.joint_probability(3, [1, 3, 4])
    margins = table.groupby(["time2", "level2"])["mean"].sum()
    np.testing.assert_allclose(margins, fit.curves(times=[1, 3, 4])["mean"], atol=0.003)
    assert len(fit.joint_probability(3, [1, 4], subjects=[4, 0])) == 16


def test_checks_do_not_group_by_the_lag():
    assert set(pinned("shared")[1].checks()["group"]) == {""}


def test_what_a_lag_would_carry_on_is_refused():
    _, fit = pinned("binary")
    a, b = {"dose": 0}, {"dose": 1}
    for call, name in [
        (lambda: fit.contrast(a, b, dropout="copy_reference"), "dropout="),
        (lambda: fit.contrast(a, b, dropout=lfpt.Dropout(shift=1.0)), "dropout="),
        (lambda: fit.tipping_point(a, b), "tipping_point"),
        (fit.approximate_moments, "approximate_moments"),
    ]:
        with pytest.raises(lfpt.DataError, match=rf"{name}.*lag\(response\)"):
            call()


@pytest.mark.slow
def test_an_item_is_not_refitted():
    with pytest.raises(lfpt.DataError, match="joint"):
        lfpt.cross_validate(pinned("item")[1])


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize("formula", [LAG, "lag(dose)"])
def test_awkward_diaries_get_every_answer(missing, formula):
    rows, covariates = awkward(), f"{formula} + within(dose) + hour(time) + weekday(time)"
    spec = extended(
        "", rows=rows, covariates=covariates, slopes="within(dose)", missing_covariates=missing, grid=6
    )
    fit, times = (
        fit_of_model(spec, 1, 30),
        pd.to_datetime(["2024-03-01 10:00", "2024-03-02 15:00", "2024-03-03 09:00"]),
    )
    tables = [fit.curves(kind, times=times) for kind in KINDS]
    tables += [fit.joint_probability(times[0], times, subjects=x) for x in (None, [15, 3])]
    for table in tables:
        assert np.allclose(table["mean"].sum(), len(table) / (3 if "level" in table else 9))
    later = rows.dropna().query("subject < 2").assign(time=lambda x: x["time"] + pd.Timedelta(days=7))
    asked = pd.concat([later, later.assign(subject=15 + 84 * later["subject"])])
    history = rows.dropna().query("subject == 7").assign(subject=99)
    assert np.allclose(fit.predict(asked, history=history, prob=0.9).iloc[:, :3].sum(axis=1), 1)
    assert np.isfinite(fit.correlation()["mean"]).all() and np.isfinite(fit.checks()["expected"]).all()
    assert replicates(fit._posterior, "prior", np.arange(2)).shape[1] == len(fit.panel.level)
