"""Every answer of a fit with absorbing levels. The oracle is brute-force simulation from its draws."""

import inspect
import warnings
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import lfpt
from lfpt.analysis import checks, misfit, scores
from lfpt.analysis.answers import Answers
from lfpt.analysis.correlation import data_correlation
from lfpt.analysis.estimands import Estimands
from lfpt.data.folds import make_folds
from lfpt.data.follow_up import followed
from lfpt.posterior import predictive
from lfpt.posterior.replicates import replicates
from lfpt.posterior.steps import Steps
from tests.absorbing import (
    CASES,
    TIMES,
    absorbing_fit,
    exit_chances,
    level_chances,
    rows_of,
    shares_of,
    simulated,
)
from tests.helpers import MOST_ERRORS, errors_from

ARMS = {"arm": "new"}, {"arm": "usual"}
LATER = pd.DataFrame({"subject": [1, 1, 99, 99], "time": [0.5, 6.5] * 2, "arm": "usual", "site": 0})
# The arguments of each answer's calls.
CALLS = {
    "summary": [()],
    "checks": [()],
    "curves": [("subjects",)],
    "curve_draws": [()],
    "signal": [("subjects",), ("typical",), ("new_subject",)],
    "signal_draws": [()],
    "effects": [("constant",), ("varying",), ("clusters",)],
    "predict": [(LATER,)],
    "covariance": [("kernel",), ("unstructured",)],
    "practical_range": [()],
    "components": [()],
    "correlation": [("pearson",), ("polychoric",), ("signal",)],
    "joint_probability": [(2, [0, 2, 6])],
    "moments": [("population",), ("subjects",)],
    "approximate_moments": [()],
    "scores": [()],
    "loo": [("subject",), ("observation",)],
}
LINKED = pytest.param("ordinal", marks=pytest.mark.slow)
OF_CURVES = ("signal", "signal_draws", "covariance", "practical_range", "components")


def refusal(name, answer, arguments):
    options = CASES[name][1]
    if name == "binary" and (answer in OF_CURVES or "signal" in map(str, arguments)):
        return "every level but one is absorbing"
    if (
        answer == "effects"
        and {"varying": "varying", "clusters": "cluster"}.get(arguments[0], "absorbing") not in options
    ):
        return "Give (varying|cluster)="
    return "no absorbing level" * (answer == "approximate_moments")


def numbers_in(answer):
    """But for diagnostics, which are infinite for draws that are few or all alike."""
    if isinstance(answer, pd.DataFrame):
        answer = answer.select_dtypes("number").drop(columns=["r_hat", "pareto_k"], errors="ignore")
    return np.asarray([*answer.values()] if isinstance(answer, dict) else answer)


def few(fit, size=30):
    return lfpt.Fit(fit._posterior.thinned(size))


def assert_no_gap(gaps):
    gaps = np.reshape(gaps, (len(gaps), -1))
    varies = gaps.std(axis=0) > 1e-5
    assert errors_from(gaps[:, varies], 0).max() < MOST_ERRORS
    np.testing.assert_allclose(gaps[:, ~varies], 0, atol=1e-4)


def batches(fit, number=15):
    """Fits of some of its independent draws each, with their positions."""
    posterior = fit._posterior
    for batch, own in enumerate(np.split(posterior.samples(), number)):
        draws = {name: x.reshape(-1, *x.shape[2:])[None, own] for name, x in posterior.draws.items()}
        yield own, lfpt.Fit(replace(posterior, draws=draws, settings=replace(posterior.settings, seed=batch)))


def row_chances(fit):
    """By sample, fitted row and level, given the subject's curve and their row before."""
    panel = fit.panel
    last = np.searchsorted(panel._transient, np.roll(panel.level, 1)).clip(max=len(panel._transient) - 1)
    exits = exit_chances(fit)[:, panel.subject, panel.point, last]
    found = np.empty((*exits.shape[:2], len(panel.levels)))
    found[..., panel._transient] = (
        level_chances(fit)[:, panel.subject, panel.point] * (1 - exits.sum(-1))[..., None]
    )
    found[..., panel.absorbing] = exits
    return found


