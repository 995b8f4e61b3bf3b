"""Curves off the grid, and the comparison models' too, against the same process drawn on a larger grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfpt
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.requests import wanted_times
from tests.helpers import (
    KINDS,
    MODELS,
    MOST_ERRORS,
    PRIORS,
    TIMES,
    assert_same_posterior,
    assert_same_predictions,
    errors_between,
    errors_from,
    fit_of_prior,
    matern,
    posterior_of_prior,
    prior_draws,
    quiet_fit,
    study,
)

NEW = np.array([-1.5, 3.0, 6.5, 11.0])
ALL = np.sort(np.append(TIMES, NEW))


def features(mu0, mu, sigma, signal):
    """Bounded functions of each draw, which see the dependence between times, subjects, `mu` and `Sigma`."""
    sd = np.sqrt(sigma.diagonal(0, 1, 2))
    own, trend = (signal - mu[:, None]) / sd[:, None], (mu - mu0[:, None]) / sd
    parts = [
        np.log(sd),
        sigma / sd[:, None] / sd[..., None],
        np.log(np.diff(signal[:, 0]) ** 2 + 1e-9),
        np.log(np.diff(signal[:, 0] - signal[:, 1]) ** 2 + 1e-9),
        *(
            np.tanh(x[..., None] * y[:, None])
            for x, y in [(own[:, 0],) * 2, (trend,) * 2, own[:, :2].swapaxes(0, 1)]
        ),
        np.tanh(own[:, 0] ** 2) * np.log(sd),
    ]
    return np.concatenate([part.reshape(len(mu), -1) for part in parts], axis=1).round(9)


def extended(model, method="exact"):
    fit = fit_of_prior(model=model, draws=1000)
    posterior = fit._posterior
    mu, sigma = (x[0] for x in covariance_draws(posterior, wanted_times(fit.panel, ALL), posterior.samples()))
    signal = fit.signal_draws(times=ALL, method=method).to_numpy().reshape(len(mu), -1, len(ALL))
    return features(posterior.by_process("mu0")[0], mu, sigma, signal)


def drawn_whole(model):
    draws, sigma = prior_draws(lfpt.read(study(2, 3), grid=ALL), 4000, seed=1, model=model)
    return features(draws["mu0"], draws["mu"], sigma, draws["Z"])


@pytest.mark.parametrize("model", MODELS)
def test_the_process_carried_to_new_times_is_the_process_drawn_there(model):
    assert errors_between(extended(model), drawn_whole(model)).max() < MOST_ERRORS


def test_the_papers_rule_loses_the_dependence_between_subjects():
    assert errors_between(extended(MODELS[0], "student_t"), drawn_whole(MODELS[0])).max() > 3 * MOST_ERRORS


@pytest.mark.parametrize("method", ["exact", "student_t"])
def test_one_subject_has_the_papers_student_t_conditional(method):
    fit = fit_of_prior(draws=500)
    draws = {name: fit._posterior.by_process(name)[0] for name in ("mu0", "sigma2", "rho", "nu", "Z")}
    new = fit.signal_draws(times=NEW, subjects="s1", method=method).to_numpy().reshape(-1, len(NEW))
    size, uniforms = len(TIMES), []
    for mu0, sigma2, rho, nu, signal, value in zip(*draws.values(), new, strict=True):
        psi, known = matern(np.append(TIMES, NEW), sigma2, rho), signal[1] - mu0
        weights = np.linalg.solve(psi[:size, :size], psi[:size, size:])
        spread = (nu - 2 + known @ np.linalg.solve(psi[:size, :size], known)) / (nu + size)
        gap = value - mu0 - known @ weights
        distance = gap @ np.linalg.solve(spread * (psi[size:, size:] - psi[size:, :size] @ weights), gap)
        uniforms.append(distance / len(NEW))
    uniforms = stats.f.cdf(uniforms, len(NEW), draws["nu"] + size)
    assert errors_from(uniforms[:, None] < np.array([0.1, 0.5, 0.9]), [0.1, 0.5, 0.9]).max() < MOST_ERRORS


@pytest.mark.parametrize("model", MODELS)
def test_a_new_subject_is_like_any_other(model):
    fit = fit_of_prior(model=model, draws=750)
    mu = fit.signal_draws("typical", times=ALL).to_numpy()
    new, old = fit.signal_draws("new_subject", times=ALL), fit.signal_draws(times=ALL, subjects="s0")[:, :, 0]
    new, old = ((x.to_numpy() - mu).reshape(-1, len(ALL)) for x in (new, old))
    gaps = np.tanh(new[:, None] * new[..., None]) - np.tanh(old[:, None] * old[..., None])
    assert errors_from(gaps, 0).max() < MOST_ERRORS


@pytest.mark.parametrize("kind", KINDS)
def test_grid_times_keep_their_values_and_other_times_hardly_matter(kind):
    fit = fit_of_prior(3)
    whole = fit.curve_draws(kind, times=[*ALL[::-1], 3.0, TIMES[1] + 1e-12])
    assert list(whole["time"]) == sorted([*ALL, TIMES[1] + 1e-12])
    np.testing.assert_array_equal(whole.sel(time=TIMES), fit.curve_draws(kind))
    gaps = (fit.curve_draws(kind, times=11).sel(time=11) - whole.sel(time=11)).to_numpy()
    assert errors_from(gaps.reshape(1200, -1), 0).max() < MOST_ERRORS
    table = fit.curves(kind, times=NEW, prob=0.8)
    upper = fit.curve_draws(kind, times=NEW).quantile(0.9, ("chain", "draw"))
    np.testing.assert_allclose(table["upper"], upper.to_numpy().ravel())


def test_a_subject_is_drawn_alike_alone_and_with_others(monkeypatch):
    fit = fit_of_prior(3, draws=20)
    together = fit.curve_draws("subjects", times=NEW)
    np.testing.assert_allclose(fit.curve_draws("subjects", times=NEW, subjects="s2"), together[:, :, 2:])
    monkeypatch.setattr("lfpt.posterior.predictor.DRAWN_CELLS", 1)
    np.testing.assert_allclose(fit.curve_draws("subjects", times=NEW), together)


def test_the_signal_on_the_grid_is_the_posterior():
    fit = fit_of_prior(3, draws=20)
    posterior = fit.idata.posterior
    np.testing.assert_array_equal(fit.signal_draws(), posterior["Z"].transpose(..., "stage"))
    table = fit.signal("typical").set_index(["time", "stage"])["mean"]
    np.testing.assert_allclose(table, posterior["mu"].mean(("chain", "draw")).T.to_series())
    assert list(fit_of_prior(draws=20).signal()) == ["subject", "time", "mean", "lower", "upper"]


@pytest.mark.slow
def test_prediction_agrees_with_a_fit_whose_grid_held_the_times_unobserved():
    rows = study(3)
    rows.loc[rows["time"].isin([2, 8]), "response"] = np.nan
    held = quiet_fit(rows, priors=PRIORS, warmup=500, draws=3000)
    without = quiet_fit(rows.dropna(), priors=PRIORS, warmup=500, draws=3000, seed=1)
    assert (list(held.panel.times), list(without.panel.times)) == (list(TIMES), [0, 1, 4, 5])

    def answers(fit):
        found = {kind: fit.curve_draws(kind, times=[2, 8]) for kind in KINDS}
        signal = fit.signal_draws(times=[2, 8])
        return found | {
            "difference": np.tanh(signal[:, :, 0] - signal[:, :, 1]),
            "average": signal.mean("subject"),
        }

    assert_same_posterior(answers(without), expected := answers(held), names=expected)


@pytest.mark.parametrize("as_logits", [False, True])
def test_a_simultaneous_band_holds_whole_curves_that_it_has_not_seen(as_logits):
    panel = lfpt.read(study(3, 2), levels=range(3))
    fit, other = (lfpt.Fit(posterior_of_prior(panel, draws=500, seed=seed)) for seed in (0, 1))
    table, draws = (fit.signal, other.signal_draws) if as_logits else (fit.curves, other.curve_draws)
    whole, each = (table("subjects", prob=0.8, band=band) for band in ("simultaneous", "pointwise"))
    assert (whole["lower"] < each["lower"]).all() and (whole["upper"] > each["upper"]).all()
    values = draws("subjects").to_numpy().reshape(2000, 2, len(TIMES), -1)
    lower, upper = (whole[end].to_numpy().reshape(values.shape[1:]) for end in ("lower", "upper"))
    inside = ((lower <= values) & (values <= upper)).all(axis=2)
    # The band is as noisy as the share inside it.
    assert errors_from(inside, 0.8).max() / np.sqrt(2) < MOST_ERRORS


def test_times_are_given_as_the_data_had_them():
    start, rows = pd.Timestamp("2024-03-28 09:30", tz="Europe/Paris"), study(2, 3)
    dated = lfpt.Fit(
        posterior_of_prior(lfpt.read(rows.assign(time=start + pd.to_timedelta(rows["time"], "D"))))
    )
    dates = start + pd.to_timedelta(ALL, "D")
    table = dated.curves(times=dates)
    assert list(table["time"].unique()) == list(dates)
    np.testing.assert_allclose(table["mean"], fit_of_prior().curves(times=ALL)["mean"], atol=1e-6)
    assert dated.curves(times="2024-04-01T00:00Z")["time"][0] == pd.Timestamp("2024-04-01", tz="UTC")
    np.testing.assert_allclose(
        dated.covariance(lags=pd.Timedelta(hours=36)), fit_of_prior().covariance(lags=1.5)
    )
    for times in 3, "2024-04-01":
        with pytest.raises(lfpt.DataError, match="dates with a time zone"):
            dated.curves(times=times)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": []}, "one or more"),
        ({"times": [[1, 2]]}, "flat list"),
        ({"times": [1, np.nan]}, "nothing in place 1"),
        ({"times": np.inf}, "finite"),
        ({"times": "2024-01-01"}, "must hold numbers"),
        ({"band": "joint"}, "'simultaneous'"),
        ({"method": "t"}, "'student_t'"),
        ({"method": "student_t"}, "glmm model are not Student t"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        fit_of_prior(model="glmm", draws=5).curves(**options)


def test_predict_gives_each_row_its_curve():
    fit = fit_of_prior(3)
    rows = pd.DataFrame(
        {"subject": ["s2", "nobody", "s0", None, "s2", "s1", "new"], "time": [4, 4, 0, 8, 4, 11, 3], "x": 1},
        index=list("gfedcba"),
    )
    before, found = rows.copy(), fit.predict(rows, prob=0.8)
    pd.testing.assert_frame_equal(rows, before)
    pd.testing.assert_frame_equal(found[[0, 1, 2]], fit.predict(rows), check_column_type=False)
    assert (list(found.index), list(found)[:5]) == (list(rows.index), [0, 1, 2, "0 lower", "0 upper"])
    for name, (subject, time, _) in rows.iterrows():
        own = {"kind": "subjects", "subjects": subject} if subject in fit.panel.subjects else {}
        np.testing.assert_allclose(found.loc[name, [0, 1, 2]], fit.curves(times=time, **own)["mean"])
        band = fit.curves(times=time, prob=0.8, **own or {"kind": "new_subject"})
        np.testing.assert_allclose(found.loc[name].iloc[3:], band[["lower", "upper"]].to_numpy().ravel())


@pytest.mark.slow
def test_predict_gives_the_same_in_small_groups():
    many = pd.DataFrame({"subject": ["s0", "s1", "x"] * 3, "time": np.linspace(0.1, 9, 9)})

    def in_groups(fit):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("lfpt.analysis.prediction.NEW_TIMES", 2)
            patch.setattr("lfpt.analysis.prediction.DRAWN_CELLS", 2000)
            return fit.predict(many)

    assert_same_predictions(fit_of_prior(3, draws=900), lambda fit: fit.predict(many), in_groups)


def test_predict_knows_a_subject_from_a_file_and_names_what_is_wrong(tmp_path):
    rows = study().assign(subject=lambda rows: rows["subject"].str[1:].astype(int))
    fit = lfpt.Fit(posterior_of_prior(lfpt.read(rows), draws=10))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    for same in tmp_path / "rows.csv", rows.astype({"subject": float}):
        pd.testing.assert_frame_equal(fit.predict(same), fit.predict(rows))
    with pytest.raises(lfpt.DataError, match=r"no column 'subject'.*as in the data"):
        fit.predict(rows[["time"]])
    with pytest.raises(lfpt.DataError, match="'time' has nothing in row 1"):
        fit.predict(pd.DataFrame({"subject": [1, 2], "time": [1, None]}))
