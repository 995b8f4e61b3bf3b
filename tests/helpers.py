"""Small studies, draws from the prior made without lfpt's samplers, and tolerances in standard errors."""

import dataclasses
import warnings
from unittest.mock import patch

import arviz as az
import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from numpyro.infer import Predictive
from scipy import stats
from scipy.interpolate import BSpline

import lfpt
from lfpt.api import fitting, running
from lfpt.models.functions import model as model_function
from lfpt.models.model import build_model
from lfpt.models.model_data import model_data
from lfpt.models.specification import specify
from lfpt.posterior.draws import Posterior, Settings

# A right answer is this far out once in 150,000 comparisons.
MOST_ERRORS = 4.5
# With fewer effective draws, a standard error is too wide and too unsure for agreement to mean anything.
LEAST_ESS = 200
MODELS = ("nonparametric", "constant_mean", "parametric_covariance", "glmm")
KINDS = ("population", "typical", "new_subject", "subjects")
KNOTS = 2
TIMES = np.array([0.0, 1.0, 2.0, 4.0, 5.0, 8.0])
# Light tails, so that standard errors mean what they say, and a noise large enough to matter.
PRIORS = lfpt.Priors(
    mu0=dist.Normal(0.3, 1),
    sigma2=dist.Gamma(4, 2),
    rho=dist.Uniform(1, 6),
    nu=dist.Uniform(5, 12),
    noise=dist.InverseGamma(6, 3),
)


def study(n_levels=2, n_subjects=8, times=TIMES, seed=1):
    """Rows with a trend, subjects who differ, an empty cell in seven and one repeated row."""
    generator = np.random.default_rng(seed)
    subject, time = (x.ravel() for x in np.meshgrid(np.arange(n_subjects), times, indexing="ij"))
    subject, time = np.append(subject, subject[0]), np.append(time, time[0])
    latent = (
        np.sin(time / 2) + generator.normal(size=n_subjects)[subject] + generator.logistic(size=len(time))
    )
    response = np.digitize(latent, stats.logistic.ppf(np.arange(1, n_levels) / n_levels)).astype(float)
    response[3::7] = np.nan
    return pd.DataFrame({"subject": [f"s{i}" for i in subject], "time": time, "response": response})


def trial(n_levels=2, n_subjects=8, times=TIMES, seed=1):
    """`study` with an arm, an age, and a dose that changes from row to row."""
    rows, generator = study(n_levels, n_subjects, times, seed), np.random.default_rng(seed + 1)
    number = rows["subject"].str[1:].astype(int)
    return rows.assign(
        arm=np.array(["new", "usual"])[number % 2],
        age=generator.integers(20, 70, n_subjects)[number],
        dose=generator.normal(size=len(rows)).round(2),
    )


@dataclasses.dataclass(frozen=True)
class RationalQuadratic(lfpt.kernels.Kernel):
    """A kernel such as a user might write."""

    def correlation(self, first, second, rho, tail):
        return (1 + (first - second) ** 2 / (2 * tail * rho**2)) ** -tail

    def priors(self, window):
        return {"rho": dist.Uniform(window / 10, window), "tail": dist.Uniform(1, 3)}


EFFECT_PRIORS = dataclasses.replace(PRIORS, effect=dist.Normal(0, 1.5), curve_sd=dist.Gamma(4, 4))
# Between them these have every option of the model.
EXTENSIONS = {
    "shared": {
        "covariates": "age",
        "varying": "arm",
        "stages": "shared",
        "trend": "linear",
        "kernel": "Constant + Matern52",
    },
    "covariates": {
        "covariates": "age",
        "varying": "arm + dose",
        "trend": "spline",
        "kernel": "Matern12 + Periodic(3) + Nonstationary",
    },
    "own kernel": {
        "covariates": "dose",
        "stages": "shared",
        "kernel": RationalQuadratic() + lfpt.kernels.SquaredExponential() + lfpt.kernels.Matern32(),
    },
    "linked": {"covariates": "age", "varying": "arm", "trend": "learned"},
    "learned shared": {"varying": "dose", "stages": "shared", "trend": "learned"},
    "linked paper": {"covariates": "dose", "stages": "linked", "trend": "spline"},
}