@pytest.mark.parametrize("name", CASES)
def test_every_answer_is_finite_or_is_refused_by_name(name):
    fit = few(absorbing_fit(name))
    answers = {x for x, _ in inspect.getmembers(Answers, inspect.isfunction) if x[0] != "_"}
    assert answers - set(vars(Estimands)) == set(CALLS)
    for answer, arguments in ((answer, x) for answer, each in CALLS.items() for x in each):
        if words := refusal(name, answer, arguments):
            with pytest.raises(lfpt.DataError, match=words):
                getattr(fit, answer)(*arguments)
            continue
        found = getattr(fit, answer)(*arguments)
        for table in found if isinstance(found, tuple) else [found]:
            values = numbers_in(table)
            assert values.size, answer
            assert np.isfinite(values).all(), answer
    assert np.isfinite(fit.contrast(*ARMS, kind="typical", measure="odds_ratio")["mean"]).all()
    assert "hazard_mu0" in repr(fit)
    assert isinstance(fit.priors, lfpt.Priors)
    for source in "new_subjects", "posterior":
        studies = checks.SOURCES[source](fit._posterior)
        assert all(
            np.isfinite(checks.check(fit.panel, x, studies, 0.9).expected).all() for x in checks.STATISTICS
        )


def test_effects_tell_the_hazards_from_the_levels():
    fit = absorbing_fit("two exits")
    table, draws = fit.effects().set_index(["part", "covariate"])["mean"], fit._posterior.draws
    assert table["level", "arm[T.usual]"] == pytest.approx(draws["beta"].mean())
    assert table["hazard of 3", "arm[T.usual]"] == pytest.approx(draws["hazard_beta"][:, :, 1].mean())
    assert table["hazard of 0", "last level[T.4]"] == pytest.approx(4)
    assert set(absorbing_fit("ordinal").effects("clusters")["part"]) == {"level", "hazard of 3"}


@pytest.mark.parametrize("name", CASES)
def test_rows_have_the_chances_of_their_step(name):
    fit = absorbing_fit(name)
    posterior, level, expected = fit._posterior, fit.panel.level, row_chances(fit)
    for rows in np.arange(len(level)), np.arange(len(level))[::-3]:
        found = np.exp(predictive.log_likelihood(posterior, rows)).reshape(len(expected), -1)
        np.testing.assert_allclose(found, expected[:, rows, level[rows]], rtol=5e-3, atol=1e-12)
    mean = expected.mean(axis=0) @ np.arange(expected.shape[-1])
    assert fit.scores()["G"] == pytest.approx(np.sum((level - mean) ** 2), rel=1e-3)
    drawn = predictive.posterior_predictive(posterior, posterior.samples())
    assert_no_gap(np.mean((drawn[..., None] == np.arange(expected.shape[-1])) - expected, axis=1))


def test_a_subjects_probability_is_the_livings_times_the_hazards():
    fit = few(absorbing_fit("two exits"), 5)
    posterior, panel = fit._posterior, fit.panel
    chances, is_living = row_chances(fit), np.isin(panel.level, panel._transient)
    steps = np.where(
        is_living, chances[..., panel._transient].sum(-1), chances[:, np.arange(len(is_living)), panel.level]
    )
    expected = np.log(steps) @ (panel.subject[:, None] == np.arange(24))
    expected += scores.subject_log_likelihood(posterior.living).sum(axis=0)
    np.testing.assert_allclose(scores.subject_log_likelihood(posterior).sum(axis=0), expected, atol=1e-6)


