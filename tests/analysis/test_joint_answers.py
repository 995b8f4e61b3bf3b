"""A joint fit's answers, on draws from the prior."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import lfpt
from lfpt.analysis import resolution
from lfpt.api import running
from lfpt.models.joint_specification import specify_items
from lfpt.posterior.draws import Posterior
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.posterior.prompt_factors import Answer, Factors
from tests.helpers import MOST_ERRORS, TIMES
from tests.items import LEVELS, diary, specified, usual_joint

# The error of expectation propagation, in a probability.
APPROXIMATION = 0.01
pytestmark = pytest.mark.xdist_group("joint-answers")


@pytest.fixture(scope="module")
def joint():
    return usual_joint()


def chances(logits):
    """Of each level, from the logits of being above each, which are on the last axis."""
    return -np.diff(expit(logits), prepend=1, append=0)


def simulated(joint, row, item, size=10_000, is_one_subject=False):
    """By draw and simulation: the others' probability, and the item's levels'."""
    posterior, generator, weights = joint._posterior, np.random.default_rng(0), 1.0
    loadings, covariance = map(posterior.by_sample, ("loadings", "level_covariance"))
    shared = loadings @ generator.normal(size=(len(loadings), 2, size))
    n_subjects = 1 if is_one_subject else size
    levels = np.linalg.cholesky(covariance) @ generator.normal(size=(len(loadings), 3, n_subjects))
    ages, time = diary().groupby("subject")["age"].first(), list(TIMES).index(row["time"])
    for j, (name, each) in enumerate(posterior.items.items()):
        draws, panel = {k: each.by_process(k)[0] for k in each.draws}, each.panel
        if row["subject"] in panel.subjects:
            who = panel.subjects.get_loc(row["subject"])
            own = (draws["Z"][:, who, time] + draws["level"][:, who])[:, None]
        else:
            own = np.sqrt(draws["variance"][:, [time]]) * generator.normal(size=(len(loadings), n_subjects))
            own += draws["mu"][:, [time]] + levels[:, j]
        own = own + shared[:, j] + draws["beta"] * (row["age"] - ages.to_numpy()[panel.subject].mean())
        found = chances(own[..., None] - (draws["threshold"][:, None, :, time] if panel.is_ordinal else 0))
        if name == item:
            wanted = found
        elif not np.isnan(row[name]):
            weights = weights * found[..., int(row[name])]
    return weights * np.ones(wanted.shape[:2]), wanted


@pytest.mark.parametrize("item", ["worry", "alone"])
@pytest.mark.parametrize("case", ["fitted", "changed", "stranger", "stranger with one", "alone"])
def test_a_prediction_is_that_of_a_simulation(joint, case, item):
    row = diary().iloc[8].copy()
    if case == "changed":
        row[list(LEVELS)] = [(row[name] + 1) % len(levels) for name, levels in LEVELS.items()]
    row["subject"] = "new" if "stranger" in case else row["subject"]
    row[{"stranger with one": ["tired"], "alone": list(LEVELS)}.get(case, [])] = np.nan
    weights, levels = simulated(joint, row, item)
    if case == "fitted":  # The draws are given those answers already.
        weights /= weights.mean(axis=1, keepdims=True)
    batches = [
        np.einsum("sn,snl->l", weights[:, at::20], levels[:, at::20]) / weights[:, at::20].sum()
        for at in range(20)
    ]
    found = joint.predict(pd.DataFrame([row]), item).to_numpy()[0]
    assert np.all(np.abs(found - np.mean(batches, axis=0)) < APPROXIMATION + MOST_ERRORS * stats.sem(batches))


def test_a_fitted_subjects_interval_is_over_the_draws(joint):
    row = diary().iloc[8]
    weights, levels = simulated(joint, row, "alone")
    draws = np.sum(weights * levels[..., 1], axis=1) / weights.sum(axis=1)
    found = joint.predict(pd.DataFrame([row]), "alone", prob=0.78)[["1 lower", "1 upper"]].to_numpy()[0]
    np.testing.assert_allclose(found, np.quantile(draws, [0.11, 0.89], method="inverted_cdf"), atol=0.02)


