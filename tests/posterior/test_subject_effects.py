"""Answers with slopes and for an item of a joint model, against subjects simulated from one draw."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import lfpt
from lfpt.analysis import scores
from lfpt.analysis.prediction import NEW_TIMES
from lfpt.models.model import build_model
from lfpt.models.specification import specify
from lfpt.posterior import predictive
from lfpt.posterior.conditioning import Observations, population_at
from lfpt.posterior.courses import Courses
from lfpt.posterior.requests import wanted_times
from tests.analysis.test_forecasts import CLOSE
from tests.helpers import (
    EFFECT_PRIORS,
    MOST_ERRORS,
    TIMES,
    errors_from,
    fit_of_model,
    fit_of_prior,
    matern,
    trial,
)

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
# The number of levels, the slopes, and the keywords of the model.
CASES = {
    "linked": (3, "dose + load", {"stages": "linked"}),
    "item": (4, "dose", {"family": "cumulative", "item": (3, 1)}),
    "binary": (2, "dose", {}),
    "separate": (3, "dose", {}),
    "shared": (3, "dose + load", {"stages": "shared"}),
    "cumulative": (4, "dose", {"family": "cumulative"}),
    "item alone": (3, None, {"family": "cumulative", "item": (3, 1)}),
    "binary item": (2, None, {"item": (3, 1)}),
}
GRID, SUBJECTS, COPIES = TIMES[:4], 100_000, 1_000
WANTED = pd.DataFrame({"time": [0, 2, 2, 4], "dose": [2.0, -2.0, 2.0, 0.3], "load": [5.0, 20.0, 10.0, 12.0]})

cases = pytest.mark.parametrize(
    "name", [x if x == "linked" else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)


@cache
def rows_of(name):
    """The first subject has two rows at the first time."""
    rows = trial(CASES[name][0], 4, GRID).dropna().reset_index(drop=True)
    return rows.assign(load=10 + 3 * rows["dose"] + 4 * np.cos(np.arange(len(rows))))


@cache
def prior_fit(name):
    n_levels, slopes, keywords = CASES[name]
    panel = lfpt.read(rows_of(name), levels=range(n_levels), covariates="dose + load", slopes=slopes)
    model = build_model(panel, "parametric_covariance", kernel="Matern52", **keywords)
    return fit_of_model(specify(panel, model, EFFECT_PRIORS), draws=100)


@cache
def pinned_fit(name):
    """Copies of one draw, in which each thing that sets subjects apart matters."""
    posterior = prior_fit(name)._posterior
    draws, prefix = dict(posterior.draws), "link_" * bool(posterior.link)
    if prefix + "slope_loading" in draws:
        size = draws[prefix + "slope_loading"].shape[-1]
        loading = np.array([[1.0, -0.5], [2.5, 0], [-1, 2]])[: size + 1, :size] / (3 if prefix else 1)
        draws[prefix + "slope_loading"] = 0 * draws[prefix + "slope_loading"] + loading
    if posterior.model.item:
        draws |= {"level_sd": 0 * draws["noise"] + 1.5, "noise": 0 * draws["noise"] + 3}
    draws = {k: x[:1, :1].repeat(COPIES, axis=1) for k, x in draws.items()}
    return lfpt.Fit(replace(posterior, draws=draws))


def site(fit, name):
    """That of the first draw, by process."""
    return fit._posterior.by_process(name)[:, 0]


def fixed_part(name, fit, rows):
    """By stage and row."""
    family, point = fit._posterior.family, np.searchsorted(GRID, rows["time"])
    centred = rows[["dose", "load"]] - rows_of(name)[["dose", "load"]].mean()
    found = site(fit, "beta") @ centred.to_numpy().T
    if "threshold" in fit._posterior.draws:
        found = found + (-1 if family.cuts else 1) * site(fit, "threshold")[0][:, point]
    return found


def own_part(name, fit, rows, white):
    """What slopes add, by process, subject and row. `white` is by process, subject and slope."""
    sloped, posterior = CASES[name][1].split(" + "), fit._posterior
    fitted = rows_of(name)[sloped]
    columns = np.insert(((rows[sloped] - fitted.mean()) / (2 * fitted.std(ddof=0))).to_numpy(), 0, 1, axis=1)
    if posterior.link:
        return site(fit, "loading")[:, None, None] * (
            white[0] @ (columns @ site(fit, "link_slope_loading")[0]).T
        )
    return white @ (columns @ site(fit, "slope_loading")).mT


def new_logits(name, rows, size=SUBJECTS):
    """By stage, subject and row, without the rows' errors."""
    fit, generator, point = pinned_fit(name), np.random.default_rng(0), np.searchsorted(GRID, rows["time"])

    def curves(prefix):
        sigma = matern(GRID, *(site(fit, prefix + x)[:, None, None] for x in ("sigma2", "rho")))
        return (generator.normal(size=(len(sigma), size, len(GRID))) @ np.linalg.cholesky(sigma).mT)[
            ..., point
        ]

    found = site(fit, "mu")[:, None, point] + curves("")
    if fit._posterior.link:
        found += site(fit, "loading")[:, None, None] * curves("link_")[0]
    if slopes := CASES[name][1]:
        found += own_part(name, fit, rows, generator.normal(size=(len(found), size, 1 + slopes.count("+"))))
    if fit._posterior.model.item:
        found += site(fit, "level_sd") * generator.normal(size=(size, 1))
    return found + fixed_part(name, fit, rows)[:, None]


