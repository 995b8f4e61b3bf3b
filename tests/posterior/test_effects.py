"""Answers with covariates, shared stages and a trend, against simulated subjects and closed forms."""

import dataclasses
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import Predictive
from scipy import integrate, special, stats

import lfpt
from lfpt.models.families.shared import SharedSequential
from lfpt.models.terms.bases import Smooth
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.requests import wanted_times
from tests.helpers import (
    EFFECT_PRIORS,
    EXTENSIONS,
    MOST_ERRORS,
    TIMES,
    assert_same_posterior,
    compared,
    errors_between,
    extended,
    fit_of_model,
    having_stayers,
    quiet_fit,
    respond,
    trial,
)

pytestmark = pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
ROWS = trial(3)
NEW, USUAL = {"arm": "new"}, {"arm": "usual"}
SIZE = 200_000


@cache
def made(name, draws=100):
    return fit_of_model(extended(name), draws=draws)


@pytest.fixture(params=["shared", "covariates"])
def fit(request):
    return made(request.param)


def offsets(draw, rows):
    """By stage and row, from the effects that a user sees, each of which is about its column's mean."""
    answered, time, total = ROWS.dropna(), {"time": rows["time"].to_numpy()}, np.zeros((2, len(rows)))
    for name in draw["covariate"].to_numpy():
        x, seen = (
            1.0 * (each["arm"] == "usual") if "arm" in name else each[name] for each in (rows, answered)
        )
        varies = name in draw["varying"]
        effect = draw["effect"].sel(varying=name).sel(time) if varies else draw["beta"].sel(covariate=[name])
        total += effect.to_numpy() * (x - seen.mean()).to_numpy()
    return total + (draw["threshold"].sel(time).to_numpy() if "threshold" in draw else 0)


def covariates_at(time):
    """Each subject's nearest answered row."""
    rows = ROWS.dropna().assign(gap=lambda rows: (rows["time"] - time).abs())
    return rows.sort_values(["gap", "time"]).drop_duplicates("subject").assign(time=time)


def shares(draw, logits, generator):
    noise = np.sqrt(np.atleast_1d(draw["noise"]))[:, None] * generator.normal(size=logits.shape)
    return respond(generator, logits + noise)[:, None] == np.arange(3)


def assert_share(simulated, chances):
    error = np.sqrt((chances * (1 - chances) + 1 / SIZE) / len(simulated))
    assert np.max(np.abs(simulated.mean(axis=0) - chances) / error) < MOST_ERRORS


@pytest.mark.parametrize("variance", [1e-6, 0.5, 3, 40, 300])
def test_the_integral_over_shared_stages(variance):
    means = np.array([-1.0, 0.3, 0.4, 6.0])

    def integrand(z):
        stops = np.append(special.expit(means + np.sqrt(variance) * z), 1)
        return stats.norm.pdf(z) * stops * np.cumprod(np.append(1, 1 - stops[:-1]))

    found = SharedSequential(len(means) + 1).probabilities(
        means[:, None], np.zeros((1, 1)), np.full((1, 1), variance)
    )[0]
    np.testing.assert_allclose(found, integrate.quad_vec(integrand, -9, 9, epsabs=1e-10)[0], atol=1e-5)


@pytest.mark.parametrize("kind", ["population", "typical", "subjects"])
@pytest.mark.parametrize("at", [None, USUAL | {"age": 40}])
def test_a_draw_of_a_curve_is_the_share_of_simulated_responses(fit, kind, at):
    generator, which = np.random.default_rng(0), {"chain": 1, "draw": 7}
    draw, people = fit.idata.posterior.isel(which).sel(time=[4.0]), covariates_at(4.0).assign(**at or {})
    curve = fit.curve_draws(kind, at=at).isel(which).sel(time=4.0)
    mean = draw["mu"].to_numpy()
    if kind == "subjects":
        people, mean, curve = (
            people.query("subject == 's4'"),
            draw["Z"].sel(subject="s4").to_numpy(),
            curve[4],
        )
    sd = np.sqrt(draw["variance"].to_numpy()) * (kind == "population")
    own = mean + sd * generator.normal(size=(sd.size, SIZE))
    logits = own + offsets(draw, people)[:, generator.integers(len(people), size=SIZE)]
    assert_share(shares(draw, logits, generator), curve.to_numpy())


