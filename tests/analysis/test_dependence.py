"""Covariances, correlations, joint probabilities and moments, against quadrature and simulated subjects."""

import dataclasses
import itertools
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.special import expit

import lfpt
from lfpt._util.quadrature import expit_covariance, normal_cdf2
from lfpt.analysis.correlation import data_correlation
from lfpt.analysis.correlation_coefficients import pearson, polychoric
from lfpt.analysis.pairs import _logits_from_first
from lfpt.models.distributions import Prior
from lfpt.posterior.requests import Times
from tests.helpers import (
    MODELS,
    MOST_ERRORS,
    PRIORS,
    TIMES,
    errors_from,
    extended,
    fit_of_model,
    fit_of_prior,
    matern,
    posterior_of_prior,
    prior_draws,
    respond,
    study,
)


def known(n_levels, **values):
    """A fit whose every draw is the same, and whose `Sigma` is `Psi`: its answers have no spread."""
    posterior = fit_of_prior(n_levels, model="parametric_covariance", chains=1, draws=1)._posterior
    draws = {
        name: np.full_like(x, values[name]) if name in values else x for name, x in posterior.draws.items()
    }
    draws["variance"] = np.broadcast_to(draws["sigma2"][..., None] * (1 + 1e-8), draws["mu"].shape)
    return lfpt.Fit(dataclasses.replace(posterior, draws=draws))


def simulated_subjects(fit, size=200_000):
    """Responses by subject and time, from the one draw of `known`."""
    generator, draw = (
        np.random.default_rng(3),
        {k: fit._posterior.by_process(k)[:, 0] for k in fit._posterior.draws},
    )
    logits = [
        generator.multivariate_normal(mu, matern(TIMES, sigma2, rho) + noise * np.eye(len(TIMES)), size)
        for mu, sigma2, rho, noise in zip(*(draw[k] for k in ("mu", "sigma2", "rho", "noise")), strict=True)
    ]
    return respond(generator, np.array(logits))


def normal_table(rows, columns, r):
    ends = [np.concatenate([[-9], cuts, [9]]) for cuts in (rows, columns)]
    below = stats.multivariate_normal.cdf(
        np.stack(np.meshgrid(*ends, indexing="ij"), -1), cov=[[1, r], [r, 1]]
    )
    return np.maximum(np.diff(np.diff(below, axis=0), axis=1), 0)


def test_bivariate_normal_distribution_function():
    for h, k, r in itertools.product([-3, 0, 0.4], [-1, 0, 2], [-0.99, 0, 0.5, 0.9999]):
        exact = stats.multivariate_normal.cdf([h, k], cov=[[1, r], [r, 1]])
        assert normal_cdf2(np.array(h), np.array(k), np.array(r)) == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(
    ("means", "variances", "r"),
    [
        ((0, 0), (1, 1), 0.5),
        ((-4, 3), (0.1, 9), -0.8),
        ((-9, -12), (200, 170), 0.995),
        ((1, 1), (200, 2), 0.9),
    ],
)
def test_covariance_of_probabilities_against_quadrature(means, variances, r):
    sd, x = np.sqrt(variances), np.linspace(-8, 8, 1601)
    weights = stats.norm.pdf(x) / stats.norm.pdf(x).sum()
    first = expit(means[0] + sd[0] * x)
    second = expit(means[1] + sd[1] * (r * x[:, None] + np.sqrt(1 - r**2) * x)) @ weights
    exact = (first * second) @ weights - (first @ weights) * (second @ weights)
    found = expit_covariance(np.array(means), np.array(variances), np.array(r * sd.prod()))
    assert found == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("cuts", [([0.0], [0.0]), ([-2.5], [-1.8]), ([-1, 0.2, 0.5], [-0.3, 1, 2.2])])
@pytest.mark.parametrize("r", [-0.6, 0, 0.3, 0.95])
def test_polychoric_recovers_the_correlation_of_cut_normals(cuts, r):
    assert polychoric(normal_table(*cuts, r)) == pytest.approx(r, abs=1e-5)


def test_polychoric_maximises_the_likelihood_of_any_table():
    tables = np.random.default_rng(0).dirichlet(np.full(9, 0.7), 25).reshape(-1, 3, 3)
    for table, found in zip(tables, polychoric(tables), strict=True):
        cuts = [stats.norm.ppf(table.sum(axis=axis).cumsum()[:-1]) for axis in (1, 0)]

        def loss(r, table=table, cuts=cuts):
            return -np.sum(table * np.log(normal_table(*cuts, r) + 1e-300))

        assert found == pytest.approx(optimize.minimize_scalar(loss, bounds=(-0.99, 0.99)).x, abs=1e-4)