def chances(fit, logits):
    """By subject, row and level, with each row's error integrated out."""
    points, weights = np.polynomial.hermite_e.hermegauss(12)
    sd = np.sqrt(fit._posterior.noise[:, :1, None])
    yes = sum(w * expit(logits + sd * z) for z, w in zip(points, weights / weights.sum(), strict=True))
    is_above = fit._posterior.family.cuts or len(yes) == 1
    return np.moveaxis(-np.diff(yes if is_above else np.cumprod(1 - yes, 0), 1, 0, 1, 0), 0, -1)


def given(name, seen, wanted):
    """New subjects' likelihoods of the seen rows, and their logits of the wanted ones."""
    logits = new_logits(name, pd.concat([seen, wanted]))
    of_seen = chances(pinned_fit(name), logits[..., : len(seen)])
    return of_seen[:, np.arange(len(seen)), seen["response"].astype(int)].prod(axis=1), logits[
        ..., len(seen) :
    ]


def assert_holds_its_share(table, draws, size):
    """The 80% intervals, which are from so many draws, among subjects' chances."""
    for end, share in ("lower", 0.1), ("upper", 0.9):
        ends = table[[f"{level} {end}" for level in range(draws.shape[-1])]].to_numpy()
        assert np.abs(np.mean(draws < ends, axis=0) - share).max() < MOST_ERRORS * np.sqrt(0.09 / size)


@cases
def test_fitted_subjects_have_their_own_effects(name):
    fit, rows = lfpt.Fit(prior_fit(name)._posterior.thinned(1)), rows_of(name)
    subject, point = rows["subject"].str[1:].astype(int), np.searchsorted(GRID, rows["time"])
    logits = site(fit, "Z")[:, subject, point] + fixed_part(name, fit, rows)
    if CASES[name][1]:
        white = site(fit, "link_" * bool(fit._posterior.link) + "slope_white")
        logits += own_part(name, fit, rows, white)[:, subject, rows.index]
    if fit._posterior.model.item:
        logits += site(fit, "level")[:, subject]
    expected = chances(fit, logits[:, None])[0]
    np.testing.assert_allclose(fit.predict(rows), expected, atol=2e-3)
    found = np.exp(fit.idata.log_likelihood["response"].to_numpy()[0, 0])
    np.testing.assert_allclose(found, expected[fit.panel.row, fit.panel.level], atol=2e-3)


@cases
def test_strangers_are_new_subjects(name):
    fit, draws = pinned_fit(name), chances(pinned_fit(name), new_logits(name, WANTED))
    table = fit.predict(WANTED.assign(subject="new"), prob=0.8)
    assert errors_from(draws, table[list(fit.panel.levels)].to_numpy()).max() < MOST_ERRORS
    assert_holds_its_share(table, draws, COPIES)
    at = WANTED.iloc[0].drop("time").to_dict()
    assert errors_from(draws[:, 0], fit.curves(times=0, at=at)["mean"].to_numpy()).max() < MOST_ERRORS
    typical = fit.signal("typical", times=0, at=at)["mean"]
    np.testing.assert_allclose(typical, site(fit, "mu")[:, 0] + fixed_part(name, fit, WANTED)[:, 0])


@cases
def test_many_new_times_taken_apart_agree_with_the_grid_beside_them(name):
    fit = lfpt.Fit(prior_fit(name)._posterior.thinned(10))
    rows = pd.concat([WANTED.assign(subject=x) for x in ("s1", "new")], ignore_index=True)
    others = rows.iloc[[0] * 2 * NEW_TIMES].assign(time=np.linspace(0.1, 0.9, 2 * NEW_TIMES))
    found = fit.predict(pd.concat([rows.assign(time=rows["time"] + 1e-6), others]))[: len(rows)]
    np.testing.assert_allclose(found, fit.predict(rows), atol=1e-3)


@cases
def test_a_history_teaches_the_subjects_effects(name):
    fit, top = lfpt.Fit(pinned_fit(name)._posterior.thinned(10)), CASES[name][0] - 1
    seen = pd.DataFrame(
        {"time": [0, 0, 0, 1, 2], "dose": [1, 1, -1, 1.5, -1], "load": 10, "response": [top, top, 0, top, 1]}
    )
    weights, logits = given(name, seen, WANTED)
    expected = np.average(chances(fit, logits), 0, weights)
    error = np.linalg.norm(weights) / weights.sum()
    found = fit.predict(WANTED.assign(subject="new"), history=seen.assign(subject="new"))
    np.testing.assert_allclose(found, expected, atol=CLOSE + error)
    assert np.abs(fit.predict(WANTED.assign(subject="new")) - expected).max(axis=None) > 3 * (CLOSE + error)