def having_stayers(stayers=True):
    """Settle that for any model that can have them, whatever the data show."""
    return patch("lfpt.models.model.show_stayers", lambda panel: stayers)


def extended(name, n_levels=3, n_subjects=8, rows=None, stayers=True, **options):
    """The specification of one of those."""
    rows = trial(n_levels, n_subjects) if rows is None else rows
    options = {"priors": EFFECT_PRIORS, "levels": range(n_levels)} | EXTENSIONS.get(name, {}) | options
    with warnings.catch_warnings(), having_stayers(stayers):
        warnings.filterwarnings("ignore", ".* no use for a prior")
        return fitting.prepare(rows, **options)


def drawn_sites(model, data, names, size, seed):
    """Draws of these sites from a model function's prior."""
    predictive = Predictive(lambda: model(data, False), num_samples=size, return_sites=[*names])
    return jax.jit(predictive, compiler_options={"xla_backend_optimization_level": 0})(jax.random.key(seed))


def fit_of_model(spec, chains=2, draws=100, seed=0):
    """Like `fit_of_prior` for any specification, with draws from its model function."""
    with jax.enable_x64(True):
        sites = drawn_sites(model_function, model_data(spec), spec.quantities, chains * draws, seed)
    settings = Settings(
        sampler="gibbs",
        seed=seed,
        warmup=10,
        iterations=draws,
        thinning=1,
        seconds=1.5,
        until_converged=False,
    )
    values = {
        name: np.array(sites[name]).reshape(chains, draws, *sites[name].shape[1:]) for name in spec.quantities
    }
    return lfpt.Fit(Posterior(**running._fields(spec), settings=settings, draws=values, statistics={}))


def quiet_fit(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return lfpt.fit(data, progress=False, **options)


def matern(times, sigma2, rho):
    lag = np.sqrt(5) * np.abs(times[:, None] - times) / rho
    return sigma2 * ((1 + lag + lag**2 / 3) * np.exp(-lag) + 1e-8 * np.eye(len(times)))


def prior_draws(panel, size, priors=PRIORS, seed=0, model="nonparametric"):
    """A model as the paper states it, with SciPy's inverse Wishart. Draws are on the first axis."""
    generator, n_times = np.random.default_rng(seed), len(panel.grid)
    spec = specify(panel, build_model(panel, model), priors)
    draws = {name: prior.scipy().rvs(size, generator) for name, prior in spec.priors.items()}
    if model == "glmm":
        draws["spline"] = np.sqrt(draws["spline_variance"])[:, None] * generator.normal(
            size=(size, KNOTS + 4)
        )
        share = (panel.grid - panel.time.min()) / panel.window
        spline = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, KNOTS + 2), 1, 1, 1], draws["spline"], 3, axis=1)
        mu = draws["mu0"][:, None] + np.outer(draws["trend"], share - 0.5) + spline(np.clip(share, 0, 1))
        sigma = draws["sigma2"][:, None, None] * np.ones((n_times, n_times))
        deviations = np.sqrt(sigma[:, :1]) * generator.normal(size=(size, len(panel.subjects), 1))
    else:
        sigma = matern(panel.grid, draws["sigma2"][:, None, None], draws["rho"][:, None, None])
        for place, nu in enumerate(draws["nu"]) if model != "parametric_covariance" else ():
            sigma[place] = stats.invwishart.rvs(nu + n_times - 1, sigma[place], random_state=generator)
        curves = (
            generator.normal(size=(size, len(panel.subjects) + 1, n_times)) @ np.linalg.cholesky(sigma).mT
        )
        spread = np.sqrt(draws["nu"] - 3) * (model != "constant_mean")
        mu, deviations = draws["mu0"][:, None] + spread[:, None] * curves[:, 0], curves[:, 1:]
    return draws | {"mu": mu, "variance": sigma.diagonal(0, 1, 2), "Z": mu[:, None] + deviations}, sigma