def test_coefficients_of_a_certain_response_are_finite():
    tables = np.array([[[1.0, 0], [0, 0]], [[0.5, 0.5], [0, 0]], [[0.5, 0], [0, 0.5]]])
    np.testing.assert_allclose(pearson(tables), [0, 0, 1])
    np.testing.assert_allclose(polychoric(tables), [0, 0, 1], atol=1e-4)


@pytest.mark.parametrize(("n_levels", "values"), [(2, {}), (4, {}), (3, {"sigma2": 150, "rho": 6})])
def test_population_answers_are_those_of_simulated_subjects(n_levels, values):
    fit = known(n_levels, **values)
    responses, levels = simulated_subjects(fit), np.arange(n_levels)
    table = fit.joint_probability(4, [0, 5])
    assert list(table) == ["time1", "time2", "level1", "level2", "mean", "lower", "upper"]
    both = (responses[:, 3, None, None, None] == levels[:, None]) & (
        responses[:, [0, 4], None, None] == levels
    )
    chance = table["mean"].to_numpy().reshape(both.shape[1:])
    assert (
        np.max(np.abs(both.mean(axis=0) - chance) / np.sqrt(chance * (1 - chance) / len(both))) < MOST_ERRORS
    )

    batches, (mean, covariance) = responses.reshape(100, -1, len(TIMES)), fit.moments()
    assert errors_from(responses, mean["mean"].to_numpy()).max() < MOST_ERRORS
    assert (
        errors_from([np.cov(x.T).ravel() for x in batches], covariance["mean"].to_numpy()).max() < MOST_ERRORS
    )
    correlation = fit.correlation().query("time1 != time2")
    simulated = np.array([np.corrcoef(x.T).ravel() for x in batches])[:, correlation.index]
    assert errors_from(simulated, correlation["mean"].to_numpy()).max() < MOST_ERRORS
    latent = fit.correlation("polychoric").set_index(["time1", "time2"])["mean"]
    assert latent[4, 0] == latent[0, 4] == pytest.approx(polychoric(chance[0]), abs=1e-5)
    assert latent[4, 4] == 1


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("t1", "t2"), [(1, 5), (4, 4), (3, 9.5)])
def test_joint_table_sums_to_one_and_its_margins_are_the_curves(model, t1, t2):
    fit = fit_of_prior(4, model=model, draws=15)
    for subjects, kind in (None, "population"), ("s1", "subjects"):
        table = fit.joint_probability(t1, t2, subjects=subjects)["mean"].to_numpy().reshape(4, 4)
        curves = fit.curves(kind, times=[t1, t2], subjects=subjects)["mean"].to_numpy().reshape(-1, 4)
        np.testing.assert_allclose([table.sum(axis=1), table.sum(axis=0)], curves[[0, -1]], atol=1e-9)
        assert table.sum() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("model", MODELS[:2])
@pytest.mark.parametrize("t2", [1, 8])
def test_correlation_drawn_given_stored_variances_has_the_law_of_the_true_one(model, t2):
    posterior = fit_of_prior(model=model, draws=1000)._posterior
    sigma, place = prior_draws(posterior.panel, 4000, model=model)[1], list(TIMES).index(t2)
    drawn = _logits_from_first(posterior, Times.at(posterior.panel, np.array([0.0, t2]))).covariance[0, :, 0]
    unit = np.sqrt(sigma[:, 0, 0] * sigma[:, place, place])
    z, true = np.arctanh(drawn / unit), np.arctanh(sigma[:, 0, place] / unit)
    gaps = [z - true, z**2 - true**2, (z - true) * np.log(unit)]
    assert errors_from(np.transpose(gaps), 0).max() < MOST_ERRORS


def test_proposition_1_against_simulated_responses():
    fit, generator = known(3), np.random.default_rng(0)
    signal, noise = fit._posterior.by_process("Z")[:, 0, 1], fit._posterior.by_process("noise")
    logits = generator.normal(signal[:, None], np.sqrt(noise[..., None]), (2, 100_000, len(TIMES)))
    responses, (mean, covariance) = respond(generator, logits), fit.moments("subjects", subjects="s1")
    assert errors_from(responses, mean["mean"].to_numpy()).max() < MOST_ERRORS
    squares = (responses - mean["mean"].to_numpy()) ** 2
    assert errors_from(squares, covariance["mean"].to_numpy()).max() < MOST_ERRORS
    assert list(covariance["time1"]) == list(covariance["time2"]) == list(TIMES)


@pytest.mark.parametrize("n_levels", [2, 3])
def test_proposition_2_is_right_to_first_order_in_the_variance(n_levels):
    errors = []
    for variance in 0.4, 0.1:
        fit = known(n_levels, sigma2=variance, noise=variance / 2)
        pairs = zip(fit.approximate_moments(), fit.moments(), strict=True)
        errors.append([np.abs(rough["mean"] - exact["mean"]).max() for rough, exact in pairs])
    assert (np.divide(*errors) > 9).all()
    independent = known(n_levels, rho=1e-3).approximate_moments().covariance.query("time1 != time2")
    np.testing.assert_allclose(independent["mean"], 0, atol=1e-12)


