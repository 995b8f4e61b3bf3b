"""Cross-validation: its folds, its scores, and that nothing held out leaks into a fit."""

import logging
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import lfpt
from lfpt.analysis.held_out import Validation, clustered_error
from lfpt.api import fitting, running
from lfpt.data.folds import make_folds
from lfpt.inference.samplers import choose_sampler
from lfpt.models.model_data import model_data
from lfpt.runtime import executables, programs
from tests.helpers import MOST_ERRORS, PRIORS, posterior_of_prior, quiet_fit, study

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
ROWS = study(3, 9).assign(part=lambda rows: rows.index % 3)
PANEL = lfpt.read(ROWS)


@pytest.fixture
def sampled(monkeypatch):
    """Draws from the prior stand in for the sampler's. The list gets each fitted panel."""
    panels = []

    def sample(spec, how, whole, checkpoint):
        panels.append(spec.panel)
        return posterior_of_prior(spec.panel, 2, 50, seed=how.seed)

    monkeypatch.setattr(running, "sample", sample)
    return panels


@pytest.mark.parametrize("by", ["observation", "subject", "time"])
def test_no_fold_is_fitted_to_what_it_predicts(sampled, by):
    result = lfpt.cross_validate(ROWS, by=by, folds=3)
    assert result.rows.index.is_unique
    assert len(result.rows) == np.sum(PANEL.time >= (2 if by == "time" else 0))
    for (_, held), fitted in zip(result.rows.groupby("fold"), sampled, strict=True):
        assert not set(held.index) & set(fitted.row)
        assert (by == "subject") == (not set(held["subject"]) & set(PANEL.subjects[fitted.subject]))
        assert (by == "time") == (fitted.time.max() < held["time"].min())
    pd.testing.assert_series_equal(
        result.rows["response"], ROWS["response"][result.rows.index], check_dtype=False, check_names=False
    )
    chosen = np.eye(3)[result.rows["response"]]
    np.testing.assert_allclose(
        result.rows["log_score"], np.log(np.sum(result.probabilities * chosen, axis=1))
    )
    np.testing.assert_allclose(result.rows["brier"], np.sum((result.probabilities - chosen) ** 2, axis=1) / 2)


def test_random_folds_do_not_depend_on_the_order_of_rows():
    other = lfpt.read(ROWS.sample(frac=1, random_state=1))
    for ours, theirs in zip(
        *(make_folds(panel, "observation", 4, 0) for panel in (PANEL, other)), strict=True
    ):
        np.testing.assert_array_equal(ours.held, theirs.held)


def test_differences_have_errors_by_subject(sampled):
    results = {seed: lfpt.cross_validate(ROWS, folds="part", seed=seed) for seed in (1, 2)}
    assert list(results[1].rows["fold"]) == list(ROWS.dropna()["part"])
    table = lfpt.compare(results)
    best, other = (results[name].rows for name in table.index)
    gaps = other["log_score"] - best["log_score"]
    assert table["log_score_diff"].tolist() == [0, pytest.approx(gaps.mean())] and gaps.mean() < 0
    assert table["log_score_diff_se"].iloc[1] == clustered_error(gaps, best["subject"])
    with pytest.raises(lfpt.DataError, match="different folds"):
        lfpt.compare([results[1], lfpt.cross_validate(ROWS, folds=3)])
    ax = lfpt.plots.calibration(results[1], level=2, bins=1)
    np.testing.assert_allclose(
        ax.lines[-1].get_xydata(), [[results[1].probabilities[2].mean(), np.mean(PANEL.level == 2)]]
    )


