"""The covariance structure: four cases against the parametric model, and case 1 under other priors of nu."""

import dataclasses
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import lfpt
from benchmarks.studies.fits import COVARIANCE_PRIORS, Study, interval
from lfpt.analysis.checks import SOURCES
from lfpt.analysis.correlation_coefficients import pearson, polychoric
from lfpt.analysis.intervals import pointwise, tidy
from lfpt.posterior.conditionals import each_draw

CASES = (1, 2, 3, 4)
MODELS = ("nonparametric", "parametric_covariance")
OTHER_NU = ((15, 30), (25, 40))
TIMES = np.arange(11)
# Enough to give the true correlations to about 0.002.
TRUTH_SUBJECTS = 400_000


def run(study: Study) -> None:
    """Coverage of the true covariances and correlations, and the distance from the true law of a curve."""
    rows, sensitivity = [], {}
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    for case, ax in zip(CASES, axes.flat, strict=False):
        simulation = lfpt.simulate.covariance_study(case)
        truth, correlations = simulation.covariance(TIMES), true_correlations(case)
        for model in MODELS:
            fit = study.fit(f"case{case}-{model}", simulation.rows, priors=COVARIANCE_PRIORS, model=model)
            rows.append({"case": case, "model": model} | recovery(fit, truth, correlations))
            if model == MODELS[0]:
                draw_kernels(ax, fit, truth, case)
            if (case, model) == (1, MODELS[0]):
                sensitivity[5, 20] = fit
        fit = study.fit(f"case{case}-default", simulation.rows, model="paper")
        rows.append({"case": case, "model": "default priors"} | recovery(fit, truth, correlations))
    study.table("recovery", rows)
    study.figure("kernels", figure)

    simulation = lfpt.simulate.covariance_study(1)
    for ends in OTHER_NU:
        priors = dataclasses.replace(COVARIANCE_PRIORS, nu=dist.Uniform(*ends))
        sensitivity[ends] = study.fit(f"case1-nu{ends[0]}", simulation.rows, priors=priors)
    study.table(
        "nu", [under_nu(ends, fit, sensitivity[5, 20], simulation) for ends, fit in sensitivity.items()]
    )


def psi_by_lag(fit: lfpt.Fit) -> pd.DataFrame:
    """The kernel itself, in any model."""
    return tidy(
        pointwise(np.array([draw.psi[0] for _, draw in each_draw(fit._posterior)]), 0.95), {"lag": TIMES}
    )


def recovery(fit: lfpt.Fit, truth: np.ndarray, correlations: dict[str, np.ndarray]) -> dict[str, Any]:
    """How many true values the 95% intervals hold, of 11 lags, 66 covariances and 55 correlations."""
    upper, above = np.triu(np.ones(truth.shape, bool)).ravel(), ~np.tri(len(truth), dtype=bool).ravel()
    found = {
        "Psi covers": covered(psi_by_lag(fit), truth[0]).sum(),
        "Sigma covers": covered(fit.covariance("unstructured"), truth.ravel())[upper].sum(),
    }
    for kind, true in correlations.items():
        found[f"{kind} covers"] = covered(fit.correlation(kind), true.ravel())[above].sum()
    found["replicates cover"] = replicates_cover(fit, correlations["pearson"]).ravel()[above].sum()
    found |= fit.summary().loc[["sigma2", "nu", "noise"], "mean"].to_dict()
    return found | distances(fit, truth) | {"converged": fit.converged}


def replicates_cover(fit: lfpt.Fit, truth: np.ndarray) -> np.ndarray:
    """The paper's check: whether the middle 95% of made-up studies' Pearson correlations holds the truth."""
    studies = SOURCES["new_subjects"](fit._posterior).reshape(-1, len(fit.panel.subjects), len(TIMES))
    lower, upper = np.nanquantile([np.corrcoef(study.T) for study in studies], [0.025, 0.975], axis=0)
    return (lower <= truth) & (truth <= upper)


def under_nu(ends: tuple[int, int], fit: lfpt.Fit, first: lfpt.Fit, simulation: Any) -> dict[str, Any]:
    """What one prior of `nu` gives, and the farthest that it moves the population's curve."""
    means = fit.summary().loc[["mu0", "sigma2", "rho", "nu"], "mean"].to_dict()
    moved = np.abs(fit.curves()["mean"] - first.curves()["mean"]).max()
    truth = simulation.covariance(TIMES)
    return {"prior": ends, **means, "curve moves": moved, **distances(fit, truth), "converged": fit.converged}


def distances(fit: lfpt.Fit, truth: np.ndarray) -> dict[str, str]:
    """Each draw's distance from the truth: of `Sigma`, and of the matrix that the paper puts in its place."""
    within, papers, posterior = [], [], fit._posterior
    for _, draw in each_draw(posterior):
        within.append(draw.factor @ draw.factor.T)
        # For the parametric model that is (1 + 1 / kappa) Psi.
        papers.append(draw.psi * (draw.values["nu"] - 2) * posterior.model.covariance.prior_mean(draw.values))
    return {
        "W2 Sigma": interval(wasserstein(within, truth)),
        "W2 paper": interval(wasserstein(papers, truth)),
    }


def wasserstein(covariances: Any, truth: np.ndarray) -> np.ndarray:
    """The 2-Wasserstein distance between centred normals. For other laws it is a lower bound."""
    values, vectors = np.linalg.eigh(truth)
    root, covariances = vectors * np.sqrt(np.maximum(values, 0)), np.asarray(covariances)
    shared = np.sqrt(np.maximum(np.linalg.eigvalsh(root.T @ covariances @ root), 0)).sum(axis=-1)
    return np.sqrt(np.maximum(np.trace(covariances, 0, -2, -1) + np.trace(truth) - 2 * shared, 0))


def true_correlations(case: int) -> dict[str, np.ndarray]:
    """The responses' correlations among very many simulated subjects."""
    truth = lfpt.simulate.covariance_study(case, subjects=TRUTH_SUBJECTS, seed=1).truth
    yes = truth["probability"].to_numpy().reshape(TRUTH_SUBJECTS, -1)
    levels = np.stack([1 - yes, yes], axis=-1)
    tables = np.einsum("isa,itb->stab", levels, levels, optimize=True) / TRUTH_SUBJECTS
    return {"pearson": pearson(tables), "tetrachoric": polychoric(tables)}


def covered(table: Any, truth: np.ndarray) -> np.ndarray:
    """Which rows' intervals hold the truth."""
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def draw_kernels(ax: Any, fit: lfpt.Fit, truth: np.ndarray, case: int) -> None:
    """`Psi`, and `Sigma` averaged at each lag, beside the truth."""
    lfpt.plots.kernel(fit, ax=ax)
    sigma = fit.covariance("unstructured").eval("lag = abs(time1 - time2)").groupby("lag")["mean"].mean()
    lines = [ax.lines[0], *ax.plot(sigma, "--", color="#D55E00"), *ax.plot(TIMES, truth[0], "ko")]
    ax.legend(lines, ["Psi", "Sigma", "truth"], frameon=False)
    ax.set_ylim(bottom=min(0, 1.2 * sigma.min()))
    ax.set_title(f"Case {case}", loc="left")