def posterior_of_prior(panel, chains=4, draws=300, priors=PRIORS, model="nonparametric", seed=0, thinning=1):
    """A posterior whose draws are independent ones from the prior: results can be tested with no sampler."""
    stages, parts = len(panel.levels) - 1, build_model(panel, model, knots=KNOTS if model == "glmm" else None)
    values, _ = prior_draws(panel, chains * draws * stages, priors, seed, model)
    shape = (chains, draws, stages) if panel.is_ordinal else (chains, draws)
    return Posterior(
        **running._fields(specify(panel, parts, priors)),
        settings=Settings(
            sampler="gibbs",
            seed=seed,
            warmup=10,
            iterations=draws,
            thinning=thinning,
            seconds=1.5,
            until_converged=False,
        ),
        draws={name: x.reshape(*shape, *x.shape[1:]).copy() for name, x in values.items()},
        statistics={"acceptance_rate": np.full((chains, draws), 0.3)},
    )


def fit_of_prior(n_levels=2, n_subjects=3, **options):
    panel = lfpt.read(study(n_levels, n_subjects), levels=range(n_levels))
    return lfpt.Fit(posterior_of_prior(panel, **options))


def respond(generator, logits):
    """Responses from logits that have the stage first: the first stage to say stop gives the level."""
    yes = generator.logistic(size=logits.shape) < logits
    return yes[0].astype(int) if len(logits) == 1 else np.cumprod(~yes, axis=0).sum(axis=0)


def errors_between(first, second):
    """The distance in standard errors between the means of two sets of independent samples."""
    error = np.hypot(stats.sem(first), stats.sem(second))
    return np.abs(np.mean(first, axis=0) - np.mean(second, axis=0)) / np.maximum(error, 1e-12)


def errors_from(samples, expected):
    """The distance in standard errors from the mean of independent samples, on the first axis, to a value."""
    samples = np.asarray(samples)
    return np.abs(samples.mean(axis=0) - expected) / (samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


def assert_same_predictions(fit, first, second, batches=30):
    """Compare two functions of a fit of independent draws, batch by batch, in their differences' errors."""
    posterior, gaps = fit._posterior, []
    for batch in range(batches):
        draws = {name: x[:, batch::batches] for name, x in posterior.draws.items()}
        settings = dataclasses.replace(posterior.settings, seed=batch)
        part = lfpt.Fit(dataclasses.replace(posterior, draws=draws, settings=settings))
        gaps.append((first(part) - second(part)).to_numpy())
    assert MOST_ERRORS * np.median(stats.sem(gaps)) < 0.015, "there are too few draws to tell"
    assert 0 < errors_between(gaps, np.zeros_like(gaps)).max() < MOST_ERRORS


def mean_and_error(draws):
    """The mean of an array over chain and draw, and its Monte Carlo standard error."""
    draws = np.asarray(draws)
    data = xr.Dataset({"x": (("chain", "draw", "scalar"), draws.reshape(*draws.shape[:2], -1))})
    return data["x"].mean(("chain", "draw")).to_numpy(), az.mcse(data, method="mean")["x"].to_numpy()


def compared(fit):
    """The quantities that vary enough to have an effective sample size."""
    return [name for name in fit._posterior.quantities if name not in ("event_sd", "stayer")]


def assert_same_posterior(
    first, second, names=("mu0", "sigma2", "rho", "nu", "noise", "mu", "variance", "Z")
):
    """Compare the means and the spreads of two sets of chains. Variances are compared as logarithms."""
    for name in names:
        pair = [np.asarray(draws[name]) for draws in (first, second)]
        pair = [np.log(x) for x in pair] if name in ("sigma2", "noise", "variance", "link_variance") else pair
        pair = [x[:, :, 1:] for x in pair] if name == "threshold" else pair  # The first is zero.
        centre = pair[0].mean(axis=(0, 1))
        for what, values in ("mean", pair), ("spread", [np.abs(x - centre) for x in pair]):
            (mean, error), (other, other_error) = map(mean_and_error, values)
            with np.errstate(invalid="ignore"):
                ess = np.min(
                    [
                        x.var(axis=(0, 1)).ravel() / e**2
                        for x, e in zip(values, (error, other_error), strict=True)
                    ]
                )
            assert ess >= LEAST_ESS, f"the {what} of {name} rests on {ess:.0f} effective draws"
            distance = np.abs(mean - other) / np.hypot(error, other_error)
            assert distance.max() < MOST_ERRORS, (
                f"the {what} of {name} is {distance.max():.1f} standard errors out"
            )
