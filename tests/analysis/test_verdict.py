"""What a fit says of itself, and whether its advice can be followed."""

import re
from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest

import lfpt
from lfpt.inference.samplers import choose_sampler
from tests.helpers import MODELS, PRIORS, fit_of_prior, quiet_fit, study

HEAVY = replace(PRIORS, mu0=dist.StudentT(4, 0, 1))


def run_by(sampler, diverging, **options):
    """A fit that reached its cap unconverged, in which this share of the draws diverged."""
    posterior = fit_of_prior(draws=25, **options)._posterior
    statistics = {"diverging": np.arange(100).reshape(4, 25) < 100 * diverging}
    settings = replace(posterior.settings, sampler=sampler, until_converged=True)
    return lfpt.Fit(replace(posterior, settings=settings, statistics=statistics))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("priors", [PRIORS, HEAVY], ids=["normal", "heavy"])
def test_advice_names_only_samplers_that_the_model_takes(model, priors):
    fit = run_by("nuts", 0.5, model=model, priors=priors)
    advised = re.findall(r'sampler="(\w+)"', str(fit))
    assert advised == ["gibbs"] * 2 * (model in MODELS[:2] and priors is PRIORS)
    for name in "gibbs", "hybrid", "paper":
        try:
            choose_sampler(name, fit._posterior)
        except lfpt.DataError as error:
            advised += re.findall(r"""["'](\w+)["']""", str(error))
    for name in advised:
        choose_sampler(name, fit._posterior)


@pytest.mark.parametrize(
    ("sampler", "share", "n_levels", "warns"),
    [
        ("nuts", 0.01, 2, True),
        ("hybrid", 0.05, 2, False),
        ("hybrid", 0.15, 2, True),
        ("hybrid", 0.15, 4, False),
    ],
)
def test_divergences_are_counted_and_too_many_are_warned_of(sampler, share, n_levels, warns):
    text = str(run_by(sampler, share, n_levels=n_levels))
    assert f"(100 draws, {100 * share:.0f} diverged)" in text
    assert ("diverged in" in text) == warns


@pytest.mark.filterwarnings("ignore::lfpt.ConvergenceWarning")
@pytest.mark.parametrize("n_levels", [2, 3])
def test_the_hybrid_sampler_reports_trajectories_that_break_down(n_levels):
    usual = quiet_fit(study(n_levels), sampler="hybrid", priors=PRIORS, warmup=150, draws=50)
    assert usual.idata.sample_stats["diverging"].mean() < 0.1
    arrays = usual._posterior.snapshot.arrays
    # Of the first process alone, in each chain.
    arrays[".walks['trajectory'].step"][:: n_levels - 1] *= 1000
    diverging = usual.extend(50, progress=False).idata.sample_stats["diverging"]
    assert diverging.dtype == bool and diverging[:, 50:].all()
    assert "The hybrid sampler diverged in" in str(usual)