def test_a_rows_shared_error_is_not_taken_for_a_cost_of_the_grid():
    """Nothing changes in time, and each row has a large error of its own."""
    generator, (subject, day) = np.random.default_rng(0), np.indices((150, 8)).reshape(2, -1)
    latent = 3 * generator.normal(size=len(day)) + generator.logistic(size=(2, len(day))) - 4
    rows = pd.DataFrame({"subject": subject, "time": day + generator.random(len(day)) / 4})
    rows["worry"], rows["alone"] = 1 * (latent > 0)
    panels = {name: lfpt.read(rows, response=name, grid=8) for name in ("worry", "alone")}
    spec, ones = specify_items(panels).items["worry"], np.ones((1, 4))
    draws = {"mu0": ones, "noise": 9 * ones, "level_sd": ones, "level": np.zeros((1, 4, 150))}
    draws |= {"Z": np.full((1, 4, 150, 8), -4.0)}
    item = Posterior(
        **running._fields(spec),
        settings=usual_joint()["worry"]._posterior.settings,
        draws=draws,
        statistics={},
    )
    assert resolution.loss(item) < resolution.MOST_LOSS
    assert resolution.loss(replace(item, draws=draws | {"noise": 0 * ones})) > resolution.MOST_LOSS


def of_one_draw(joint, times):
    """The fit whose draws are all its first."""

    def repeated(draws):
        return {name: np.repeat(x[:1, :1], times, axis=1) for name, x in draws.items()}

    items = {name: replace(x, draws=repeated(x.draws)) for name, x in joint._posterior.items.items()}
    return lfpt.JointFit(JointPosterior(items, repeated(joint._posterior.shared)))


def test_a_strangers_interval_is_over_who_they_may_be_given_their_answers(joint):
    row = diary().iloc[8].copy()
    row["subject"] = "new"
    weights, levels = simulated(of_one_draw(joint, 3000), row, "alone", 500, is_one_subject=True)
    draws = np.sum(weights * levels[..., 1], axis=1) / weights.sum(axis=1)
    found = of_one_draw(joint, 2000).predict(pd.DataFrame([row]), "alone", prob=0.5).iloc[0]
    weights = weights.sum(axis=1) / weights.sum()
    error = np.sqrt(0.25 * 0.75 * (weights @ weights + 1 / 2000))
    for end, share in ("1 lower", 0.25), ("1 upper", 0.75):
        assert abs(weights @ (draws < found[end]) - share) < MOST_ERRORS * error < 0.15


def test_with_no_other_item_it_is_the_items_own_prediction_on_and_off_the_grid(joint):
    rows = pd.DataFrame({"subject": ["s1", "new"] * 2, "time": [2, 2, 3, 3], "age": 40}, [7, 5, 3, 1])
    many = of_one_draw(joint, 200)
    found, own = many.predict(rows, "tired", prob=0.95), many["tired"].predict(rows, prob=0.95)
    pd.testing.assert_frame_equal(found.iloc[:2, :4], own.iloc[:2, :4], atol=1e-5)
    assert found.columns.equals(own.columns) and found.index.equals(rows.index)
    # Off the grid each has random numbers of its own.
    sd = np.diff(own.iloc[2:, 4:].to_numpy().reshape(2, 4, 2))[..., 0] / 4
    assert np.all(np.abs(found.iloc[2:, :4] - own.iloc[2:, :4]) < MOST_ERRORS * sd * np.sqrt(2 / 200) + 1e-4)


