"""The model functions, against the paper's model written out with SciPy."""

import jax
import numpy as np
import pytest
from jax import random
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import optimize, special, stats

import lfpt
from tests.helpers import MOST_ERRORS, PRIORS, TIMES, errors_from, matern, prior_draws, study


def test_prior_is_the_inverse_wishart_hierarchy(x64):
    panel, size = lfpt.read(study(n_subjects=2)), 6_000
    ours = jax.jit(lambda key: Predictive(lfpt.models.binary, num_samples=size)(key, panel, priors=PRIORS))(
        random.key(0)
    )
    theirs, _ = prior_draws(panel, size)

    def features(draws):
        centred = draws["Z"] - draws["mu0"][:, None, None]
        differences = np.diff(centred[:, 0]), np.diff(draws["mu"]), centred[:, 0] - centred[:, 1]
        return np.log(np.abs(np.column_stack([draws["variance"], centred[:, 0], *differences])))

    assert errors_from(features(ours) - features(theirs), 0).max() < MOST_ERRORS
    # Each curve is a Student-t process with covariance Psi.
    scale = np.sqrt(ours["sigma2"] * (ours["nu"] - 2) / ours["nu"])
    assert (
        stats.kstest(stats.t.cdf((ours["Z"][:, 0, 2] - ours["mu0"]) / scale, ours["nu"]), "uniform").pvalue
        > 1e-4
    )


@pytest.mark.parametrize("n_levels", [2, 4])
def test_log_density_is_the_priors_times_the_continuation_ratio_likelihood(x64, unoptimised, n_levels):
    panel = lfpt.read(study(n_levels))
    model = lfpt.models.ordinal if panel.is_ordinal else lfpt.models.binary
    sites = {
        name: site["value"]
        for name, site in handlers.trace(handlers.seed(model, 0)).get_trace(panel, priors=PRIORS).items()
    }
    total, _ = log_density(model, (panel,), {"priors": PRIORS}, sites)

    v = {name: np.asarray(x) for name, x in sites.items()}
    expected = (
        stats.norm.logpdf(v["mu0"], 0.3).sum()
        + stats.gamma.logpdf(v["sigma2"], 4, scale=1 / 2).sum()
        - (n_levels - 1) * np.log(5 * 7)
        + stats.invgamma.logpdf(v["noise"], 6, scale=3).sum()
        + stats.chi2.logpdf(v["bartlett_chi2"], v["nu"][..., None] + np.arange(len(TIMES))).sum()
        + sum(
            stats.norm.logpdf(v[name]).sum()
            for name in ("bartlett_below", "mu_white", "Z_white", "eps_white")
        )
    )
    p = special.expit(
        v["Z"][..., panel.subject, panel.point] + np.sqrt(v["noise"])[..., None] * v["eps_white"]
    )
    if n_levels == 2:
        table = [1 - p, p]
    else:
        table = [p[0], (1 - p[0]) * p[1], (1 - p[0]) * (1 - p[1]) * p[2], (1 - p).prod(axis=0)]
    np.testing.assert_allclose(total, expected + np.log(np.choose(panel.level, table)).sum(), rtol=1e-10)


def test_two_level_ordinal_model_is_the_binary_model(x64):
    panel = lfpt.read(study())
    binary, ordinal = (
        handlers.trace(handlers.seed(model, 0)).get_trace(panel, priors=PRIORS, observed=False)
        for model in (lfpt.models.binary, lfpt.models.ordinal)
    )
    assert not np.array_equal(binary["response"]["value"], panel.level)
    for name, site in binary.items():
        np.testing.assert_array_equal(site["value"], ordinal[name]["value"])


def test_kernel_is_matern_and_knows_its_practical_range(x64):
    kernel = lfpt.kernels.Matern52()
    psi = lfpt.models.kernels.psi_matrix(kernel, TIMES, {"sigma2": 2.0, "rho": 3.0})
    x = np.sqrt(5) * TIMES[1:] / 3
    np.testing.assert_allclose(psi[0, 1:], 2 * 2**-1.5 / special.gamma(2.5) * x**2.5 * special.kv(2.5, x))
    lag = optimize.brentq(lambda lag: matern(np.array([0, lag]), 1, 1)[0, 1] - 0.05, 1, 5)
    assert kernel._range_per_rho == pytest.approx(lag, rel=1e-10)


def test_wrong_use_is_named():
    with pytest.raises(RuntimeError, match="double precision"):
        lfpt.models.binary(lfpt.read(study()))
    with pytest.raises(lfpt.DataError, match=r"3 levels: use lfpt\.models\.ordinal"):
        lfpt.models.binary(lfpt.read(study(3)))
    with pytest.raises(lfpt.DataError, match="Expected a Panel"):
        lfpt.models.binary(study())
