"""The constant-mean model, the parametric-covariance model and the GLMM."""

import jax
import numpy as np
import pytest
from numpyro.infer import Predictive

import lfpt
from lfpt.posterior.predictive import log_likelihood
from tests.helpers import (
    KNOTS,
    MODELS,
    MOST_ERRORS,
    PRIORS,
    TIMES,
    errors_between,
    mean_and_error,
    posterior_of_prior,
    quiet_fit,
    study,
)


def features(draws, size):
    """Bounded functions of each of `size` draws."""
    mu0, mu, variance, signal = (np.asarray(draws[name]) for name in ("mu0", "mu", "variance", "Z"))
    trend, own = mu - mu0[..., None], signal - mu[..., None, :]
    products = [x[..., None] * x[..., None, :] for x in (trend, own[..., 0, :])]
    parts = [mu, np.log(variance), own[..., 0, :] * own[..., 1, :], *products]
    return np.tanh(np.hstack([part.reshape(size, -1) for part in parts]) / 3).round(9)


@pytest.mark.parametrize("model", MODELS[1:])
@pytest.mark.parametrize("n_levels", [2, 3])
def test_model_function_draws_from_the_model_as_stated(x64, unoptimised, model, n_levels):
    panel, options = (
        lfpt.read(study(n_levels, 2), levels=range(n_levels)),
        {"priors": PRIORS, "observed": False},
    )
    options |= {"knots": KNOTS} if model == "glmm" else {}
    draws = Predictive(getattr(lfpt.models, model), num_samples=4000)(jax.random.key(0), panel, **options)
    expected = posterior_of_prior(panel, draws=1000, model=model).draws
    assert errors_between(features(draws, 4000), features(expected, 4000)).max() < MOST_ERRORS
    assert set(np.unique(draws["response"])) == set(range(n_levels))


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS[1:])
def test_fit_finds_the_posterior_of_importance_sampling(model):
    panel = lfpt.read(study(2, 2, TIMES[:4]), levels=[0, 1])
    knots = KNOTS if model == "glmm" else None
    fit = quiet_fit(
        panel, model=getattr(lfpt.models, model), knots=knots, priors=PRIORS, chains=2, draws=1500
    )
    assert f"comparison model {model}" in str(fit)
    prior = posterior_of_prior(panel, 1, 40_000, model=model)
    weights = np.exp(log_likelihood(prior, np.arange(len(panel.level))).sum(axis=-1))[0]
    values = features(prior.draws, 40_000)
    expected = np.average(values, axis=0, weights=weights)
    expected_error = np.sqrt(weights**2 @ (values - expected) ** 2) / weights.sum()
    varies = np.ptp(values, axis=0) > 0
    mean, error = mean_and_error(features(fit._posterior.draws, 3000).reshape(2, 1500, -1)[..., varies])
    assert np.max(np.abs(mean - expected[varies]) / np.hypot(error, expected_error[varies])) < MOST_ERRORS
    near = fit.curves("subjects", times=TIMES[:4] + 1e-6)["mean"]
    np.testing.assert_allclose(near, fit.curves("subjects")["mean"], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "gam"}, "model= must be one of"),
        ({"model": print}, "model= must be one of"),
        ({"knots": 3}, 'knots= goes with model="glmm"'),
        ({"model": "glmm", "knots": -1}, "knots= must be"),
        ({"model": "glmm", "kernel": lfpt.kernels.Matern52()}, "no kernel"),
        (
            {"model": lfpt.models.constant_mean, "sampler": "paper"},
            "constant_mean model needs.*'gibbs', 'hybrid', 'nuts'",
        ),
        ({"model": "glmm", "sampler": "gibbs"}, "one of 'nuts'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(lfpt.DataError, match=message):
        lfpt.fit(study(), **options)


@pytest.mark.filterwarnings("error")
def test_priors_that_the_glmm_lacks_are_pointed_out():
    with pytest.raises(UserWarning, match="no use for a prior on 'rho', 'nu'"):
        lfpt.fit(study(), model="glmm", priors=PRIORS)