def test_the_items_own_answer_is_not_read_and_rows_do_not_affect_each_other(joint):
    rows = diary().head(12)
    found = joint.predict(rows, "worry")
    pd.testing.assert_frame_equal(found, joint.predict(rows.drop(columns="worry"), "WORRY"))
    pd.testing.assert_frame_equal(found, joint.predict(rows.assign(worry="nonsense"), "worry"))
    pd.testing.assert_frame_equal(found.iloc[[9, 3]], joint.predict(rows.iloc[[9, 3]], "worry"))
    with pytest.raises(lfpt.DataError, match="'tired'"):
        joint.predict(rows.assign(tired=9), "worry")


def test_an_answer_that_is_all_but_impossible_gives_finite_numbers():
    logits = np.array([[[-400.0, -30.0, 30.0, 400.0]]])
    answer = Answer.of(logits, np.zeros((1, 4)), np.array([1, 1, 0, 0]), False)
    factors = Factors(np.full((1, 3, 1), 2.0), {0: answer, 1: answer}, 4)
    (mean,), (variance,) = factors.moments(2)
    assert np.isfinite([mean, variance, factors.log_probability[0]]).all() and np.all(variance > 0)
    assert mean[1] > 2 and mean[2] == pytest.approx(-mean[1])


def test_the_associations_have_a_row_for_each_pair(joint):
    found, posterior = joint.associations("between", prob=0.5), joint._posterior
    assert found[["item1", "item2"]].to_numpy().tolist() == [
        ["worry", "alone"],
        ["worry", "tired"],
        ["alone", "tired"],
    ]
    covariance, loadings = map(posterior.by_sample, ("level_covariance", "loadings"))
    between = covariance[:, 0, 2] / np.sqrt(covariance[:, 0, 0] * covariance[:, 2, 2])
    np.testing.assert_allclose(
        found.iloc[1, 2:].to_numpy(float), [between.mean(), *np.quantile(between, [0.25, 0.75])]
    )
    total = loadings @ loadings.mT + stats.logistic.var() * np.eye(3)
    within = total[:, 1, 2] / np.sqrt(total[:, 1, 1] * total[:, 2, 2])
    assert joint.associations("within")["mean"][2] == pytest.approx(within.mean())
    with pytest.raises(lfpt.DataError, match="kind="):
        joint.associations("across")


def with_effects(spec, effects):
    """A joint fit with one draw, in which the named effects are these and the others are 9."""
    items = {}
    for name, each in spec.items.items():
        beta = [effects.get((name, column), 9.0) for column in each.panel.design.columns.names]
        draws = {"beta": np.array([[beta]])}
        items[name] = Posterior(**running._fields(each), settings=None, draws=draws, statistics={})
    return lfpt.JointFit(JointPosterior(items, {}))


def test_the_network_has_the_effects_of_one_step():
    rows = diary(30, np.arange(8.0))
    effects = {("worry", "lag(tired)"): 0.5, ("alone", "lag(tired)"): -1, ("alone", "lag(response)"): 2}
    effects |= {("worry", f"lag(response)[T.{k}]"): 0.3 * k for k in range(4)}
    effects |= {("tired", f"lag(response)[T.{k}]"): -0.1 * k for k in range(4)}
    found = with_effects(specified(rows, covariates="age + lag(response) + lag(tired)"), effects).network()
    assert list(found) == ["source", "target", "mean", "lower", "upper", "p_positive"]
    assert (found["source"] + " " + found["target"]).tolist() == [
        "worry worry",
        "alone alone",
        "tired worry",
        "tired alone",
        "tired tired",
    ]
    np.testing.assert_allclose(found["mean"], [0.3, 2, 0.5, -1, -0.1])
    assert found["p_positive"].tolist() == [1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("age + lag(dose)", r'covariates="lag\(worry\) \+ lag\(alone\)"'),
        ("lag(tired):age", "only inside other terms"),
    ],
)
def test_a_network_needs_lags_with_an_effect_of_their_own(covariates, message):
    with pytest.raises(lfpt.DataError, match=message):
        with_effects(specified(diary(30, np.arange(8.0)), covariates=covariates), {}).network()
