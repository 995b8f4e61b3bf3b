"""The cumulative family, the clusters and the intervals at risk, with no sampler."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import integrate, stats
from scipy.special import expit, log_expit

import lfpt
from lfpt.analysis import resolution
from lfpt.api.fitting import prepare
from lfpt.inference.samplers import choose_sampler
from lfpt.models.families.cumulative import Cumulative
from lfpt.models.functions import data_for, model
from lfpt.models.model_data import model_data
from tests.helpers import study, trial

THRESHOLDS = np.array([-1.0, 0.2, 2.5])


def test_cumulative_probabilities_are_those_of_a_cut_logistic(x64):
    family, x, level = Cumulative(4), np.array([-40, -2, 0.3, 1, 45]), np.array([1, 0, 1, 3, 2])
    logits, ends = x - THRESHOLDS[:, None], np.r_[-np.inf, THRESHOLDS, np.inf][:, None] - x
    exact = np.where(
        x > 0, np.diff(stats.logistic.cdf(ends), axis=0), -np.diff(stats.logistic.sf(ends), axis=0)
    ).T
    np.testing.assert_allclose(family.distribution(logits).probs, exact, rtol=1e-9)
    np.testing.assert_allclose(family.level_probabilities(logits, np.zeros(1)), exact, rtol=1e-9)
    seen, yes = family.outcomes(level)
    rows = np.sum(seen * log_expit(np.where(yes, logits, -logits)), axis=0)
    np.testing.assert_allclose(rows + family.log_remainder(logits, level), np.log(exact[range(5), level]))

    def given(z):
        return np.diff(expit(ends[:, 2] - 3 * z)) * stats.norm.pdf(z)

    averaged = family.level_probabilities(logits, np.full(1, 9.0))[2]
    np.testing.assert_allclose(averaged, integrate.quad_vec(given, -9, 9)[0], atol=2e-6)


def test_reversed_levels_have_the_mirrored_posterior(x64):
    """The densities are equal where every logit has changed its sign and the gaps their order."""
    rows, generator = trial(5), np.random.default_rng(0)
    up, down = (
        data_for(lfpt.read(rows, levels=levels, varying="arm"), family="cumulative", trend="spline")
        for levels in (range(5), range(4, -1, -1))
    )
    shapes = {"Z_white": (8, 6), "mu_white": 6, "coefficients_white": len(up.effects.column), "mu0": ()}
    signed = {name: generator.normal(size=shape) for name, shape in shapes.items()}
    sites = {"sigma2": 2.0, "rho": 3.0, "nu": 6.0, "gap_sd": 0.4, "curve_sd": np.ones(2)}
    sites |= {"bartlett_chi2": np.full(6, 7.0), "bartlett_below": generator.normal(size=15)}
    sites["gap_white"] = generator.normal(size=(3, 6))
    mirrored = {name: -x for name, x in signed.items()} | {"gap_white": sites["gap_white"][::-1]}

    compiled = jax.jit(lambda data, values: log_density(partial(model, data), (), {}, values)[0])

    def density(data, values):
        return float(compiled(data, values))

    assert density(up, sites | signed) == pytest.approx(density(down, sites | mirrored), abs=1e-9)
    assert abs(density(up, sites | signed) - density(down, sites | signed)) > 1


def test_trades_move_no_logit_and_include_an_arm_that_clusters_keep_to():
    rows = trial(2, 12)
    number = rows["subject"].str[1:].astype(int)
    options = {"cluster": ["region", "site"], "covariates": "age + dose", "varying": "arm"}
    data = jax.device_get(model_data(prepare(rows.assign(site=number % 6, region=number % 3), **options)))
    tree, effects = data.clusters, data.effects
    site = tree.leaf[data.subject]
    for mu0, coefficients, clusters, shape in zip(*tree.trades, strict=True):
        gained = mu0 + np.sum(effects.x[:, effects.column] * effects.basis[data.point] * coefficients, axis=1)
        given_up = (clusters[tree.parents[1][site]] + clusters[3 + site]) * (tree.basis @ shape)[data.point]
        np.testing.assert_allclose(gained, given_up, atol=1e-8)
    # Each shape trades with the mean in both tiers, and with the arm in the sites.
    np.testing.assert_array_equal(tree.trades.shape.sum(axis=0), 3)


def test_intervals_at_risk():
    rows = [
        *(("dies", 0, "ill"), ("dies", 2, "well"), ("dies", 3.1, "dead")),
        *(("lost", 0, "well"), ("lost", 2.4, "ill")),
        *(("late", 2, "ill"), ("late", 4, "ill"), ("late", 8, None)),
        ("sudden", 4, "dead"),
    ]
    table = pd.DataFrame(rows, columns=["subject", "time", "response"])
    risk = prepare(table, levels=["well", "ill", "dead"], absorbing="dead", grid=[0, 2, 4]).risk
    panel = risk.panel
    np.testing.assert_allclose(risk.ends, [0, 2.4, 4])
    found = zip(panel.subjects[panel.subject], risk.interval, panel.level, panel.x[:, 1] * 2, strict=True)
    # Level 0 is death, and the last level is 1 for ill, -1 for well and 0 for none.
    assert list(found) == [
        *(("dies", 1, 1, 1), ("dies", 2, 0, -1)),
        *(("late", 1, 1, 1), ("late", 2, 1, 1)),
        *(("lost", 1, 1, -1), ("sudden", 2, 0, 0)),
    ]
    np.testing.assert_allclose(2 * np.exp(panel.x[:, -1]), [2.4, 1.6, 0.4, 1.6, 2.4, 1.6])
    assert not risk.has_start


ENDING = pd.DataFrame({"subject": [1, 1, 2, 2], "time": [0, 1, 0, 1], "response": [0, 1, 0, 0]})


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (study(3), {"family": "ordinal"}, "family"),
        (study(3), {"family": "cumulative", "stages": "linked"}, "stages= goes with"),
        (study(3), {"family": "cumulative", "sampler": "paper"}, "paper's sampler takes no"),
        (ENDING, {"absorbing": 1, "kernel": "Matern52"}, "hazard alone"),
        (ENDING, {"absorbing": 1, "model": "glmm"}, "hazard alone"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(rows, options, words):
    with pytest.raises(lfpt.DataError, match=words):
        choose_sampler(options.get("sampler", "auto"), prepare(rows, **options))


def test_a_new_option_takes_the_new_mean_with_the_users_kernel():
    keywords = prepare(study(3), family="cumulative", kernel="Matern52").model.keywords
    assert (keywords["trend"], keywords["family"]) == ("learned", "cumulative")
    assert prepare(study(2), family="cumulative").model == prepare(study(2)).model


def test_a_free_grid_follows_the_visits_though_deaths_come_between_them():
    generator, parts = np.random.default_rng(0), []
    for subject, death in enumerate(generator.uniform(0.1, 20, 300)):
        visits = np.arange(np.ceil(death))
        visits = np.minimum(visits + (visits > 0) * generator.normal(0, 0.02, len(visits)), death - 0.01)
        levels = [*generator.integers(2, size=len(visits)), 2]
        parts.append(pd.DataFrame({"subject": subject, "time": [*visits, death], "response": levels}))
    spec = prepare(pd.concat(parts), absorbing=2)
    grid = resolution.grids(spec)[0]
    assert len(grid) <= 32
    assert np.abs(np.arange(15)[:, None] - grid).min(axis=1).mean() < 0.08
