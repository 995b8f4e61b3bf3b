"""Curves between the times of the grid meet those on it, and have all their variance."""

import numpy as np
import pytest

import lfpt
from lfpt.models.terms.bases import Smooth
from lfpt.posterior import latent_curves
from lfpt.posterior.conditionals import each_draw
from lfpt.posterior.requests import Times
from tests.helpers import (
    KINDS,
    MODELS,
    MOST_ERRORS,
    errors_from,
    extended,
    fit_of_model,
    fit_of_prior,
    posterior_of_prior,
    study,
    trial,
)

# Psi's jitter lets a logit move by some 1e-4 of its standard deviation over no time at all.
JUMP = 2e-3


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", KINDS)
def test_no_draw_jumps_beside_a_time_of_the_grid(kind, model):
    fit = fit_of_prior(3, model=model, draws=50)
    times = np.add.outer([0, 4, 8], [-1e-4, 0, 1e-4])
    draws = fit.curve_draws(kind, times=times.ravel())
    for beside in times[:, 0], times[:, 2]:
        assert np.abs(draws.sel(time=beside).to_numpy() - draws.sel(time=times[:, 1])).max() < JUMP


def test_nor_with_a_grid_of_one_time():
    fit = lfpt.Fit(posterior_of_prior(lfpt.read(study(times=np.array([4.0]))), draws=20))
    assert np.abs(fit.curve_draws(times=[4, 4.0001]).diff("time")).max() < JUMP


def test_nor_does_a_curve_of_the_terms_beside_a_time_that_is_no_knot():
    fit = fit_of_model(
        extended(None, 2, rows=trial(2, 4, np.arange(40.0)), varying="arm", trend="spline"), 1, 50
    )
    time = np.setdiff1d(fit.panel.grid, Smooth(fit.panel.grid)._knots)[0]
    for arm in "new", "usual":
        draws = fit.signal_draws("typical", times=[time, time + 1e-6], at={"arm": arm})
        assert np.abs(draws.diff("time")).max() < 5 * JUMP


@pytest.mark.parametrize("model", [MODELS[0], pytest.param(MODELS[1], marks=pytest.mark.slow)])
def test_variances_between_the_stored_ones_have_the_law_of_a_fresh_sigma(model):
    posterior, new = fit_of_prior(model=model, draws=2500)._posterior, np.array([-1, 0.3, 3, 6.5, 9, 14])
    found = np.log(latent_curves.population_draws(posterior, Times.at(posterior.panel, new))[1][0])
    fresh = np.log([np.sum(draw.factor[-len(new) :] ** 2, axis=1) for _, draw in each_draw(posterior, new)])
    # Each pair shares its stored draw, so the differences have small errors.
    centre = (found + fresh).mean(axis=0) / 2
    for feature in np.asarray, np.square:
        assert errors_from(feature(found - centre) - feature(fresh - centre), 0).max() < MOST_ERRORS


@pytest.mark.parametrize("jointly", [True, False])
def test_a_spline_trend_has_the_whole_variance_of_its_process_past_the_grid(jointly):
    """Its curve is a Matern 3/2 process, less the mean over the grid, over that one's root mean square."""
    posterior = fit_of_model(extended(None, 2, trend="spline", model="constant_mean"), 1, 3000)._posterior
    grid, new = posterior.panel.grid, np.array([6.5, 12.0, 30.0])
    lag = np.sqrt(3) * np.abs(np.subtract.outer(*2 * [np.append(grid, new)])) / (np.ptp(grid) / 2)
    centring = np.eye(len(lag)) - (np.arange(len(lag)) < len(grid)) / len(grid)
    variance = np.diag(centring @ ((1 + lag) * np.exp(-lag)) @ centring.T)
    mu = np.array([draw.extension.mu for _, draw in each_draw(posterior, new, jointly=jointly)])
    values = {name: posterior.by_process(name)[0] for name in ("mu0", "coefficients", "curve_sd")}
    line = values["mu0"][:, None] + values["coefficients"][:, :1] * (new / np.ptp(grid) - 0.5)
    expected = variance[len(grid) :] / variance[: len(grid)].mean()
    assert errors_from(((mu - line) / values["curve_sd"]) ** 2, expected).max() < MOST_ERRORS
