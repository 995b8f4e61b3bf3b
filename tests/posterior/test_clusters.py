"""Answers with clusters and with the cumulative family, against the subjects that the model function draws.

Those have seen no responses, so each is a stranger in their own clusters.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lfpt
from lfpt.analysis import resolution, scores
from lfpt.analysis.prediction import NEW_TIMES
from lfpt.analysis.sensitivity import sensitivity_table
from lfpt.analysis.simulated_pairs import is_normal, needs_simulation
from lfpt.api import running
from lfpt.posterior import predictive
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.requests import wanted_times
from tests.analysis.test_forecasts import reweighted
from tests.helpers import (
    KINDS,
    MOST_ERRORS,
    TIMES,
    errors_between,
    errors_from,
    extended,
    fit_of_model,
    trial,
)

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
MODELS = {
    "cumulative": {"n_levels": 4, "family": "cumulative", "covariates": "dose", "trend": "constant"},
    "linked": {"n_levels": 3, "stages": "linked", "trend": "constant"},
    "cumulative with stayers": {"n_levels": 3, "family": "cumulative"},
    "linked with stayers": {"n_levels": 3, "covariates": "dose", "trend": "learned"},
    "separate": {"n_levels": 3, "model": "paper"},
    "shared": {"n_levels": 3, "stages": "shared", "model": "parametric_covariance"},
    "binary": {"n_levels": 2, "model": "glmm", "knots": 2},
}
GRID, WANTED = TIMES[:4], [0, 3, 4, 6]
# School "a" has s0 and s1 in class 1 and s2 in class 2. s3 is in school "b", and s4 never answered.
PLACES = pd.DataFrame(
    {"subject": ["s0", "s1", "s2", "s3"], "school": ["a", "a", "a", "b"], "class": [1, 1, 2, 1]}
)
SCHOOL, CLASS = 2.0, -3.5


def models(*quick):
    return pytest.mark.parametrize(
        "name", [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]
    )


def rows_of(name):
    rows = trial(MODELS[name]["n_levels"], 5, GRID).merge(PLACES, how="left").astype({"class": "Int64"})
    return rows.assign(response=rows["response"].mask(rows["subject"] == "s4"))


@cache
def prior_fit(name):
    spec = extended(None, rows=rows_of(name), cluster=["school", "class"], **MODELS[name])
    return fit_of_model(spec, draws=5_000)


def thinned(fit, size):
    return lfpt.Fit(fit._posterior.thinned(size))


@cache
def pinned_fit(name):
    """The same, as if the data had shown the levels of school "a" and of its class 1."""
    posterior = prior_fit(name)._posterior
    draws, prefix = dict(posterior.draws), "link_" * bool(posterior.link)
    change = np.zeros(draws[prefix + "cluster_effect"].shape)
    known = [posterior.panel.clusters.names.index(x) for x in ("school a", "school a, class 1")]
    change[..., known, 0] = np.array([SCHOOL, CLASS]) / (3 if prefix else 1)
    change[..., known, 0] -= draws[prefix + "cluster_effect"][..., known, 0]
    member = posterior.panel.clusters.member
    moves = {"cluster_effect": change, "Z": np.sum(change[..., member, 0] * (member >= 0), -1, keepdims=True)}
    for site, move in moves.items():
        draws[prefix + site] = draws[prefix + site] + move
        if prefix:
            draws[site] = draws[site] + draws["loading"][..., None, None] * move[:, :, None]
    return lfpt.Fit(replace(posterior, draws=draws))


def flat(draws):
    return draws.to_numpy().reshape(-1, *draws.shape[2:])


def assert_zero(gaps):
    assert errors_from(gaps, 0).max() < MOST_ERRORS


def assert_near(found, samples):
    """`found` is from the same draws, and is no noisier than the mean of the samples."""
    assert np.all(np.abs(found - samples.mean(axis=0)) < MOST_ERRORS * np.sqrt(2) * stats.sem(samples))


@models("cumulative")
@pytest.mark.parametrize("times", [[0, 4], pytest.param([3, 6], marks=pytest.mark.slow)])
def test_the_population_is_of_subjects_in_new_clusters(name, times):
    fit, options = thinned(prior_fit(name), 1_500), {"times": times}
    options |= {"at": {"dose": 1}} if fit.panel.design else {}
    population = flat(fit.curve_draws(**options))
    subjects = flat(fit.curve_draws("subjects", subjects=["s0", "s4"], **options))
    # Squares see a spread that is missing, which a symmetric prior hides from the means.
    for one in subjects[:, 0], subjects[:, 1], flat(fit.curve_draws("new_subject", **options)):
        assert_zero(np.stack([one - population, (one - population) * population], axis=1))


@models()
def test_subjects_vary_by_the_populations_covariance_and_share_their_clusters(name):
    fit = thinned(prior_fit(name), 1_500)
    posterior, options = fit._posterior, {"times": WANTED} | ({"at": {"dose": 1}} if fit.panel.design else {})
    typical = flat(fit.signal_draws("typical", **options))[:, None]
    gaps = flat(fit.signal_draws(**options)) - typical
    gaps = gaps.reshape(*gaps.shape[:3], -1)[..., 0]
    times = wanted_times(fit.panel, WANTED)
    sigma = covariance_draws(posterior, times, posterior.samples())[1]
    if posterior.link:
        sigma += posterior.loaded(covariance_draws(posterior.link, times, posterior.samples())[1], 2)
    table = fit.covariance("unstructured", times=WANTED)
    np.testing.assert_allclose(table["mean"][:16], sigma[0].mean(axis=0).ravel())

    movers = ~posterior.shifts(np.arange(5)).any(axis=1) | np.zeros(len(gaps), bool)
    basis = (posterior.link or posterior).clusters.basis(fit.panel, np.array(WANTED))
    sd = posterior.by_process("cluster_sd")[0]
    tiers = np.stack([(basis**2)[:, 0], (basis**2)[:, 1:].sum(axis=1)])
    school, own_class = np.moveaxis(sd**2 @ tiers, 1, 0)
    total = sigma[0].diagonal(0, 1, 2)
    for other, expected in enumerate([total, school + own_class, school, 0, 0]):
        assert_zero(((gaps[:, 0] * gaps[:, other] - expected) / total)[movers])
    assert_zero((gaps[:, 4] ** 2 / total - 1)[movers])
    assert_zero(((gaps[:, 0, :1] * gaps[:, 0] - sigma[0, :, 0]) / total)[movers])


@models()
@pytest.mark.parametrize("times", [[0, 4], [0.5, 3]])
def test_two_responses_share_their_subjects_clusters(name, times):
    fit = thinned(prior_fit(name), 500 if needs_simulation(prior_fit(name)._posterior) else 4_000)
    chances = flat(fit.curve_draws("subjects", subjects=["s0", "s1", "s2", "s3"], times=times))
    tables = np.mean(chances[:, :, 0, :, None] * chances[:, :, 1, None, :], axis=1)
    assert_near(fit.joint_probability(*times)["mean"].to_numpy(), tables.reshape(len(tables), -1))


@models("cumulative")
@pytest.mark.parametrize(
    "times",
    [[1, 4], *(pytest.param(np.linspace(2.1, 3.9, n), marks=pytest.mark.slow) for n in (2, NEW_TIMES + 1))],
)
def test_a_stranger_gets_the_clusters_that_are_named_and_fitted(name, times):
    fit = thinned(pinned_fit(name), 1_500)
    at = {"dose": 0.5} if fit.panel.design else {}
    own = flat(fit.curve_draws("subjects", subjects=["s0", "s2", "s3"], times=times[:2], at=at))
    people = [("s0", "a", 1), ("v", "a", 1), ("s4", "a", 1), ("w", "a", 9), ("x", "a", None), ("y", "c", 1)]
    people = pd.DataFrame([*people, ("z", None, None)], columns=list(PLACES)).astype({"class": "Int64"})
    rows = people.merge(pd.DataFrame({"time": times}), how="cross").assign(**at)
    found = fit.predict(rows, prob=0.5).to_numpy().reshape(len(people), len(times), -1)[:, :2]
    size = own.shape[-1]
    for person, like in enumerate([0, 0, 0, 1, 1, 2, 2]):
        assert_near(found[person, :, :size], own[:, like])
        for end, share in (found[person, :, size::2], 0.25), (found[person, :, size + 1 :: 2], 0.75):
            error = MOST_ERRORS * np.sqrt(2 * 0.25 * 0.75 / len(own))
            assert np.all(np.mean(own[:, like] < end - 1e-9, axis=0) < share + error)
            assert np.all(np.mean(own[:, like] <= end + 1e-9, axis=0) > share - error)
    assert np.abs(found[1, :, :size] - found[3, :, :size]).max() > 0.1


@models("cumulative")
@pytest.mark.parametrize(
    ("like", "school", "own_class"),
    [
        ("s1", "a", 1),
        pytest.param("s2", "a", 9, marks=pytest.mark.slow),
        pytest.param("s3", "c", 1, marks=pytest.mark.slow),
    ],
)
def test_a_forecast_is_the_prior_in_those_clusters_weighted_by_the_history(name, like, school, own_class):
    fit, own = pinned_fit(name), rows_of(name).query("subject == @like")
    history, wanted = own.query("time < 2").dropna(), own.query("time >= 2")
    place = {"subject": "new", "school": school, "class": own_class}
    posterior, gaps = fit._posterior, []
    for batch in range(20):
        part = lfpt.Fit(replace(posterior, draws={k: x[:, batch::20] for k, x in posterior.draws.items()}))
        found = part.predict(wanted.assign(**place), history=history.assign(**place))
        gaps.append(found.to_numpy() - reweighted(part, history.index, wanted))
    assert np.median(stats.sem(gaps)) < 0.015, "there are too few draws to tell"
    assert_zero(gaps)


@models("cumulative")
def test_a_subjects_likelihood_within_their_clusters_averages_to_that_given_their_curve(name):
    fit = pinned_fit(name)
    given = flat(fit.idata.log_likelihood["response"])
    exact = np.exp(given @ np.eye(4)[fit.panel.subject])
    found = np.exp(scores.subject_log_likelihood(fit._posterior.thinned(1_000)).sum(axis=0))
    error = np.hypot(stats.sem(exact), stats.sem(found))
    assert np.all(np.abs(found.mean(axis=0) - exact.mean(axis=0)) < MOST_ERRORS * error)


@models("cumulative")
def test_the_checks_new_subjects_are_in_the_fitted_clusters(name):
    posterior = pinned_fit(name)._posterior.thinned(1_000)
    new, same = (
        each(posterior, posterior.samples()).astype(int)
        for each in (predictive.new_subjects_predictive, predictive.posterior_predictive)
    )
    assert_zero(new - same)


@models("cumulative")
def test_the_table_of_effects_has_each_clusters_own_part(name):
    fit = pinned_fit(name)
    table, stage = fit.effects("clusters"), list(fit._posterior.process_labels)
    assert list(table) == [*stage, "tier", "cluster", "within", "mean", "lower", "upper", "p_positive"]
    assert table[["tier", "cluster", "within"]][:5].to_numpy().tolist() == [
        ["school", "a", ""],
        ["school", "b", ""],
        ["class", 1, "school a"],
        ["class", 2, "school a"],
        ["class", 1, "school b"],
    ]
    np.testing.assert_allclose(table["mean"][[0, 2]], [SCHOOL, CLASS], rtol=0.01)
    by_time = fit.effects("clusters", times=GRID, band="simultaneous")
    np.testing.assert_allclose(by_time["mean"].to_numpy().reshape(-1, 4).mean(axis=1), table["mean"])


@models("cumulative", "linked")
@pytest.mark.filterwarnings("ignore:elpd_loo is unreliable", "ignore:The data give no correlation")
def test_every_answer_is_finite(name):
    fit, rows = thinned(prior_fit(name), 40), rows_of(name).dropna()
    answers = [fit.curves(kind, times=WANTED) for kind in KINDS]
    answers += [fit.signal(kind, times=WANTED) for kind in KINDS[1:]]
    answers += [fit.correlation(kind) for kind in ("pearson", "polychoric", "signal")]
    answers += [fit.correlation(source="data"), fit.covariance(), fit.covariance("unstructured")]
    answers += [fit.components(), fit.joint_probability(0, 3), fit.joint_probability(0, 3, subjects="s4")]
    answers += [*fit.moments(), *fit.moments("subjects"), fit.summary()[["mean", "sd"]], fit.checks()]
    answers += [fit.loo(by)[["elpd"]] for by in ("subject", "observation")]
    answers += [pd.DataFrame([fit.scores()]), lfpt.compare([fit, fit]), fit.predict(rows, prob=0.9)]
    answers += [fit.predict(rows.assign(time=7), history=rows[:3].assign(time=6), prob=0.9)]
    if fit.panel.design:
        answers += [fit.effects(), fit.contrast({"dose": 1}, {"dose": 0})]
    answers += [fit.practical_range()] if "rho" in fit._posterior.priors else [fit.covariance(lags=1)]
    answers += [fit.effects("clusters"), sensitivity_table(fit._posterior, fit._posterior, 0.9)]
    answers += fit.approximate_moments() if is_normal(fit._posterior) else []
    for table in answers:
        assert len(table) and np.isfinite(table.select_dtypes("number")).all(axis=None), table
    assert np.isfinite(fit.idata.posterior_predictive["response"]).all()
    assert "cluster_sd[" in repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cumulative", "linked"])
def test_the_prior_is_drawn_and_plotted(name):
    fit = thinned(prior_fit(name), 1_000)
    ours, theirs = (flat(group["cluster_sd"]) for group in (fit.idata.prior, fit.idata.posterior))
    assert errors_between(ours, theirs).max() < MOST_ERRORS
    assert set(np.unique(fit.idata.prior_predictive["response"])) == set(fit.panel.levels)
    assert len(lfpt.plots.prior_posterior(fit)) == len(fit._posterior.hyperparameters)


@pytest.mark.parametrize(("by", "school"), [("cluster", None), ("subject", "a")])
def test_a_held_out_subject_keeps_the_clusters_that_were_fitted(monkeypatch, by, school):
    fit, rows, refits = thinned(pinned_fit("cumulative"), 50), rows_of("cumulative"), []

    def sample(spec, *_, **__):
        refits.append(replace(fit._posterior, panel=spec.panel))
        return refits[-1]

    monkeypatch.setattr(running, "sample", sample)
    labels = rows["school"].eq("a") if by == "cluster" else rows["subject"].eq("s2")
    result = lfpt.cross_validate(fit, by=by, folds=labels)
    held = rows.query("subject == 's2'").dropna()
    expected = lfpt.Fit(refits[1]).predict(held.assign(subject="new", school=school, **{"class": None}))
    np.testing.assert_allclose(result.probabilities.loc[held.index], expected)


@pytest.mark.parametrize("slope", [0, 1.5])
def test_the_loss_of_a_cumulative_fit_is_that_of_the_slopes_that_its_grid_misses(slope):
    posterior, generator, size = (
        prior_fit("cumulative")._posterior.thinned(2),
        np.random.default_rng(0),
        100_000,
    )
    # Uneven levels, at which a cut's rows are far from being yeses and noes of its logit.
    cuts = np.zeros_like(posterior.draws["gap_coefficients"])
    cuts[..., 0] = np.log([0.2, 3.0])
    draws = {name: 0 * posterior.draws[name] for name in ("Z", "coefficients")} | {"gap_coefficients": cuts}
    shift, zeros = generator.uniform(-0.45, 0.45, size), np.zeros(size, int)
    rows = {"subject": zeros, "row": np.arange(size), "time": 1 + shift, "x": posterior.panel.x[zeros]}
    # The levels' counts set the thresholds' origin, so the curve is put where the second is zero.
    logits = np.array([[0.2], [0], [-3.0]])
    level = np.sum(logits + slope * shift > generator.logistic(size=size), axis=0)
    panel = replace(posterior.panel, level=level, **rows)
    draws["Z"] += posterior.family.cuts.at(panel, GRID).thresholds(cuts[0, 0])[1]
    found = resolution.loss(replace(posterior, panel=panel, draws=posterior.draws | draws))
    true, moved = (
        -np.diff(special.expit(logits + each * shift), axis=0, prepend=1, append=0) for each in (slope, 0)
    )
    losses = np.log(true / moved)[level, np.arange(size)]
    assert abs(found - losses.mean()) <= MOST_ERRORS * stats.sem(losses)