@pytest.mark.parametrize("name", [LINKED, "two exits", "binary"])
def test_predictions_are_those_of_simulated_subjects(name):
    """Strangers in fitted clusters are like the draw's own subjects there."""
    fit = absorbing_fit(name)
    rows = pd.DataFrame({"subject": np.arange(24).repeat(5), "time": np.tile(TIMES, 24)})
    rows = rows.assign(arm=np.array(["new", "usual"])[rows["subject"] % 2], site=rows["subject"] // 6)
    strangers = rows.assign(subject=rows["subject"] + 100).query("site == 1")
    found = fit.predict(rows, prob=0.8).to_numpy()
    expected = fit.curves("subjects", prob=0.8)[["mean", "lower", "upper"]].to_numpy().reshape(120, -1, 3)
    np.testing.assert_allclose(
        found, np.hstack([expected[..., 0], expected[..., 1:].reshape(120, -1)]), atol=1e-3
    )
    expected = shares_of(fit, simulated(fit, level_chances(fit), exit_chances(fit), 5))[:, 6:12]
    assert_no_gap(
        [
            part.predict(strangers).to_numpy().reshape(6, 5, -1).mean(0) - expected[own].mean((0, 1))
            for own, part in batches(fit)
        ]
    )


@pytest.mark.parametrize("name", CASES)
def test_a_history_gives_the_future_of_simulated_subjects_who_had_it(name):
    fit = absorbing_fit(name)
    level = fit.panel._transient[-1]
    history = pd.DataFrame({"subject": 99, "time": [0, 1], "response": level, "arm": "new", "site": 1})
    found = fit.predict(history.assign(time=[2, 5]), history=history).to_numpy()
    paths = simulated(fit, level_chances(fit, "new"), exit_chances(fit, "new"), 20)[:, :, 6:12]
    had = np.all(paths[..., :2] == level, axis=-1)
    later = paths[..., [2, 4], None] == np.arange(len(fit.panel.levels))
    assert_no_gap(np.mean(had[..., None, None] * (later - found), axis=(0, 2)))
    ended = pd.concat([history, history[:1].assign(time=4, response=fit.panel.absorbing[0])])
    found = few(fit).predict(history.assign(time=[3, 4]), history=ended)
    assert found[fit.panel.absorbing[0]].tolist() == [0, 1]


@pytest.mark.parametrize("name", [LINKED, "two exits"])
def test_pairs_are_those_of_simulated_subjects(name):
    fit = absorbing_fit(name)
    size, levels, exits = len(fit.panel.levels), level_chances(fit), exit_chances(fit)

    def tables(paths):
        ones = paths[..., None] == np.arange(size)
        return np.mean(ones[..., [2], :, None] & ones[..., [1, 3, 4], None, :], axis=0)

    everyone, censored = (
        tables(simulated(fit, levels, exits, 5)),
        tables(simulated(fit, levels, exits, 40, True)),
    )
    gaps = []
    for own, part in batches(fit):
        found = [
            part.joint_probability(2, [1, 4, 5], subjects=x)["mean"].to_numpy().reshape(3, size, size)
            for x in (None, 9)
        ]
        gaps.append(
            np.vstack([found[0] - everyone[own].mean((0, 1)), (found[1] - censored[own, 9].mean(0))[1:]])
        )
    assert_no_gap(gaps)


@pytest.mark.parametrize("by", ["subject", "time"])
def test_held_out_rows_are_given_only_that_the_row_before_was_reached(by):
    fit = absorbing_fit("two exits")
    panel = fit.panel
    held = panel.subject < 4 if by == "subject" else panel.point >= 2
    found = Steps(fit._posterior, panel).held_out(held)
    levels = level_chances(fit)
    if by == "time":
        before = (~held) & np.isin(panel.level, panel._transient)
        levels[:, panel.subject[before], panel.point[before]] = panel.level[before, None] == panel._transient
    exits = exit_chances(fit) * (2 * (by == "time") <= TIMES)[:, None, None]
    paths, (subject, point) = simulated(fit, levels, exits, 10), (panel.subject[held], panel.point[held])
    reached = np.isin(paths[:, :, subject, np.maximum(point - 1, 0)], panel._transient)
    gaps = reached[..., None] * ((paths[:, :, subject, point, None] == np.arange(5)) - found)
    assert_no_gap(gaps.mean(axis=0))
    with pytest.raises(lfpt.DataError, match='by="observation" does not go with absorbing='):
        make_folds(panel, "observation", 2, 0)


def test_a_first_fold_by_time_has_an_interval_to_learn_a_hazard_from():
    panel = absorbing_fit("binary").panel
    assert [fold.label for fold in make_folds(panel, "time", 4, 0)] == [2, 4, 5]
    with pytest.raises(lfpt.DataError, match="two times before its first"):
        make_folds(panel, "time", [1, 4], 0)


def test_the_datas_correlation_counts_the_absorbed_as_staying_there():
    rows = rows_of(2, 1).query("subject % 4 != 1")
    wide = rows.pivot(index="subject", columns="time", values="response").ffill(axis=1)
    table = data_correlation(lfpt.read(rows, absorbing=1), "pearson", [2, 5], None, 0.9)
    assert table["mean"][1] == pytest.approx(wide.corr().loc[2, 5])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binary", "two exits"])
def test_refits_predict_about_as_well_as_the_truth(name):
    n_levels, options = CASES[name]
    rows, exits = rows_of(n_levels, options["absorbing"], 120), np.atleast_1d(options["absorbing"])
    options = options | {"chains": 2, "warmup": 100, "draws": 100, "progress": False}
    for by in "subject", "time":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lfpt.ConvergenceWarning)
            held = lfpt.cross_validate(rows, by=by, folds=[4] if by == "time" else 2, **options).rows
        risk = 0.12 * (held["time"] > 0)
        truth = np.where(
            held["response"].isin(exits), risk / len(exits), (1 - risk) / (n_levels - len(exits))
        )
        assert -0.1 < np.mean(held["log_score"] - np.log(truth)) < 0.03


