"""Curves, against quadrature and brute-force simulation."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import lfpt
from lfpt._util.quadrature import expected_expit, log_expected_expit
from tests.helpers import KINDS, MOST_ERRORS, TIMES, errors_from, posterior_of_prior, prior_draws, study

LEVELS = {2: [0, 1], 4: [3, 2, 1, 0]}


@pytest.fixture(scope="module", params=LEVELS)
def fit(request):
    return lfpt.Fit(
        posterior_of_prior(lfpt.read(study(request.param, 3), levels=LEVELS[request.param]), draws=50)
    )


@pytest.mark.parametrize("variance", [1e-12, 2e-4, 0.01, 0.011, 1, 1.01, 10, 200, 1e4])
def test_quadrature(variance):
    means, sd = np.array([-60, -12, -3, -0.7, 0, 1.3, 8, 25]), np.sqrt(variance)
    exact = [
        integrate.quad(
            lambda x, m=m: special.expit(m + sd * x) * stats.norm.pdf(x),
            -9,
            9,
            points=[np.clip(-m / sd, -9, 9)],
            limit=200,
            epsabs=0,
        )[0]
        for m in means
    ]
    np.testing.assert_allclose(expected_expit(means, np.array(variance)), exact, atol=1e-6, rtol=0)
    if variance <= 1:  # Where the tails are right in ratio too.
        found = log_expected_expit(means.astype(np.float32), np.array(variance))
        np.testing.assert_allclose(found, np.log(exact), atol=2e-5, rtol=0)


@pytest.mark.parametrize("kind", ["population", "typical", "subjects"])
def test_a_draw_of_a_curve_is_the_share_of_simulated_responses(fit, kind):
    draw, size = fit.idata.posterior.isel(chain=1, draw=7), 100_000
    mean = draw["Z"].sel(subject="s2") if kind == "subjects" else draw["mu"]
    variance = draw["variance"] * (kind == "population") + draw["noise"]
    generator = np.random.default_rng(0)
    logits = generator.normal(mean, np.sqrt(variance), (size, *mean.shape))
    yes = logits > generator.logistic(size=logits.shape)
    level = np.where(yes.any(axis=1), yes.argmax(axis=1), 3) if fit.panel.is_ordinal else yes

    curve = fit.curve_draws(kind).isel(chain=1, draw=7)
    curve = (curve.sel(subject="s2") if kind == "subjects" else curve).to_numpy()
    shares = (level[..., None] == np.arange(len(fit.panel.levels))).mean(axis=0)
    assert np.max(np.abs(shares - curve) / np.sqrt(curve * (1 - curve) / size)) < MOST_ERRORS


def test_a_new_subject_is_normal_about_mu_with_the_sigma_that_was_not_stored():
    panel, size = lfpt.read(study(n_subjects=3)), 8_000
    posterior, (draws, sigma) = posterior_of_prior(panel, 1, size), prior_draws(panel, size)
    ours = lfpt.Fit(posterior).signal_draws("new_subject").to_numpy()[0] - draws["mu"]
    theirs = (np.linalg.cholesky(sigma) @ np.random.default_rng(1).normal(size=(size, len(TIMES), 1)))[..., 0]

    def features(new):
        """Sizes, roughness, and likeness to a stored subject: the same jointly with what is stored."""
        known = draws["Z"][:, 0] - draws["mu"]
        sizes = np.log(np.abs(np.column_stack([new, np.diff(new), new - known])))
        scale = np.log(np.abs(known[:, :1]))
        return np.column_stack([sizes, sizes * (scale - scale.mean()), np.sign(new * known)])

    assert errors_from(features(ours) - features(theirs), 0).max() < MOST_ERRORS


def test_new_subjects_average_to_the_population_in_a_wider_band():
    fit = lfpt.Fit(posterior_of_prior(lfpt.read(study(3, 3)), draws=500))
    new, population = (
        fit.curve_draws(kind).to_numpy().reshape(2000, -1) for kind in ("new_subject", "population")
    )
    assert errors_from(new - population, 0).max() < MOST_ERRORS
    assert (new.std(axis=0) > population.std(axis=0)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_table_summarises_draws_that_sum_to_one(fit, kind, monkeypatch):
    monkeypatch.setattr("lfpt.posterior.predictor.CHUNK_CELLS", 1)
    draws, table = fit.curve_draws(kind), fit.curves(kind, prob=0.8)
    keys = ["subject"] * (kind == "subjects") + ["time", "level"]
    assert draws.dims == ("chain", "draw", *keys)
    assert list(table.columns) == [*keys, "mean", "lower", "upper"]
    assert tuple(draws["level"]) == tuple(table["level"].unique()) == fit.panel.levels
    np.testing.assert_allclose(draws.sum("level"), 1, atol=1e-12)
    over = ("chain", "draw")
    for column, expected in (
        ("mean", draws.mean(over)),
        ("lower", draws.quantile(0.1, over)),
        ("upper", draws.quantile(0.9, over)),
    ):
        pd.testing.assert_series_equal(
            table.set_index(keys)[column], expected.to_series(), check_names=False, check_index_type=False
        )


def test_subjects_are_chosen_by_label(fit):
    everyone = fit.curves("subjects").set_index("subject")
    pd.testing.assert_frame_equal(
        fit.curves("subjects", subjects=["s2", "s0"]).set_index("subject"), everyone.loc[["s2", "s0"]]
    )
    assert list(fit.curve_draws("subjects", subjects="s1")["subject"]) == ["s1"]


def test_extreme_logits_give_probabilities(fit):
    draws = fit._posterior.draws | {
        name: 1e4 * fit._posterior.draws[name] for name in ("mu", "variance", "Z")
    }
    for kind in "population", "typical", "subjects":
        values = lfpt.Fit(dataclasses.replace(fit._posterior, draws=draws)).curve_draws(kind)
        assert np.all((values >= 0) & (values <= 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "average"}, "'population', 'typical'"),
        ({"prob": 95}, "between 0 and 1"),
        ({"subjects": ["s0"]}, 'kind="subjects"'),
        ({"kind": "subjects", "subjects": ["s0", "zz"]}, "no subject 'zz'"),
        ({"kind": "subjects", "subjects": []}, "empty"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    with pytest.raises(lfpt.DataError, match=message):
        fit.curves(**options)
