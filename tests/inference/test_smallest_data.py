"""One subject, and one time."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import lfpt
from tests.helpers import MOST_ERRORS, PRIORS, mean_and_error, prior_draws, quiet_fit

ONE_TIME = pd.DataFrame({"subject": [1, 2, 3, 4, 4], "time": 5, "response": [1, 1, 0, 1, 1]})
ONE_SUBJECT = pd.DataFrame({"subject": 1, "time": [0, 1, 2, 4, 8], "response": [0, 0, 1, 1, 1]})


@pytest.mark.slow
@pytest.mark.parametrize("rows", [ONE_TIME, ONE_SUBJECT], ids=["one time", "one subject"])
@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_posterior_is_the_prior_weighted_by_the_likelihood(unoptimised, rows, sampler):
    fit, size = quiet_fit(rows, priors=PRIORS, sampler=sampler, chains=1, draws=10_000), 20_000
    assert not jax.config.jax_enable_x64
    assert fit.converged
    for kind in "population", "typical", "new_subject", "subjects":
        assert fit.curves(kind)[["mean", "lower", "upper"]].stack().between(0, 1).all()

    panel = lfpt.read(rows)
    prior, _ = prior_draws(panel, size)
    errors = np.sqrt(prior["noise"])[:, None] * np.random.default_rng(1).normal(size=(size, len(rows)))
    weights = special.expit(
        (2 * panel.level - 1) * (prior["Z"][:, panel.subject, panel.point] + errors)
    ).prod(axis=1)
    weights /= weights.sum()
    for name, draws in prior.items():
        values, ours = np.arcsinh(draws.reshape(size, -1)), np.arcsinh(fit.idata.posterior[name])
        expected, (mean, error) = weights @ values, mean_and_error(ours)
        assert (
            np.max(np.abs(mean - expected) / np.sqrt(error**2 + weights**2 @ (values - expected) ** 2))
            < MOST_ERRORS
        )