@pytest.mark.parametrize("name", CASES)
def test_made_up_studies_are_cohorts_that_can_be_absorbed(name):
    fit = absorbing_fit(name)
    panel, posterior = followed(fit.panel), fit._posterior
    expected = shares_of(fit, simulated(fit, level_chances(fit), exit_chances(fit), 5))[
        :, panel.subject, panel.point
    ]
    by_time = panel.point == np.arange(5)[:, None]
    for source in "new_subjects", "posterior":
        studies = replicates(posterior, source, posterior.samples())
        assert_no_gap(by_time @ ((studies[..., None] == np.arange(len(panel.levels))) - expected))


def test_the_absorbed_are_followed_as_long_as_the_others_of_their_arm():
    generator, subject = np.random.default_rng(0), np.arange(3_000)
    end, death = np.where(subject % 2, 8, generator.integers(1, 9, 3_000)), generator.geometric(0.15, 3_000)
    rows = pd.DataFrame({"subject": subject.repeat(9), "time": np.tile(np.arange(9), 3_000)})
    rows = rows.assign(response=1 * (rows["time"] >= death.repeat(9)), arm=rows["subject"] % 2)
    panel = followed(lfpt.read(rows[rows["time"] <= end.repeat(9)], absorbing=1, covariates="arm"))
    last = pd.Series(panel.time).groupby(panel.subject).max().to_numpy()
    assert (last[1::2] == 8).all()
    assert errors_from((last - end)[::2], 0) < MOST_ERRORS
    assert np.array_equal(panel.level, panel.time >= death[panel.subject])


def test_the_check_of_the_share_absorbed_passes_a_right_hazard_and_fails_a_wrong_one():
    posterior, passed = absorbing_fit("binary")._posterior, []
    for chance in 0.12, 0.6:
        draws = {name: np.zeros_like(x) for name, x in posterior.draws.items()}
        draws["hazard_mu0"] += np.log(chance / (1 - chance))
        table = misfit.check_table(replace(posterior, draws=draws))
        passed.append(table["passed"].tolist())
    assert passed == [[True] * 3, [False] * 3]
    assert "The shares absorbed where arm = new are off" in repr(lfpt.Fit(replace(posterior, draws=draws)))


@pytest.mark.slow
def test_the_prior_groups_have_every_row_and_level():
    fit = few(absorbing_fit("binary"))
    drawn = fit.idata["prior_predictive"]["response"].to_numpy()
    assert drawn.shape == (1, predictive.PRIOR_DRAWS, len(fit.panel.level))
    assert not drawn[..., fit.panel.point == 0].any()
    assert drawn[..., fit.panel.point > 0].any(axis=(0, 1)).all()
    studies = checks.SOURCES["prior"](fit._posterior)
    assert studies.shape == (predictive.PRIOR_DRAWS, len(followed(fit.panel).level))


@pytest.mark.slow
def test_fits_are_made_many_at_once_and_under_other_priors():
    rows, priors = rows_of(2, 1, 120), lfpt.Priors(effect=dist.Normal(0, 0.01))
    options = CASES["binary"][1] | {"chains": 2, "warmup": 100, "draws": 100, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = lfpt.fit_many([rows], **options)[0]
        found = lfpt.sensitivity(fit, priors, progress=False)
        assert np.isfinite(lfpt.compare(found.fits, by="subject")["elpd_loo"]).all()
        assert len(lfpt.cross_validate(fit, by="cluster", folds=2, progress=False).rows) == len(rows)
    effect = found.table.set_index("quantity").loc["hazard_beta[arm[T.usual]]"]
    assert -0.05 < effect["lower"] < effect["upper"] < 0.05