def test_each_responses_likelihood_has_its_own_covariates(fit):
    generator, which, rows = np.random.default_rng(0), {"chain": 0, "draw": 3}, ROWS.iloc[fit.panel.row]
    draw = fit.idata.posterior.isel(which)
    logits = draw["Z"].to_numpy()[..., fit.panel.subject, fit.panel.point] + offsets(draw, rows)
    found = np.exp(fit.idata.log_likelihood["response"].isel(which).to_numpy())
    for row in range(0, len(rows), 5):
        simulated = shares(draw, np.tile(logits[:, [row]], SIZE // 4), generator)
        assert_share(simulated[:, fit.panel.level[row]], found[row])


def test_predictions_and_a_new_subject_average_to_the_curves(fit):
    people, times = covariates_at(2.5), {"times": 2.5}
    own = fit.curves("subjects", subjects=people["subject"], **times)["mean"]
    np.testing.assert_allclose(fit.predict(people).to_numpy().ravel(), own, atol=1e-9)
    strangers = fit.predict(people.assign(subject="new"), prob=0.9)[[0, 1, 2]].mean()
    np.testing.assert_allclose(strangers, fit.curves(**times)["mean"], atol=1e-9)
    gaps = (fit.curve_draws("new_subject", **times) - fit.curve_draws(**times)).to_numpy().reshape(-1, 3)
    assert errors_between(gaps, 0 * gaps).max() < MOST_ERRORS


def test_joint_probabilities_are_those_of_simulated_subjects(fit):
    generator, posterior, size = np.random.default_rng(0), fit._posterior, 2_000
    mu, sigma = covariance_draws(posterior, wanted_times(fit.panel, [0, 5]), posterior.samples())
    tables, people = [], [covariates_at(time).sort_values("subject") for time in (0.0, 5.0)]
    for sample, (chain, place) in enumerate(np.ndindex(posterior.shape)):
        draw, who = fit.idata.posterior.isel(chain=chain, draw=place), generator.integers(8, size=size)
        white = generator.normal(size=(len(mu), 2, size))
        curves = mu[:, sample, :, None] + np.linalg.cholesky(sigma[:, sample]) @ white
        first, second = (
            shares(draw, curves[:, t] + offsets(draw, people[t])[:, who], generator) for t in (0, 1)
        )
        tables.append(first[:, :, None] & second[:, None])
    assert_share(np.concatenate(tables).reshape(-1, 9), fit.joint_probability(0, 5)["mean"].to_numpy())


@pytest.mark.slow
def test_new_times_have_the_law_of_a_grid_that_held_them():
    """With the trend, a varying effect and a threshold, inside the window and past it."""
    options, times = {"priors": dataclasses.replace(EFFECT_PRIORS, mu0=None)}, [3.0, 7.0]
    held = fit_of_model(extended("shared", grid=[*TIMES, *times], **options), draws=1500, seed=1)
    lacking = fit_of_model(extended("shared", **options), draws=1500)

    def features(fit):
        new, usual = (
            fit.signal_draws(times=[0, *times], subjects="s0", at=at).to_numpy() for at in (NEW, USUAL)
        )
        gaps = new[..., 0], new[..., 0] - usual[..., 0], new[..., 1] - new[..., 0]
        return np.log(np.abs(np.diff(np.stack(gaps, axis=2)))).reshape(3000, -1)

    # A curve's mean square over the grid is 1, so two grids scale it a little differently.
    scales = [np.log(Smooth(fit.panel.grid)._standard[1]) for fit in (held, lacking)]
    assert abs(scales[0] - scales[1]) < 0.05
    assert errors_between(features(held), features(lacking)).max() < MOST_ERRORS


@pytest.mark.parametrize("cumulative", [False, True])
def test_contrasts_are_functions_of_the_two_curves(fit, cumulative):
    first, second = (fit.curve_draws(at=at).to_numpy().reshape(-1, len(TIMES), 3) for at in (NEW, USUAL))
    if cumulative:
        first, second = (np.cumsum(x[..., ::-1], axis=-1)[..., 1::-1] for x in (first, second))
    measures = {"difference": first - second, "ratio": first / second}
    for measure, draws in measures.items():
        table = fit.contrast(NEW, USUAL, measure=measure, cumulative=cumulative)
        assert list(table) == ["time", "level", "mean", "lower", "upper", "p_positive"]
        assert list(table["level"].unique()) == [0, 1, 2][cumulative:]
        np.testing.assert_allclose(table["mean"], draws.mean(axis=0).ravel(), rtol=1e-4, atol=1e-9)
        scale = np.log if measure == "ratio" else np.asarray
        lower = np.quantile(scale(draws), 0.025, axis=0).ravel()
        np.testing.assert_allclose(scale(table["lower"]), lower, rtol=1e-4, atol=1e-9)
        np.testing.assert_allclose(table["p_positive"], np.mean(first > second, axis=0).ravel(), atol=0.03)
    average = fit.contrast(NEW, USUAL, cumulative=cumulative, average=True)
    np.testing.assert_allclose(average["mean"], np.trapezoid(first - second, TIMES, axis=1).mean(axis=0) / 8)
    band = fit.contrast(NEW, USUAL, cumulative=cumulative, band="simultaneous", prob=0.8)
    lower, upper = (band[end].to_numpy().reshape(first.shape[1:]) for end in ("lower", "upper"))
    inside = np.all((lower - 1e-12 <= first - second) & (first - second <= upper + 1e-12), axis=1).mean(
        axis=0
    )
    assert np.all((inside >= 0.8) & (inside < 0.83))


def test_a_typical_subjects_odds_ratio_is_the_effect():
    priors = dataclasses.replace(EFFECT_PRIORS, noise=None)
    fit = fit_of_model(extended(None, 2, varying="arm", priors=priors))
    ratios = fit.contrast(USUAL, NEW, measure="odds_ratio", kind="typical", times=[1, 3, 12]).query(
        "level == 1"
    )
    effects = fit.effects("varying", times=[1, 3, 12])
    np.testing.assert_allclose(np.log(ratios[["lower", "upper"]]), effects[["lower", "upper"]], atol=1e-3)
    np.testing.assert_allclose(
        fit.effects("varying")["mean"], fit.idata.posterior["effect"].mean(("chain", "draw"))[0]
    )


def test_time_in_a_formula_is_the_time_asked_for():
    fit = fit_of_model(extended(None, 2, covariates="arm + age:time"), 1, 5)
    old, young = (fit.signal_draws("typical", times=[1, 20], at={"age": age}) for age in (41, 40))
    np.testing.assert_allclose(
        old - young, fit.idata.posterior["beta"].sel(covariate=["age:time"]).values * [1, 20]
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda fit: fit.curves(at={"arm": "other"}),
            "at= gives 'arm' the value 'other', a level that the fit never",
        ),
        (
            lambda fit: fit.curves(at={"age": "old"}),
            "'age' the value 'old', but that covariate holds numbers",
        ),
        (lambda fit: fit.curves(at={"sex": "f"}), "'sex', which is no covariate.*'age', 'arm'"),
        (lambda fit: fit.contrast(NEW, {"arm": ["new"]}), "b must give covariates one value each"),
        (lambda fit: fit.contrast(NEW, USUAL, measure="hazard"), "measure= must be one of"),
        (lambda fit: fit.predict(ROWS.drop(columns="age")), "no column 'age' for the covariate"),
        (lambda fit: fit.predict(ROWS.assign(arm="other")), "Column 'arm' has 'other' in row 0.*never saw"),
        (lambda fit: fit.predict(ROWS.assign(age=np.nan)), "'age' has nothing in row 0"),
        (lambda fit: fit.approximate_moments(), "Use moments"),
    ],
)
def test_bad_requests_are_named(ask, message):
    with pytest.raises(lfpt.DataError, match=message):
        ask(made("shared"))