def test_kernel_and_practical_range():
    fit = fit_of_prior(3, draws=50)
    sigma2, rho = (fit._posterior.by_process(name) for name in ("sigma2", "rho"))
    draws = matern(np.array([0, 2.5]), sigma2[..., None, None], rho[..., None, None])[:, :, 0]
    table = fit.covariance(lags=[2.5, 0], prob=0.5)
    assert (list(table["stage"]), list(table["lag"])) == ([0, 0, 1, 1], [0, 2.5, 0, 2.5])
    np.testing.assert_allclose(table["upper"], np.quantile(draws, 0.75, axis=1).ravel(), rtol=1e-7)
    lag = optimize.brentq(lambda lag: matern(np.array([0, lag]), 1, 1)[0, 1] - 0.05, 1, 9)
    np.testing.assert_allclose(fit.practical_range()["mean"], lag * rho.mean(axis=1))
    assert list(fit_of_prior(draws=5).practical_range()) == ["mean", "lower", "upper"]


@pytest.mark.parametrize("model", MODELS)
def test_the_kernel_is_the_covariance_of_subjects_about_mu0_in_every_model(model):
    """Times 2 and 6 lie a lag of 4 about the middle, and 0 and 8 one of 8."""
    panel = lfpt.read(study(times=np.array([0.0, 2, 4, 6, 8])))
    fit = lfpt.Fit(posterior_of_prior(panel, 1, 6000, replace(PRIORS, nu=dist.Uniform(9, 12)), model))
    draws = {name: x[0] for name, x in fit._posterior.draws.items()}
    line = draws["mu0"][:, None] + np.outer(draws.get("trend", 0), panel.grid / 8 - 0.5)
    about = draws["Z"] - line[:, None]
    products = np.mean(about[..., [2, 1, 0]] * about[..., [2, 3, 4]], axis=1)
    assert errors_from(products, fit.covariance(lags=[0, 4, 8])["mean"].to_numpy()).max() < MOST_ERRORS


def test_the_practical_range_of_a_sum_is_the_longest_of_the_terms_that_fade():
    fit = fit_of_model(extended(None, 2, kernel="Constant + Matern12 + Matern32"), draws=50)
    posterior = fit.idata.posterior
    expected = np.maximum(-np.log(0.05) * posterior["rho"], 2.73887 * posterior["rho_2"]).mean().item()
    assert fit.practical_range()["mean"].item() == pytest.approx(expected, rel=1e-5)
    assert "longest" in lfpt.Fit.practical_range.__doc__


def test_sigma_has_the_mean_of_its_conditional():
    fit = fit_of_prior(draws=1000)
    draws = {name: fit._posterior.by_process(name)[0] for name in fit._posterior.draws}
    psi = matern(TIMES, draws["sigma2"][:, None, None], draws["rho"][:, None, None])
    own, trend = draws["Z"] - draws["mu"][:, None], (draws["mu"] - draws["mu0"][:, None])[:, None]
    nu = draws["nu"][:, None, None]
    mean = (psi + own.mT @ own + trend.mT @ trend / (nu - 3)) / (nu + 4 - 2)
    # No entry varies more than the larger of its two variances, which are inverse gamma.
    error = np.sqrt(np.mean(2 * mean.max(axis=(1, 2)) ** 2 / draws["nu"]) / 4000)
    found = fit.covariance("unstructured")["mean"].to_numpy()
    assert np.abs(found - mean.mean(axis=0).ravel()).max() < MOST_ERRORS * error


def test_correlation_surface_and_components_of_a_known_covariance():
    fit, times = known(2, sigma2=3, rho=2), np.append(np.linspace(0, 2, 41), np.linspace(2.2, 8, 30))
    np.testing.assert_allclose(fit.correlation("signal")["mean"], matern(TIMES, 1, 2).ravel(), atol=1e-7)
    table = fit.components(2, times=times)
    fine = (np.arange(400) + 0.5) / 50
    values, vectors = np.linalg.eigh(matern(fine, 3, 2) / 400)
    for number, rows in table.groupby("component"):
        assert rows["share"].iloc[0] == pytest.approx(values[-number] / 3, abs=1e-3)
        curve = np.interp(times, fine, vectors[:, -number] * np.sqrt(400 * values[-number]))
        np.testing.assert_allclose(rows["mean"], curve * np.sign(curve @ rows["mean"]), atol=0.01)
        assert integrate.trapezoid(rows["mean"] ** 2, times) / 8 == pytest.approx(3 * rows["share"].iloc[0])