@cases
def test_a_subject_who_is_left_out_has_their_effects_integrated_out(name):
    fit, rows = pinned_fit(name), rows_of(name)
    found = np.exp(scores.subject_log_likelihood(fit._posterior.thinned(50)).sum(axis=0))[:, 0]
    weights, _ = given(name, rows.query("subject == 's0'"), WANTED[:0])
    assert abs(found.mean() - weights.mean()) < MOST_ERRORS * np.hypot(stats.sem(found), stats.sem(weights))


@cases
def test_whole_curves_and_scores_given_a_history_and_a_copied_course(name):
    posterior, seen = pinned_fit(name)._posterior.thinned(200), rows_of(name).query("subject == 's0'")
    panel, times, setting = posterior.panel, wanted_times(posterior.panel, None), {"dose": 1.5, "load": 8}
    weights, logits = given(name, seen.assign(**setting), pd.DataFrame({"time": GRID} | setting))
    expected, error = (
        np.average(chances(pinned_fit(name), logits), 0, weights),
        np.linalg.norm(weights) / weights.sum(),
    )
    found = Courses(posterior, times, setting).from_responses(np.zeros(1, int), setting)
    np.testing.assert_allclose(found[:, 0].mean(axis=0), expected, atol=CLOSE + error)

    own, population, picks = panel.subject == 0, population_at(posterior, times), np.zeros(4_000, int)
    x = panel.design.matrix(panel.design.table.assign(**setting), panel.time)[own]
    history, generator = Observations(panel.point[own], panel.level[own], x), np.random.default_rng(0)
    curves, effects = population.drawn(history, times.place, picks, 2, generator)
    drawn = population.logits(curves[..., 0].mT, None, x[:1], times.place, picks, effects[:, :, :1])
    np.testing.assert_allclose(drawn.probabilities().mean(axis=0), expected, atol=2 * CLOSE + error)


@cases
def test_new_subjects_replicates_and_the_covariance_have_the_effects(name):
    fit, rows = pinned_fit(name), rows_of(name)
    panel, draws = fit.panel, chances(fit, new_logits(name, rows, SUBJECTS // 10))
    levels = predictive.new_subjects_predictive(fit._posterior, np.zeros(10_000, int))
    means = (draws @ np.arange(len(panel.levels)))[:, panel.row]
    pairs = np.flatnonzero(np.diff(panel.subject) == 0)
    assert (
        errors_from(np.diff([x[:, pairs] * x[:, pairs + 1] for x in (levels, means)], axis=0)[0], 0).max()
        < MOST_ERRORS
    )

    logits = new_logits(name, pd.DataFrame({"time": GRID} | rows[["dose", "load"]].mean().to_dict()))[0]
    products = (logits - logits.mean(axis=0)) * (logits[:, :1] - logits[:, 0].mean())
    few = lfpt.Fit(fit._posterior.thinned(1))
    assert errors_from(products, few.covariance("unstructured")["mean"][:4].to_numpy()).max() < MOST_ERRORS


@pytest.mark.slow
def test_a_slope_of_time_widens_the_covariance_at_the_ends():
    panel = lfpt.read(rows_of("binary"), slopes="time")
    fit = fit_of_model(specify(panel, build_model(panel, "parametric_covariance"), EFFECT_PRIORS), 1, 1)
    columns = np.column_stack([np.ones(4), (GRID - panel.time.mean()) / (2 * panel.time.std())])
    loadings = columns @ site(fit, "slope_loading")[0]
    expected = matern(GRID, site(fit, "sigma2"), site(fit, "rho")) + loadings @ loadings.T
    np.testing.assert_allclose(fit.covariance("unstructured")["mean"], expected.ravel(), rtol=1e-6)


def test_the_tables_have_each_subjects_whole_effect_and_the_spread():
    fit = prior_fit("linked")
    table, spread = fit.effects("slopes", prob=0.8), fit.effects("spread")
    assert list(table) == ["stage", "subject", "covariate", "mean", "lower", "upper", "p_positive"]
    low, high = (fit.signal_draws(times=0, at={"dose": 0, "load": x}).isel(time=0) for x in (3, 4))
    rises = (high - low).transpose("stage", "subject", ...).to_numpy().reshape(8, -1)
    expected = [rises.mean(axis=1), *np.quantile(rises, [0.1, 0.9], axis=1), np.mean(rises > 0, axis=1)]
    np.testing.assert_allclose(table.query("covariate == 'load'").iloc[:, 3:].T, expected)
    assert list(spread) == ["stage", "covariate", "mean", "lower", "upper", "correlation"]
    for column, name in ("mean", "slope_sd"), ("correlation", "slope_correlation"):
        np.testing.assert_allclose(spread[column], fit._posterior.draws[name].mean(axis=(0, 1)).ravel())
    assert not [x for x in fit.summary().index if "s0" in x]


@pytest.mark.parametrize("kind", ["slopes", "spread"])
def test_the_tables_are_refused_without_slopes_or_with_times(kind):
    with pytest.raises(lfpt.DataError, match=r"no slopes\. Give slopes="):
        fit_of_prior().effects(kind)
    with pytest.raises(lfpt.DataError, match="times= and band= go with"):
        prior_fit("linked").effects(kind, times=[1])
