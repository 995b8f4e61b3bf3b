"""Scores, predictive draws and checks, and fits side by side."""

import tracemalloc

import arviz as az
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import lfpt
from lfpt.analysis import checks
from lfpt.analysis.leaving_out import leave_one_out
from lfpt.posterior import predictive
from tests.helpers import (
    MODELS,
    MOST_ERRORS,
    PRIORS,
    errors_between,
    errors_from,
    fit_of_prior,
    posterior_of_prior,
    quiet_fit,
    respond,
    study,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def simulated(panel, signal, noise, generator):
    """Responses by sample and row, from `Z` by stage, sample, subject and time."""
    return respond(
        generator, generator.normal(signal[..., panel.subject, panel.point], np.sqrt(noise[..., None]))
    )


@pytest.mark.parametrize("n_levels", [2, 4])
def test_scores_against_simulated_responses(n_levels):
    fit, generator, found = fit_of_prior(n_levels, draws=50), np.random.default_rng(0), []
    posterior, level = fit._posterior, fit.panel.level
    for _ in range(200):
        # Two independent draws from each row's predictive give every score without bias.
        first, second = (
            simulated(fit.panel, *map(posterior.by_process, ("Z", "noise")), generator) for _ in "12"
        )
        second = second[generator.integers(len(second), size=len(second))]
        found.append(
            [
                np.mean((level - first) * (level - second), axis=0).sum(),
                np.mean((first - second) ** 2 / 2, axis=0).sum(),
                np.mean(np.abs(first - level) - np.abs(first - second) / 2),
            ]
        )
    assert list(fit.scores()) == ["G", "P", "CRPS"]
    assert errors_from(found, list(fit.scores().values())).max() < MOST_ERRORS


@pytest.mark.parametrize(("model", "n_levels"), list(zip(MODELS, [3, 2, 3, 2], strict=True)))
def test_made_up_studies_have_the_law_of_the_prior(model, n_levels):
    """Draws from the prior stand in for a posterior, so all three sources have one law."""
    fit = fit_of_prior(n_levels, model=model, draws=125)
    truth = posterior_of_prior(fit.panel, model=model, seed=1)
    expected = simulated(fit.panel, *map(truth.by_process, ("Z", "noise")), np.random.default_rng(0))

    def features(levels):
        return np.hstack([levels == 0, levels == 1, *(levels == np.roll(levels, k, axis=1) for k in (1, 4))])

    for name, source in checks.SOURCES.items():
        assert errors_between(features(source(fit._posterior)), features(expected)).max() < MOST_ERRORS, name


def test_new_subjects_owe_nothing_to_the_fitted_ones():
    posterior = fit_of_prior(n_subjects=12, draws=125)._posterior
    own = (posterior.by_process("Z") - posterior.by_process("mu")[:, :, None])[0][
        :, posterior.panel.subject, posterior.panel.point
    ]
    distances = {
        name: errors_from(np.mean((checks.SOURCES[name](posterior) - 0.5) * np.tanh(own), axis=1), 0)
        for name in ("new_subjects", "posterior")
    }
    assert distances["new_subjects"] < MOST_ERRORS < distances["posterior"]


def test_checked_features_against_pandas():
    rows = study(3, 20).dropna()
    panel = lfpt.read(rows)
    found = {name: checks.check(panel, name, panel.level[None], 0.9) for name in checks.STATISTICS}
    np.testing.assert_allclose(found["trend"].observed, rows.groupby("time")["response"].mean())
    means = rows.groupby("subject")["response"].mean()
    np.testing.assert_allclose(found["spread"].observed, means.quantile(checks.PERCENTILES / 100))
    pairs = rows.merge(rows, on="subject").eval("lag = time_y - time_x").query("lag > 0")
    agree = (pairs["response_x"] == pairs["response_y"]).groupby(pairs["lag"]).mean()
    np.testing.assert_allclose([found["agreement"].at, found["agreement"].observed], [agree.index, agree])
    assert all(check.inside.all() for check in found.values())


@pytest.mark.versions
def test_prior_predictive_goes_with_the_prior():
    fit = fit_of_prior(draws=2)
    responses = fit.idata.prior_predictive["response"].to_numpy()[0]
    signal, noise = (fit.idata.prior[name].to_numpy() for name in ("Z", "noise"))
    again = simulated(fit.panel, signal, noise, np.random.default_rng(0))
    logits = signal[0][:, fit.panel.subject, fit.panel.point]
    assert errors_from(np.mean((responses - again) * np.tanh(logits), axis=1), 0) < MOST_ERRORS


@pytest.mark.versions
def test_a_slice_of_the_log_likelihood_costs_a_slices_memory():
    fit = fit_of_prior(n_subjects=400, draws=250)
    lazy = fit.idata.log_likelihood["response"]
    tracemalloc.start()
    part, cell = lazy.isel(observation=[7, 5, 9], chain=1).to_numpy(), lazy[2, 3, 11].item()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lazy.size * 8 / 10
    whole = predictive.log_likelihood(fit._posterior, np.arange(12))
    np.testing.assert_array_equal(part, whole[1][:, [7, 5, 9]])
    assert cell == whole[2, 3, 11]


@pytest.mark.versions
def test_compare_agrees_with_arviz_in_chunks(monkeypatch):
    monkeypatch.setattr("lfpt.analysis.leaving_out.relative_efficiency", lambda x: np.ones(x.shape[2]))
    monkeypatch.setattr("lfpt.analysis.scores.CHUNK_CELLS", 2000)
    fits = {model: fit_of_prior(3, 6, model=model, draws=100) for model in MODELS[::3]}
    with pytest.warns(lfpt.ConvergenceWarning, match="not to be trusted"):
        table = lfpt.compare(list(fits.values()))
    by_subject = {}
    for name, fit in fits.items():
        loo = az.loo(fit.idata, pointwise=True, reff=1.0)
        by_subject[name] = np.bincount(fit.panel.subject, loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i)
        assert table.loc[name, "elpd_loo"] == pytest.approx(by_subject[name].sum())
        assert table.loc[name, "high_k"] == np.sum(loo.pareto_k.to_numpy() > 0.7)
        assert table.loc[name, ["G", "P", "CRPS"]].to_dict() == fit.scores()
    gaps = by_subject[table.index[1]] - by_subject[table.index[0]]
    assert gaps.sum() < 0
    np.testing.assert_allclose(
        table[["elpd_diff", "diff_se"]], [[0, 0], [gaps.sum(), 6**0.5 * gaps.std(ddof=1)]]
    )


def test_compare_refuses_other_data_and_keeps_fits_of_one_model_apart():
    fit = fit_of_prior(draws=30)
    assert sorted(lfpt.compare([fit, fit]).index) == ["nonparametric 1", "nonparametric 2"]
    with pytest.raises(lfpt.DataError, match="those of 'b' differ"):
        lfpt.compare({"a": fit, "b": fit_of_prior(n_subjects=4, draws=30)})
    for wrong in fit, [], {"a": 1}:
        with pytest.raises(lfpt.DataError, match="as a list, or by name"):
            lfpt.compare(wrong)


@pytest.mark.slow
def test_sensitivity_finds_the_shift_that_reweighting_predicts():
    fit = quiet_fit(study(3), priors=PRIORS, warmup=200, draws=800)
    new = {"higher": lfpt.Priors(mu0=dist.Normal(0.8, 1)), "same": lfpt.Priors(nu=PRIORS.nu)}
    result = lfpt.sensitivity(fit, new, progress=False)
    assert list(result.fits) == ["original", "higher", "same"]
    assert repr(result.fits["higher"].priors) == repr(fit.priors).replace("Normal(0.3,", "Normal(0.8,")
    table = result.table.set_index(["priors", "quantity"])
    assert (table.loc["same", "shift"] == 0).all()
    for stage, mu0 in enumerate(fit._posterior.by_process("mu0")):
        row = table.loc["higher", f"mu0[{stage}]"]
        expected = (np.average(mu0, weights=np.exp(0.5 * mu0)) - mu0.mean()) / mu0.std()
        assert abs(row["shift"] - expected) < MOST_ERRORS * row["shift_se"] < expected
    curves = [each.curve_draws() for each in (fit, result.fits["higher"])]
    moves = (curves[1] - curves[0]).mean(("chain", "draw")) / curves[0].std(("chain", "draw"))
    assert abs(table.loc["higher", "shift"].iloc[-1]) == pytest.approx(float(abs(moves).max()))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({}, "must be an lfpt.Priors"),
        ([PRIORS], "must be an lfpt.Priors"),
        ({"original": PRIORS}, "Choose another"),
        (lfpt.Priors(nu=PRIORS.nu), "set nothing that this model has"),
    ],
)
def test_sensitivity_names_bad_priors(priors, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.sensitivity(fit_of_prior(model="glmm", draws=2), priors)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("cells", [10**6, 3000])
def test_a_row_of_trials_is_left_out_whole(monkeypatch, cells):
    monkeypatch.setattr("lfpt.analysis.scores.CHUNK_CELLS", cells)
    rows = study().dropna().iloc[::-1].reset_index(drop=True)  # Two of them share a subject and a time.
    rows = rows.assign(size=3 + rows.index % 2, response=rows["response"] + rows.index % 3)
    fit = lfpt.Fit(posterior_of_prior(lfpt.read(rows, trials="size"), 1, 1000))
    chance = fit.curve_draws("subjects").sel(
        level=1, subject=rows["subject"].to_xarray(), time=rows["time"].to_xarray()
    )
    logs = stats.binom.logpmf(rows["response"], rows["size"], chance) - np.log(
        special.comb(rows["size"], rows["response"])
    )
    np.testing.assert_allclose(fit.loo("observation").loc[rows.index], leave_one_out(logs), atol=1e-5)
    assert len(fit.loo("observation")) == len(rows)
    other = lfpt.Fit(posterior_of_prior(fit.panel, 1, 1000, seed=1))
    gaps = (fit.loo("observation") - other.loo("observation"))["elpd"].groupby(rows["subject"]).sum()
    assert lfpt.compare([fit, other])["diff_se"].iloc[1] == pytest.approx(np.sqrt(len(gaps)) * gaps.std())