def test_errors_take_the_clusters_of_any_of_the_fits_as_units():
    subject, time = np.indices((120, 2)).reshape(2, -1)
    rows = pd.DataFrame({"subject": subject, "time": time, "site": subject // 10, "response": time})
    generator, folds = np.random.default_rng(0), pd.DataFrame({"converged": [True]})
    scores = generator.normal(size=12)[rows["site"]] + generator.normal(size=len(rows))
    plain, clustered = (
        Validation(
            rows.assign(fold=0, log_score=x, brier=x), pd.DataFrame(), folds, lfpt.read(rows, **options)
        )
        for x, options in ((0 * scores, {}), (scores, {"cluster": "site"}))
    )
    expected = pd.Series(scores).groupby(rows["site"]).mean().sem()
    np.testing.assert_allclose(clustered.scores["se"], expected)
    assert lfpt.compare([plain, clustered])["brier_diff_se"].max() == pytest.approx(expected)


def test_the_clustered_error_is_the_spread_of_the_mean():
    generator, subject = np.random.default_rng(0), pd.Series(np.repeat(np.arange(40), np.arange(40) % 7 + 1))
    values = generator.normal(size=(1000, 40))[:, subject] + generator.normal(size=(1000, len(subject)))
    errors = np.array([clustered_error(pd.Series(each), subject) for each in values])
    assert abs(np.mean(errors**2) / values.mean(axis=1).var() - 1) < MOST_ERRORS * np.sqrt(2 / 1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "week"}, "by= must be one of"),
        ({"folds": 1}, "2 or more"),
        ({"folds": 10, "by": "subject"}, "9 at most"),
        ({"folds": [0, 1]}, "one for each row"),
        ({"folds": "part", "by": "subject"}, "a subject has one fold"),
        ({"folds": "nothing"}, "no column 'nothing'"),
        ({"folds": [0, 4], "by": "time"}, "responses before its first time"),
        ({"stage": "shared"}, "no option 'stage'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.cross_validate(ROWS, **options)


def test_folds_share_one_compilation(caplog, monkeypatch, unoptimised):
    rows = pd.concat([ROWS, *[ROWS[:1]] * 9], ignore_index=True).assign(part=lambda x: x.index % 7 // 3)
    spec = fitting.prepare(rows, model="paper")
    parts = [
        spec.panel._subset(fold.fitted) for fold in make_folds(spec.panel, "observation", rows["part"], 0)
    ]
    assert len({model_data(replace(spec, panel=part)).layout() for part in parts}) == 3  # Each would compile.
    programs._held.cache_clear()
    monkeypatch.setattr(executables, "SOURCE", None)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        lfpt.cross_validate(rows, folds="part", model="paper", warmup=5, draws=10, progress=False)
    assert sum(text.startswith("Finished XLA compilation of jit(advance)") for text in caplog.messages) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("sampler", ["gibbs", "hybrid", "nuts"])
def test_refits_keep_the_sampler_unless_their_priors_rule_it_out(monkeypatch, sampler):
    posterior, used = posterior_of_prior(PANEL, 2, 10), []
    fit = lfpt.Fit(replace(posterior, settings=replace(posterior.settings, sampler=sampler)))

    def sample(spec, how, whole=None, checkpoint=None):
        used.append(choose_sampler(how.sampler, spec).name)
        return posterior_of_prior(spec.panel, 2, 10)

    monkeypatch.setattr(running, "sample", sample)
    lfpt.cross_validate(fit, folds=2, sampler=sampler)
    lfpt.sensitivity(fit, {"a": lfpt.Priors(mu0=dist.Normal(0, 1)), "b": lfpt.Priors(mu0=dist.Cauchy(0, 1))})
    assert used == [sampler, sampler, sampler, "nuts"]


@pytest.mark.slow
def test_folds_predict_as_a_fit_without_them():
    options = {"stages": "shared", "priors": PRIORS, "draws": 3000, "progress": False}
    held = (ROWS["part"] == 1) & ROWS["response"].notna()
    result = lfpt.cross_validate(ROWS, folds="part", **options)
    del options["progress"]
    fit = quiet_fit(ROWS.assign(response=ROWS["response"].mask(held)), **options)
    np.testing.assert_allclose(
        result.probabilities[held[result.rows.index]], fit.predict(ROWS[held]), atol=0.02
    )