def test_components_keep_their_sign_from_draw_to_draw():
    priors = {"rho": Prior("Uniform", (5.0, 6.0)), "nu": Prior("Uniform", (50.0, 60.0))}
    priors = lfpt.Priors(**{name: prior.numpyro() for name, prior in priors.items()})
    table = fit_of_prior(3, priors=priors, draws=50).components(9)
    assert table["component"].max() == len(TIMES)
    assert (table.query("component == 1")["lower"] > 0).all()
    np.testing.assert_allclose(table.query("time == 0").groupby("stage")["share"].sum(), 1)


def from_data(rows, kind="pearson", **options):
    return lfpt.Fit(posterior_of_prior(lfpt.read(rows), chains=1, draws=1)).correlation(
        kind, source="data", **options
    )


@pytest.mark.parametrize("n_levels", [2, 4])
def test_correlations_in_the_data(n_levels):
    rows = study(n_levels, 80).iloc[:-1]
    wide = rows.pivot(index="subject", columns="time", values="response")
    table = from_data(rows)
    np.testing.assert_allclose(table["mean"], wide.corr().to_numpy().ravel())
    np.testing.assert_array_equal(
        table["pairs"], (wide.notna().T.astype(int) @ wide.notna()).to_numpy().ravel()
    )
    counts = pd.crosstab(wide[0], wide[5], normalize=True).to_numpy()
    assert from_data(rows, "polychoric", times=[0, 5])["mean"][1] == pytest.approx(
        polychoric(counts), abs=1e-5
    )

    folded = rows.assign(subject=rows["subject"] + (rows["time"] // 4).astype(str), time=rows["time"] % 4)
    pd.testing.assert_frame_equal(
        *(x[["time1", "mean", "pairs"]] for x in (from_data(rows, period=4), from_data(folded)))
    )


def test_intervals_in_the_data_cover():
    generator, hits = np.random.default_rng(0), []
    for _ in range(100):
        response = (generator.multivariate_normal([0.3, -0.5], [[1, 0.6], [0.6, 1]], 60) > 0).ravel()
        rows = pd.DataFrame(
            {"subject": np.arange(120) // 2, "time": np.arange(120) % 2, "response": response}
        )
        _, lower, upper = from_data(rows, "tetrachoric", prob=0.7).iloc[1, 2:5]
        hits.append(lower <= 0.6 <= upper)
    assert errors_from(hits, 0.7) < MOST_ERRORS


def test_pairs_that_the_data_cannot_settle_are_left_out_aloud():
    responses = [[0, 0, 1], [0, 0, 1], [1, 1, 1], [1, 0, 1]]
    rows = pd.DataFrame(responses).rename_axis(index="subject", columns="time").stack().rename("response")
    with pytest.warns(UserWarning, match="no correlation for 2 pairs"):
        table = from_data(rows.reset_index(), "tetrachoric")
    assert set(table["time1"]) == {0, 1}
    assert table["mean"][1] == pytest.approx(polychoric(np.array([[2, 0.5], [1, 1]]) / 4.5))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.covariance("Sigma"), "'unstructured'"),
        (lambda fit: fit.covariance(times=[1]), "lags= goes"),
        (lambda fit: fit.covariance(lags=-1), "0 or more"),
        (lambda fit: fit.practical_range(), "no practical range"),
        (lambda fit: fit.components(0), "count="),
        (lambda fit: fit.correlation("spearman"), "'polychoric'"),
        (lambda fit: fit.correlation("signal", source="data"), "'polychoric'"),
        (lambda fit: fit.correlation(period=7), 'source="data"'),
        (lambda fit: fit.correlation(source="data", period=0), "positive"),
        (lambda fit: fit.correlation(source="data", times=[0, 3]), "no responses at 3"),
        (lambda fit: fit.joint_probability([0, 1], 2), "t1 must be one"),
        (lambda fit: fit.moments("typical"), "'subjects'"),
    ],
)
def test_bad_options_are_named(ask, message):
    with pytest.raises(lfpt.DataError, match=message):
        ask(fit_of_prior(model="glmm", draws=2))


def test_the_datas_interval_is_no_narrower_for_copies_of_a_subject_in_one_cluster():
    rows = study(2, 60, np.array([0.0, 1.0])).rename(columns={"subject": "site"}).dropna()
    copies = pd.concat(rows.assign(subject=rows["site"] + f" {copy}") for copy in range(9))
    alone, copied = (
        data_correlation(panel, "pearson", None, None, 0.9).eval("upper - lower").max()
        for panel in (lfpt.read(rows, subject="site"), lfpt.read(copies, cluster="site"))
    )
    assert copied == pytest.approx(alone, rel=0.2)