def test_only_the_threshold_has_a_stage_when_stages_are_shared():
    posterior = made("shared").idata.posterior
    assert [name for name in posterior.data_vars if "stage" in posterior[name].dims] == ["threshold"]
    assert not posterior["threshold"].sel(stage=0).any()
    assert "threshold[1, 4]" in made("shared").summary().index
    assert "thin for separate stages" in str(made("covariates"))
    assert "thin" not in str(made("shared"))


@pytest.mark.filterwarnings("ignore:The history of")
def test_a_loaded_fit_gives_every_answer_that_the_fresh_one_does(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, rows = lfpt.load(tmp_path / "fit.nc"), ROWS.iloc[:3].assign(time=[0.5, 1, 11])
    assert (str(loaded), loaded.scores()) == (str(fit), fit.scores())
    for ask in (
        lambda fit: fit.curves("new_subject", times=[2.5, 9], at=NEW),
        lambda fit: fit.contrast(NEW, USUAL, times=[2.5, 9]),
        lambda fit: fit.effects("varying", times=[2.5, 9]),
        lambda fit: fit.predict(rows, history=ROWS.assign(time=ROWS["time"] + 9), prob=0.9),
        lambda fit: fit.covariance(),
    ):
        pd.testing.assert_frame_equal(answer := ask(loaded), ask(fit), check_exact=True)
        assert answer.notna().all(axis=None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n_levels"),
    [
        ("shared", 4),
        ("covariates", 2),
        ("own kernel", 3),
        ("linked", 3),
        ("linked", 2),
        ("learned shared", 3),
    ],
)
def test_both_sweeps_agree_with_nuts(name, n_levels):
    rows, options = trial(n_levels, 12), EXTENSIONS[name] | {"priors": EFFECT_PRIORS}
    if n_levels == 2:
        rows, options = (
            rows.assign(size=3, response=rows["response"] + rows.index % 3),
            options | {"trials": "size"},
        )
    # The first subject keeps to the lowest level, and so may be a stayer.
    rows["response"] *= (rows["subject"] != "s0") | (options.get("trend") != "learned")
    with having_stayers():
        gibbs, hybrid, nuts = [
            quiet_fit(rows, sampler=sampler, draws=draws, **options)
            for sampler, draws in (("gibbs", 3000), ("hybrid", 2000), ("nuts", 1000))
        ]
    names = [name for name in compared(gibbs) if name != "threshold"]
    for fit in gibbs, hybrid:
        assert_same_posterior(fit.idata.posterior, nuts.idata.posterior, names)


@pytest.mark.slow
@pytest.mark.parametrize(("stages", "trend"), [("shared", "spline"), ("linked", "learned")])
def test_the_kernels_samples_are_the_model_functions_sites(x64, stages, trend):
    from numpyro.infer import MCMC

    panel, options = lfpt.read(ROWS, covariates="age", varying="arm"), {"stages": stages, "trend": trend}
    mcmc = MCMC(lfpt.GibbsKernel(panel, **options), num_warmup=5, num_samples=5, progress_bar=False)
    mcmc.run(jax.random.key(0))
    samples, names = mcmc.get_samples(), ["Z", "mu", "variance", "mu0_curve", "beta", "effect"]
    names += ["threshold"] if stages == "shared" else ["link_Z", "scale_sd", "event_sd"]
    latent = {name: x for name, x in samples.items() if name not in names}
    again = Predictive(lfpt.models.ordinal, latent, return_sites=names)(jax.random.key(1), panel, **options)
    for name in names:
        np.testing.assert_allclose(again[name], samples[name], atol=1e-6)
