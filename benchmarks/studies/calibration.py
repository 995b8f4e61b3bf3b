"""Simulation-based calibration (Talts et al., 2018): a truth from the prior ranks uniformly among draws.

The truths come from SciPy's inverse Wishart, on a grid with two more times than the fit is given, so the
ranks check the prediction at new times and the redrawn `Sigma` along with the sampler.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import special, stats

import lfpt
from benchmarks.studies.fits import Study
from lfpt.models.priors import chosen_priors
from lfpt.posterior.latent_curves import covariance_draws
from lfpt.posterior.requests import wanted_times

DATA_SETS = 500
SUBJECTS = 15
# The last two are never observed: one inside the window, and one past it.
TIMES = np.array([0, 1, 2, 3, 5, 6, 8, 10, 4, 12.0])
OBSERVED = 8
PRIORS = lfpt.Priors(
    mu0=dist.Normal(0, 1.5),
    sigma2=dist.Gamma(2, 0.5),
    rho=dist.Uniform(1, 12),
    nu=dist.Uniform(4, 30),
    noise=dist.InverseGamma(5, 1),
)
# A rank is among 49 draws, far enough apart to be nearly independent.
RANKS, THINNING, BINS = 50, 30, 10


def run(study: Study) -> None:
    """A chi-squared test of each quantity's ranks, and their histograms."""
    ranks = study.repeat("ranks", DATA_SETS, one_data_set)
    figure, axes = plt.subplots(4, 4, figsize=(11, 8), layout="constrained", sharex=True, sharey=True)
    rows, expected = [], stats.binom(len(ranks), 1 / BINS)
    for name, ax in zip(ranks, axes.flat, strict=True):
        counts = np.histogram(ranks[name], BINS, (0, RANKS))[0]
        rows.append({"quantity": name, "p": stats.chisquare(counts).pvalue, "mean rank": ranks[name].mean()})
        ax.axhspan(*expected.interval(0.99), color="0.88", linewidth=0)
        ax.stairs(counts, np.linspace(0, RANKS, BINS + 1), color="#0072B2", linewidth=2)
        ax.set_title(name, loc="left", fontsize="medium")
    figure.supxlabel(f"Rank of the truth among {RANKS - 1} draws. Grey holds 99% of a uniform's counts")
    study.table("uniformity", rows)
    study.figure("ranks", figure)


def one_data_set(seed: int) -> pd.Series:
    """Draw a truth and its responses, fit them, and rank the truth."""
    generator = np.random.default_rng(seed)
    truth = {name: prior.scipy().rvs(random_state=generator) for name, prior in chosen_priors(PRIORS).items()}
    lag = np.sqrt(5) * np.abs(TIMES[:, None] - TIMES) / truth["rho"]
    psi = truth["sigma2"] * ((1 + lag + lag**2 / 3) * np.exp(-lag) + 1e-8 * np.eye(len(TIMES)))
    sigma = stats.invwishart.rvs(truth["nu"] + len(TIMES) - 1, psi, random_state=generator)
    curves = generator.normal(size=(SUBJECTS + 1, len(TIMES))) @ np.linalg.cholesky(sigma).T
    mu = truth["mu0"] + np.sqrt(truth["nu"] - 3) * curves[0]
    signal = mu + curves[1:]
    subject, point = np.indices((SUBJECTS, OBSERVED)).reshape(2, -1)
    logits = generator.normal(signal[subject, point], np.sqrt(truth["noise"]))
    response = (generator.random(len(logits)) < special.expit(logits)).astype(int)
    rows = pd.DataFrame({"subject": subject, "time": TIMES[point], "response": response})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        length = THINNING * (RANKS - 1)
        fit = lfpt.fit(
            rows, levels=[0, 1], priors=PRIORS, chains=1, warmup=400, draws=length, seed=seed, progress=False
        )

    posterior, back = fit._posterior, np.argsort(np.argsort(TIMES))
    kept = posterior.samples(RANKS - 1)
    mus, sigmas = (x[0] for x in covariance_draws(posterior, wanted_times(fit.panel, TIMES), kept))
    signals = fit.signal_draws(times=TIMES).to_numpy()[0, kept][..., back]
    hyper = {name: posterior.by_process(name)[0, kept] for name in truth}
    drawn = features(hyper, mus[:, back], sigmas[:, back][..., back], signals, response)
    true = features(truth, mu, sigma, signal, response)
    return pd.Series({name: np.sum(drawn[name] < value) for name, value in true.items()})


def features(
    hyper: dict, mu: np.ndarray, sigma: np.ndarray, signal: np.ndarray, response: np.ndarray
) -> dict:
    """What is ranked. A sampler that ignored the responses would pass all but the last."""
    logits = signal[..., :OBSERVED].reshape(*signal.shape[:-2], -1)
    return hyper | {
        "mu at 3": mu[..., 3],
        "mu at 4 (new)": mu[..., -2],
        "mu at 12 (new)": mu[..., -1],
        "Z at 3": signal[..., 0, 3],
        "Z at 4 (new)": signal[..., 0, -2],
        "Z at 12 (new)": signal[..., 0, -1],
        "mean Z at 12 (new)": signal[..., -1].mean(axis=-1),
        "variance at 3": sigma[..., 3, 3],
        "variance at 12 (new)": sigma[..., -1, -1],
        "correlation of 0 and 10": sigma[..., 0, 7] / np.sqrt(sigma[..., 0, 0] * sigma[..., 7, 7]),
        "fit to the responses": special.log_expit(np.where(response, logits, -logits)).sum(axis=-1),
    }
